"""Read any sampler's draws of `to_pymc()`, and refuse draws of another model."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from rkcal._feedback import listing, tracked
from rkcal.core import Array
from rkcal.core.threads import blas_threads
from rkcal.graph.latent import REALITY, WHITE
from rkcal.graph.model import suffixes
from rkcal.graph.signature import SIGNATURE, f_digest, signature
from rkcal.graph.simulator import graph_form
from rkcal.inference import checks
from rkcal.inference.modes import find_modes
from rkcal.inference.orthogonal import with_constraint
from rkcal.inference.posterior import IMPORTED, KEPT_VALUES, Draws, ReferenceEvaluations, Sampled, Statistics
from rkcal.model.discrepancy import ProcessCovariance
from rkcal.model.hyperpriors import FLOOR
from rkcal.model.problem import Problem
from rkcal.model.variables import (
    Coords,
    Variable,
    free_indices,
    grouped_eta,
    labelled_indices,
    to_working_basis,
)
from rkcal.samplers.convergence import Convergence
from rkcal.samplers.probes import among_draws, around_posterior
from rkcal.simulators.interface import NO_PROBES

if TYPE_CHECKING:
    import xarray as xr

_SAMPLE = ("chain", "draw")
_ARVIZ_NAMES = {"logp": "lp", "depth": "tree_depth", "mean_tree_accept": "acceptance_rate"}  # of nutpie's
# The parts of a signature that change others.
_CAUSES = (
    *("x", "y", "discrepancy", "noise", "transform", "censored"),
    *("discrepancy_inputs", "categories", "use of per and pooled", "dates", "series"),
)
_PYMC_TARGET_ACCEPT = 0.8
_TOLERANCE = 1e-6  # relative, for numbers that two machines or two forms of the model compute
_NU_TOLERANCE = 1e-4
_NU_CHECKS = 5  # draws at which ν is computed again


def prepared(problem: Problem) -> Problem:
    """With any orthogonal constraint in place, and with working forms that suit the best mode."""
    if not problem.refines_noise:
        return with_constraint(problem.fresh())
    with blas_threads(problem.matrix_size), np.errstate(all="ignore"):
        return find_modes(problem.fresh()).problem.fresh()


def imported_posterior(problem: Problem, idata: Any) -> Sampled:
    """The posterior that these draws stand for, with the warnings that `sample()` would give."""
    _group(idata, "posterior", required=True)
    _check_signature(problem, idata)
    unconstrained = problem
    problem = prepared(problem)
    with blas_threads(problem.matrix_size):
        draws = read_draws(problem, idata)
    _check_observed(problem, idata)
    first = draws.v[0, 0]
    reference = ReferenceEvaluations.of(problem, first, _f_at(problem, first))
    notes = _notes_on_graph(unconstrained.fresh(), draws)
    notes += checks.of_estimates(problem, np.median(draws.v, axis=(0, 1)), hyperpriors=True)
    notes += Convergence.of(problem, draws).notes(False, _PYMC_TARGET_ACCEPT)
    return Sampled(problem, reference, notes, draws, IMPORTED)


def _notes_on_graph(problem: Problem, draws: Draws) -> list[str]:
    """A warning if `to_pymc()` has a form of f that is not f at these draws."""
    probes = among_draws(problem, draws.v)
    # The first form needs no search for the modes. If it is right at the draws, then so is the second.
    for find_probes in (lambda: NO_PROBES, lambda: around_posterior(problem)):
        if graph_form(problem, find_probes).response.agrees_at(probes):
            return []
    return [
        "At some of these draws, f gives other values for numbers than it gave for PyTensor's variables in "
        "to_pymc(), so draws of that model are not of your f. Use sample(), which notices this, or make f a "
        "black box by converting each parameter with float() in its first line, and call to_pymc() again."
    ]


def read_draws(problem: Problem, idata: Any, thin: int = 1) -> Draws:
    """Every `thin`th draw, as far as all chains reach. Raises `ValueError` for draws of another model."""
    posterior = _group(idata, "posterior", required=True)
    _check_variables(problem, posterior)
    v = _vectors(problem, posterior)
    # After Ctrl-C, nutpie pads the shorter chains with NaN.
    length = int(np.isfinite(v).all(axis=(0, 2)).cumprod().sum())
    kept = slice(thin - 1, length // thin * thin, thin)
    v = v[:, kept]
    if not v.size:
        raise ValueError("idata has no draw at which every parameter is finite in every chain.")
    v = _inside_support(problem, v)
    posterior = posterior.isel(draw=kept)
    statistics = _statistics(_group(idata, "sample_stats"), v.shape[:2], thin)
    return Draws(
        v,
        _geomeans(problem, v, posterior),
        _values(problem, v),
        statistics,
        _extras(problem, posterior),
        _means(problem, posterior),
    )


def _refusal(reason: str) -> ValueError:
    return ValueError(f"These draws are not of this model: {reason}. Sample this model's own to_pymc().")


def _group(idata: Any, name: str, required: bool = False) -> "xr.Dataset":
    """One group of an `InferenceData` or a `DataTree`; empty if there is none."""
    import xarray

    group = getattr(idata, name, None)
    if isinstance(group, xarray.DataTree):
        group = group.to_dataset()
    if isinstance(group, xarray.Dataset):
        return group
    if required:
        raise TypeError(
            f"idata must be what pm.sample returns, with a group {name!r}, but this {type(idata).__name__} has none. "
            "Give all of it, not one of its groups."
        )
    return xarray.Dataset()


def _check_signature(problem: Problem, idata: Any) -> None:
    constants = _group(idata, "constant_data")
    if SIGNATURE not in constants:
        return
    own = signature(problem)
    noise = dict.fromkeys(own, 0.0) | {"f": 20 * abs(own["f"] - f_digest(problem))}  # f may be random
    differing = [
        name
        for name, theirs in zip(own, constants[SIGNATURE].values.ravel(), strict=False)
        if abs(own[name] - theirs) > _TOLERANCE * abs(own[name]) + noise[name]
    ]
    causes = [name for name in differing if name in _CAUSES]
    if causes:
        differing = causes  # the others follow
    elif "priors" in differing:
        differing = [name for name in differing if name != "f"]  # f is sampled where the priors say
    if differing:
        raise _refusal(f"they come from a model that differs in its {listing(differing)}")


def _check_observed(problem: Problem, idata: Any) -> None:
    """`to_pymc()` observes each block's means, and `Result.idata` every measurement."""
    observed = _group(idata, "observed_data")
    rows = problem.y.values[~np.isnan(problem.y.values)]
    candidates = [rows, *(problem.means[block.stacked] for block in problem.blocks)]
    for noise in problem.noises:
        candidates += [
            noise.site_means,
            *(one[noise.censored == 0] for one in (noise.measured.values, noise.measured.readings)),
        ]
    for name, theirs in observed.items():
        if re.fullmatch(r"y(_\d+)?", str(name)) and not any(
            theirs.shape == own.shape and np.allclose(theirs, own, _TOLERANCE, 0) for own in candidates
        ):
            raise _refusal(f"their observed {name} is other data")


