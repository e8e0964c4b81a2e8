"""Predictions and joint draws for a request, as xarray objects."""

from typing import TYPE_CHECKING

import numpy as np

from rkcal import _labelled
from rkcal.core import Array
from rkcal.core.mixture import centred_quantiles
from rkcal.core.threads import blas_threads
from rkcal.core.transforms import IDENTITY, Transform
from rkcal.inference.posterior import Posterior, Reweighted, Sampled
from rkcal.model.noise.interface import NO_LEVEL, Predictive
from rkcal.model.problem import Output
from rkcal.results.prediction import COMPONENTS, Mixture, Predictor, components
from rkcal.results.requests import Request

if TYPE_CHECKING:
    import xarray as xr

MOST_JOINT = 10_000  # points in one joint draw

_BATCH_VALUES = 4_000_000  # numbers in the largest array of one batch
_LEAST_BATCH = 100  # points


def predictive_bands(posterior: Posterior, request: Request, level: float) -> "xr.Dataset":
    """The mean, sd and interval at each point, in bounded memory. Points that are alike are computed once."""
    problem = posterior.problem
    n_outputs = len(problem.outputs)
    noise = request.noise_sd(request.levels.stratified(posterior.centre[None]), np.arange(len(request.rows)))[
        0
    ]
    _, cases, case_of_point = np.unique(
        np.hstack([request.rows, noise]), axis=0, return_index=True, return_inverse=True
    )
    # New levels get batches of their own, so that they change nothing at the known ones.
    kinds = request.levels.need_new_eta(request.rows[cases]) + 2 * request.draws_sigma(cases)
    many = isinstance(posterior, Sampled | Reweighted) or problem.latent or kinds.any()
    count = COMPONENTS if kinds.any() or problem.latent else components(problem, request.of)
    width = max(count if many else 1, 1 if problem.extends_cheaply else len(problem.sites.rows))
    batch = max(_BATCH_VALUES // (width * n_outputs), _LEAST_BATCH)
    summaries = np.empty((len(_labelled.STATISTICS), len(cases), n_outputs))
    alike = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
    for part in (one[start : start + batch] for one in alike for start in range(0, len(one), batch)):
        points = cases[part]
        rows, row_of_point = np.unique(request.rows[points], axis=0, return_inverse=True)
        with blas_threads(problem.matrix_size):
            predictor = Predictor(posterior, rows, request.of, request.levels)
            mixture = predictor.mixture()
            if len(mixture.v) == 1 and request.draws_sigma(points).any():
                means, variances, v = (np.repeat(one, COMPONENTS, axis=0) for one in mixture)
                mixture = Mixture(means, variances, request.levels.stratified(v[:, : problem.layout.size]))
            f = (
                _by_point(predictor, predictor.f_at(mixture.v))[:, row_of_point]
                if _needs_f(request)
                else NO_LEVEL
            )
        mean = _by_point(predictor, mixture.means)[:, row_of_point]
        sd = np.sqrt(_by_point(predictor, mixture.variances)[:, row_of_point])
        noise_sd = request.noise_sd(mixture.v, points, f)
        by_output = []
        for output in problem.outputs:
            k, draws = output.column, mixture.v[:, None, output.indices.noise]
            predictive = Predictive(mean[..., k], sd[..., k], noise_sd[..., k], draws)
            by_output.append(_summary(request, output, predictive, level))
        summaries[:, part] = np.stack(by_output, axis=-1)
    coords = _labelled.coordinates(
        [] if problem.x is None else problem.x.names, request.columns, problem.y.names
    )
    coords |= request.levels.marks(request.shown, coords)
    return _labelled.dataset(summaries[:, case_of_point], coords, of=request.of, level=level)


def _needs_f(request: Request) -> bool:
    return request.of == "observation" and request.problem.uses_level


def _transform(request: Request, output: Output) -> Transform:
    """The discrepancy stays on the model's scale, and all else returns to the user's units."""
    return IDENTITY if request.of == "discrepancy" else request.problem.transforms[output.column]


def _summary(request: Request, output: Output, predictive: Predictive, level: float) -> Array:
    transform, levels = _transform(request, output), _labelled.summary_levels(level)
    if request.of == "observation":
        quantiles = output.noise.quantiles(predictive, levels, transform)
    else:
        quantiles = transform.inverse(centred_quantiles(predictive.mean, predictive.sd, levels))
    with np.errstate(invalid="ignore"):
        centre = np.where(np.isfinite(predictive.mean), predictive.mean, np.nan).mean(axis=0)
        return _labelled.summary_of(transform.inverse(centre), quantiles)


def joint_draws(
    posterior: Posterior, request: Request, size: int, rng: np.random.Generator
) -> "xr.DataArray":
    import xarray

    problem = posterior.problem
    rows, row_of_point = np.unique(request.rows, axis=0, return_inverse=True)
    correlated = problem.simulator.uncertain or (not problem.extends_cheaply and request.of != "model")
    if correlated and len(rows) > MOST_JOINT:
        raise ValueError(f"draw is limited to {MOST_JOINT:,} distinct points. Use fewer, or predict.")
    chosen = rng.choice(len(posterior.flat), size, replace=size > len(posterior.flat))
    v, points = request.levels.drawn(posterior.flat[chosen], rng), np.arange(len(request.rows))
    with blas_threads(problem.matrix_size):
        predictor = Predictor(posterior, rows, request.of, request.levels)
        values = _by_point(predictor, predictor.draws(chosen, rng, v))[:, row_of_point]
    f = _by_point(predictor, predictor.f_at(v))[:, row_of_point] if _needs_f(request) else NO_LEVEL
    sd = request.noise_sd(v, points, f)
    of_y = points if request.at_data else np.full(len(points), -1)
    for output in problem.outputs:
        k, noise = output.column, output.noise
        draws, transform = v[:, output.indices.noise], _transform(request, output)
        if request.of == "observation":
            errors = sd[..., k] * noise.standard_errors(draws, request.rows, of_y, rng)
            values[..., k] = noise.measure(values[..., k], errors, draws, transform, rng)
        else:
            values[..., k] = transform.inverse(values[..., k])
    coords = _labelled.coordinates(
        [] if problem.x is None else problem.x.names, request.columns, problem.y.names
    )
    coords |= request.levels.marks(request.shown, coords)
    if len(problem.outputs) == 1:
        return xarray.DataArray(values[..., 0], coords, ("sample", "point"), name=request.of)
    return xarray.DataArray(values, coords, ("sample", "point", "output"), name=request.of)


def _by_point(predictor: Predictor, stacked: Array) -> Array:
    """From a stacked vector in each row to (row, point, output)."""
    return predictor.stacking.split(stacked).transpose(0, 2, 1)
