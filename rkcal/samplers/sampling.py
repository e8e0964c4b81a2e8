"""`sample()`: find the modes, run an engine, check the chains, and go on while that would help."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rkcal._feedback import progress
from rkcal._interrupts import check_interrupt, deferred_interrupt, immediate_interrupt
from rkcal.core import Tick
from rkcal.core.threads import blas_threads
from rkcal.inference import checks
from rkcal.inference.budget import check_budget
from rkcal.inference.modes import DISTINCT, Modes, find_modes
from rkcal.inference.posterior import MODE, Draws, ReferenceEvaluations, Sampled
from rkcal.model.problem import Problem
from rkcal.samplers.convergence import Convergence, stranded
from rkcal.samplers.interface import Engine, Run, Settings
from rkcal.samplers.probes import among_draws
from rkcal.simulators.calls import NO_CREW, Crew

DRAWS, MOST_DRAWS = 1000, 8000  # of each chain, where the user gave no number
TARGET_ACCEPT = 0.92

_MOST_RUNS = 5
# A run of at least this many draws, with R-hat below the second, only needs to be longer.
_FULL_RUN, _NEARLY_MIXED = 2000, 1.1
_MOST_THINNING, _MOST_ACCEPT = 8, 0.99
_REJECTION_CUT = 4  # after divergences, 1 − target_accept is divided by this

EngineBuilder = Callable[[Modes, Settings, np.random.Generator, Tick], Engine]


class _NotF(Exception):
    """The engine's tape or graph differs from f at the draws, so they are of another model."""


class Job(NamedTuple):
    build_engine: EngineBuilder
    settings: Settings
    open_ended: bool  # whether chains that have not converged may get more draws
    careful: bool  # whether a cheap run that is nearly sound may be repeated, thinned or with smaller steps
    rng: np.random.Generator
    show: bool
    crew: Crew = NO_CREW  # the problem's. Ctrl-C may end its workers, so it is then dismissed.


@deferred_interrupt()
def sample(problem: Problem, job: Job) -> Sampled:
    """If a tape or graph of f proves to differ from f at the draws, f is sampled again as a black box."""
    check_budget(problem, "sample", job.settings.chains * (job.settings.tune + job.settings.draws))
    if not len(problem.layout.free):
        raise ValueError("Every parameter is fixed, so there is nothing to sample. Use fit().")
    with blas_threads(0), np.errstate(all="ignore"):
        with progress("Finding the modes", show=job.show) as bar, immediate_interrupt():
            modes = find_modes(problem.fresh(), tick=bar.update)
        try:
            return _sample_from(modes, job)
        except _NotF:
            black_box = replace(modes.problem, simulator=modes.problem.simulator.as_black_box())
            return _sample_from(modes._replace(problem=black_box), job)


def _sample_from(modes: Modes, job: Job) -> Sampled:
    """Raises `_NotF` as soon as a run shows that the engine's form of f is wrong."""
    problem = modes.problem
    with progress("Warming up", show=job.show) as bar, immediate_interrupt():
        engine = job.build_engine(modes, job.settings, job.rng, bar.update)
    settings = job.settings._replace(thin=engine.thinning if job.careful else 1)
    run = _run(engine, settings, job, "Sampling", problem)
    for _ in range(_MOST_RUNS - 1):
        convergence = Convergence.of(problem, run.draws)
        full = run.draws.v[..., 0].size >= _FULL_RUN
        try:
            with immediate_interrupt():
                following = (
                    engine.successor() if full and convergence.far_off and not run.interrupted else engine
                )
            wanted = (
                _next_settings(engine, run.draws, settings, job, modes)
                if following is engine
                else job.settings
            )
            if run.interrupted or (following is engine and wanted == settings):
                break
            with deferred_interrupt():
                longer = _run(following, wanted, job, convergence.shortfall(), problem)
        except KeyboardInterrupt:
            job.crew.dismiss()
            break
        if longer.interrupted and longer.draws.v.size <= run.draws.v.size:  # the earlier run is worth more
            break
        engine, run, settings = following, longer, wanted
    if len(modes.heavy(DISTINCT)) > 1:
        run.draws.statistics[MODE] = modes.nearest(run.draws.v)
    reference = ReferenceEvaluations.of(problem, modes.best.v, modes.best.values)
    return Sampled(problem, reference, _notes(engine, run, modes, settings), run.draws, engine.name)


def _run(engine: Engine, settings: Settings, job: Job, title: str, problem: Problem) -> Run:
    check_interrupt()
    run = engine.run(settings, job.rng, title, job.show)
    if run.interrupted:
        job.crew.dismiss()
    if engine.response.agrees_at(among_draws(problem, run.draws.v)):
        return run
    if run.interrupted:  # there are no draws of f to return, and the user has asked to stop
        raise KeyboardInterrupt
    raise _NotF


def _next_settings(engine: Engine, draws: Draws, settings: Settings, job: Job, modes: Modes) -> Settings:
    """Those of another run, or the same ones if none is called for."""
    convergence = Convergence.of(modes.problem, draws)
    if not engine.weighs_modes and (stranded(draws) or checks.of_unweighed_modes(modes, draws.v)):
        return settings
    repeat = job.careful and engine.repeatable
    if repeat and convergence.divergences and settings.target_accept < _MOST_ACCEPT:
        return settings._replace(target_accept=1 - (1 - settings.target_accept) / _REJECTION_CUT)
    if job.open_ended:
        return settings if convergence.finished else _doubled(settings, convergence)
    nearly = (
        settings.chains * settings.draws >= _FULL_RUN and convergence.table["r_hat"].max() < _NEARLY_MIXED
    )
    longer = repeat and nearly and not convergence.mixed and settings.thin < _MOST_THINNING * engine.thinning
    return settings._replace(thin=2 * settings.thin) if longer else settings


def _doubled(settings: Settings, convergence: Convergence) -> Settings:
    """Twice the draws, up to the cap. No number of further draws would dilute a long stretch of a stuck chain."""
    if settings.draws >= MOST_DRAWS:
        return settings
    return settings._replace(draws=min(2 * settings.draws, MOST_DRAWS), afresh=convergence.far_off)


def _notes(engine: Engine, run: Run, modes: Modes, settings: Settings) -> list[str]:
    problem, v = modes.problem, run.draws.v
    typical = np.median(v, axis=(0, 1))
    stopped = f"Sampling was interrupted: this is {v.shape[0]} chain(s) of {v.shape[1]} draws."
    failing = checks.of_failures(problem, v.reshape(-1, v.shape[-1]))
    return [
        *([stopped] if run.interrupted else []),
        *checks.of_search(modes),
        *([] if engine.weighs_modes else checks.of_unweighed_modes(modes, v)),
        *(
            []
            if engine.weighs_levels
            else checks.of_level_rivals(problem, modes.best, "The chains may not weigh them")
        ),
        *checks.of_bounds(problem, modes.best, typical),
        *checks.of_estimates(problem, typical, hyperpriors=True),
        *failing,
        *checks.of_guesswork(modes, v.reshape(-1, v.shape[-1])),
        *Convergence.of(problem, run.draws).notes(bool(failing), settings.target_accept),
    ]
