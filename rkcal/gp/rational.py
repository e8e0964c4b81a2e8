"""The rational covariance function."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from rkcal._tables import read_table
from rkcal.core.sites import SAME_SITE, find_sites
from rkcal.gp.chat import c_hat
from rkcal.priors.reading import is_symbolic


class Rational(pm.gp.cov.Covariance):
    r"""$R(x, x') \,/\, [r(x)^\top\hat c \cdot r(x')^\top\hat c]$, with ĉ computed inside the graph.

    It adds to and multiplies with PyMC's own kernels, and works in `pm.gp.Marginal` and `pm.gp.Latent`.

    Parameters
    ----------
    correlation
        A non-negative PyMC kernel with unit variance, such as `pm.gp.cov.Matern52(1, ls=ls)`.
    X
        The design, of shape (n, p): an array, a DataFrame or `pm.Data`. Its distinct rows are the sites.
    normalize
        Whether to divide r(x)ᵀĉ by its geometric mean on the sites. The kernel's multiplier is then τ²,
        the typical variance there, which samples better than the paper's ν².
    nugget
        Added to R's diagonal for ĉ alone.
    """

    def __init__(self, correlation: Any, X: Any, *, normalize: bool = False, nugget: float = 1e-6) -> None:
        if not isinstance(correlation, pm.gp.cov.Covariance):
            raise TypeError(
                f"correlation must be a PyMC kernel such as pm.gp.cov.ExpQuad, not {correlation!r}."
            )
        if not 0 <= nugget < 1:
            raise ValueError(f"nugget must be a small number from 0 up, such as 1e-6, not {nugget!r}.")
        super().__init__(correlation.input_dim, correlation.active_dims)
        self.correlation, self.sites = correlation, _distinct(X, correlation)
        R = correlation(self.sites)
        self.c = c_hat(R + nugget * pt.eye(R.shape[0]))
        self.geomean = pt.exp(pt.log(R @ self.c).mean()) if normalize else 1.0

    def _amplitude(self, X: Any) -> Any:
        # The floor keeps the variance finite where r(x) underflows.
        return self.geomean / pt.maximum(self.correlation(X, self.sites) @ self.c, 1e-150)

    def full(self, X: Any, Xs: Any = None) -> Any:
        left = self._amplitude(X)
        return self.correlation(X, Xs) * left[:, None] * (left if Xs is None else self._amplitude(Xs))

    def diag(self, X: Any) -> Any:
        return self.correlation(X, diag=True) * self._amplitude(X) ** 2


def _distinct(X: Any, correlation: Any) -> Any:
    """The rows that the kernel can tell apart."""
    active = np.asarray(correlation.active_dims)
    if is_symbolic(X):
        seen = X[:, active]
        close = pt.all(abs(seen[:, None] - seen) <= SAME_SITE * (seen.max(axis=0) - seen.min(axis=0)), axis=2)
        return X[pt.eq(close.argmax(axis=1), pt.arange(X.shape[0])).nonzero()[0]]
    table = read_table(X, "X")
    table.require_finite()
    if table.values.shape[1] != correlation.input_dim:
        raise ValueError(
            f"X has {table.values.shape[1]} column(s), but the kernel has {correlation.input_dim}."
        )
    return table.values[np.unique(find_sites(table.values[:, active]).of_row, return_index=True)[1]]
