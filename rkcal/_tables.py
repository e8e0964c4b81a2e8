"""Input validation for data: whatever holds the user's numbers becomes a private float matrix, or is refused.

Throughout, `name` is how messages refer to the user's argument, such as "x" or "y".
"""

import datetime
import decimal
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rkcal._feedback import listing
from rkcal.core import Array, Index, Mask

_TIME_TYPES = (datetime.date, datetime.time, datetime.timedelta, pd.Period, np.datetime64)


@dataclass(frozen=True, eq=False)
class Table:
    """Numbers in rows and columns, with enough of their origin to hand them back in the same form."""

    name: str  # the argument that they came in by, for messages
    values: Array  # (rows, columns), read-only; NaN where a value is missing
    form: str  # "vector", "matrix", "pandas" or "polars"
    labels: tuple[Hashable, ...] | None  # the columns' names, where the user gave any
    index: pd.Index  # the rows' names
    indexed: bool  # whether the index is the user's own

    @property
    def names(self) -> list[str]:
        """A text name for each column: the user's, else x0, x1, and so on."""
        if self.labels is None:
            return [f"{self.name.lower()}{j}" for j in range(self.values.shape[1])]
        return [str(label) for label in self.labels]

    def like(self, values: Array) -> object:
        """A fresh copy of other rows in this table's form, which a user's function may even write into."""
        if self.form == "pandas":
            columns = [] if self.labels is None else list(self.labels)
            return pd.DataFrame(np.array(values), columns=columns, copy=False)
        if self.form == "polars":
            import polars

            return polars.DataFrame(np.array(values), schema=self.names, orient="row")
        return np.array(values[:, 0] if self.form == "vector" else values)

    def take(self, keep: Index | Mask) -> "Table":
        """The table of the chosen rows."""
        values = self.values[keep]
        values.flags.writeable = False
        return replace(self, values=values, index=self.index[keep])

    def require_finite(self, gaps: bool = False) -> None:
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
        else:
            what = "NaN (a missing value)"
        noun = "rows" if rows.sum() > 1 else "row"
        where = f"{noun} {listing(self.index[rows])}"
        if self.labels is not None or self.values.shape[1] > 1:
            where += f" of column {self.names[column]!r}"
        raise ValueError(f"{self.name} has {what} in {where}. Drop those rows, or fill them in.")

    def matching(self, data: object, name: str = "x") -> Array:
        """New finite rows with this table's columns: by name where both have names, else by position.

        A scalar counts as one row, and so does a vector with one value for each of several columns.
        """
        width = self.values.shape[1]
        data = self._select_by_name(data, name)
        table = read_table([data] if np.isscalar(data) else data, name)
        table.require_finite()
        if table.form == "vector" and width > 1 and len(table.values) == width:
            return table.values.T
        if table.values.shape[1] != width:
            raise ValueError(
                f"{name} has {table.values.shape[1]} column(s), but the model has {width} input(s): "
                f"{listing(self.names)}."
            )
        return table.values

    def _select_by_name(self, data: object, name: str) -> object:
        """This table's columns of `data` where names can pick them out; otherwise `data` as it is."""
        given = column_labels(data)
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


def read_table(data: object, name: str) -> Table:
    """Copy an array, list, Series, frame or DataArray. Missing and masked values become NaN."""
    if isinstance(data, Table):
        return data
    columns, form, labels, own_index = _split_columns(data, name)
    if not columns or not len(columns[0]):
        raise ValueError(f"{name} is empty.")
    index = pd.RangeIndex(len(columns[0])) if own_index is None else own_index.copy()
    converted = []
    for j, column in enumerate(columns):
        title = name if labels is None else f"Column {labels[j]!r} of {name}"
        converted.append(_as_floats(column, title, index))
    values = np.column_stack(converted)
    values.flags.writeable = False
    return Table(name, values, form, labels, index, indexed=own_index is not None)


def pair_rows(*tables: Table) -> list[Table]:
    """Check that tables describe the same rows, and drop the rows that are empty in all of them.

    The tables come back with one index: the user's, if any of them has it.
    """
    first = tables[0]
    for table in tables[1:]:
        if len(table.values) != len(first.values):
            raise ValueError(
                f"{first.name} has {len(first.values)} rows but {table.name} has {len(table.values)}. "
                "Their lengths must be the same."
            )
    indexed = [table for table in tables if table.indexed]
    reference = indexed[0] if indexed else first
    for table in indexed[1:]:
        if not table.index.equals(reference.index):
            raise ValueError(
                f"The indexes of {reference.name} and {table.name} disagree, so their rows may not belong "
                f"together. To pair them by label pass {table.name}.loc[{reference.name}.index]; to pair "
                f"them by position pass {table.name}.to_numpy()."
            )
    empty = np.all([np.isnan(table.values).all(axis=1) for table in tables], axis=0)
    if empty.all():
        raise ValueError(f"Every row of {first.name} is empty.")
    return [replace(table, index=reference.index).take(~empty) for table in tables]


def column_labels(data: object) -> list[Hashable] | None:
    """The column names of a frame, Dataset or dict; None for anything else."""
    if isinstance(data, Table):
        if data.form not in ("pandas", "polars"):
            return None
        return [] if data.labels is None else list(data.labels)
    if isinstance(data, Mapping):
        return list(data)
    if hasattr(data, "column_names"):  # an Arrow table, whose `columns` are the data themselves
        return list(data.column_names)
    if hasattr(data, "columns"):
        return list(data.columns)
    return None


