"""The rational covariance function."""

from __future__ import annotations

from typing import TYPE_CHECKING, NoReturn

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from pytensor.tensor import TensorVariable

from rkcal import _compat
from rkcal._tables import read_table
from rkcal.core import Array, Index, Mask
from rkcal.core.sites import SAME_SITE, find_sites
from rkcal.gp.chat import c_hat
from rkcal.priors.reading import is_symbolic

if TYPE_CHECKING:
    import jax
    from numpy.typing import ArrayLike

# Far from the sites r(x) underflows. With r(x)ᵀĉ held above this, the variance 1/(r(x)ᵀĉ)² stays finite.
_LEAST_DENOMINATOR = 1e-150
# Between a point and its copy, PyMC's kernels miss their diagonal by about 1e-6. A gap above this is white noise.
_DIAGONAL_TOLERANCE = 1e-3


class Rational(pm.gp.cov.Covariance):
    r"""$R(x, x') \,/\, [r(x)^\top\hat c \cdot r(x')^\top\hat c]$, with ĉ computed inside the graph.

    It adds to and multiplies with PyMC's own kernels, and works in `pm.gp.Marginal` and `pm.gp.Latent`.

    Parameters
    ----------
    correlation
        A non-negative PyMC kernel with unit variance, such as `pm.gp.cov.Matern52(1, ls=ls)`.
    X
        The design, of shape (n, p): an array, a DataFrame or `pm.Data`. Its distinct rows are the sites.
        Under JAX it must be constant, as PyMC's samplers make `pm.Data` while they run.
    normalize
        Whether to divide r(x)ᵀĉ by its geometric mean on the sites. The kernel's multiplier is then τ²,
        the typical variance there, which samples better than the paper's ν².
    nugget
        Added to R's diagonal for ĉ alone.
    """

    def __init__(
        self,
        correlation: pm.gp.cov.Covariance,
        X: ArrayLike | TensorVariable,
        *,
        normalize: bool = False,
        nugget: float = 1e-6,
    ) -> None:
        if not isinstance(correlation, pm.gp.cov.Covariance):
            raise TypeError(
                f"correlation must be a PyMC kernel such as pm.gp.cov.ExpQuad, not {correlation!r}."
            )
        if not 0 <= nugget < 1:
            raise ValueError(f"nugget must be a small number from 0 up, such as 1e-6, not {nugget!r}.")
        super().__init__(correlation.input_dim, correlation.active_dims)
        self.correlation = correlation
        self.sites = _symbolic_sites(X, correlation) if is_symbolic(X) else _numeric_sites(X, correlation)
        R = self._correlation_matrix(self.sites)
        self.c = c_hat(R + nugget * pt.eye(R.shape[0]))
        self.geomean = pt.exp(pt.log(R @ self.c).mean()) if normalize else 1.0

    def full(self, X: Array | TensorVariable, Xs: Array | TensorVariable | None = None) -> TensorVariable:
        """The covariance matrix between the rows of `X` and those of `Xs`, which defaults to `X`."""
        row_sd = self._standard_deviation(X)
        column_sd = row_sd if Xs is None else self._standard_deviation(Xs)
        return self._correlation_matrix(X, Xs) * row_sd[:, None] * column_sd

    def diag(self, X: Array | TensorVariable) -> TensorVariable:
        """The variance at each row of `X`."""
        return self.correlation(X, diag=True) * self._standard_deviation(X) ** 2

    def _standard_deviation(self, X: Array | TensorVariable) -> TensorVariable:
        """1 / r(x)ᵀĉ at each row of `X`, times the geometric mean if the kernel is normalised."""
        denominator = self._correlation_matrix(X, self.sites) @ self.c
        return self.geomean / pt.maximum(denominator, _LEAST_DENOMINATOR)

    def _correlation_matrix(
        self, X: Array | TensorVariable, Xs: Array | TensorVariable | None = None
    ) -> TensorVariable:
        """`correlation(X, Xs)`, with the kernel's diagonal in place of its value between identical points.

        PyMC computes a squared distance as x² − 2xx' + x'², clipped at zero. Between identical points,
        rounding decides whether the clip acts. JAX's compiler may round differently in each term of the
        gradient, and then the terms no longer cancel. So no gradient may pass through those entries.
        """
        active = np.asarray(self.correlation.active_dims)
        rows = pt.as_tensor(X)[:, active]
        columns = rows if Xs is None else pt.as_tensor(Xs)[:, active]
        identical = pt.all(pt.eq(rows[:, None], columns), axis=2)
        matrix = self.correlation(X, Xs)
        diagonal = self.correlation(X, diag=True)[:, None]
        return pt.where(identical & (abs(matrix - diagonal) < _DIAGONAL_TOLERANCE), diagonal, matrix)


def _numeric_sites(X: ArrayLike, correlation: pm.gp.cov.Covariance) -> Array:
    """One row of `X` for each group of rows that agree in the columns that the kernel uses."""
    table = read_table(X, "X")
    table.require_finite()
    columns = table.values.shape[1]
    if columns != correlation.input_dim:
        raise ValueError(f"X has {columns} column(s), but the kernel has {correlation.input_dim}.")
    site_of_row = find_sites(table.values[:, np.asarray(correlation.active_dims)]).of_row
    _, first_rows = np.unique(site_of_row, return_index=True)
    return table.values[first_rows]


def _symbolic_sites(X: TensorVariable, correlation: pm.gp.cov.Covariance) -> TensorVariable:
    """As `_numeric_sites`, but inside the graph, so that the sites follow `pm.set_data`."""
    active = X[:, np.asarray(correlation.active_dims)]
    tolerance = SAME_SITE * (active.max(axis=0) - active.min(axis=0))
    same_site = pt.all(abs(active[:, None] - active) <= tolerance, axis=2)
    is_first = pt.eq(same_site.argmax(axis=1), pt.arange(X.shape[0]))
    return X[_SiteRows()(is_first)]


class _SiteRows(Op):
    """The indices at which a mask is true, with an explanation where JAX cannot find them.

    JAX needs every shape in advance, and the number of sites depends on the values in X. If X is constant,
    PyTensor replaces this operation by its result before JAX sees the graph.
    """

    __props__ = ()

    def make_node(self, mask: TensorVariable) -> Apply:
        return Apply(self, [mask], [pt.lvector()])

    def perform(self, node: Apply, inputs: list[Mask], outputs: _compat.OutputStorage) -> None:
        outputs[0][0] = _true_indices(inputs[0])

    def perform_jax(self, mask: jax.Array) -> NoReturn:
        raise NotImplementedError(
            "Under JAX, rkcal.gp.Rational needs a constant X, because the number of distinct rows sets the "
            "size of its matrices. Pass X as an array, or fix the model's pm.Data with "
            "pymc.model.transform.optimization.freeze_dims_and_data(model)."
        )


def _true_indices(mask: Mask) -> Index:
    return np.nonzero(mask)[0]


_compat.register_numba(_SiteRows, lambda: (_true_indices, 1))
_compat.register_jax(_SiteRows)
