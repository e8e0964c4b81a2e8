"""Leave out whole levels of a column, with each level's own parameters integrated out (Merkle and others 2019).

Importance sampling takes a level out of the common parameters. Where that fails, they are calibrated again.
"""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from rkcal._feedback import check_choice, tracked
from rkcal.core import Array, Index
from rkcal.inference.posterior import Approximate, Posterior
from rkcal.model.noise.interface import NO_LEVEL
from rkcal.model.noise.normal import ExactData
from rkcal.model.problem import Problem
from rkcal.results.held_out_blocks import HeldOutBlocks, Unexplained, parts_replicates
from rkcal.results.leave_one_out import LeaveOneOut, importance_weights, reliable_k, resampled
from rkcal.results.level_trials import Family, LevelTrials, own_families
from rkcal.results.new_levels import strata
from rkcal.results.passes import quickest
from rkcal.results.pointwise import Observations, slices, thinning
from rkcal.results.refits import can_refit, on_all_rows, refitted

MOST_REFITS = 10
# Correlated sites, whose whole covariance is inverted: once after `fit()`, and at each draw after `sample()`.
_MOST_TIED_AFTER_FIT, _MOST_TIED_AFTER_SAMPLE = 5_000, 2_000

_DRAWS = 1000
_TRIALS, _BLACK_BOX_TRIALS = 24, 8  # for each draw
_BATCH_NUMBERS = 2_000_000


def levels_of_rows(problems: Mapping[Hashable, Problem], column: object) -> Index:
    """Number the rows of y by their level in a column that any of these models has. Gaps get −1.

    Raises `ValueError` if a model cannot leave those levels out.
    """
    if pd.api.types.is_list_like(column) and not isinstance(column, tuple):
        name = getattr(column, "name", None)
        example = f", such as leave_out={name!r}" if isinstance(name, str) else ""
        raise TypeError(f"leave_out takes the name of a column of x{example}, and not its values.")
    tables = [problem.x for problem in problems.values() if problem.x is not None]
    names = list(dict.fromkeys(name for x in tables for name in x.names))
    if isinstance(column, int | np.integer) and str(column) not in names and tables:
        column = tables[0].names[tables[0].position(column, "leave_out")]
    if str(column) not in names:
        check_choice("leave_out", column, ["row", "site", "future", *names])
    x = next(x for x in tables if str(column) in x.names)
    measured = ~np.isnan(next(iter(problems.values())).y.values).all(axis=1)
    levels = np.full(len(measured), -1)
    levels[measured] = pd.factorize(x.values[measured, x.names.index(str(column))], sort=True)[0]
    if levels.max() < 1:
        raise ValueError(
            f"The column {column!r} has one level, so it cannot be left out. Use leave_out='row'."
        )
    for name, problem in problems.items():
        reason = _obstacle(problem, levels)
        if reason:
            raise ValueError(f"leave_out={column!r} cannot be used for {name!r}: {reason}")
    return levels


def check_size(posterior: Posterior) -> None:
    """Raises `ValueError` if there are too many correlated sites to leave levels out."""
    size = posterior.problem.matrix_size
    if size > (_MOST_TIED_AFTER_FIT if isinstance(posterior, Approximate) else _MOST_TIED_AFTER_SAMPLE):
        raise ValueError(
            f"With a discrepancy or correlated noise, levels can be left out of {_MOST_TIED_AFTER_FIT:,} sites after "
            f"fit() and {_MOST_TIED_AFTER_SAMPLE:,} after sample(), but there are {size:,}. Use leave_out='future', "
            "'site' or 'row', or fewer rows."
        )


def _obstacle(problem: Problem, levels: Index) -> str:
    for output in problem.outputs:
        noise = output.noise
        if not noise.leaves_out_rows:
            return (
                "it has a known covariance and replicates, whose means mix the levels. Add a column to x that "
                "tells the replicates apart, and leave it out of discrepancy_inputs."
            )
        hidden = noise.latent and (problem.processes or problem.coupled)
        if (hidden or isinstance(noise, ExactData)) and parts_replicates(output, levels):
            which = f"{noise.kind} noise and a discrepancy or an emulator" if hidden else "sigma=0"
            return (
                f"with {which}, replicates can be left out only together, and some are in different levels. Add "
                "that column to its x."
            )
    for family in own_families(problem, levels):
        if family.population is None and not family.prior.proper:
            return (
                f"{family.name} has an improper prior under rkcal.per, which predicts nothing of a new level. "
                "Give it a proper one, or use rkcal.pooled."
            )
    return ""


