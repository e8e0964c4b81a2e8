"""The default engine: Metropolis–Hastings with a fitted global proposal, and local steps between its jumps.

Without an executor, f is only ever called from the calling thread, so it need be neither thread-safe nor picklable.
"""

import numpy as np
from tqdm import tqdm

from rkcal._feedback import progress
from rkcal._interrupts import deferred_interrupt, immediate_interrupt
from rkcal.core import Array, Tick
from rkcal.inference.bend import Bend
from rkcal.inference.budget import Forecast
from rkcal.inference.modes import Modes
from rkcal.inference.posterior import Draws, Statistics
from rkcal.model.batch import is_compilable
from rkcal.samplers.interface import CHEAP_SITES, Engine, Run, Settings
from rkcal.samplers.metropolis import Picked, States
from rkcal.samplers.target import Points, Target
from rkcal.samplers.warm_up import WarmUp
from rkcal.simulators.black_box import BlackBoxResponse
from rkcal.simulators.interface import Response

_LEAST_SHARE, _MOST_CHARTS = 1e-4, 12  # of the modes that get a chart; a share is only roughly known
# One draw may take this many evaluations, divided by the sites, within these limits. A clock would spoil the seed.
_AFFORDABLE_SITES, _LEAST_AFFORDABLE, _MOST_AFFORDABLE = 1500, 2, 32
_POOR_EFFICIENCY = 0.08  # of the first proposal, below which a ridge is looked for
_PYTHON_OVERHEAD = 150  # of an evaluation that is not compiled, in sites


class GlobalMetropolis(Engine):
    """Building it runs the warm-up. A later `run` learns from the one before, and continues its chains."""

    weighs_modes = True

    def __init__(
        self, modes: Modes, response: Response, settings: Settings, rng: np.random.Generator, tick: Tick
    ) -> None:
        problem = modes.problem
        self.modes = modes
        self.response = response
        screened = isinstance(response.untransformed, BlackBoxResponse) and len(problem.layout.free_eta) > 0
        self.name = "global Metropolis" + (", with a surrogate of f" if screened else "")
        charted, shares = zip(*modes.heavy(_LEAST_SHARE)[:_MOST_CHARTS], strict=True)
        sites = sum(len(block.stacked) for block in problem.blocks) if problem.matrix_size else 1
        one_by_one = problem.simulator.uncertain and not problem.simulator.untransformed.placed
        if one_by_one or (problem.processes and not is_compilable(problem)):
            sites += _PYTHON_OVERHEAD
        affordable = int(np.clip(_AFFORDABLE_SITES / sites, _LEAST_AFFORDABLE, _MOST_AFFORDABLE))
        self.repeatable = not (screened or problem.simulator.untransformed.placed) and sites < CHEAP_SITES

        def warm_up(bends: list[Bend]) -> WarmUp:
            target = Target(problem, response, charted, bends, settings.cores)
            return WarmUp(target, list(shares), screened, affordable, settings.chains * settings.tune, rng)

        self.warm_up = warm_up([])
        bends = Bend.found(modes, tick) if self.warm_up.first_efficiency < _POOR_EFFICIENCY else []
        if bends:
            self.warm_up = warm_up(bends)
        self.warm_up.run(tick)
        self._kept: list[tuple[Points, Array]] = []  # stretches of draws, and their acceptance rates
        self._thin = settings.thin
        self._picked: Picked | None = None  # the next stretch's candidates

    @deferred_interrupt()
    def run(self, settings: Settings, rng: np.random.Generator, title: str, show: bool) -> Run:
        if self._kept:
            with immediate_interrupt():
                self.warm_up.revisit(Points.joined([points for points, _ in self._kept]))
                self.warm_up.run(lambda: None)
        if settings.thin != self._thin or settings.afresh:
            self._kept, self._thin = [], settings.thin
        self._picked = None
        tally = self.warm_up.target.problem.simulator.tally
        failures, interrupted = tally.failures, False
        with progress(title, settings.chains * settings.draws, show, delay=0) as bar:
            bar.update(self._made)
            forecast = Forecast(self._made)
            states = self.warm_up.starts(settings.chains)
            if self._kept:
                states = self.warm_up.resumed(self._kept[-1][0].take(slice(-settings.chains, None)))
            try:
                with deferred_interrupt():
                    while self._made < bar.total:
                        states = self._advance(states, settings, bar)
                        failures = tally.failures
                        forecast.update(self._made, bar.total)
            except KeyboardInterrupt:
                if not self._kept:
                    raise
                tally.failures, interrupted = failures, True  # a call that Ctrl-C cut short is no fault of f
        return Run(self._draws(settings.chains, rng), interrupted)

    @property
    def _made(self) -> int:
        return sum(len(rates) for _, rates in self._kept)

    def _advance(self, states: States, settings: Settings, bar: tqdm) -> States:
        """A walk, and then jumps until the next is due.

        A black box's candidates are picked one stretch ahead, so that any workers have them to go on with.
        """
        moves, schedule, chains = self.warm_up.moves, self.warm_up.schedule, settings.chains
        left = settings.draws - self._made // chains
        draws = min(schedule.draws_between_walks, left)
        next_draws = min(schedule.draws_between_walks, left - draws)
        jumps = schedule.jumps * settings.thin
        picked = self._picked
        self._picked = moves.pick(next_draws * jumps * chains) if moves.screened and next_draws else None
        for _ in range(settings.thin):
            states = moves.walk(states, schedule.steps).states
        if self._picked is not None:
            moves.target.expect(self._picked.chart, self._picked.coordinates)
        if moves.screened and draws > 1:  # new rivals, since a lucky one would hold its chain back
            states = self.warm_up.resumed(states.points)
        jumped = moves.jump(states, draws, jumps, picked)
        self._kept.append((jumped.states.points, jumped.acceptance))
        bar.update(draws * chains)
        return jumped.states.take(np.arange(-chains, 0))

    def _draws(self, chains: int, rng: np.random.Generator) -> Draws:
        by_chain = np.arange(self._made).reshape(-1, chains).T
        points = Points.joined([points for points, _ in self._kept]).take(by_chain)
        # The energy is that of the draw with a fresh momentum, which is what Hamiltonian samplers report.
        kinetic = rng.standard_gamma(points.coordinates.shape[-1] / 2, by_chain.shape)
        statistics: Statistics = {
            "lp": points.log_density,
            "energy": kinetic - points.log_density,
            "acceptance_rate": np.concatenate([rates for _, rates in self._kept])[by_chain],
            "diverging": np.zeros(by_chain.shape, bool),
        }
        return Draws(points.v, points.geomean, points.values, statistics, means=points.means)
