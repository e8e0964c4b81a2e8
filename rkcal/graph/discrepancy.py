"""The discrepancy's covariance as a graph, with ĉ computed inside it."""

from typing import NamedTuple

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.linalg import solve

from rkcal.core import Array
from rkcal.core.kernels import KERNELS
from rkcal.gp.chat import c_hat
from rkcal.gp.wrapped import Wrapped
from rkcal.model.constraints import LinearConstraint
from rkcal.model.discrepancy import Process

_TINY_DISTANCE = 1e-32  # squared; a square root has no gradient at zero


class UnitCovariance(NamedTuple):
    K: TensorVariable  # on the sites, for τ = 1
    geomean: TensorVariable  # ν/τ


def unit_covariance(process: Process, theta: TensorVariable) -> UnitCovariance:
    """As `ProcessCovariance`, with θ in units of each input's range."""
    n = process.n_sites
    K = _correlation(process, theta)
    geomean = pt.constant(1.0, dtype="float64")
    if process.rational:
        s = K[:, :n] @ c_hat(K[:n, :n])
        geomean = pt.exp(pt.log(s[:n]).mean())
        if len(process.points) > n:  # quadrature nodes in a gap of the design
            s = pt.concatenate([s[:n], pt.maximum(s[n:], s[:n].min())])
        sd = geomean / s
        K = K * sd * sd[:, None]
    constraint = process.constraint
    if isinstance(constraint, LinearConstraint):
        h = constraint.functionals(K, n)
        H = constraint.functionals(h.T, n) + constraint.ridge(n)
        K = K[:n, :n] - h[:, :n].T @ solve(H, h[:, :n], assume_a="pos")
    if process.shares_sites:
        K = K[process.site_of_value][:, process.site_of_value]
    return UnitCovariance(K, geomean)


def _correlation(process: Process, theta: TensorVariable) -> TensorVariable:
    """R on all the process's points, with the nugget."""
    kernel, size = process.kernel, len(process.points)
    scaled = process.points / theta
    squares = (scaled[:, None] - scaled) ** 2
    if process.categorical.any():
        squares = pt.where(
            process.categorical, (process.points[:, None] != process.points) / theta**2, squares
        )
    d2 = pt.sum(squares, axis=2)

    def pullback(d2: Array, R_bar: Array) -> Array:
        return R_bar * kernel.slope(d2, kernel.value(d2))

    if kernel in KERNELS.values():
        R = kernel.value(d2 + _TINY_DISTANCE)
    else:
        R = Wrapped(kernel.value, (size, size), pullback)(d2)
    return R + process.nugget * pt.eye(size)
