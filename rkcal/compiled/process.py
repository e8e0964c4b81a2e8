"""The discrepancy's covariance and its gradient, as in `rkcal.core.process`. Matrices are lower halves."""

import math
from typing import Any

import numpy as np

from rkcal.compiled import compiled
from rkcal.compiled.chat import pullback
from rkcal.compiled.lapack import (
    add,
    cholesky,
    dot,
    filled,
    product,
    solve_rows,
    symmetric_product,
    transposed,
)
from rkcal.core import Array

KERNELS = ("gaussian", "rational_quadratic", "exponential", "matern32", "matern52")
CONSTRAINTS = (None, "scaled", "orthogonal")


@compiled
def correlation(kernel: int, inputs: Array, theta: Array, nugget: float) -> tuple[Array, Array]:
    """R and dR/d(d²), from one row of `inputs` for each input."""
    size = inputs.shape[1]
    R, slopes = np.empty((size, size)), np.empty((size, size))
    order = 2.0 * kernel - 3  # of the three Matérn kernels
    for i in range(size):
        row, slope = R[i], slopes[i]
        for j in range(i):
            row[j] = 0.0
        for k in range(len(theta)):
            column, weight = inputs[k], 1 / (theta[k] * theta[k])
            here = column[i]
            for j in range(i):
                row[j] += weight * (here - column[j]) * (here - column[j])
        for j in range(i):
            if kernel == 0:
                row[j] = math.exp(-row[j]) if row[j] < 200 else 0.0  # subnormal numbers are slow
                slope[j] = -row[j]
            elif kernel == 1:
                row[j] = 1 / (1 + row[j])
                slope[j] = -row[j] * row[j]
            else:
                t = math.sqrt(order * row[j])
                decay = math.exp(-t) if t < 200 else 0.0
                if kernel == 2:
                    row[j], slope[j] = decay, -0.5 * decay / t if t > 0 else 0.0
                elif kernel == 3:
                    row[j], slope[j] = (1 + t) * decay, -1.5 * decay
                else:
                    row[j], slope[j] = (1 + t + t * t / 3) * decay, -2.5 / 3 * (1 + t) * decay
        row[i] = 1 + nugget
    return R, slopes


@compiled
def scaling(R: Array, c: Array) -> tuple[Array, Array, float, int]:
    """s = rᵀĉ at every point, geomean/s with s floored, that geometric mean, and the site of the floor."""
    n, s, amplitude = len(c), np.empty(len(R)), np.empty(len(R))
    symmetric_product(R, c, s)
    total, lowest = 0.0, 0
    for i in range(n):
        total += math.log(s[i])
        lowest = i if s[i] < s[lowest] else lowest
    geomean = math.exp(total / n)
    for i in range(len(R)):
        if i >= n:
            s[i] = dot(c, R[i])
        amplitude[i] = geomean / max(s[i], s[lowest])
    return s, amplitude, geomean, lowest


@compiled
def _block(K: Array, first: int, last: int, left: int, right: int) -> Array:
    """A block of a symmetric matrix, in full."""
    out = np.empty((last - first, right - left))
    for i in range(first, last):
        for j in range(left, right):
            out[i - first, j - left] = K[i, j] if j <= i else K[j, i]
    return out


@compiled
def constrain(constraint: int, K: Array, n: int, G: Array) -> tuple[Array, Array]:
    """K − hᵀH⁻¹h on the sites, and (H⁻¹h)ᵀ. The first is NaN where H cannot be factorised."""
    size, zero = len(K), n - n  # not a literal, which would compile `_block` anew
    out = _block(K, zero, n, zero, n)
    if constraint == 1:
        H, gain = _block(K, zero, n, zero, n), _block(K, zero, n, zero, n)
        for i in range(n):
            H[i, i] += math.sqrt(n) / 100
    else:
        H = product(transposed(G), product(_block(K, n, size, n, size), G))
        gain = product(_block(K, zero, n, n, size), G)
    factor = -1.0 if cholesky(H) else math.nan
    solve_rows(H, gain, 1.0)
    removed = product(gain, transposed(gain))
    for i in range(n):
        add(out[i], factor, removed[i])
    solve_rows(H, gain, -1.0)
    return out, gain


@compiled
def constraint_pullback(constraint: int, K_bar: Array, gain: Array, G: Array) -> Array:
    n = len(K_bar)
    zero = n - n
    full, gain_T = _block(K_bar, zero, n, zero, n), transposed(gain)
    cross = product(gain_T, full)
    inner = product(cross, gain)
    if constraint == 1:
        for i in range(n):
            for j in range(i + 1):
                full[i, j] += inner[i, j] - cross[i, j] - cross[j, i]
        return full
    cross, inner = product(G, cross), product(product(G, inner), transposed(G))
    out = np.empty((n + len(G), n + len(G)))
    for i in range(len(out)):
        for j in range(i + 1):
            out[i, j] = full[i, j] if i < n else -cross[i - n, j] if j < n else inner[i - n, j - n]
    return out


@compiled
def rational_pullback(K_bar: Array, R: Array, weights: Any, scales: Any) -> None:
    """Turn the gradient with respect to K into that with respect to R, in place."""
    c, epsilon, top, fall, least = weights
    s, amplitude, _, lowest = scales
    n, size = len(c), len(R)
    s_bar = filled(size, 0.0)
    for i in range(size):
        row, r, here, total = K_bar[i], R[i], amplitude[i], 0.0
        for j in range(i):
            row[j] *= here * amplitude[j]
            total += row[j] * r[j]
            s_bar[j] -= 2 * row[j] * r[j]
        s_bar[i] -= 2 * (total + row[i] * here * here * r[i])
    total = 0.0
    for i in range(size):  # so far this is the gradient with respect to log s
        total += s_bar[i]
        if s[i] < s[lowest]:
            s_bar[lowest] += s_bar[i]
            s_bar[i] = 0.0
    for i in range(size):
        s_bar[i] = (s_bar[i] - (total / n if i < n else 0.0)) / max(s[i], s[lowest])
    c_bar = np.empty(n)
    symmetric_product(R, s_bar[:n], c_bar)
    for i in range(n, size):
        add(c_bar, s_bar[i], R[i])
        add(K_bar[i, :n], s_bar[i] / 2, c)
    x, shift = pullback(R, epsilon, fall, least, c_bar)
    add(x, 1.0, s_bar)
    for i in range(n):
        row, a, b, d = K_bar[i], x[i] / 2, c[i] / 2, shift * top[i]
        for j in range(i):
            row[j] += a * c[j] + b * x[j] + d * top[j]


@compiled
def theta_pullback(
    R_bar: Array, slopes: Array, inputs: Array, theta: Array, factor: float, out: Array
) -> None:
    for k in range(len(theta)):
        column, total = inputs[k], 0.0
        for i in range(len(R_bar)):
            row, slope, here = R_bar[i], slopes[i], column[i]
            for j in range(i):
                total += row[j] * slope[j] * (here - column[j]) * (here - column[j])
        out[k] = -4 * factor * total / (theta[k] * theta[k] * theta[k])
