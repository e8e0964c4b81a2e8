"""One exact move of a chain, with one call of a costly f, and the adaptation of that move.

It is a Hamiltonian step on the posterior of a surrogate, which a second Metropolis test then corrects with the
real f (Christen and Fox 2005).
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from rkcal.core import Array
from rkcal.samplers.density import Density, held
from rkcal.samplers.steps import BroadNormal, hamiltonian_step, independence_step
from rkcal.samplers.surrogate import Surrogate
from rkcal.simulators.interface import Differentiable, Response

_FIRST_STEP_SIZE, _LARGEST_STEP_SIZE = 0.2, 1.5
# Trajectories shrink until the real f accepts this share of what the surrogate proposes.
_TARGET_CORRECTION, _SHORTEST_LENGTH = 0.4, 0.05
_POOR_LENGTH = 0.7  # below it, the hyperparameters get a step of their own
_WALKS_IN_WARM_UP, _WALKS_AFTER = 0.2, 0.04  # the share of moves that are random walks
_WALK_SIZES = (0.3, 2)  # in sds of the posterior

_RECENT = 3000  # evaluations that the surrogate is fitted to
_WILD_DROP, _WILD_SHARE = 30, 0.02  # in log density below the median; and a share that is always dropped
_DRAWS_PER_DIMENSION = 5  # before the chains' own covariance is used at all
_PRIOR_BULK = (0.15, 0.85)  # about one sd to each side


class State(NamedTuple):
    z: Array
    part: Array  # f's costly part there
    log_density: float


class Move(NamedTuple):
    state: State
    acceptance: float
    diverged: bool = False


class SurrogateTransition:
    """Shared by all chains. `long_tail` adds independence steps over the whole prior."""

    def __init__(
        self,
        density: Density,
        response: Response,
        target_accept: float,
        long_tail: bool,
        rng: np.random.Generator,
    ) -> None:
        layout = density.problem.layout
        self.density = density
        self.response = response
        self.target_accept = target_accept
        self.long_tail = long_tail
        self.rng = rng
        self.without_eta = np.setdiff1d(
            np.arange(len(layout.sampled)), layout.positions(layout.free_eta, layout.sampled)
        )
        self.covariance_factor: Array = np.eye(len(layout.sampled))
        self.step_size = _FIRST_STEP_SIZE
        self.length = 1.0
        self.permanent: list[State] = []  # evaluations that no refit forgets
        self.recent: list[State] = []
        self.surrogate: Differentiable = lambda eta: None  # until the first `refit`
        self.broad = self._as_wide_as_the_priors()

    def _as_wide_as_the_priors(self) -> BroadNormal:
        density, layout = self.density, self.density.problem.layout
        searched = layout.positions(layout.searched, layout.sampled)
        priors = [density.priors[i] for i in searched]
        ends = [[prior.unconstrain(end) for end in prior.quantile(_PRIOR_BULK)] for prior in priors]
        low, high = np.reshape(ends, (-1, 2)).T
        inverse = np.linalg.inv(density.whitening[np.ix_(searched, searched)])
        return BroadNormal(
            inverse @ ((low + high) / 2 - density.centre[searched]), inverse * (high - low) / 2
        )

    def f_given(self, part: Array) -> Differentiable:
        return self.response.given(held(part))

    def evaluate(self, z: Array, learn: bool) -> State | None:
        """Call the real f, and keep the answer for the surrogate if `learn`. None where the density is zero."""
        part = self.response.costly_part(self.density.eta(z))
        if part is None:
            return None
        state = State(z, part, self.density(z, self.f_given(part))[0])
        if not np.isfinite(state.log_density):
            return None
        if learn:
            self.recent.append(state)
        return state

    def refit(self, visited: list[Array]) -> None:
        """Fit the covariance to the z that the chains have `visited`, and the surrogate to all evaluations."""
        dimensions = len(self.covariance_factor)
        if len(visited) > _DRAWS_PER_DIMENSION * dimensions:
            weight = len(visited) / (len(visited) + 2 * _DRAWS_PER_DIMENSION * dimensions)
            before = self.covariance_factor @ self.covariance_factor.T
            seen = np.atleast_2d(np.cov(np.transpose(visited)))
            self.covariance_factor = np.linalg.cholesky(weight * seen + (1 - weight) * before)
        states = self.permanent + self.recent[-_RECENT:]
        log_densities = [state.log_density for state in states]
        # Wild points would spoil the fit where it matters.
        least = min(np.median(log_densities) - _WILD_DROP, np.quantile(log_densities, _WILD_SHARE))
        states = [state for state in states if state.log_density >= least]
        eta = np.array([self.density.eta(state.z) for state in states])
        parts = np.array([state.part for state in states])
        self.surrogate = self.response.given(Surrogate(eta, parts, self.density.problem.layout.free_eta))

    def advance(self, state: State, rate: float) -> Move:
        """One draw. A positive `rate`, for the warm-up, adapts the step size and the trajectories' length."""
        learn = rate > 0
        if self.rng.random() < (_WALKS_IN_WARM_UP if learn else _WALKS_AFTER):
            return self._random_walk(state, learn)
        on_surrogate = partial(self.density, f=self.surrogate)
        step = hamiltonian_step(
            on_surrogate, state.z, self.covariance_factor, self.step_size, self.length, self.rng
        )
        self.step_size *= np.exp(2 * rate * (step.acceptance - self.target_accept))
        self.step_size = min(self.step_size, _LARGEST_STEP_SIZE)
        acceptance, diverged = step.acceptance, step.diverged
        if step.moved:
            state, correction, _ = self._corrected(state, step.z, step.gain, learn)
            self.length *= np.exp(rate * (correction - _TARGET_CORRECTION))
            self.length = float(np.clip(self.length, _SHORTEST_LENGTH, 1))
            acceptance *= correction
        if self.long_tail and not learn:
            step = independence_step(on_surrogate, state.z, self.broad, self.rng)
            if step.moved:
                state = self._corrected(state, step.z, step.gain, learn).state
        if self.length < _POOR_LENGTH and len(self.without_eta):
            state, _, diverged_again = self._step_without_eta(state)
            diverged = diverged or diverged_again
        return Move(state, acceptance, diverged)

    def _corrected(self, state: State, z: Array, gain: float, learn: bool) -> Move:
        """Put a step that gained so much on the surrogate to the test of the real f."""
        proposal = self.evaluate(z, learn)
        if proposal is None:
            return Move(state, 0.0)
        acceptance = float(np.exp(min(proposal.log_density - state.log_density - gain, 0)))
        return Move(proposal if self.rng.random() < acceptance else state, acceptance)

    def _random_walk(self, state: State, learn: bool) -> Move:
        """It reaches places that the surrogate has wrongly ruled out."""
        size = self.rng.uniform(*_WALK_SIZES)
        z = state.z + self.covariance_factor @ self.rng.normal(0, size, len(state.z))
        return self._corrected(state, z, 0.0, learn)

    def _step_without_eta(self, state: State) -> Move:
        """The hyperparameters need not wait for a poor surrogate, since they cost no call of f."""
        exact = partial(self.density, f=self.f_given(state.part))
        directions = self.covariance_factor[:, self.without_eta]
        step = hamiltonian_step(exact, state.z, directions, self.step_size, 1.0, self.rng)
        return Move(State(step.z, state.part, state.log_density + step.gain), step.acceptance, step.diverged)
