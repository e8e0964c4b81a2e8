"""The tails of censored readings in PyTensor, by a fixed quadrature of their densities.

PyMC's own tails are incomplete beta and gamma functions. Their gradients in df and in the dispersion are loops, which
JAX cannot compile and Numba compiles only slowly, and they underflow far from the data.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from rkcal.core import Array

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

# The exp-sinh rule on (0, ∞) (Takahasi and Mori 1974). It reaches from 1e-11 to 1e50, for the heaviest tails.
_STEP = 1 / 16
_GRID = np.arange(-3.5, 5, _STEP)[:, None]
_NODES = np.exp(np.pi / 2 * np.sinh(_GRID))
_LOG_WEIGHTS = np.log(_STEP * np.pi / 2 * np.cosh(_GRID) * _NODES)
_LARGEST_EXPONENT = 400.0  # far beyond any mass, yet it does not overflow


def _log_mass(
    log_density: Callable[["TensorVariable"], "TensorVariable"],
    limit: "TensorVariable",
    side: int,
    mode: "TensorVariable | Array | float",
    width: "TensorVariable",
) -> "TensorVariable":
    """The log probability on this side of `limit`, for a density with one `mode`.

    The integral always runs away from the mode. `width` is roughly the distance over which the density then falls.
    """
    import pytensor.tensor as pt

    outward = pt.where(limit > mode, 1.0, -1.0)
    terms = log_density(limit + outward * width * _NODES) + _LOG_WEIGHTS
    top = terms.max(axis=0)
    beyond = top + pt.log(width * pt.exp(terms - top).sum(axis=0))
    return pt.where(pt.eq(outward, side), beyond, pt.log1p(-pt.exp(beyond)))


def student_tail(z: "TensorVariable", df: "TensorVariable", side: int) -> "TensorVariable":
    """The log probability that a standard Student-t lies on the side −1 or +1 of each z."""
    import pytensor.tensor as pt

    constant = pt.gammaln((df + 1) / 2) - pt.gammaln(df / 2) - pt.log(np.pi * df) / 2
    width = (df + z**2) / ((df + 1) * pt.sqrt(1 + z**2))
    return _log_mass(lambda t: constant - (df + 1) / 2 * pt.log1p(t**2 / df), z, side, 0.0, width)


def log_gamma_tail(limit: "TensorVariable", shape: Array, side: int) -> "TensorVariable":
    """The same for the log of a standard gamma variable."""
    import pytensor.tensor as pt

    def log_density(u: "TensorVariable") -> "TensorVariable":
        return shape * u - pt.exp(pt.minimum(u, _LARGEST_EXPONENT)) - pt.gammaln(shape)

    width = 1 / pt.sqrt(shape + (shape - pt.exp(limit)) ** 2)
    return _log_mass(log_density, limit, side, np.log(shape), width)


def logit_beta_tail(limit: "TensorVariable", a: "TensorVariable", b: Array, side: int) -> "TensorVariable":
    """The same for the logit of a Beta(a, b) variable."""
    import pytensor.tensor as pt

    constant = pt.gammaln(a + b) - pt.gammaln(a) - pt.gammaln(b)

    def log_density(u: "TensorVariable") -> "TensorVariable":
        return constant - a * pt.softplus(-u) - b * pt.softplus(u)

    slope = a - (a + b) * pt.sigmoid(limit)
    return _log_mass(log_density, limit, side, pt.log(a / b), 1 / pt.sqrt(a * b / (a + b) + slope**2))
