"""Ctrl-C, held back until a point where stopping loses nothing.

Python raises `KeyboardInterrupt` wherever the main thread happens to be. Numba's dispatcher turns it into a
`SystemError`, a callback from C drops it, and a user's f may catch it. Within the blocks below it is also
recorded, so it always comes out as a plain `KeyboardInterrupt`.

The blocks nest. They do nothing off the main thread, or where Python does not handle SIGINT.
"""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from types import FrameType


class _State(threading.local):
    """Each thread has its own, and a signal changes only that of the main thread."""

    handled = False  # whether this module's handler is installed
    deferring = False
    pending = False  # Ctrl-C has come, and no `KeyboardInterrupt` has left a block since


_state = _State()


def check_interrupt() -> None:
    """A safe point to stop: raise `KeyboardInterrupt` if a Ctrl-C is waiting."""
    if _state.pending:
        raise KeyboardInterrupt


@contextmanager
def deferred_interrupt() -> Iterator[None]:
    """A block or function in which Ctrl-C waits for `check_interrupt`. A second one raises at once.

    If the outermost block ends first, its work is complete and the Ctrl-C is dropped.
    """
    with _watching(deferring=True):
        yield


def immediate_interrupt() -> AbstractContextManager[None]:
    """A block in which Ctrl-C raises at once, for work that may be long and has nothing to lose.

    One that the block swallows goes on waiting for `check_interrupt`.
    """
    check_interrupt()
    return _watching(deferring=False)


@contextmanager
def _watching(deferring: bool) -> Iterator[None]:
    outer_deferring = _state.deferring
    with _handler_installed():
        try:
            _state.deferring = deferring
            yield
        except KeyboardInterrupt:
            _state.pending = False  # delivered, so that whoever catches it may finish in peace
            raise
        except Exception:
            if not _state.pending:
                raise
            _state.pending = False
            raise KeyboardInterrupt from None
        finally:
            _state.deferring = outer_deferring


@contextmanager
def _handler_installed() -> Iterator[None]:
    """Put this module's handler around the present one, which still decides whether SIGINT interrupts."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    previous = signal.getsignal(signal.SIGINT) if on_main_thread and not _state.handled else None
    if not callable(previous):
        yield
        return
    process = os.getpid()

    def handle(number: int, frame: FrameType | None) -> None:
        try:
            previous(number, frame)
        except KeyboardInterrupt:
            if os.getpid() != process:  # a forked worker inherits the handler, but has no safe points
                raise
            repeated = _state.pending
            _state.pending = True
            if repeated or not _state.deferring:
                raise

    try:
        signal.signal(signal.SIGINT, handle)
        _state.handled = True
        yield
    finally:
        _state.handled = False
        signal.signal(signal.SIGINT, previous)
        _state.pending = False