def _check_variables(problem: Problem, posterior: "xr.Dataset") -> None:
    free = free_indices(problem)
    missing = [repr(name) for name in free if name not in posterior]
    if missing:
        raise _refusal(f"their posterior has no variable {listing(missing)}")
    # Without a trend, `beta` is the user's to take.
    present = [name for name in labelled_indices(problem) if name != "beta" or problem.trend.terms]
    unwanted = [repr(name) for name in present if name in posterior and name not in free]
    if unwanted:
        raise _refusal(f"they have {listing(unwanted)}, which this model holds fixed or does not have")


def _aligned(name: str, array: "xr.DataArray", coords: Coords) -> Array:
    """The values as (chain, draw, …), at these labels. Axes that have no labels of their own go by position."""
    own_dims = [dim for dim in array.dims if dim not in _SAMPLE]
    if len(own_dims) != len(coords) or array.ndim != len(coords) + len(_SAMPLE):
        raise _refusal(f"their {name} has the dimensions {array.dims}, not {(*_SAMPLE, *coords)}")
    array = array.transpose(*_SAMPLE, *(coords if set(own_dims) == set(coords) else own_dims))
    for dim, (wanted_dim, wanted) in zip(array.dims[2:], coords.items(), strict=True):
        given = [str(label) for label in array[dim].values]
        labels = [str(label) for label in wanted]
        # Only `eta` must match in full: the others may also hold the elements that this model fixes.
        if dim == wanted_dim and set(labels) <= set(given) and (name != "eta" or len(given) == len(labels)):
            array = array.isel({dim: [given.index(label) for label in labels]})
        elif dim == wanted_dim or len(given) != len(labels):
            raise _refusal(f"their {name} is over {listing(given)}, where this model has {listing(labels)}")
    return np.asarray(array.values, float)


def _vectors(problem: Problem, posterior: "xr.Dataset") -> Array:
    """v as (chain, draw, element)."""
    v = np.tile(problem.priors.median, (posterior.sizes.get("chain", 1), posterior.sizes.get("draw", 1), 1))
    for name, (indices, coords) in free_indices(problem).items():
        v[..., indices] = _aligned(name, posterior[name], coords)
    return to_working_basis(problem, v)


