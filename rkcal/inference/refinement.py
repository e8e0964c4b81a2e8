"""Iterate a noise's working form to a fixed point, where that form depends on the fit."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rkcal.inference.marginal import Mode
from rkcal.model.covariance import Whitener
from rkcal.model.noise.interface import SiteFit
from rkcal.model.problem import Problem

_MOST_ROUNDS = 60
_SETTLED = 0.01  # the change of a round: of reality in the noise's sds, and of the hyperparameters' logs


def site_fits(problem: Problem, mode: Mode) -> list[SiteFit]:
    """Each output's reality at a mode, with the uncertainty of η and the trend. Of use for independent noises only."""
    residual = problem.residual(*mode.point)
    mean, variance = problem.means.copy(), np.zeros(problem.stacking.size)
    for covariance in Whitener.at(problem, mode.v).blocks:
        stacked, gls = covariance.block.stacked, covariance.gls
        noise = np.concatenate([form.variances for form in covariance.noises])
        spent = np.hstack(
            [gls.solve(mode.jacobian[stacked] @ mode.covariance_factor), gls.trend_directions()]
        )
        precision = covariance.solver.inverse_diagonal() - np.sum(spent**2, axis=1)
        mean[stacked] -= noise * gls.solve(residual[stacked])
        variance[stacked] = np.clip(noise - noise**2 * precision, 0, noise)
    return [
        SiteFit(*(one[output.stacked] for one in (mean, variance, mode.values))) for output in problem.outputs
    ]


def refined(
    problem: Problem, mode: Mode, retune: Callable[[Problem, Mode], Mode]
) -> tuple[Problem, Mode, bool]:
    """The problem whose working forms suit its own mode, that mode, and whether the iteration settled.

    `retune` finds a problem's mode from a nearby one.
    """
    hyper, fits = problem.layout.hyper, site_fits(problem, mode)
    for _ in range(_MOST_ROUNDS):
        noises = [
            out.noise.refined(mode.v[out.indices.noise], fit)
            for out, fit in zip(problem.outputs, fits, strict=True)
        ]
        problem, before, earlier = replace(problem, noises=tuple(noises)), mode, fits
        mode = retune(problem, mode)
        fits = site_fits(problem, mode)
        forms = [out.noise.working_form(mode.v[out.indices.noise]).variances for out in problem.outputs]
        moved = np.concatenate([new.mean - old.mean for new, old in zip(fits, earlier, strict=True)])
        change = np.abs(moved) / np.sqrt(np.concatenate(forms))
        if np.max(np.append(change, np.abs(np.log(mode.v[hyper] / before.v[hyper])))) < _SETTLED:
            return problem, mode, True
    return problem, mode, False
