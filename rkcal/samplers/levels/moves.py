"""Metropolis–Hastings moves for a set of chains. Each leaves the posterior exactly invariant."""

import numpy as np

from rkcal.core import Array, Index, Mask
from rkcal.core.student import StudentMixture, choices, log_sum_exp
from rkcal.inference.levels.coordinates import Factor
from rkcal.samplers.levels.chart import Frame, LevelChart, States
from rkcal.samplers.levels.proposals import WALK_SPREAD, LevelProposal

_ACCEPTANCE = 0.4  # the aim
_LEAST_JUMPING = (
    0.3  # the share of the common moves that are independent of the chain, however poorly they do
)
# However well they do, they miss some tail, in which a chain then sticks. So a share of the sweeps add a short step.
_CREEPING, _SHORT_STEP = 0.25, 0.25
_LEAST_SHARE = 0.1  # of the sweeps, for either chart
_MOST_REFRESHES = 8


class LevelMoves:
    """`candidates` is how many points a move of the common coordinates chooses from.

    `rivals` is as w: the step from a level's optimum to its other one, or zero.
    """

    def __init__(self, chart: LevelChart, rivals: Array, candidates: int, rng: np.random.Generator) -> None:
        self.chart = chart
        self.rivals = rivals
        self.candidates = candidates
        self.rng = rng
        every = np.arange(len(chart.centre))
        of_levels = np.concatenate(
            [every[chart.cuts[1] :], *(one.positions.ravel() for one in chart.space.factors)]
        )
        self.levels = of_levels[of_levels < chart.cuts[0]]
        # Where the levels' σ cannot be moved one by one, they go with the hyperparameters.
        self.common = np.setdiff1d(every, of_levels if chart.separable else self.levels)
        self.proposal = StudentMixture.single(chart.centre[self.common], np.eye(len(self.common)))
        self.step_size = 0.7
        self.refreshed_share = 0.5
        self.by_level = [LevelProposal(factor.positions.shape) for factor in chart.space.factors]
        self.of_noise = LevelProposal((len(chart.noise.indices), 1))
        self.repeats = 1  # of the levels' moves, in a sweep
        self.learning = False
        self.bend = False  # whether this sweep is in the bent chart
        self._refreshes = np.ones(
            (2, 2)
        )  # accepted and tried in the warm-up, for the plain and the bent chart

    def sweep(self, states: States) -> tuple[States, Array]:
        """One of every move. Also returns the probability with which the last was accepted."""
        chart = self.chart
        if chart.separable:
            states = self._move_separate_levels(states)
        elif len(self.levels):
            self.bend = self.rng.random() < self._bent_share()
            frame = chart.frame(states.v, states.coordinates, self.bend)
            if chart.moves_each_level:
                states = self._move_tied_levels(frame._replace(bends=None), states)
            states = chart.restated(frame, states)
            for _ in range(
                1 if chart.moves_each_level else min(int(2 / self.refreshed_share), _MOST_REFRESHES)
            ):
                states = self._refresh(frame, states)
        chains = len(states.v)
        if not len(self.common):
            return states, np.ones(chains)
        if not chart.separable and self.rng.random() < _CREEPING:
            states = self._move_common(states, self._step_sizes(_SHORT_STEP * self.step_size, chains))[0]
        jumping = self.rng.random(chains) < max(self.step_size**2, _LEAST_JUMPING)
        sizes = np.where(jumping, 1, self._step_sizes(self.step_size, chains))
        states, chance, accepted = self._move_common(states, sizes)
        if self.learning:
            self.step_size = _adapted(self.step_size, accepted, 0.01)
        return states, chance

    def _bent_share(self) -> float:
        """Either chart may suit f. The one in which z is nearer to normal gets more of the sweeps."""
        plain, bent = (self._refreshes[:, 0] / self._refreshes[:, 1]) ** 2
        return float(np.clip(bent / (plain + bent), _LEAST_SHARE, 1 - _LEAST_SHARE))

    def _step_sizes(self, median: float, chains: int) -> Array:
        return np.minimum(median * self.rng.lognormal(0, WALK_SPREAD, chains), 1)

    def _move_separate_levels(self, states: States) -> States:
        """The levels are independent given the rest, so one pass gives each a proposal and a test of its own."""
        chart = self.chart
        v, w, coordinates, values = (array.copy() for array in states[:4])
        log_sites = chart.log_sites(v, values)
        if len(chart.noise.indices):
            log_sites = self._move_noise(v, coordinates[:, chart.cuts[1] :], values, log_sites)
        frame = chart.frame(v, coordinates)
        for factor, proposal in self._turns():
            proposed, log_ratio = self._level_proposals(frame, factor, proposal, w, v)
            trial_v = chart.space.put(proposed, v)
            trial_values = chart.f(trial_v)
            trial_sites = chart.log_sites(trial_v, trial_values)
            log_ratio += (factor.members @ (trial_sites - log_sites).T).T
            accepted = log_ratio + self.rng.exponential(size=log_ratio.shape) > 0
            _accept(w, proposed, factor, accepted)
            by_value = accepted[:, factor.level_of_value]
            values, log_sites = (
                np.where(by_value, trial_values, values),
                np.where(by_value, trial_sites, log_sites),
            )
            v = chart.space.put(w, v)
        coordinates[:, : chart.cuts[0]] = chart.z(frame, w)
        log_likelihood = log_sites.sum(axis=1)
        moved = States(
            v, w, coordinates, values, log_likelihood, log_likelihood, frame.geomean, chart.means(v, values)
        )
        return chart.completed(frame, moved)

    def _turns(self) -> list[tuple[Factor, LevelProposal]]:
        return list(zip(self.chart.space.factors, self.by_level, strict=True)) * self.repeats

    def _move_tied_levels(self, frame: Frame, states: States) -> States:
        """The likelihood is quadratic in f. So one pass still serves all levels, though they are tested in turn.

        The states that it returns have yet to be `restated`.
        """
        chart, whitener, problem = self.chart, frame.whitener, self.chart.problem
        assert whitener is not None
        v, w, values = states.v, states.w.copy(), states.values
        white = whitener(problem.residual(v, values)[:, None])[:, 0]
        for factor, proposal in self._turns():
            proposed, log_ratio = self._level_proposals(frame, factor, proposal, w, v)
            trial_values = chart.f(chart.space.put(proposed, v))
            change = np.where(problem.observed, trial_values - values, 0)
            log_ratio[~np.isfinite(factor.members @ change.T**2).T] = -np.inf
            change[np.isinf(log_ratio)[:, factor.level_of_value]] = 0
            changes = whitener(change[:, None] * factor.members.toarray())
            hurdles = np.sum(changes**2, axis=2) / 2 - log_ratio - self.rng.exponential(size=log_ratio.shape)
            accepted = np.zeros(log_ratio.shape, bool)
            for level, own in enumerate(changes.swapaxes(0, 1)):
                accepted[:, level] = np.einsum("ci,ci->c", own, white) > hurdles[:, level]
                white -= own * accepted[:, level, None]
            _accept(w, proposed, factor, accepted)
            v, values = (
                chart.space.put(w, v),
                np.where(accepted[:, factor.level_of_value], trial_values, values),
            )
        log_likelihood = whitener.log_normaliser - np.sum(white**2, axis=1) / 2
        return states._replace(v=v, w=w, values=values, log_likelihood=log_likelihood)

    def _level_proposals(
        self, frame: Frame, factor: Factor, proposal: LevelProposal, w: Array, v: Array
    ) -> tuple[Array, Array]:
        """w with new values in every level; and the log of each one's ratio of priors and of proposals."""
        chart, positions = self.chart, factor.positions
        root = np.linalg.cholesky(
            frame.factor.entries[:, chart.tangent.arrow.slots(positions[:, :, None], positions[:, None])]
        )
        z = chart.z(frame, w)
        if chart.separable:  # about the mean given all else
            standard = np.linalg.solve(root, frame.factor.colour(z)[:, positions, None])[..., 0]
        else:  # about a mean that leaves out the other levels, since they change in the meantime
            own = np.zeros(z.shape)
            own[:, positions] = z[:, positions]
            standard = (root.mT @ frame.factor.back_substitute(own)[:, positions, None])[..., 0]
        if self.learning:
            proposal.seen.append(standard)
        new, log_ratio, hopping = proposal(standard, self.rng)
        steps = np.linalg.solve(root.mT, (new - standard)[..., None])[..., 0]
        hopping &= self.rivals[positions].any(axis=1)
        hops = np.sign(self.rng.random((*hopping.shape, 1)) - 0.5) * self.rivals[positions]
        proposed = w.copy()
        proposed[:, positions] += np.where(hopping[..., None], hops, steps)
        before, after = chart.space.log_priors(np.stack([w, proposed]), v)
        return proposed, np.where(hopping, 0, log_ratio) + (after - before)[:, positions].sum(axis=2)

    def _move_noise(self, v: Array, z: Array, values: Array, log_sites: Array) -> Array:
        """Move each level's σ, in v and z themselves. Returns the new `log_sites`."""
        noise = self.chart.noise
        proposed, log_ratio, _ = self.of_noise(z[..., None], self.rng)
        trial = v.copy()
        trial[:, noise.indices] = noise.values(v, proposed[..., 0])
        log_ratio += (noise.members @ (self.chart.log_sites(trial, values) - log_sites).T).T
        log_ratio += noise.log_densities(v, proposed[..., 0]) - noise.log_densities(v, z)
        np.copyto(z, proposed[..., 0], where=log_ratio + self.rng.exponential(size=z.shape) > 0)
        v[:, noise.indices] = noise.values(v, z)
        return self.chart.log_sites(v, values)

    def _refresh(self, frame: Frame, states: States) -> States:
        """Where the levels are tied together, renew a random share of their z at once."""
        rng, z = self.rng, states.coordinates[:, self.levels]
        chosen = (
            rng.permuted(np.broadcast_to(np.arange(z.shape[1]), z.shape), axis=1)
            < self.refreshed_share * z.shape[1]
        )
        # Heavy tails let a level leave its own, but match z less well, so they go with fewer elements.
        if not self.chart.moves_each_level and rng.random() < 1 / 2:
            proposed, log_ratio, _ = LevelProposal((z.shape[1], 1))(z[..., None], rng)
            new, chosen = proposed[..., 0], chosen & (rng.random(z.shape) < 1 / 2)
        else:
            new = rng.standard_normal(z.shape)
            log_ratio = (new**2 - z**2) / 2
        coordinates = states.coordinates.copy()
        coordinates[:, self.levels] = np.where(chosen, new, z)
        trial = self.chart.within(frame, states.v, coordinates, rng)
        gain = trial.log_density - states.log_density + np.sum(log_ratio * chosen, axis=1)
        accepted = gain + rng.exponential(size=len(gain)) > 0
        if self.learning:
            self._refreshes[int(self.bend)] += accepted.sum(), len(accepted)
            self.refreshed_share = _adapted(self.refreshed_share, accepted, 1 / len(self.levels))
        return states.replaced(trial, accepted)

    def _move_common(self, states: States, sizes: Array) -> tuple[States, Array, Mask]:
        """Step to a hub, and from it to each candidate, by a rule that is reversible for the proposal.

        The chain's own point and the candidates are then exchangeable, and one is chosen by its importance weight
        (Tjelmeland 2004). Also returns the probability of acceptance, and which chains moved.
        """
        rng, chains, here = self.rng, len(states.v), states.coordinates[:, self.common]
        hubs = self.proposal.stepped(here, sizes, rng) if self.candidates > 1 else here
        own: Index = np.tile(np.arange(chains), self.candidates)
        coordinates = states.coordinates[own]
        coordinates[:, self.common] = self.proposal.stepped(hubs[own], sizes[own], rng)
        trials = self.chart.at(coordinates, rng, self.bend)
        log_proposal = self.proposal.log_density(np.vstack([here, coordinates[:, self.common]]))
        log_weights = (np.append(states.log_density, trials.log_density) - log_proposal).reshape(-1, chains)
        winner = choices(log_weights[1:], rng)
        forward = log_sum_exp(log_weights[1:])
        log_weights[1 + winner, np.arange(chains)] = -np.inf
        chance = np.exp(np.minimum(np.nan_to_num(forward - log_sum_exp(log_weights), nan=-np.inf), 0))
        accepted = rng.random(chains) < chance
        return states.replaced(trials.take(winner * chains + np.arange(chains)), accepted), chance, accepted


def _accept(w: Array, proposed: Array, factor: Factor, accepted: Mask) -> None:
    positions = factor.positions
    w[:, positions] = np.where(accepted[..., None], proposed[:, positions], w[:, positions])


def _adapted(size: float, accepted: Mask, least: float) -> float:
    return float(np.clip(size * np.exp((accepted.mean() - _ACCEPTANCE) / 2), least, 1))
