"""Several models of the same data, side by side."""

from collections.abc import Hashable, Mapping
from typing import TypeVar

import numpy as np
import pandas as pd

from rkcal import metrics
from rkcal._feedback import check_fraction, listing, warn
from rkcal.core import Array
from rkcal.inference.posterior import Approximate
from rkcal.model.measurements import scale_of
from rkcal.model.problem import Problem
from rkcal.results.forecasts import forecasts
from rkcal.results.leave_levels_out import MOST_REFITS, check_size, levels_of_rows
from rkcal.results.leave_one_out import LeaveOneOut, reliable_k
from rkcal.results.pointwise import Observations
from rkcal.results.result import Result

Name = TypeVar("Name", bound=Hashable)


def compare(
    results: Mapping[Name, Result], *, level: float = 0.95, leave_out: str | int = "row"
) -> pd.DataFrame:
    """Each model's η, and how well it predicts measurements that it has not seen.

    Parameters
    ----------
    results
        Results on the same data, by name, from either `fit()` or `sample()`.
    level
        The probability of every interval.
    leave_out
        `"row"` leaves out one measurement at a time. `"site"` leaves out all that share an x, which is
        the harder and fairer test where there are replicates. A column of x, which one model at least must
        have, leaves out each of its levels and predicts it as a new one: its own parameters come from their
        population, or under `per` from their prior. Up to ten levels whose Pareto k is too high are left out
        by calibrating again: with `fit()`, or with a short run if the result was sampled.
        `"future"` cuts the later half of the times into five blocks, and forecasts each by `fit()` on all the rows
        before it, even if the result was sampled. Time is the one column of dates, or else the first column under
        `series=True`, or else the only one of durations or of numbers. A column named like one of these words
        goes by its position.

    Returns
    -------
    pandas.DataFrame
        A row per name. Each common η, and each pooled one's centre, has the `mean`, `lower` and `upper` of `summary()`.
        `elpd_loo` is the log predictive
        density (higher is better) and `se` its standard error; `elpd_diff` is the shortfall from the best
        and `diff_se` its standard error. `loo_rmse` and `interval_score` are better when lower, and with
        several outputs are in units of each one's sd. `coverage` should be near `level`. A `pareto_k`
        above min(1 − 1/log₁₀ draws, 0.7) makes the row unreliable. It is infinite where it cannot be
        estimated, and NaN where refits leave nothing to reweight. `note` gives any such reservation.
        Densities and scores are of y itself, whatever its transform and noise.
        Censored readings count in `elpd_loo` alone.
    """
    check_fraction("level", level)
    unit = leave_out if isinstance(leave_out, str) and leave_out in ("row", "site", "future") else "level"
    _check_comparable(results, unit)
    held_out = _held_out(results, leave_out, unit, level)
    best = max((one.elpd for one in held_out), key=np.sum)
    estimates = [_estimates(result, level) for result in results.values()]
    scores = [
        _scores(result._problem, one, best, level) | {"note": _note(result, one, unit)}
        for result, one in zip(results.values(), held_out, strict=True)
    ]
    table = pd.concat([pd.DataFrame(estimates), pd.DataFrame(scores)], axis=1).set_axis(list(results))
    limits = [reliable_k(one.draws) for one in held_out]
    _warn_if_unreliable(table["pareto_k"][table["pareto_k"] > limits], unit)
    return table


def _held_out(
    results: Mapping[Name, Result], leave_out: str | int, unit: str, level: float
) -> list[LeaveOneOut]:
    if unit == "future":
        return forecasts({name: result._posterior for name, result in results.items()}, level)
    problems: dict[Hashable, Problem] = {name: result._problem for name, result in results.items()}
    left_out = levels_of_rows(problems, leave_out) if unit == "level" else unit
    for result in results.values() if unit == "level" else ():
        check_size(result._posterior)
    return [result._leave_one_out(left_out, level) for result in results.values()]


def _warn_if_unreliable(pareto_k: pd.Series, leave_out: str) -> None:
    """`pareto_k` has the largest k of each model that is over its limit."""
    estimated = pareto_k[np.isfinite(pareto_k)]
    if len(estimated) and leave_out == "level":
        warn(
            f"The figures of {listing(map(repr, estimated.index))} are unreliable "
            f"(Pareto k up to {estimated.max():.2f}): the posterior without a level is far from that with "
            f"it. compare calibrates again without such levels, unless there are over {MOST_REFITS}, the draws "
            "were imported, or the other levels do not determine the model. Leave out fewer, larger groups, or "
            "refit by hand."
        )
    elif len(estimated):
        warn(
            f"The leave-one-out figures of {listing(map(repr, estimated.index))} are unreliable (Pareto k up to "
            f"{estimated.max():.2f}): a single {leave_out} sways the posterior, as an outlier or an end of "
            "the range can. Look at rkcal.plot.loo, and do not rest a choice on a small difference."
        )
    unknown = pareto_k.index[np.isinf(pareto_k)]
    if len(unknown):
        warn(
            f"The leave-one-out figures of {listing(map(repr, unknown))} may be unreliable: Pareto k cannot be "
            f"estimated from so few distinct draws. The run is short, f is stepwise, or a single {leave_out} sways "
            "the posterior. Take more draws, and do not rest a choice on a small difference."
        )


