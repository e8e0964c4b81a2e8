"""Walks through η that follow f's own scale rather than the prior's.

A design over the prior misses an optimum that lies many decades below the prior's width, and one among many
that are narrower than the design's spacing. A scan adds points wherever f still changes quickly.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rkcal.core import Array, Index
from rkcal.core.sequence import sobol
from rkcal.inference.least_squares import Criterion, LeastSquaresProblem, Point
from rkcal.priors.prior import Prior
from rkcal.simulators.stopwatch import Deadline

MOST_VALUES = 20_000_000  # of f's, that a search keeps at once

_DECADES, _MOST_DECADES = (
    12,
    40,
)  # the walk towards zero goes past the first only while it finds nothing, or gains
# A call this much slower than the first, and than the least worth noticing, means that a solver has turned stiff.
_STIFF_FACTOR, _STIFF_SECONDS = 10, 0.1

# Quantiles at which a scan starts. They are uneven, so that they cannot keep step with an oscillation.
_LEVELS = np.sort((0.5 + np.arange(12) * (5**0.5 - 1) / 2) % 1)
_OUTERMOST = 1e-3  # the quantile that stands for an infinite end
_RESOLUTION = 0.7  # neighbours may differ by this share of f's radius along the line
_FAR = 3  # times the data's own variation: f is too far from them here to look closer
_NO_EFFECT = 0.03  # of the best residual: a line along which f moves less cannot improve on it
_RANDOM_MARGIN = 3  # times the difference between two calls of a random f
_FINEST = 1e-9  # of an interval's first width; a jump is never resolved
_LEAST_REFINEMENTS = 24  # are made however slow f is
_BLIND_POINTS, _BLIND_SECONDS = 4096, 0.3  # at most, along a line on which f has shown no change
_DIP_DEPTH = 0.02  # of the range of the distances to the data: a shallower dip is only roughness


class Scan(NamedTuple):
    """Along one η, with the others held."""

    dips: list[Array]  # v at each local minimum, best first
    resolved: bool  # whether f changes little between all neighbours that matter


def _anchor(prior: Prior) -> float:
    """The point of the support that is nearest to zero."""
    return float(np.clip(0, prior.low, prior.high))


def towards_zero(
    fitting: LeastSquaresProblem, criterion: Criterion, start: Array, indices: Index
) -> Iterator[Point]:
    """Shrink these η together, a decade at a time, as far as their priors allow. f works at every point given."""
    priors = fitting.problem.priors
    anchors = np.array([_anchor(priors.each[i]) for i in indices])
    costs: list[float] = []
    stopwatch = fitting.problem.simulator.tally.stopwatch
    first_seconds = np.inf
    for decade in range(1, _MOST_DECADES + 1):
        offsets = (start[indices] - anchors) * 10.0**-decade
        if np.all(np.abs(offsets) <= np.abs(anchors) / 10):  # the magnitudes have stopped changing
            return
        v = start.copy()
        v[indices] = anchors + offsets
        before = stopwatch.now()
        point = fitting.at(np.clip(v, *priors.bounds))
        seconds = stopwatch.now() - before
        if point is not None:
            costs.append(fitting.cost(point, criterion))
            yield point
        first_seconds = min(first_seconds, seconds)
        if seconds > max(_STIFF_FACTOR * first_seconds, _STIFF_SECONDS):
            return
        if decade >= _DECADES and not _worth_going_on(costs):
            return


def _worth_going_on(costs: list[float]) -> bool:
    """Whether the walk has yet to leave a plateau, or is still gaining."""
    if len(costs) < 2:
        return False
    return bool(np.ptp(costs) <= 1e-9 * costs[0] or costs[-1] < 0.99 * costs[-2])


class _Line:
    """f's whitened residuals at some values of one η."""

    def __init__(
        self, fitting: LeastSquaresProblem, criterion: Criterion, through: Point, index: int
    ) -> None:
        self.fitting = fitting
        self.criterion = criterion
        self.through = through
        self.index = index
        self.white: dict[float, Array] = {}
        self.failed: set[float] = set()
        self.keep(through)
        self.start = float(through.v[index])
        self.best = self.distance(self.start)

    def v(self, value: float) -> Array:
        v = self.through.v.copy()
        v[self.index] = value
        return v

    def keep(self, point: Point) -> None:
        self.white[float(point.v[self.index])] = self.criterion.whitener(
            self.fitting.problem.residual(*point)
        )

    def adding(self, values: list[float]) -> Iterator[float]:
        """Each of these values in turn, once f has been called there."""
        new = [value for value in dict.fromkeys(values) if not self._has(value)]
        vectors = np.tile(self.through.v, (len(new), 1))
        vectors[:, self.index] = new
        points = self.fitting.at_each(vectors)
        for value in values:
            if not self._has(value):
                point = next(points)
                if point is None:
                    self.failed.add(value)
                else:
                    self.keep(point)
            yield value

    def _has(self, value: float) -> bool:
        return value in self.white or value in self.failed

    def distance(self, value: float) -> float:
        return float(np.linalg.norm(self.white[value]))

    def too_large(self) -> bool:
        return len(self.white) * len(self.through.values) > MOST_VALUES

    def radius(self) -> float:
        """The largest distance of f from its mean along the line."""
        white = np.array(list(self.white.values()))
        return float(np.linalg.norm(white - white.mean(axis=0), axis=1).max())


