"""How rkcal talks to its user: warnings, refusals of bad options, and progress bars."""

import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np
from tqdm import tqdm

Item = TypeVar("Item")


class CalibrationWarning(UserWarning):
    """A result should not be trusted as it stands. The message says why, and what to try."""

    __module__ = "rkcal"


def warn(message: str) -> None:
    """Issue a `CalibrationWarning` that points at the user's line, however deep the call."""
    package = os.path.dirname(__file__) + os.sep
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, CalibrationWarning, stacklevel=level)


def check_choice(name: str, value: Any, choices: Iterable[str | None], also: str = "") -> None:
    """Refuse an unknown option, listing the valid ones; `also` describes any that are not strings."""
    choices = list(choices)
    if not (value is None or isinstance(value, str)) or value not in choices:
        valid = ", ".join(map(repr, choices)) + (f", or {also}" if also else "")
        raise ValueError(f"{name}={value!r} is not known. Choose from {valid}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")


def check_fraction(name: str, value: Any) -> None:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as 0.95, not {value!r}.")


def check_seed(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise TypeError(
            f"random_seed must be a whole number from 0 up, or a NumPy generator, not {seed!r}."
        ) from None


def listing(items: Iterable[Any], most: int = 8) -> str:
    """Items joined for a message, cut short when there are many."""
    words = [str(item) for item in items]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


class _Bar(tqdm):
    monitor_interval = 0  # tqdm's monitor thread would outlive the bar


def progress(
    description: str, total: int | None = None, show: bool | None = True, delay: float = 2.0
) -> tqdm:
    """A progress bar, for a `with` block, that appears once the work has taken `delay` seconds.

    `show=None`, for work that has no `progressbar` argument, shows it only in a notebook or a terminal.
    """
    notebook = "ipykernel" in sys.modules
    stream = sys.stdout if notebook else sys.stderr  # notebooks paint stderr as an error
    watched = notebook or getattr(stream, "isatty", bool)()
    return _Bar(
        desc=description,
        total=total,
        file=stream,
        disable=not (watched if show is None else show),
        delay=delay,
        miniters=0,
        mininterval=0.2 if watched else 5,
    )


def tracked(items: Collection[Item], description: str) -> Iterator[Item]:
    """The items, with a bar if someone is watching and they take long."""
    with progress(description, len(items), None) as bar:
        for item in items:
            yield item
            bar.update()
