"""Scalar log densities and links, in Python that Numba can compile as it stands."""

import math

FLAT, NORMAL, LOGNORMAL, GAMMA, INVERSE_GAMMA, BETA, STUDENT, LAPLACE, WEIBULL = range(9)
TRIANGULAR, LOGISTIC, GUMBEL, SKEW_NORMAL, WALD = range(9, 14)
IDENTITY, LOGIT, LOG, SOFTPLUS = range(4)


def log_density(form: int, a: float, b: float, c: float, v: float) -> tuple[float, float]:
    """The log density at v inside its support, up to a constant, and its slope."""
    if form == FLAT:
        return 0.0, 0.0
    if form == LOGNORMAL:
        z = (math.log(v) - a) / b
        return -z * z / 2 - math.log(v), -(z / b + 1) / v
    if form == GAMMA:  # shape and rate; a Pareto density is this with no rate
        return (a - 1) * math.log(v) - b * v, (a - 1) / v - b
    if form == INVERSE_GAMMA:
        return -(a + 1) * math.log(v) - b / v, (b / v - a - 1) / v
    if form == BETA:
        return (a - 1) * math.log(v) + (b - 1) * math.log(1 - v), (a - 1) / v - (b - 1) / (1 - v)
    if form == WEIBULL:
        power = math.exp(min(a * math.log(v / b), 700.0))
        return (a - 1) * math.log(v) - power, (a - 1 - a * power) / v
    if form == TRIANGULAR:
        foot = a if v < b or b == c else c
        return math.log((v - foot) / (b - foot)), 1 / (v - foot)
    if form == WALD:
        t = v - c
        return -1.5 * math.log(t) - b * (t / (a * a) + 1 / t) / 2, (b / t - 3) / (2 * t) - b / (2 * a * a)
    z = (v - a) / b
    if form == STUDENT:
        return -(c + 1) / 2 * math.log(1 + z * z / c), -(c + 1) * z / (c + z * z) / b
    if form == LAPLACE:
        return -abs(z), -math.copysign(1 / b, z)
    if form == LOGISTIC:
        return -abs(z) - 2 * math.log(1 + math.exp(-abs(z))), -math.tanh(z / 2) / b
    if form == GUMBEL:
        tail = math.exp(min(-z, 700.0))
        return -z - tail, (tail - 1) / b
    if form == SKEW_NORMAL:
        t = max(c * z, -35.0)
        mass = math.erfc(-t / math.sqrt(2.0))
        return math.log(mass) - z * z / 2, (c * math.sqrt(2 / math.pi) * math.exp(-t * t / 2) / mass - z) / b
    return -z * z / 2, -z / b


def link(kind: int, u: float) -> tuple[float, float, float]:
    """A map g from the real line to a support: g(u), g′(u), and the slope of log g′."""
    if kind == IDENTITY:
        return u, 1.0, 0.0
    if kind == LOG:
        g = math.exp(min(u, 300.0))
        return g, g, 1.0
    small = math.exp(-abs(u))
    share = 1 / (1 + small) if u > 0 else small / (1 + small)
    if kind == LOGIT:
        return share, small / ((1 + small) * (1 + small)), 1 - 2 * share
    return max(u, 0.0) + math.log1p(small), share, 1 - share
