"""The log likelihood of one output, with its discrepancy and any flat trend integrated out.

The residual at the sites is normal, with covariance C = τ²K + extra + diag(σ² / site_weight). K is the
correlation matrix R, scaled if the discrepancy is rational, and then conditioned if it has a constraint.
"""

import math

import numpy as np

from rkcal.compiled import compiled, inlined
from rkcal.compiled.arrays import add, dot, filled, gathered
from rkcal.compiled.chat import CHat, c_hat
from rkcal.compiled.constraints import condition, condition_pullback
from rkcal.compiled.kernels import correlation, correlation_pullback
from rkcal.compiled.normal import log_normal
from rkcal.compiled.rational import Scaling, rational_covariance, rational_pullback, rational_scaling
from rkcal.compiled.records import UNCONSTRAINED, OutputModel, OutputTerm
from rkcal.core import Array


@inlined
def _dense_covariance(n: int, tau: float, K: Array, extra: Array) -> Array:
    """τ²K + extra on the n sites. Either may be empty, and if both are, so is the result."""
    size = n if len(K) > 0 or len(extra) > 0 else 0
    C = np.empty((size, size))
    for i in range(size):
        row = C[i, : i + 1]
        for j in range(i + 1):
            row[j] = 0.0
        if len(K) > 0:
            add(row, tau * tau, K[i])
        if len(extra) > 0:
            add(row, 1.0, extra[i])
    return C


@compiled
def likelihood(model: OutputModel, v: Array, residual: Array, extra: Array, v_bar: Array) -> OutputTerm:
    """One output's term of the log likelihood, as `rkcal.compiled.entries.output_likelihood` describes."""
    n = len(residual)
    terms = len(model.basis)
    theta = gathered(v, model.theta)
    tau = v[model.tau]
    sigma = v[model.sigma]

    # The discrepancy's covariance at τ = 1. Without a discrepancy, R and K are empty.
    R, slopes = correlation(model.kernel, model.inputs, theta, model.nugget)
    if model.rational:
        weights = c_hat(R, n)
        scaling = rational_scaling(R, weights.c)
        K = rational_covariance(R, scaling.amplitude)
    else:  # Numba needs records of the same types on this branch, but only `geomean` is read
        weights = CHat(theta, 0.0, theta, theta, n)
        scaling = Scaling(theta, theta, 1.0, n)
        K = R
    gain = R  # likewise, read only under a constraint
    if model.constraint != UNCONSTRAINED:
        K, gain = condition(model.constraint, K, n, model.directions)

    C = _dense_covariance(n, tau, K, extra)
    noise = np.empty(n)
    rows = np.empty((terms + 1, n))
    for i in range(n):
        noise[i] = sigma * sigma / model.site_weight[i]
        for k in range(terms + 1):
            rows[k, i] = model.basis[k, i] if k < terms else residual[i]
    trend_factor = np.empty((terms + 1, terms + 1))
    value = log_normal(C, noise, rows, trend_factor)
    # `log_normal` has overwritten its arguments.
    C_bar = C
    noise_bar = noise
    alpha = filled(n, 0.0)
    add(alpha, 1.0, rows[terms])

    if math.isfinite(value):
        sigma_bar = 0.0
        for i in range(n):
            sigma_bar += 2 * sigma * noise_bar[i] / model.site_weight[i]
        if sigma > 0:  # the density of the replicates about their sites' means
            squares = model.pure_error_squares / (sigma * sigma)
            value -= model.pure_error_freedom * math.log(sigma) + squares / 2
            sigma_bar += (squares - model.pure_error_freedom) / sigma
        v_bar[model.sigma] += sigma_bar
        for i in range(len(K)):
            v_bar[model.tau] += 2 * tau * (2 * dot(C_bar[i, :i], K[i]) + C_bar[i, i] * K[i, i])

        # Back from K to R to θ, leaving the common factor τ² until the end.
        K_bar = C_bar
        if model.constraint != UNCONSTRAINED:
            K_bar = condition_pullback(model.constraint, C_bar, gain, model.directions)
        elif model.rational and len(extra) > 0:
            # The caller needs C_bar, which `rational_pullback` would overwrite. K's memory is free by now.
            K_bar = K
            for i in range(n):
                for j in range(i + 1):
                    K_bar[i, j] = C_bar[i, j]
        if model.rational:
            rational_pullback(K_bar, R, weights, scaling)
        correlation_pullback(K_bar, tau * tau, slopes, model.inputs, theta, model.theta, v_bar)
    return OutputTerm(value, alpha, noise_bar, C_bar, scaling.geomean, trend_factor)
