"""The netCDF file of a result.

Its groups are ArviZ's. Its root holds rkcal's own state: a JSON text, in which each array is replaced by the
name of a root variable.
"""

import json
import os
import uuid
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

VERSION = 2

State = dict[str, Any]  # as JSON holds it, but with arrays

_PACKING = {"zlib": True, "complevel": 1, "fletcher32": True}
_WORTH_PACKING = 500  # numbers


class Stored(NamedTuple):
    version: int
    state: State
    groups: dict[str, xr.Dataset]


def write_result(path: str | os.PathLike[str], state: State, groups: dict[str, xr.Dataset]) -> None:
    """The file appears whole or not at all."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir() or target.is_dir():
        raise ValueError(f"path must name a file in a folder that exists, not {str(path)!r}.")
    tree = xr.DataTree.from_dict({"/": _encoded(state).assign_attrs(rkcal_format=VERSION)} | groups)
    encoding = {
        node.path: {name: _PACKING for name, array in node.data_vars.items() if array.size > _WORTH_PACKING}
        for node in tree.subtree
    }
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        tree.to_netcdf(temporary, engine="h5netcdf", encoding=encoding)
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def _encoded(state: State) -> xr.Dataset:
    arrays: dict[str, tuple[list[str], np.ndarray]] = {}

    def stand_in(array: np.ndarray | np.generic) -> object:
        if isinstance(array, np.generic):
            return array.item()
        if not array.size:
            return {"empty": array.shape, "dtype": array.dtype.str}
        name = f"array{len(arrays)}"
        # Arrays share dimensions where they can: HDF5's time grows with the square of their number.
        dims = [f"length{n}_{array.shape[:axis].count(n)}" for axis, n in enumerate(array.shape)]
        arrays[name] = (dims, array)
        return {"array": name}

    text = json.dumps(state, default=stand_in)
    return xr.Dataset(arrays | {"state": (["state_byte"], np.frombuffer(text.encode(), np.uint8))})


def read_result(path: Path) -> Stored:
    """Raises `ValueError` for a file that is damaged, is not rkcal's, or is too new."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="sort") as tree:
            version = tree.attrs.get("rkcal_format")
            root = tree.to_dataset().load()
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
    except Exception as error:  # HDF5 reports damage in many ways
        raise ValueError(
            f"{path} is truncated or damaged, or is not a netCDF file from rkcal: {error}"
        ) from None
    if version is None:
        raise ValueError(
            f"{path} is a netCDF file, but was not written by Result.save. Try arviz.from_netcdf."
        )
    if version > VERSION:
        raise ValueError(
            f"{path} has the newer format version {version}; this rkcal reads {VERSION}. Upgrade rkcal."
        )
    try:
        return Stored(int(version), _decoded(root), groups)
    except (KeyError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error!r}.") from None


def _decoded(root: xr.Dataset) -> State:
    def restored(entry: State) -> object:
        if entry.keys() == {"empty", "dtype"}:
            return np.empty(entry["empty"], entry["dtype"])
        return np.array(root[entry["array"]].values) if entry.keys() == {"array"} else entry

    return json.loads(root["state"].values.tobytes(), object_hook=restored)
