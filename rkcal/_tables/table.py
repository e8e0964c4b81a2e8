"""The float matrix that holds the user's data, and remembers what the numbers meant."""

from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from rkcal._feedback import listing
from rkcal._tables.categories import Category, labels_in
from rkcal._tables.clocks import Clock
from rkcal._tables.columns import DTYPES, Column, read_column, read_time_column
from rkcal._tables.containers import (
    Split,
    as_rows,
    column_labels,
    is_data_array,
    position_among,
    select_columns,
    split_columns,
)
from rkcal._tables.units import Unit, converted
from rkcal._tables.wrappers import is_wrapped
from rkcal.core import Array, Index, Mask


@dataclass(frozen=True, eq=False)
class Table:
    """Numbers in rows and columns, with enough of their origin to hand them back in the same form."""

    name: str  # the argument that they came in by, for messages
    values: Array  # (rows, columns), read-only; NaN where a value is missing
    form: str  # "vector", "matrix", "pandas" or "polars"
    labels: tuple[Hashable, ...] | None  # the columns' names, where the user gave any
    index: pd.Index  # the rows' names
    indexed: bool  # whether the index is the user's own
    dimension: Hashable | None = None  # the xarray dimension that the index came from
    levels: tuple[Hashable, ...] | None = None  # the names of the labels' levels, if they were a MultiIndex
    # The next four have an entry for each column. They may be left empty for plain floats.
    own_categories: tuple[Category | None, ...] = ()
    own_types: tuple[str, ...] = ()  # "float", "int" or "bool"
    own_units: tuple[Unit | None, ...] = ()
    own_clocks: tuple[Clock | None, ...] = ()
    masked: Mask | None = None  # the rows in which the user masked a value

    @classmethod
    def of(cls, split: Split, name: str, read: Callable[..., Column]) -> Self:
        """`read` takes a column's position, the column, its title and the index."""
        index = pd.RangeIndex(len(split.columns[0])) if split.rows is None else split.rows.labels.copy()
        columns = []
        for j, column in enumerate(split.columns):
            title = name if split.labels is None else f"Column {split.labels[j]!r} of {name}"
            columns.append(read(j, column, title, index))
        own_types = tuple(column.own_type for column in columns)
        if split.form == "matrix" and len(set(own_types)) > 1:
            own_types = ("float",) * len(columns)  # an array has only one type
        return cls(
            name=name,
            values=_read_only(np.column_stack([column.values for column in columns])),
            form=split.form,
            labels=split.labels,
            index=index,
            indexed=split.rows is not None,
            dimension=None if split.rows is None else split.rows.dimension,
            levels=split.levels,
            own_categories=tuple(column.category for column in columns),
            own_types=own_types,
            own_units=tuple(column.unit for column in columns),
            own_clocks=tuple(column.clock for column in columns),
            masked=np.any([column.masked for column in columns], axis=0),
        )

    @property
    def names(self) -> list[str]:
        """A text name for each column: the user's, else x0, x1, and so on."""
        if self.labels is None:
            return [f"{self.name.lower()}{j}" for j in range(self.values.shape[1])]
        return [str(label) for label in self.labels]

    @property
    def units(self) -> tuple[Unit | None, ...]:
        """Each column's unit, or None where it has none."""
        return self.own_units if self.own_units else (None,) * self.values.shape[1]

    @cached_property
    def categories(self) -> dict[int, Category]:
        """By column, for those that hold labels."""
        return {j: one for j, one in enumerate(self.own_categories) if one is not None}

    @cached_property
    def clocks(self) -> dict[int, Clock]:
        """By column, for those that hold dates or durations. `times` and `days` of a clock convert either way."""
        return {j: one for j, one in enumerate(self.own_clocks) if one is not None}

    @property
    def timed(self) -> Mask:
        return np.isin(np.arange(self.values.shape[1]), list(self.clocks))

    @property
    def origins(self) -> Array:
        """What each column needs added for its dates to count from 1970, so that two tables can be compared."""
        origins = np.zeros(self.values.shape[1])
        origins[list(self.clocks)] = [clock.days_since_1970 for clock in self.clocks.values()]
        return origins

    @property
    def categorical(self) -> Mask:
        return np.isin(np.arange(self.values.shape[1]), list(self.categories))

    def position(self, column: object, argument: str) -> int:
        """That of a column, given its name or its position. `argument` is what named it, for the message."""
        found = position_among(column, self.names)
        if found is None and column is not None and column in self.index.names:
            raise ValueError(
                f"{argument} names {column!r}, which is in the index of {self.name}. Use .reset_index()."
            )
        if found is None:
            raise ValueError(
                f"{argument} names {column!r}, but the columns of {self.name} are {listing(map(repr, self.names))}."
            )
        return found

    def shown(self, values: Array) -> list[Any]:
        """Each column of other rows as users know it: numbers, labels or times."""
        columns = list(values.T[: self.values.shape[1]])
        for j, category in self.categories.items():
            columns[j] = category.bare(columns[j]).to_numpy()
        for j, clock in self.clocks.items():
            columns[j] = clock.shown(columns[j])
        return columns

    def describe(self, row: Array) -> str:
        """One row for a message."""
        entries = [column.tolist()[0] for column in self.shown(row[None])]
        for j, clock in self.clocks.items():
            entries[j] = clock.times(row[[j]]).astype(str)[0]
        return str(entries)

    @property
    def column_names(self) -> tuple[Hashable, ...] | None:
        """The labels if it came from a frame, which is how `column_labels` reads a table."""
        return self.labels if self.form in ("pandas", "polars") else None

    def title(self, column: int) -> str:
        """How messages refer to one column."""
        if self.values.shape[1] == 1:
            return self.name
        return f"column {self.names[column]!r} of {self.name}"

    def like(self, values: Array, typed: Collection[int] = ()) -> object:
        """A fresh copy of other rows in this table's form, which a user's function may even write into.

        The `typed` columns have the user's own types, and the rest are floats. An array has only one type.
        """
        self.require_own_types(values, typed)
        # Between false and true there are only floats.
        typed = [
            j for j in typed if self.own_types[j] != "bool" or np.all(values[:, j] == (values[:, j] != 0))
        ]
        categories = {j: one for j, one in self.categories.items() if j in typed or not one.numeric}
        labelled: dict[int, Category | Clock] = {**categories, **self.clocks}
        dtypes = {j: DTYPES[self.own_types[j]] for j in typed if j not in labelled}
        if self.form == "pandas" and not (labelled or dtypes):
            return pd.DataFrame(np.array(values), columns=self._header.copy(), copy=False)
        if self.form == "pandas":
            by_position = {
                j: labelled[j].for_pandas(column) if j in labelled else column.astype(dtypes.get(j, float))
                for j, column in enumerate(values.T)
            }
            for j in self.clocks:  # pandas would convert objects to its own type of time
                by_position[j] = pd.Series(by_position[j], dtype=by_position[j].dtype)
            frame = pd.DataFrame(by_position, copy=False)
            frame.columns = self._header.copy()
            return frame
        if self.form == "polars":
            import polars

            columns = [
                labelled[j].for_polars(column) if j in labelled else column.astype(dtypes.get(j, float))
                for j, column in enumerate(values.T)
            ]
            return polars.DataFrame(dict(zip(self.names, columns, strict=True)))
        if self.form == "vector" and self.clocks:
            return self.clocks[0].alone(values[:, 0], self.labels and self.labels[0])
        if self.form == "vector" and categories:
            return categories[0].bare(values[:, 0]).to_numpy(copy=True)
        if self.clocks or not all(category.numeric for category in categories.values()):
            columns = self.shown(values)
            if len({column.dtype for column in columns}) > 1:
                columns = [
                    pd.Index(column, dtype=object if column.dtype == object else None).to_numpy(object)
                    for column in columns
                ]
            return np.column_stack(columns)
        types = {self.own_types[j] for j in typed}
        alike = len(types) == 1 and len(typed) == values.shape[1]
        dtype = DTYPES[types.pop()] if alike else np.float64
        return np.array(values[:, 0] if self.form == "vector" else values, dtype=dtype)

    @cached_property
    def _header(self) -> pd.Index:
        labels = [] if self.labels is None else list(self.labels)
        if self.levels is not None:
            return pd.MultiIndex.from_tuples(labels, names=self.levels)
        return pd.Index(labels, tupleize_cols=False)

    def require_own_types(self, values: Array, typed: Collection[int]) -> None:
        """Refuse other rows if a `typed` column's own type cannot hold them."""
        for j in set(typed) - set(self.categories):
            column = values[:, j]
            is_boolean = self.own_types[j] == "bool"
            changed = column != (column != 0) if is_boolean else column != np.round(column)
            if changed.any():
                allowed = "true or false" if is_boolean else "whole numbers"
                raise ValueError(
                    f"The model works only where {self.title(j)} holds {allowed}, as it does in the data, "
                    f"so it has no value at {column[changed][0]:.15g}."
                )

    def take(self, keep: Index | Mask) -> "Table":
        """The table of the chosen rows."""
        masked = None if self.masked is None else self.masked[keep]
        return replace(self, values=_read_only(self.values[keep]), index=self.index[keep], masked=masked)

    def without_unused_levels(self) -> "Table":
        """After rows were dropped."""
        if all(len(np.unique(self.values[:, j])) == len(one) for j, one in self.categories.items()):
            return self
        values, categories = self.values.copy(), list(self.own_categories)
        for j, category in self.categories.items():
            used, level = np.unique(category.levels(values[:, j]), return_inverse=True)
            kept = Category.of([category.labels[i] for i in used])
            categories[j] = replace(category, labels=kept.labels, codes=kept.codes)
            values[:, j] = [kept.code_of(category.labels[i]) for i in used[level]]
        return replace(self, values=_read_only(values), own_categories=tuple(categories))

    def take_columns(self, keep: Sequence[int]) -> "Table":
        """The table of the chosen columns, in that order."""
        return replace(
            self,
            values=_read_only(self.values[:, list(keep)]),
            labels=None if self.labels is None else tuple(self.labels[j] for j in keep),
            own_types=tuple(self.own_types[j] for j in keep) if self.own_types else (),
            own_units=tuple(self.units[j] for j in keep),
            own_categories=tuple(self.categories.get(j) for j in keep),
            own_clocks=tuple(self.clocks.get(j) for j in keep),
        )

    def in_order_of(self, other: "Table") -> "Table":
        """Its columns that have `other`'s names, if it has them all; otherwise itself."""
        if self.labels is None or other.labels is None or not set(other.names) <= set(self.names):
            return self
        return self.take_columns([self.names.index(name) for name in other.names])

    def in_units_of(self, other: "Table", difference: bool = False) -> "Table":
        """Each column in the unit of `other`'s column in the same place. See `converted`."""
        if not any(self.units):
            return self
        columns = [
            converted(column, self.units[j], other.units[j], self.title(j), other.title(j), difference)
            for j, column in enumerate(self.values.T)
        ]
        return replace(self, values=_read_only(np.column_stack(columns)), own_units=other.units)

    def refuse_units(self, reason: str) -> None:
        """Refuse a table that has a unit, where `reason` says why none can be kept."""
        for j, unit in enumerate(self.units):
            if unit is not None and not unit.dimensionless:
                raise ValueError(
                    f"{reason}, but {self.title(j)} is in {unit}. Give it as plain numbers, in the units "
                    "that the measurements have."
                )

    def require_finite(self, gaps: bool = False, remedy: str | None = None) -> None:
        """Refuse inf, and missing values unless `gaps` allows them, naming the first bad column's rows."""
        bad = np.isinf(self.values) if gaps else ~np.isfinite(self.values)
        if not bad.any():
            return
        column = int(bad.any(axis=0).argmax())
        rows = bad[:, column]
        infinite = np.isinf(self.values[rows, column])
        if infinite.all():
            what = "inf"
        elif infinite.any():
            what = "NaN (a missing value) or inf"
        elif column in self.clocks:
            what = "NaT (a missing value)"
        else:
            what = "a missing label" if column in self.categories else "NaN (a missing value)"
        noun = "rows" if rows.sum() > 1 else "row"
        where = f"{noun} {listing(self.index[rows])}"
        if self.masked is not None and self.masked[rows].any():
            what += ", or a masked value,"
        if self.labels is not None or self.values.shape[1] > 1:
            where += f" of column {self.names[column]!r}"
        raise ValueError(
            f"{self.name} has {what} in {where}. {remedy or 'Drop those rows, or fill them in.'}"
        )

    def matching(self, data: object, name: str = "x") -> Array:
        """The values of `matched`."""
        return self.matched(data, name).values

    def matched(self, data: object, name: str = "x", remedy: str | None = None) -> "Table":
        """New finite rows with this table's columns: by name where both have names, else by position.

        A scalar counts as one row, and so does a vector with one value for each of several columns.
        Quantities are converted to this table's units, and plain numbers are taken to be in them.
        Known labels get this table's codes, and its categories are extended by any new ones. Times count from
        this table's origins, and are converted to its zones. `remedy` is the advice for a missing value.
        """
        data = self._select_by_name(data, name)
        if column_labels(data) is None:
            data = as_rows(data, len(self.names))
        table = self._read_alike(data, name)
        table.require_finite(remedy=remedy)
        values = table.in_units_of(replace(self, name=f"the model's {self.name}")).values
        return replace(
            self,
            values=values,
            index=table.index,
            masked=None,
            own_categories=table.own_categories,
            own_clocks=table.own_clocks,
        )

    def _read_alike(self, data: object, name: str) -> "Table":
        """Rows whose columns are numbers, labels or times as this table's are."""
        split = split_columns(data, name)
        names = [str(label) for label in split.labels or ()]
        if self.labels is not None and set(self.names) <= set(names):
            order = [names.index(own) for own in self.names]
            split = split._replace(columns=[split.columns[j] for j in order], labels=self.labels)
        if len(split.columns) != len(self.names):
            raise ValueError(
                f"{name} has {len(split.columns)} column(s), but the model has {len(self.names)} input(s): "
                f"{listing(self.names)}."
            )

        def read(j: int, column: pd.Series | np.ndarray, title: str, index: pd.Index) -> Column:
            if j in self.clocks:
                times = read_time_column(column, title, split.container, self.clocks[j])
                assert times is not None
                return times
            if j not in self.categories:
                return read_column(column, title, index)
            return Column.of_labels(*self.categories[j].coded(labels_in(column), title, index))

        return Table.of(split, name, read)

    def _select_by_name(self, data: object, name: str) -> object:
        """This table's columns of `data` where names can pick them out; otherwise `data` as it is."""
        given = column_labels(data)
        if is_data_array(data) and data.ndim == 1 and not is_wrapped(data):
            data = data.to_series()
        if given is not None:
            if self.labels is not None:
                return select_columns(data, self.labels, name)
            if set(self.names) <= set(map(str, given)):
                return select_columns(data, self.names, name)
        elif isinstance(data, pd.Series) and self.labels is not None:
            is_row_of_frame = len(self.labels) > 1 and set(self.labels) <= set(data.index)
            if is_row_of_frame:
                return select_columns(data.to_frame().T, self.labels, name)
        return data


def _read_only(values: Array) -> Array:
    values.flags.writeable = False
    return values
