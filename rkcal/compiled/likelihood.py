"""The log likelihood of one output, with its discrepancy and any flat trend integrated out."""

import math
from typing import Any

import numpy as np

from rkcal.compiled import compiled, process
from rkcal.compiled.chat import c_hat
from rkcal.compiled.lapack import add, cholesky, dot, filled, invert, solve_rows
from rkcal.core import Array


@compiled
def _divide(C: Array, noise: Array, rows: Array, sign: float) -> None:
    if len(C):
        solve_rows(C, rows, sign)
    else:
        for i in range(len(noise)):
            for k in range(len(rows)):
                rows[k, i] /= math.sqrt(noise[i])


@compiled
def _normal(C: Array, noise: Array, rows: Array, root: Array) -> float:
    """The density of the last of `rows` under C + diag(noise), with the others as a flat trend's basis.

    An empty C is zero. Afterwards C, or else `noise`, holds the value's gradient with respect to the
    covariance; the last row holds C⁻¹e; and `root` holds the triangular factor of the whitened rows.
    """
    n, terms, value = len(noise), len(rows) - 1, 0.0
    for i in range(len(C)):
        C[i, i] += noise[i]
    if len(C) and not cholesky(C):
        return -math.inf
    for i in range(n):
        value -= math.log(C[i, i]) if len(C) else math.log(noise[i]) / 2
    _divide(C, noise, rows, 1.0)
    for k in range(terms + 1):
        row = rows[k]
        for j in range(k):
            root[j, k] = dot(rows[j], row)
            root[k, j] = 0.0
            add(row, -root[j, k], rows[j])
        root[k, k] = length = math.sqrt(dot(row, row))
        if k < terms:
            value -= math.log(length)
            for i in range(n):
                row[i] /= length
        else:
            value -= length * length / 2
    _divide(C, noise, rows, -1.0)
    if len(C):
        invert(C)
    for i in range(n):
        if len(C):
            row = C[i, : i + 1]
            for j in range(i + 1):
                row[j] *= -0.5
            for k in range(terms + 1):
                add(row, rows[k, i] / 2, rows[k])
            noise[i] = row[i]
        else:
            noise[i] = -0.5 / noise[i]
            for k in range(terms + 1):
                noise[i] += rows[k, i] * rows[k, i] / 2
    return value


@compiled
def likelihood(output: Any, hyper: Array, residual: Array, extra: Array, hyper_bar: Array) -> Any:
    """`hyper` is θ, τ and σ, whose gradient goes into `hyper_bar`. `extra` adds to the covariance, or is empty.

    Returns the value, C⁻¹e, the gradients with respect to the noise and to `extra` (its lower half), ν/τ, and
    [[B, Bβ̂], [0, ·]], where BᵀB is the precision of β.
    """
    kernel, rational, constraint, nugget, inputs, G, basis, site_weight, spare, scatter = output
    n, p, terms = len(residual), len(hyper) - 2, len(basis)
    theta, tau, sigma = hyper[:p], hyper[p], hyper[p + 1]
    noise, rows, root = np.empty(n), np.empty((terms + 1, n)), np.empty((terms + 1, terms + 1))
    for i in range(n):
        noise[i] = sigma * sigma / site_weight[i]
        for k in range(terms + 1):
            rows[k, i] = basis[k, i] if k < terms else residual[i]

    R, slopes = process.correlation(kernel, inputs, theta, nugget)  # empty without a discrepancy
    K, gain = R, R
    weights, scales = (noise, 0.0, noise, noise, n), (noise, noise, 1.0, n)
    if rational:
        weights = c_hat(R, n)
        scales = process.scaling(R, weights[0])
        K, amplitude = np.empty(R.shape), scales[1]
        for i in range(len(R)):
            row, r, here = K[i], R[i], amplitude[i]
            for j in range(i + 1):
                row[j] = r[j] * here * amplitude[j]
    if constraint:
        K, gain = process.constrain(constraint, K, n, G)
    C = np.empty((n, n) if len(K) or len(extra) else K.shape)
    for i in range(len(C)):
        row = C[i, : i + 1]
        for j in range(i + 1):
            row[j] = 0.0
        if len(K):
            add(row, tau * tau, K[i])
        if len(extra):
            add(row, 1.0, extra[i])

    value = _normal(C, noise, rows, root)
    if math.isfinite(value):
        hyper_bar[p] = hyper_bar[p + 1] = 0.0
        for i in range(n):
            hyper_bar[p + 1] += 2 * sigma * noise[i] / site_weight[i]
        if sigma > 0:  # the replicates' scatter about their sites' means
            value -= spare * math.log(sigma) + scatter / (2 * sigma * sigma)
            hyper_bar[p + 1] += (scatter / (sigma * sigma) - spare) / sigma
        for i in range(len(K)):
            hyper_bar[p] += 2 * tau * (2 * dot(C[i, :i], K[i]) + C[i, i] * K[i, i])
        K_bar = C
        if constraint:
            K_bar = process.constraint_pullback(constraint, C, gain, G)
        elif rational and len(extra):
            K_bar = K
            for i in range(n):
                for j in range(i + 1):
                    K_bar[i, j] = C[i, j]
        if rational:
            process.rational_pullback(K_bar, R, weights, scales)
        process.theta_pullback(K_bar, slopes, inputs, theta, tau * tau, hyper_bar)
    alpha = filled(n, 0.0)
    add(alpha, 1.0, rows[terms])
    return value, alpha, noise, C, scales[2], root
