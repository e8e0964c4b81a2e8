"""Refuse what is too large, and announce what will be slow, before the work starts."""

import time
from dataclasses import replace

from rkcal._feedback import warn
from rkcal.model.problem import Problem
from rkcal.model.structured import Structure
from rkcal.solvers.choice import MOST_DENSE

MOST_SITES = {
    Structure.NEVER: {"fit": MOST_DENSE, "sample": 2_000},
    Structure.SOMETIMES: {"fit": 50_000, "sample": 2_000},  # a sampler also tries θ at which the rank is high
    Structure.ALWAYS: {"fit": 250_000, "sample": 50_000},
}
LONG = 600  # seconds
_WATCHED = 20  # seconds

_SEARCH_CALLS, _SEARCH_CALLS_PER_ETA = 100, 250  # roughly what the search for the modes takes
_SEARCH_WIDTH, _SAMPLER_WIDTH = 4, 32  # roughly how many workers each can keep busy


def check_budget(problem: Problem, path: str, draws: int = 0) -> None:
    """`path` is "fit" or "sample", which calls f about once for each of its `draws`."""
    _check_sites(problem, path)
    searches = 3 if problem.refines_noise else 1
    n_eta = len(problem.parameters.single.priors.free)
    workers = max(problem.response.workers, 1)
    # Only those that are made one after another count.
    calls = searches * (_SEARCH_CALLS + _SEARCH_CALLS_PER_ETA * n_eta) / min(workers, _SEARCH_WIDTH)
    calls += draws / min(workers, _SAMPLER_WIDTH)
    if problem.simulator.seconds * calls <= LONG:
        return
    fresh = problem.fresh()
    if problem.grouped:  # a tape will stand in for f, if it can
        fresh = replace(fresh, simulator=fresh.simulator.replayed(problem.sites.rows))
    stopwatch = fresh.simulator.tally.stopwatch
    start = stopwatch.now()  # the first call may have paid for imports or compiling
    fresh.f(problem.start)
    seconds = min(problem.simulator.seconds, stopwatch.now() - start)
    if seconds * calls > LONG:
        call, advice = "a call", "An emulator needs far fewer calls: use model.emulate()."
        if problem.grouped:
            call, advice = "for all the levels", "Try it on a few levels first."
        helped = f" on {workers} workers" if workers > 1 else ""
        warn(
            f"f takes {seconds:.2g} s {call}, so {path}() will need about {seconds * calls / 60:.0f} minutes"
            f"{helped}. {advice}"
        )


def _check_sites(problem: Problem, path: str) -> None:
    size, most = problem.matrix_size, MOST_SITES[problem.structure]
    if size <= most[path]:
        return
    other = f"fit(), which takes {most['fit']:,}, or " if size <= most["fit"] else ""
    message = (
        f"{path}() is limited to {most[path]:,} distinct sites, and the data have {size:,}. Use {other}"
        "fewer sites: rounding x turns neighbours into replicates, which cost nothing."
    )
    if problem.structure is not Structure.ALWAYS:
        message += (
            f" The limit is {MOST_SITES[Structure.ALWAYS][path]:,} if the discrepancy varies with one input (see "
            "discrepancy_inputs), with a Gaussian or Matérn kernel, and there is no constraint, emulator or known "
            "covariance."
        )
    raise ValueError(message)


class Forecast:
    """Warns once if a run will be very long. It first watches the run for long enough to be sure of its pace."""

    def __init__(self, done: int) -> None:
        self.done = done
        self.start = time.perf_counter()
        self.made = False

    def update(self, done: int, total: int) -> None:
        elapsed = time.perf_counter() - self.start
        if self.made or elapsed < _WATCHED:
            return
        self.made = True
        seconds = elapsed * (total - self.done) / (done - self.done)
        if seconds > 2 * LONG:
            warn(f"sample() will need roughly {seconds / 60:.0f} minutes. fit() is far quicker.")
