"""The whole model as a plain `pm.Model`."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.linalg import block_diag

from rkcal.core import Array
from rkcal.graph.discrepancy import unit_covariance
from rkcal.graph.latent import REALITY, latent_reality
from rkcal.graph.populations import Evidence, pooled_variable
from rkcal.graph.priors import above_floors, keep_to_basin, random_vector
from rkcal.graph.signature import SIGNATURE, signature
from rkcal.graph.simulator import GraphForm
from rkcal.model.noise.by_level import CENTRE, NoiseByLevel
from rkcal.model.noise.latent import LatentNoise
from rkcal.model.problem import Block, Problem
from rkcal.model.variables import grouped_eta, labelled_indices


class _Terms(NamedTuple):
    mean: TensorVariable  # f and the trend, stacked
    f_covariances: list[TensorVariable]  # of f's own error, if it has one
    discrepancies: dict[int, TensorVariable]  # τ²K by column
    noises: list[TensorVariable]  # each output's working covariance
    parameters: list[TensorVariable]  # of each output's noise


def build_model(problem: Problem, f: GraphForm, mode: Array | None = None) -> pm.Model:
    """The graph of a problem whose orthogonal constraint, if it has one, is already in place.

    v at the `mode` chooses the coordinates in which pooled levels are sampled, and changes nothing else.
    """
    evidence = Evidence.none(problem) if mode is None else Evidence.at(problem, mode)
    with pm.Model(model=None) as model:
        pm.Data(SIGNATURE, np.array(list(signature(problem).values())))
        given = _of_populations(problem)
        values, f_covariances = f.term(_eta(problem, given, evidence))
        mean = values
        if problem.trend.terms:
            beta = _by_output(problem, problem.trend.name)
            mean = mean + (beta @ problem.trend.raw(problem.sites.rows).T).ravel()
        parameters = _noise_parameters(problem, given, evidence)
        noises = [
            out.noise.graph_term(parameters[out.column], values[out.stacked]) for out in problem.outputs
        ]
        terms = _Terms(
            mean, f_covariances, _discrepancies(problem), [one.covariance for one in noises], parameters
        )
        for suffix, block in zip(suffixes(problem), problem.blocks, strict=True):
            latent = any(output.noise.latent for output in block.outputs)
            (_observe_through_reality if latent else _observe)(suffix, block, problem, terms)
        within_sites = [term for noise in noises for term in noise.within_sites]
        if within_sites:  # y holds the sites' means, and this makes up the density of all the rows
            pm.Potential("replicates", sum(within_sites))
    return model


def suffixes(problem: Problem) -> list[str]:
    """Of the names of each block's variables."""
    count = len(problem.blocks)
    return [""] if count == 1 else [f"_{number}" for number in range(count)]


def _of_populations(problem: Problem) -> dict[int, TensorVariable]:
    """Add the spreads and σ's centre to the model. Returns those, and η's fixed centres, by index in v."""
    labelled = labelled_indices(problem)
    found = {one.centre: pt.as_tensor(problem.start[one.centre]) for one in problem.populations}
    for name in (name for name in (CENTRE, "spread") if name in labelled):
        indices, coords = labelled[name]
        priors = problem.priors.take(indices.ravel())
        values = above_floors(random_vector(name, priors, coords, name_each=False), priors)
        found |= {i: values[position] for position, i in enumerate(indices.ravel().tolist())}
    return found


def _eta(problem: Problem, given: dict[int, TensorVariable], evidence: Evidence) -> TensorVariable:
    """All of η, of which the model's variable `eta` is the free part."""
    layout, groupings = problem.layout, problem.parameters.groupings
    fixed = pt.as_tensor(problem.start[layout.eta])
    if not len(layout.free_eta):
        return fixed
    labelled = labelled_indices(problem)["eta"]
    if any(grouping.pooled for grouping in groupings):
        free = pooled_variable("eta", problem, labelled, given, evidence)
    else:
        priors = problem.priors.take(layout.free_eta)
        free = random_vector("eta", priors, labelled.coords, name_each=not groupings)
        keep_to_basin(free, priors, problem.parameters.priors.take(layout.free_eta))
    eta = (
        free
        if len(layout.free_eta) == len(layout.all_eta)
        else pt.set_subtensor(fixed[layout.free_eta], free)
    )
    model = pm.modelcontext(None)
    for name, (levels, coords) in grouped_eta(problem).items():
        model.add_coords({dim: labels for dim, labels in coords.items() if dim not in model.coords})
        pm.Deterministic(name, eta[levels], dims=tuple(coords))
    return eta