def select_columns(data: object, labels: Iterable[Hashable], name: str) -> pd.DataFrame:
    """The named columns of a frame, in that order. The others are not read, so they may hold anything.

    Names are compared as text, so that 0 finds "0".
    """
    wanted = list(labels)
    available = column_labels(data)
    by_text = {} if available is None else {str(label): label for label in available}
    missing = [repr(label) for label in wanted if str(label) not in by_text]
    if missing:
        raise ValueError(
            f"{name} has no column {listing(missing)}. Its columns are {listing(map(repr, by_text))}."
        )
    chosen = [by_text[str(label)] for label in wanted]
    if isinstance(data, pd.DataFrame):
        return data[chosen]
    return _as_frame(data, chosen, name)


class _Columns(NamedTuple):
    """The user's data cut into columns, which are not yet known to hold numbers."""

    columns: Sequence[pd.Series | np.ndarray]
    form: str  # as in `Table`
    labels: tuple[Hashable, ...] | None
    own_index: pd.Index | None  # the rows' names, where the user gave any


def _split_columns(data: object, name: str) -> _Columns:
    """Cut any accepted container into columns."""
    labels = column_labels(data)
    if labels is not None:
        return _split_frame(data, labels, name)
    if isinstance(data, pd.Series):
        return _Columns([data], "vector", None if data.name is None else (data.name,), data.index)
    return _split_array(data, name)


def _split_frame(data: object, labels: list[Hashable], name: str) -> _Columns:
    """Cut a container that has named columns."""
    frame = data if isinstance(data, pd.DataFrame) else _as_frame(data, labels, name)
    if len(set(map(str, labels))) < len(labels):
        raise ValueError(f"{name} has columns with the same name ({listing(labels)}). Rename them.")
    columns = [frame.iloc[:, j] for j in range(len(labels))]
    library = _library(data)
    form = "polars" if library == "polars" else "pandas"
    holds_series = isinstance(data, dict) and any(isinstance(column, pd.Series) for column in data.values())
    own_index = frame.index if library == "pandas" or holds_series else None
    return _Columns(columns, form, tuple(labels), own_index)


def _split_array(data: Any, name: str) -> _Columns:
    """Cut anything that NumPy can read, keeping the names that xarray and Polars attach to it."""
    array = _as_array(data, name)
    library = _library(data)
    labels = None
    if array.ndim == 1:
        if library in ("xarray", "polars") and data.name:
            labels = (data.name,)
        return _Columns([array], "vector", labels, None)
    if library == "xarray" and data.dims[1] in data.coords:
        labels = tuple(data[data.dims[1]].values.tolist())
    return _Columns(list(array.T), "matrix", labels, None)


def _library(data: object) -> str:
    """The package that defines this object's class, found without importing any."""
    return type(data).__module__.partition(".")[0]


def _as_frame(data: Any, labels: list[Hashable], name: str) -> pd.DataFrame:
    """These columns of a dict or another library's frame. If all are scalars, they make one row."""
    given = {label: data[label] for label in labels}
    try:
        # A Series keeps its index. Indexing with () turns an array of no dimensions into a scalar.
        columns = {
            label: column if isinstance(column, pd.Series) else np.asarray(column)[()]
            for label, column in given.items()
        }
        all_scalars = all(np.ndim(column) == 0 for column in columns.values())
        return pd.DataFrame(columns, index=[0] if all_scalars else None)
    except ValueError as error:
        raise ValueError(f"The columns of {name} must be flat and of one length ({error}).") from None


def _as_array(data: object, name: str) -> np.ndarray:
    """An array of one or two dimensions and any dtype, with None for masked values."""
    try:
        if isinstance(data, np.ma.MaskedArray):
            array = np.where(np.ma.getmaskarray(data), np.array(None), np.ma.getdata(data).astype(object))
        else:
            array = np.asarray(data)
    except ValueError:
        raise ValueError(f"The rows of {name} differ in length.") from None
    if array.ndim not in (1, 2):
        got = f"an array of shape {array.shape}" if array.ndim else f"a single {type(data).__name__}"
        raise ValueError(f"{name} must hold one value or one row per measurement, not {got}.")
    return array


def _as_floats(column: pd.Series | np.ndarray, title: str, index: pd.Index) -> Array:
    """One column as floats, with NaN for missing values. `title` and `index` are for messages."""
    if column.dtype.kind in "biuf":  # booleans, integers and floats
        if isinstance(column, pd.Series):
            return column.to_numpy(dtype=float, na_value=np.nan)
        return column.astype(float)
    if column.dtype.kind in "mM":  # durations and dates
        raise _time_error(title)
    values = np.empty(len(column))
    for i, item in enumerate(column.tolist()):
        if isinstance(item, _TIME_TYPES):
            raise _time_error(title)
        try:
            values[i] = _as_float(item)
        except ValueError:
            raise ValueError(
                f"{title} holds {item!r} in row {index[i]}, which is not a real number. Convert it first: "
                "pd.to_numeric for numbers held as text, pd.to_datetime and then elapsed seconds for "
                "dates, pd.get_dummies for categories."
            ) from None
    return values


def _as_float(item: object) -> float:
    """One entry as a float: NaN if it is missing or blank, and a ValueError if it is no real number."""
    blank = isinstance(item, str) and not item.strip()
    if item is None or item is pd.NA or blank:
        return np.nan
    if not isinstance(item, numbers.Real | decimal.Decimal | str | np.bool_):
        raise ValueError(item)
    if "_" in str(item):  # Python would read a label such as "1_2" as twelve
        raise ValueError(item)
    return float(item)


def _time_error(title: str) -> TypeError:
    """The refusal of dates and times, whose unit only the user can choose."""
    return TypeError(
        f"{title} holds dates or times. Convert them to numbers in the unit that you mean, such as "
        "(t - t.min()).dt.total_seconds()."
    )
