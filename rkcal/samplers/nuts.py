"""nutpie's NUTS, for an f with a cheap gradient."""

import itertools
import time
from abc import abstractmethod
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from tqdm import tqdm

from rkcal import _compat
from rkcal._feedback import progress
from rkcal._interrupts import check_interrupt, deferred_interrupt
from rkcal.compiled.entries import callbacks
from rkcal.core import Array
from rkcal.inference.marginal import Mode
from rkcal.inference.modes import Modes
from rkcal.inference.posterior import Statistics
from rkcal.samplers.density import Density
from rkcal.samplers.interface import CHEAP, Engine, Run, Settings, Unavailable, tail_thinning
from rkcal.simulators.interface import DifferentiableResponse
from rkcal.simulators.traced import TracedResponse

if TYPE_CHECKING:
    import xarray
    from nutpie.sample import CompiledModel

_ARVIZ_NAMES = {"logp": "lp", "depth": "tree_depth", "mean_tree_accept": "acceptance_rate"}
_STATISTICS = (*_ARVIZ_NAMES, "energy", "step_size", "n_steps")
_POLL = 0.1  # seconds between looks at the running sampler
_WORTH_THREADS = 1e-3  # seconds a gradient; below it, threads spend longer on the GIL than on the work


class _Chains(NamedTuple):
    z: Array  # (chain, draw, coordinate)
    statistics: Statistics
    interrupted: bool = False


class Nuts(Engine):
    """Chains begin at each of the heavy modes in turn."""

    response: DifferentiableResponse

    def __init__(self, density: Density, response: DifferentiableResponse, modes: Modes) -> None:
        self.density = density
        self.response = response
        self.modes = [mode for mode, _ in modes.heavy()]
        self.repeatable = density.problem.matrix_size**3 + response.work < CHEAP
        self._starting_at = self.modes[0]
        self._model = self._build()
        self.log_density(np.zeros(len(density.indices)))  # the first call may compile
        start = time.perf_counter()
        self.log_density(np.zeros(len(density.indices)))
        self.seconds = time.perf_counter() - start

    @abstractmethod
    def _build(self) -> "CompiledModel":
        """nutpie's form of the density. Raises `Unavailable` if nutpie no longer takes it."""

    @property
    @abstractmethod
    def _moves_made(self) -> int:
        """By all runs so far."""

    @np.errstate(all="ignore")  # the warm-up tries absurd values
    def log_density(self, z: Array) -> tuple[float, Array]:
        return self.density(z, self.response.moments)

    def _start(self, seed: int) -> Array:
        return self.density.start(self._starting_at, np.random.default_rng(seed))

    @deferred_interrupt()
    def run(self, settings: Settings, rng: np.random.Generator, title: str, show: bool) -> Run:
        seed = int(rng.integers(2**62))
        with progress(title, settings.moves, show, delay=0) as bar:
            if len(self.modes) == 1:
                chains = self._chains(self.modes[0], settings, seed, bar)
            else:
                chains = self._chain_by_chain(settings, seed, bar)
        f_at_draws = [self.response.moments] * (chains.z.shape[0] * chains.z.shape[1])
        return Run(self.density.completed(chains.z, f_at_draws, chains.statistics, rng), chains.interrupted)

    def _chain_by_chain(self, settings: Settings, seed: int, bar: tqdm) -> _Chains:
        """nutpie does not say which chain asks for a start, so each gets a run of its own."""
        runs: list[_Chains] = []
        for chain, mode in zip(range(settings.chains), itertools.cycle(self.modes)):
            try:
                run = self._chains(mode, settings._replace(chains=1), seed + chain, bar)
            except KeyboardInterrupt:  # in this chain's warm-up
                if not runs:
                    raise
                return _joined(runs)._replace(interrupted=True)
            if run.interrupted:
                return _joined(runs)._replace(interrupted=True) if runs else run
            runs.append(run)
        return _joined(runs)

    def _chains(self, mode: Mode, settings: Settings, seed: int, bar: tqdm) -> _Chains:
        import nutpie

        self._starting_at = mode
        shown, made = bar.n, self._moves_made
        sampler = nutpie.sample(
            self._model,
            draws=settings.draws * settings.thin,
            tune=settings.tune,
            chains=settings.chains,
            cores=settings.cores,
            target_accept=settings.target_accept,
            seed=seed,
            progress_bar=False,
            save_warmup=False,
            blocking=False,
        )
        trace = None
        try:
            with deferred_interrupt():
                while trace is None:
                    check_interrupt()
                    with suppress(TimeoutError):
                        trace = sampler.wait(timeout=_POLL)
                    bar.update(shown + self._moves_made - made - bar.n)
            bar.update(shown + settings.moves - bar.n)
        except KeyboardInterrupt:
            try:
                return _thinned(sampler.abort(), settings.thin)._replace(interrupted=True)
            except (AttributeError, KeyError, ValueError):  # no chain has left its warm-up
                raise KeyboardInterrupt from None
        return _thinned(trace, settings.thin)


