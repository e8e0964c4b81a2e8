"""The rational covariance Kᵢⱼ = aᵢ Rᵢⱼ aⱼ, where the amplitude a is inversely proportional to s = rᵀĉ."""

import math

from rkcal.compiled import inlined
from rkcal.compiled.arrays import dot, filled
from rkcal.compiled.lapack import symmetric_product
from rkcal.core import Array


@inlined
def rational_amplitudes(R: Array, c: Array) -> tuple[Array, float]:
    """a at all of R's points, and the geometric mean of s on the sites. Without weights c, all are 1.

    R's first points are the sites, on which ĉ was found. Any others are quadrature nodes.
    """
    n = len(c)
    s = filled(len(R), 1.0)
    if n == 0:
        return s, 1.0
    symmetric_product(R, c, s)
    log_total = 0.0
    least = math.inf
    for i in range(n):
        log_total += math.log(s[i])
        least = min(least, s[i])
    geomean = math.exp(log_total / n)
    for i in range(len(R)):
        if (
            i >= n
        ):  # without this floor, nodes in a gap of the design would take all of the quadrature's weight
            s[i] = max(dot(c, R[i]), least)
        s[i] = geomean / s[i]
    return s, geomean
