"""The trend b(x)ᵀβ of a kriging model."""

from collections.abc import Callable

import numpy as np

from rkcal.core import Array
from rkcal.core.sites import Sites

# "constant", "linear", None, or a function from rows in the user's units to the basis.
KrigingTrend = str | Callable[[Array], Array] | None

# A term is a combination of the earlier ones if they leave less than this share of its length.
_DEPENDENT = 1e-13


def trend_basis(trend: KrigingTrend, sites: Sites, rows: Array) -> Array:
    """b(x) as a (rows, terms) matrix. The linear terms are in scaled inputs, which Unix times need."""
    if callable(trend):
        return trend(rows)
    if trend is None:
        return np.ones((len(rows), 0))
    ones = np.ones((len(rows), 1))
    return np.hstack([ones, sites.scaled(rows)]) if trend == "linear" else ones


def orthonormal_basis(basis: Array) -> Array:
    """Orthonormal columns of the same span, which moves the objective only by a constant.

    Raises `ValueError` if the sites cannot identify every term.
    """
    sites, terms = basis.shape
    if sites <= terms:
        raise ValueError(
            f"trend has {terms} terms, so X needs at least {terms + 1} distinct rows, not {sites}. "
            "Add rows, or use trend='constant'."
        )
    Q, triangle = np.linalg.qr(basis)
    dependent = np.abs(triangle.diagonal()) <= _DEPENDENT * np.linalg.norm(basis, axis=0)
    if dependent.any():
        raise ValueError(
            f"Term {dependent.argmax()} of trend is a combination of the terms before it on the rows of X. "
            "Drop that term or that column of X, or use trend='constant'."
        )
    return Q
