"""The door: whatever holds the user's numbers becomes a private float matrix, or is refused by name."""

import datetime
import decimal
import numbers
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rkcal._feedback import listing
from rkcal.core import Array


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

    def like(self, values: Array) -> Any:
        """A fresh copy of other rows in this table's form, which a user's function may even write into."""
        if self.form == "pandas":
            return pd.DataFrame(np.array(values), columns=list(self.labels or ()), copy=False)
        if self.form == "polars":
            import polars

            return polars.DataFrame(np.array(values), schema=self.names, orient="row")
        return np.array(values[:, 0] if self.form == "vector" else values)

    def take(self, keep: np.ndarray) -> "Table":
        values = self.values[keep]
        values.flags.writeable = False
        return replace(self, values=values, index=self.index[keep])

    def require_finite(self, gaps: bool = False) -> None:
        """Refuse inf, and missing values unless `gaps` allows them, naming the rows."""
        bad = np.isinf(self.values) if gaps else ~np.isfinite(self.values)
        if bad.any():
            column = int(bad.any(axis=0).argmax())
            rows = bad[:, column]
            kind = "inf" if np.isinf(self.values[rows, column]).all() else "NaN (a missing value)"
            kind += " or inf" if kind != "inf" and np.isinf(self.values[rows, column]).any() else ""
            named = self.labels is not None or self.values.shape[1] > 1
            where = f" of column {self.names[column]!r}" if named else ""
            raise ValueError(
                f"{self.name} has {kind} in row{'s' * int(rows.sum() > 1)} {listing(self.index[rows])}"
                f"{where}. Drop those rows, or fill them in."
            )

    def matching(self, data: Any, name: str = "x") -> Array:
        """New finite rows with this table's columns: by name where both have names, else by position."""
        width = self.values.shape[1]
        given = column_labels(data)
        if given is not None and self.labels is not None:
            data = select_columns(data, self.labels, name)
        elif given is not None and set(self.names) <= {str(label) for label in given}:
            data = select_columns(data, self.names, name)
        elif isinstance(data, pd.Series) and width > 1 and set(self.labels or [None]) <= set(data.index):
            data = select_columns(data.to_frame().T, self.labels or (), name)  # one row of a DataFrame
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


def column_labels(data: Any) -> list[Hashable] | None:
    """The column names of a frame, Dataset or dict; None for anything else."""
    if isinstance(data, Table):
        return list(data.labels or ()) if data.form in ("pandas", "polars") else None
    if isinstance(data, Mapping):
        return list(data)
    if hasattr(data, "column_names"):
        return list(data.column_names)
    return list(data.columns) if hasattr(data, "columns") else None


def select_columns(data: Any, labels: Any, name: str) -> pd.DataFrame:
    """The named columns of a frame, in that order. The others are not read, so they may hold anything."""
    given = {str(label): label for label in column_labels(data) or ()}
    missing = [repr(label) for label in labels if str(label) not in given]
    if missing:
        raise ValueError(
            f"{name} has no column {listing(missing)}. Its columns are {listing(map(repr, given))}."
        )
    chosen = [given[str(label)] for label in labels]
    return data[chosen] if isinstance(data, pd.DataFrame) else _frame(data, chosen, name)


def read_table(data: Any, name: str) -> Table:
    """Copy an array, list, Series, frame or DataArray. Missing and masked values become NaN."""
    if isinstance(data, Table):
        return data
    library = type(data).__module__.partition(".")[0]
    labels = column_labels(data)
    index = None
    if labels is not None:
        frame = data if isinstance(data, pd.DataFrame) else _frame(data, labels, name)
        if len({str(label) for label in labels}) < len(labels):
            raise ValueError(f"{name} has columns with the same name ({listing(labels)}). Rename them.")
        form = "polars" if library == "polars" else "pandas"
        columns = [frame.iloc[:, j] for j in range(len(labels))]
        if library == "pandas" or (isinstance(data, dict) and any(map(_is_series, data.values()))):
            index = frame.index
    elif _is_series(data):
        form, columns, index = "vector", [data], data.index
        labels = None if data.name is None else [data.name]
    else:
        array = _array(data, name)
        form, columns = ("vector", [array]) if array.ndim == 1 else ("matrix", list(array.T))
        if array.ndim == 1 and library in ("xarray", "polars") and data.name:
            labels = [data.name]
        if library == "xarray" and array.ndim == 2 and data.dims[1] in data.coords:
            labels = data[data.dims[1]].values.tolist()
    if not columns or not len(columns[0]):
        raise ValueError(f"{name} is empty.")
    rows = pd.RangeIndex(len(columns[0])) if index is None else index.copy()
    titles = [name if labels is None else f"Column {labels[j]!r} of {name}" for j in range(len(columns))]
    values = np.column_stack([_numbers(c, title, rows) for c, title in zip(columns, titles, strict=True)])
    values.flags.writeable = False
    return Table(name, values, form, None if labels is None else tuple(labels), rows, index is not None)


