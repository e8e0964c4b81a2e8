"""The scaled and orthogonal discrepancies. Each conditions the process on some linear functionals of it.

If those have covariance H, and covariance h with the sites, then the sites are left with K − hᵀH⁻¹h.

- Scaled: the functionals are the sites' own values plus noise, so h = K and H = K + (n/λ)I.
- Orthogonal: they are Gᵀδ on the quadrature nodes, which follow the n sites in K.
"""

import math

import numpy as np

from rkcal.compiled import compiled
from rkcal.compiled.arrays import transposed
from rkcal.compiled.lapack import cholesky, product, solve_rows
from rkcal.core import Array

_LAMBDA_OVER_ROOT_N = 100  # the scaled process has λ = 100√n (Gu and Wang 2018)


@compiled
def _block(K: Array, top: int, bottom: int, left: int, right: int) -> Array:
    """A full copy of K[top:bottom, left:right], from the lower half of the symmetric K."""
    out = np.empty((bottom - top, right - left))
    for i in range(top, bottom):
        for j in range(left, right):
            out[i - top, j - left] = K[i, j] if j <= i else K[j, i]
    return out


@compiled
def condition(K: Array, G: Array, out: Array) -> None:
    """Write K − hᵀH⁻¹h on the sites into `out`, or NaN if H cannot be factorised. An empty G means "scaled"."""
    size = len(K)
    n = len(out)
    zero = n - n  # not a literal, which would compile `_block` anew
    if len(G) == 0:
        H = _block(K, zero, n, zero, n)
        for i in range(n):
            H[i, i] += math.sqrt(n) / _LAMBDA_OVER_ROOT_N
        gain = _block(K, zero, n, zero, n)
    else:
        H = product(transposed(G), product(_block(K, n, size, n, size), G))
        gain = product(_block(K, zero, n, n, size), G)
    sign = -1.0 if cholesky(H) else math.nan
    solve_rows(H, gain, zero > 0)  # with H = LLᵀ, from hᵀ to hᵀL⁻ᵀ
    explained = product(gain, transposed(gain))
    for i in range(n):
        for j in range(n):
            out[i, j] = K[max(i, j), min(i, j)] + sign * explained[i, j]
