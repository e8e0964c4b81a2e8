"""A posterior as ArviZ's groups."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from rkcal._feedback import warn
from rkcal._version import __version__
from rkcal.core import Array
from rkcal.inference.posterior import IMPORTED, Posterior, Sampled
from rkcal.model.problem import Problem
from rkcal.model.variables import Variable, distinct_name, free_indices, grouped_eta, level_coords, variables
from rkcal.results import pointwise
from rkcal.results.prediction import Predictor
from rkcal.results.priors import log_priors, prior_draws

Groups = dict[str, xr.Dataset]

MOST_OBSERVATIONS = 5_000  # for a log likelihood that nobody asked for
MOST_NUMBERS = 80_000_000  # draws times observations in one group, which is then 640 MB
_PRIOR_DRAWS = 500
_SAMPLE = ("chain", "draw")


def _dataset(data: Mapping[str, object], coords: Mapping[str, object] | None = None) -> xr.Dataset:
    attrs = {"inference_library": "rkcal", "inference_library_version": __version__}
    found = xr.Dataset(data, coords, attrs).copy(deep=True)
    counted = [name for name in (*_SAMPLE, "observation") if name in found.dims and name not in found.coords]
    return found.assign_coords({name: np.arange(found.sizes[name]) for name in counted})


def _of_variables(named: dict[str, Variable]) -> xr.Dataset:
    coords = {dim: labels for variable in named.values() for dim, labels in variable.coords.items()}
    return _dataset({name: ((*_SAMPLE, *one.coords), one.values) for name, one in named.items()}, coords)


def _by_level(problem: Problem, v: Array) -> dict[str, Variable]:
    return {
        name: Variable(v[..., indices], coords, problem.layout.is_free[indices])
        for name, (indices, coords) in grouped_eta(problem).items()
    }


def _of_y(values: Array) -> xr.Dataset:
    return _dataset({"y": ((*_SAMPLE, "observation")[-values.ndim :], values)})


def _measured(problem: Problem, v: Array, reality: Array, rng: np.random.Generator) -> Array:
    """A repeat of each observation, for each row of v and of the stacked `reality`."""
    observations = pointwise.Observations(problem)
    repeats = reality[:, problem.stacking.of(observations.columns, observations.sites)]
    for output in problem.outputs:
        noise, measured, draws = output.noise, output.measured, v[:, output.indices.noise]
        own, sd = observations.of(output), noise.sd_at_data(draws, measured.rows)
        if noise.uses_level:
            f = problem.fresh().response.values_at_each(v[:, problem.layout.eta], problem.stacking.size)
            sd = noise.with_level(sd, draws, f[:, output.stacked[measured.site_of_row]])
        errors = sd * noise.standard_errors(draws, measured.inputs[measured.site_of_row], measured.rows, rng)
        repeats[:, own] = noise.measure(
            repeats[:, own], errors, draws, problem.transforms[output.column], rng
        )
    return repeats


def basic_groups(posterior: Posterior) -> Groups:
    """Those that every result has."""
    problem = posterior.problem
    observations = pointwise.Observations(problem)
    groups = {"posterior": _of_variables(posterior.variables() | _by_level(problem, posterior.v))}
    if isinstance(posterior, Sampled):
        statistics = posterior.draws.statistics
        groups["sample_stats"] = _dataset({name: (_SAMPLE, values) for name, values in statistics.items()})
    groups["observed_data"] = _of_y(observations.values)
    constants: dict[str, object] = {
        "row": ("observation", observations.rows),
        "output_number": ("observation", observations.columns),
    }
    coords: dict[str, object] = {}
    if problem.x is not None:
        constants["x"] = (("observation", "column"), problem.x.values[observations.rows])
        coords["column"] = problem.x.names
        for j, category in problem.x.categories.items():
            name = distinct_name(problem.x.names[j], {"observation", *constants, *coords}, "_level")
            (labels,) = level_coords(problem, j).values()
            coords[name] = (
                "observation",
                np.array(labels)[category.levels(problem.x.values[observations.rows, j])],
            )
    groups["constant_data"] = _dataset(constants, coords)
    if len(observations) <= MOST_OBSERVATIONS:
        groups |= _log_likelihood(posterior)
    return groups


def _check_size(posterior: Posterior, group: str, instead: str) -> None:
    draws, observations = len(posterior.flat), len(pointwise.Observations(posterior.problem))
    if observations > MOST_OBSERVATIONS and draws * observations > MOST_NUMBERS:
        raise ValueError(
            f"{group} is limited to {MOST_NUMBERS:,} numbers, but {draws:,} draws of {observations:,} observations "
            f"are more. Use {instead}."
        )


def _log_likelihood(posterior: Posterior) -> Groups:
    _check_size(posterior, "log_likelihood", "rkcal.compare, which takes any number")
    return {"log_likelihood": _of_y(pointwise.log_likelihood(posterior))}


def _warn_of_unknown_priors(posterior: Posterior, group: str) -> None:
    if isinstance(posterior, Sampled) and posterior.engine == IMPORTED:
        warn(
            f"{group} has the calibration's own priors only. If you added priors or potentials to to_pymc(), it "
            "leaves them out: use PyMC's own functions on that model instead."
        )


def _log_prior(posterior: Posterior) -> Groups:
    _warn_of_unknown_priors(posterior, "log_prior")
    problem = posterior.problem
    densities = log_priors(problem, posterior.v)
    named = {
        name: Variable(densities[..., indices], coords, np.asarray(problem.layout.is_free[indices]))
        for name, (indices, coords) in free_indices(problem).items()
    }
    return {"log_prior": _of_variables(named)}


def _posterior_predictive(posterior: Posterior) -> Groups:
    problem, rng = posterior.problem, np.random.default_rng(0)
    _check_size(posterior, "posterior_predictive", "draw(of='observation', size=...)")
    predictor, chosen = Predictor(posterior, problem.sites.rows, "reality"), np.arange(len(posterior.flat))
    measured = np.empty((len(chosen), len(pointwise.Observations(problem))))
    for draws in pointwise.draws_in_turn(posterior):
        measured[draws] = _measured(problem, posterior.flat[draws], predictor.draws(chosen[draws], rng), rng)
    return {"posterior_predictive": _of_y(measured.reshape(*posterior.v.shape[:2], -1))}


def _prior_predictive(posterior: Posterior) -> Groups:
    _warn_of_unknown_priors(posterior, "prior_predictive")
    problem, rng = posterior.problem, np.random.default_rng(0)
    v, geomean, reality = prior_draws(problem, _PRIOR_DRAWS, rng)
    return {
        "prior": _of_variables(variables(problem, v[None], geomean[None]) | _by_level(problem, v[None])),
        "prior_predictive": _of_y(_measured(problem, v, reality, rng)[None]),
    }


OPTIONAL_GROUPS = {
    "posterior_predictive": _posterior_predictive,
    "prior_predictive": _prior_predictive,
    "log_likelihood": _log_likelihood,
    "log_prior": _log_prior,
}