def _check_comparable(results: Mapping[Name, Result], leave_out: str) -> None:
    if not (
        isinstance(results, Mapping) and results and all(isinstance(one, Result) for one in results.values())
    ):
        raise TypeError(
            "compare takes a dict of results, such as {'RK-KOH': model.sample(), 'KOH': other.sample()}."
        )
    first_name, first = next(iter(results.items()))
    for name, result in results.items():
        result._require_callables()
        if leave_out == "row" and not all(noise.leaves_out_rows for noise in result._problem.noises):
            raise ValueError(
                f"{name!r} has a known covariance, whose replicates can be left out only together. "
                "Use leave_out='site'."
            )
        if not _same_data(first._problem, result._problem, leave_out):
            raise ValueError(
                f"{first_name!r} and {name!r} are results on different data, so they cannot be compared."
            )
    if leave_out == "site" and len(first._problem.sites.rows) < 2:
        raise ValueError("The data have one site, so it cannot be left out. Use leave_out='row'.")


def _same_data(a: Problem, b: Problem, leave_out: str) -> bool:
    """Models may use other columns of x, but a column that both have must agree."""
    if not np.array_equal(a.y.values, b.y.values, equal_nan=True):
        return False
    if not np.array_equal(Observations(a).censored, Observations(b).censored):
        return False
    mine, theirs = (
        {} if x is None else dict(zip(x.names, x.shown(x.values), strict=True)) for x in (a.x, b.x)
    )
    if not all(mine[name].tolist() == theirs[name].tolist() for name in mine.keys() & theirs.keys()):
        return False
    return leave_out != "site" or np.array_equal(a.sites.of_row, b.sites.of_row)


def _estimates(result: Result, level: float) -> dict[str, float]:
    summary = result.summary(level)
    found = {}
    of_levels = [i for grouping in result._problem.parameters.groupings for i in grouping.levels]
    for parameter, value in result.eta.iloc[np.setdiff1d(result._problem.layout.all_eta, of_levels)].items():
        label = f"eta[{parameter}]"
        for name, column in {label: "mean", f"{label} lower": "lower", f"{label} upper": "upper"}.items():
            found[name] = summary.loc[label, column] if label in summary.index else value
    return found


def _scores(problem: Problem, held_out: LeaveOneOut, best: Array, level: float) -> dict[str, float | str]:
    """`best` is the best model's elpd for each thing left out."""
    observations = Observations(problem)
    scales = np.array([scale_of(noise.measured.readings) for noise in problem.noises])
    scale = scales[observations.columns] if len(problem.outputs) > 1 else 1.0
    parts = (observations.values, held_out.mean, held_out.lower, held_out.upper)
    y, mean, lower, upper = ((one / scale)[(observations.censored == 0) & held_out.scored] for one in parts)
    return {
        "elpd_loo": held_out.elpd.sum(),
        "se": _standard_error(held_out.elpd),
        "elpd_diff": np.sum(best - held_out.elpd),
        "diff_se": _standard_error(best - held_out.elpd),
        "loo_rmse": metrics.rmse(y, mean),
        "interval_score": metrics.interval_score(y, lower, upper, level),
        "coverage": float(np.mean((lower <= y) & (y <= upper))),
        "pareto_k": np.nan if held_out.refits == len(held_out.elpd) else held_out.pareto_k.max(),
    }


def _standard_error(terms: Array) -> float:
    """Of their sum. One term alone has none."""
    return float(terms.std(ddof=1) * len(terms) ** 0.5) if len(terms) > 1 else np.nan


def _note(result: Result, held_out: LeaveOneOut, leave_out: str) -> str:
    if leave_out == "future":
        return f"{held_out.refits} blocks, each forecast by fit() on the rows before it"
    notes = []
    if isinstance(result._posterior, Approximate) and held_out.refits < len(held_out.elpd):
        notes.append("fit(): flattered by hyperparameters tuned on all the data")
    if held_out.refits:
        notes.append(f"refitted without {held_out.refits} {leave_out}(s)")
    limit = reliable_k(held_out.draws)
    unknown = np.isinf(held_out.pareto_k)
    too_large = ~unknown & (held_out.pareto_k > limit)
    if too_large.any():
        notes.append(f"unreliable: Pareto k above {limit:.2g} for {too_large.sum()} {leave_out}(s)")
    if unknown.any():
        notes.append(f"unreliable: too few distinct draws for Pareto k of {unknown.sum()} {leave_out}(s)")
    return "; ".join(notes)
