"""The two paths from a problem to its posterior."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from rkcal._feedback import progress, warn
from rkcal.calibration import checks
from rkcal.calibration.empirical import Mode, find_modes, masses
from rkcal.calibration.nuts import Chains, Settings, run_nuts
from rkcal.calibration.posterior import Normal, Posterior, Sampled
from rkcal.calibration.problem import Problem
from rkcal.core import Array
from rkcal.core.threads import blas_threads
from rkcal.simulators.probing import record, trial_values

MOST_SITES = {"fit": 12_000, "sample": 2_000}
KEPT_VALUES = 5_000  # f's values are kept for every draw up to this many
LONG = 600  # seconds

# Where the user leaves target_accept open, a run that is nearly sound is repeated with more care.
_ATTEMPTS = ((0.92, 1), (0.98, 2), (0.997, 2))  # target_accept and thinning


def _check_size(problem: Problem, path: str, calls: int) -> None:
    if (size := problem.size) > MOST_SITES[path]:
        other = f"fit(), which takes {MOST_SITES['fit']:,}, or " if size <= MOST_SITES["fit"] else ""
        raise ValueError(
            f"{path}() is limited to {MOST_SITES[path]:,} distinct sites, and the data have {size:,}. Use {other}"
            "fewer sites: rounding x turns neighbours into replicates, which cost nothing."
        )
    seconds = getattr(problem.simulator, "seconds", 0.0)
    if seconds * calls > LONG:
        start = time.perf_counter()  # the first call may have paid for imports or compiling
        problem.fresh().f(problem.start[: problem.q])
        if (seconds := min(seconds, time.perf_counter() - start)) * calls > LONG:
            warn(
                f"f takes {seconds:.2g} s a call, so {path}() will need about {seconds * calls / 60:.0f} minutes. "
                "An emulator needs far fewer calls: see rkcal.Emulator.from_simulator."
            )


def _search_calls(problem: Problem) -> int:
    return 100 + 250 * len(problem.parameters.priors.free)


def _finish(problem: Problem, found: Normal | Sampled, mode: Mode, notes: list[str]) -> Posterior:
    etas, values, f = [mode.v[: problem.q]], [mode.value], problem.fresh().f
    for eta in trial_values(problem.parameters, 3)[1:]:
        if (value := f(eta)) is not None:
            etas, values = [*etas, eta], [*values, value]
    return Posterior(problem, found, (np.array(etas), np.array(values)), notes)


def fit(problem: Problem, hyperpriors: bool, progressbar: bool) -> Posterior:
    _check_size(problem, "fit", _search_calls(problem))
    with blas_threads(problem.size), np.errstate(all="ignore"), progress("Fitting", show=progressbar) as bar:
        problem, modes = find_modes(problem.fresh(), hyperpriors, bar.update)
        found = Normal.at(problem, modes[0])
    notes = checks.of_modes(problem, modes, None) + checks.of_fit(problem, modes[0], found.v, hyperpriors)
    return _finish(problem, found, modes[0], notes)


def sample(
    problem: Problem, settings: Settings, careful: bool, rng: np.random.Generator, show: bool
) -> Posterior:
    """`careful` allows the further attempts."""
    _check_size(
        problem, "sample", _search_calls(problem) + settings.chains * (settings.tune + settings.draws)
    )
    if not len(problem.priors.free):
        raise ValueError("Every parameter is fixed, so there is nothing to sample. Use fit().")
    with blas_threads(0):
        with np.errstate(all="ignore"), progress("Finding the modes", show=show) as bar:
            problem, modes = find_modes(problem.fresh(), True, bar.update)
        run, complete, cheap = _sampler(problem, modes, settings)
        attempts = _ATTEMPTS[: None if cheap else 1] if careful else ((settings.target_accept, 1),)
        for attempt, (target_accept, thin) in enumerate(attempts):
            total = settings.chains * (settings.tune + settings.draws * thin)
            title = "Sampling again, with smaller steps" if attempt else "Sampling"
            with progress(title, total, show, delay=0) as bar:
                chains = run(
                    settings._replace(target_accept=target_accept, thin=thin), int(rng.integers(2**62)), bar
                )
            if not chains.z.size and chains.interrupted:
                raise KeyboardInterrupt
            found = complete(chains, rng)
            table = checks.convergence(problem, found)
            notes = checks.of_chains(problem, found, table, target_accept)
            split = checks.of_modes(problem, modes, found.v)
            others = checks.of_fit(problem, modes[0], np.median(found.v, axis=(0, 1)), True)
            close = not attempt and settings.chains * settings.draws >= 2000 and table["r_hat"].max() < 1.1
            curable = close or found.statistics["diverging"].any() or checks.stranded(found.statistics["lp"])
            if chains.interrupted or split or others or not (notes and curable):
                break
    if chains.interrupted:
        notes.insert(
            0, f"Sampling was interrupted: this is {len(found.v)} chain(s) of {found.v.shape[1]} draws."
        )
    return _finish(problem, found, modes[0], split + others + notes)


def _sampler(problem: Problem, modes: list[Mode], settings: Settings) -> tuple[Any, Any, bool]:
    """The sampler that suits f, what completes its draws, and whether running it again is cheap."""
    from rkcal.calibration.density import Density, taped_mean
    from rkcal.calibration.hmc import run_hmc
    from rkcal.simulators.tracing import constant_tape

    density = Density(problem, modes[0])
    heavy = [mode for mode, mass in zip(modes, masses(modes), strict=True) if mass > checks.NEGLIGIBLE]
    starts: list[Callable[..., Array]] = [partial(density.start, mode) for mode in heavy]
    mean, tape = problem.moments if problem.emulated else None, None
    if not len(problem.parameters.priors.free) and not problem.emulated:
        tape = constant_tape(problem.q, modes[0].value.reshape(len(problem.outputs), -1).T)
    elif not problem.emulated:
        tape = record(problem.simulator, problem.sites.rows)
    mean = taped_mean(problem, tape) if tape else mean
    log_density, packed, seconds = mean and partial(density, mean=mean), tape and density.fused(tape), 0.0
    if log_density and len(density.free):
        z = starts[0](np.random.default_rng(0))
        log_density(z)  # compiles, or loads the cache, before the threads start
        start = time.perf_counter()
        log_density(z)
        seconds = time.perf_counter() - start
        cost = seconds * 10 * settings.chains * (settings.tune + settings.draws)
        if seconds > 0.05 and cost > 2 * LONG:
            warn(
                f"sample() will need roughly {cost / 60:.0f} minutes of processor time. fit() is far quicker."
            )

    def run(settings: Settings, seed: int, bar: Any) -> Chains:
        if not len(density.free):  # only a flat β is left, which is drawn exactly
            shape = (settings.chains, settings.draws)
            return Chains(np.empty((*shape, 0)), {"diverging": np.zeros(shape, bool), "lp": np.zeros(shape)})
        if not packed and seconds < 1e-3:  # threads would spend longer on the GIL than on the work
            settings = settings._replace(cores=1)
        chains = log_density and run_nuts(log_density, packed, starts, settings, seed, bar)
        if packed and packed.counts[1]:
            problem.simulator.tally.fail(problem.parameters.describe(packed.counts[2:]))
            problem.simulator.tally.failures += int(packed.counts[1]) - 1
        return chains or run_hmc(density, mean, starts, settings, seed, bar)

    work = problem.size**3 + (problem.simulator.work(problem.sites.rows) if problem.emulated else 0)
    return run, partial(_complete, density, mean), bool(mean) and work < 2e7


def _complete(density: Any, mean: Any, chains: Chains, rng: np.random.Generator) -> Sampled:
    """Turn z into v, and add what was integrated out or derived: a flat β, and ν."""
    problem, shape = density.problem, chains.z.shape[:2]
    v = np.array([density.values(z) for z in chains.z.reshape(shape[0] * shape[1], -1).copy()])
    keep, needed = (
        len(problem.means) <= KEPT_VALUES,
        len(problem.integrated) or problem.discrepancy == "rational",
    )
    values = np.empty((len(v), len(problem.means))) if keep else None
    geomean, roots, scratch = np.ones((len(v), len(problem.outputs))), [], np.zeros(v.shape[1])
    for i in range(len(v) if keep or needed else 0):
        value, extra, *_ = mean(v[i, : problem.q]) if mean else (chains.values[divmod(i, shape[1])], None)
        if values is not None:
            values[i] = value
        if needed:
            terms = density.likelihood(v[i], value, extra, scratch)
            geomean[i] = (
                terms[0].geomean if len(terms) == 1 else [np.ravel(term.geomean)[0] for term in terms]
            )
            roots.append([term.root for term in terms])
    for k, block in enumerate(problem.blocks if len(problem.integrated) else ()):
        root = np.array([each[k] for each in roots])
        target = root[:, :-1, -1] + rng.standard_normal((len(v), len(block.beta)))
        v[:, block.beta] = np.linalg.solve(root[:, :-1, :-1], target[..., None])[..., 0]
    kept = None if values is None else values.reshape(*shape, -1)
    return Sampled(v.reshape(*shape, -1), geomean.reshape(*shape, -1), kept, chains.statistics)