class _LeftOut(NamedTuple):
    """Each array has a row for each draw."""

    log_density: Array  # of each level
    v: Array  # with the levels' own values drawn anew
    values: Array  # f there
    unexplained: Unexplained


def leave_levels_out(
    posterior: Posterior, efficiency: float, level_of_row: Index, level: float
) -> LeaveOneOut:
    """`efficiency` is the draws' ESS over their number, and `level` the probability of an interval."""
    check_size(posterior)
    problem, draws = posterior.problem, _thinned(posterior)
    observations, families = Observations(problem), own_families(problem, level_of_row)
    of_observation = level_of_row[observations.rows]
    trials = LevelTrials(posterior, families, np.bincount(of_observation)) if families else None
    blocks = HeldOutBlocks(posterior, level_of_row)
    found = _left_out(blocks, draws, trials, first_trial=0)
    efficiency = min(efficiency * len(posterior.flat) / len(draws), 1)
    weights, elpd, pareto_k = importance_weights(found.log_density, efficiency)
    predictions = _predictions(blocks, found, weights, of_observation, level)
    failed, refits = np.flatnonzero(pareto_k > reliable_k(len(draws))), 0
    if len(failed) > MOST_REFITS or not can_refit(posterior):
        failed = failed[:0]
    for block in tracked(failed.tolist(), "Refitting"):
        with suppress(ValueError):  # the other levels do not determine the model, so the high k stands
            refit = on_all_rows(refitted(posterior, level_of_row != block), problem)
            blocks, own = HeldOutBlocks(refit, level_of_row), of_observation == block
            # The first trial is the refit's own draw of the level, which does not come from the proposal.
            found = _left_out(blocks, _thinned(refit), trials and trials.about(refit.flat), first_trial=1)
            even = np.full(found.log_density.shape, 1 / len(found.v))
            predictions[:, own] = _predictions(blocks, found, even, of_observation, level)[:, own]
            elpd[block] = logsumexp(found.log_density[:, block], b=even[:, block])
            pareto_k[block] = 0
            refits += 1
    mean, lower, upper, below = predictions
    return LeaveOneOut(elpd, pareto_k, mean, lower, upper, below, len(draws), refits)


def _thinned(posterior: Posterior) -> Index:
    total = len(posterior.flat)
    return np.linspace(0, total - 1, min(len(posterior.flat[thinning(posterior)]), _DRAWS)).astype(int)


def _left_out(blocks: HeldOutBlocks, draws: Index, trials: LevelTrials | None, first_trial: int) -> _LeftOut:
    if trials is None:
        return _as_drawn(blocks, draws, first_trial)
    return _integrated(blocks, draws, trials, first_trial)


def _predictions(
    blocks: HeldOutBlocks, found: _LeftOut, of_draws: Array, of_observation: Index, level: float
) -> Array:
    """The rows `mean`, `lower`, `upper` and `below` of `LeaveOneOut`, from weights as (draw, level)."""
    problem = blocks.posterior.problem
    observations = Observations(problem)
    mean, lower, upper, below = predictions = np.zeros((4, len(observations)))
    tails = np.array([1 - level, 1 + level]) / 2
    for output in blocks.problem.outputs:
        noise, parameters = output.noise, found.v[:, output.indices.noise]
        transform, own = problem.transforms[output.column], observations.of(output)
        for rows in slices(len(own), len(parameters)):
            numbers = own[rows]
            held_out = blocks.predicted(output, rows, found.v, found.values, found.unexplained)
            # f may fail far out in a population.
            works = np.isfinite(held_out.mean) & np.isfinite(held_out.sd)
            held_out = held_out._replace(
                mean=np.where(works, held_out.mean, 0), sd=np.where(works, held_out.sd, 1)
            )
            weights = of_draws[:, of_observation[numbers]] * works
            weights /= weights.sum(axis=0)
            mean[numbers] = transform.inverse(np.sum(weights * held_out.mean, axis=0))
            predictive = resampled(held_out, parameters, weights)
            lower[numbers], upper[numbers] = noise.quantiles(predictive, tails, transform)
            below[numbers] = np.sum(weights * noise.below(held_out, parameters, rows), axis=0)
    return predictions


