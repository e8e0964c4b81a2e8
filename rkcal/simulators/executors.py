"""Where runs are made: here, on a `concurrent.futures.Executor`, or on a Dask `Client`.

A crash takes down every run that shares its process or pool. So a run is blamed for one only if it was alone.
"""

import multiprocessing
import queue
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    wait,
)
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from rkcal._interrupts import check_interrupt, immediate_interrupt
from rkcal.simulators.store import Run

if TYPE_CHECKING:
    import distributed

Design = dict[int, dict[str, float]]  # each run's η by name, under its index
MakeRun = Callable[[int, dict[str, float]], Run]
Keep = Callable[[Run], None]

POLL = 0.1  # seconds between looks for a Ctrl-C
_MOST_CRASHES = 2  # of a process that had only this run: the first may be the machine's doing
_FETCH_SECONDS = 5  # for a finished run, from a Dask worker that Ctrl-C may have stopped


def check_executor(executor: object) -> None:
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise TypeError(
            "executor must be a concurrent.futures.Executor, such as ProcessPoolExecutor(), or a Dask "
            f"Client (pip install 'rkcal[dask]'), not {executor!r}."
        )


def is_dask(executor: object) -> bool:
    """Dask is optional, so its client is recognised without importing it."""
    return hasattr(executor, "scheduler_info")


def count_workers(executor: Any) -> int:
    """How many calls the executor can make at once; 1 without one, or if it does not say."""
    client = getattr(executor, "_client", executor)  # `Client.get_executor` wraps one
    if is_dask(client):
        with _executor_errors():
            return max(1, sum(client.nthreads().values()))
    # The standard pools and loky have only a private name for it. The public one is mpi4py's.
    sizes = (getattr(executor, name, None) for name in ("_max_workers", "num_workers", "max_workers"))
    return next((size for size in sizes if isinstance(size, int) and size > 0), 1)


def shares_this_process(executor: object) -> bool:
    """Whether a crash in a run would end the caller too."""
    return executor is None or isinstance(executor, ThreadPoolExecutor)


class Workers(ABC):
    """Makes runs with `job`, and hands each to `receive` as it finishes, in the calling thread.

    If Ctrl-C or an error stops that, the runs that still succeed go to `salvage`, perhaps later and in
    another thread. Those that fail go nowhere, since whatever stopped the caller may have stopped them.
    """

    def __init__(self, job: MakeRun, receive: Keep, salvage: Keep) -> None:
        self.job = job
        self.receive = receive
        self.salvage = salvage

    @abstractmethod
    def run(self, design: Design) -> None:
        """Make these runs. Call it under `deferred_interrupt`, so that no run is lost in hand."""

    def _abandon(self, futures: list[Future[Run]]) -> None:
        """Cancel the runs that have not started, and salvage the others when they finish."""
        started = [future for future in futures if not future.cancel()]
        for future in started:
            future.add_done_callback(self._salvage_future)

    def _salvage_future(self, future: Future[Run]) -> None:
        if not future.cancelled() and future.exception() is None and not future.result().error:
            self.salvage(future.result())


def workers_of(
    executor: "Executor | distributed.Client | None", job: MakeRun, receive: Keep, salvage: Keep
) -> Workers:
    """The workers behind the user's `executor`."""
    if executor is None:
        return _Caller(job, receive, salvage)
    if is_dask(executor):
        return _DaskWorkers(executor, job, receive, salvage)
    return _StandardWorkers(executor, job, receive, salvage)


@contextmanager
def _executor_errors() -> Iterator[None]:
    """Explain an error that is the executor's own. Those of f come back inside its runs."""
    try:
        yield
    except Exception as error:
        raise RuntimeError(
            f"The executor could not run f: {error!r}. Its workers must be alive, have rkcal installed, and "
            "be able to unpickle f. With store=, the finished runs are kept and a second call does the rest."
        ) from error


class _Caller(Workers):
    """The calling thread, which makes the runs in turn."""

    def run(self, design: Design) -> None:
        for index, eta in design.items():
            with immediate_interrupt():
                run = self.job(index, eta)
                check_interrupt()  # an f that caught the Ctrl-C was cut short, whatever it returned
            self.receive(run)


class _SharedWorkers(Workers):
    """Workers that take a whole design at once, and may lose several runs to one crash."""

    @abstractmethod
    def _submit(self, index: int, eta: dict[str, float]) -> Future[Run]: ...

    @abstractmethod
    def _is_crash(self, error: Exception) -> bool:
        """Whether this error of `_submit` or of a future means that a worker died."""

    def _is_broken(self) -> bool:
        """Whether the futures that are still pending will never finish."""
        return False

    def _release(self, future: Future[Run]) -> None:
        """Let go of a future whose run is in hand."""

    def _attempt(self, design: Design) -> Design:
        """Make these runs side by side, and return those that were lost to a crash."""
        unfinished = dict(design)
        pending: dict[Future[Run], int] = {}
        done: queue.SimpleQueue[Future[Run]] = queue.SimpleQueue()
        try:
            with self._surviving_a_crash():
                for index, eta in design.items():
                    check_interrupt()
                    future = self._submit(index, eta)
                    pending[future] = index
                    future.add_done_callback(done.put)
            while pending:
                check_interrupt()
                try:
                    future = done.get(timeout=POLL)
                except queue.Empty:
                    if self._is_broken() and not any(future.done() for future in pending):
                        break
                    continue
                run = None
                with self._surviving_a_crash(), immediate_interrupt():
                    run = future.result()
                del pending[future]
                self._release(future)
                if run is not None:
                    del unfinished[run.index]
                    self.receive(run)
        finally:
            self._abandon(list(pending))
        return unfinished

    @contextmanager
    def _surviving_a_crash(self) -> Iterator[None]:
        with _executor_errors():
            try:
                yield
            except Exception as error:
                if not self._is_crash(error):
                    raise


