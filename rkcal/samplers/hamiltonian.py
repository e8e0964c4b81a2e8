"""Exact MCMC for a black box or a large emulator, with one call of it for each draw.

The surrogate is refitted during the warm-up and then frozen. The chains take turns in the calling thread, so
f need be neither thread-safe nor picklable.
"""

import itertools
import time

import numpy as np
from tqdm import tqdm

from rkcal._feedback import progress
from rkcal._interrupts import check_interrupt, deferred_interrupt, immediate_interrupt
from rkcal.core import Array
from rkcal.inference.modes import Modes
from rkcal.inference.posterior import Draws, Statistics
from rkcal.samplers.density import Density, held
from rkcal.samplers.interface import CHEAP, Engine, Run, Settings
from rkcal.samplers.transition import Move, State, SurrogateTransition
from rkcal.simulators.interface import DifferentiableResponse, Response

_REFITS = (0.03, 0.08, 0.16, 0.3, 0.5, 0.8)  # shares of the warm-up
# The first surrogate needs points near the modes, beyond them, and for a long tail all over the prior.
_NEAR_POINTS, _NEAR_POINTS_PER_ETA, _TRIES_PER_POINT = 12, 8, 50
_BEYOND_SD = 2.5
_PRIOR_POINTS_PER_ETA, _PRIOR_SD = 60, 1.3


def _adaptation_rate(moves: int) -> float:
    """A Robbins–Monro schedule, over the moves since the last refit."""
    return 1.5 / (10 + moves) ** 0.7


class _Chains:
    """Chains that can be run on."""

    def __init__(self, transition: SurrogateTransition, modes: Modes, settings: Settings) -> None:
        self.transition = transition
        self.settings = settings
        self.history: list[list[Move]] = []  # after the warm-up, with a move of each chain in each entry
        self.states = self._starts(modes)[: settings.chains]
        self._explore(len(modes.problem.layout.free_eta))
        transition.refit([])

    def _starts(self, modes: Modes) -> list[State]:
        transition, problem = self.transition, modes.problem
        wanted = max(self.settings.chains, _NEAR_POINTS + _NEAR_POINTS_PER_ETA * len(problem.layout.free_eta))
        states = []
        for mode, _ in itertools.islice(itertools.cycle(modes.heavy()), _TRIES_PER_POINT * wanted):
            state = transition.evaluate(transition.density.start(mode, transition.rng), learn=True)
            if state is not None:
                states.append(state)
            if len(states) == wanted:
                return states
        raise ValueError(f"f fails almost everywhere near the best eta: {problem.simulator.tally.first}.")

    def _explore(self, n_eta: int) -> None:
        transition, rng = self.transition, self.transition.rng
        for state in self.states * (2 + n_eta):
            transition.evaluate(state.z + rng.normal(0, _BEYOND_SD, len(state.z)), learn=True)
        if transition.long_tail:
            for standard in rng.normal(
                0, _PRIOR_SD, (_PRIOR_POINTS_PER_ETA * n_eta, len(transition.broad.mean))
            ):
                transition.evaluate(transition.broad.placed(self.states[0].z, standard), learn=True)
            transition.permanent, transition.recent = transition.recent, []

    @np.errstate(all="ignore")
    def advance(self, rate: float, bar: tqdm) -> list[Move]:
        moves = []
        for state in self.states:
            moves.append(self.transition.advance(state, rate))
            check_interrupt()  # Ctrl-C may have stopped f's own program, so this move is not kept
        self.states = [move.state for move in moves]
        bar.update(len(moves))
        return moves

    def warm_up(self, bar: tqdm) -> None:
        refits = {int(share * self.settings.tune) for share in _REFITS} - {0}
        visited: list[Array] = []
        for i in range(self.settings.tune):
            if i in refits:
                self.transition.refit(visited)
                visited = []
            moves = self.advance(_adaptation_rate(len(visited) + len(self.states)), bar)
            visited.extend(move.state.z for move in moves)

    def fall_short_of(self, settings: Settings) -> bool:
        """Whether these settings ask for the same chains, only longer."""
        same = settings.target_accept == self.settings.target_accept
        return same and len(self.history) < settings.draws * settings.thin

    def draws(self, thin: int, rng: np.random.Generator) -> Draws:
        """Every `thin`th move."""
        history = self.history[: len(self.history) // thin * thin]
        chains = list(zip(*history, strict=True))
        kept = [move.state for chain in chains for move in chain[thin - 1 :: thin]]
        shape = (len(chains), len(history) // thin)
        diverged = np.reshape([[move.diverged for move in chain] for chain in chains], (*shape, thin))
        acceptance = np.reshape([[move.acceptance for move in chain] for chain in chains], (*shape, thin))
        statistics: Statistics = {
            "lp": np.reshape([state.log_density for state in kept], shape),
            "diverging": np.asarray(diverged.any(axis=2)),
            "acceptance_rate": acceptance.mean(axis=2),
        }
        z = np.reshape([state.z for state in kept], (*shape, -1))
        f_at_draws = [self.transition.f_given(state.part) for state in kept]
        return self.transition.density.completed(z, f_at_draws, statistics, rng)


class SurrogateHamiltonian(Engine):
    name = "surrogate HMC"

    def __init__(self, density: Density, response: Response, modes: Modes) -> None:
        self.density = density
        self.response = response
        self.modes = modes
        self._earlier: list[_Chains] = []
        # Each further call of a black box may be dear, but the chains of an emulator go on from where they stopped.
        self.repeatable = (
            isinstance(response, DifferentiableResponse) and modes.problem.matrix_size**3 < CHEAP
        )
        z, f = np.zeros(len(density.indices)), held(modes.best.values)
        density(z, f)  # the first call may compile
        start = time.perf_counter()
        density(z, f)
        self.seconds = time.perf_counter() - start

    @deferred_interrupt()
    def run(self, settings: Settings, rng: np.random.Generator, title: str, show: bool) -> Run:
        seed = int(rng.integers(2**62))
        with progress(title, settings.moves, show, delay=0) as bar:
            with immediate_interrupt():
                chains = self._warmed_up(settings, seed, bar)
            tally = self.modes.problem.simulator.tally
            failures = tally.failures
            interrupted = False
            try:
                with deferred_interrupt():
                    while len(chains.history) < settings.draws * settings.thin:
                        chains.history.append(chains.advance(0.0, bar))
                        failures = tally.failures
            except KeyboardInterrupt:
                if len(chains.history) < settings.thin:
                    raise
                tally.failures = failures  # a call that Ctrl-C cut short is no fault of f
                interrupted = True
        return Run(chains.draws(settings.thin, rng), interrupted)

    def _warmed_up(self, settings: Settings, seed: int, bar: tqdm) -> _Chains:
        """The last run's chains if they need only go on, and else new ones."""
        if self._earlier and self._earlier[-1].fall_short_of(settings):
            chains = self._earlier[-1]
            bar.update(settings.chains * (settings.tune + len(chains.history)))
            return chains
        long_tail = len(self.modes.heavy()) == 1 and self.modes.best.tail_mass > 0
        rng = np.random.default_rng(seed)
        transition = SurrogateTransition(self.density, self.response, settings.target_accept, long_tail, rng)
        chains = _Chains(transition, self.modes, settings)
        chains.warm_up(bar)
        self._earlier = [chains]
        return chains
