"""Predictions and joint draws for a request, as xarray objects."""

from typing import TYPE_CHECKING

import numpy as np

from rkcal import _labelled
from rkcal.core import Array
from rkcal.core.threads import blas_threads
from rkcal.inference.posterior import Posterior, Reweighted, Sampled
from rkcal.results.prediction import COMPONENTS, Predictor
from rkcal.results.requests import Request

if TYPE_CHECKING:
    import xarray as xr

MOST_JOINT = 10_000  # points in one joint draw

_BATCH_VALUES, _LEAST_BATCH = (
    4_000_000,
    100,
)  # numbers in the largest array of one batch, and its fewest points


def predictive_bands(posterior: Posterior, request: Request, level: float) -> "xr.Dataset":
    """The mean, sd and interval at each point, in bounded memory. Points that are alike are computed once."""
    problem = posterior.problem
    n_outputs = len(problem.outputs)
    noise = request.noise_sd(posterior.centre[None], np.arange(len(request.rows)))[0]
    _, cases, case_of_point = np.unique(
        np.hstack([request.rows, noise]), axis=0, return_index=True, return_inverse=True
    )
    components = COMPONENTS if isinstance(posterior, Sampled | Reweighted) else 1
    width = max(components, len(problem.sites.rows) if problem.processes else 1)
    batch = max(_BATCH_VALUES // (width * n_outputs), _LEAST_BATCH)
    summaries = []
    for start in range(0, len(cases), batch):
        points = cases[start : start + batch]
        rows, row_of_point = np.unique(request.rows[points], axis=0, return_inverse=True)
        with blas_threads(problem.matrix_size):
            predictor = Predictor(posterior, rows, request.of)
            mixture = predictor.mixture()
        mean = _by_point(predictor, mixture.means)[:, row_of_point]
        variance = _by_point(predictor, mixture.variances)[:, row_of_point]
        if request.of == "observation":
            variance += request.noise_sd(mixture.v, points) ** 2
        summary = _labelled.summarised(
            mean.reshape(len(mean), -1), np.sqrt(variance).reshape(len(mean), -1), level
        )
        summaries.append(summary.reshape(len(summary), -1, n_outputs))
    coords = _labelled.coordinates(
        [] if problem.x is None else problem.x.names, request.shown, problem.y.names
    )
    return _labelled.dataset(
        np.concatenate(summaries, axis=1)[:, case_of_point], coords, of=request.of, level=level
    )


def joint_draws(
    posterior: Posterior, request: Request, size: int, rng: np.random.Generator
) -> "xr.DataArray":
    import xarray

    problem = posterior.problem
    rows, row_of_point = np.unique(request.rows, axis=0, return_inverse=True)
    correlated = problem.simulator.uncertain or (problem.processes and request.of != "model")
    if correlated and len(rows) > MOST_JOINT:
        raise ValueError(f"draw is limited to {MOST_JOINT:,} distinct points. Use fewer, or predict.")
    chosen = rng.choice(len(posterior.flat), size, replace=size > len(posterior.flat))
    with blas_threads(problem.matrix_size):
        predictor = Predictor(posterior, rows, request.of)
        values = _by_point(predictor, predictor.draws(chosen, rng))[:, row_of_point]
    if request.of == "observation":
        v = posterior.flat[chosen]
        sd = request.noise_sd(v, np.arange(len(request.rows)))
        for output in problem.outputs:
            errors = output.noise.standard_errors(v[:, output.indices.noise], request.rows, rng)
            values[..., output.column] += sd[..., output.column] * errors
    coords = _labelled.coordinates(
        [] if problem.x is None else problem.x.names, request.shown, problem.y.names
    )
    if len(problem.outputs) == 1:
        return xarray.DataArray(values[..., 0], coords, ("sample", "point"), name=request.of)
    return xarray.DataArray(values, coords, ("sample", "point", "output"), name=request.of)


def _by_point(predictor: Predictor, stacked: Array) -> Array:
    """From a stacked vector in each row to (row, point, output)."""
    return predictor.stacking.split(stacked).transpose(0, 2, 1)
