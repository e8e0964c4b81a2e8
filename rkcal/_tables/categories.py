"""Columns of labels. In a `Table` each label is a number, its *code*."""

import numbers
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from rkcal._feedback import listing
from rkcal._tables.slips import refuse_slips
from rkcal._tables.times import refuse_times_as_text
from rkcal._tables.wrappers import Amount, Gap, as_entries
from rkcal.core import Array, Index

_LARGEST_EXACT = 2**53  # beyond it, two whole numbers can be the same float
# A number as people type it: with a limit or a currency before it, any separators, and a percent sign.
_DIGITS = r"[-+−]?[.,]?\d[\d.,'’\s]*(?:[eEdD][-+−]?\d+)?"
_TYPED_NUMBER = re.compile(rf"\(?[<>≤≥~≈=$€£\s]*{_DIGITS}\s*[%‰$€£*]?\)?")
_NUMBER_WITH_UNIT = re.compile(rf"{_DIGITS}[\s°](\D\S*)")


@dataclass(frozen=True)
class Category:
    """The levels of one column. A number or a boolean is its own code, and any other label gets 0, 1, 2, …"""

    labels: tuple[Hashable, ...]  # in the order of their codes
    codes: tuple[float, ...]
    dtype: str = "plain"  # "plain" for bare labels, else "unordered" or "ordered" for a category type
    declared: tuple[Hashable, ...] = ()  # all of that type's labels, the unused ones included
    by_request: bool = False  # whether it is a category only because `per` or `pooled` names it

    @classmethod
    def of(cls, labels: Sequence[Hashable]) -> Self:
        """From distinct labels. Numbers are sorted, and others keep this order."""
        if all(map(_is_exact_number, labels)):
            ordered = sorted(labels, key=float)  # type: ignore[arg-type]
            return cls(tuple(ordered), tuple(map(float, ordered)))  # type: ignore[arg-type]
        return cls(tuple(labels), tuple(map(float, range(len(labels)))))

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def numeric(self) -> bool:
        """Whether each label is its own code."""
        return all(map(_is_exact_number, self.labels))

    @cached_property
    def boolean(self) -> bool:
        return all(isinstance(label, bool) for label in self.labels)

    @cached_property
    def texts(self) -> list[str]:
        """The labels as tables and plots show them. Dates lose a time of day that is midnight in all."""
        if all(isinstance(label, pd.Timestamp) for label in self.labels) and self._index.dtype.kind == "M":
            return list(self._index.astype(str))
        return [str(label) for label in self.labels]

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(list(self.labels), tupleize_cols=False)

    @cached_property
    def _codes(self) -> Array:
        return np.array(self.codes)

    def levels(self, codes: Array) -> Index:
        """The position of each code among the labels, or −1."""
        known = self._codes
        positions = np.searchsorted(known, codes).clip(max=len(known) - 1)
        return np.where(known[positions] == codes, positions, -1)

    def code_of(self, label: Hashable) -> float | None:
        """None for a new label. One with the same text as a known one is that one, so 3 finds "3"."""
        return self._by_label[label] if label in self._by_label else self._by_label.get(str(label))

    @cached_property
    def _by_label(self) -> dict[Hashable, float]:
        by_text: dict[Hashable, float] = dict(zip(self.texts, self.codes, strict=True))
        return by_text | dict(zip(self.labels, self.codes, strict=True))

    def extended(self, new: Sequence[Hashable]) -> Self:
        """With more labels. The codes of the others stay."""
        codes = new if self.numeric else range(len(self), len(self) + len(new))
        pairs = sorted(zip([*self.codes, *map(float, codes)], [*self.labels, *new], strict=True))  # type: ignore[arg-type]
        declared = tuple(dict.fromkeys([*self.declared, *new])) if self.declared else ()
        all_codes, labels = zip(*pairs, strict=True)
        return replace(self, labels=labels, codes=all_codes, declared=declared)

    def coded(self, labels: list[Any], title: str, index: pd.Index) -> tuple[Self, Array]:
        """Itself with any new ones of these labels, and the code of each. `title` and `index` are for messages."""
        if self.numeric:
            labels = [self._as_number(label, title, row) for label, row in zip(labels, index, strict=True)]
        new = [label for label in dict.fromkeys(labels) if label is not None and self.code_of(label) is None]
        if new:
            refuse_near_twins([*self.labels, *new], f"{title}, together with the data,")
            refuse_slips([label for label in new if label not in self.declared], self.labels, title)
        category = self.extended(new) if new else self
        return category, np.array([np.nan if label is None else category.code_of(label) for label in labels])

    def _as_number(self, label: Any, title: str, row: object) -> Any:
        """Of the same type as the levels, if that can hold it. An array of labels and numbers is all text."""
        if label is None or self.code_of(label) is not None:
            return label
        number = float(label) if isinstance(label, str) and _reads_as_number(label) else label
        if not _is_exact_number(number):
            raise ValueError(
                f"{title} has the label {label!r} in row {row}, but its levels in the data are "
                f"{listing(self.texts)}. Use one of them, or another number for a new level."
            )
        return int(number) if number % 1 == 0 and isinstance(self.labels[0], int) else number

    def bare(self, codes: Array) -> pd.Index:
        """The label of each code. Raises `ValueError` for a number that is no code."""
        return self._index[self._known_levels(codes)]

    def _known_levels(self, codes: Array) -> Index:
        levels = self.levels(codes)
        if (levels < 0).any():
            raise ValueError(f"There is no level between {listing(map(repr, self.labels))}.")
        return levels

    def for_pandas(self, codes: Array) -> Any:
        return self._for_pandas.take(self._known_levels(codes))

    def for_polars(self, codes: Array) -> Any:
        return self._for_polars.gather(self._known_levels(codes))

    # Each level once, in the user's type. To take from these costs the same however many levels there are.
    @cached_property
    def _for_pandas(self) -> Any:
        if self.dtype != "plain":
            return pd.Categorical(self._index, list(self.declared), ordered=self.dtype == "ordered")
        return self._index.to_numpy() if isinstance(self._index.dtype, np.dtype) else self._index.array

    @cached_property
    def _for_polars(self) -> Any:
        import polars

        if self.dtype == "plain":
            return polars.Series(self._index.tolist())
        dtype = polars.Enum(list(map(str, self.declared))) if self.dtype == "ordered" else polars.Categorical
        return polars.Series(self.texts, dtype=dtype)

    def __getstate__(self) -> dict[str, object]:
        """Leave out what is cached."""
        return {field.name: getattr(self, field.name) for field in fields(self)}


