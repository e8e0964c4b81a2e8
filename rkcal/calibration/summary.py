"""The table of estimates."""

import numpy as np
import pandas as pd
from scipy import stats

from rkcal.calibration.posterior import Normal, Posterior, columns


def summary_table(posterior: Posterior, level: float) -> pd.DataFrame:
    problem, found, tails = posterior.problem, posterior.found, [(1 - level) / 2, (1 + level) / 2]

    def of_draws() -> dict[str, list[float]]:
        return {
            label: [one.mean(), one.std(ddof=min(one.size - 1, 1)), *np.quantile(one, tails)]
            for label, one in columns(problem, posterior.v, found.geomean).items()
        }

    if not isinstance(found, Normal):
        rows = of_draws()
    else:
        moves = np.zeros((len(found.root), len(found.v)))
        moves[:, found.places] = found.root.T
        centre, spread = columns(problem, found.v, found.geomean), columns(problem, moves, found.geomean)
        sd = np.linalg.norm(moves, axis=0)
        with np.errstate(all="ignore"):
            low, high = ((bound - found.v) / sd for bound in problem.priors.bounds)
        cut = np.flatnonzero((sd > 0) & (stats.norm.cdf(low) + stats.norm.sf(high) > 1e-3))
        rows = {}
        for label, value in centre.items():
            width = float(np.linalg.norm(spread[label])) or np.nan
            rows[label] = [float(value), width, *(value + width * stats.norm.ppf(tails))]
        if len(cut) > 1:
            drawn = of_draws()
            rows = {label: drawn[label] if np.isfinite(row[1]) else row for label, row in rows.items()}
        elif len(cut):
            # One cut has a closed form, for itself; what is correlated with it comes from the draws.
            i, drawn = cut[0], of_draws()
            for label, row in rows.items():
                correlation = abs(spread[label] @ moves[:, i]) / (row[1] * sd[i])
                if correlation > 1 - 1e-12 and row[0] == found.v[i]:
                    own = stats.truncnorm(low[i], high[i])
                    rows[label] = [
                        row[0] + row[1] * own.mean(),
                        row[1] * own.std(),
                        *(row[0] + row[1] * own.ppf(tails)),
                    ]
                elif correlation > 0.1:
                    rows[label] = drawn[label]
    return pd.DataFrame(
        list(rows.values()), index=list(rows), columns=["mean", "sd", "lower", "upper"], dtype=float
    )
