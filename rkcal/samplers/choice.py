"""The engine that suits a problem."""

import numpy as np
from numba.core import event

from rkcal.core import Tick
from rkcal.inference.modes import Modes
from rkcal.inference.posterior import KEPT_VALUES, Draws
from rkcal.model.batch import WhitenerBatch
from rkcal.samplers.global_engine import GlobalMetropolis
from rkcal.samplers.interface import Engine, Run, Settings
from rkcal.samplers.levels.engine import LevelMetropolis
from rkcal.samplers.probes import around_modes
from rkcal.simulators.interface import DifferentiableResponse, Response
from rkcal.simulators.traced import TracedResponse

_OFTEN_STUCK = 0.4  # the share of draws at which no jump succeeds


class ExactDraws(Engine):
    """Only a flat β is free, and its posterior is normal."""

    name = "exact draws"

    def __init__(self, modes: Modes) -> None:
        self.modes = modes
        self.response = modes.problem.response

    def run(self, settings: Settings, rng: np.random.Generator, title: str, show: bool) -> Run:
        problem, mode, shape = self.modes.problem, self.modes.best, (settings.chains, settings.draws)
        whitener = WhitenerBatch(problem, mode.v[None], problem.f_covariance, values=mode.values[None])
        residual = problem.residual(*mode.point)[None]
        v = np.tile(mode.v, (*shape, 1))
        for index in np.ndindex(shape):
            v[index][problem.layout.integrated] = whitener.trend_draws(residual, rng)[0]
        values = np.tile(mode.values if len(mode.values) <= KEPT_VALUES else [], (*shape, 1))
        geomean = np.tile(whitener.geomeans, (*shape, 1))
        return Run(Draws(v, geomean, values, {"diverging": np.zeros(shape, bool), "lp": np.zeros(shape)}))


class _Ticker(event.Listener):
    """Moves the progress bar while Numba compiles."""

    def __init__(self, tick: Tick) -> None:
        self.tick = tick

    def on_start(self, _: event.Event) -> None:
        self.tick()

    def on_end(self, _: event.Event) -> None:
        pass


def quickest_engine(
    may_trace: bool, modes: Modes, settings: Settings, rng: np.random.Generator, tick: Tick
) -> Engine:
    """The quickest exact engine. Unless `may_trace`, f only ever sees plain numbers."""
    with event.install_listener("numba:compile", _Ticker(tick)):
        if modes.problem.grouped:
            return LevelMetropolis(modes, settings, rng, tick)
        if not len(modes.problem.layout.sampled):
            if modes.problem.latent:  # β is then not normal
                from rkcal.samplers.pymc_engine import PyMCEngine

                return PyMCEngine(modes, {})
            return ExactDraws(modes)
        response = _response(modes, may_trace)
        # Where no mixture can follow the posterior, gradients can. But they weigh no modes and find no long tails.
        local = len(modes.heavy()) == 1 and not modes.best.tail_mass
        smooth = isinstance(response.untransformed, DifferentiableResponse)
        walled = modes.problem.simulator.untransformed.placed  # it rules η out abruptly
        if walled or not (local and may_trace and smooth):
            return GlobalMetropolis(modes, response, settings, rng, tick)
        engine = _BackedByNuts(modes, response, settings, rng, tick)
    return engine.successor() if engine.warm_up.schedule.stuck > _OFTEN_STUCK else engine


class _BackedByNuts(GlobalMetropolis):
    def successor(self) -> Engine:
        from rkcal.samplers.pymc_engine import PyMCEngine

        return PyMCEngine(self.modes, {})


def _response(modes: Modes, may_trace: bool) -> Response:
    problem = modes.problem
    if not len(problem.layout.free_eta) and not problem.simulator.uncertain:
        by_row_and_output = problem.stacking.split(modes.best.values).T
        return TracedResponse.constant(len(problem.layout.all_eta), by_row_and_output)
    if not may_trace:
        return problem.response
    return problem.simulator.differentiated(problem.sites.rows, problem.observed, around_modes(modes))
