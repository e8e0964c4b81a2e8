"""Cut each accepted container into columns, and find the labels of its columns and rows."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeGuard

import numpy as np
import pandas as pd

from rkcal._feedback import listing
from rkcal._tables.times import TIME_TYPES, as_time_column, container_of
from rkcal._tables.wrappers import as_entries, is_wrapped, library_of

if TYPE_CHECKING:
    import xarray as xr


class RowLabels(NamedTuple):
    """The user's own names for the rows."""

    labels: pd.Index
    dimension: Hashable | None = None  # the xarray dimension that they lie along; None for pandas


class Split(NamedTuple):
    """The user's data cut into columns, which are not yet known to hold numbers."""

    columns: Sequence[pd.Series | np.ndarray]
    form: str  # as in `Table`
    labels: tuple[Hashable, ...] | None
    rows: RowLabels | None
    levels: tuple[Hashable, ...] | None = None  # as in `Table`
    container: str = "array"  # of a lone column, as in `Style`


def column_labels(data: object) -> list[Hashable] | None:
    """The column names of a frame, Dataset or dict; None for anything else."""
    if isinstance(data, Mapping):
        return list(data)
    if hasattr(data, "column_names"):  # a `Table`, or Arrow's, whose `columns` are the data themselves
        names = data.column_names
        return None if names is None else list(names)
    if hasattr(data, "columns") and not is_data_array(data):
        return list(data.columns)
    return None


def is_data_array(data: object) -> TypeGuard["xr.DataArray"]:
    """Whether this is xarray's `DataArray`, without importing xarray."""
    return library_of(data) == "xarray" and hasattr(type(data), "coords") and not isinstance(data, Mapping)


def select_columns(data: object, labels: Iterable[Hashable], name: str) -> pd.DataFrame:
    """The named columns of a frame, in that order. The others are not read, so they may hold anything.

    Names are compared as text, so that 0 finds "0". `read_table` finds any masks and units in the result.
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


def position_among(column: object, names: list[str]) -> int | None:
    """That of a column, given its name or its position; None if there is no such column."""
    if str(column) in names:
        return names.index(str(column))
    is_position = isinstance(column, int | np.integer) and not isinstance(column, bool)
    return int(column) if is_position and 0 <= column < len(names) else None  # type: ignore[call-overload, operator]


def as_rows(data: object, width: int) -> object:
    """A matrix of one row from a scalar, or from a value for each column; otherwise `data` as it is."""
    if width == 1 and as_time_column(data) is not None:
        return data
    try:
        entries = as_entries(data)
    except ValueError:  # `split_columns` says what is wrong
        return data
    is_scalar = entries.ndim == 0 and (np.isscalar(data) or is_wrapped(data) or isinstance(data, TIME_TYPES))
    if is_scalar or (width > 1 and entries.shape == (width,)):
        return entries.reshape(1, -1)
    return data


def split_columns(data: object, name: str) -> Split:
    """Cut any accepted container into columns. Raises `ValueError` if it is empty."""
    split = _split(data, name)
    if not split.columns or not len(split.columns[0]):
        raise ValueError(f"{name} is empty.")
    return split._replace(container=container_of(data)) if split.form == "vector" else split


def _split(data: Any, name: str) -> Split:
    labels = column_labels(data)
    if labels is not None:
        return _split_frame(data, labels, name)
    if isinstance(data, pd.Series):
        return Split([data], "vector", None if data.name is None else (data.name,), RowLabels(data.index))
    categorical = _as_categorical(data)
    if categorical is not None:
        label = getattr(data, "name", None)
        return Split([pd.Series(categorical)], "vector", (label,) if label else None, None)
    times = as_time_column(data)
    if times is not None:
        label = getattr(data, "name", None)
        return Split(
            [pd.Series(times, dtype=times.dtype)], "vector", (label,) if label else None, _coordinate(data)
        )
    return _split_array(data, name)


def _split_frame(data: Any, labels: list[Hashable], name: str) -> Split:
    """Cut a container that has named columns."""
    if len(set(map(str, labels))) < len(labels):
        raise ValueError(f"{name} has columns with the same name ({listing(labels)}). Rename them.")
    frame = data if isinstance(data, pd.DataFrame) else _as_frame(data, labels, name)
    columns = [frame.iloc[:, j] for j in range(len(labels))]
    form = "polars" if library_of(data) == "polars" else "pandas"
    levels = tuple(frame.columns.names) if isinstance(frame.columns, pd.MultiIndex) else None
    members = list(data.values()) if isinstance(data, Mapping) else []
    if isinstance(data, pd.DataFrame) or any(isinstance(member, pd.Series) for member in members):
        return Split(columns, form, tuple(labels), RowLabels(frame.index), levels)
    return Split(columns, form, tuple(labels), _shared_coordinate(members, name), levels)


def _split_array(data: Any, name: str) -> Split:
    """Cut anything that NumPy can read, keeping the names that xarray and Polars attach to it."""
    try:
        array = as_entries(data)
    except ValueError:
        raise ValueError(f"The rows of {name} differ in length.") from None
    if array.ndim not in (1, 2):
        got = f"an array of shape {array.shape}" if array.ndim else f"a single {type(data).__name__}"
        raise ValueError(f"{name} must hold one value or one row per measurement, not {got}.")
    labels = None
    if array.ndim == 1:
        if library_of(data) in ("xarray", "polars") and getattr(data, "name", None):
            labels = (data.name,)
        return Split([array], "vector", labels, _coordinate(data))
    if is_data_array(data) and data.dims[1] in data.coords:
        labels = tuple(data.get_index(data.dims[1]))
    return Split(list(array.T), "matrix", labels, _coordinate(data))


def _coordinate(data: Any) -> RowLabels | None:
    """The labels along a `DataArray`'s first dimension; None for anything that has none."""
    if is_data_array(data) and data.dims and data.dims[0] in data.indexes:
        return RowLabels(data.indexes[data.dims[0]], data.dims[0])
    return None


