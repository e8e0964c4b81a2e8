"""Whether f is too curved in η for the orthogonal constraint.

The η that is closest to reality has ∫ δ ∂f/∂η = 0 with the slope taken at that η. The constraint takes the slope
at the least-squares η instead. The two differ by the term ∫ δ ∂²f/∂η², which grows with the misfit and vanishes
if f is linear in η. So each draw of f + δ is projected onto f, to second order, and compared with its own η.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, orth

from rkcal._feedback import listing
from rkcal.core import Array, Index
from rkcal.core.threads import blas_threads
from rkcal.inference.orthogonal import Quadrature
from rkcal.inference.posterior import Posterior
from rkcal.model.problem import Problem
from rkcal.results.closest import eta_rows, own_stream
from rkcal.results.prediction import Predictor
from rkcal.results.projection import Descent, Quadratic, WeightedF, robust_sd, squares
from rkcal.results.region import Region

_DRAWS = 400  # they give a probability near the limit below to ± 0.02
_INTERVAL = [0.025, 0.975]
_LEAST_COVERAGE = 0.8  # a 95% interval that misses four times as often as it claims is not one
_TOLERANCE = 1e-6  # of the scatter of f's draws, in the sum of squares


def orthogonal_doubts(posterior: Posterior) -> list[str]:
    """A warning if the orthogonal constraint's 95% interval is likely to miss the η that is closest to reality."""
    problem = posterior.problem
    if problem.discrepancy.constraint != "orthogonal" or not len(problem.layout.free_eta):
        return []
    chosen = np.unique(np.linspace(0, len(posterior.flat) - 1, _DRAWS).astype(int))
    own = posterior.flat[chosen][:, problem.layout.free_eta]
    with blas_threads(problem.matrix_size), np.errstate(all="ignore"):
        projected = _projected(posterior, chosen, own)
    lower, upper = np.quantile(own, _INTERVAL, axis=0, method="nearest")
    coverage = np.mean((lower <= projected) & (projected <= upper), axis=0)
    missed = (coverage < _LEAST_COVERAGE) & (upper > lower)
    if not missed.any():
        return []
    return [
        f"f is too curved in eta for the orthogonal constraint at this misfit: the 95% interval of "
        f"{listing(np.array(eta_rows(problem))[missed])} holds the value that brings f closest to reality in only "
        f"{coverage[missed].min():.0%} of the draws. Calibrate with constraint=None, and use "
        "result.closest()."
    ]


def _projected(posterior: Posterior, chosen: Index, own: Array) -> Array:
    """The η that is closest to each chosen draw; its `own` if there is nothing to check that with."""
    problem = posterior.problem
    constrained = [process for process in problem.processes.values() if process.constraint.directions.size]
    if not constrained:
        return own
    nodes = constrained[0].points[constrained[0].n_sites :]
    region = _region(problem, nodes, posterior.reference.eta[0])
    f = WeightedF(problem, region)
    centre = own[np.argmin(squares(np.nan_to_num((own - np.median(own, axis=0)) / robust_sd(own))))]
    value = f.at(centre)
    if value is None:
        return own
    f.tune(centre, value)
    quadratic = Quadratic.of(f, centre, value, f.differences.jacobian(f.at, centre, value), robust_sd(own))

    # Predictions of δ meet the constraint only nearly, which must not be taken for curvature.
    misfit = f.weigh(Predictor(posterior, region.rows, "discrepancy").draws(chosen, own_stream()))
    directions = [
        process.constraint.directions if process.constraint.directions.size else np.zeros((len(nodes), 0))
        for process in problem.processes.values()
    ]
    slopes = block_diag(*directions)[region.counted] / f.roots[:, None]
    misfit = _without(slopes, misfit.T).T

    # The constraint aims at the η for which f and the trend together are closest.
    trend = f.weigh(block_diag(*[problem.trend.basis(region.rows)] * len(problem.outputs)).T).T
    quadratic = replace(
        quadratic, first=_without(trend, quadratic.first), second=_without(trend, quadratic.second)
    )
    values = quadratic.values(own)
    tolerance = _TOLERANCE * float(np.median(squares(values - value)))
    descent = Descent(quadratic, *f.priors.bounds, tolerance, quadratic.second)
    return descent.run(values + misfit, own).eta


def _region(problem: Problem, nodes: Array, eta: Array) -> Region:
    """The constraint's own quadrature, from its nodes: those of the usual rule, or else evenly spaced sites."""
    sites = problem.sites
    rule = Quadrature.of(len(sites.active))
    scales = np.square(problem.scales)
    if sites.span_a_box and rule.nodes.shape == nodes.shape and np.allclose(rule.nodes, nodes):
        return Region(rule.rows(sites), np.outer(1 / scales, rule.weights).ravel())
    rows = sites.rows[np.linspace(0, len(sites.rows) - 1, len(nodes)).round().astype(int)]
    weights = np.repeat(1 / scales / len(rows), len(rows))
    values = problem.simulator.fresh().at(rows, False).values(eta)
    return Region(rows, weights if values is None else np.where(np.isfinite(values), weights, 0))


def _without(columns: Array, array: Array) -> Array:
    """An array less its projection, along the first axis, on the span of these columns."""
    lengths = np.linalg.norm(columns, axis=0)
    if not lengths.any():
        return array
    basis = orth(columns[:, lengths > 0] / lengths[lengths > 0])
    return array - np.tensordot(basis, np.tensordot(basis.T, array, 1), 1)
