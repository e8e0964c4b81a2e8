"""`Result.closest`: project each draw of reality onto f (Xie and Xu 2021)."""

import itertools
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from rkcal._feedback import listing, progress, warn
from rkcal.core import Array, Index
from rkcal.inference.least_squares import LeastSquaresProblem
from rkcal.inference.posterior import Posterior, Sampled
from rkcal.inference.search import Search
from rkcal.inference.stability import with_form
from rkcal.model.problem import Problem
from rkcal.results.bands import MOST_JOINT
from rkcal.results.consistency import doubts_at_new_rows, same_f
from rkcal.results.nearest import Nearest, nearest
from rkcal.results.new_levels import NewLevels
from rkcal.results.prediction import Predictor
from rkcal.results.projection import WeightedF
from rkcal.results.region import Region, on_rows, on_sites, over_range
from rkcal.samplers.convergence import Convergence
from rkcal.solvers.dense import semidefinite_factor

_MOST_DRAWS = 4000  # longer chains are thinned
_HINTS = 4  # draws of η from which the search also starts
_BLOCKED = 0.025  # of the draws: more would move an end of the 95% interval
_MOST_STEPS = 20 * _MOST_DRAWS  # of all descents together. A draw that needs f itself takes about five.
_FEW_DRAWS = 200  # where that is not enough
_WHOLE_PRIOR = (0.1, 0.9)  # a 95% interval that holds these quantiles of a prior has learnt next to nothing


class _OverBudget(Exception):
    """The projection has used all the calls of f that it was allowed."""


def eta_rows(problem: Problem) -> list[str]:
    """The labels of the free η in `summary()`."""
    return [f"eta[{problem.parameters.names[i]}]" for i in problem.layout.free_eta]


def own_stream() -> np.random.Generator:
    """Repeatable random numbers, independent of those behind the posterior's draws.

    A plain seed could be the one that drew η, and the same numbers in δ would distort their sum.
    """
    return np.random.default_rng(np.random.SeedSequence(0, spawn_key=tuple(b"closest")))


def closest_table(posterior: Posterior, rows: Array | None, level: float) -> pd.DataFrame:
    """The summary of the η that is closest to reality on these rows of x, or over the data's range."""
    problem = posterior.problem
    if problem.simulator.kind == "callable" and not same_f(posterior, most=1):
        raise ValueError(
            "f no longer gives the values that it was calibrated with. Restore it, or calibrate again."
        )
    with np.errstate(all="ignore"):
        chosen, found = _within_budget(posterior, _region(posterior, rows))
    _warn_of(found, eta_rows(problem))
    lower, upper = np.quantile(found.eta, [(1 - level) / 2, (1 + level) / 2], axis=0)
    sd = found.eta.std(axis=0, ddof=min(chosen.size - 1, 1))
    table = pd.DataFrame(
        {"mean": found.eta.mean(axis=0), "sd": sd, "lower": lower, "upper": upper}, index=eta_rows(problem)
    )
    if not isinstance(posterior, Sampled):
        return table
    v = posterior.flat[chosen]
    v[..., problem.layout.free_eta] = found.eta.reshape(*chosen.shape, -1)
    geomean = posterior.geomean.reshape(len(posterior.flat), -1)[chosen]
    return table.join(Convergence.of(problem, replace(posterior.draws, v=v, geomean=geomean)).table)


def _within_budget(posterior: Posterior, region: Region) -> tuple[Index, Nearest]:
    """The draws that were projected, and their η: many, or a few if more would be useless or too much work."""
    problem = posterior.problem
    many, few = _thinned(posterior, _MOST_DRAWS), _thinned(posterior, _FEW_DRAWS)
    pilot = cache(lambda: _project(posterior, region, few.ravel(), np.inf))
    uninformed = _uninformed(problem, pilot().eta) if _beyond_data(problem, region) else []
    if uninformed:
        warn(
            "These rows reach beyond the data, and reality is so uncertain there that closest() gives nearly "
            f"the whole prior of {listing(uninformed)}. It stopped at {few.size} draws. Use rows inside the "
            "range of the data."
        )
    elif many.size > few.size:
        calls_per_step = 2 * len(problem.layout.free_eta) + 2
        with suppress(_OverBudget):
            return many, _project(posterior, region, many.ravel(), _MOST_STEPS * calls_per_step)
        warn(
            f"The closest eta is so hard to find on these rows that closest() used only {few.size} draws, so "
            "the ends of its intervals are rough. Narrower priors, or more rows among the data, make it easier."
        )
    return few, pilot()


