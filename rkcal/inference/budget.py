"""Refuse what is too large, and announce what will be slow, before the work starts."""

import time
from dataclasses import replace

from rkcal._feedback import warn
from rkcal.model.problem import Problem

MOST_SITES = {"fit": 12_000, "sample": 2_000}
LONG = 600  # seconds
_WATCHED = 20  # seconds

_SEARCH_CALLS, _SEARCH_CALLS_PER_ETA = 100, 250  # roughly what the search for the modes takes


def check_budget(problem: Problem, path: str, draws: int = 0) -> None:
    """`path` is "fit" or "sample", which calls f about once for each of its `draws`."""
    size = problem.matrix_size
    if size > MOST_SITES[path]:
        other = f"fit(), which takes {MOST_SITES['fit']:,}, or " if size <= MOST_SITES["fit"] else ""
        raise ValueError(
            f"{path}() is limited to {MOST_SITES[path]:,} distinct sites, and the data have {size:,}. Use {other}"
            "fewer sites: rounding x turns neighbours into replicates, which cost nothing."
        )
    searches = 3 if problem.refines_noise else 1
    calls = (
        searches * (_SEARCH_CALLS + _SEARCH_CALLS_PER_ETA * len(problem.parameters.single.priors.free))
        + draws
    )
    if problem.simulator.seconds * calls <= LONG:
        return
    fresh = problem.fresh()
    if problem.grouped:  # a tape will stand in for f, if it can
        fresh = replace(fresh, simulator=fresh.simulator.replayed(problem.sites.rows))
    start = time.perf_counter()  # the first call may have paid for imports or compiling
    fresh.f(problem.start)
    seconds = min(problem.simulator.seconds, time.perf_counter() - start)
    if seconds * calls > LONG:
        call, advice = "a call", "An emulator needs far fewer calls: see rkcal.Emulator.from_simulator."
        if problem.grouped:
            call, advice = "for all the levels", "Try it on a few levels first."
        warn(
            f"f takes {seconds:.2g} s {call}, so {path}() will need about {seconds * calls / 60:.0f} minutes. {advice}"
        )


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
