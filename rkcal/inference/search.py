"""The global search: descents from the best points of a screen over the prior, and of scans along each η.

Where those show a single smooth basin, that is all, and the same problem always costs the same calls. Where
they show many optima, the screen grows until the best one is beyond doubt, or until time runs out.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from rkcal.core import Array
from rkcal.core.sequence import sobol
from rkcal.inference.basins import same_optimum
from rkcal.inference.least_squares import Criterion, LeastSquaresProblem, Optimum, Point, ordinary_criterion
from rkcal.inference.scans import MOST_VALUES, Scan, scan, towards_zero
from rkcal.simulators.stopwatch import Deadline

PATIENCE = 10.0  # seconds of further work that a hard problem gets, so a cheap f gets more calls

_SCREEN_PER_ETA, _LEAST_SCREEN, _MOST_SCREEN = 48, 96, 1024
_DESCENTS_PER_ETA = 6
_MOST_RANKED = 1024  # of a screen's best points, among which the starts are chosen
_RIVALS_CHECKED = 8  # the nearest known optima, of which a new one may be a repeat
_PLATEAU_SCAN = (np.arange(64) + 0.5) / 64  # quantiles of the prior, along an η in which f jumps

_MOST_SWEEPS = 6  # of scans along every η
_DIPS_FOLLOWED = 6  # in each scan
_REAL_GAIN = 1e-3  # of the cost
_RUGGED = 3  # dips along one η

# The best of many optima is beyond doubt if the screen has this many points for each possible basin…
_POINTS_PER_BASIN = 16
# …or if so many descents from different starts ended there, or its cost is this share of the typical one's.
_ENOUGH_HITS, _STANDS_OUT = 4, 0.25


class Screen(NamedTuple):
    """Points of a Sobol design over the prior at which f works, one in each row."""

    unit: Array  # their η, as quantiles of the prior
    searched: Array
    values: Array
    spacing: float  # of the whole design, in quantiles


@dataclass
class _Basin:
    optimum: Optimum
    hits: int  # descents from a screen that ended here


class _Basins:
    """The distinct optima under one criterion, best first."""

    def __init__(self, fitting: LeastSquaresProblem, criterion: Criterion) -> None:
        self.fitting = fitting
        self.criterion = criterion
        self.each: list[_Basin] = []

    @property
    def best(self) -> Optimum:
        return self.each[0].optimum

    def descend_from(self, start: Point, hits: int = 0) -> bool:
        """Whether the optimum that is reached was known already."""
        fitting = self.fitting
        optimum = fitting.descend(start, self.criterion, precise=False)

        def distance(basin: _Basin) -> float:
            return float(np.linalg.norm((basin.optimum.v - optimum.v)[fitting.indices] / fitting.priors.sd))

        nearest = sorted(self.each, key=distance)[:_RIVALS_CHECKED]
        twins = [basin for basin in nearest if same_optimum(fitting, self.criterion, optimum, basin.optimum)]
        merged = [_Basin(optimum, hits), *twins]
        lowest = min((basin.optimum for basin in merged), key=lambda one: one.cost)
        # A poor optimum can have no hill between it and a good one, yet says nothing of how easily that is found.
        hits = sum(
            basin.hits for basin in merged if basin.optimum.cost <= lowest.cost * (1 + _REAL_GAIN) + 1e-12
        )
        self.each = [basin for basin in self.each if all(basin is not twin for twin in twins)]
        self.each.append(_Basin(lowest, hits))
        self.each.sort(key=lambda basin: basin.optimum.cost)
        return bool(twins)

    @property
    def beyond_doubt(self) -> bool:
        best, *others = self.each
        typical = np.median([basin.optimum.cost for basin in others]) if others else np.inf
        return best.hits >= _ENOUGH_HITS or best.optimum.cost < _STANDS_OUT * typical


class Search:
    """Finds the optima of a least-squares problem. f is screened once, however many criteria are tried."""

    def __init__(self, fitting: LeastSquaresProblem) -> None:
        self.fitting = fitting
        self.problem = fitting.problem
        self.n_eta = len(self.problem.layout.free_eta)
        self.most_points = max(MOST_VALUES // self.problem.stacking.size, _LEAST_SCREEN // 3)
        wanted = np.clip(_SCREEN_PER_ETA * self.n_eta, _LEAST_SCREEN, _MOST_SCREEN)
        self.screen_size = int(min(wanted, self.most_points)) if self.n_eta else 1
        self.sure = True  # whether `ordinary_optima` can vouch for its best

    @cached_property
    def screen(self) -> Screen:
        screen = self._screen(0, self.screen_size, self.fitting.deadline(np.inf))
        if not len(screen.values):
            raise ValueError(f"f failed all over eta's prior: {self.problem.simulator.tally.first}.")
        return screen

    def _screen(self, start: int, stop: int, deadline: Deadline) -> Screen:
        """These points of the design, or as many as there is time for."""
        fitting, layout = self.fitting, self.problem.layout
        dimensions = len(layout.searched)
        unit = sobol(stop, dimensions)[start:] if self.n_eta else np.full((1, dimensions), 0.5)
        searched = np.clip(fitting.priors.from_unit(unit), fitting.low, fitting.high)
        if not start:
            known = self._known_starts()
            searched = np.vstack([searched, known])
            unit = np.vstack([unit, np.full((len(known), dimensions), 0.5)])
        works, values = [], []
        for number, point in enumerate(fitting.at_each(self._vectors(self.problem.start, searched))):
            if point is not None:
                works.append(number)
                values.append(point.values)
            if deadline.passed:
                break
        of_eta = unit[works][:, layout.positions(layout.free_eta, layout.searched)]
        return Screen(of_eta, searched[works], np.array(values), stop ** (-1 / max(self.n_eta, 1)))

    def _known_starts(self) -> Array:
        """The searched parameters at the places that the simulator itself suggests."""
        problem, layout = self.problem, self.problem.layout
        etas = problem.simulator.untransformed.starts(problem.start[layout.eta])
        v = np.tile(problem.start, (len(etas), 1))
        v[:, layout.eta] = etas
        return np.clip(v[:, layout.searched], self.fitting.low, self.fitting.high)

    def _vectors(self, template: Array, searched: Array) -> Array:
        vectors = np.tile(template, (len(searched), 1))
        vectors[:, self.fitting.indices] = searched
        return vectors

    def costs(self, screen: Screen, template: Array, criterion: Criterion) -> Array:
        """Of each point of a screen, with `template`'s hyperparameters."""
        residuals = self.problem.residual(self._vectors(template, screen.searched), screen.values)
        costs = np.nan_to_num(np.sum(criterion.whitener(residuals.T) ** 2, axis=0), nan=np.inf)
        priors = self.fitting.priors
        if criterion.with_priors and any(prior.family != "uniform" for prior in priors.each):
            costs -= [2 * priors.log_density(searched)[0] for searched in screen.searched]
        return costs

    def _starts(self, screen: Screen, template: Array, criterion: Criterion) -> list[Point]:
        """The points that have no better one near them, best first."""
        order = np.argsort(self.costs(screen, template, criterion), kind="stable")[:_MOST_RANKED]
        unit = screen.unit[order]
        to_better = np.where(np.tri(len(unit), k=-1), cdist(unit, unit), np.inf).min(axis=1)
        near = min(
            2.5 * screen.spacing, 0.15 * self.n_eta**0.5
        )  # in many dimensions all points are far apart
        chosen = order[to_better > near][: _DESCENTS_PER_ETA * (1 + self.n_eta)]
        return list(map(Point, self._vectors(template, screen.searched[chosen]), screen.values[chosen]))

    def _descend_from_each(self, basins: _Basins, starts: list[Point]) -> bool:
        """Whether new optima stopped turning up."""
        repeats = 0
        # None of the simulator's own starts may be skipped, since any may be a mode.
        for v in self._vectors(starts[0].v, self._known_starts()):
            known = self.fitting.at(v)
            if known is not None:
                basins.descend_from(known)
        for start in starts:
            repeats += basins.descend_from(start, hits=1)
            if repeats >= 3 + 2 * (len(basins.each) - 1) * self.n_eta:
                return True
        return len(starts) < _DESCENTS_PER_ETA * (1 + self.n_eta)

    def optima(self, template: Array, criterion: Criterion) -> list[Optimum]:
        """The distinct local optima that the first screen leads to, best first."""
        basins = _Basins(self.fitting, criterion)
        self._descend_from_each(basins, self._starts(self.screen, template, criterion))
        return [basin.optimum for basin in basins.each]

    def ordinary_optima(self) -> list[Optimum]:
        """The local optima of ordinary least squares inside the priors' support, with the best one polished."""
        fitting, criterion = self.fitting, ordinary_criterion(self.problem)
        basins = _Basins(fitting, criterion)
        starts = self._starts(self.screen, self.problem.start, criterion)
        fitting.tune_differences(starts[0])
        exhausted = self._descend_from_each(basins, starts)
        if self.n_eta > 1:
            self._try_smaller_magnitudes(basins, fitting.cost(starts[0], criterion))
        deadline = fitting.deadline(PATIENCE)
        scans = self._sweep(basins, deadline)
        if not exhausted or any(len(one.dips) >= _RUGGED or not one.resolved for one in scans):
            self.sure = self._persevere(basins, scans, deadline)
        fitting.tune_differences(basins.best.point)
        best = fitting.descend(basins.best.point, criterion)
        for index in (
            fitting.differences.discontinuous * 2
        ):  # twice, since each scan moves the others' optimum
            best = fitting.descend(self._across_plateaus(best, index, criterion).point, criterion)
        return [best, *(basin.optimum for basin in basins.each[1:])]

    def _try_smaller_magnitudes(self, basins: _Basins, cost_to_beat: float) -> None:
        """Rates that are all far too large hide each other's effect, so no scan of one alone would help."""
        fitting, criterion = self.fitting, basins.criterion
        walk = towards_zero(fitting, criterion, self.problem.start, self.problem.layout.free_eta)
        costed = sorted(((fitting.cost(point, criterion), i, point) for i, point in enumerate(walk)))
        for cost, _, point in costed[: 1 + self.n_eta]:
            if cost < cost_to_beat:
                basins.descend_from(point)

    def _sweep(self, basins: _Basins, deadline: Deadline) -> list[Scan]:
        """Scan each η through the best optimum and follow the dips, until that stays the best."""
        free = self.problem.layout.free_eta
        scans: dict[int, Scan] = {}
        for index in list(free) * _MOST_SWEEPS:
            if index in scans:
                break
            through = basins.best
            found = scan(self.fitting, basins.criterion, through.point, index, deadline)
            for v in found.dips[:_DIPS_FOLLOWED]:
                start = None if np.array_equal(v, through.v) else self.fitting.at(v)
                if start is not None:
                    basins.descend_from(start)
            if basins.best.cost < (1 - _REAL_GAIN) * through.cost - 1e-12:
                scans.clear()
            scans[index] = found
        return list(scans.values())

    def _persevere(self, basins: _Basins, scans: list[Scan], deadline: Deadline) -> bool:
        """Enlarge the screen again and again. Returns whether the best optimum is beyond doubt."""
        if self.n_eta == 1 and scans[0].resolved:  # the scan has seen every basin
            return True
        size = self.screen_size
        while not deadline.passed:
            before = basins.best.cost
            screen = self._screen(size, size + min(3 * size, self.most_points), deadline)
            size += min(3 * size, self.most_points)
            if len(screen.values):
                self._descend_from_each(basins, self._starts(screen, self.problem.start, basins.criterion))
            if basins.best.cost < (1 - _REAL_GAIN) * before - 1e-12:
                scans = self._sweep(basins, deadline)
                continue
            possible = math.prod(2 * len(one.dips) for one in scans if len(one.dips) > 1)
            covered = all(one.resolved for one in scans) and size >= _POINTS_PER_BASIN * possible
            if basins.beyond_doubt or (covered and not deadline.passed):
                return True
        return basins.beyond_doubt

    def _across_plateaus(self, start: Optimum, index: int, criterion: Criterion) -> Optimum:
        """The best point along one η. A descent cannot cross a plateau."""
        best = start
        vectors = np.tile(start.v, (len(_PLATEAU_SCAN), 1))
        vectors[:, index] = self.problem.priors.each[index].quantile(_PLATEAU_SCAN)
        for point in self.fitting.at_each(vectors):
            if point is not None:
                best = min(
                    best, Optimum(*point, self.fitting.cost(point, criterion)), key=lambda one: one.cost
                )
        return best