def scan(
    fitting: LeastSquaresProblem, criterion: Criterion, through: Point, index: int, deadline: Deadline
) -> Scan:
    """Follow one η over its whole prior. Refining stops at `deadline`."""
    line = _Line(fitting, criterion, through, index)
    prior = fitting.problem.priors.each[index]
    low, high = (bound[index] for bound in fitting.problem.priors.bounds)
    first_values = np.clip(_first_values(prior), low, high).tolist()
    list(line.adding(first_values))
    if not prior.low < 0 < prior.high:  # else zero itself is on the line, and refining does the rest
        nearest = min(first_values, key=abs)
        for point in towards_zero(fitting, criterion, line.v(nearest), np.array([index])):
            line.keep(point)
    if line.radius() <= _NO_EFFECT * line.best:
        line = _line_with_an_effect(line, prior)
    resolved = _refine(line, deadline)
    return Scan([line.v(value) for value in _dips(line)], resolved)


def _line_with_an_effect(flat: _Line, prior: Prior) -> _Line:
    """η may be the position of a peak that is far narrower than its prior, and so far has missed the data.

    The peak's height may then have been fitted as zero, so this line runs through the priors' medians.
    """
    fitting = flat.fitting
    middle = fitting.at(fitting.problem.start)
    if middle is None:
        return flat
    line = _Line(fitting, flat.criterion, middle, flat.index)
    deadline = fitting.deadline(_BLIND_SECONDS)
    spread = np.clip(prior.quantile(sobol(_BLIND_POINTS, 1)[:, 0]), prior.low, prior.high)
    for value in line.adding(spread.tolist()):
        if (
            np.linalg.norm(line.white.get(value, line.white[line.start]) - line.white[line.start])
            > _NO_EFFECT * flat.best
        ):
            return line
        if deadline.passed or line.too_large():
            break
    return flat


def _first_values(prior: Prior) -> list[float]:
    """An end at zero is left to `towards_zero`, since a time constant or a volume near it makes a solver hang."""
    values = prior.quantile(_LEVELS).tolist()
    for end, level in ((prior.low, _OUTERMOST), (prior.high, 1 - _OUTERMOST)):
        if end:
            values.append(end if np.isfinite(end) else float(prior.quantile(level)))
    return [*values, 0.0] if prior.low < 0 < prior.high else values


def _refine(line: _Line, deadline: Deadline) -> bool:
    """Split intervals, widest first, until f changes little across each. False if time ran out."""
    fitting = line.fitting
    best = line.best
    variation = max(fitting.data_variation(line.criterion.whitener), best)
    radius = line.radius()
    if radius <= _NO_EFFECT * best:
        return True
    again = fitting.at(line.through.v)
    randomness = (
        0.0 if again is None else line.criterion.whitener.squares(again.values - line.through.values) ** 0.5
    )
    # One measurement can be matched exactly, and then only f's own radius gives a scale.
    scale = variation if variation > _NO_EFFECT * radius or len(fitting.problem.sites.rows) > 1 else radius
    tolerance = max(_RESOLUTION * min(radius, scale), _RANDOM_MARGIN * randomness)

    def is_coarse(a: float, b: float, finest: float) -> bool:
        near = min(line.distance(a), line.distance(b)) < _FAR * scale
        return near and b - a > finest and bool(np.linalg.norm(line.white[a] - line.white[b]) > tolerance)

    intervals = [(a, b, _FINEST * (b - a)) for a, b in pairwise(sorted(line.white))]
    made = 0
    while coarse := [interval for interval in intervals if is_coarse(*interval)]:
        middles = line.adding([_middle(a, b) for a, b, _ in coarse])
        intervals = []
        for a, b, finest in coarse:
            if made >= _LEAST_REFINEMENTS and (deadline.passed or line.too_large()):
                return False
            middle = next(middles)
            made += 1
            if middle in line.white and a < middle < b:
                intervals.extend([(a, middle, finest), (middle, b, finest)])
    return True


def _middle(a: float, b: float) -> float:
    """On a log scale where the ends differ in magnitude."""
    if not a or not b:
        return (a + b) / 4
    return float(np.copysign(np.sqrt(abs(a)) * np.sqrt(abs(b)), a)) if a / b > 0 else (a + b) / 2


def _dips(line: _Line) -> list[float]:
    """The values at which the distance to the data has fallen, and then rises again, by more than roughness."""
    distances = {value: line.distance(value) for value in sorted(line.white)}
    least = min(distances.values())
    depth = _DIP_DEPTH * (np.median(list(distances.values())) - least) + 1e-9 * least
    dips: list[float] = []
    falling, highest = False, np.inf
    for value, distance in distances.items():
        if falling and distance < distances[dips[-1]]:
            dips[-1] = value
        elif falling and distance > distances[dips[-1]] + depth:
            falling, highest = False, distance
        elif not falling and distance < highest - depth:
            falling = True
            dips.append(value)
        highest = max(highest, distance)
    return sorted(dips, key=distances.__getitem__)