class _StandardWorkers(_SharedWorkers):
    """Those of a standard executor. A crash breaks a process pool for good, so new processes take over."""

    def __init__(self, executor: Executor, job: MakeRun, receive: Keep, salvage: Keep) -> None:
        super().__init__(job, receive, salvage)
        self.executor = executor

    def run(self, design: Design) -> None:
        lost = self._attempt(design)
        if lost:
            _SeparateProcesses(self.executor, self.job, self.receive, self.salvage).run(lost)

    def _submit(self, index: int, eta: dict[str, float]) -> Future[Run]:
        return self.executor.submit(self.job, index, eta)

    def _is_crash(self, error: Exception) -> bool:
        # Only a pool that shows how it prepares its workers can be stood in for.
        return isinstance(error, BrokenProcessPool) and hasattr(self.executor, "_initializer")

    def _is_broken(self) -> bool:
        # Python 3.11 can forget a run that was submitted just as the pool broke.
        return isinstance(self.executor, ProcessPoolExecutor) and bool(
            getattr(self.executor, "_broken", False)
        )


class _SeparateProcesses(Workers):
    """As many processes as a broken pool had, started in its way, but each in a pool of its own.

    A pool's settings have no public names, so they are read from its private ones.
    """

    def __init__(self, broken: Executor, job: MakeRun, receive: Keep, salvage: Keep) -> None:
        super().__init__(job, receive, salvage)
        self.size = getattr(broken, "_max_workers", 1)
        context = getattr(broken, "_mp_context", None)
        self._new_pool = partial(
            ProcessPoolExecutor,
            max_workers=1,
            mp_context=multiprocessing.get_context("spawn") if context is None else context,
            initializer=getattr(broken, "_initializer", None),
            initargs=getattr(broken, "_initargs", ()),
            max_tasks_per_child=getattr(broken, "_max_tasks_per_child", None),
        )

    def run(self, design: Design) -> None:
        waiting = deque(design)
        crashes: Counter[int] = Counter()
        idle = [self._new_pool() for _ in range(min(self.size, len(design)))]
        busy: dict[Future[Run], tuple[int, ProcessPoolExecutor]] = {}
        try:
            while waiting or busy:
                check_interrupt()
                while waiting and idle:
                    index = waiting.popleft()
                    pool = idle.pop()
                    busy[self._submit(pool, index, design[index])] = (index, pool)
                for future in wait(busy, POLL, FIRST_COMPLETED).done:
                    check_interrupt()
                    index, pool = busy.pop(future)
                    if not isinstance(future.exception(), BrokenProcessPool):
                        idle.append(pool)
                        with _executor_errors():
                            run = future.result()
                        self.receive(run)
                        continue
                    pool.shutdown()
                    idle.append(self._new_pool())
                    self._check_start(idle[-1])
                    crashes[index] += 1
                    if crashes[index] < _MOST_CRASHES:
                        waiting.appendleft(index)
                    else:
                        self.receive(Run(index, design[index], error="it crashed each process that ran it"))
        finally:
            self._abandon(list(busy))
            for pool in idle:
                pool.shutdown()
            for _, pool in busy.values():
                pool.shutdown(wait=False)

    def _submit(self, pool: ProcessPoolExecutor, index: int, eta: dict[str, float]) -> Future[Run]:
        """The run's future, which holds the error if the process died while it was idle."""
        try:
            return pool.submit(self.job, index, eta)
        except BrokenProcessPool as error:
            future: Future[Run] = Future()
            future.set_exception(error)
            return future

    def _check_start(self, pool: ProcessPoolExecutor) -> None:
        """Raise if a process dies in starting or in unpickling f, which is no run's fault."""
        with _executor_errors():
            started = pool.submit(callable, self.job)
            with immediate_interrupt():
                started.result()


class _DaskWorkers(_SharedWorkers):
    """Dask replaces a dead worker, but in the end gives up on every run that the worker held."""

    def __init__(self, client: "distributed.Client", job: MakeRun, receive: Keep, salvage: Keep) -> None:
        super().__init__(job, receive, salvage)
        self.client = client

    def run(self, design: Design) -> None:
        suspects = self._attempt(design)
        if not suspects:
            return
        # One run to a worker clears most suspects quickly. Only one run to the cluster proves guilt.
        with _executor_errors():
            n_workers = len(self.client.nthreads())
        if n_workers > 1:
            listed = list(suspects.items())
            suspects = {}
            for start in range(0, len(listed), n_workers):
                suspects |= self._attempt(dict(listed[start : start + n_workers]))
        for index, eta in suspects.items():
            if self._attempt({index: eta}):
                self.receive(Run(index, eta, error="it crashed each worker that ran it"))

    def _submit(self, index: int, eta: dict[str, float]) -> "distributed.Future":
        # Dask would otherwise take f for a pure function, and might serve an earlier call's result.
        return self.client.submit(self.job, index, eta, pure=False)

    def _is_crash(self, error: Exception) -> bool:
        import distributed

        return isinstance(error, distributed.KilledWorker)

    def _release(self, future: "distributed.Future") -> None:
        future.release()  # or Dask would make the run again if the worker that holds it died

    def _abandon(self, futures: list["distributed.Future"]) -> None:
        """Salvage the runs that have finished, and cancel the rest."""
        if not futures or self.client.status != "running":
            return
        # The cluster may be going down, and its errors must not hide the one that stopped the caller.
        with suppress(Exception):
            for future in futures:
                if future.status == "finished":
                    run = future.result(timeout=_FETCH_SECONDS)
                    if not run.error:
                        self.salvage(run)
        with suppress(Exception):
            self.client.cancel(futures)
