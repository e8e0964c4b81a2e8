"""The records that pass between Python and compiled code, and the functions that build them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rkcal.core import Array, Index

if TYPE_CHECKING:
    from rkcal.priors.prior import Prior

# A kernel's or a constraint's code is the position of its name.
KERNELS = ("gaussian", "rational_quadratic", "exponential", "matern32", "matern52")
GAUSSIAN, RATIONAL_QUADRATIC, EXPONENTIAL, MATERN32, MATERN52 = range(len(KERNELS))
CONSTRAINTS = (None, "scaled", "orthogonal")
UNCONSTRAINED, SCALED, ORTHOGONAL = range(len(CONSTRAINTS))

# The columns of `Space.priors`: `Prior.link`, the value of u at z = 0, the support, and `Prior.formula`.
_PRIOR_COLUMNS = 10
LINK, ORIGIN, SCALE, CENTRE, LOW, HIGH, FORM, FORM_A, FORM_B, FORM_C = range(_PRIOR_COLUMNS)


class OutputModel(NamedTuple):
    """The fixed part of one output's likelihood. Build it with `output_model`."""

    kernel: int  # a position in KERNELS
    rational: bool
    constraint: int  # a position in CONSTRAINTS
    nugget: float
    inputs: Array  # (inputs, points): the sites, then any quadrature nodes; empty without a discrepancy
    directions: Array  # (nodes, functions): quadrature weight × each function that δ is orthogonal to
    basis: Array  # (terms, sites): the trend's terms that are integrated out under a flat prior
    site_weight: Array  # the noise variance of a site's mean is σ² / site_weight
    pure_error_freedom: float  # the degrees of freedom of the replicates about their sites' means
    pure_error_squares: float  # and their weighted sum of squares
    theta: Index  # the positions in v of the length scales, one for each input
    tau: int  # the position in v of the discrepancy's amplitude
    sigma: int  # the position in v of the noise's scale


class OutputTerm(NamedTuple):
    """One output's log likelihood, where e is the residual at the sites and C its covariance.

    Where `value` is not finite, the other fields mean nothing.
    """

    value: float
    alpha: Array  # C⁻¹e, with e net of the integrated trend: the gradient with respect to f at the sites
    covariance_bar_diagonal: Array  # the diagonal of the gradient with respect to C
    covariance_bar: Array  # that gradient's lower half; valid only if an `extra` covariance was given
    geomean: float  # ν/τ, which is 1 unless the discrepancy is rational
    trend_factor: Array  # [[B, Bβ̂], [0, ·]], where BᵀB is the precision of the integrated β


class Space(NamedTuple):
    """The map from the sampler's coordinates z to the parameters. Build it with `sampling_space`.

    With u = centre + whitening @ z, free parameter i is origin + scale · g(uᵢ), where g is its prior's link.
    """

    start: Array  # v, from which the parameters that are not free take their values
    free: Index  # the positions in v of the free parameters
    priors: Array  # a row for each free parameter, with the columns LINK to FORM_C
    whitening: Array  # (free, free)


class Constrained(NamedTuple):
    """The parameters at one point of a `Space`."""

    v: Array
    log_prior: float  # the density of u, up to a constant; not finite outside the support
    stretch: Array  # dv/du for each free parameter
    log_prior_slope: Array  # d(log_prior)/du


def as_floats(values: Array) -> Array:
    """A writable, C-ordered copy in double precision, which is the one kind that compiled code is given."""
    return np.array(values, np.float64, order="C")


def as_indices(values: Index) -> Index:
    """The same as `as_floats`, for integers."""
    return np.array(values, np.intp, order="C")


def output_model(
    *,
    kernel: str,
    rational: bool,
    constraint: str | None,
    nugget: float,
    points: Array,
    directions: Array,
    basis: Array,
    site_weight: Array,
    pure_error_freedom: float,
    pure_error_squares: float,
    theta: Index,
    tau: int,
    sigma: int,
) -> OutputModel:
    """An `OutputModel` that has the same Numba type whatever the arguments' types and memory order.

    `kernel` is one of `KERNELS`, and `constraint` one of `CONSTRAINTS`. `points` is points × inputs, in the
    user's units, as θ is. Without a discrepancy it has shape (0, 0), and `kernel`, `rational` and
    `constraint` are ignored. `basis` is sites × integrated terms. The rest are as in `OutputModel`.
    """
    has_discrepancy = len(points) > 0
    return OutputModel(
        kernel=KERNELS.index(kernel) if has_discrepancy else GAUSSIAN,
        rational=bool(rational) if has_discrepancy else False,
        constraint=CONSTRAINTS.index(constraint) if has_discrepancy else UNCONSTRAINED,
        nugget=float(nugget),
        inputs=as_floats(points.T),
        directions=as_floats(directions),
        basis=as_floats(basis.T),
        site_weight=as_floats(site_weight),
        pure_error_freedom=float(pure_error_freedom),
        pure_error_squares=float(pure_error_squares),
        theta=as_indices(theta),
        tau=int(tau),
        sigma=int(sigma),
    )


def sampling_space(
    start: Array, free: Index, priors: Sequence["Prior"], centre: Array, whitening: Array
) -> Space:
    """The `Space` over the positions `free` of `start`. `priors` and `centre` have an entry for each."""
    table = np.empty((len(free), _PRIOR_COLUMNS))
    table[:, CENTRE] = centre
    for row, prior in zip(table, priors, strict=True):
        row[[LINK, ORIGIN, SCALE]] = prior.link
        row[[LOW, HIGH]] = prior.low, prior.high
        row[[FORM, FORM_A, FORM_B, FORM_C]] = prior.formula
    return Space(as_floats(start), as_indices(free), table, as_floats(whitening))
