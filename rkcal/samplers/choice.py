"""The engine that suits a problem, or the one that the user named."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
from numba.core import event

from rkcal.core import Tick
from rkcal.inference.modes import Modes
from rkcal.inference.posterior import Statistics
from rkcal.samplers.density import Density, held
from rkcal.samplers.hamiltonian import SurrogateHamiltonian
from rkcal.samplers.interface import Engine, Run, Settings, Unavailable
from rkcal.samplers.nuts import CompiledNuts, PythonNuts
from rkcal.samplers.probes import around_modes
from rkcal.simulators.interface import DifferentiableResponse, Response
from rkcal.simulators.traced import TracedResponse


class ExactDraws(Engine):
    """Only a flat β is free, and its posterior is normal."""

    name = "exact draws"

    def __init__(self, density: Density, modes: Modes) -> None:
        self.density = density
        self.modes = modes
        self.response = modes.problem.response

    def run(self, settings: Settings, rng: np.random.Generator, title: str, show: bool) -> Run:
        problem, mode = self.modes.problem, self.modes.best
        moments = held(mode.values)(mode.v[problem.layout.eta])
        assert moments is not None
        moments = moments._replace(covariance=problem.f_covariance(mode.v))
        shape = (settings.chains, settings.draws)
        statistics: Statistics = {"diverging": np.zeros(shape, bool), "lp": np.zeros(shape)}
        f_at_draws = [lambda _: moments] * (settings.chains * settings.draws)
        return Run(self.density.completed(np.empty((*shape, 0)), f_at_draws, statistics, rng))


class _Ticker(event.Listener):
    """Moves the progress bar while Numba compiles."""

    def __init__(self, tick: Tick) -> None:
        self.tick = tick

    def on_start(self, _: event.Event) -> None:
        self.tick()

    def on_end(self, _: event.Event) -> None:
        pass


def quickest_engine(modes: Modes, may_trace: bool, tick: Tick = lambda: None) -> Engine:
    """The quickest exact engine. Unless `may_trace`, f only ever sees plain numbers."""
    with event.install_listener("numba:compile", _Ticker(tick)):
        density = Density(modes.problem, modes.best)
        if not len(density.indices):
            return ExactDraws(density, modes)
        response = _response(modes, may_trace)
        for build in _gradient_engines(density, response, modes):
            with suppress(Unavailable):
                return build()
        return SurrogateHamiltonian(density, response, modes)


def _response(modes: Modes, may_trace: bool) -> Response:
    problem = modes.problem
    if not len(problem.layout.free_eta) and not problem.simulator.uncertain:
        by_row_and_output = problem.stacking.split(modes.best.values).T
        return TracedResponse.constant(len(problem.layout.all_eta), by_row_and_output)
    if not may_trace:
        return problem.response
    return problem.simulator.differentiated(problem.sites.rows, problem.observed, around_modes(modes))


def _gradient_engines(density: Density, response: Response, modes: Modes) -> Iterator[Callable[[], Engine]]:
    """Those that can take this f, from the quickest down."""
    if isinstance(response, TracedResponse) and density.compilable:
        yield lambda: CompiledNuts(density, response, modes)
    if isinstance(response, DifferentiableResponse) and not (
        response.costly and len(modes.problem.layout.free_eta)
    ):
        yield lambda: PythonNuts(density, response, modes)
