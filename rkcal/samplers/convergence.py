"""Whether chains have converged, and what to try if they have not."""

import warnings
from dataclasses import dataclass
from weakref import WeakKeyDictionary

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
    tail_ess: pd.Series
    chains: int
    divergences: int

    @staticmethod
    def of(problem: Problem, draws: Draws) -> "Convergence":
        """Rank-normalised R-hat and ESS, from ArviZ. A lone chain is compared with itself, in halves."""
        if draws in _KNOWN:
            return _KNOWN[draws]
        named = columns(problem, draws.v, draws.geomean)
        stacked = np.stack(list(named.values()))
        _, chains, length = stacked.shape
        table = pd.DataFrame(np.nan, index=list(named), columns=["r_hat", "ess", "tail"])
        if length >= _LEAST_DRAWS:
            split = stacked if chains > 1 else stacked[:, 0, : length // 2 * 2].reshape(len(stacked), 2, -1)
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")  # a chain that never moved gives NaN, which `notes` reports
                table["r_hat"] = _compat.r_hat(split)
                table["ess"], table["tail"] = _compat.effective_sizes(stacked)
        divergences = int(np.count_nonzero(draws.statistics["diverging"]))
        _KNOWN[draws] = Convergence(table[["r_hat", "ess"]], table["tail"], chains, divergences)
        return _KNOWN[draws]

    @property
    def _ess(self) -> pd.Series:
        """The lesser of the bulk and the tail ESS."""
        return self.table["ess"].where(~(self.tail_ess < self.table["ess"]), self.tail_ess)

    @property
    def finished(self) -> bool:
        """Whether chains of an open length may stop."""
        return self.mixed and self._ess.min() >= _ESS_PER_CHAIN * _CHAINS_COUNTED

    @property
    def far_off(self) -> bool:
        """Whether running on would take many times as long."""
        return not self._ess.min() >= self.least_ess / 2

    def shortfall(self) -> str:
        """The title of a further run's progress bar."""
        reasons = {
            f"R-hat {self.table['r_hat'].max():.3f} > {R_HAT}": not self.table["r_hat"].max() <= R_HAT,
            f"ESS {self._ess.min():.0f} < {_ESS_PER_CHAIN * _CHAINS_COUNTED}": not self._ess.min()
            >= _ESS_PER_CHAIN * _CHAINS_COUNTED,
            "divergences": self.divergences > 0,
        }
        return f"Sampling on ({', '.join(reason for reason, holds in reasons.items() if holds)})"

    @property
    def least_ess(self) -> int:
        return _ESS_PER_CHAIN * min(self.chains, _CHAINS_COUNTED)

    @property
    def mixed(self) -> bool:
        return bool(np.all((self.table["r_hat"] <= R_HAT) & (self._ess >= self.least_ess)))

    def notes(self, f_fails: bool, target_accept: float) -> list[str]:
        """A trajectory that ends where f fails counts as a divergence, and `f_fails` has its own warning."""
        table, notes = self.table, []
        unmixed = table.index[~(table["r_hat"] <= R_HAT)]
        scarce = table.index[~(self._ess >= self.least_ess)]
        if len(unmixed):
            notes.append(
                f"The chains disagree about {listing(unmixed)} (R-hat up to {table['r_hat'].max():.3f}; it should "
                f"be at most {R_HAT}). Sample with more draws and tune, or narrow the priors."
            )
        if len(scarce):
            kind = "tail ESS" if self._ess.min() < table["ess"].min() else "ESS"
            notes.append(
                f"There are too few effective draws of {listing(scarce)} ({kind} down to {self._ess.min():.0f}; "
                f"it should be at least {self.least_ess}). Sample with more draws."
            )
        if self.divergences and not f_fails:
            notes.append(
                f"The chains had divergences ({self.divergences} in all), so part of the posterior may be missed. Try "
                f"target_accept={1 - (1 - target_accept) / 5:.4g}, or more informative priors on tau and sigma."
            )
        return notes


_KNOWN: WeakKeyDictionary[Draws, Convergence] = WeakKeyDictionary()


def stranded(draws: Draws) -> bool:
    """Whether some chain sits far below another, in a mode of its own."""
    if "lp" not in draws.statistics:
        return False
    low, high = np.quantile(draws.statistics["lp"].astype(float), [0.01, 0.99], axis=1)
    return bool(high.min() < low.max())
