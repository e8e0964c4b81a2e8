"""The rational covariance Kᵢⱼ = aᵢ Rᵢⱼ aⱼ, where the amplitude a is inversely proportional to s = rᵀĉ.

R's first n points are the sites, on which ĉ is found. Any others are quadrature nodes.
"""

import math
from typing import NamedTuple

import numpy as np

from rkcal.compiled import chat, compiled, inlined
from rkcal.compiled.arrays import add, dot, filled
from rkcal.compiled.lapack import symmetric_product
from rkcal.core import Array


class Scaling(NamedTuple):
    """How the rational covariance scales R at each point."""

    s: Array  # rᵀĉ
    amplitude: Array  # geomean / max(s, s[lowest])
    geomean: float  # of s over the sites
    lowest: int  # the site with the least s


@compiled
def rational_scaling(R: Array, c: Array) -> Scaling:
    """The scaling at all of R's points, given ĉ on the sites."""
    n = len(c)
    s = np.empty(len(R))
    symmetric_product(R, c, s)
    log_total = 0.0
    lowest = 0
    for i in range(n):
        log_total += math.log(s[i])
        if s[i] < s[lowest]:
            lowest = i
    geomean = math.exp(log_total / n)
    amplitude = np.empty(len(R))
    for i in range(len(R)):
        if i >= n:
            s[i] = dot(c, R[i])
        # Without this floor, nodes in a gap of the design would take all of the quadrature's weight.
        amplitude[i] = geomean / max(s[i], s[lowest])
    return Scaling(s, amplitude, geomean, lowest)


@inlined
def rational_covariance(R: Array, amplitude: Array) -> Array:
    """K, as a new array."""
    K = np.empty(R.shape)
    for i in range(len(R)):
        row = K[i]
        r = R[i]
        a_i = amplitude[i]
        for j in range(i + 1):
            row[j] = r[j] * a_i * amplitude[j]
    return K


@compiled
def rational_pullback(K_bar: Array, R: Array, weights: chat.CHat, scaling: Scaling) -> None:
    """Replace the gradient with respect to K by that with respect to R, below the diagonal."""
    c, epsilon, top, fall, least = weights
    s, amplitude, _, lowest = scaling
    n = len(c)
    size = len(R)

    # R enters K directly, and through the amplitudes. For now `s_bar` is with respect to log s.
    s_bar = filled(size, 0.0)
    for i in range(size):
        row = K_bar[i]
        r = R[i]
        a_i = amplitude[i]
        row_total = 0.0
        for j in range(i):
            row[j] *= a_i * amplitude[j]
            row_total += row[j] * r[j]
            s_bar[j] -= 2 * row[j] * r[j]
        s_bar[i] -= 2 * (row_total + row[i] * a_i * a_i * r[i])

    # Through the floor on s, the geometric mean and the logarithm.
    total = 0.0
    for i in range(size):
        total += s_bar[i]
        if s[i] < s[lowest]:
            s_bar[lowest] += s_bar[i]
            s_bar[i] = 0.0
    for i in range(size):
        s_bar[i] = (s_bar[i] - (total / n if i < n else 0.0)) / max(s[i], s[lowest])

    # Through s = Rĉ: to ĉ, and to the nodes' rows of R. The halves make the gradient symmetric.
    c_bar = np.empty(n)
    symmetric_product(R, s_bar[:n], c_bar)
    for i in range(n, size):
        add(c_bar, s_bar[i], R[i])
        add(K_bar[i, :n], s_bar[i] / 2, c)

    # The sites' block gets the symmetric part of (x + s_bar) ĉᵀ + eigenvalue_bar · top topᵀ.
    x, eigenvalue_bar = chat.pullback(R, epsilon, fall, least, c_bar)
    add(x, 1.0, s_bar)
    for i in range(n):
        row = K_bar[i]
        half_x = x[i] / 2
        half_c = c[i] / 2
        scaled_top = eigenvalue_bar * top[i]
        for j in range(i):
            row[j] += half_x * c[j] + half_c * x[j] + scaled_top * top[j]
