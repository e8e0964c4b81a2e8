"""Whether chains have converged, and what to try if they have not."""

import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from rkcal import _compat
from rkcal._feedback import listing
from rkcal.inference.posterior import Draws
from rkcal.model.problem import Problem
from rkcal.model.variables import columns

# Vehtari and others (2021) advise both.
R_HAT = 1.01
_ESS_PER_CHAIN, _CHAINS_COUNTED = 100, 4
_LEAST_DRAWS = 8  # for ArviZ to estimate anything


@dataclass(frozen=True, eq=False)
class Convergence:
    table: pd.DataFrame  # `r_hat` and `ess` of every free number
    chains: int
    divergences: int

    @classmethod
    def of(cls, problem: Problem, draws: Draws) -> Self:
        """Rank-normalised R-hat and bulk ESS, from ArviZ. A lone chain is compared with itself, in halves."""
        import xarray

        named = columns(problem, draws.v, draws.geomean)
        stacked = np.stack(list(named.values()), axis=-1)
        chains, length, count = stacked.shape
        table = pd.DataFrame(np.nan, index=list(named), columns=["r_hat", "ess"])
        if length >= _LEAST_DRAWS:
            arviz, dims = _compat.arviz(), ("chain", "draw", "element")
            split = stacked if chains > 1 else stacked[0, : length // 2 * 2].reshape(2, -1, count)
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")  # a chain that never moved gives NaN, which `notes` reports
                table["ess"] = arviz.ess(xarray.Dataset({"v": (dims, stacked)}))["v"].values
                table["r_hat"] = arviz.rhat(xarray.Dataset({"v": (dims, split)}))["v"].values
        return cls(table, chains, int(np.count_nonzero(draws.statistics["diverging"])))

    @property
    def least_ess(self) -> int:
        return _ESS_PER_CHAIN * min(self.chains, _CHAINS_COUNTED)

    @property
    def mixed(self) -> bool:
        return bool(np.all((self.table["r_hat"] <= R_HAT) & (self.table["ess"] >= self.least_ess)))

    def notes(self, failures: int, target_accept: float) -> list[str]:
        """A trajectory that ends in one of f's `failures` counts as a divergence, and has its own warning."""
        table, notes = self.table, []
        unmixed = table.index[~(table["r_hat"] <= R_HAT)]
        scarce = table.index[~(table["ess"] >= self.least_ess)]
        if len(unmixed):
            notes.append(
                f"The chains disagree about {listing(unmixed)} (R-hat up to {table['r_hat'].max():.3f}; it should "
                f"be at most {R_HAT}). Sample with more draws and tune, or narrow the priors."
            )
        if len(scarce):
            notes.append(
                f"There are too few effective draws of {listing(scarce)} (ESS down to {table['ess'].min():.0f}; "
                f"it should be at least {self.least_ess}). Sample with more draws."
            )
        if self.divergences > failures:
            notes.append(
                f"The chains had divergences ({self.divergences} in all), so part of the posterior may be missed. Try "
                f"target_accept={1 - (1 - target_accept) / 5:.4g}, or more informative priors on tau and sigma."
            )
        return notes


def stranded(draws: Draws) -> bool:
    """Whether some chain sits far below another, in a mode of its own."""
    if "lp" not in draws.statistics:
        return False
    low, high = np.quantile(draws.statistics["lp"].astype(float), [0.01, 0.99], axis=1)
    return bool(high.min() < low.max())
