"""The global search, in two steps: with all levels alike, and then for each level alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtri

from rkcal.core import Array, Index, Mask, Tick
from rkcal.core.sequence import sobol
from rkcal.inference.least_squares import Criterion, LeastSquaresProblem, Point
from rkcal.inference.levels.coordinates import Factor
from rkcal.inference.levels.descent import LevelFitting, LevelOptima
from rkcal.inference.levels.marginal import LevelBayes
from rkcal.inference.marginal import Mode
from rkcal.inference.search import Search
from rkcal.model.covariance import Whitener
from rkcal.model.layout import OutputPriors, joined_priors
from rkcal.model.noise.normal import NormalNoise
from rkcal.model.problem import Problem
from rkcal.priors.joint import Joint
from rkcal.priors.prior import Prior
from rkcal.simulators.black_box import BlackBoxResponse
from rkcal.simulators.interface import Response, Simulator, Tally

_ALIKE_EXPERIMENTS = 12  # at most, spread over all, for the search in which they are alike
_ALIKE_STARTS = 3
_SCREEN, _CHEAP_SCREEN = 32, 128  # passes for each of a level's parameters: with f itself, and with a tape
_WIDER = 2.0  # a population's screen, in spreads
_LEVEL_STARTS = 3
_MOST_SWEEPS = 4
_BETTER, _RIVAL, _PASS = 1.0, 8.0, 2.0  # in χ²: an optimum that is worth moving to, or knowing of; and a hill


@dataclass(frozen=True, eq=False)
class _AlikeResponse(Response):
    inner: Response
    sources: Index

    def values(self, eta: Array) -> Array | None:
        return self.inner.values(eta[self.sources])

    @property
    def workers(self) -> int:
        return self.inner.workers

    def expect(self, etas: Array) -> None:
        self.inner.expect(etas[:, self.sources])


@dataclass(frozen=True, eq=False)
class _AllAlike(Simulator):
    """f with every level at one value of each parameter."""

    inner: Simulator
    sources: Index
    kind = "callable"

    @property
    def tally(self) -> Tally:  # type: ignore[override]
        return self.inner.tally

    def fresh(self) -> Self:
        return replace(self, inner=self.inner.fresh())

    def at(self, rows: Array, needed: Mask | bool = True) -> Response:
        response = self.inner.at(rows, needed)
        return _AlikeResponse(response, self.sources)

    def state(self) -> dict[str, object]:
        return self.inner.state()


def _all_alike(problem: Problem, sites: Mask) -> Problem:
    """Plain least squares on these sites, with one value of each parameter."""
    single, noises, outputs = problem.parameters.single, [], []
    for output in problem.outputs:
        own = np.flatnonzero(sites[output.measured.sites])
        noises.append(NormalNoise(output.measured.at_sites(own) if len(own) else output.measured))
        tau, sigma = (Joint.of([Prior.of("fixed", size)]) for size in (0, output.measured.scale))
        outputs.append(OutputPriors(problem.priors.take(output.indices.beta), Joint.of([]), tau, sigma))
    return replace(
        problem,
        parameters=single,
        simulator=_AllAlike(problem.simulator, problem.parameters.sources),
        processes={},
        noises=tuple(noises),
        priors=joined_priors(single, outputs),
        shares_sigma=False,
    )


class LevelSearch:
    """`distinct` drops the modes that repeat a better one, and sorts the rest."""

    def __init__(
        self,
        problem: Problem,
        hyperpriors: bool,
        tick: Tick,
        distinct: Callable[[list[Mode], Index], list[Mode]],
    ) -> None:
        self.problem = problem
        self.fitting = LevelFitting(problem, tick)
        self.tuning = LevelBayes(self.fitting, hyperpriors)
        self.distinct = distinct
        self.sure = True

    def modes(self, known: Sequence[Mode]) -> list[Mode]:
        """From the heaviest down. The search starts from the `known` ones too."""
        experiment = np.unique(
            self.fitting.dependence[: len(self.problem.sites.rows)], axis=0, return_inverse=True
        )[1]
        found = []
        if self.fitting.coordinates.factors:  # the levels may differ so much that no one value suits them
            for start in self._starts(experiment == np.bincount(experiment).argmax())[:1]:
                found.append(self.tuning.mode_from(self._each_level(self.tuning.with_guess(start))[0]))
        some = np.linspace(0, experiment.max(), _ALIKE_EXPERIMENTS).round()
        found += [self.tuning.mode_from(start) for start in self._starts(np.isin(experiment, some))]
        found += [self.tuning.mode_near(mode.point) for mode in known]
        if not found:
            raise ValueError(
                f"f failed at every value of eta that suits some levels: {self.problem.simulator.tally.first}."
            )
        best, *others = self.distinct(found, self.fitting.indices)
        for _ in range(_MOST_SWEEPS):
            point, rival = self._each_level(best.point)
            better = best if np.array_equal(point.v, best.v) else self.tuning.mode_from(point)
            if better.objective > best.objective - _BETTER:
                break
            best = better
        return self.distinct([replace(best, level_rivals=rival), *others], self.fitting.indices)

    def _starts(self, sites: Mask) -> list[Point]:
        """The best optima on these sites with all levels alike. The steps of f's differences are tuned there."""
        problem, fitting, sources = self.problem, self.fitting, self.problem.parameters.sources
        search = Search(LeastSquaresProblem(_all_alike(problem, sites), fitting.tick))
        optima = search.ordinary_optima()[:_ALIKE_STARTS]
        self.sure = search.sure
        tuned = search.fitting.differences
        jumps = tuple(np.flatnonzero(np.isin(sources, tuned.discontinuous)).tolist())
        fitting.differences = replace(
            tuned, priors=fitting.differences.priors, steps=tuned.steps[sources], discontinuous=jumps
        )
        starts = []
        for optimum in optima:
            v = problem.start.copy()
            v[problem.layout.eta] = optimum.v[sources]
            point = self._working(self._inside(v))
            if point is not None and len(problem.layout.searched_beta):
                point = self.tuning.with_guess(point)
                criterion = Criterion(Whitener.at(problem, point.v), with_priors=True)
                point = fitting.descend(
                    point, criterion, held=np.isin(fitting.indices, problem.layout.all_eta)
                ).point
            starts += [] if point is None else [point]
        return starts

    def _inside(self, v: Array) -> Array:
        """A population's scale never reaches a bound, and is too flat near one for a descent to leave it."""
        coordinates = self.fitting.coordinates
        w, middle = coordinates.of(v), coordinates.of(self.problem.start)
        reach = np.where(coordinates.stretch(w) == 1, np.inf, _WIDER * _WIDER * coordinates.widths)
        return coordinates.put(np.clip(w, middle - reach, middle + reach), v)

    def _working(self, v: Array) -> Point | None:
        """v, or where f fails in some of its levels, the nearest thing that a screen of those levels finds."""
        fitting, point = self.fitting, Point(v, self.fitting.f(v[None])[0])
        for factor in fitting.coordinates.factors:
            failed = ~np.isfinite(fitting.level_costs(factor, np.ones(len(point.values)), *point))
            if failed.any():
                point = fitting.merged(
                    factor, point, self._screened(factor, np.ones(len(point.values)), point)[0], failed
                )
        return fitting.at(point.v)

    def _each_level(self, point: Point) -> tuple[Point, Array]:
        """Move each level to its best optimum, given all else. Also returns v with any rival optimum of each."""
        fitting, rivals = self.fitting, np.full(len(point.v), np.nan)
        weights = fitting.weights(Whitener.at(self.problem, point.v))
        for factor in fitting.coordinates.factors:
            best = fitting.descend_each(factor, weights, point)
            moved = np.zeros(len(best.costs), bool)
            for start in self._screened(factor, weights, point):
                other = fitting.descend_each(factor, weights, start)
                better = other.costs < best.costs - _BETTER
                rival = (np.abs(other.costs - best.costs) < _RIVAL) & self._parted(
                    factor, weights, best, other
                )
                indices = fitting.indices[factor.positions]
                rivals[indices[better]] = np.nan
                rivals[indices[rival]] = np.where(
                    better[:, None], best.point.v[indices], other.point.v[indices]
                )[rival]
                best = LevelOptima(
                    fitting.merged(factor, best.point, other.point, better),
                    np.where(better, other.costs, best.costs),
                )
                moved |= better
            point = fitting.merged(factor, point, best.point, moved)
        return point, rivals

    def _parted(self, factor: Factor, weights: Array, one: LevelOptima, other: LevelOptima) -> Mask:
        """For each level, whether a hill that no short descent avoids lies halfway between its two optima."""
        fitting, coordinates = self.fitting, self.fitting.coordinates
        ends = [coordinates.of(optima.point.v) for optima in (one, other)]
        middle = coordinates.put((ends[0] + ends[1]) / 2, one.point.v)
        halfway = Point(middle, fitting.f(middle[None])[0])
        ceiling = np.maximum(one.costs, other.costs) + _PASS
        parted = fitting.level_costs(factor, weights, *halfway) > ceiling
        if not parted.any():
            return parted
        # On one curved ridge, a descent from halfway ends between the two. Between two modes it ends in one.
        fallen = coordinates.of(fitting.descend_each(factor, weights, halfway).point.v)
        way, gone = (((end - ends[0]) / coordinates.widths)[factor.positions] for end in (ends[1], fallen))
        share = np.sum(way * gone, axis=1) / (np.sum(way**2, axis=1) + np.finfo(float).tiny)
        at_an_end = np.abs(share - 0.5) > 0.4
        return parted & (at_an_end | (factor.positions.shape[1] == 1))

    def _screened(self, factor: Factor, weights: Array, point: Point) -> list[Point]:
        """Starts in which each level has its best, its next best, … values of a design that lie well apart."""
        fitting, coordinates, k = self.fitting, self.fitting.coordinates, factor.positions.shape[1]
        is_black_box = isinstance(fitting.response.untransformed, BlackBoxResponse)
        unit = sobol(k * (_SCREEN if is_black_box else _CHEAP_SCREEN), k)
        v = np.tile(point.v, (len(unit), 1))
        populations = {int(one.levels[0]): one for one in coordinates.populations}
        for indices, quantiles in zip(fitting.indices[factor.positions].T, unit.T, strict=True):
            if indices[0] in populations:
                v[:, indices] = populations[indices[0]].values(v, _WIDER * ndtri(quantiles)[:, None])
            else:
                v[:, indices] = self.problem.priors.each[indices[0]].quantile(quantiles)[:, None]
        v = coordinates.put(coordinates.of(v), v)
        values = fitting.f(v)
        costs = fitting.level_costs(factor, weights, v, values)
        near = np.abs(unit[:, None] - unit).max(axis=2) < 2 * len(unit) ** (-1 / k)
        has_better_neighbour = np.array(
            [(costs[others] < own).any(axis=0) for own, others in zip(costs, near, strict=True)]
        )
        starts = []
        for choice in np.lexsort((costs, has_better_neighbour), axis=0)[:_LEVEL_STARTS]:
            start, indices = point.v.copy(), fitting.indices[factor.positions]
            start[indices] = v[choice[:, None], indices]
            starts.append(Point(start, values[choice[factor.level_of_value], np.arange(values.shape[1])]))
        return starts
