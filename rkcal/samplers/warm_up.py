"""Fit the global proposal to the posterior, and find how many moves a draw needs.

A crowd of short chains makes both moves, and after each round the proposal is fitted again: to the weighted
candidates, and to the chains themselves, which find what the proposal misses.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rkcal.core import Array, Tick
from rkcal.core.student import StudentMixture, effective_size, log_sum_exp, normalised, tempered
from rkcal.samplers.metropolis import Moves, States
from rkcal.samplers.proposal import Proposal
from rkcal.samplers.target import Points, Target

_CROWD, _SCREENED_CROWD, _LEAST_CROWD = 256, 96, 32
_JUMPS_IN_A_ROUND = 4
_LEAST_ROUNDS, _PATIENCE, _ROUNDS_POOLED = 3, 5, 5
_MOST_LEANING = 30  # times the mean weight
_TROUBLE_SPOTS = 200  # the effective number of draws among which those are chosen that get another look
_CHAIN_WORTH = 0.3  # of a chain's state, in independent draws

# The shares of the proposal that guard against what it has missed, during the warm-up and after it.
_GUARD_WHILE_LEARNING, _GUARD = 0.2, 0.12
_PRIOR_SHARE = 0.2  # of the prior's own chart at first, where the modes' have 2 of each kind
_PLAUSIBLE = -1.5  # the log of a preference
_WIDER = 2.0
_PROBES = 4.0 ** -np.arange(6)  # distances at which the first proposal feels out each hyperparameter

_STEP_ACCEPTANCE, _END_ACCEPTANCE = 0.3, 0.5  # the aims
_MOST_STEPS = 24
_STUCK, _STUCK_IF_SCREENED = 0.1, 0.3  # the share of draws that may repeat the one before
_GAIN = 1.1  # the warm-up goes on while the acceptance rate rises by this factor
_RIVALS_PER_VARIANCE = 12  # for each unit of the weights' relative variance


class Schedule(NamedTuple):
    jumps: int  # for each draw
    stuck: float  # the share of draws in which all of them fail
    steps: int  # in a walk

    @property
    def draws_between_walks(self) -> int:
        return int(np.clip(max(self.stuck, 0.01) ** -2, 1, 25))


class WarmUp:
    """`affordable` is the most evaluations of the likelihood that one draw should take, and `budget` the most draws."""

    def __init__(
        self,
        target: Target,
        shares: list[float],
        screened: bool,
        affordable: int,
        budget: int,
        rng: np.random.Generator,
    ) -> None:
        self.target = target
        self.rng = rng
        self.affordable = affordable
        self.fitted, self.guards = self._first_proposals(shares)
        self.moves = Moves(target, self.fitted, rng, screened)
        self.schedule = Schedule(1, 1.0, 2)
        self._pool: list[list[tuple[Points, Array]]] = []  # weighted points, by round
        self._trust = 0.0  # in the surrogates
        self.size = int(np.clip(budget // 8, _LEAST_CROWD, _SCREENED_CROWD if screened else _CROWD))
        self.most_rounds = max(budget // self.size, _LEAST_ROUNDS)
        target.surrogates.learning = screened
        self.moves.proposal = self._guarded(_GUARD_WHILE_LEARNING)
        candidates = self.moves.candidates(2 * self.size)
        log_weights = self.moves.log_weights(candidates)
        if not np.isfinite(log_weights).any():
            raise ValueError(
                f"f fails almost everywhere near the best eta: {target.problem.simulator.tally.first}."
            )
        self.first_efficiency = effective_size(normalised(log_weights)) / len(log_weights)
        self.moves.log_mean_weight = float(log_sum_exp(log_weights) - np.log(len(log_weights)))
        self.crowd = candidates.take(
            rng.choice(2 * self.size, self.size, p=tempered(log_weights, self.size / 4))
        )

    def _first_proposals(self, shares: list[float]) -> tuple[Proposal, Proposal]:
        """Each mode's normal approximation; and the guards, whose hyperparameters range over their priors."""
        target = self.target
        wide = target.hyper.as_wide_as_the_priors()

        def part(centre: Array, sd: Array) -> StudentMixture:
            ones = np.ones(len(target.searched.indices))
            return StudentMixture.single(np.append(0 * ones, centre), np.diag(np.append(ones, sd)))

        mode = target.charts.each.mode
        first_charts = np.searchsorted(mode, range(len(shares)))
        of_modes = [
            part(centre, self._widths(chart, centre))
            for chart, centre in zip(first_charts, target.hyper_centres, strict=True)
        ]
        near = [of_modes[number % len(shares)] for number in mode]
        anywhere = [part(wide.centres[0], wide.factors[0].diagonal())] * len(mode)
        even = np.append(np.full(len(mode) - 1, 1 / (len(mode) - 1)), 1)
        guessed = np.append(np.add(shares, 1 / len(shares)), _PRIOR_SHARE)[mode]
        guards = (
            Proposal.of(near, even.tolist())
            .widened(_WIDER)
            .mixed_with(Proposal.of(anywhere, even.tolist()), 0.5)
        )
        return Proposal.of(near, guessed.tolist()), guards

    def _widths(self, chart: int, centre: Array) -> Array:
        """Roughly, the sd of each unconstrained hyperparameter."""

        def log_density(offsets: Array) -> Array:
            at_z_of_zero = np.pad(centre + offsets, [(0, 0), (len(self.target.searched.indices), 0)])
            points = self.target.at(np.full(len(offsets), chart), at_z_of_zero, self.rng)
            return points.log_density - points.log_jacobian[:, chart]

        return axis_widths(log_density, len(centre))

    def run(self, tick: Tick) -> None:
        """Learn until the jumps are good and have stopped improving, or until they have long stopped improving."""
        screened, surrogates = self.moves.screened, self.target.surrogates
        surrogates.learning = screened
        rates: list[float] = []
        while len(rates) < self.most_rounds:
            self._use(_GUARD_WHILE_LEARNING)
            rates.append(self._round())
            tick()
            good = self.schedule.stuck < (_STUCK_IF_SCREENED if screened else _STUCK)
            patience = _LEAST_ROUNDS - 1 if good else _PATIENCE
            if len(rates) > patience + 1 and max(rates[-patience:]) < _GAIN * max(rates[:-patience]):
                break
        surrogates.learning = False
        self._use(_GUARD)

    def starts(self, chains: int) -> States:
        return self.crowd.take(self.rng.choice(self.size, chains, replace=chains > self.size))

    def resumed(self, points: Points) -> States:
        """These points, with the preferences and rivals that the present proposal and surrogates give."""
        moves, count = self.moves, len(points.v)
        if not moves.screened:
            return States(points, np.full(count, -np.inf))
        points = points._replace(log_rough=self.target.again(points, self.rng, rough=True).log_rough)
        rough = self.target.at(*moves.proposal.draws(moves.rivals * count, self.rng), self.rng, rough=True)
        rivals = moves.log_preferences(rough).reshape(moves.rivals, count)
        return States(points, np.logaddexp.reduce(rivals, axis=0))

    def _add(self, points: Points, log_weights: Array, trust: float = 1.0) -> None:
        """Pool weighted points by their effective number, and lean towards those at which a chain would stick."""
        if np.isfinite(log_weights).any():
            weights = normalised(log_weights)
            leaning = np.clip(weights * len(weights), 1, _MOST_LEANING) ** 0.5
            kept = weights > 0
            self._pool[-1].append(
                (points.take(kept), (trust * effective_size(weights) * weights * leaning)[kept])
            )

    def revisit(self, draws: Points) -> None:
        """Learn from a finished run, and send half of the crowd to the draws that the proposal serves worst."""
        self.learn_from(draws)
        log_weights = draws.log_density - self.moves.proposal.log_density(draws)
        worst = self.rng.choice(len(log_weights), self.size // 2, p=tempered(log_weights, _TROUBLE_SPOTS))
        others = self.crowd.points.take(slice(len(worst), None))
        self.crowd = self.resumed(Points.joined([draws.take(worst), others]))

    def learn_from(self, points: Points) -> None:
        """Pool the states of chains, such as a finished run's draws."""
        self._pool[-1].append((points, np.full(len(points.v), _CHAIN_WORTH)))

    def _use(self, guard: float) -> None:
        """Fit the proposal and any surrogates to the latest rounds."""
        if self._pool:
            self._pool = self._pool[-min(_ROUNDS_POOLED, len(self._pool) // 2 + 2) :]
            points, weights = zip(*(entry for entries in self._pool for entry in entries), strict=True)
            self.fitted = self.fitted.refitted(Points.joined(points), np.concatenate(weights))
        self._pool.append([])
        self.moves.proposal = self._guarded(guard)
        if self.moves.screened:
            self._screen()

    def _guarded(self, share: float) -> Proposal:
        return self.fitted.mixed_with(self.guards, share / 2).mixed_with(
            self.fitted.widened(_WIDER), share / 2
        )

    def _screen(self) -> None:
        """Fit the surrogates, and choose enough rivals to even out the weights."""
        self.target.surrogates.refit()
        moves, count = self.moves, self.size * max(self.affordable, _JUMPS_IN_A_ROUND)
        rough = self.target.at(*moves.proposal.draws(count, self.rng), self.rng, rough=True)
        log_proposal, preferences = moves.proposal.log_density(rough), moves.log_preferences(rough)
        # The surrogates' own posterior is cheap to weigh, and as good as their last guesses were.
        self._add(rough, np.fmax(rough.log_rough - log_proposal, -np.inf), self._trust)
        if (
            self.target.surrogates.learning
        ):  # their errors cost most at plausible points that are seldom proposed
            rarest = np.argsort(np.where(preferences > _PLAUSIBLE, log_proposal, np.inf))[: self.size // 3]
            self.target.again(rough.take(rarest), self.rng)
        variance = count / effective_size(normalised(preferences)) - 1
        moves.rivals = int(np.clip(_RIVALS_PER_VARIANCE * variance, self.affordable // 2, self.affordable))
        self.crowd = self.resumed(self.crowd.points)

    def _round(self) -> float:
        """Move the crowd, pool what was seen, and tune the moves. Returns the jumps' acceptance rate."""
        moves = self.moves
        jumps = 1 if moves.screened else min(_JUMPS_IN_A_ROUND, self.affordable)
        jumped = moves.jump(self.crowd, 1, jumps)
        walked = moves.walk(jumped.states, min(self.schedule.steps, self.affordable))
        self.crowd = walked.states
        self._add(jumped.candidates.points, jumped.log_weights)
        self.learn_from(walked.states.points)
        if moves.screened and np.isfinite(jumped.log_weights).any():
            moves.log_mean_weight = float(log_sum_exp(jumped.log_weights) - np.log(self.size))
            seen = jumped.states.points
            self._trust = float(np.mean(np.abs(seen.log_density - seen.log_rough) < 1)) ** 2
        # The chance that a jump leaves each of the crowd's states.
        chances = np.exp(np.fmin(jumped.log_weights[:, None] - moves.log_weights(walked.states), 0)).mean(
            axis=0
        )
        for jumps in range(1, 2 if moves.screened else self.affordable + 1):
            stuck = float(np.mean((1 - chances) ** jumps))
            if stuck < _STUCK:
                break
        moves.step_size = min(moves.step_size * np.exp(2 * (walked.step_acceptance - _STEP_ACCEPTANCE)), 1)
        steps = 1 / (
            max(walked.step_acceptance, 0.01) * moves.step_size**2
        )  # to forget about half of the start
        if walked.end_acceptance < _END_ACCEPTANCE:  # the surrogates mislead, so trust them for less
            steps = self.schedule.steps / 2
            moves.step_size *= 0.5 if steps < 1 else 1
        self.schedule = Schedule(
            jumps, stuck, int(np.clip(steps, 1, min(_MOST_STEPS, 2 * self.schedule.steps)))
        )
        return float(chances.mean())


def axis_widths(log_density: Callable[[Array], Array], dimensions: int) -> Array:
    """Roughly, the sd along each axis, from how fast a density falls. It takes offsets from its peak, in rows."""
    axes = np.eye(dimensions)
    found = log_density(
        np.vstack([np.zeros(dimensions), *(sign * probe * axes for probe in _PROBES for sign in (1, -1))])
    )
    falls = found[0] - found[1:].reshape(len(_PROBES), 2, dimensions).mean(axis=1)
    longest = np.argmax((falls < 2) | (_PROBES[-1] == _PROBES)[:, None], axis=0)
    fall = np.nan_to_num(falls[longest, np.arange(dimensions)])
    return _PROBES[longest] / np.sqrt(2 * np.clip(fall, 0.125, 8))
