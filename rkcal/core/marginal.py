"""The likelihood of one output with its discrepancy and flat trend integrated out, and its gradient."""

from typing import NamedTuple

import numpy as np

from rkcal.core import Array
from rkcal.core.gaussian import Gaussian
from rkcal.core.process import Covariance, Process


class Marginal(NamedTuple):
    """`value` is −(eᵀC⁻¹e + log|C| + log|M|)/2. Each `_bar` is its gradient with respect to that name."""

    value: float
    residual_bar: Array
    noise_bar: Array
    log_theta_bar: Array
    log_tau_bar: float
    geomean: float  # ν/τ
    beta: Array  # β̂
    M: Array  # FᵀC⁻¹F, the precision of β
    extra_bar: Array | None  # only where `extra` was given


def marginal(
    process: Process,
    basis: Array,
    theta: Array,
    tau: float,
    noise: Array,
    residual: Array,
    extra: Array | None = None,
) -> Marginal | None:
    """`residual` ~ N(basis β, τ²K(θ) + diag(noise) + extra). None where that cannot be factorised."""
    try:
        covariance = Covariance(process, theta)
        C = tau**2 * covariance.K if extra is None else tau**2 * covariance.K + extra
        C.flat[:: len(C) + 1] += noise
        normal = Gaussian(C, basis)
    except np.linalg.LinAlgError:
        return None
    white = normal.whiten(residual)
    weights = normal.forward(white, transpose=True)
    C_bar = (np.outer(weights, weights) - normal.precision()) / 2
    return Marginal(
        -float(white @ white + normal.logdet) / 2,
        -weights,
        C_bar.diagonal().copy(),
        tau**2 * covariance.pullback(C_bar),
        2 * tau**2 * float(np.vdot(C_bar, covariance.K)),
        covariance.geomean,
        normal.coefficients(residual),
        normal.M_root.T @ normal.M_root if normal.terms else np.zeros((0, 0)),
        None if extra is None else C_bar,
    )
