"""The engine: a warm-up that fits the proposal of the common coordinates, and then the chains."""

import numpy as np

from rkcal._feedback import progress
from rkcal._interrupts import deferred_interrupt
from rkcal.core import Array, Tick
from rkcal.core.student import StudentMixture, tempered
from rkcal.inference.budget import Forecast
from rkcal.inference.modes import Modes, level_probes
from rkcal.inference.posterior import KEPT_VALUES, Draws, Statistics
from rkcal.samplers.interface import Engine, Run, Settings
from rkcal.samplers.levels.chart import LevelChart, States
from rkcal.samplers.levels.moves import LevelMoves
from rkcal.samplers.warm_up import axis_widths
from rkcal.simulators.black_box import ReplayedResponse
from rkcal.simulators.interface import Response

_DEEP_TAPE = 200  # stages, beyond which Numba runs a tape faster than NumPy
# A cheap model gets more chains in the warm-up, and more candidates for each move. Its cost is in sites.
_CHEAP, _CROWD, _CANDIDATES = 1000, 32, 6
_DENSE_COST = 0.007  # for each entry of a covariance matrix
_LEAST_CROWD = 8
_TAPED_REPEATS = 2  # of the levels' moves, which then cost less than the others
_ROUND_SHARES = (0.08, 0.12, 0.2, 0.6)  # of the warm-up; the proposal is fitted again after each
_WARM_UP_SHARE = 0.6  # of `tune`
_MOST_REPEATS = 8
_LEAST_SWEEPS = 3
_THINNING = 3  # of the chains' states, for fitting


class LevelMetropolis(Engine):
    """Building it runs the warm-up. A later `run` learns from the one before, and continues its chains."""

    name = "Metropolis by level"

    def __init__(self, modes: Modes, settings: Settings, rng: np.random.Generator, tick: Tick) -> None:
        problem, mode = modes.problem, modes.best
        self.problem = problem
        self.response = _response(modes)
        self.chart = chart = LevelChart(problem, self.response, mode, settings.cores, tick)
        self.weighs_levels = chart.moves_each_level
        is_taped = isinstance(problem.response.untransformed, ReplayedResponse) or not len(
            problem.layout.free_eta
        )
        affordable = is_taped * _CHEAP / (problem.stacking.size + _DENSE_COST * problem.matrix_size**2)
        rivals = np.where(np.isnan(mode.level_rivals), mode.v, mode.level_rivals)
        hops = chart.space.of(rivals) - chart.space.of(mode.v)
        self.moves = LevelMoves(chart, hops, int(np.clip(affordable, 1, _CANDIDATES)), rng)
        self.moves.repeats = _TAPED_REPEATS if is_taped else 1
        crowd = max(int(np.clip(_LEAST_CROWD * affordable, _LEAST_CROWD, _CROWD)), settings.chains)
        states = self._starts(crowd, rng)
        self.moves.learning = True
        for share in _ROUND_SHARES:
            seen = []
            for _ in range(
                max(int(share * _WARM_UP_SHARE * settings.tune * settings.chains / crowd), _LEAST_SWEEPS)
            ):
                states = self.moves.sweep(states)[0]
                seen.append(states.coordinates[:, self.moves.common])
                tick()
            self._learn_from(np.array(seen))
            for proposal in self.moves.by_level:
                proposal.learn()
        self.moves.learning = False
        self._states = states.take(np.arange(settings.chains))
        self._kept: list[tuple[States, Array]] = []
        self._thin = settings.thin

    def _starts(self, count: int, rng: np.random.Generator) -> States:
        """Spread about the mode, as widely as the density falls along each common coordinate."""
        chart, moves, common = self.chart, self.moves, self.moves.common

        def at(offsets: Array) -> States:
            coordinates = np.tile(chart.centre, (len(offsets), 1))
            coordinates[:, common] += offsets
            parts = [chart.at(part, rng) for part in np.array_split(coordinates, -(-len(offsets) // count))]
            return States(*map(np.concatenate, zip(*parts, strict=True)))

        widths = axis_widths(lambda offsets: at(offsets).log_density, len(common))
        moves.proposal = StudentMixture.single(chart.centre[common], np.diag(widths))
        offsets = np.vstack([0 * widths, widths * rng.standard_normal((count, len(common)))])
        states = at(offsets)
        if not np.isfinite(states.log_density).any():
            raise ValueError(
                f"f fails almost everywhere near the best eta: {self.problem.simulator.tally.first}."
            )
        return states.take(rng.choice(len(offsets), count, p=tempered(states.log_density, count)))

    def _learn_from(self, common: Array) -> None:
        """Fit the proposal to the chains' common coordinates, as (draw, chain, coordinate)."""
        if common.size:
            points = common[::-_THINNING].reshape(-1, common.shape[-1])
            self.moves.proposal = self.moves.proposal.refitted(points, np.full(len(points), 1 / len(points)))

    @deferred_interrupt()
    def run(self, settings: Settings, rng: np.random.Generator, title: str, show: bool) -> Run:
        if self._kept:
            self._learn_from(np.array([states.coordinates for states, _ in self._kept]))
            self.moves.repeats = min(2 * self.moves.repeats, _MOST_REPEATS)  # it is single levels that stick
        if settings.thin != self._thin or settings.afresh:
            self._kept, self._thin = [], settings.thin
        interrupted = False
        with progress(title, settings.chains * settings.draws, show, delay=0) as bar:
            bar.update(settings.chains * len(self._kept))
            forecast = Forecast(len(self._kept))
            try:
                with deferred_interrupt():
                    while len(self._kept) < settings.draws:
                        self._advance(settings.thin)
                        bar.update(settings.chains)
                        forecast.update(len(self._kept), settings.draws)
            except KeyboardInterrupt:
                if not self._kept:
                    raise
                interrupted = True
        return Run(self._draws(rng), interrupted)

    def _advance(self, sweeps: int) -> None:
        for _ in range(sweeps):
            self._states, acceptance = self.moves.sweep(self._states)
        states = self._states
        values = states.values if self.problem.stacking.size <= KEPT_VALUES else states.values[:, :0].copy()
        lean = states._replace(
            w=states.w[:, :0].copy(), coordinates=states.coordinates[:, self.moves.common], values=values
        )
        self._kept.append((lean, acceptance))

    def _draws(self, rng: np.random.Generator) -> Draws:
        each, acceptance = zip(*self._kept, strict=True)
        states = States(*(np.stack(arrays, axis=1) for arrays in zip(*each, strict=True)))
        kinetic = rng.standard_gamma(len(self.chart.centre) / 2, states.log_density.shape)
        statistics: Statistics = {
            "lp": states.log_density,
            "energy": kinetic - states.log_density,
            "acceptance_rate": np.stack(acceptance, axis=1),
            "diverging": np.zeros(kinetic.shape, bool),
        }
        return Draws(states.v, states.geomean, states.values, statistics, means=states.means)


def _response(modes: Modes) -> Response:
    """The search's own form of f, which lets single levels fail."""
    problem = modes.problem
    response = problem.simulator.at(problem.sites.rows, needed=False)
    replayed = response.untransformed
    if isinstance(replayed, ReplayedResponse) and len(replayed.replay.stages) > _DEEP_TAPE:
        return problem.simulator.differentiated(problem.sites.rows, False, level_probes(modes))
    return response
