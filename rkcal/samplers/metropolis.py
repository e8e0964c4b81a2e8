"""Two Metropolis–Hastings moves for a set of chains. Each leaves the posterior π exactly invariant.

Both propose by a rule that is reversible for the global proposal q, so both accept by the ratio of π/q.

For a black box, each call of f is spent on a point that the surrogates have picked from many. They rate a point by
a *preference* a, which is about π/q. A jump picks one of several candidates in proportion to a, as in particle
independent Metropolis–Hastings (Andrieu, Doucet and Holenstein 2010). A walk takes several steps under aq, and a
second test corrects its end (Christen and Fox 2005).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rkcal.core import Array, Index
from rkcal.core.student import choices
from rkcal.samplers.proposal import Proposal
from rkcal.samplers.target import Points, Target

_LEAST_PREFERENCE = 0.1  # of the mean, so that a surrogate cannot rule anything out
_STEP_SPREAD = 1.0  # the sd of the log of a step's size


class States(NamedTuple):
    points: Points
    log_rivals: Array  # the summed preference of the candidates that each was picked over

    def take(self, index: Index) -> "States":
        return States(self.points.take(index), self.log_rivals[index])

    def followed_by(self, other: "States") -> "States":
        return States(
            Points.joined([self.points, other.points]), np.append(self.log_rivals, other.log_rivals)
        )


class Picked(NamedTuple):
    """Candidates at which f has yet to be called."""

    chart: Index
    coordinates: Array
    log_rivals: Array


class Jumped(NamedTuple):
    states: States  # after each draw, with the chains running fastest
    acceptance: Array  # the mean probability in each of those draws
    candidates: States
    log_weights: Array  # of the candidates, for importance sampling


class Walked(NamedTuple):
    states: States
    step_acceptance: float
    end_acceptance: float  # of the second test


@dataclass
class Moves:
    """The fields after the first three are tuned in the warm-up."""

    target: Target
    proposal: Proposal
    rng: np.random.Generator
    screened: bool  # whether f is called only where the surrogates choose
    log_mean_weight: float = 0.0  # of π/q under q
    rivals: int = 0  # candidates that a jump passes over
    step_size: float = 0.5

    def _log_preferences(self, points: Points, log_proposal: Array) -> Array:
        if not self.screened:
            return points.log_density - log_proposal
        ratio = np.nan_to_num(points.log_rough - log_proposal - self.log_mean_weight, nan=0.0)
        impossible = np.isneginf(points.log_density) & np.isneginf(points.log_rough)
        return np.where(impossible, -np.inf, np.logaddexp(ratio, np.log(_LEAST_PREFERENCE)))

    def log_preferences(self, points: Points) -> Array:
        return self._log_preferences(points, self.proposal.log_density(points))

    def log_weights(self, states: States) -> Array:
        """π over the density with which a jump proposes each state, rivals included."""
        log_proposal = self.proposal.log_density(states.points)
        log_weights = states.points.log_density - log_proposal
        if self.rivals:
            own = self._log_preferences(states.points, log_proposal)
            log_weights += np.logaddexp(own, states.log_rivals) - own - np.log1p(self.rivals)
        return np.fmax(log_weights, -np.inf)

    def candidates(self, count: int) -> States:
        """They depend on no chain, so all are evaluated together."""
        return self._evaluated(self.pick(count))

    def _evaluated(self, picked: Picked) -> States:
        return States(self.target.at(picked.chart, picked.coordinates, self.rng), picked.log_rivals)

    def pick(self, count: int) -> Picked:
        proposed = self.proposal.draws(count * (1 + self.rivals), self.rng)
        if not self.rivals:
            return Picked(proposed.chart, proposed.coordinates, np.full(count, -np.inf))
        preferences = self.log_preferences(self.target.at(*proposed, self.rng, rough=True)).reshape(-1, count)
        winners = (choices(preferences, self.rng), np.arange(count))
        preferences[winners] = -np.inf
        chosen = np.ravel_multi_index(winners, preferences.shape)
        return Picked(
            proposed.chart[chosen], proposed.coordinates[chosen], np.logaddexp.reduce(preferences, axis=0)
        )

    def jump(self, states: States, draws: int, jumps: int, picked: Picked | None = None) -> Jumped:
        """So many draws of each chain, with so many independence proposals for each, which may have been `picked`."""
        chains = len(states.log_rivals)
        candidates = self._evaluated(picked or self.pick(draws * jumps * chains))
        pool = states.followed_by(candidates)
        log_weights = self.log_weights(pool)
        offered = np.arange(chains, len(log_weights)).reshape(-1, chains)
        hurdles = log_weights[offered] + self.rng.exponential(size=offered.shape)
        visited = [np.arange(chains)]
        for offer, hurdle in zip(offered, hurdles, strict=True):
            visited.append(np.where(hurdle > log_weights[visited[-1]], offer, visited[-1]))
        path = np.array(visited)
        acceptance = np.exp(np.fmin(log_weights[offered] - log_weights[path[:-1]], 0))
        by_draw = acceptance.reshape(draws, jumps, chains).mean(axis=1).ravel()
        return Jumped(pool.take(path[jumps::jumps].ravel()), by_draw, candidates, log_weights[chains:])

    def walk(self, states: States, steps: int) -> Walked:
        """Local steps, which go on working where q is poor."""
        start = here = states.points
        first = preferences = self.log_preferences(start)
        count, accepted = len(first), 0.0
        moved = np.zeros(count, bool)
        for _ in range(steps):
            sizes = np.minimum(self.step_size * self.rng.lognormal(0, _STEP_SPREAD, count), 1)
            trial = self.target.at(*self.proposal.steps(here, sizes, self.rng), self.rng, self.screened)
            offered = self.log_preferences(trial)
            accept = offered + self.rng.exponential(size=count) > preferences
            here = Points.joined([here, trial]).take(np.arange(count) + count * accept)
            preferences = np.where(accept, offered, preferences)
            accepted += accept.mean() / steps
            moved |= accept
        if not self.screened or not moved.any():
            return Walked(States(here, states.log_rivals), accepted, 1.0)
        ends, starts = self.target.again(here.take(moved), self.rng), start.take(moved)
        gain = ends.log_density - self.proposal.log_density(ends) - preferences[moved]
        gain -= starts.log_density - self.proposal.log_density(starts) - first[moved]
        accept = gain + self.rng.exponential(size=len(gain)) > 0
        index = np.arange(count)
        index[np.flatnonzero(moved)[accept]] = count + np.flatnonzero(accept)
        return Walked(
            States(Points.joined([start, ends]).take(index), states.log_rivals), accepted, accept.mean()
        )
