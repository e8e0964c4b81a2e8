"""Running a simulator over a design, but only the runs that a store lacks."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import cloudpickle
import numpy as np

from rkcal._feedback import listing, progress, warn
from rkcal.core import Array
from rkcal.priors.reading import is_symbolic
from rkcal.simulators.executors import execute
from rkcal.simulators.function import Function
from rkcal.simulators.returned import as_columns
from rkcal.simulators.store import Run, Store

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from distributed import Client

FEWEST_RUNS = 3  # so that two are left when one is held out
HOPELESS = 16  # this many failures before any success mean a fault in f, not a bad corner of the prior
_STDERR_KEPT = 500  # characters, from the end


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
            return Run(index, eta, error=_describe(error))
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


def run_design(
    job: Job,
    design: list[dict[str, float]],
    executor: "Executor | Client | None",
    store: Store | None,
    progressbar: bool,
) -> list[Run]:
    """The design's successful runs, in order and with the same outputs. Failures are reported."""
    stored = [store.read(index) for index in range(len(design))] if store else []
    runs = {run.index: run for run in stored if run}
    if all(run.error for run in runs.values()):
        runs = {}  # nothing worked last time, so f has presumably been mended since
    missing = {index: eta for index, eta in enumerate(design) if index not in runs}

    def keep(run: Run) -> None:
        if store is not None:
            store.write(run)

    failures = sum(run.error is not None for run in runs.values())
    with (
        progress("Running the simulator", len(design), progressbar) as bar,
        closing(execute(job, missing, executor, keep)) as finished,
    ):
        # Stored runs count as done, but not towards the rate.
        bar.n = bar.last_print_n = bar.initial = len(runs)
        for run in finished:
            keep(run)
            runs[run.index] = run
            if run.error:
                failures += 1
                bar.set_postfix_str(f"{failures} failed", refresh=False)
            bar.update()
            if failures == len(runs) == HOPELESS:
                break
    ordered = _align([runs[index] for index in sorted(runs)])
    _report_failures(ordered, store)
    return [run for run in ordered if not run.error]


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