def _beyond_data(problem: Problem, region: Region) -> bool:
    """Whether any row lies outside the box that the measured sites span."""
    sites = problem.sites.rows[np.concatenate([output.measured.sites for output in problem.outputs])]
    rows = region.rows[:, : sites.shape[1]]
    return bool(np.any((rows < sites.min(axis=0)) | (rows > sites.max(axis=0))))


def _uninformed(problem: Problem, eta: Array) -> list[str]:
    """The labels of the free η whose draws, one in each row, range over nearly their whole priors."""
    priors = problem.parameters.priors.take(problem.layout.free_eta).each
    low, high = np.transpose([prior.quantile(_WHOLE_PRIOR) for prior in priors])
    lower, upper = np.quantile(eta, [0.025, 0.975], axis=0)
    return np.array(eta_rows(problem))[(lower <= low) & (high <= upper)].tolist()


def _thinned(posterior: Posterior, most: int) -> Index:
    """About so many rows of `posterior.flat`, as (chain, draw)."""
    chains, length = posterior.v.shape[:2]
    stride = -(-chains * length // most)
    return np.arange(chains * length).reshape(chains, length)[:, ::stride]


def _region(posterior: Posterior, rows: Array | None) -> Region:
    problem = posterior.problem
    doubts = doubts_at_new_rows(posterior)
    if rows is None:
        return on_sites(problem) if doubts else over_range(problem, posterior.reference.eta[0])
    for doubt in doubts:
        warn(doubt)
    region = on_rows(problem, rows)
    if len(region.rows) > MOST_JOINT:
        raise ValueError(f"closest is limited to {MOST_JOINT:,} distinct rows of x. Use fewer.")
    return region


def _project(posterior: Posterior, region: Region, chosen: Index, most_calls: float) -> Nearest:
    """Raises `_OverBudget` rather than call f more often than that."""
    problem = posterior.problem
    rng = own_stream()
    own = posterior.flat[chosen][:, problem.layout.free_eta]
    with progress("Finding the closest eta", show=None) as bar:
        calls = itertools.count(1)

        def tick() -> None:
            bar.update()
            if next(calls) > most_calls:
                raise _OverBudget

        levels = NewLevels(problem, problem.x, region.series, remembers=False)
        f = WeightedF(replace(problem, simulator=levels.simulator(region.rows)[0]), region, tick)
        hints = _hints(posterior, f, own)
        targets = _usable(f.weigh(Predictor(posterior, region.rows, "reality", levels).draws(chosen, rng)))
        found = nearest(f, targets, own, hints)
        if not problem.simulator.uncertain:
            return found
        # It is the simulator that should be close, and the emulator's mean misses that by an unknown error.
        covariance = f.response.covariance(f.with_fixed(np.median(found.eta, axis=0)))
        factor = semidefinite_factor(covariance, covariance.diagonal())
        errors = rng.standard_normal((len(targets), factor.shape[1])) @ factor.T
        return nearest(f, targets - f.weigh(errors), own, hints)


def _hints(posterior: Posterior, f: WeightedF, own: Array) -> Array:
    """The η worth starting from at which f works: the posterior's, and the optima of least squares."""
    problem = posterior.problem
    search = Search(LeastSquaresProblem(with_form(problem, problem.discrepancy.form), f.tick))
    optima = [optimum.v[f.free] for optimum in search.ordinary_optima()]
    hints = np.vstack([*optima, posterior.reference.eta[0][f.free], own[:: -(-len(own) // _HINTS)]])
    works = np.isfinite(f.values(hints)).all(axis=1)
    if not works.any():
        raise ValueError(f"f cannot be evaluated on these rows of x: {f.simulator.tally.first}.")
    return hints[works]


def _usable(targets: Array) -> Array:
    """Each draw that is not finite gives way to the last that is, as if its chain had stayed there."""
    finite = np.isfinite(np.sum(targets**2, axis=1))
    if not finite.any():
        raise ValueError("Reality has no finite prediction on these rows of x. Choose rows nearer the data.")
    return targets[np.maximum.accumulate(np.where(finite, np.arange(len(finite)), finite.argmax()))]


def _warn_of(found: Nearest, labels: list[str]) -> None:
    if found.undetermined.any():
        names = listing(np.array(labels)[found.undetermined])
        warn(
            f"Many values of {names} bring f equally close to reality on these rows, so closest() gives those "
            "nearest to the posterior's own. Use more rows of x, or hold one of these parameters fixed."
        )
    if found.blocked.mean() > _BLOCKED:
        warn(
            f"For {found.blocked.mean():.0%} of the draws, f fails on the way to the closest eta, so closest() "
            "stops at the edge of where f works. Mend f there, or narrow the priors to where it works."
        )
