"""Tables of the estimates and of the draws."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from rkcal.core import Array
from rkcal.inference.posterior import Approximate, Posterior, Reweighted
from rkcal.model.variables import columns

_CUT = 1e-3  # a bound matters if the normal approximation has more than this mass beyond it
_CORRELATED = 0.1  # with a parameter that is cut, above which the cut shows in another


class _Row(NamedTuple):
    mean: float
    sd: float
    lower: float
    upper: float


def summary_table(posterior: Posterior, level: float) -> pd.DataFrame:
    """A row for each free number, with an equal-tailed interval of this probability."""
    tails = np.array([1 - level, 1 + level]) / 2
    rows = _of_normal(posterior, tails) if isinstance(posterior, Approximate) else _of_draws(posterior, tails)
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=list(_Row._fields), dtype=float)


def _of_draws(posterior: Posterior, tails: Array) -> dict[str, _Row]:
    return {
        label: _Row(draws.mean(), draws.std(ddof=min(draws.size - 1, 1)), *np.quantile(draws, tails))
        for label, draws in columns(posterior.problem, posterior.v, posterior.geomean).items()
    }


def _of_normal(posterior: Approximate, tails: Array) -> dict[str, _Row]:
    """In closed form where there is one. The hyperparameters have only a value."""
    problem, normal = posterior.problem, posterior.normal
    # Each row is the change of v along one independent direction of the approximation.
    directions = np.zeros((len(normal.covariance_factor), problem.layout.size))
    directions[:, problem.layout.linearised] = normal.covariance_factor.T
    loadings = columns(problem, directions, normal.geomean)
    rows = {}
    for label, value in columns(problem, normal.v, normal.geomean).items():
        width = float(np.linalg.norm(loadings[label])) if loadings[label].any() else np.nan
        rows[label] = _Row(float(value), width, *(value + width * stats.norm.ppf(tails)))

    sd = np.linalg.norm(directions, axis=0)
    with np.errstate(all="ignore"):
        low, high = ((bound - normal.v) / sd for bound in problem.priors.bounds)
    cut = np.flatnonzero((sd > 0) & (stats.norm.cdf(low) + stats.norm.sf(high) > _CUT))
    skewed = isinstance(posterior, Reweighted) or any(one.scale.name for one in problem.populations)
    if not len(cut) and not skewed:
        return rows
    drawn = _of_draws(posterior, tails)
    if len(cut) > 1 or skewed:
        return {label: drawn[label] if np.isfinite(row.sd) else row for label, row in rows.items()}
    # One cut has a closed form, for itself; what is correlated with it comes from the draws.
    (i,) = cut
    standard = stats.truncnorm(low[i], high[i])
    for label, row in rows.items():
        correlation = abs(loadings[label] @ directions[:, i]) / (row.sd * sd[i])
        if correlation > 1 - 1e-12 and row.mean == normal.v[i]:
            ends = row.mean + row.sd * standard.ppf(tails)
            rows[label] = _Row(row.mean + row.sd * standard.mean(), row.sd * standard.std(), *ends)
        elif correlation > _CORRELATED:
            rows[label] = drawn[label]
    return rows


def draws_table(posterior: Posterior) -> pd.DataFrame:
    """A row for each draw and a column for each free number. η's have the user's names, and win any clash."""
    problem = posterior.problem
    named = posterior.variables()
    table: dict[str, Array] = {}
    if problem.parameters.named and "eta" in named:
        del named["eta"]
        table = {problem.parameters.names[i]: posterior.v[..., i] for i in problem.layout.free_eta}
    reserved = set(problem.parameters.names)  # a fixed η's name must not come to mean something else
    for name, variable in named.items():
        for label, values in variable.columns(name).items():
            while label in reserved or label in table:
                label += "_"
            table[label] = values
    index = pd.MultiIndex.from_product(map(range, posterior.v.shape[:2]), names=["chain", "draw"])
    return pd.DataFrame({label: values.ravel() for label, values in table.items()}, index=index)
