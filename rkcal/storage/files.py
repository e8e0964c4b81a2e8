"""The netCDF file of a result.

Its groups are ArviZ's. Its root holds rkcal's own state: a JSON text, in which each array is replaced by the
name of a root variable. JSON has no infinity or NaN, so those are written as {"float": "inf"} and so on.
"""

import contextlib
import json
import math
import os
import stat
import uuid
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

VERSION = 3

State = dict[str, Any]  # as JSON holds it, but with arrays

_PACKING = {"zlib": True, "complevel": 1, "fletcher32": True}
_WORTH_PACKING = 500  # numbers
_OWNER_ONLY = 0o600


class Stored(NamedTuple):
    version: int
    state: State
    groups: dict[str, xr.Dataset]


def write_result(path: str | os.PathLike[str], state: State, groups: dict[str, xr.Dataset]) -> None:
    """The file appears whole or not at all. One that it replaces hands on its permissions."""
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
        replaced = target.stat() if target.exists() else None
        if replaced is not None:
            temporary.touch(_OWNER_ONLY)  # the old file may be private, so this one is while it is written
        tree.to_netcdf(temporary, engine="h5netcdf", encoding=encoding)
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if replaced is not None:
            _copy_permissions(replaced, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def _copy_permissions(original: os.stat_result, path: Path) -> None:
    mode = stat.S_IMODE(original.st_mode)
    if path.stat().st_gid != original.st_gid:
        try:
            os.chown(path, -1, original.st_gid)
        except OSError:
            mode &= ~stat.S_IRWXG  # those rights were meant for another group
    with contextlib.suppress(OSError):  # some file systems have no permissions
        path.chmod(mode)


def _encoded(state: State) -> xr.Dataset:
    arrays: dict[str, tuple[list[str], np.ndarray]] = {}

    def plain(value: object) -> object:
        if isinstance(value, np.ndarray):
            return stand_in(value)
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, dict):
            return {key: plain(entry) for key, entry in value.items()}
        if isinstance(value, list | tuple):
            return [plain(entry) for entry in value]
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": str(value)}
        return value

    def stand_in(array: np.ndarray) -> object:
        if not array.size:
            return {"empty": array.shape, "dtype": array.dtype.str}
        name = f"array{len(arrays)}"
        # Arrays share dimensions where they can: HDF5's time grows with the square of their number.
        dims = [f"length{n}_{array.shape[:axis].count(n)}" for axis, n in enumerate(array.shape)]
        arrays[name] = (dims, array)
        return {"array": name}

    text = json.dumps(plain(state), allow_nan=False)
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
        if entry.keys() == {"float"}:
            return float(entry["float"])
        if entry.keys() == {"empty", "dtype"}:
            return np.empty(entry["empty"], entry["dtype"])
        return np.array(root[entry["array"]].values) if entry.keys() == {"array"} else entry

    return json.loads(root["state"].values.tobytes(), object_hook=restored)
