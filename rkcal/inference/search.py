"""The global search: descents from the best points of a screen over the prior."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from rkcal.core import Array
from rkcal.core.sequence import sobol
from rkcal.inference.least_squares import Criterion, LeastSquaresProblem, Optimum, Point, ordinary_criterion

_SCREEN_PER_ETA, _LEAST_SCREEN, _MOST_SCREEN = 64, 128, 1024
_MOST_SCREEN_VALUES = 20_000_000  # f's values are kept for every point of the screen
_DESCENTS_PER_ETA = 6
_PLATEAU_SCAN = (np.arange(64) + 0.5) / 64  # quantiles of the prior, along an η in which f jumps

_SAME_POINT = 1e-4  # of the prior's sd
_PROBES = (0.5, 0.2, 0.8)  # where the line between two optima is checked for a hill
# A hill must rise by this share of the cost, and by this much of χ² where the cost is one.
_HILL_SMOOTH, _HILL_NOISY, _HILL_CHI_SQUARED = 1e-5, 1e-2, 0.05
_SINGULAR = 1e-6  # for a Jacobian with columns of unit length


class Screen(NamedTuple):
    """The points of a Sobol design over the prior at which f works, one in each row."""

    unit: Array  # their η, as quantiles of the prior
    searched: Array
    values: Array


class Search:
    """Finds the optima of a least-squares problem. f is screened once, however many criteria are tried."""

    def __init__(self, fitting: LeastSquaresProblem) -> None:
        self.fitting = fitting
        self.problem = fitting.problem
        self.n_eta = len(self.problem.layout.free_eta)
        wanted = np.clip(_SCREEN_PER_ETA * self.n_eta, _LEAST_SCREEN, _MOST_SCREEN)
        affordable = max(_MOST_SCREEN_VALUES // self.problem.stacking.size, _LEAST_SCREEN // 4)
        self.screen_size = int(min(wanted, affordable)) if self.n_eta else 1

    @cached_property
    def screen(self) -> Screen:
        fitting, layout = self.fitting, self.problem.layout
        dimensions = len(layout.searched)
        unit = sobol(self.screen_size, dimensions) if self.n_eta else np.full((1, dimensions), 0.5)
        searched = np.clip(fitting.priors.from_unit(unit), fitting.low, fitting.high)
        points = [fitting.at(v) for v in self._vectors(self.problem.start, searched)]
        works = np.array([point is not None for point in points])
        if not works.any():
            raise ValueError(f"f failed all over eta's prior: {self.problem.simulator.tally.first}.")
        values = np.array([point.values for point in points if point is not None])
        return Screen(
            unit[works][:, layout.positions(layout.free_eta, layout.searched)], searched[works], values
        )

    def _vectors(self, template: Array, searched: Array) -> Array:
        vectors = np.tile(template, (len(searched), 1))
        vectors[:, self.fitting.indices] = searched
        return vectors

    def screened(self, template: Array, criterion: Criterion) -> list[Optimum]:
        """The screen's points with their costs, and with `template`'s hyperparameters."""
        points = list(map(Point, self._vectors(template, self.screen.searched), self.screen.values))
        residuals = np.column_stack([self.problem.residual(*point) for point in points])
        costs = np.nan_to_num(np.sum(criterion.whitener(residuals) ** 2, axis=0), nan=np.inf)
        priors = self.fitting.priors
        if criterion.with_priors and any(prior.family != "uniform" for prior in priors.each):
            costs -= [2 * priors.log_density(searched)[0] for searched in self.screen.searched]
        return [Optimum(*point, cost) for point, cost in zip(points, costs, strict=True)]

    def optima(self, template: Array, criterion: Criterion) -> list[Optimum]:
        """The distinct local optima, best first."""
        found: list[Optimum] = []
        repeats = 0
        for start in self._starts(self.screened(template, criterion)):
            optimum = self.fitting.descend(start, criterion, precise=False)
            same = [self.connected(optimum, other, criterion) for other in found]
            twins = [other for other, is_same in zip(found, same, strict=True) if is_same]
            found = [other for other, is_same in zip(found, same, strict=True) if not is_same]
            found.append(min([optimum, *twins], key=lambda one: one.cost))
            found.sort(key=lambda one: one.cost)
            repeats += any(same)
            if repeats >= 3 + 2 * (len(found) - 1) * self.n_eta:  # new optima have stopped turning up
                break
        return found

    def _starts(self, screened: list[Optimum]) -> list[Point]:
        """The points that have no better one near them, best first."""
        order = np.argsort([one.cost for one in screened], kind="stable")
        unit = self.screen.unit[order]
        to_better = np.where(np.tri(len(unit), k=-1), cdist(unit, unit), np.inf).min(axis=1)
        spacing = self.screen_size ** (-1 / max(self.n_eta, 1))
        near = min(2.5 * spacing, 0.15 * self.n_eta**0.5)  # in many dimensions all points are far apart
        return [screened[i].point for i in order[to_better > near][: _DESCENTS_PER_ETA * (1 + self.n_eta)]]

    def connected(self, a: Optimum, b: Optimum, criterion: Criterion) -> bool:
        """Whether two optima have no hill between them, or lie on one curved ridge of equal fits."""
        fitting = self.fitting
        gap, size = np.abs(a.v - b.v)[fitting.indices], np.abs(a.v[fitting.indices])
        if np.all(gap <= _SAME_POINT * np.minimum(fitting.priors.sd, 1 + size)):
            return True
        highest = max(a.cost, b.cost)
        slack = (_HILL_SMOOTH if fitting.differences.smooth else _HILL_NOISY) * abs(highest)
        slack += _HILL_CHI_SQUARED if criterion.with_priors else 1e-12
        between = (fitting.at(a.v + share * (b.v - a.v)) for share in _PROBES)
        if all(point is not None and fitting.cost(point, criterion) <= highest + slack for point in between):
            return True
        if len(fitting.indices) < 2 or criterion.whitener.squares(a.values - b.values) > slack:
            return False
        J = criterion.whitener(fitting.jacobian(a.point))
        lengths = np.linalg.norm(J, axis=0)
        J = J[:, lengths > 0] / lengths[lengths > 0]
        return bool(np.linalg.matrix_rank(J, tol=_SINGULAR) < J.shape[1])

    def ordinary_optima(self) -> list[Optimum]:
        """The local optima of ordinary least squares inside the priors' support, with the best one polished."""
        fitting, start, criterion = self.fitting, self.problem.start, ordinary_criterion(self.problem)
        fitting.tune_differences(min(self.screened(start, criterion), key=lambda one: one.cost).point)
        best, *others = self.optima(start, criterion)
        fitting.tune_differences(best.point)
        best = fitting.descend(best.point, criterion)
        for index in (
            fitting.differences.discontinuous * 2
        ):  # twice, since each scan moves the others' optimum
            best = fitting.descend(self._scan(best, index, criterion).point, criterion)
        return [best, *others]

    def _scan(self, start: Optimum, index: int, criterion: Criterion) -> Optimum:
        """The best point along one η. A descent cannot cross a plateau."""
        best = start
        for value in self.problem.priors.each[index].quantile(_PLATEAU_SCAN):
            v = start.v.copy()
            v[index] = value
            point = self.fitting.at(v)
            if point is not None:
                best = min(
                    best, Optimum(*point, self.fitting.cost(point, criterion)), key=lambda one: one.cost
                )
        return best
