"""Derivatives of a black box, by finite differences that stay inside the prior's support."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from rkcal.core import Array, Mask
from rkcal.priors.joint import Joint

# From η to f's stacked values, or to None where f fails.
Values = Callable[[Array], Array | None]

# Steps, as shares of the prior's spread. Tuning tries each of the ladder in turn.
_UNTUNED_STEP = 1e-4
_LADDER = 0.3 * 10.0 ** -np.arange(11)
# How much a derivative may change, relative to its size, from one step of the ladder to the next.
_NO_DERIVATIVE = 0.5
_SETTLING = 0.1  # below this, a larger change at the next step is f's own noise
_ACCURATE = 1e-3  # below this, the step may be nearer to the shorter of the two
_SMOOTH = 1e-4
_EXACT = 1e-6


class _Tuning(NamedTuple):
    step: float
    change: float  # the least relative change of the derivative along the ladder
    effect: float  # how far f moves over the prior's spread


@dataclass(frozen=True, eq=False)
class Differences:
    """How to difference f: η's priors, a step for each η, and what tuning the steps found out."""

    priors: Joint
    steps: Array
    central: bool = True
    smooth: bool = True  # whether f's own noise is negligible
    discontinuous: tuple[int, ...] = ()  # the η in which f has no derivative

    @classmethod
    def untuned(cls, priors: Joint) -> Self:
        return cls(priors, np.array([_UNTUNED_STEP * prior.spread for prior in priors.each]))

    def jacobian(self, f: Values, eta: Array, values: Array) -> Array:
        """∂f/∂η, with a column for each free η. `values` is f at `eta`."""
        columns = [self._slope(f, eta, values, j, self.steps[j]) for j in self.priors.free]
        return np.array(columns).reshape(len(columns), len(values)).T

    def tuned(self, f: Values, eta: Array, values: Array, observed: Mask, negligible: float) -> Self:
        """Shrink each step until the derivative stops settling: a solver's noise needs a long one.

        Only the `observed` values count. An η that moves f by less than `negligible` is not called
        discontinuous.
        """
        steps = self.steps.copy()
        smooth = True
        discontinuous = []
        for j in self.priors.free:
            tuning = self._tune(f, eta, values, observed, j)
            steps[j] = tuning.step
            smooth = smooth and tuning.change < _SMOOTH
            if tuning.change == _NO_DERIVATIVE and tuning.effect > negligible:
                discontinuous.append(int(j))
        return replace(self, steps=steps, smooth=smooth, discontinuous=tuple(discontinuous))

    def _tune(self, f: Values, eta: Array, values: Array, observed: Mask, j: int) -> _Tuning:
        spread = self.priors.each[j].spread
        best_step, *shorter_steps = spread * _LADDER
        least_change = _NO_DERIVATIVE
        previous = self._slope(f, eta, values, j, best_step)[observed]
        effect = float(np.linalg.norm(previous)) * spread
        for step in shorter_steps:
            slope = self._slope(f, eta, values, j, step)[observed]
            change = float(np.linalg.norm(slope - previous) / (np.linalg.norm(previous) + 1e-300))
            if change >= least_change and (least_change < _SETTLING or not slope.any()):
                break
            if change < least_change:
                least_change = change
                best_step = step * (3 if change < _ACCURATE else 10)
            if change < _EXACT:
                break
            previous = slope
        return _Tuning(best_step, least_change, effect)

    def _slope(self, f: Values, eta: Array, values: Array, j: int, step: float) -> Array:
        """∂f/∂ηⱼ, one-sided at a bound or where f fails on the other side, and zero if it fails on both."""
        low, high = (bound[j] for bound in self.priors.bounds)
        roomier = 1 if high - eta[j] > eta[j] - low else -1
        ends: list[tuple[float, Array]] = []
        for direction in (roomier, -roomier):
            moved = eta.copy()
            moved[j] = min(max(eta[j] + direction * step, low), high)
            there = f(moved) if moved[j] != eta[j] else None
            if there is not None:
                ends.append((moved[j], there))
                if not self.central:
                    break
        if not ends:
            return np.zeros_like(values)
        ends.append((eta[j], values))
        (first, at_first), (second, at_second) = ends[:2]
        return (at_first - at_second) / (first - second)
