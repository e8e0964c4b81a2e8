"""A result as one netCDF file.

Its groups are ArviZ's. Its root holds rkcal's own state: a JSON text, in which each array is replaced by
the name of a root variable.
"""

import json
import os
import uuid
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rkcal._tables import Table
from rkcal.calibration import checks
from rkcal.calibration.arguments import assemble, sites_of
from rkcal.calibration.posterior import Normal, Posterior, Sampled
from rkcal.calibration.problem import Problem
from rkcal.calibration.result import Result
from rkcal.calibration.trend import Trend, read_trend
from rkcal.core import Array
from rkcal.core.kernels import KERNELS, Kernel, get_kernel
from rkcal.priors.joint import Joint
from rkcal.priors.reading import Parameters
from rkcal.simulators.function import Function

VERSION = 1
_DISTANCES = np.array([0.01, 0.1, 0.5, 1.0, 2.0, 5.0])  # squared; where a user's kernel is checked


def save(posterior: Posterior, groups: dict[str, xr.Dataset], path: Any) -> None:
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir() or target.is_dir():
        raise ValueError(f"path must name a file in a folder that exists, not {str(path)!r}.")
    arrays: dict[str, Any] = {}

    def lodge(array: Any) -> Any:
        if isinstance(array, np.generic) or not array.size:
            return array.item() if array.size else {"empty": array.shape, "dtype": array.dtype.str}
        name = f"array{len(arrays)}"
        # Arrays share dimensions where they can: HDF5's time grows with the square of their number.
        dims = [f"length{n}_{array.shape[:axis].count(n)}" for axis, n in enumerate(array.shape)]
        arrays[name] = (dims, array)
        return {"array": name}

    text = json.dumps(_state(posterior), default=lodge)
    root = xr.Dataset(arrays | {"state": ("state_byte", np.frombuffer(text.encode(), np.uint8))})
    tree = xr.DataTree.from_dict({"/": root.assign_attrs(rkcal_format=VERSION)} | groups)
    packing = {"zlib": True, "complevel": 1, "fletcher32": True}
    encoding = {
        n.path: {name: packing for name, one in n.data_vars.items() if one.size > 500} for n in tree.subtree
    }
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        tree.to_netcdf(temporary, engine="h5netcdf", encoding=encoding)
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def _state(posterior: Posterior) -> dict[str, Any]:
    problem, found, simulator = posterior.problem, posterior.found, posterior.problem.simulator
    emulator = simulator.emulator._state() if problem.emulated else None
    kernel = problem.kernel
    return {
        "x": problem.x and _table_state(problem.x),
        "y": _table_state(problem.y),
        "errors": problem.errors,
        "parameters": problem.parameters.state(),
        "priors": problem.priors.state(),
        "f": None if simulator is None else "emulator" if problem.emulated else "callable",
        "symbolic": getattr(simulator, "symbolic", False),
        "emulator": emulator,
        "trend": [problem.trend.kind, problem.trend.terms, problem.trend.to_user, problem.basis],
        "discrepancy": problem.discrepancy,
        "constraint": problem.constraint,
        "kernel": [kernel.name, None if kernel in KERNELS.values() else kernel.value(_DISTANCES)],
        "nugget": problem.nugget,
        "processes": [
            o.process and [o.process.constraint, o.process.points, o.process.directions]
            for o in problem.outputs
        ],
        "sampled": posterior.sampled,
        "found": {field.name: getattr(found, field.name) for field in fields(found)},
        "draws": None if posterior.sampled else posterior.v,
        "witness": posterior.witness,
        "notes": posterior.notes,
    }


def _table_state(table: Table) -> list[Any]:
    labels = table.labels and [
        one if isinstance(one, int | float | np.number) else str(one) for one in table.labels
    ]
    return [table.name, table.values, table.form, labels]


def _table(name: str, values: Array, form: str, labels: list[Any] | None) -> Table:
    return Table(name, values, form, tuple(labels) if labels else None, pd.RangeIndex(len(values)), False)


