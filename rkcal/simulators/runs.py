"""Running a simulator over a design, but only the runs that a store lacks."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, fields, replace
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
from rkcal.simulators.returned import Columns, as_columns
from rkcal.simulators.store import Run, Store

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from distributed import Client

FEWEST_RUNS = 3  # so that two are left when one is held out
HOPELESS = 16  # if the design's first so many runs fail, the fault is in f, not in a corner of the prior
NOT_FINITE = "f returned NaN or inf"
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
            values, names = self._columns(np.array(list(eta.values())))
            is_usable = self._is_usable(Columns(values, names))
        except (Exception, SystemExit) as error:
            return Run(index, eta, error=_describe(error), signalled=_was_signalled(error))
        return Run(index, eta, values, names) if is_usable else Run(index, eta, error=NOT_FINITE)

    def _columns(self, eta: Array) -> Columns:
        returned = self.function.raw(self.rows, eta)
        if is_symbolic(returned):
            returned = returned.eval(mode="FAST_COMPILE")
        return as_columns(returned, len(self.rows), None)

    def _is_usable(self, columns: Columns) -> bool:
        return bool(np.isfinite(columns.values).all())

    @cached_property
    def _pickled(self) -> bytes:
        return cloudpickle.dumps([getattr(self, one.name) for one in fields(self)])

    def __reduce__(self) -> tuple[Callable[..., "Job"], tuple[type["Job"], bytes]]:
        """The standard pickle, which process pools use, cannot carry a lambda or a notebook's function."""
        return _unpickle, (type(self), self._pickled)


def _unpickle(kind: type[Job], pickled: bytes) -> Job:
    return kind(*cloudpickle.loads(pickled))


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


class Runner:
    """Makes the runs of one design after another. New ones are passed on to `keeper`, and counted on `bar`."""

    def __init__(
        self, job: Job, executor: "Executor | Client | None", keeper: Keeper[Store], bar: tqdm
    ) -> None:
        self.runs: dict[int, Run] = {}
        self._keeper = keeper
        self._bar = bar
        self._signalled: Design = {}  # runs that were stopped from outside once, and so get another try
        self._failures = 0
        # Where a death of this process leaves its mark, if a run can cause one.
        self._marked = keeper.store if shares_this_process(executor) else None
        make_run = job if self._marked is None else _counting_deaths(job, self._marked)
        self._workers = workers_of(executor, make_run, self._receive, keeper.keep)

    @property
    def hopeless(self) -> bool:
        """Whether so many runs have failed that no more are worth making."""
        # Failures tend to finish first, so the design's order counts, and not that of finishing.
        return self._failures == len(self.runs) and all(index in self.runs for index in range(HOPELESS))

    def stored(self, design: Design) -> list[Run]:
        """Those of its runs that the store has."""
        store = self._keeper.store
        return [] if store is None else [run for run in map(store.read, design) if run]

    def run(self, design: Design, stored: list[Run]) -> list[Run]:
        """The design's runs in order. Those not `stored` are made, unless that turns out `hopeless`."""
        for run in stored:
            self._count(run)
        if not self._bar.disable:  # stored runs count as done, but not towards the rate
            self._bar.n += len(stored)
            self._bar.last_print_n += len(stored)
            self._bar.initial += len(stored)
        with deferred_interrupt():
            with suppress(_Hopeless):
                self._make({index: eta for index, eta in design.items() if index not in self.runs})
            check_interrupt()
        return [self.runs[index] for index in design if index in self.runs]

    def _make(self, missing: Design) -> None:
        self._signalled = {}
        deaths = {index: 0 if self._marked is None else self._marked.deaths(index) for index in missing}
        for index, eta in missing.items():
            if deaths[index] >= _MOST_DEATHS:
                error = f"Python itself died during it, {deaths[index]} times in a row"
                self._receive(Run(index, eta, error=error))
            elif deaths[index]:
                self._workers.run({index: eta})  # alone, so that another death is its own
        self._workers.run({index: eta for index, eta in missing.items() if not deaths[index]})
        self._workers.run(dict(self._signalled))

    def _receive(self, run: Run) -> None:
        if run.error:
            check_interrupt()  # Ctrl-C reaches f's own programs too, and may be why it failed
        if run.signalled and run.index not in self._signalled:
            self._signalled[run.index] = run.eta
            return
        self._keeper.keep(run)
        self._count(run)
        self._bar.update()
        if self.hopeless:
            raise _Hopeless

    def _count(self, run: Run) -> None:
        self.runs[run.index] = run
        if run.error:
            self._failures += 1
            self._bar.set_postfix_str(f"{self._failures} failed", refresh=False)


def progress_of_runs(n_runs: int, show: bool) -> tqdm:
    return progress("Running the simulator", n_runs, show)


def run_design(
    job: Job,
    etas: list[dict[str, float]],
    executor: "Executor | Client | None",
    keeper: Keeper[Store],
    progressbar: bool,
) -> list[Run]:
    """The successful runs at `etas`, in order and with the same outputs. Failures are reported."""
    design = dict(enumerate(etas))
    with progress_of_runs(len(design), progressbar) as bar:
        runner = Runner(job, executor, keeper, bar)
        stored = runner.stored(design)
        if all(run.error for run in stored):
            stored = []  # nothing worked last time, so f has presumably been mended since
        runs = _align(runner.run(design, stored))
    require_enough(runs, keeper.store)
    warn_of_failures(runs, keeper.store)
    return [run for run in runs if not run.error]


def _counting_deaths(job: Job, store: Store) -> MakeRun:
    """The job, leaving a mark in the store if the process dies during a run."""

    def make_run(index: int, eta: dict[str, float]) -> Run:
        with store.attempting(index):
            return job(index, eta)

    return make_run


def require_enough(runs: list[Run], store: Store | None) -> None:
    """Raise if failures have left too few runs to emulate."""
    worked = sum(not run.error for run in runs)
    if worked < min(FEWEST_RUNS, len(runs)):
        advice = "That leaves too few to emulate. Mend f, or narrow eta's priors, or allow more runs."
        raise ValueError(_failures(runs, store) + advice)


def warn_of_failures(runs: list[Run], store: Store | None) -> None:
    if any(run.error for run in runs):
        advice = "They are left out, so the emulator only guesses there. Mend f, or narrow the priors."
        warn(_failures(runs, store) + advice)


def _failures(runs: list[Run], store: Store | None) -> str:
    failed = [run for run in runs if run.error]
    where = ", ".join(f"{name}={value:.6g}" for name, value in failed[0].eta.items())
    report = f"{len(failed)} of {len(runs)} runs of f failed. The first, at {where}: {failed[0].error}\n"
    if store is not None:
        report += f"Each is a failed-*.json in {store.place}; delete those to have them run again. "
    return report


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
