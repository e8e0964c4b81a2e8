"""Finished runs outlive whatever stops the call: in the user's store, or else in one made on the way out."""

import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from rkcal._feedback import CalibrationWarning, warn
from rkcal._interrupts import deferred_interrupt
from rkcal.simulators.store import Run, Store


class Keeper:
    """Takes runs from any thread. Without a `store` it holds them, with the `purpose` and `seed` to start one."""

    def __init__(self, store: Store | None, purpose: dict[str, object], seed: int) -> None:
        self.store = store
        self._purpose = purpose
        self._seed = seed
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
        """Write the successful runs to a temporary store, where late ones will follow. Returns the advice."""
        with self._lock:
            finished = [run for run in self._unstored if not run.error]
            try:
                folder = tempfile.mkdtemp(prefix="rkcal-runs-")
                self.store = Store(folder, self._purpose, self._seed, seed_is_chosen=True)
                for run in finished:
                    self.store.write(run)
            except OSError as error:
                return f"{len(finished)} finished run(s) of f could not be saved: {error}. Next time give store=."
        return (
            f"{len(finished)} finished run(s) of f were saved in a temporary folder. To go on from them, "
            f"call again with store={folder!r} and random_seed={self._seed}."
        )
