"""Run nutpie's NUTS on a log density."""

import itertools
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from rkcal import _compat
from rkcal.core import Array

_STATISTICS = {"logp": "lp", "depth": "tree_depth", "mean_tree_accept": "acceptance_rate"}
_STATISTICS |= {name: name for name in ("diverging", "energy", "step_size", "n_steps")}


class Settings(NamedTuple):
    draws: int
    tune: int
    chains: int
    cores: int
    target_accept: float
    thin: int = 1


class Chains(NamedTuple):
    z: Array  # (chain, draw, coordinate)
    statistics: dict[str, Any]
    values: Any = None  # f on the sites for each draw, where calling it again would be costly
    interrupted: bool = False


def run_nuts(
    log_density: Callable[[Array], tuple[float, Array]],
    packed: Any,
    starts: list[Callable[[np.random.Generator], Array]],
    settings: Settings,
    seed: int,
    bar: Any,
) -> Chains | None:
    """Chains begin at one of `starts` each, in turn. None if nutpie cannot take either form of the density.

    `packed` is the density's compiled form, if it has one.
    """
    if len(starts) > 1:  # nutpie does not say which chain asks for a start, so each gets a run of its own
        runs: list[Chains] = []
        for chain, one in zip(range(settings.chains), itertools.cycle(starts)):
            run = run_nuts(log_density, packed, [one], settings._replace(chains=1), seed + chain, bar)
            if run is None:
                return None
            if run.interrupted:
                return _joined(runs or [run])._replace(interrupted=True)
            runs.append(run)
        return _joined(runs)
    size, model = len(starts[0](np.random.default_rng(0))), None
    done = packed.counts if packed else np.zeros(1)
    done[0], before, stopped = 0, bar.n, False

    def start(key: int) -> Array:
        return starts[0](np.random.default_rng(key))

    def keep(z: Array) -> Array:
        done[0] += 1
        return z.copy()

    if packed:
        from rkcal.compiled.entries import callbacks

        model = _compat.native_model(size, callbacks(), packed.table, start)
    model = model or _compat.python_model(size, log_density, keep, start)
    if model is None:
        return None
    import nutpie

    sampler = nutpie.sample(
        model,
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
        while trace is None:
            with suppress(TimeoutError):
                trace = sampler.wait(timeout=0.1)
            bar.update(before + int(done[0]) - bar.n)
        bar.update(before + settings.chains * (settings.tune + settings.draws * settings.thin) - bar.n)
    except KeyboardInterrupt:
        stopped = True
        try:
            trace = sampler.abort()
            trace.posterior["z"]
        except (AttributeError, KeyError, ValueError):  # no chain has left its warm-up
            raise KeyboardInterrupt from None
    z = trace.posterior["z"].values
    lengths = np.isfinite(z).all(axis=2).sum(axis=1)
    # After an interrupt chains differ in length. Keep the rectangle that holds the most draws.
    length = max(lengths, key=lambda n: n * np.sum(lengths >= n))
    keep, length = lengths >= length, length // settings.thin * settings.thin
    kept = slice(settings.thin - 1, length, settings.thin)
    statistics = {new: trace.sample_stats[old].values[keep][:, kept] for old, new in _STATISTICS.items()}
    diverging = trace.sample_stats["diverging"].values[keep][:, :length].astype(bool)
    statistics["diverging"] = diverging.reshape(keep.sum(), length // settings.thin, settings.thin).any(
        axis=2
    )
    return Chains(z[keep][:, kept], statistics, None, stopped)


def _joined(runs: list[Chains]) -> Chains:
    statistics = {name: np.concatenate([run.statistics[name] for run in runs]) for name in runs[0].statistics}
    return Chains(np.concatenate([run.z for run in runs]), statistics)
