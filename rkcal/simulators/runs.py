"""Running a simulator over a design, but only the runs that a store lacks."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import cloudpickle
import numpy as np
from tqdm import tqdm

from rkcal._feedback import listing, progress, warn
from rkcal._interrupts import check_interrupt, deferred_interrupt
from rkcal.core import Array
from rkcal.priors.reading import is_symbolic
from rkcal.simulators.executors import Design, MakeRun, shares_this_process, workers_of
from rkcal.simulators.function import Function
from rkcal.simulators.keeper import Keeper
from rkcal.simulators.returned import as_columns
from rkcal.simulators.store import Run, Store

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from distributed import Client

FEWEST_RUNS = 3  # so that two are left when one is held out
HOPELESS = 16  # if the design's first so many runs fail, the fault is in f, not in a corner of the prior
_STDERR_KEPT = 500  # characters, from the end
# Of the calling process, during one run. Fewer could well be a time limit or a power cut.
_MOST_DEATHS = 3
# SIGHUP, SIGINT and SIGTERM, as `subprocess` and then as a shell reports them, and Ctrl-C on Windows.
_TOLD_TO_STOP = (-1, -2, -15, 129, 130, 143, 0xC000013A)


@dataclass(frozen=True, eq=False)
class Job:
    """One run of f, wherever it is sent. An error comes back as text, since not every one pickles."""

    function: Function
    rows: Array

    def __call__(self, index: int, eta: dict[str, float]) -> Run:
        try:
            returned = self.function.raw(self.rows, np.array(list(eta.values())))
            if is_symbolic(returned):
                returned = returned.eval(mode="FAST_COMPILE")
            values, names = as_columns(returned, len(self.rows), None)
        except (Exception, SystemExit) as error:
            return Run(index, eta, error=_describe(error), signalled=_was_signalled(error))
        if not np.isfinite(values).all():
            return Run(index, eta, error="f returned NaN or inf")
        return Run(index, eta, values, names)

    @cached_property
    def _pickled(self) -> bytes:
        return cloudpickle.dumps((self.function, self.rows))

    def __reduce__(self) -> tuple[Callable[[bytes], "Job"], tuple[bytes]]:
        """The standard pickle, which process pools use, cannot carry a lambda or a notebook's function."""
        return _unpickle, (self._pickled,)


def _unpickle(pickled: bytes) -> Job:
    return Job(*cloudpickle.loads(pickled))


def _describe(error: BaseException) -> str:
    """An error as text. A program's standard error is added, since it says more than an exit status."""
    stderr = getattr(error, "stderr", None) or ""
    text = stderr.decode(errors="replace") if isinstance(stderr, bytes) else str(stderr)
    return f"{type(error).__name__}: {error} {text.strip()[-_STDERR_KEPT:]}".strip()


def _was_signalled(error: BaseException) -> bool:
    """Whether the error, or the one that it wraps, is that of a program which was told to stop."""
    causes = (error, error.__cause__, error.__context__)
    return any(getattr(cause, "returncode", None) in _TOLD_TO_STOP for cause in causes)


class _Hopeless(Exception):
    """So many runs have failed that the rest are not worth making."""


class _Outcomes:
    """A design's runs so far. New ones are passed on to `keeper`, and counted on `bar`."""

    def __init__(self, stored: dict[int, Run], keeper: Keeper, bar: tqdm) -> None:
        self.runs = stored
        self.signalled: Design = {}  # runs that were stopped from outside once, and so get another try
        self._keeper = keeper
        self._bar = bar
        self._failures = sum(run.error is not None for run in stored.values())
        # Stored runs count as done, but not towards the rate.
        bar.n = bar.last_print_n = bar.initial = len(stored)

    def receive(self, run: Run) -> None:
        if run.error:
            check_interrupt()  # Ctrl-C reaches f's own programs too, and may be why it failed
        if run.signalled and run.index not in self.signalled:
            self.signalled[run.index] = run.eta
            return
        self._keeper.keep(run)
        self.runs[run.index] = run
        if run.error:
            self._failures += 1
            self._bar.set_postfix_str(f"{self._failures} failed", refresh=False)
        self._bar.update()
        # Failures tend to finish first, so the design's order counts, and not that of finishing.
        if self._failures == len(self.runs) and all(index in self.runs for index in range(HOPELESS)):
            raise _Hopeless