def _batches(blocks: HeldOutBlocks, count: int, trials: int) -> list[slice]:
    size = max(_BATCH_NUMBERS // (trials * blocks.numbers_per_trial), 1)
    return [slice(start, start + size) for start in range(0, count, size)]


def _log_mean(by_trial: Array) -> Array:
    return logsumexp(by_trial, axis=1) - np.log(by_trial.shape[1])


def _joined(parts: list[Unexplained]) -> Unexplained:
    return Unexplained(*map(np.concatenate, zip(*parts, strict=True)))


def _as_drawn(blocks: HeldOutBlocks, draws: Index, first_trial: int) -> _LeftOut:
    """Where no parameter belongs to one level."""
    posterior = blocks.posterior
    v, values = posterior.flat[draws], np.array([posterior.values(i) for i in draws])
    log_density, unexplained = np.empty((len(draws), blocks.count)), []
    count = _TRIALS if blocks.hidden.any() else 1
    for part in tracked(_batches(blocks, len(draws), count), "Leaving out"):
        trials, f = (np.repeat(one[part, None], count, axis=1) for one in (v, values))
        level = NO_LEVEL if isinstance(posterior, Approximate) else f
        densities, rest = blocks.log_densities(draws[part], trials, f, level)
        log_density[part] = _log_mean(densities[:, first_trial:] if count > 1 else densities)
        unexplained.append(rest)
    return _LeftOut(log_density, v, values, _joined(unexplained))


def _integrated(blocks: HeldOutBlocks, draws: Index, own: LevelTrials, first_trial: int) -> _LeftOut:
    posterior, problem = blocks.posterior, blocks.posterior.problem
    eta, size = problem.layout.eta, problem.stacking.size
    anew = own.from_population(posterior.flat[draws], _probabilities(own.families, len(draws)))
    moves_eta = any(family.indices[0] < eta.stop for family in own.families)
    if moves_eta:
        response, taped = quickest(problem, problem.simulator.fresh(), problem.sites.rows, anew[:, eta])
        values, count = response.values_at_each(anew[:, eta], size), _TRIALS if taped else _BLACK_BOX_TRIALS
    else:
        values, count = np.array([posterior.values(i) for i in draws]), _TRIALS
    log_density, unexplained = np.empty((len(draws), blocks.count)), []
    rng = np.random.default_rng(0)
    for part in tracked(_batches(blocks, len(draws), count), "Leaving out"):
        v, log_ratios = own.trials(draws[part], count, rng)
        if moves_eta:
            f = response.values_at_each(v.reshape(-1, v.shape[-1])[:, eta], size).reshape(-1, count, size)
        else:
            f = np.repeat(values[part, None], count, axis=1)
        densities, rest = blocks.log_densities(draws[part], v, f, f)
        log_density[part] = _log_mean((densities + log_ratios)[:, first_trial:])
        unexplained.append(rest)
    # After `fit()`, f may fail at a draw and at all its trials. Such a draw gets an ordinary weight.
    log_density = np.where(np.isfinite(log_density), log_density, np.median(log_density, axis=0))
    return _LeftOut(log_density, anew, values, _joined(unexplained))


def _probabilities(families: list[Family], count: int) -> Array:
    """Even ones, as (draw, own value). Each block is predicted on its own, so the blocks may share them."""
    seen: dict[int, int] = {}
    dimensions = []
    for block in np.concatenate([family.blocks for family in families]).tolist():
        seen[block] = seen.get(block, -1) + 1
        dimensions.append(seen[block])
    return strata(count, max(dimensions) + 1)[:, dimensions]
