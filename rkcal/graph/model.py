"""The whole model as a plain `pm.Model`."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.linalg import block_diag

from rkcal.graph.discrepancy import unit_covariance
from rkcal.graph.priors import above_floors, keep_to_basin, random_vector
from rkcal.graph.signature import SIGNATURE, signature
from rkcal.graph.simulator import GraphForm
from rkcal.model.problem import Block, Problem
from rkcal.model.variables import labelled_indices


def build_model(problem: Problem, f: GraphForm) -> pm.Model:
    """The graph of a problem whose orthogonal constraint, if it has one, is already in place."""
    with pm.Model(model=None) as model:
        pm.Data(SIGNATURE, np.array(list(signature(problem).values())))
        mean, f_covariances = f.term(_eta(problem))
        if problem.trend.terms:
            beta = _by_output(problem, problem.trend.name)
            mean = mean + (beta @ problem.trend.raw(problem.sites.rows).T).ravel()
        noise_values = [_by_output(problem, name) for name in problem.layout.noise]
        noises = [
            output.noise.graph_term(pt.stack([values[output.column, 0] for values in noise_values]))
            for output in problem.outputs
        ]
        covariances = [noise.covariance for noise in noises]
        for column, discrepancy in _discrepancies(problem).items():
            covariances[column] = _as_matrix(covariances[column]) + discrepancy
        for name, block in zip(observed_names(problem), problem.blocks, strict=True):
            own = [covariances[output.column] for output in block.outputs]
            _observe(name, block, problem, mean, own, f_covariances)
        within_sites = [term for noise in noises for term in noise.within_sites]
        if within_sites:  # y holds the sites' means, and this makes up the density of all the rows
            pm.Potential("replicates", sum(within_sites))
    return model


def observed_names(problem: Problem) -> list[str]:
    """The name of each block's observed variable."""
    count = len(problem.blocks)
    return ["y"] if count == 1 else [f"y_{number}" for number in range(count)]


def _eta(problem: Problem) -> TensorVariable:
    """All of η, of which the model's variable `eta` is the free part."""
    layout = problem.layout
    fixed = pt.as_tensor(problem.start[layout.eta])
    if not len(layout.free_eta):
        return fixed
    priors = problem.priors.take(layout.free_eta)
    free = random_vector("eta", priors, labelled_indices(problem)["eta"].coords)
    keep_to_basin(free, priors, problem.parameters.priors.take(layout.free_eta))
    return (
        free
        if len(layout.free_eta) == len(layout.all_eta)
        else pt.set_subtensor(fixed[layout.free_eta], free)
    )


def _by_output(problem: Problem, name: str) -> TensorVariable:
    """Add a variable to the model. Returns it with a row for each output, whether or not it has that axis."""
    indices, coords = labelled_indices(problem)[name]
    priors = problem.priors.take(indices.ravel())
    values = random_vector(name, priors, coords)
    if len(priors.free):
        values = above_floors(values, priors)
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


def _observe(
    name: str,
    block: Block,
    problem: Problem,
    mean: TensorVariable,
    covariances: list[TensorVariable],
    f_covariances: list[TensorVariable],
) -> None:
    """Add a block's observed variable, given each of its outputs' covariance and any of f's stacked values."""
    mean, data = mean[block.stacked], problem.means[block.stacked]
    if not f_covariances and all(covariance.ndim == 1 for covariance in covariances):
        pm.Normal(name, mean, pt.sqrt(pt.concatenate(covariances)), observed=data)
        return
    matrices = [_as_matrix(covariance) for covariance in covariances]
    C = matrices[0] if len(matrices) == 1 else block_diag(*matrices)
    for f_covariance in f_covariances:
        C = C + f_covariance[block.stacked][:, block.stacked]
    pm.MvNormal(name, mean, C, observed=data)
