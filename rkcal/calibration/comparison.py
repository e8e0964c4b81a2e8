"""Several models of the same data, side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from rkcal import metrics
from rkcal._feedback import check_choice, check_fraction, listing, warn
from rkcal.calibration.pointwise import observations
from rkcal.calibration.problem import Problem
from rkcal.calibration.result import Result


def compare(results: Mapping[Any, Result], *, level: float = 0.95, leave_out: str = "row") -> pd.DataFrame:
    """Each model's η, and how well it predicts measurements that it has not seen.

    Parameters
    ----------
    results
        Results on the same data, by name, from either `fit()` or `sample()`.
    level
        The probability of every interval.
    leave_out
        `"row"` leaves out one measurement at a time. `"site"` leaves out all that share an x, which is
        the harder and fairer test where there are replicates.

    Returns
    -------
    pandas.DataFrame
        A row per name. Each η has its estimate, `lower` and `upper`. `elpd_loo` is the log predictive
        density (higher is better) and `se` its standard error; `elpd_diff` is the shortfall from the best
        and `diff_se` its standard error. `loo_rmse` and `interval_score` are better when lower, and with
        several outputs are in units of each one's sd. `coverage` should be near `level`. A `pareto_k`
        above 0.7 makes the row unreliable, and `note` gives any such reservation.
    """
    check_fraction("level", level)
    check_choice("leave_out", leave_out, ["row", "site"])
    if (
        not isinstance(results, Mapping)
        or not results
        or not all(isinstance(r, Result) for r in results.values())
    ):
        raise TypeError(
            "compare takes a dict of results, such as {'RK-KOH': model.sample(), 'KOH': other.sample()}."
        )
    (first_name, first), *_ = results.items()
    for name, result in results.items():
        result._require_callables()
        if not _same_data(first._problem, result._problem, leave_out):
            raise ValueError(
                f"{first_name!r} and {name!r} are results on different data, so they cannot be compared."
            )
    if leave_out == "site" and len(first._problem.sites.rows) < 2:
        raise ValueError("The data have one site, so it cannot be left out. Use leave_out='row'.")
    rows, columns = observations(first._problem)
    scale = np.array([output.scale for output in first._problem.outputs])[columns] if columns.any() else 1.0
    y = first._problem.y.values[rows, columns] / scale
    found = {name: result._validate(leave_out, level) for name, result in results.items()}
    best = max(found.values(), key=lambda one: one.elpd.sum()).elpd
    estimates, scores = [], []
    for name, result in results.items():
        one, summary = found[name], result.summary(level)
        estimate: dict[str, float] = {}
        for parameter, value in result.eta.items():
            label = f"eta[{parameter}]"
            ends = summary.loc[label, ["lower", "upper"]] if label in summary.index else [value, value]
            estimate |= dict(zip([label, f"{label} lower", f"{label} upper"], [value, *ends], strict=True))
        lower, upper, unreliable = one.lower / scale, one.upper / scale, int(np.sum(~(one.pareto_k <= 0.7)))
        notes = ["fit(): flattered by hyperparameters tuned on all the data"] * (
            not result._posterior.sampled
        )
        notes += [f"unreliable: Pareto k above 0.7 for {unreliable} {leave_out}(s)"] * bool(unreliable)
        estimates.append(estimate)
        scores.append(
            {
                "elpd_loo": one.elpd.sum(),
                "se": one.elpd.std() * len(best) ** 0.5,
                "elpd_diff": np.sum(best - one.elpd),
                "diff_se": np.std(best - one.elpd) * len(best) ** 0.5,
                "loo_rmse": metrics.rmse(y, one.mean / scale),
                "interval_score": metrics.interval_score(y, lower, upper, level),
                "coverage": np.mean((lower <= y) & (y <= upper)),
                "pareto_k": one.pareto_k.max(),
                "note": "; ".join(notes),
            }
        )
    table = pd.concat([pd.DataFrame(estimates), pd.DataFrame(scores)], axis=1).set_axis(list(results))
    if len(doubtful := table.index[~(table["pareto_k"] <= 0.7)]):
        warn(
            f"The leave-one-out figures of {listing(map(repr, doubtful))} are unreliable (Pareto k up to "
            f"{table['pareto_k'].max():.2f}): a single {leave_out} sways the posterior, as an outlier or an end of "
            "the range can. Look at rkcal.plot.loo, and do not rest a choice on a small difference."
        )
    return table


def _same_data(a: Problem, b: Problem, leave_out: str) -> bool:
    """Models may use other columns of x, but a column that both have must agree."""
    if not np.array_equal(a.y.values, b.y.values, equal_nan=True):
        return False
    mine, theirs = (dict(zip(x.names, x.values.T, strict=True)) if x else {} for x in (a.x, b.x))
    if not all(np.array_equal(mine[name], theirs[name]) for name in mine.keys() & theirs.keys()):
        return False
    return leave_out == "row" or np.array_equal(a.sites.of_row, b.sites.of_row)
