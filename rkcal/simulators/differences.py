"""Derivatives of a black box, by finite differences that stay inside the prior's support."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from rkcal.core import Array, Index, Mask
from rkcal.priors.joint import Joint

# From η to f's stacked values, or to None where f fails.
Values = Callable[[Array], Array | None]
Expect = Callable[[Array], None]  # as `Response.expect`

# Steps, as shares of the prior's spread. Tuning tries a ladder of ever shorter ones, a decade apart. It has
# more rungs for an η that is itself far smaller than that spread.
_UNTUNED_STEP, _LONGEST_STEP = 1e-4, 0.3
_RUNGS, _MOST_RUNGS = 11, 50
# How much a derivative may change, relative to its size, from one step of the ladder to the next.
_NO_DERIVATIVE = 0.5
_SETTLING = 0.1  # below this, a larger change at the next step is f's own noise
_ACCURATE = 1e-3  # below this, the step may be nearer to the shorter of the two
_SMOOTH = 1e-4
_EXACT = 1e-6
_VANISHING = 1e-3  # f is continuous if its change falls to this share of the first before it reaches zero


class _Tuning(NamedTuple):
    step: float
    change: float  # the least relative change of the derivative along the ladder
    jump: float  # the change of f that no shorter step removes
    blind: bool = False


@dataclass(frozen=True, eq=False)
class Differences:
    """How to difference f: η's priors, a step for each η, and what tuning the steps found out."""

    priors: Joint
    steps: Array
    central: bool = True
    smooth: bool = True  # whether f's own noise is negligible
    discontinuous: tuple[int, ...] = ()  # the η in which f has no derivative
    blind: bool = (
        False  # whether some η had no effect where the steps were tuned, so that its step is a guess
    )

    @classmethod
    def untuned(cls, priors: Joint) -> Self:
        return cls(priors, np.array([_UNTUNED_STEP * prior.spread for prior in priors.each]))

    def jacobian(self, f: Values, eta: Array, values: Array) -> Array:
        """∂f/∂η, with a column for each free η. `values` is f at `eta`."""
        columns = [self._slope(f, eta, values, j, self.steps[j]) for j in self.priors.free]
        return np.array(columns).reshape(len(columns), len(values)).T

    def points(self, eta: Array) -> Array:
        """The η at which `jacobian` calls an f that does not fail, one in each row."""
        return self._points(eta, [(j, self.steps[j]) for j in self.priors.free])

    def _points(self, eta: Array, moves: list[tuple[int, float]]) -> Array:
        """Those of `_slope`, for each of these elements and steps."""
        ends = [end for j, step in moves for end in self._ends(eta, j, step)[: 1 + self.central]]
        return np.reshape(ends, (len(ends), len(eta)))

    def _ends(self, eta: Array, j: int, step: float) -> list[Array]:
        """η with its element j moved to each side that has any room, the roomier first."""
        low, high = (bound[j] for bound in self.priors.bounds)
        roomier = 1 if high - eta[j] > eta[j] - low else -1
        ends = []
        for direction in (roomier, -roomier):
            moved = eta.copy()
            moved[j] = min(max(eta[j] + direction * step, low), high)
            if moved[j] != eta[j]:
                ends.append(moved)
        return ends

    def by_level(
        self, f: Callable[[Array, int], Array], eta: Array, values: Array, dependence: Index
    ) -> Array:
        """The derivative of each value in the elements of η that it depends on, in the shape of `dependence`.

        No value depends on two levels of one parameter, so all of those move at once. `f` takes an η in each row.
        """
        low, high = self.priors.bounds
        slopes = np.zeros(dependence.shape)
        roomier = np.where(high - eta > eta - low, 1, -1)
        for slope, elements in zip(slopes.T, dependence.T, strict=True):
            if self.priors.each[elements[0]].fixed:
                continue
            ends = np.tile(eta, (2, 1))
            ends[:, elements] = np.clip(eta + np.outer([1, -1], roomier * self.steps), low, high)[:, elements]
            found = np.full((2, len(values)), np.nan)
            found[: 1 + self.central] = f(ends[: 1 + self.central], len(values))
            if not self.central and (np.isfinite(values) & ~np.isfinite(found[0])).any():
                found[1] = f(ends[1:], len(values))[0]
            works = np.isfinite(found)
            rise = np.subtract(*np.where(works, found, values))
            run = np.subtract(*np.where(works, ends[:, elements], eta[elements]))
            np.divide(rise, run, out=slope, where=run != 0)
        return slopes

    def tuned(
        self,
        f: Values,
        eta: Array,
        values: Array,
        observed: Mask,
        negligible: float,
        expect: Expect = lambda etas: None,
    ) -> Self:
        """Shrink each step until the derivative stops settling: a solver's noise needs a long one.

        Only the `observed` values count. A jump of f by less than `negligible` is no discontinuity.
        `expect` is told of calls before they are made.
        """
        steps = self.steps.copy()
        smooth = True
        blind = False
        discontinuous = []
        expect(self._points(eta, [(j, step) for j in self.priors.free for step in self._ladder(eta, j)[:2]]))
        for j in self.priors.free:
            tuning = self._tune(f, eta, values, observed, j, expect)
            steps[j] = tuning.step
            smooth = smooth and tuning.change < _SMOOTH
            blind = blind or tuning.blind
            if tuning.change == _NO_DERIVATIVE and tuning.jump > negligible:
                discontinuous.append(int(j))
        return replace(self, steps=steps, smooth=smooth, discontinuous=tuple(discontinuous), blind=blind)

    def _ladder(self, eta: Array, j: int) -> Array:
        spread = self.priors.each[j].spread
        decades_below = np.log10(spread / abs(eta[j])) if eta[j] else 0
        rungs = int(np.clip(_RUNGS + decades_below, _RUNGS, _MOST_RUNGS))
        return _LONGEST_STEP * spread * 10.0 ** -np.arange(rungs)

    def _tune(self, f: Values, eta: Array, values: Array, observed: Mask, j: int, expect: Expect) -> _Tuning:
        spread = self.priors.each[j].spread
        best_step, *shorter_steps = self._ladder(eta, j)
        least_change = _NO_DERIVATIVE
        previous = self._slope(f, eta, values, j, best_step)[observed]
        first_move = last_move = float(np.linalg.norm(previous)) * best_step
        if not first_move:
            return _Tuning(_UNTUNED_STEP * spread, 0.0, 0.0, blind=True)
        for step in shorter_steps:
            expect(self._points(eta, [(j, step)]))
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
            last_move = float(np.linalg.norm(slope)) * step
        if least_change == _NO_DERIVATIVE and last_move < _VANISHING * first_move:
            return _Tuning(
                _UNTUNED_STEP * spread, 0.0, 0.0
            )  # a derivative of zero or infinity, as of η² or √η at 0
        return _Tuning(best_step, least_change, last_move)

    def _slope(self, f: Values, eta: Array, values: Array, j: int, step: float) -> Array:
        """∂f/∂ηⱼ, one-sided at a bound or where f fails on the other side, and zero if it fails on both."""
        ends: list[tuple[float, Array]] = []
        for moved in self._ends(eta, j, step):
            there = f(moved)
            if there is not None:
                ends.append((moved[j], there))
                if not self.central:
                    break
        if not ends:
            return np.zeros_like(values)
        ends.append((eta[j], values))
        (first, at_first), (second, at_second) = ends[:2]
        with np.errstate(invalid="ignore"):  # f may be infinite on a new row, which then has no prediction
            return (at_first - at_second) / (first - second)