class CompiledNuts(Nuts):
    """The density is one C function, so the chains run in parallel without the GIL."""

    name = "compiled NUTS"

    def __init__(self, density: Density, response: TracedResponse, modes: Modes) -> None:
        self.fused = density.fused(response.tape)
        self.thinning = tail_thinning(modes)
        super().__init__(density, response, modes)

    def _build(self) -> "CompiledModel":
        model = _compat.native_model(len(self.density.indices), callbacks(), self.fused.table, self._start)
        if model is None:
            raise Unavailable
        return model

    @property
    def _moves_made(self) -> int:
        return self.fused.draws_made

    def run(self, settings: Settings, rng: np.random.Generator, title: str, show: bool) -> Run:
        problem, before = self.density.problem, self.fused.failures
        run = super().run(settings, rng, title, show)
        if self.fused.failures > before:
            problem.simulator.tally.fail(problem.parameters.describe(self.fused.first_failure))
            problem.simulator.tally.failures += self.fused.failures - before - 1
        return run


class PythonNuts(Nuts):
    """The density is a Python function: for a user's kernel, an unusual prior or an emulator."""

    name = "NUTS"
    _moves_made = 0

    def _build(self) -> "CompiledModel":
        model = _compat.python_model(len(self.density.indices), self.log_density, self._keep, self._start)
        if model is None:
            raise Unavailable
        return model

    def _keep(self, z: Array) -> Array:
        self._moves_made += 1
        return z.copy()

    def run(self, settings: Settings, rng: np.random.Generator, title: str, show: bool) -> Run:
        if self.seconds < _WORTH_THREADS:
            settings = settings._replace(cores=1)
        return super().run(settings, rng, title, show)


def _thinned(trace: "xarray.DataTree", thin: int) -> _Chains:
    """Every `thin`th draw. After an interrupt chains differ in length: keep the rectangle with the most draws."""
    z = trace.posterior["z"].values
    lengths = np.isfinite(z).all(axis=2).sum(axis=1)
    length = max(lengths, key=lambda n: n * np.sum(lengths >= n))
    chains = lengths >= length
    draws = length // thin
    if not draws:
        raise KeyboardInterrupt

    def by_draw(values: Array) -> Array:
        """As (chain, kept draw, move, …)."""
        return values[chains, : draws * thin].reshape(chains.sum(), draws, thin, *values.shape[2:])

    stats = trace.sample_stats
    statistics: Statistics = {
        _ARVIZ_NAMES.get(name, name): by_draw(stats[name].values)[:, :, -1] for name in _STATISTICS
    }
    statistics["diverging"] = np.asarray(by_draw(stats["diverging"].values).any(axis=2))
    return _Chains(by_draw(z)[:, :, -1], statistics)


def _joined(runs: list[_Chains]) -> _Chains:
    statistics = {name: np.concatenate([run.statistics[name] for run in runs]) for name in runs[0].statistics}
    return _Chains(np.concatenate([run.z for run in runs]), statistics)