def _noise_parameters(
    problem: Problem, given: dict[int, TensorVariable], evidence: Evidence
) -> list[TensorVariable]:
    """Add them to the model. Returns those that each output's noise has in its likelihood."""
    noise = problem.noises[0]
    if not isinstance(noise, NoiseByLevel):
        by_name = {name: _by_output(problem, name) for name in problem.layout.noise}
        return [
            pt.stack([by_name[name][out.column, 0] for name in out.noise.names]) for out in problem.outputs
        ]
    labelled = labelled_indices(problem)["sigma"]
    priors = problem.priors.take(labelled.indices.ravel())
    if noise.pooled[0]:
        flat = pooled_variable("sigma", problem, labelled, given, evidence).ravel()
    else:
        flat = random_vector("sigma", priors, labelled.coords, name_each=False)
    by_output = above_floors(flat, priors).reshape((len(problem.outputs), len(noise.codes)))
    return [by_output[output.column] for output in problem.outputs]


def _by_output(problem: Problem, name: str) -> TensorVariable:
    """Add a variable to the model. Returns it with a row for each output, whether or not it has that axis."""
    indices, coords = labelled_indices(problem)[name]
    priors = problem.priors.take(indices.ravel())
    values = random_vector(name, priors, coords)
    if len(priors.free):
        values = above_floors(values, priors)
    if indices.size < len(problem.outputs):  # they share it
        return pt.tile(values, (len(problem.outputs), 1))
    return values.reshape((len(problem.outputs), indices.size // len(problem.outputs)))


def _discrepancies(problem: Problem) -> dict[int, TensorVariable]:
    """Add τ, θ and ν to the model. Returns τ²K by column."""
    if not problem.processes:
        return {}
    tau = _by_output(problem, "tau")[:, 0]
    theta = _by_output(problem, "theta")
    units = {
        column: unit_covariance(process, theta[column] / problem.sites.span)
        for column, process in problem.processes.items()
    }
    nu = tau * pt.stack([unit.geomean for unit in units.values()])
    if len(problem.outputs) == 1:
        pm.Deterministic("nu", nu[0])
    else:
        pm.modelcontext(None).add_coord("output", problem.y.names)
        pm.Deterministic("nu", nu, dims="output")
    return {column: tau[column] ** 2 * unit.K for column, unit in units.items()}


def _as_matrix(covariance: TensorVariable) -> TensorVariable:
    return pt.diag(covariance) if covariance.ndim == 1 else covariance


def _joined(block: Block, own: list[TensorVariable], whole: list[TensorVariable]) -> TensorVariable:
    """A block's covariance, from each of its outputs' `own` and from any over the `whole` stacked vector."""
    matrices = [_as_matrix(covariance) for covariance in own]
    C = matrices[0] if len(matrices) == 1 else block_diag(*matrices)
    return sum((covariance[block.stacked][:, block.stacked] for covariance in whole), C)


def _observe(suffix: str, block: Block, problem: Problem, terms: _Terms) -> None:
    """Add a block's observed variable, with the discrepancy integrated out."""
    mean, data = terms.mean[block.stacked], problem.means[block.stacked]
    own = [terms.noises[output.column] for output in block.outputs]
    if terms.discrepancies:
        own = [
            _as_matrix(one) + terms.discrepancies[out.column]
            for one, out in zip(own, block.outputs, strict=True)
        ]
    whole = list(terms.f_covariances)
    if problem.between_outputs.size:
        whole.append(pt.as_tensor(problem.between_outputs))
    if not whole and all(covariance.ndim == 1 for covariance in own):
        pm.Normal(f"y{suffix}", mean, pt.sqrt(pt.concatenate(own)), observed=data)
    else:
        pm.MvNormal(f"y{suffix}", mean, _joined(block, own, whole), observed=data)


def _observe_through_reality(suffix: str, block: Block, problem: Problem, terms: _Terms) -> None:
    """Add reality at the block's sites, and an observed variable for each of its outputs."""
    reality = terms.mean[block.stacked]
    noises = [terms.noises[output.column] for output in block.outputs]
    if terms.discrepancies or terms.f_covariances:
        own = [
            terms.discrepancies.get(output.column, pt.zeros(len(output.stacked))) for output in block.outputs
        ]
        variances = pt.concatenate([one if one.ndim == 1 else pt.diagonal(one) for one in noises])
        covariance = _joined(block, own, terms.f_covariances)
        reality = latent_reality(suffix, reality, covariance, problem.means[block.stacked], variances)
    pm.Deterministic(REALITY + suffix, reality)
    for output, span, covariance in zip(block.outputs, block.spans, noises, strict=True):
        name = f"y_{output.column}" if len(problem.outputs) > 1 else "y"
        if isinstance(output.noise, LatentNoise):
            output.noise.observe(name, reality[span], terms.parameters[output.column])
        else:
            pm.MvNormal(name, reality[span], _as_matrix(covariance), observed=output.noise.site_means)
