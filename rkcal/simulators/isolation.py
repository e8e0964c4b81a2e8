"""Call a plain f on a stand-in for η, which is a tracer or a PyTensor variable, and leave none of it behind."""

import gc
import sys
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import TypeVar

from rkcal._feedback import warn
from rkcal.simulators.user_state import UserState, is_library

_Source = TypeVar("_Source")
_Result = TypeVar("_Result")

# Ordinary code raises and catches these whatever η is. No stand-in refuses anything with them.
_ROUTINE_ERRORS = (StopIteration, GeneratorExit, KeyError, ImportError)


def isolated(
    f: object, new_source: Callable[[], _Source], call: Callable[[_Source], _Result]
) -> _Result | None:
    """`call(new_source())`, which runs f on stand-ins; None if f must be a black box.

    That is so if f raises, if it catches an error and so takes a branch that numbers would not, or if it
    keeps a stand-in. What it wrote into the user's objects is then undone.

    Every stand-in must refer to the source, and the result must not. The source then outlives the call
    exactly if f has kept one.
    """
    state = UserState(f)
    source = new_source()
    reference = weakref.ref(source)
    try:
        with warnings.catch_warnings(), _errors_in_user_code() as errors:
            warnings.simplefilter("ignore")  # about the stand-in, not about the user's numbers
            result = call(source)
    except Exception:  # a plain f may raise anything when it meets a stand-in
        result = None
    except BaseException:
        state.restore()
        raise
    del source
    if not _survives(reference):
        return None if errors else result
    state.restore()
    if _survives(reference):
        warn(
            "To find f's derivatives, rkcal called it with a stand-in for eta. f has stored that where rkcal "
            "cannot remove it, so reset whatever f keeps between calls. With sample(engine='black_box'), f "
            "only ever sees numbers."
        )
    return None


def _survives(reference: Callable[[], object]) -> bool:
    """Whether anything but garbage refers to the object. The youngest garbage is the quickest to collect."""
    for generation in (1, 2):
        if reference() is not None:
            gc.collect(generation)
    return reference() is not None


@contextmanager
def _errors_in_user_code() -> Iterator[list[type]]:
    """Collect the types of the errors that reach the user's own code on this thread, caught or not."""
    errors: list[type] = []

    def on_event(frame: FrameType, event: str, details: tuple[type, ...]) -> Callable[..., object] | None:
        if event == "call":
            if is_library(frame.f_globals.get("__name__")):
                return None
            frame.f_trace_lines = False
        elif event == "exception" and not issubclass(details[0], _ROUTINE_ERRORS):
            errors.append(details[0])
        return on_event

    previous = sys.gettrace()
    sys.settrace(on_event)  # type: ignore[arg-type]
    try:
        yield errors
    finally:
        sys.settrace(previous)
