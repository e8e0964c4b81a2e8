"""Exact MCMC for a black box or a large emulator, with one call of it per draw.

Each draw is a Hamiltonian move on the posterior of a surrogate, which a second Metropolis test then corrects
with the real f (Christen and Fox 2005). The surrogate is refitted during the warm-up and then frozen.
The chains take turns in the calling thread, so f need be neither thread-safe nor picklable.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rkcal.calibration.density import Density, Mean
from rkcal.calibration.nuts import Chains, Settings
from rkcal.calibration.surrogate import Surrogate
from rkcal.core import Array

_REFITS = (0.03, 0.08, 0.16, 0.3, 0.5, 0.8)  # shares of the warm-up
_LEAPS = 8


class Opaque(NamedTuple):
    """What the surrogate stands in for: a black box, or the costly part of a large emulator."""

    call: Callable[[Array], Array | None]
    given: Callable[[Mean], Mean] = lambda part: part  # f's moments, from that part and its pullback

    def held(self, value: Array | None) -> Mean:
        return self.given(Density.held(value))


@dataclass
class _State:
    z: Array
    value: Array  # the opaque part there, or f if there is none
    lp: float


class _Moves:
    def __init__(self, density: Density, f: Mean | Opaque, settings: Settings, seed: int, tail: bool) -> None:
        self.density, self.problem, self.settings = density, density.problem, settings
        self.rng, self.f = np.random.default_rng(seed), f
        self.opaque = f if isinstance(f, Opaque) else None
        self.guide: Any = f
        self.q = len(self.problem.parameters.priors.free)
        self.metric: Any = np.eye(len(density.free))
        self.step, self.reach = 0.2, 1.0
        self.seen: list[tuple[Array, _State]] = []
        self.lasting = 0  # how many of the first points no refit forgets
        self.tail, self.d = tail, len(self.problem.searched)
        if tail:  # a normal distribution as wide as the priors, in the first d coordinates
            priors, whitening = density.priors[: self.d], density.whitening[: self.d, : self.d]
            ends = np.array([[p.unconstrain(end) for end in p.quantile([0.15, 0.85])] for p in priors])
            self.middle = np.linalg.solve(whitening, ends.mean(axis=1) - density.centre[: self.d])
            self.breadth = np.linalg.solve(whitening, np.diag(np.diff(ends)[:, 0] / 2))

    def scattered(self, z: Array, normal: Array) -> Array:
        return np.concatenate([self.middle + self.breadth @ normal, z[self.d :]])

    def evaluate(self, z: Array) -> _State | None:
        eta = self.density.values(z)[: self.problem.q]
        if isinstance(self.f, Opaque):
            found = self.f.held(value := self.f.call(eta))(eta)
        else:
            value = found[0] if (found := self.f(eta)) else None
        lp = self.density(z, lambda _: found)[0]
        return _State(z, value, lp) if value is not None and np.isfinite(lp) else None

    def remember(self, state: _State | None) -> None:
        if state is not None and self.opaque:
            self.seen.append((self.density.values(state.z)[: self.problem.q], state))

    def refit(self, visited: list[Array]) -> None:
        if len(visited) > 5 * len(self.metric):
            spread = np.atleast_2d(np.cov(np.transpose(visited)))
            weight = len(visited) / (len(visited) + 10 * len(spread))
            self.metric = np.linalg.cholesky(weight * spread + (1 - weight) * self.metric @ self.metric.T)
        if self.opaque:
            seen = self.seen[: self.lasting] + self.seen[self.lasting :][-3000:]
            lp = np.array([state.lp for _, state in seen])
            # Wild points would spoil the fit where it matters.
            least = min(np.median(lp) - 30, np.quantile(lp, 0.02))
            seen = [pair for pair in seen if pair[1].lp >= least]
            eta, values = np.array([eta for eta, _ in seen]), np.array([state.value for _, state in seen])
            self.guide = self.opaque.given(Surrogate(eta, values, self.problem.parameters.priors.free))

    def glide(self, z: Array, mean: Any, still: int, reach: float) -> tuple[Array | None, float, float, bool]:
        """One Hamiltonian move that leaves the first `still` coordinates alone.

        Returns the new point if accepted, its gain in log density, the chance it had, and whether it diverged.
        """
        rng, metric = self.rng, self.metric[:, still:]
        time = (
            reach * rng.uniform(1.0, 2.6) * (3 if rng.random() < 0.15 else 1)
        )  # long moves reach long tails
        count = min(int(time / (self.step * rng.uniform(0.6, 1.2))) + 1, 64)
        step, momentum = min(time / count, 1.2 * self.step), rng.normal(size=metric.shape[1])

        def follow(z: Array, momentum: Any, finer: int) -> tuple[Array, Array, float, float] | None:
            """The end of a trajectory, its gain in log density and its error; None if it diverges."""
            first, gradient = self.density(z, mean)
            energy, half = momentum @ momentum / 2 - first, step / finer / 2 * metric
            for _ in range(count * finer):
                momentum = momentum + gradient @ half
                z = z + half @ (2 * momentum)
                lp, gradient = self.density(z, mean)
                momentum = momentum + gradient @ half
                if not (error := momentum @ momentum / 2 - lp - energy) < 1000:
                    return None
            return z, momentum, lp - first, error

        end = coarse = follow(z, momentum, 1)
        if coarse is None:
            # Delayed rejection (Modi, Barnett and Carpenter 2023): smaller steps get a second try, which
            # is reversible only if the way back would have needed one too.
            if (end := follow(z, momentum, 10)) is None:
                return None, 0.0, 0.0, True
            end = None if follow(end[0], -end[1], 1) else end
        if end is None:
            return None, 0.0, 0.0, False
        chance = float(np.exp(-max(end[3], 0)))
        return end[0] if rng.random() < chance else None, end[2], chance if coarse else 0.0, False

    def leap(self, z: Array, mean: Any) -> tuple[Array | None, float]:
        """Metropolis moves to anywhere in the prior, which enter and leave a long, low tail far more often.

        Returns the new point if there is one, and its gain in log density.
        """
        at, end = np.linalg.solve(self.breadth, z[: self.d] - self.middle), None
        first = last = self.density(z, mean)[0]
        for normal in self.rng.normal(size=(_LEAPS, self.d)):
            lp = self.density(trial := self.scattered(z, normal), mean)[0]
            if -self.rng.exponential() < lp - last + (normal @ normal - at @ at) / 2:
                end, at, last = trial, normal, lp
        return end, last - first

    def corrected(self, state: _State, z: Array, gain: float, learn: bool) -> tuple[_State, float]:
        """Put a move that gained so much on the surrogate to the test of the real f."""
        proposal = self.evaluate(z)
        if learn:
            self.remember(proposal)
        chance = 0.0 if proposal is None else float(np.exp(min(proposal.lp - state.lp - gain, 0)))
        return proposal if proposal and self.rng.random() < chance else state, chance

    def wander(self, state: _State, rate: float) -> tuple[_State, bool, float]:
        """A plain random-walk move, which reaches places that the surrogate has wrongly ruled out."""
        z = state.z + self.metric @ self.rng.normal(0, self.rng.uniform(0.3, 2), len(state.z))
        state, chance = self.corrected(state, z, 0.0, rate > 0)
        return state, False, chance

    def advance(self, state: _State, rate: float) -> tuple[_State, bool, float]:
        """One draw. A positive `rate` adapts the step and the reach."""
        if self.opaque and self.rng.random() < (0.2 if rate else 0.04):
            return self.wander(state, rate)
        z, gain, chance, diverged = self.glide(state.z, self.guide, 0, self.reach)
        self.step = min(self.step * np.exp(rate * (chance - self.settings.target_accept) * 2), 1.5)
        if z is not None:
            state, correction = self.corrected(state, z, gain, rate > 0)
            self.reach = float(np.clip(self.reach * np.exp(rate * (correction - 0.4)), 0.05, 1))
            chance *= correction
        if self.tail and not rate:
            z, gain = self.leap(state.z, self.guide)
            state = state if z is None else self.corrected(state, z, gain, False)[0]
        # θ, τ and σ need not wait for a poor surrogate.
        if self.opaque and self.reach < 0.7 and self.q < len(state.z):
            z, gain, _, again = self.glide(state.z, self.opaque.held(state.value), self.q, 1.0)
            state, diverged = (
                state if z is None else _State(z, state.value, state.lp + gain),
                diverged or again,
            )
        return state, diverged, chance


class Hamiltonian:
    """Chains that can be run on. An `f` with its gradient needs no surrogate; `tail` says that η has a long one."""

    def __init__(
        self,
        density: Density,
        f: Mean | Opaque,
        starts: list[Callable[[np.random.Generator], Array]],
        settings: Settings,
        seed: int,
        tail: bool,
    ) -> None:
        self.moves = moves = _Moves(density, f, settings, seed, tail)
        states, wanted = [], max(settings.chains, 12 + 8 * moves.q)
        for attempt in range(50 * wanted):
            state = moves.evaluate(starts[attempt % len(starts)](moves.rng))
            moves.remember(state)
            states += [] if state is None else [state]
            if len(states) == wanted:
                break
        else:
            raise ValueError(
                f"f fails almost everywhere near the best eta: {density.problem.simulator.tally.first}."
            )
        self.states, self.settings = states[: settings.chains], settings
        for state in self.states * (2 + moves.q):  # the first surrogate must reach beyond the starts
            moves.remember(moves.evaluate(state.z + moves.rng.normal(0, 2.5, len(state.z))))
        for normal in moves.rng.normal(0, 1.3, (60 * moves.q * tail, moves.d)):
            moves.remember(moves.evaluate(moves.scattered(states[0].z, normal)))
        moves.lasting = len(moves.seen) * tail
        moves.refit([])
        self.record: list[list[tuple[_State, bool, float]]] = []

    def _advance(self, rate: float, bar: Any) -> list[tuple[_State, bool, float]]:
        with np.errstate(all="ignore"):
            made = [self.moves.advance(state, rate) for state in self.states]
        self.states = [move[0] for move in made]
        bar.update(len(made))
        return made

    def _warm_up(self, bar: Any) -> None:
        refits, since = {int(share * self.settings.tune) for share in _REFITS}, 0
        visited: list[Array] = []
        for i in range(self.settings.tune):
            if i and i in refits:
                self.moves.refit(visited)
                visited, since = [], 0
            since += len(self.states)
            visited += [move[0].z for move in self._advance(1.5 / (10 + since) ** 0.7, bar)]

    def falls_short_of(self, settings: Settings) -> bool:
        """Whether these settings ask for the same chains, only longer."""
        same = settings.target_accept == self.settings.target_accept
        return same and len(self.record) < settings.draws * settings.thin

    def run(self, thin: int, bar: Any) -> Chains:
        """Move on until every `thin`th move gives the draws that are wanted."""
        record, interrupted = self.record, False
        if record:
            bar.update(len(self.states) * (self.settings.tune + len(record)))
        else:
            self._warm_up(bar)
        try:
            while len(record) < self.settings.draws * thin:
                record.append(self._advance(0.0, bar))
        except KeyboardInterrupt:
            if len(record) < thin:
                raise
            interrupted = True

        def gathered(part: Callable[..., Any]) -> Any:
            """As (chain, draw, move, …)."""
            chains = zip(*record[: len(record) // thin * thin], strict=True)
            parts = np.array([[part(*move) for move in chain] for chain in chains])
            return parts.reshape(len(parts), -1, thin, *parts.shape[2:])

        statistics = {
            "lp": gathered(lambda state, *_: state.lp)[:, :, -1],
            "diverging": gathered(lambda _, diverged, __: diverged).any(axis=2),
            "acceptance_rate": gathered(lambda _, __, chance: chance).mean(axis=2),
        }
        z, values = gathered(lambda s, *_: s.z)[:, :, -1], gathered(lambda s, *_: s.value)[:, :, -1]
        return Chains(z, statistics, values, interrupted)