def load(path: "str | os.PathLike[str]", *, f: Any = None, trend: Any = None, kernel: Any = None) -> Result:
    """Open a result from `Result.save`.

    Functions are never stored, so hand back any that the model had; each is checked against stored values.
    Without them the result still gives `eta`, `summary` and `idata`. An emulator is stored whole, unless
    its own kriging had a function as its kernel or trend: then pass it as `f`.
    """
    state, groups = _read(Path(path).expanduser())
    try:
        problem, lacks = _problem(state, f, trend, kernel)
        found = (Sampled if state["sampled"] else Normal)(**state["found"])
        posterior = Posterior(problem, found, tuple(state["witness"]), state["notes"], state["draws"])
    except (KeyError, IndexError) as error:
        raise ValueError(f"{path} is damaged: it lacks {error}.") from None
    if f is not None and not checks.same_f(posterior):
        raise ValueError(
            f"f is not the function that {path} was calibrated with: it gives other values. Pass the original, "
            "or leave f out to read the summary and the draws."
        )
    return Result(posterior, groups, " and ".join(lacks))


def _read(path: Path) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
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

    def fetch(entry: dict[str, Any]) -> Any:
        if entry.keys() == {"empty", "dtype"}:
            return np.empty(entry["empty"], entry["dtype"])
        return np.array(root[entry["array"]].values) if entry.keys() == {"array"} else entry

    try:
        return json.loads(root["state"].values.tobytes(), object_hook=fetch), groups
    except (KeyError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error!r}.") from None


class _Absent:
    """Stands for a function that was not handed back. `Result` refuses before it could be called."""

    def __init__(self, values: Array) -> None:
        self.values = values

    def __call__(self, *_: Any, **__: Any) -> Array:
        return self.values


def _problem(state: dict[str, Any], f: Any, trend: Any, kernel: Any) -> tuple[Problem, list[str]]:
    x, y = state["x"] and _table(*state["x"]), _table(*state["y"])
    sites, parameters = sites_of(x, y), Parameters.restore(state["parameters"])
    (kind, terms, to_user, basis), (name, shape) = state["trend"], state["kernel"]
    needs = {
        "f": state["f"] and not state["emulator"],
        "trend": kind == "custom",
        "kernel": shape is not None,
    }
    given = {"f": f, "trend": trend, "kernel": kernel}
    lacks = [key for key, needed in needs.items() if needed and given[key] is None]
    if f is not None and not state["f"]:
        raise ValueError("f was given, but this result is of a model without f.")

    own_trend = Trend(kind, _Absent(basis), terms, np.eye(len(terms)))
    if "trend" not in lacks:
        own_trend = replace(read_trend(trend or kind, x, sites), to_user=to_user)
        same = own_trend.terms == terms and np.allclose(
            own_trend.basis(sites.rows), basis, 1e-6, 1e-6 * abs(basis).max(initial=0)
        )
        if not same:
            raise ValueError("trend is not the one that this result was calibrated with. Pass the original.")
    own_kernel = Kernel(name, *[_Absent(shape)] * 3)
    if "kernel" not in lacks:
        own_kernel = get_kernel(kernel or name)
        if not np.allclose(
            own_kernel.value(_DISTANCES), KERNELS[name].value(_DISTANCES) if shape is None else shape
        ):
            raise ValueError("kernel is not the one that this result was calibrated with. Pass the original.")

    options = (state["discrepancy"], state["constraint"], own_kernel, state["nugget"])
    problem = assemble(x, y, state["errors"], sites, parameters, own_trend, *options)
    outputs = list(problem.outputs)
    for k, (output, stored) in enumerate(zip(problem.outputs, state["processes"], strict=True)):
        if output.process:
            process = replace(output.process, constraint=stored[0], points=stored[1], directions=stored[2])
            outputs[k] = replace(output, process=process)

    simulator = None
    if state["emulator"] and f is None:
        from rkcal.simulators.emulator import Emulator

        f = Emulator._restore(state["emulator"])
    if f is not None and hasattr(f, "_bind") != (state["f"] == "emulator"):
        raise ValueError(f"f must be the {state['f']} that this result was calibrated with.")
    if hasattr(f, "_bind"):
        simulator = f._bind(x, sites.rows, parameters, y, quiet=True)
    elif state["f"]:
        simulator = Function(f or _Absent(np.empty(0)), parameters, x, y.names, state["symbolic"])
    priors, trend = Joint.restore(state["priors"]), replace(own_trend, to_user=to_user)
    return replace(problem, simulator=simulator, trend=trend, priors=priors, outputs=tuple(outputs)), lacks