def _shared_coordinate(columns: Iterable[object], name: str) -> RowLabels | None:
    """The labels of those columns that are `DataArray`s. Two that disagree on one dimension are refused."""
    found: dict[Hashable, RowLabels] = {}
    for rows in map(_coordinate, columns):
        if rows is not None and not found.setdefault(rows.dimension, rows).labels.equals(rows.labels):
            raise ValueError(
                f"The columns of {name} disagree in their coordinate {rows.dimension!r}, so their rows may "
                "not belong together. Put them in one xarray.Dataset, which aligns them."
            )
    return next(iter(found.values()), None)


def _as_frame(data: Any, labels: list[Hashable], name: str) -> pd.DataFrame:
    """These columns of a dict or another library's frame. If all are scalars, they make one row."""
    given = [data[label] for label in labels]
    _shared_coordinate(given, name)
    try:
        columns = list(map(_as_column, given))
        all_scalars = all(np.ndim(column) == 0 for column in columns)
        frame = pd.DataFrame(dict(enumerate(columns)), index=[0] if all_scalars else None)
    except ValueError as error:
        raise ValueError(f"The columns of {name} must be flat and of one length ({error}).") from None
    return frame.set_axis(pd.Index(labels, dtype=object, tupleize_cols=False), axis=1)


def _as_column(data: Any) -> Any:
    """A Series keeps its index, and a category or a time its type. An array of no dimensions becomes a scalar."""
    if isinstance(data, pd.Series):
        return data
    times = as_time_column(data)
    if times is not None:
        return times
    categorical = _as_categorical(data)
    return as_entries(data)[()] if categorical is None else categorical


def _as_categorical(data: Any) -> pd.Categorical | None:
    """A category of pandas, Polars or Arrow, whose type NumPy would drop; None for anything else."""
    if isinstance(getattr(data, "dtype", None), pd.CategoricalDtype):
        return pd.Categorical(data.to_index() if is_data_array(data) else data)
    if library_of(data) == "pyarrow" and str(getattr(data, "type", "")).startswith("dictionary"):
        return pd.Categorical(data.to_pandas())
    kind = type(getattr(data, "dtype", None)).__name__ if library_of(data) == "polars" else None
    if kind == "Enum":
        return pd.Categorical(data.to_list(), data.dtype.categories.to_list(), ordered=True)
    return pd.Categorical(data.to_list()) if kind == "Categorical" else None
