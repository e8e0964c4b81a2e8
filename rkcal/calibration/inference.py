"""The two paths from a problem to its posterior."""

import time
from contextlib import suppress

import numpy as np

from rkcal._feedback import listing, progress, warn
from rkcal.calibration import checks
from rkcal.calibration.empirical import Mode, find_modes, masses
from rkcal.calibration.nuts import Settings
from rkcal.calibration.posterior import Normal, Posterior, Sampled
from rkcal.calibration.problem import Problem
from rkcal.core.threads import blas_threads
from rkcal.simulators.probing import trial_values

MOST_SITES = {"fit": 12_000, "sample": 2_000}
LONG = 600  # seconds

TARGET_ACCEPT = 0.92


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
    if jumpy := [f"eta[{problem.parameters.names[j]}]" for j in modes[0].jumpy]:
        notes.append(
            f"f jumps as {listing(jumpy)} changes, so fit()'s intervals cannot be trusted. Use sample()."
        )
    return _finish(problem, found, modes[0], notes)


def sample(
    problem: Problem, settings: Settings, careful: bool, rng: np.random.Generator, show: bool
) -> Posterior:
    """With `careful`, a cheap run that is nearly sound is repeated with smaller steps or longer chains."""
    from rkcal.calibration.sampler import Sampler

    total = settings.chains * (settings.tune + settings.draws)
    _check_size(problem, "sample", _search_calls(problem) + total)
    if not len(problem.priors.free):
        raise ValueError("Every parameter is fixed, so there is nothing to sample. Use fit().")
    with blas_threads(0), np.errstate(all="ignore"):
        with progress("Finding the modes", show=show) as bar:
            problem, modes = find_modes(problem.fresh(), True, bar.update)
        heavy = [mode for mode, mass in zip(modes, masses(modes), strict=True) if mass > checks.NEGLIGIBLE]
        with progress("Compiling, once for all models", show=show) as bar:
            sampler = Sampler(problem, heavy, bar.update)
        if sampler.seconds > 0.02 and (cost := 10 * sampler.seconds * total) > 2 * LONG:
            warn(
                f"sample() will need roughly {cost / 60:.0f} minutes of processor time. fit() is far quicker."
            )
        own = settings._replace(thin=sampler.thinning if careful else 1)
        for attempt in range(4 if careful and sampler.cheap else 1):
            title, chains = "Sampling again, with more care" if attempt else "Sampling", None
            with (
                progress(title, own.chains * (own.tune + own.draws * own.thin), show, delay=0) as bar,
                suppress(KeyboardInterrupt),  # during the warm-up
            ):
                chains = sampler.run(own, int(rng.integers(2**62)), bar)
            if attempt and (chains is None or chains.interrupted):
                break  # the whole of the earlier run is worth more
            if chains is None or not chains.z.shape[1]:
                raise KeyboardInterrupt
            found = sampler.complete(chains, rng)
            table = checks.convergence(problem, found)
            lasting = checks.of_modes(problem, modes, found.v)
            lasting += checks.of_fit(problem, modes[0], np.median(found.v, axis=(0, 1)), True)
            if chains.interrupted:
                count, length = found.v.shape[:2]
                lasting.insert(0, f"Sampling was interrupted: this is {count} chain(s) of {length} draws.")
            notes = lasting + checks.of_chains(problem, found, table, own.target_accept)
            diverged, mixed = found.statistics["diverging"].any(), checks.mixed(found, table)
            close = own.chains * own.draws >= 2000 and table["r_hat"].max() < 1.1
            if lasting or not notes or not (diverged or close or checks.stranded(found.statistics["lp"])):
                break
            target_accept = 1 - (1 - own.target_accept) / 4 if diverged else own.target_accept
            own = own._replace(target_accept=target_accept, thin=own.thin * (2 if close and not mixed else 1))
    return _finish(problem, found, modes[0], notes)
