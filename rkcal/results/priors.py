"""The prior's side of a result: draws from it, and its density at the posterior's draws."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from rkcal.core import Array
from rkcal.model.covariance import Whitener
from rkcal.model.problem import Problem
from rkcal.model.variables import to_user_basis
from rkcal.solvers.dense import normal_draws

_TRIES_PER_DRAW = 20  # f may fail, and a cut prior rejects draws


class PriorDraws(NamedTuple):
    """One draw in each row."""

    v: Array
    geomean: Array  # ν/τ for each output
    reality: Array  # stacked, on the sites


def prior_draws(problem: Problem, size: int, rng: np.random.Generator) -> PriorDraws:
    _require_proper(problem)
    problem = problem.fresh()
    low, high = problem.priors.bounds
    kept = []
    candidates = problem.priors.from_unit(rng.random((_TRIES_PER_DRAW * size, len(problem.layout.free))))
    for one in problem.populations:
        candidates[:, one.levels] = one.values(
            candidates, rng.standard_normal((len(candidates), len(one.levels)))
        )
    for v in candidates:
        values = problem.f(v) if np.all((low <= v) & (v <= high)) else None
        if values is not None:
            kept.append(_prior_draw(problem, v, values, rng))
        if len(kept) == size:
            break
    return PriorDraws(*map(np.array, zip(*kept, strict=True)))


def _require_proper(problem: Problem) -> None:
    layout = problem.layout
    for name, indices in {
        "eta": layout.free_eta,
        "beta": layout.beta,
        "theta, tau or sigma": layout.hyper,
    }.items():
        if not all(problem.priors.each[i].proper for i in indices.ravel()):
            raise ValueError(
                f"A flat prior on {name} has no prior predictive. Give it a proper one, such as "
                "pm.Normal.dist(0, 10)."
            )


def _prior_draw(problem: Problem, v: Array, values: Array, rng: np.random.Generator) -> PriorDraws:
    reality = values + problem.trend_at(problem.basis, v)
    if problem.simulator.uncertain:
        of_f = problem.response.covariance(v[problem.layout.eta])
        reality += normal_draws(of_f, of_f.diagonal(), rng)
    whitener = Whitener(problem, v, integrate=False)
    for covariance in whitener.blocks:
        for column, discrepancy in covariance.discrepancies.items():
            output = problem.outputs[column]
            reality[output.stacked] += v[output.indices.tau] * discrepancy.draw(rng)
    return PriorDraws(v, np.array(whitener.geomeans), reality)


def log_priors(problem: Problem, v: Array) -> Array:
    """Each element's log prior density, for any array of v along its last axis. Their sum is the joint one.

    An element of an MvNormal gets its density given the elements before it, and a pooled level given its population.
    """
    priors = problem.priors
    user = to_user_basis(problem, v)
    found = np.zeros(v.shape)
    for i in problem.layout.free:
        found[..., i] = priors.each[i].log_pdf(user[..., i])
    for one in problem.populations:
        found[..., one.levels] = one.log_density(v) - one.scale.log_slope(
            one.scale.forward(v[..., one.levels])
        )
    if priors.coupling is not None:
        coupled = np.flatnonzero(priors.coupling.any(axis=0))
        factor = np.linalg.cholesky(priors.correlation[np.ix_(coupled, coupled)])
        marginal = (user[..., coupled] - priors.median[coupled]) / priors.sd[coupled]
        conditional = marginal @ solve_triangular(factor, np.eye(len(coupled)), lower=True).T
        found[..., coupled] += (marginal**2 - conditional**2) / 2 - np.log(factor.diagonal())
    return found
