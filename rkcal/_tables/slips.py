"""New labels that are more likely a slip of a known one than a new level."""

import datetime
import numbers
import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from rkcal._feedback import listing

# A hyphen at either end is a sign, as in the blood group "B-", and a point between digits belongs to the number.
_SEPARATOR = re.compile(r"[\s_,:;/\\#'\"()\[\]]+|(?<=.)-(?=.)|(?<!\d)\.|\.(?!\d)")
_NUMBER = re.compile(r"\d+(?:\.\d+)*")
_KINDS = {
    "text": str,
    "a number": numbers.Real,
    "a date": datetime.date | np.datetime64,
    "a duration": datetime.timedelta | np.timedelta64,
}


def refuse_slips(new: Sequence[Hashable], known: Sequence[Hashable], title: str) -> None:
    """Refuse a new label of another kind than all known ones, or that spells one of them in another way."""
    kinds = set(map(_kind, known))
    by_essence = {_essence(label): label for label in known}
    for label in new:
        if _kind(label) not in kinds:
            wanted = " or ".join(sorted(kinds))
            raise ValueError(
                f"{title} has the label {label!r}, which is {_kind(label)}, but each level in the data is {wanted}: "
                f"{listing(map(repr, known))}. Use one of them, or {wanted} for a new level."
            )
        # Where known labels differ only in such ways, the differences evidently mean something.
        if len(by_essence) == len(known) and _essence(label) in by_essence:
            raise ValueError(
                f"{title} has the label {label!r}, which is not in the data but looks like their level "
                f"{by_essence[_essence(label)]!r}. Give it as the data do, or name a new level more distinctly."
            )


def _kind(label: Hashable) -> str:
    return next((name for name, types in _KINDS.items() if isinstance(label, types)), "another object")  # type: ignore[arg-type]


def _essence(label: Hashable) -> Hashable:
    """Text without its case, spaces, punctuation and leading zeros; a date without its type."""
    if _kind(label) == "a date":
        return pd.Timestamp(label)  # type: ignore[arg-type]
    if not isinstance(label, str):
        return label
    text = label.strip().casefold()
    marked = _NUMBER.sub(lambda number: f"<{number[0].lstrip('0')}>", text)  # so "1-12" and "11-2" stay apart
    return _SEPARATOR.sub("", marked)
