"""Scalar log densities and links, in Python that Numba can compile as it stands.

Numba compiles `log_density` and `link` one at a time, so each may use only `math` and the constants of this
file, and must return a plain tuple.
"""

import math
from typing import NamedTuple

# The forms of density, with what each makes of the coefficients a, b and c.
FLAT = 0
NORMAL = 1  # mean, standard deviation
LOGNORMAL = 2  # mean and standard deviation of the logarithm
GAMMA = 3  # shape, rate
INVERSE_GAMMA = 4  # shape, scale
BETA = 5  # the two shapes
STUDENT = 6  # location, scale, degrees of freedom
LAPLACE = 7  # location, scale
WEIBULL = 8  # shape, scale
TRIANGULAR = 9  # lower end, mode, upper end
LOGISTIC = 10  # location, scale
GUMBEL = 11  # location, scale
SKEW_NORMAL = 12  # location, scale, skewness
WALD = 13  # mean, shape, shift

# The kinds of link, each named for the usual transform, with the map g that `link` computes.
IDENTITY = 0  # u
LOGIT = 1  # 1 / (1 + exp(−u))
LOG = 2  # exp(u)
SOFTPLUS = 3  # log(1 + exp(u))

_MAX_EXPONENT = 700.0  # exp overflows above 709
_MAX_LINK_EXPONENT = 300.0  # lower still, so that the linked value can be squared
_MIN_NORMAL_SCORE = -35.0  # the normal distribution function underflows below −38


class Formula(NamedTuple):
    """The arguments of `log_density` that pick out one density."""

    form: int
    a: float = 0.0
    b: float = 0.0
    c: float = 0.0


class Link(NamedTuple):
    """The map u ↦ origin + scale · g(u) from the real line onto a support, with g as in `link`."""

    kind: int
    origin: float
    scale: float


def log_density(form: int, a: float, b: float, c: float, v: float) -> tuple[float, float]:
    """The log density at v, up to a constant, and its derivative in v.

    The first four arguments are a `Formula`. The caller must keep v inside the support.
    """
    if form == FLAT:
        return 0.0, 0.0
    if form == LOGNORMAL:
        z = (math.log(v) - a) / b
        return -z * z / 2 - math.log(v), -(z / b + 1) / v
    if form == GAMMA:
        return (a - 1) * math.log(v) - b * v, (a - 1) / v - b
    if form == INVERSE_GAMMA:
        return -(a + 1) * math.log(v) - b / v, (b / v - a - 1) / v
    if form == BETA:
        value = (a - 1) * math.log(v) + (b - 1) * math.log(1 - v)
        return value, (a - 1) / v - (b - 1) / (1 - v)
    if form == WEIBULL:
        power = math.exp(min(a * math.log(v / b), _MAX_EXPONENT))
        return (a - 1) * math.log(v) - power, (a - 1 - a * power) / v
    if form == TRIANGULAR:
        end = a if v < b or b == c else c  # the end of the support on v's side of the mode
        return math.log((v - end) / (b - end)), 1 / (v - end)
    if form == WALD:
        shifted = v - c
        value = -1.5 * math.log(shifted) - b * (shifted / (a * a) + 1 / shifted) / 2
        return value, (b / shifted - 3) / (2 * shifted) - b / (2 * a * a)

    # The remaining forms have a location and a scale.
    z = (v - a) / b
    if form == STUDENT:
        value = -(c + 1) / 2 * math.log(1 + z * z / c)
        return value, -(c + 1) * z / (c + z * z) / b
    if form == LAPLACE:
        return -abs(z), -math.copysign(1 / b, z)
    if form == LOGISTIC:
        value = -abs(z) - 2 * math.log(1 + math.exp(-abs(z)))
        return value, -math.tanh(z / 2) / b
    if form == GUMBEL:
        tail = math.exp(min(-z, _MAX_EXPONENT))
        return -z - tail, (tail - 1) / b
    if form == SKEW_NORMAL:
        score = max(c * z, _MIN_NORMAL_SCORE)
        twice_cdf = math.erfc(-score / math.sqrt(2.0))
        skew_slope = c * math.sqrt(2 / math.pi) * math.exp(-score * score / 2) / twice_cdf
        return math.log(twice_cdf) - z * z / 2, (skew_slope - z) / b
    return -z * z / 2, -z / b  # NORMAL


def link(kind: int, u: float) -> tuple[float, float, float]:
    """For the map g of this kind: g(u), g′(u), and the derivative of log g′ at u.

    The last two give the log Jacobian of the change of variable, and its gradient.
    """
    if kind == IDENTITY:
        return u, 1.0, 0.0
    if kind == LOG:
        g = math.exp(min(u, _MAX_LINK_EXPONENT))
        return g, g, 1.0
    decay = math.exp(-abs(u))  # cannot overflow, whatever the sign of u
    sigmoid = 1 / (1 + decay) if u > 0 else decay / (1 + decay)
    if kind == LOGIT:
        return sigmoid, decay / ((1 + decay) * (1 + decay)), 1 - 2 * sigmoid
    return max(u, 0.0) + math.log1p(decay), sigmoid, 1 - sigmoid  # SOFTPLUS
