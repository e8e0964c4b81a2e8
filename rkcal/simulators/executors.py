"""Where runs are made: here, on a `concurrent.futures.Executor`, or on a Dask `Client`."""

import concurrent.futures
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future
from typing import TYPE_CHECKING

from rkcal.simulators.store import Run

if TYPE_CHECKING:
    import distributed

# From a run's index in the design, and its η by name, to the run.
MakeRun = Callable[[int, dict[str, float]], Run]
Keep = Callable[[Run], None]


def check_executor(executor: object) -> None:
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise TypeError(
            "executor must be a concurrent.futures.Executor, such as ProcessPoolExecutor(), or a Dask "
            f"Client (pip install 'rkcal[dask]'), not {executor!r}."
        )


def execute(
    job: MakeRun,
    design: dict[int, dict[str, float]],
    executor: "Executor | distributed.Client | None",
    keep: Keep,
) -> Generator[Run, None, None]:
    """The runs of `design` as they finish. If it is closed early, those in hand or under way reach `keep`."""
    if executor is None:
        yield from (job(index, eta) for index, eta in design.items())
        return
    # Dask is optional, so its client is recognised without importing it.
    workers = _DaskWorkers(executor) if hasattr(executor, "scheduler_info") else _Workers(executor)
    pending: dict[Future[Run], int] = {}
    try:
        for index, eta in design.items():
            pending[workers.submit(job, index, eta)] = index
        for future in workers.as_completed(list(pending)):
            index = pending[future]
            yield workers.result(future, index, design[index])
            del pending[future]
    except Exception as error:
        raise RuntimeError(
            f"The executor could not run f: {error!r}. Its workers must be alive, have rkcal installed, and "
            "be able to unpickle f. With store=, the finished runs are kept and a second call does the rest."
        ) from error
    finally:
        workers.abandon(list(pending), keep)


class _Workers:
    """Those of a standard executor."""

    def __init__(self, executor: Executor) -> None:
        self.executor = executor

    def submit(self, job: MakeRun, index: int, eta: dict[str, float]) -> Future[Run]:
        return self.executor.submit(job, index, eta)

    def as_completed(self, futures: Iterable[Future[Run]]) -> Iterator[Future[Run]]:
        return concurrent.futures.as_completed(futures)

    def result(self, future: Future[Run], index: int, eta: dict[str, float]) -> Run:
        return future.result()

    def abandon(self, futures: list[Future[Run]], keep: Keep) -> None:
        """Cancel the runs that have not started, and keep the others when they finish."""
        started = [future for future in futures if not future.cancel()]
        for future in started:
            future.add_done_callback(lambda done: _salvage(done, keep))


class _DaskWorkers(_Workers):
    executor: "distributed.Client"

    def submit(self, job: MakeRun, index: int, eta: dict[str, float]) -> "distributed.Future":
        # Dask would otherwise take f for a pure function, and might serve an earlier call's result.
        return self.executor.submit(job, index, eta, pure=False)

    def as_completed(self, futures: Iterable["distributed.Future"]) -> Iterator["distributed.Future"]:
        import distributed

        return distributed.as_completed(futures)

    def result(self, future: "distributed.Future", index: int, eta: dict[str, float]) -> Run:
        import distributed

        try:
            return future.result()
        except distributed.KilledWorker:  # Dask has already tried it on other workers
            return Run(index, eta, error="it crashed each worker that ran it")

    def abandon(self, futures: list["distributed.Future"], keep: Keep) -> None:
        """Keep the runs that have finished, and cancel the rest."""
        for future in futures:
            if future.status == "finished":
                _salvage(future, keep)
        if futures and self.executor.status == "running":
            self.executor.cancel(futures)


def _salvage(future: Future[Run], keep: Keep) -> None:
    if not future.cancelled() and future.exception() is None:
        keep(future.result())
