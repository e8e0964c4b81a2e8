"""Hold another form of f, such as a tape or a graph, to f itself."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rkcal.core import Array, Mask
from rkcal.simulators.function import Function
from rkcal.simulators.interface import Probes
from rkcal.simulators.probing import trial_values

_TRIALS_TO_AGREE = 7
_ROUNDING = 1e-9  # of an output's largest value
_NOISE_SHARE = 1e-3  # of the noise's sd: far below what any run of a sampler could show
_MISFIT_SHARE = 1e-6  # of the distance from the data, for an η at which f has grown beyond all noise
_LAST_DIGITS = 4 * np.finfo(float).eps  # of a value: no two ways to compute it can be held closer


@dataclass(frozen=True, eq=False)
class Agreement:
    """f on some rows, and another map from η to its stacked values. Neither's failures are tallied."""

    function: Function
    rows: Array
    needed: Mask | bool
    other: Callable[[Array], Array]

    def over_prior(self) -> bool:
        """Whether the two agree at a few values of η across the prior, wherever f gives any answer."""
        plain = self.function.fresh().guarded(self.rows, needed=False)
        matches = 0
        trials = trial_values(self.function.parameters, _TRIALS_TO_AGREE)
        plain.expect(trials)
        for eta in trials:
            values = plain(eta)
            if values is None:
                continue
            if not _close(self._other(eta), values, self._rounding(values)):
                return False
            matches += 1
        return matches > 1

    def at(self, probes: Probes) -> bool:
        """Whether, at every probe, both fail or both have the same values."""
        plain = self.function.fresh().guarded(self.rows, self.needed)
        if len(probes.etas):
            plain.expect(probes.etas)
        for eta in probes.etas:
            values = plain(eta)
            other = self._other(eta)
            if values is None:
                if np.isfinite(other[self.needed]).all():
                    return False
                continue
            unseen = _NOISE_SHARE * probes.noise_sd + _MISFIT_SHARE * np.abs(values - probes.measured)
            # Where nothing was measured, `unseen` is NaN, which `fmin` passes over.
            tolerance = np.fmin(self._rounding(values), unseen + _LAST_DIGITS * np.abs(values))
            if not _close(other, values, tolerance):
                return False
        return True

    def _other(self, eta: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                return self.other(eta)
        except Exception:  # a graph may hold checks, or a solver that fails
            return np.full(len(self.rows) * len(self.function.outputs or ()), np.nan)

    def _rounding(self, values: Array) -> Array:
        """How far rounding may move each stacked value."""
        sizes = np.where(np.isfinite(values), np.abs(values), 0).reshape(-1, len(self.rows))
        return np.repeat(_ROUNDING * sizes.max(axis=1), len(self.rows)) + np.finfo(float).tiny


def _close(other: Array, values: Array, tolerance: Array) -> bool:
    with np.errstate(all="ignore"):
        neither_finite = ~np.isfinite(other) & ~np.isfinite(values)
        return bool((neither_finite | (np.abs(other - values) <= tolerance)).all())
