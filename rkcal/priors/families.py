"""PyMC's standard distributions, each tied to its formula here and to its twin in SciPy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from rkcal.priors import formulas as F


class Family(NamedTuple):
    """The callables take the parameters in the order of PyMC's own random variable."""

    title: str  # PyMC's class
    keywords: Callable[..., dict[str, float]]  # its arguments
    twin: Any
    twin_arguments: Callable[..., tuple[float, ...]]
    formula: Callable[..., tuple[float, ...]]  # the form in `formulas`, then its a, b and c
    light: bool = False  # whether the upper tail is too steep to sample on a log scale


def _same(*values: float) -> tuple[float, ...]:
    return values


def _named(*names: str) -> Callable[..., dict[str, float]]:
    return lambda *values: {name: value for name, value in zip(names, values, strict=True) if name}


def _form(form: int) -> Callable[..., tuple[float, ...]]:
    return lambda *values: (form, *values[:3])


# fmt: off
FAMILIES = {
    "uniform": Family("Uniform", _named("lower", "upper"), stats.uniform,
                      lambda a, b: (a, b - a), _form(F.FLAT)),
    "flat": Family("Flat", _named(), None, _same, _form(F.FLAT)),
    "half_flat": Family("HalfFlat", _named(), None, _same, _form(F.FLAT)),
    "normal": Family("Normal", _named("mu", "sigma"), stats.norm, _same, _form(F.NORMAL)),
    "halfnormal": Family("HalfNormal", _named("", "sigma"), stats.halfnorm, _same, _form(F.NORMAL), True),
    "truncated_normal": Family("TruncatedNormal", _named("mu", "sigma", "lower", "upper"), stats.truncnorm,
                               lambda m, s, a, b: ((a - m) / s, (b - m) / s, m, s),
                               lambda m, s, a, b: (F.NORMAL, m, s), True),
    "lognormal": Family("LogNormal", _named("mu", "sigma"), stats.lognorm,
                        lambda m, s: (s, 0, np.exp(m)), _form(F.LOGNORMAL)),
    "gamma": Family("Gamma", lambda a, s: {"alpha": a, "beta": 1 / s}, stats.gamma,
                    lambda a, s: (a, 0, s), lambda a, s: (F.GAMMA, a, 1 / s), True),
    "exponential": Family("Exponential", lambda s: {"lam": 1 / s}, stats.expon,
                          lambda s: (0, s), lambda s: (F.GAMMA, 1, 1 / s), True),
    "pareto": Family("Pareto", _named("alpha", "m"), stats.pareto,
                     lambda a, m: (a, 0, m), lambda a, m: (F.GAMMA, -a, 0)),
    "invgamma": Family("InverseGamma", _named("alpha", "beta"), stats.invgamma,
                       lambda a, b: (a, 0, b), _form(F.INVERSE_GAMMA)),
    "beta": Family("Beta", _named("alpha", "beta"), stats.beta, _same, _form(F.BETA)),
    "t": Family("StudentT", _named("nu", "mu", "sigma"), stats.t, _same,
                lambda nu, m, s: (F.STUDENT, m, s, nu)),
    "halfstudentt": Family("HalfStudentT", _named("nu", "sigma"), stats.t,
                           lambda nu, s: (nu, 0, s), lambda nu, s: (F.STUDENT, 0, s, nu)),
    "cauchy": Family("Cauchy", _named("alpha", "beta"), stats.cauchy, _same,
                     lambda m, s: (F.STUDENT, m, s, 1)),
    "halfcauchy": Family("HalfCauchy", _named("beta"), stats.halfcauchy,
                         lambda s: (0, s), lambda s: (F.STUDENT, 0, s, 1)),
    "laplace": Family("Laplace", _named("mu", "b"), stats.laplace, _same, _form(F.LAPLACE)),
    "weibull": Family("Weibull", _named("alpha", "beta"), stats.weibull_min,
                      lambda a, b: (a, 0, b), _form(F.WEIBULL), True),
    "triangular": Family("Triangular", _named("lower", "c", "upper"), stats.triang,
                         lambda a, c, b: ((c - a) / (b - a), a, b - a), _form(F.TRIANGULAR)),
    "logistic": Family("Logistic", _named("mu", "s"), stats.logistic, _same, _form(F.LOGISTIC)),
    "gumbel": Family("Gumbel", _named("mu", "beta"), stats.gumbel_r, _same, _form(F.GUMBEL)),
    "skewnormal": Family("SkewNormal", _named("mu", "sigma", "alpha"), stats.skewnorm,
                         lambda m, s, a: (a, m, s), _form(F.SKEW_NORMAL)),
    "wald": Family("Wald", _named("mu", "lam", "alpha"), stats.invgauss,
                   lambda m, lam, shift: (m / lam, shift, lam), _form(F.WALD), True),
}
# fmt: on