def _is_exact_number(label: object) -> bool:
    return isinstance(label, numbers.Real) and abs(label) < _LARGEST_EXACT  # type: ignore[operator]


def labels_in(column: pd.Series | np.ndarray) -> list[Any]:
    """A column's entries as plain Python objects, with None for any that is missing, masked or blank."""
    entries = column if isinstance(column, pd.Series) else pd.Series(as_entries(column))
    return [_label(entry) for entry in entries.tolist()]


def _label(entry: object) -> object:
    if isinstance(entry, Amount):
        entry = entry.value
    if isinstance(entry, np.generic) and not isinstance(entry, np.datetime64 | np.timedelta64):
        entry = entry.item()
    blank = isinstance(entry, str) and not entry.strip()
    return None if blank or entry is Gap.MASKED or pd.isna(entry) is True else entry


def read_category(
    column: pd.Series | np.ndarray, title: str, index: pd.Index, requested: bool
) -> tuple[Category, Array] | None:
    """The category and each row's code, which is NaN where the label is missing; None for a column of numbers.

    Raises `ValueError` for text that may be numbers or dates, and for labels that seem to be one level spelt two ways.
    """
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    if not requested and not declared and column.dtype.kind in "iufcmM":
        return None
    entries = labels_in(column)
    try:
        distinct = [label for label in dict.fromkeys(entries) if label is not None]
    except TypeError:  # an entry such as a list, which the reader of numbers refuses with its row
        return None
    natural = declared or _are_labels(distinct)
    if not distinct or not (natural or requested):
        return None
    if declared and not requested and len(distinct) == len(entries) > 2 and Category.of(distinct).numeric:
        return None  # numbers that never repeat are no levels, whatever type holds them
    if not (declared or requested):
        refuse_times_as_text(distinct, title)
        _refuse_numbers_as_text(distinct, entries, title, index)
    refuse_near_twins(distinct, title)
    if declared:
        order = column.dtype.categories.tolist()  # type: ignore[union-attr]
        used = set(distinct)
        category = replace(
            Category.of([label for label in order if label in used]),
            dtype="ordered" if column.dtype.ordered else "unordered",  # type: ignore[union-attr]
            declared=tuple(order),
        )
    else:
        category = replace(Category.of(sorted(distinct, key=_natural_order)), by_request=not natural)
    return category, np.array([np.nan if one is None else category.code_of(one) for one in entries])


def _are_labels(distinct: list[Any]) -> bool:
    """Whether they are all booleans, or some are text that Python cannot read as a number."""
    if all(isinstance(label, bool) for label in distinct):
        return True
    return any(isinstance(label, str) and not _reads_as_number(label) for label in distinct)


def _reads_as_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return "_" not in text  # Python would read a label such as "1_2" as twelve


def _natural_order(label: object) -> list[object]:
    """A key that puts "rig 2" before "rig 10"."""
    parts = re.split(r"([0-9]+)", str(label).casefold())
    return [(int(part), part) if position % 2 else part for position, part in enumerate(parts)]


def _refuse_numbers_as_text(distinct: list[Any], entries: list[Any], title: str, index: pd.Index) -> None:
    texts = [str(label).strip() for label in distinct]
    with_units = [_NUMBER_WITH_UNIT.fullmatch(text) for text in texts]
    share_a_unit = all(with_units) and len({match[1] for match in with_units if match}) == 1
    if not share_a_unit and not any(map(_TYPED_NUMBER.fullmatch, texts)):
        return
    culprit = next(one for one in distinct if isinstance(one, str) and not _reads_as_number(one))
    raise ValueError(
        f"{title} seems to hold numbers, but has {culprit!r} in row {index[entries.index(culprit)]}, which is "
        "not a real number. If they are numbers, convert them first, as with pd.to_numeric, or with read_csv's "
        "decimal= and na_values=. If they are labels, say so with .astype('category')."
    )


def refuse_near_twins(labels: Sequence[Hashable], title: str) -> None:
    """Refuse two labels that differ only in case, in outer spaces or in type."""
    seen: dict[str, Hashable] = {}
    for label in labels:
        twin = seen.setdefault(str(label).strip().casefold(), label)
        if twin is not label:
            raise ValueError(
                f"{title} has the labels {twin!r} and {label!r}, which differ only in case, outer spaces or type. If "
                "they are one level, spell them alike, as with .str.strip().str.lower(). If they are two, rename one."
            )