def _inside_support(problem: Problem, v: Array) -> Array:
    """Refuse draws that the priors rule out. Below its floor, the graph takes τ or σ to be that floor."""
    low, high = np.array([(prior.low, prior.high) for prior in problem.priors.each]).T
    allowed_low = low.copy()
    for output in problem.outputs:
        sizes = np.array([output.indices.tau, *output.indices.noise])
        allowed_low[sizes] = np.where(low[sizes] <= FLOOR * output.measured.scale, 0, low[sizes])
    for one in problem.populations:
        allowed_low[one.spread] = problem.priors.each[one.spread].distribution.support()[0]
    slack = _TOLERANCE * np.array([prior.spread for prior in problem.priors.each])
    outside = ((v < allowed_low - slack) | (v > high + slack)).any(axis=(0, 1))
    for name, (indices, coords) in free_indices(problem).items():
        flags = Variable(outside[indices].astype(float), coords, np.asarray(outside[indices]))
        for label in flags.columns(name):
            raise _refusal(f"their {label} has values outside the support of its prior")
    return np.clip(v, low, high)


def _geomean(problem: Problem, v: Array) -> list[float]:
    return [
        ProcessCovariance(process, v[problem.layout.theta[column]] / problem.sites.span).geomean
        for column, process in problem.processes.items()
    ]


def _geomeans(problem: Problem, v: Array, posterior: "xr.Dataset") -> Array:
    """ν/τ as (chain, draw, output): from the draws' own ν, once a few draws show that it is this model's."""
    shape = (*v.shape[:2], len(problem.outputs))
    flat = v.reshape(-1, v.shape[-1])
    if not problem.processes:
        return np.ones(shape)
    if "nu" not in posterior:
        return np.reshape([_geomean(problem, one) for one in tracked(flat, "Computing nu")], shape)
    nu = _aligned("nu", posterior["nu"], labelled_indices(problem)["tau"].coords)
    geomeans = nu.reshape(len(flat), -1) / flat[:, problem.layout.tau]
    for i in np.linspace(0, len(flat) - 1, _NU_CHECKS).astype(int):
        if not np.allclose(geomeans[i], _geomean(problem, flat[i]), rtol=_NU_TOLERANCE):
            raise _refusal("their nu does not follow from their tau and theta, so the discrepancy is another")
    return geomeans.reshape(shape)


def _f_at(problem: Problem, v: Array) -> Array:
    values = problem.f(v)
    if values is None:
        raise _refusal(f"f fails at {problem.parameters.describe(v[problem.layout.eta])}")
    return values


def _values(problem: Problem, v: Array) -> Array:
    """f on the sites at each draw, with one call for each distinct η."""
    if problem.stacking.size > KEPT_VALUES:
        return np.empty((*v.shape[:2], 0))
    flat = v.reshape(-1, v.shape[-1])
    _, first, of_draw = np.unique(flat[:, problem.layout.eta], axis=0, return_index=True, return_inverse=True)
    distinct = np.array([_f_at(problem, one) for one in tracked(flat[first], "Evaluating f")])
    return distinct[of_draw].reshape(*v.shape[:2], -1)


def _means(problem: Problem, posterior: "xr.Dataset") -> Array:
    """`Draws.means`, from the draws' own reality."""
    if not problem.latent:
        return np.empty(0)
    means = np.tile(problem.means, (posterior.sizes["chain"], posterior.sizes["draw"], 1))
    for suffix, block in zip(suffixes(problem), problem.blocks, strict=True):
        for output, span in zip(block.outputs, block.spans, strict=True):
            if output.noise.latent:
                if REALITY + suffix not in posterior:
                    raise _refusal(f"their posterior has no variable {REALITY + suffix!r}")
                means[..., output.stacked] = (
                    posterior[REALITY + suffix].transpose(*_SAMPLE, ...).values[..., span]
                )
    return means


def _statistics(stats: "xr.Dataset", shape: tuple[int, ...], thin: int) -> Statistics:
    """Those that have one number for each draw."""
    found: Statistics = {"diverging": np.zeros(shape, bool)}
    for name, array in stats.items():
        enough = array.dims == _SAMPLE and array.shape[0] == shape[0] and array.shape[1] >= shape[1] * thin
        if enough and array.dtype.kind in "biuf":
            moves = array.values[:, : shape[1] * thin].reshape(*shape, thin)
            found[_ARVIZ_NAMES.get(str(name), str(name))] = (
                moves.any(axis=2) if name == "diverging" else moves[..., -1]
            )
    return found


def _extras(problem: Problem, posterior: "xr.Dataset") -> dict[str, Variable]:
    """The numeric variables that the user added to the graph."""
    own = "|".join(["nu", *free_indices(problem), *([REALITY, WHITE] if problem.latent else [])])
    extras, views = {}, grouped_eta(problem)
    for key, array in posterior.items():
        name = str(key)
        internal = re.fullmatch(rf"({own})(_\d+)?", name) or name.endswith("__")  # PyMC's mark of a transform
        if not internal and name not in views and array.dims[:2] == _SAMPLE and array.dtype.kind in "biuf":
            coords: Coords = {str(dim): _labels(array[dim]) for dim in array.dims[2:]}
            extras[name] = Variable(array.values.astype(float), coords, np.ones(array.shape[2:], bool))
    return extras


def _labels(coordinate: "xr.DataArray") -> list[str | int]:
    return [label if isinstance(label, int) else str(label) for label in coordinate.to_index().tolist()]
