"""The scaled and orthogonal discrepancies. Each conditions the process on some linear functionals of it.

If those have covariance H, and covariance h with the sites, then the sites are left with K − hᵀH⁻¹h.

- Scaled: the functionals are the sites' own values plus noise, so h = K and H = K + (n/λ)I.
- Orthogonal: they are Gᵀδ on the quadrature nodes, which follow the n sites in K.
"""

import math

import numpy as np

from rkcal.compiled import compiled
from rkcal.compiled.arrays import add, transposed
from rkcal.compiled.lapack import BY_FACTOR, BY_TRANSPOSE, cholesky, product, solve_rows
from rkcal.compiled.records import SCALED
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
def condition(constraint: int, K: Array, n: int, G: Array) -> tuple[Array, Array]:
    """K − hᵀH⁻¹h on the n sites, and the gain hᵀH⁻¹. The first is NaN if H cannot be factorised."""
    size = len(K)
    zero = n - n  # not a literal, which would compile `_block` anew
    if constraint == SCALED:
        H = _block(K, zero, n, zero, n)
        for i in range(n):
            H[i, i] += math.sqrt(n) / _LAMBDA_OVER_ROOT_N
        gain = _block(K, zero, n, zero, n)
    else:
        H = product(transposed(G), product(_block(K, n, size, n, size), G))
        gain = product(_block(K, zero, n, n, size), G)
    # With H = LLᵀ, `gain` goes from hᵀ to hᵀL⁻ᵀ, and then to hᵀH⁻¹.
    sign = -1.0 if cholesky(H) else math.nan
    solve_rows(H, gain, BY_FACTOR)
    explained = product(gain, transposed(gain))
    solve_rows(H, gain, BY_TRANSPOSE)
    conditioned = _block(K, zero, n, zero, n)
    for i in range(n):
        add(conditioned[i], sign, explained[i])
    return conditioned, gain


@compiled
def condition_pullback(constraint: int, conditioned_bar: Array, gain: Array, G: Array) -> Array:
    """The gradient with respect to K, as a new array, given that with respect to `condition`'s result.

    It is P conditioned_bar Pᵀ, where P is I − gainᵀ if scaled, and I stacked on −G gainᵀ if orthogonal.
    """
    n = len(conditioned_bar)
    zero = n - n  # as in `condition`
    sites = _block(conditioned_bar, zero, n, zero, n)
    cross = product(transposed(gain), sites)
    inner = product(cross, gain)
    if constraint == SCALED:
        for i in range(n):
            for j in range(i + 1):
                sites[i, j] += inner[i, j] - cross[i, j] - cross[j, i]
        return sites
    nodes_by_sites = product(G, cross)
    nodes = product(product(G, inner), transposed(G))
    K_bar = np.empty((n + len(G), n + len(G)))
    for i in range(len(K_bar)):
        for j in range(i + 1):
            if i < n:
                K_bar[i, j] = sites[i, j]
            elif j < n:
                K_bar[i, j] = -nodes_by_sites[i - n, j]
            else:
                K_bar[i, j] = nodes[i - n, j - n]
    return K_bar