def pair_rows(*tables: Table) -> list[Table]:
    """Check that tables describe the same rows, and drop the rows that are empty in all of them."""
    first = tables[0]
    for table in tables[1:]:
        if len(table.values) != len(first.values):
            raise ValueError(
                f"{first.name} has {len(first.values)} rows but {table.name} has {len(table.values)}. "
                "Their lengths must be the same."
            )
    indexed = [table for table in tables if table.indexed]
    for table in indexed[1:]:
        if not table.index.equals(indexed[0].index):
            a, b = indexed[0].name, table.name
            raise ValueError(
                f"The indexes of {a} and {b} disagree, so their rows may not belong together. To pair them "
                f"by label pass {b}.loc[{a}.index]; to pair them by position pass {b}.to_numpy()."
            )
    keep = ~np.all([np.isnan(table.values).all(axis=1) for table in tables], axis=0)
    if not keep.any():
        raise ValueError(f"Every row of {first.name} is empty.")
    index = indexed[0].index if indexed else first.index
    return [replace(table, index=index).take(keep) for table in tables]


def _is_series(data: Any) -> bool:
    return isinstance(data, pd.Series)


def _frame(data: Any, labels: list[Hashable], name: str) -> pd.DataFrame:
    columns = {label: data[label] for label in labels}
    try:
        columns = {k: v if _is_series(v) else np.asarray(v)[()] for k, v in columns.items()}
        return pd.DataFrame(columns, index=None if any(map(np.ndim, columns.values())) else [0])
    except ValueError as error:
        raise ValueError(f"The columns of {name} must be flat and of one length ({error}).") from None


def _array(data: Any, name: str) -> np.ndarray:
    try:
        if np.ma.isMaskedArray(data):
            array = np.where(np.ma.getmaskarray(data), np.array(None), np.ma.getdata(data).astype(object))
        else:
            array = np.asarray(data)
    except ValueError:
        raise ValueError(f"The rows of {name} differ in length.") from None
    if array.ndim not in (1, 2):
        got = f"an array of shape {array.shape}" if array.ndim else f"a single {type(data).__name__}"
        raise ValueError(f"{name} must hold one value or one row per measurement, not {got}.")
    return array


def _numbers(column: Any, title: str, rows: pd.Index) -> Array:
    kind = column.dtype.kind
    if kind in "biuf":
        if _is_series(column):
            return column.to_numpy(dtype=float, na_value=np.nan)
        return column.astype(float)
    if kind in "mM":
        raise _time_error(title)
    values = np.full(len(column), np.nan)
    for i, item in enumerate(column.tolist()):
        if isinstance(item, datetime.date | datetime.time | datetime.timedelta | pd.Period | np.datetime64):
            raise _time_error(title)
        if item is None or item is pd.NA or (isinstance(item, str) and not item.strip()):
            continue
        try:
            if not isinstance(item, numbers.Real | decimal.Decimal | str | np.bool_) or "_" in str(item):
                raise ValueError
            values[i] = float(item)
        except ValueError:
            raise ValueError(
                f"{title} holds {item!r} in row {rows[i]}, which is not a real number. Convert it first: "
                "pd.to_numeric for numbers held as text, pd.to_datetime and then elapsed seconds for "
                "dates, pd.get_dummies for categories."
            ) from None
    return values


def _time_error(title: str) -> TypeError:
    return TypeError(
        f"{title} holds dates or times. Convert them to numbers in the unit that you mean, such as "
        "(t - t.min()).dt.total_seconds()."
    )
