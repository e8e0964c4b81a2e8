"""How rkcal talks to its user: warnings, refusals of bad options, and progress bars."""

import contextlib
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np
from tqdm import tqdm

Item = TypeVar("Item")

_LIVE_REFRESH_SECONDS = 0.2  # for a progress bar in a terminal or a notebook
_LOGGED_REFRESH_SECONDS = 5  # in a log file every refresh stays, so they are rarer


class CalibrationWarning(UserWarning):
    """A result should not be trusted as it stands. The message says why, and what to try."""

    __module__ = "rkcal"  # where users import it from


def warn(message: str) -> None:
    """Issue a `CalibrationWarning` that points at the user's line, however deep the call."""
    # The package's context managers and decorators put frames of contextlib among its own.
    internal = (os.path.dirname(__file__) + os.sep, contextlib.__file__)
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(internal):
        frame = frame.f_back
        level += 1
    warnings.warn(message, CalibrationWarning, stacklevel=level)


def check_choice(name: str, value: object, choices: Iterable[str | None], also: str = "") -> None:
    """Refuse an unknown option, listing the valid ones; `also` describes any that are not strings."""
    choices = list(choices)
    comparable = value is None or isinstance(value, str)  # an array would be compared element by element
    if comparable and value in choices:
        return
    valid = ", ".join(map(repr, choices))
    if also:
        valid += f", or {also}"
    raise ValueError(f"{name}={value!r} is not known. Choose from {valid}.")


def check_count(name: str, value: object, least: int = 1) -> None:
    """Refuse anything but a whole number from `least` up."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")


def check_fraction(name: str, value: object) -> None:
    """Refuse anything but a number strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as 0.95, not {value!r}.")


def check_seed(seed: Any) -> np.random.Generator:
    """The generator for a user's `random_seed`, which may be anything that NumPy takes as a seed."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise TypeError(
            f"random_seed must be a whole number from 0 up, or a NumPy generator, not {seed!r}."
        ) from None


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first `most` items joined by commas for a message, with a count of any others."""
    words = [str(item) for item in items]
    shown = ", ".join(words[:most])
    if len(words) > most:
        return f"{shown} and {len(words) - most} more"
    return shown


class _Bar(tqdm):
    """A tqdm bar without the monitor thread, which would outlive it."""

    monitor_interval = 0


def progress(
    description: str, total: int | None = None, show: bool | None = True, delay: float = 2.0
) -> tqdm:
    """A progress bar, for a `with` block, that appears once the work has taken `delay` seconds.

    `show=None`, for work that has no `progressbar` argument, shows it only in a notebook or a terminal.
    """
    in_notebook = "ipykernel" in sys.modules
    stream = sys.stdout if in_notebook else sys.stderr  # notebooks paint stderr as an error
    interactive = in_notebook or (hasattr(stream, "isatty") and stream.isatty())
    if show is None:
        show = interactive
    return _Bar(
        desc=description,
        total=total,
        file=stream,
        disable=not show,
        delay=delay,
        miniters=0,
        mininterval=_LIVE_REFRESH_SECONDS if interactive else _LOGGED_REFRESH_SECONDS,
    )


def tracked(items: Collection[Item], description: str) -> Iterator[Item]:
    """Yield the items, with a progress bar in a notebook or a terminal if they take long."""
    with progress(description, len(items), show=None) as bar:
        for item in items:
            yield item
            bar.update()
