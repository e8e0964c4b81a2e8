"""The sampler that suits a problem's f, and what it leaves to be filled in."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numba.core import event

from rkcal.calibration.density import Density, Mean, taped_mean
from rkcal.calibration.empirical import Mode
from rkcal.calibration.hmc import Hamiltonian, Opaque
from rkcal.calibration.nuts import Chains, Settings, run_nuts
from rkcal.calibration.posterior import Sampled
from rkcal.calibration.problem import Problem
from rkcal.compiled.entries import callbacks
from rkcal.core import Array
from rkcal.simulators.probing import record
from rkcal.simulators.tracing import constant_tape

KEPT_VALUES = 5_000  # f's values are kept for every draw up to this many
TAIL_DRAWS = 150  # how often a run of the default length should land in a long, low tail


class _Ticker(event.Listener):
    def __init__(self, tick: Callable[[], Any]) -> None:
        self.tick = tick

    def on_start(self, _: Any) -> None:
        self.tick()

    def on_end(self, _: Any) -> None:
        pass


class Sampler:
    """Chains start from `modes`. Building it compiles whatever is not yet cached, calling `tick` meanwhile."""

    def __init__(self, problem: Problem, modes: list[Mode], tick: Callable[[], Any]) -> None:
        self.problem, self.density = problem, Density(problem, modes[0])
        self.starts: list[Callable[..., Array]] = [partial(self.density.start, mode) for mode in modes]
        self.remote = modes[0].remote if len(modes) == 1 else 0.0
        self.own: Hamiltonian | None = None
        with event.install_listener("numba:compile", _Ticker(tick)):
            tape = None
            if not problem.emulated and len(problem.parameters.priors.free):
                tape = record(problem.simulator, problem.sites.rows)
            elif not problem.emulated:
                tape = constant_tape(problem.q, modes[0].value.reshape(len(problem.outputs), -1).T)
            # f with its gradient, unless that is unknown or too costly.
            self.mean: Mean | None = taped_mean(problem, tape) if tape else None
            self.opaque, held = Opaque(problem.f), Density.held(modes[0].value)
            if problem.emulated and len(problem.parameters.priors.free) and problem.moments.costly:
                self.opaque = Opaque(problem.moments.unexplained, problem.moments.given)
                held = self.opaque.held(self.opaque.call(modes[0].v[: problem.q]))
            elif problem.emulated:
                self.mean = problem.moments
            self.packed = tape and self.density.fused(tape)
            if self.packed:
                callbacks()
            z, mean = np.zeros(len(self.density.free)), self.mean or held
            self.density(z, mean)
        start = time.perf_counter()
        self.density(z, mean)
        self.seconds = time.perf_counter() - start  # for one gradient

    @property
    def cheap(self) -> bool:
        """Whether a second run is affordable. It counts operations, since a clock would spoil the seed."""
        problem = self.problem
        if problem.emulated and self.mean is None:  # the chains go on from where they stopped
            return problem.size**3 < 2e7
        emulator = problem.simulator.work(problem.sites.rows) if problem.emulated else 0
        return self.mean is not None and problem.size**3 + emulator < 2e7

    @property
    def thinning(self) -> int:
        """Moves for each kept draw. NUTS seldom enters a long, low tail, so it needs many to weigh one."""
        if not self.packed or not self.remote:
            return 1
        affordable = 10 * (40 / max(self.problem.size, 40)) ** 2
        return max(int(min(TAIL_DRAWS / (4000 * self.remote), affordable)), 1)

    def log_density(self, z: Array) -> tuple[float, Array]:
        assert self.mean is not None
        with np.errstate(all="ignore"):  # the warm-up tries absurd values
            return self.density(z, self.mean)

    def run(self, settings: Settings, seed: int, bar: Any) -> Chains:
        if not len(self.density.free):  # only a flat β is left, which is drawn exactly
            shape = (settings.chains, settings.draws)
            return Chains(np.empty((*shape, 0)), {"diverging": np.zeros(shape, bool), "lp": np.zeros(shape)})
        if not self.packed and self.seconds < 1e-3:  # threads would spend longer on the GIL than on the work
            settings = settings._replace(cores=1)
        chains = self.mean and run_nuts(self.log_density, self.packed, self.starts, settings, seed, bar)
        if self.packed and self.packed.counts[1]:
            tally = self.problem.simulator.tally
            tally.fail(self.problem.parameters.describe(self.packed.counts[2:]))
            tally.failures += int(self.packed.counts[1]) - 1
        if chains:
            return chains
        if self.own is None or not self.own.falls_short_of(settings):
            f = self.mean or self.opaque
            self.own = Hamiltonian(self.density, f, self.starts, settings, seed, self.remote > 0)
        return self.own.run(settings.thin, bar)

    def complete(self, chains: Chains, rng: np.random.Generator) -> Sampled:
        """Turn z into v, and add what was integrated out or derived: a flat β, and ν."""
        problem, shape = self.problem, chains.z.shape[:2]
        v = np.array([self.density.values(z) for z in chains.z.reshape(shape[0] * shape[1], -1).copy()])
        needed = len(problem.integrated) or problem.discrepancy == "rational"
        values = np.empty((len(v), len(problem.means))) if len(problem.means) <= KEPT_VALUES else None
        geomean, roots, scratch = np.ones((len(v), len(problem.outputs))), [], np.zeros(v.shape[1])
        for i in range(len(v) if needed or values is not None else 0):
            found: Any = (self.mean or self.opaque.held(chains.values[divmod(i, shape[1])]))(
                v[i, : problem.q]
            )
            if values is not None:
                values[i] = found[0]
            if needed:
                terms = self.density.likelihood(v[i], found[0], found[1], scratch) or []
                geomean[i] = terms[0].geomean if len(terms) == 1 else np.hstack([t.geomean for t in terms])
                roots.append([term.root for term in terms])
        for k, block in enumerate(problem.blocks if len(problem.integrated) else ()):
            root = np.array([each[k] for each in roots])
            target = root[:, :-1, -1] + rng.standard_normal((len(v), len(block.beta)))
            v[:, block.beta] = np.linalg.solve(root[:, :-1, :-1], target[..., None])[..., 0]
        kept = None if values is None else values.reshape(*shape, -1)
        return Sampled(v.reshape(*shape, -1), geomean.reshape(*shape, -1), kept, chains.statistics)
