"""`sample()`: find the modes, run an engine, check the chains, and run again if that is cheap and would help."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rkcal._feedback import progress, warn
from rkcal._interrupts import check_interrupt, deferred_interrupt, immediate_interrupt
from rkcal.core import Tick
from rkcal.core.threads import blas_threads
from rkcal.inference import checks
from rkcal.inference.budget import LONG, check_budget
from rkcal.inference.modes import Modes, find_modes
from rkcal.inference.posterior import Draws, ReferenceEvaluations, Sampled
from rkcal.model.problem import Problem
from rkcal.samplers.convergence import Convergence, stranded
from rkcal.samplers.interface import Engine, Run, Settings
from rkcal.samplers.probes import among_draws

TARGET_ACCEPT = 0.92

_MOST_RUNS = 4
_GRADIENTS_PER_MOVE = 10
_SLOW_GRADIENT = 0.02  # seconds; a quicker one cannot be timed well enough to warn by
# A run of at least this many draws, with R-hat below the second, only needs to be longer.
_FULL_RUN, _NEARLY_MIXED = 2000, 1.1
_REJECTION_CUT = 4  # after divergences, 1 − target_accept is divided by this


class _NotF(Exception):
    """The engine's tape or graph differs from f at the draws, so they are of another model."""


class _Job(NamedTuple):
    """The arguments of `sample` that hold for any form of f."""

    build_engine: Callable[[Modes, Tick], Engine]
    settings: Settings
    careful: bool
    rng: np.random.Generator
    show: bool


class _Checked(NamedTuple):
    draws: Draws
    convergence: Convergence
    model_notes: list[str]  # warnings that another run would not mend
    chain_notes: list[str]


@deferred_interrupt()
def sample(
    problem: Problem,
    build_engine: Callable[[Modes, Tick], Engine],
    settings: Settings,
    careful: bool,
    rng: np.random.Generator,
    show: bool,
) -> Sampled:
    """With `careful`, a cheap run that is nearly sound is repeated with smaller steps or longer chains.

    If a tape or graph of f proves to differ from f at the draws, f is sampled again as a black box.
    """
    check_budget(problem, "sample", settings.moves)
    if not len(problem.layout.free):
        raise ValueError("Every parameter is fixed, so there is nothing to sample. Use fit().")
    with blas_threads(0), np.errstate(all="ignore"):
        with progress("Finding the modes", show=show) as bar, immediate_interrupt():
            modes = find_modes(problem.fresh(), tick=bar.update)
        job = _Job(build_engine, settings, careful, rng, show)
        try:
            return _sample_from(modes, job)
        except _NotF:
            black_box = replace(modes.problem, simulator=modes.problem.simulator.as_black_box())
            return _sample_from(modes._replace(problem=black_box), job)


def _sample_from(modes: Modes, job: _Job) -> Sampled:
    """Raises `_NotF` as soon as a run shows that the engine's form of f is wrong."""
    with progress("Compiling", show=job.show) as bar, immediate_interrupt():
        engine = job.build_engine(modes, bar.update)
    check_interrupt()
    _announce_if_slow(engine, job.settings)
    settings = job.settings._replace(thin=engine.thinning if job.careful else 1)
    run = engine.run(settings, job.rng, "Sampling", job.show)
    _require_agreement(engine, run, modes.problem)
    checked = _check(run, modes, settings)
    for _ in range(_MOST_RUNS - 1 if job.careful and engine.repeatable else 0):
        if not _worth_repeating(checked, settings):
            break
        settings = _more_careful(checked, settings)
        try:
            with deferred_interrupt():
                check_interrupt()
                run = engine.run(settings, job.rng, "Sampling again, with more care", job.show)
        except KeyboardInterrupt:
            break
        if run.interrupted:  # the whole of the earlier run is worth more
            break
        _require_agreement(engine, run, modes.problem)
        checked = _check(run, modes, settings)
    reference = ReferenceEvaluations.of(modes.problem, modes.best.v, modes.best.values)
    return Sampled(
        modes.problem, reference, checked.model_notes + checked.chain_notes, checked.draws, engine.name
    )


def _require_agreement(engine: Engine, run: Run, problem: Problem) -> None:
    if engine.response.agrees_at(among_draws(problem, run.draws.v)):
        return
    if run.interrupted:  # there are no draws of f to return, and the user has asked to stop
        raise KeyboardInterrupt
    raise _NotF


def _announce_if_slow(engine: Engine, settings: Settings) -> None:
    seconds = _GRADIENTS_PER_MOVE * engine.seconds * settings.moves
    if engine.seconds > _SLOW_GRADIENT and seconds > 2 * LONG:
        warn(
            f"sample() will need roughly {seconds / 60:.0f} minutes of processor time. fit() is far quicker."
        )


def _check(run: Run, modes: Modes, settings: Settings) -> _Checked:
    problem, draws = modes.problem, run.draws
    typical = np.median(draws.v, axis=(0, 1))
    notes = []
    if run.interrupted:
        chains, length = draws.v.shape[:2]
        notes.append(f"Sampling was interrupted: this is {chains} chain(s) of {length} draws.")
    notes += checks.of_search(modes)
    notes += checks.of_unweighed_modes(modes, draws.v)
    notes += checks.of_bounds(problem, modes.best, typical)
    notes += checks.of_estimates(problem, typical, hyperpriors=True)
    notes += checks.of_failures(problem, draws.v.reshape(-1, problem.layout.size))
    convergence = Convergence.of(problem, draws)
    chain_notes = convergence.notes(problem.simulator.tally.failures, settings.target_accept)
    return _Checked(draws, convergence, notes, chain_notes)


def _nearly_mixed(checked: _Checked, settings: Settings) -> bool:
    full = settings.chains * settings.draws >= _FULL_RUN
    return full and checked.convergence.table["r_hat"].max() < _NEARLY_MIXED


def _worth_repeating(checked: _Checked, settings: Settings) -> bool:
    if checked.model_notes or not checked.chain_notes:
        return False
    return (
        bool(checked.convergence.divergences) or _nearly_mixed(checked, settings) or stranded(checked.draws)
    )


def _more_careful(checked: _Checked, settings: Settings) -> Settings:
    if checked.convergence.divergences:
        settings = settings._replace(target_accept=1 - (1 - settings.target_accept) / _REJECTION_CUT)
    if _nearly_mixed(checked, settings) and not checked.convergence.mixed:
        settings = settings._replace(thin=2 * settings.thin)
    return settings
