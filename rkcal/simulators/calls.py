"""Calls of f on fixed rows, made here or on an executor's workers.

The code that needs f's values asks for them one at a time, in one order, whoever makes them. It may only say
beforehand which it *expects* to need, so that workers can start on those. The workers therefore change no result.
"""

import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple
from weakref import WeakSet

import cloudpickle
import numpy as np

from rkcal._interrupts import check_interrupt
from rkcal.core import Array
from rkcal.simulators.executors import POLL, check_executor, count_workers, is_dask
from rkcal.simulators.stopwatch import Stopwatch

Strict = Callable[[Array], Array]  # from η to f's (rows, outputs) matrix, or to an error

# Calls travel in parcels, which spread an executor's overhead. Each has this share of a worker's part of the calls
# that are left, so that all workers finish together, and takes at most so many seconds, so that Ctrl-C is quick.
_PARCEL_SHARE, _PARCEL_SECONDS = 0.5, 0.25
_TASKS_KEPT = 16  # by a worker, unpickled. With groups, each experiment has its own.


class Outcome(NamedTuple):
    values: Array | None  # (rows, outputs); None if f raised
    error: str
    seconds: float


def _attempt(strict: Strict, eta: Array) -> Outcome:
    start = time.perf_counter()
    try:
        with np.errstate(all="ignore"):
            values = strict(eta)
    except Exception as error:
        return Outcome(None, f"raised {error!r}", time.perf_counter() - start)
    return Outcome(values, "", time.perf_counter() - start)


@dataclass(frozen=True, eq=False)
class _Task:
    """What a worker does with a parcel."""

    prepare: Callable[[], Strict]

    def __call__(self, etas: list[Array]) -> list[Outcome]:
        strict = self.prepare()
        return [_attempt(strict, eta) for eta in etas]

    @cached_property
    def _pickled(self) -> bytes:
        return cloudpickle.dumps(self.prepare)

    def __reduce__(self) -> tuple[Callable[[bytes], "_Task"], tuple[bytes]]:
        """The standard pickle, which process pools use, cannot carry a lambda or a notebook's function."""
        return _unpickle, (self._pickled,)


@lru_cache(maxsize=_TASKS_KEPT)
def _unpickle(pickled: bytes) -> _Task:
    return _Task(cloudpickle.loads(pickled))


class Crew:
    """The user's executor, on loan until `dismiss`. From then on, and in any copy, its `size` is 0."""

    def __init__(self, executor: Any = None) -> None:
        check_executor(executor)
        self.size = 0 if executor is None else count_workers(executor)
        self._executor = executor
        self._futures: WeakSet[Future[list[Outcome]]] = WeakSet()

    def __reduce__(self) -> tuple[type["Crew"], tuple[()]]:
        return Crew, ()

    def submit(self, task: _Task, etas: list[Array]) -> Future[list[Outcome]]:
        # Dask would otherwise take f for a pure function, and might serve an earlier call's result.
        options = {"pure": False} if is_dask(self._executor) else {}
        with self._explaining_errors():
            future = self._executor.submit(task, etas, **options)
        self._futures.add(future)
        return future

    def wait(self, future: Future[list[Outcome]]) -> list[Outcome]:
        with self._explaining_errors():
            while True:
                try:
                    return future.result(POLL)
                except TimeoutError:
                    if future.done():  # just now, unless the error is the future's own
                        return future.result()
                check_interrupt()

    def dismiss(self) -> None:
        """Cancel what has not started. Any further calls are made here."""
        if self._executor is None:
            return
        unfinished = [future for future in self._futures if not future.done()]
        self.size, self._executor, self._futures = 0, None, WeakSet()
        with suppress(
            Exception
        ):  # a cluster may be going down, and that must not hide what stopped the caller
            for future in unfinished:
                future.cancel()

    @contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        """Those of f come back as outcomes, so any other is the executor's."""
        try:
            yield
        except KeyboardInterrupt:  # which may have reached the workers too
            self.dismiss()
            raise
        except Exception as error:
            check_interrupt()
            raise RuntimeError(
                f"The executor could not call f: {error!r}. Its workers must be alive, have rkcal installed, and be "
                "able to unpickle f. Where f cannot work it must raise an error or return NaN, and not crash."
            ) from error


NO_CREW = Crew()


class _Parcel:
    def __init__(self, crew: Crew, task: _Task, etas: list[Array]) -> None:
        self._crew = crew
        self._future = crew.submit(task, etas)

    @cached_property
    def outcomes(self) -> list[Outcome]:
        return self._crew.wait(self._future)


class Calls:
    """Calls of the function that `prepare` returns. Those whose outcome is taken go on the `stopwatch`."""

    def __init__(self, prepare: Callable[[], Strict], crew: Crew, stopwatch: Stopwatch) -> None:
        self._here = prepare()
        self._task = _Task(prepare)
        self._crew = crew
        self._stopwatch = stopwatch
        self._expected: defaultdict[bytes, deque[tuple[_Parcel, int]]] = defaultdict(deque)

    def expect(self, etas: Array) -> None:
        """Have any workers start on these, unless they already have. An η that is listed twice gets two calls."""
        if not self._crew.size:
            return
        listed: Counter[bytes] = Counter()
        new = []
        for eta in np.array(etas, dtype=float):
            key = eta.tobytes()
            listed[key] += 1
            if listed[key] > len(self._expected.get(key, ())):
                new.append(eta)
        most = _PARCEL_SECONDS / (self._stopwatch.typical or _PARCEL_SECONDS)
        while new:
            size = max(1, int(min(_PARCEL_SHARE * len(new) / self._crew.size, most)))
            sent, new = new[:size], new[size:]
            parcel = _Parcel(self._crew, self._task, sent)
            for position, eta in enumerate(sent):
                self._expected[eta.tobytes()].append((parcel, position))

    def start(self, eta: Array) -> Callable[[], Outcome]:
        """What gives the outcome at this η. Without workers, f is called only when that is."""
        if not self._crew.size:
            self._expected.clear()
            return partial(self._make_here, eta)
        eta = np.asarray(eta, dtype=float)
        self.expect(eta[None])
        waiting = self._expected[eta.tobytes()]
        parcel, position = waiting.popleft()
        if not waiting:
            del self._expected[eta.tobytes()]
        return partial(self._collect, parcel, position)

    def _make_here(self, eta: Array) -> Outcome:
        outcome = _attempt(self._here, eta)
        self._stopwatch.add(outcome.seconds, waited=outcome.seconds)
        return outcome

    def _collect(self, parcel: _Parcel, position: int) -> Outcome:
        start = time.perf_counter()
        outcome = parcel.outcomes[position]
        self._stopwatch.add(outcome.seconds, waited=time.perf_counter() - start)
        return outcome
