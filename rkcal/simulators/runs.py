"""Running a simulator over a design: here, on an executor or on Dask, and only what a store lacks."""

import concurrent.futures
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np

from rkcal._feedback import listing, progress, warn
from rkcal.core import Array
from rkcal.priors.reading import is_symbolic
from rkcal.simulators.function import Function, as_columns
from rkcal.simulators.store import Run, Store

HOPELESS = 16  # this many failures before any success mean a fault in f, not a bad corner of the prior


def check_executor(executor: Any) -> None:
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise TypeError(
            "executor must be a concurrent.futures.Executor, such as ProcessPoolExecutor(), or a Dask "
            f"Client (pip install 'rkcal[dask]'), not {executor!r}."
        )


@dataclass(frozen=True, eq=False)
class Job:
    """One run of f, wherever it is sent. An error comes back as text, since not every one pickles."""

    function: Function
    rows: Array

    def __call__(self, index: int, eta: dict[str, float]) -> Run:
        try:
            returned = self.function.raw(self.rows, np.array(list(eta.values())))
            returned = returned.eval(mode="FAST_COMPILE") if is_symbolic(returned) else returned
            values, labels = as_columns(returned, len(self.rows), None)
        except (Exception, SystemExit) as error:
            # A program's own last words say more than its exit status.
            said = getattr(error, "stderr", None) or ""
            said = (said.decode(errors="replace") if isinstance(said, bytes) else str(said)).strip()[-500:]
            return Run(index, eta, error=f"{type(error).__name__}: {error} {said}".strip())
        if not np.isfinite(values).all():
            return Run(index, eta, error="f returned NaN or inf")
        return Run(index, eta, np.array(values), None if labels is None else [str(name) for name in labels])

    @cached_property
    def _pickled(self) -> bytes:
        return cloudpickle.dumps((self.function, self.rows))

    def __reduce__(self) -> tuple[Any, ...]:
        """The standard pickle, which process pools use, cannot carry a lambda or a notebook's function."""
        return _unpickle, (self._pickled,)


def _unpickle(pickled: bytes) -> Job:
    return Job(*cloudpickle.loads(pickled))


def run_design(
    job: Job, design: list[dict[str, float]], executor: Any, store: Store | None, progressbar: bool
) -> list[Run]:
    """The design's successful runs, in order and with the same outputs. Failures are reported."""
    stored = [store.read(index) for index in range(len(design))] if store else []
    runs = {run.index: run for run in stored if run}
    if all(run.error for run in runs.values()):
        runs = {}  # nothing worked last time, so f has presumably been mended since
    missing = {index: eta for index, eta in enumerate(design) if index not in runs}
    keep = store.write if store else lambda run: None
    failures = sum(run.error is not None for run in runs.values())
    with (
        progress("Running the simulator", len(design), progressbar) as bar,
        closing(_execute(job, missing, executor, keep)) as finished,
    ):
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
    failed = [run for run in ordered if run.error]
    good = [run for run in ordered if not run.error]
    if failed:
        at = ", ".join(f"{name}={value:.6g}" for name, value in failed[0].eta.items())
        report = f"{len(failed)} of {len(ordered)} runs of f failed. The first, at {at}: {failed[0].error}\n"
        if store:
            report += f"Each is a failed-*.json in {store.folder}; delete those to have them run again. "
        if len(good) < 3:
            raise ValueError(report + "That leaves too few to emulate. Mend f, or narrow eta's priors.")
        warn(report + "They are left out, so the emulator only guesses there. Mend f, or narrow the priors.")
    return good


def _execute(
    job: Job, missing: dict[int, dict[str, float]], executor: Any, keep: Callable[[Run], None]
) -> Generator[Run, None, None]:
    """Runs as they finish. If it is closed early, those in hand or under way still reach `keep`."""
    if executor is None:
        yield from (job(index, eta) for index, eta in missing.items())
        return
    options, as_completed, killed = {}, concurrent.futures.as_completed, ()
    if dask := hasattr(executor, "scheduler_info"):
        import distributed

        # Dask would otherwise take f for a pure function, and might serve an earlier call's result.
        options, as_completed, killed = {"pure": False}, distributed.as_completed, distributed.KilledWorker
    pending = {}

    def salvage(future: Any) -> None:
        if not future.cancelled() and future.exception() is None:
            keep(future.result())

    try:
        for index, eta in missing.items():
            pending[executor.submit(job, index, eta, **options)] = index
        for future in as_completed(list(pending)):
            index = pending[future]
            try:
                run = future.result()
            except killed:  # Dask has already tried it on other workers
                run = Run(index, missing[index], error="it crashed each worker that ran it")
            yield run
            del pending[future]
    except Exception as error:
        raise RuntimeError(
            f"The executor could not run f: {error!r}. Its workers must be alive, have rkcal installed, and "
            "be able to unpickle f. With store=, the finished runs are kept and a second call does the rest."
        ) from error
    finally:
        if dask:
            for future in pending:
                if future.status == "finished":
                    salvage(future)
            if pending and executor.status == "running":
                executor.cancel(list(pending))
        else:
            for future in [future for future in pending if not future.cancel()]:
                future.add_done_callback(salvage)


def _align(runs: list[Run]) -> list[Run]:
    """Put the outputs of every run in the order of the first."""
    aligned, first = [], None
    for run in runs:
        if run.values is not None:
            first = first or run
            mine, theirs = _names(run), _names(first)
            if sorted(mine) != sorted(theirs):
                raise ValueError(
                    f"f must return the same outputs every time, but run {first.index} has "
                    f"{listing(theirs)} and run {run.index} has {listing(mine)}. If f has changed since "
                    "some runs were stored, give store= another folder."
                )
            if mine != theirs:
                run = replace(run, values=run.values[:, [mine.index(name) for name in theirs]])
        aligned.append(run)
    return aligned


def _names(run: Run) -> list[str]:
    return run.outputs or [f"column {j}" for j in range(np.asarray(run.values).shape[1])]
