"""All of the posterior's modes, and their shares of its mass."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rkcal.core import Array, Index, Tick
from rkcal.core.student import FREEDOM
from rkcal.inference.basins import same_mode
from rkcal.inference.empirical import EmpiricalBayes
from rkcal.inference.least_squares import Criterion, LeastSquaresProblem, Optimum, Point
from rkcal.inference.levels.approximation import level_draws
from rkcal.inference.levels.descent import LevelFitting
from rkcal.inference.levels.marginal import LevelBayes
from rkcal.inference.levels.search import LevelSearch
from rkcal.inference.marginal import Mode
from rkcal.inference.orthogonal import constrained_at
from rkcal.inference.refinement import refined
from rkcal.inference.search import Search
from rkcal.model.covariance import Whitener
from rkcal.model.problem import Problem
from rkcal.model.structured import NoStructure, Structure
from rkcal.simulators.interface import Probes
from rkcal.solvers.choice import MOST_DENSE

SUBSET = 800  # the hyperparameters are tuned on at most this many sites, unless all of them are cheap
_SERIES_SUBSET = (20_000, 5_000)  # past the first, they are sought on the second, and only finished on all
NEGLIGIBLE = 0.02  # a mode's share of the posterior
DISTINCT = 0.002  # above this share, a mode is known not to be just a point on another's ridge

_FIRST_STARTS, _LATER_STARTS = 6, 4  # optima from which a mode is sought, without and with the discrepancy
_MOST_SEARCHES = 3  # after the first, for a noise whose working form depends on the fit
_HOPELESS = 30  # in χ², above the best optimum
_SAME_VALUES = 1e-4
_ALIKE = 8  # in χ², under one set of hyperparameters

_PROBE_WIDTHS = (1, 2, 4)
_TAU_FACTORS = (1, 2, 4)
_TAIL_DISTANCE = 12  # in sds: a normal posterior has no mass out there
_TAIL_VARIANCE = 0.1  # a tail counts if it adds this share to η's variance


class Modes(NamedTuple):
    problem: Problem  # with any orthogonal constraint in place
    each: list[Mode]  # from the heaviest down
    sure: bool  # whether the search can vouch that there is no better one
    settled: bool = True  # whether the noise's working form suits the best mode

    @property
    def best(self) -> Mode:
        return self.each[0]

    def heavy(self, least: float = NEGLIGIBLE) -> list[tuple[Mode, float]]:
        """Those that hold more than this share of the mass, roughly, each with its share."""
        weights = np.exp([(self.best.objective - mode.objective) / 2 for mode in self.each])
        shares = weights / weights.sum()
        return [(mode, float(share)) for mode, share in zip(self.each, shares, strict=True) if share > least]

    def nearest(self, v: Array) -> Index:
        """The position in `each` of the distinct mode that best explains each v, along the last axis."""
        layout, scores = self.problem.layout, []
        for mode, share in self.heavy(DISTINCT):
            white = (v - mode.v)[..., layout.searched] @ np.linalg.inv(mode.covariance_factor).T
            squared = np.sum(white**2, axis=-1)
            squared += np.sum(np.log(v[..., layout.hyper] / mode.v[layout.hyper]) ** 2, axis=-1)
            height = np.log(share) - np.linalg.slogdet(mode.covariance_factor)[1]
            scores.append(height - (FREEDOM + len(layout.sampled)) / 2 * np.log1p(squared / FREEDOM))
        return np.argmax(scores, axis=0)


def find_modes(problem: Problem, hyperpriors: bool = True, tick: Tick = lambda: None) -> Modes:
    """Search η globally, and tune the hyperparameters at each optimum. `tick` is called as the work goes on."""
    if problem.grouped:  # a pass over all the levels is dear, so a tape stands in for f if it proves to be f
        taped = replace(problem, simulator=problem.simulator.replayed(problem.sites.rows))
        modes = _found(taped, hyperpriors, tick)
        if taped.response.agrees_at(level_probes(modes)):
            return modes
        problem = replace(problem, simulator=problem.simulator.as_black_box())
    return _found(problem, hyperpriors, tick)


def level_probes(modes: Modes) -> Probes:
    """Each heavy mode, and draws about it out to its far tails. One pass tries all the levels."""
    problem, etas = modes.problem, []
    for mode, _ in modes.heavy(DISTINCT):
        widened = (replace(mode, covariance_factor=width * mode.covariance_factor) for width in _PROBE_WIDTHS)
        etas += [mode.v, *(v for one in widened for v in level_draws(problem, one, (1, 2))[0])]
    return problem.probes(np.array(etas)[:, problem.layout.eta], modes.best.v)


def _found(problem: Problem, hyperpriors: bool, tick: Tick) -> Modes:
    try:
        modes = _searched(problem, hyperpriors, tick, constrain=True)
        for _ in range(_MOST_SEARCHES if problem.refines_noise else 0):
            suited, best, settled = refined(modes.problem, modes.best, partial(retuned, hyperpriors, tick))
            # The first working form may have weighted the rows so badly that the search was misled.
            modes = _searched(suited, hyperpriors, tick, constrain=False, known=[best])
            if _belongs_to(modes.best, best, problem.layout.searched):
                return modes._replace(settled=settled)
    except NoStructure:
        raise ValueError(
            f"The discrepancy's length scale is too short for a low-rank covariance on {problem.matrix_size:,} sites, "
            f"and a dense one is limited to {MOST_DENSE:,}. Use fewer sites, or a prior for theta that keeps it longer."
        ) from None
    except np.linalg.LinAlgError:
        raise ValueError(
            "The covariance of the data cannot be factorised. Use a larger nugget (the default is 1e-6), or "
            "sigma=None to estimate the noise."
        ) from None
    return modes._replace(settled=not problem.refines_noise)


def tuning_for(fitting: LeastSquaresProblem, hyperpriors: bool) -> EmpiricalBayes:
    problem = fitting.problem
    most, subset = _SERIES_SUBSET if problem.structure is Structure.ALWAYS else (SUBSET, SUBSET)
    many = any(len(process.site_of_value) > most for process in problem.processes.values())
    return EmpiricalBayes(fitting, problem.thinned(subset) if many else problem, hyperpriors)


def _on_all_sites(tuning: EmpiricalBayes, mode: Mode) -> Mode:
    fitting = tuning.fitting
    if tuning.problem is fitting.problem:
        return mode
    on_all = EmpiricalBayes(fitting, fitting.problem, tuning.hyperpriors)
    cheap = fitting.problem.structure is Structure.ALWAYS
    found = on_all.mode_from_subset(mode.point) if cheap else on_all.settle(mode.point).mode
    return replace(found, objective=mode.objective)


def retuned(hyperpriors: bool, tick: Tick, problem: Problem, mode: Mode) -> Mode:
    if problem.grouped:
        levels = LevelFitting(problem, tick)
        levels.differences = mode.differences
        return LevelBayes(levels, hyperpriors).mode_near(mode.point)
    fitting = LeastSquaresProblem(problem, tick)
    fitting.adopt(mode.differences, mode.point)
    tuning = tuning_for(fitting, hyperpriors)
    return _on_all_sites(tuning, tuning.mode_near(mode.point))


def _searched(
    problem: Problem, hyperpriors: bool, tick: Tick, constrain: bool, known: Sequence[Mode] = ()
) -> Modes:
    """For fixed working forms. Any orthogonal constraint is put in place if `constrain`."""
    if problem.grouped:
        by_level = LevelSearch(problem, hyperpriors, tick, _distinct)
        return Modes(problem, by_level.modes(known), by_level.sure)
    search = Search(LeastSquaresProblem(problem, tick))
    optima = search.ordinary_optima()
    fitting = search.fitting
    orthogonal = problem.discrepancy.constraint == "orthogonal"
    optima = optima[: 1 if orthogonal else _FIRST_STARTS]
    if orthogonal and constrain:
        problem = constrained_at(fitting, optima[0].point)
        fitting = LeastSquaresProblem(problem, tick)
        fitting.differences = replace(search.fitting.differences, priors=fitting.differences.priors)
    tuning = tuning_for(fitting, hyperpriors)
    found = [tuning.mode_from(one.point) for one in optima] + [tuning.mode_near(one.point) for one in known]
    modes = _distinct(found, fitting.indices)
    if len(problem.layout.free_eta) and not orthogonal:
        modes = _search_again(search, tuning, modes)
    best, *others = _merged_along_valleys(tuning, modes)
    return Modes(problem, [_on_all_sites(tuning, best), *others], search.sure)


def _search_again(search: Search, tuning: EmpiricalBayes, known: list[Mode]) -> list[Mode]:
    """The discrepancy and the priors reshape the sum of squares, so it may have other optima now."""
    best, indices = known[0], search.fitting.indices
    modes = [replace(best, tail_mass=_tail_mass(search, tuning.problem, best)), *known[1:]]
    optima = search.optima(best.v, Criterion(Whitener.at(tuning.problem, best.v), with_priors=True))
    for optimum in optima[:_LATER_STARTS]:
        new = not any(_belongs_to(optimum, mode, indices) for mode in known)
        if new and optimum.cost < optima[0].cost + _HOPELESS:
            modes.append(tuning.mode_from(optimum.point))
    return _distinct(modes, indices)


def _merged_along_valleys(tuning: EmpiricalBayes, modes: list[Mode]) -> list[Mode]:
    """Drop each mode that matters but is only another point on the ridge of a heavier one."""
    kept = modes[:1]
    for mode in modes[1:]:
        matters = mode.objective < modes[0].objective - 2 * np.log(DISTINCT)
        if not (matters and any(_on_one_ridge(tuning, heavier, mode) for heavier in kept)):
            kept.append(mode)
    return kept


def _on_one_ridge(tuning: EmpiricalBayes, heavier: Mode, other: Mode) -> bool:
    fitting = tuning.fitting
    criterion = Criterion(Whitener.at(tuning.problem, heavier.v), with_priors=True)
    # With hyperparameters of its own it is another explanation of the data, wherever its η lies.
    alike = abs(fitting.cost(other.point, criterion) - fitting.cost(heavier.point, criterion)) < _ALIKE
    return alike and same_mode(fitting, criterion, heavier.point, other.point)


def _belongs_to(point: Mode | Optimum | Point, mode: Mode, indices: Index) -> bool:
    """Whether a point lies within one sd of a mode."""
    offset = point.v - mode.v
    if np.allclose(point.values, mode.values, rtol=_SAME_VALUES, equal_nan=True):
        offset[list(mode.differences.discontinuous)] = 0  # both lie on one plateau
    return bool(np.sum(np.linalg.solve(mode.covariance_factor, offset[indices]) ** 2) < 1)


def _distinct(modes: list[Mode], indices: Index) -> list[Mode]:
    kept: list[Mode] = []
    for mode in sorted(modes, key=lambda one: one.objective):
        if not any(_belongs_to(mode, other, indices) for other in kept):
            kept.append(mode)
    return kept


def _tail_mass(search: Search, problem: Problem, mode: Mode) -> float:
    """Roughly, the posterior's mass far from the mode; zero unless it adds much to η's variance.

    It weighs the screen and the mode, at the mode's τ and at larger ones, which a poor η needs.
    """
    taus = np.intersect1d(problem.layout.tau, problem.layout.hyper)
    priors = problem.priors.take(taus)
    log_weights: list[Array] = []
    for factor in _TAU_FACTORS if len(taus) else [1]:
        v = mode.v.copy()
        v[taus] = np.minimum(factor * v[taus], priors.bounds[1] * (1 - 1e-9))
        with suppress(np.linalg.LinAlgError):
            criterion = Criterion(Whitener.at(problem, v), with_priors=False)
            at_mode = search.fitting.cost(Point(v, mode.values), criterion)
            costs = np.append(search.costs(search.screen, v, criterion), at_mode)
            level = criterion.whitener.log_normaliser + priors.log_density(v[taus])[0] + np.log(v[taus]).sum()
            log_weights.append(level - costs / 2)
    if not log_weights:
        return 0.0
    weights = np.exp(np.array(log_weights) - np.max(log_weights)).sum(axis=0)
    distance = np.abs((search.screen.searched - mode.v[search.fitting.indices]) / mode.sd).max(axis=1)
    far = np.where(distance > _TAIL_DISTANCE, weights[:-1], 0) / weights.sum()
    return float(far.sum()) if far @ distance**2 > _TAIL_VARIANCE else 0.0
