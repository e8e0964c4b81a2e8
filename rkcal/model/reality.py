"""Reality at the sites, where a noise keeps it from being integrated out exactly.

Importance sampling from the working form's normal posterior gives an unbiased estimate of the likelihood. A
Metropolis–Hastings sampler that uses such an estimate is still exact (Andrieu and Roberts 2009).
"""

from typing import NamedTuple

import numpy as np

from rkcal.core import Array
from rkcal.core.student import log_sum_exp
from rkcal.model.batch import WhitenerBatch
from rkcal.model.noise.latent import LatentNoise
from rkcal.model.problem import Problem

_PAIRS = 8  # of trials, each the mirror image of the other about the normal posterior's mean


class Resolved(NamedTuple):
    """For each v."""

    log_likelihood: Array  # the log of the estimate
    means: Array  # stacked: a draw of reality for the latent outputs, and the sites' own means for the others
    whitener: WhitenerBatch  # of `Problem.given_reality`


def trials(problem: Problem) -> int:
    """How many draws of reality an estimate takes."""
    uncertain = problem.processes or problem.simulator.uncertain or len(problem.layout.integrated)
    return 2 * _PAIRS if problem.latent and uncertain else 2


def resolve(problem: Problem, v: Array, values: Array, rng: np.random.Generator, cores: int) -> Resolved:
    """At each row of v, where f has these `values`."""
    working = WhitenerBatch(problem.following_sigma, v, problem.f_covariance, cores=cores, values=values)
    residual = problem.residual(v, values)[:, None]
    exact = WhitenerBatch(problem.given_reality, v, problem.f_covariance, cores=cores, values=values)
    shape = (len(v), trials(problem) // 2, problem.stacking.size)
    variances = np.zeros((len(v), 1, problem.stacking.size))
    latent = [
        (output, output.noise)
        for output in problem.following_sigma.outputs
        if isinstance(output.noise, LatentNoise)
    ]
    for output, noise in latent:
        variances[:, 0, output.stacked] = noise.variances(v[:, output.indices.noise])
    # Matheron's rule: draw the pseudo-errors and the data from the prior, and condition on what is left.
    errors = np.sqrt(variances) * rng.standard_normal(shape)
    data = exact.coloured(rng.standard_normal(shape)) + errors
    solved = variances * working.solve(np.concatenate([residual, data], axis=1))
    deviations = errors - solved[:, 1:]
    reality = problem.means - solved[:, :1] + np.concatenate([deviations, -deviations], axis=1)
    log_weights = np.zeros(reality.shape[:2])
    for output, noise in latent:
        log_weights += noise.log_correction(reality[..., output.stacked], v[:, output.indices.noise])
    log_weights = np.where(np.isfinite(exact.log_normaliser)[:, None], np.fmax(log_weights, -np.inf), -np.inf)
    chosen = np.argmax(log_weights + rng.gumbel(size=log_weights.shape), axis=1)
    of_working = working.log_normaliser - np.sum(working(residual) ** 2, axis=(1, 2)) / 2
    log_likelihood = of_working + log_sum_exp(log_weights.T) - np.log(reality.shape[1])
    return Resolved(log_likelihood, reality[np.arange(len(v)), chosen], exact)
