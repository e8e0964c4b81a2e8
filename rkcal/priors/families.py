"""The built-in families: PyMC's standard distributions, each tied to a formula and to its twin in SciPy.

A family's key is the name of PyMC's random variable. Its functions all take that variable's parameters, which
are not always the arguments of the PyMC class: a gamma variable has a scale where `pm.Gamma` takes a rate.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from rkcal.priors import formulas
from rkcal.priors.formulas import Formula


@dataclass(frozen=True, kw_only=True)
class Family:
    """How to build a distribution in PyMC, and how to evaluate its density without PyMC."""

    title: str  # the name of the PyMC class
    keywords: Callable[..., dict[str, float]]  # the arguments of that class
    formula: Callable[..., Formula]


@dataclass(frozen=True, kw_only=True)
class ProperFamily(Family):
    """A family whose density integrates to one, so that SciPy can give its quantiles and moments."""

    twin: stats.rv_continuous
    twin_arguments: Callable[..., tuple[float, ...]]  # SciPy's shapes, then its loc and scale
    light_tail: bool = False  # whether the upper tail is too steep to sample on a log scale


IMPROPER_FAMILIES = {
    "flat": Family(title="Flat", keywords=dict, formula=lambda: Formula(formulas.FLAT)),
    "half_flat": Family(title="HalfFlat", keywords=dict, formula=lambda: Formula(formulas.FLAT)),
}

PROPER_FAMILIES = {
    "uniform": ProperFamily(
        title="Uniform",
        keywords=lambda lower, upper: {"lower": lower, "upper": upper},
        formula=lambda lower, upper: Formula(formulas.FLAT, lower, upper),
        twin=stats.uniform,
        twin_arguments=lambda lower, upper: (lower, upper - lower),
    ),
    "normal": ProperFamily(
        title="Normal",
        keywords=lambda mu, sigma: {"mu": mu, "sigma": sigma},
        formula=lambda mu, sigma: Formula(formulas.NORMAL, mu, sigma),
        twin=stats.norm,
        twin_arguments=lambda mu, sigma: (mu, sigma),
    ),
    "halfnormal": ProperFamily(
        title="HalfNormal",
        keywords=lambda zero, sigma: {"sigma": sigma},
        formula=lambda zero, sigma: Formula(formulas.NORMAL, zero, sigma),
        twin=stats.halfnorm,
        twin_arguments=lambda zero, sigma: (zero, sigma),
        light_tail=True,
    ),
    "truncated_normal": ProperFamily(
        title="TruncatedNormal",
        keywords=lambda mu, sigma, lower, upper: {"mu": mu, "sigma": sigma, "lower": lower, "upper": upper},
        formula=lambda mu, sigma, lower, upper: Formula(formulas.NORMAL, mu, sigma),
        twin=stats.truncnorm,
        twin_arguments=lambda mu, sigma, lower, upper: (
            (lower - mu) / sigma,
            (upper - mu) / sigma,
            mu,
            sigma,
        ),
        light_tail=True,
    ),
    "lognormal": ProperFamily(
        title="LogNormal",
        keywords=lambda mu, sigma: {"mu": mu, "sigma": sigma},
        formula=lambda mu, sigma: Formula(formulas.LOGNORMAL, mu, sigma),
        twin=stats.lognorm,
        twin_arguments=lambda mu, sigma: (sigma, 0, np.exp(mu)),
    ),
    "gamma": ProperFamily(
        title="Gamma",
        keywords=lambda alpha, scale: {"alpha": alpha, "beta": 1 / scale},
        formula=lambda alpha, scale: Formula(formulas.GAMMA, alpha, 1 / scale),
        twin=stats.gamma,
        twin_arguments=lambda alpha, scale: (alpha, 0, scale),
        light_tail=True,
    ),
    "exponential": ProperFamily(
        title="Exponential",
        keywords=lambda scale: {"lam": 1 / scale},
        formula=lambda scale: Formula(formulas.GAMMA, 1.0, 1 / scale),
        twin=stats.expon,
        twin_arguments=lambda scale: (0, scale),
        light_tail=True,
    ),
    "pareto": ProperFamily(
        title="Pareto",
        keywords=lambda alpha, m: {"alpha": alpha, "m": m},
        formula=lambda alpha, m: Formula(formulas.GAMMA, -alpha, 0.0),  # a power law is a gamma of rate 0
        twin=stats.pareto,
        twin_arguments=lambda alpha, m: (alpha, 0, m),
    ),
    "invgamma": ProperFamily(
        title="InverseGamma",
        keywords=lambda alpha, beta: {"alpha": alpha, "beta": beta},
        formula=lambda alpha, beta: Formula(formulas.INVERSE_GAMMA, alpha, beta),
        twin=stats.invgamma,
        twin_arguments=lambda alpha, beta: (alpha, 0, beta),
    ),
    "beta": ProperFamily(
        title="Beta",
        keywords=lambda alpha, beta: {"alpha": alpha, "beta": beta},
        formula=lambda alpha, beta: Formula(formulas.BETA, alpha, beta),
        twin=stats.beta,
        twin_arguments=lambda alpha, beta: (alpha, beta),
    ),
    "t": ProperFamily(
        title="StudentT",
        keywords=lambda nu, mu, sigma: {"nu": nu, "mu": mu, "sigma": sigma},
        formula=lambda nu, mu, sigma: Formula(formulas.STUDENT, mu, sigma, nu),
        twin=stats.t,
        twin_arguments=lambda nu, mu, sigma: (nu, mu, sigma),
    ),
    "halfstudentt": ProperFamily(
        title="HalfStudentT",
        keywords=lambda nu, sigma: {"nu": nu, "sigma": sigma},
        formula=lambda nu, sigma: Formula(formulas.STUDENT, 0.0, sigma, nu),
        twin=stats.t,  # SciPy has no half t, so `distributions.Folded` folds the whole one
        twin_arguments=lambda nu, sigma: (nu, 0, sigma),
    ),
    "cauchy": ProperFamily(
        title="Cauchy",
        keywords=lambda alpha, beta: {"alpha": alpha, "beta": beta},
        formula=lambda alpha, beta: Formula(formulas.STUDENT, alpha, beta, 1.0),
        twin=stats.cauchy,
        twin_arguments=lambda alpha, beta: (alpha, beta),
    ),
    "halfcauchy": ProperFamily(
        title="HalfCauchy",
        keywords=lambda beta: {"beta": beta},
        formula=lambda beta: Formula(formulas.STUDENT, 0.0, beta, 1.0),
        twin=stats.halfcauchy,
        twin_arguments=lambda beta: (0, beta),
    ),
    "laplace": ProperFamily(
        title="Laplace",
        keywords=lambda mu, b: {"mu": mu, "b": b},
        formula=lambda mu, b: Formula(formulas.LAPLACE, mu, b),
        twin=stats.laplace,
        twin_arguments=lambda mu, b: (mu, b),
    ),
    "weibull": ProperFamily(
        title="Weibull",
        keywords=lambda alpha, beta: {"alpha": alpha, "beta": beta},
        formula=lambda alpha, beta: Formula(formulas.WEIBULL, alpha, beta),
        twin=stats.weibull_min,
        twin_arguments=lambda alpha, beta: (alpha, 0, beta),
        light_tail=True,
    ),
    "triangular": ProperFamily(
        title="Triangular",
        keywords=lambda lower, mode, upper: {"lower": lower, "c": mode, "upper": upper},
        formula=lambda lower, mode, upper: Formula(formulas.TRIANGULAR, lower, mode, upper),
        twin=stats.triang,
        twin_arguments=lambda lower, mode, upper: ((mode - lower) / (upper - lower), lower, upper - lower),
    ),
    "logistic": ProperFamily(
        title="Logistic",
        keywords=lambda mu, s: {"mu": mu, "s": s},
        formula=lambda mu, s: Formula(formulas.LOGISTIC, mu, s),
        twin=stats.logistic,
        twin_arguments=lambda mu, s: (mu, s),
    ),
    "gumbel": ProperFamily(
        title="Gumbel",
        keywords=lambda mu, beta: {"mu": mu, "beta": beta},
        formula=lambda mu, beta: Formula(formulas.GUMBEL, mu, beta),
        twin=stats.gumbel_r,
        twin_arguments=lambda mu, beta: (mu, beta),
    ),
    "skewnormal": ProperFamily(
        title="SkewNormal",
        keywords=lambda mu, sigma, alpha: {"mu": mu, "sigma": sigma, "alpha": alpha},
        formula=lambda mu, sigma, alpha: Formula(formulas.SKEW_NORMAL, mu, sigma, alpha),
        twin=stats.skewnorm,
        twin_arguments=lambda mu, sigma, alpha: (alpha, mu, sigma),
    ),
    "wald": ProperFamily(
        title="Wald",
        keywords=lambda mu, lam, shift: {"mu": mu, "lam": lam, "alpha": shift},
        formula=lambda mu, lam, shift: Formula(formulas.WALD, mu, lam, shift),
        twin=stats.invgauss,
        twin_arguments=lambda mu, lam, shift: (mu / lam, shift, lam),
        light_tail=True,
    ),
}

FAMILIES: dict[str, Family] = {**PROPER_FAMILIES, **IMPROPER_FAMILIES}
