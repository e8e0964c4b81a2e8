"""A posterior as ArviZ's groups."""

from typing import Any

import numpy as np
import xarray as xr

from rkcal import __version__
from rkcal.calibration import pointwise
from rkcal.calibration.noise import noise_sd, own_errors
from rkcal.calibration.posterior import Posterior, Sampled, variables
from rkcal.calibration.prediction import Predictor, prior_draws
from rkcal.calibration.problem import Problem
from rkcal.core import Array

MOST_OBSERVATIONS = 5_000  # for a log likelihood that nobody asked for
_SAMPLE = ("chain", "draw")


def _dataset(data: dict[str, Any], coords: dict[str, Any] | None = None) -> xr.Dataset:
    attrs = {"inference_library": "rkcal", "inference_library_version": __version__}
    found = xr.Dataset(data, coords, attrs).copy(deep=True)
    counted = [name for name in (*_SAMPLE, "observation") if name in found.dims]
    return found.assign_coords({name: np.arange(found.sizes[name]) for name in counted})


def _parameters(problem: Problem, v: Array, geomean: Array) -> xr.Dataset:
    found = variables(problem, v, geomean)
    coords = {name: labels for variable in found.values() for name, labels in variable.coords.items()}
    return _dataset({name: ((*_SAMPLE, *one.coords), one.values) for name, one in found.items()}, coords)


def _of_y(values: Array) -> xr.Dataset:
    return _dataset({"y": ((*_SAMPLE, "observation")[-values.ndim :], values)})


def _measured(problem: Problem, v: Array, reality: Array, rng: np.random.Generator) -> Array:
    rows, columns = pointwise.observations(problem)
    sd = noise_sd(problem, v, own_errors(problem))[:, rows, columns]
    return reality[:, columns * len(problem.sites.rows) + problem.sites.of_row[rows]] + rng.normal(0, sd)


def basic(posterior: Posterior) -> dict[str, xr.Dataset]:
    problem, found = posterior.problem, posterior.found
    rows, columns = pointwise.observations(problem)
    groups = {"posterior": _parameters(problem, posterior.v, found.geomean)}
    if isinstance(found, Sampled):
        groups["sample_stats"] = _dataset({name: (_SAMPLE, one) for name, one in found.statistics.items()})
    groups["observed_data"] = _of_y(problem.y.values[rows, columns])
    data: dict[str, Any] = {"row": ("observation", rows), "output_number": ("observation", columns)}
    if problem.x is not None:
        data["x"] = (("observation", "column"), problem.x.values[rows])
    groups["constant_data"] = _dataset(data, {"column": problem.x.names} if problem.x else None)
    return groups


def optional(posterior: Posterior, name: str) -> dict[str, xr.Dataset]:
    problem, rng = posterior.problem, np.random.default_rng(0)
    if name == "log_likelihood":
        return {name: _of_y(pointwise.log_likelihood(posterior))}
    if name == "posterior_predictive":
        every = np.arange(len(posterior.flat))
        reality = Predictor(problem, problem.sites.rows, "reality").draws(posterior, every, rng)
        return {
            name: _of_y(_measured(problem, posterior.flat, reality, rng).reshape(*posterior.v.shape[:2], -1))
        }
    v, geomean, reality = prior_draws(problem, 500, rng)
    return {
        "prior": _parameters(problem, v[None], geomean[None]),
        name: _of_y(_measured(problem, v, reality, rng)[None]),
    }
