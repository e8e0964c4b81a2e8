"""Finished runs outlive whatever stops the call: in the user's store, or else in one made on the way out."""

import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Generic, TypeVar

import numpy as np

from rkcal._feedback import CalibrationWarning, check_seed, warn
from rkcal._interrupts import deferred_interrupt
from rkcal.simulators.store import Run, Store

AnyStore = TypeVar("AnyStore", bound=Store, covariant=True)


class Keeper(Generic[AnyStore]):
    """Takes runs from any thread. Without a `folder` it holds them, and is ready to start a store.

    `open_store` takes a folder, a seed and whether the user chose that. The design's `seed` is `random_seed`, else
    the store's, else a new one.
    """

    def __init__(
        self,
        open_store: Callable[[object, int, bool], AnyStore],
        folder: object,
        random_seed: int | np.random.Generator | None,
    ) -> None:
        seed = int(check_seed(random_seed).integers(2**31))
        if isinstance(random_seed, int | np.integer):
            seed = int(random_seed)
        self.store = None if folder is None else open_store(folder, seed, random_seed is not None)
        self.seed = seed if self.store is None else self.store.seed
        self._open_store = open_store
        self._unstored: list[Run] = []
        self._lock = threading.Lock()

    def keep(self, run: Run) -> None:
        with self._lock:
            if self.store is None:
                self._unstored.append(run)
            else:
                self.store.write(run)

    @contextmanager
    def rescuing(self) -> Iterator[None]:
        """If Ctrl-C or an error ends the block, store any unstored runs and say how to go on from them."""
        try:
            yield
        except (KeyboardInterrupt, Exception) as error:
            if self.store is None and any(not run.error for run in self._unstored):
                advice = self._rescue()
                error.add_note(advice)
                if isinstance(error, KeyboardInterrupt):  # which programs often catch and never print
                    with suppress(CalibrationWarning):  # where warnings are errors, Ctrl-C is still Ctrl-C
                        warn(advice)
            raise

    @deferred_interrupt()
    def _rescue(self) -> str:
        """Write the runs to a temporary store, where late ones will follow. Returns the advice."""
        with self._lock:
            finished = [run for run in self._unstored if not run.error]
            try:
                folder = tempfile.mkdtemp(prefix="rkcal-runs-")
                self.store = self._open_store(folder, self.seed, True)
                for run in self._unstored:
                    self.store.write(run)
            except OSError as error:
                return f"{len(finished)} finished run(s) of f could not be saved: {error}. Next time give store=."
        return (
            f"{len(finished)} finished run(s) of f were saved in a temporary folder. To go on from them, "
            f"call again with store={folder!r} and random_seed={self.seed}."
        )
