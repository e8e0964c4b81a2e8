"""From the state of each earlier format to that of the next."""

import numpy as np

from rkcal.storage.files import VERSION, State


def upgraded(state: State, version: int) -> State:
    for earlier in range(version, VERSION):
        state = _UPGRADES[earlier](state)
    return state


def _from_version_1(old: State) -> State:
    """Version 1 held records as lists, and told the noise by its known errors and σ's prior."""

    def named(values: list[object], *names: str) -> State:
        return dict(zip(names, values, strict=True))

    def table(values: list[object]) -> State:
        not_stored: State = {"levels": [], "own_types": [], "units": [], "index": None, "indexed": False}
        return named(values, "name", "values", "form", "labels") | not_stored

    kept = (
        "parameters",
        "priors",
        "f",
        "symbolic",
        "emulator",
        "discrepancy",
        "constraint",
        "nugget",
        "notes",
    )
    new = {key: old[key] for key in kept} | {
        "x": None if old["x"] is None else table(old["x"]),
        "y": table(old["y"]),
        "trend": named(old["trend"], "kind", "terms", "to_user", "basis"),
        "kernel": named(old["kernel"], "name", "values"),
        "processes": [named(one, "constraint", "points", "directions") for one in old["processes"] if one],
        "floor": 0.0,
        "transforms": [None] * len(old["processes"]),
        "shares_sigma": False,
        "keep_close_rows": False,
        "reference": named(old["witness"], "eta", "values"),
    }
    new["noises"] = [_noise_of_version_1(old, column) for column in range(len(old["processes"]))]
    found = old["found"]
    if old["sampled"]:
        values = np.empty((*found["v"].shape[:2], 0)) if found["values"] is None else found["values"]
        engine = "NUTS" if "tree_depth" in found["statistics"] else "surrogate HMC"
        return new | {"sampled": found | {"values": values, "extras": []}, "engine": engine}
    normal = {name: found[name] for name in ("v", "slopes", "steps", "geomean")}
    normal |= {"covariance_factor": found["root"], "values": found["value"]}
    return new | {"normal": normal, "draws": old["draws"]}


def _noise_of_version_1(old: State, column: int) -> State:
    if old["errors"] is not None and not np.isnan(old["errors"][:, column]).all():
        return {"kind": "known", "state": {"errors": old["errors"][:, column]}}
    # The priors were those of η, and then as many for each output, of which the last was σ's.
    of_outputs = old["priors"]["each"][len(old["parameters"]["priors"]["each"]) :]
    family, parameters, *_ = of_outputs[(column + 1) * len(of_outputs) // len(old["processes"]) - 1]
    return {"kind": "exact" if family == "fixed" and parameters == [0] else "normal", "state": {}}


def _from_version_2(old: State) -> State:
    """Version 2 had no categories. Its booleans were numbers, and stay so."""
    tables = {name: old[name] and old[name] | {"categories": []} for name in ("x", "y")}
    return old | tables | {"parameters": old["parameters"] | {"requests": []}, "discrepancy_inputs": None}


_UPGRADES = {1: _from_version_1, 2: _from_version_2}