def run_design(
    job: Job,
    design: list[dict[str, float]],
    executor: "Executor | Client | None",
    keeper: Keeper,
    progressbar: bool,
) -> list[Run]:
    """The design's successful runs, in order and with the same outputs. Failures are reported."""
    store = keeper.store
    stored = [store.read(index) for index in range(len(design))] if store else []
    runs = {run.index: run for run in stored if run}
    if all(run.error for run in runs.values()):
        runs = {}  # nothing worked last time, so f has presumably been mended since
    missing = {index: eta for index, eta in enumerate(design) if index not in runs}
    make_run: MakeRun = job
    deaths = dict.fromkeys(missing, 0)
    if store is not None and shares_this_process(executor):
        make_run = _counting_deaths(job, store)
        deaths = {index: store.deaths(index) for index in missing}

    with progress("Running the simulator", len(design), progressbar) as bar, deferred_interrupt():
        outcomes = _Outcomes(runs, keeper, bar)
        workers = workers_of(executor, make_run, outcomes.receive, keeper.keep)
        with suppress(_Hopeless):
            for index, eta in missing.items():
                if deaths[index] >= _MOST_DEATHS:
                    error = f"Python itself died during it, {deaths[index]} times in a row"
                    outcomes.receive(Run(index, eta, error=error))
                elif deaths[index]:
                    workers.run({index: eta})  # alone, so that another death is its own
            workers.run({index: eta for index, eta in missing.items() if not deaths[index]})
            workers.run(dict(outcomes.signalled))
        check_interrupt()
    ordered = _align([outcomes.runs[index] for index in sorted(outcomes.runs)])
    _report_failures(ordered, store)
    return [run for run in ordered if not run.error]


def _counting_deaths(job: Job, store: Store) -> MakeRun:
    """The job, leaving a mark in the store if the process dies during a run."""

    def make_run(index: int, eta: dict[str, float]) -> Run:
        with store.attempting(index):
            return job(index, eta)

    return make_run


def _report_failures(runs: list[Run], store: Store | None) -> None:
    """Warn of any failed runs, or raise if too few others are left."""
    failed = [run for run in runs if run.error]
    if not failed:
        return
    where = ", ".join(f"{name}={value:.6g}" for name, value in failed[0].eta.items())
    report = f"{len(failed)} of {len(runs)} runs of f failed. The first, at {where}: {failed[0].error}\n"
    if store is not None:
        report += f"Each is a failed-*.json in {store.folder}; delete those to have them run again. "
    if len(runs) - len(failed) < FEWEST_RUNS:
        raise ValueError(report + "That leaves too few to emulate. Mend f, or narrow eta's priors.")
    warn(report + "They are left out, so the emulator only guesses there. Mend f, or narrow the priors.")


def _align(runs: list[Run]) -> list[Run]:
    """Put the outputs of every successful run in the order of the first."""
    first = next((run for run in runs if run.values is not None), None)
    if first is None:
        return runs
    return [_in_order_of(first, run) for run in runs]


def _in_order_of(first: Run, run: Run) -> Run:
    if run.values is None:
        return run
    wanted = _output_names(first)
    names = _output_names(run)
    if names == wanted:
        return run
    if sorted(names) != sorted(wanted):
        raise ValueError(
            f"f must return the same outputs every time, but run {first.index} has "
            f"{listing(wanted)} and run {run.index} has {listing(names)}. If f has changed since "
            "some runs were stored, give store= another folder."
        )
    return replace(run, values=run.values[:, [names.index(name) for name in wanted]])


def _output_names(run: Run) -> list[str]:
    return run.outputs or [f"column {j}" for j in range(np.asarray(run.values).shape[1])]
