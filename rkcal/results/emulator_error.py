"""How much of η's uncertainty is an emulator's own."""

from typing import NamedTuple

import numpy as np

from rkcal.inference.posterior import Posterior
from rkcal.model.covariance import Whitener
from rkcal.simulators.differences import Differences

_DRAWS = 24
_FEW_DRAWS, _MANY_SITES = 4, 500  # each draw takes a factorisation
_SEEN_BY_SIMULATOR = 1000
_LARGE_SHARE = 0.1  # of η's variance, so that the emulator's error moves it by about 0.3 sd
_LARGE_WOBBLE = 0.7  # the sd of the error in the log likelihood
_ADVICE = "Call emulate() again with the same store and a larger n_runs."


class EmulatorError(NamedTuple):
    share: float  # of the variance of the η for which it is largest
    parameter: str
    wobble: float  # the sd of the error that it puts into the log likelihood

    def line(self) -> str:
        if self.share < 0.01:
            return "The emulator's own error is under 1% of the variance of every η."
        return (
            f"The emulator's own error is up to {self.share:.0%} of the variance of η, in {self.parameter}."
        )


def emulator_error(posterior: Posterior) -> EmulatorError | None:
    """None unless f is an emulator from placed runs.

    At each of some draws, an error e of f moves the best η by M⁻¹JᵀC⁻¹e and the log likelihood by rᵀC⁻¹e. Here C is
    the covariance of the data without the emulator's, r is the residual, and M is η's precision.
    """
    problem, layout = posterior.problem, posterior.problem.layout
    if not (problem.simulator.untransformed.placed and len(layout.free_eta)):
        return None
    priors, measured = problem.priors.take(layout.all_eta), problem.observed
    count = _FEW_DRAWS if measured.sum() > _MANY_SITES else _DRAWS
    response = problem.simulator.at(problem.sites.rows, needed=False)
    shares, wobbles = [], []
    for draw in np.linspace(0, len(posterior.flat) - 1, count).astype(int):
        v, values = posterior.flat[draw], posterior.values(draw)
        whitener = Whitener(problem, v, problem.between_outputs, values=values)
        slopes = response.jacobian(v[layout.eta], values, Differences.untuned(priors))
        J = whitener(np.hstack([slopes, problem.trend_slopes(problem.basis, layout.searched_beta)]))
        errors = whitener(response.error_factor(v[layout.eta]).T)
        inverse = np.linalg.pinv(
            J.T @ J + np.diag(problem.priors.sd[layout.searched] ** -2.0), hermitian=True
        )
        moved = np.sum((inverse @ J.T @ errors) ** 2, axis=1)
        shares.append((moved / (moved + inverse.diagonal()))[: len(layout.free_eta)])
        residual = whitener(problem.residual(v, values))
        wobbles.append(np.sum((residual @ errors) ** 2))
    share = np.mean(shares, axis=0)
    worst = problem.parameters.names[layout.free_eta[share.argmax()]]
    return EmulatorError(float(share.max()), worst, float(np.sqrt(np.mean(wobbles))))


def doubts_about_emulator(posterior: Posterior) -> list[str]:
    error, problem = emulator_error(posterior), posterior.problem
    if error is None:
        return []
    etas = posterior.flat[:: max(len(posterior.flat) // _SEEN_BY_SIMULATOR, 1), problem.layout.eta]
    doubts = problem.simulator.untransformed.doubts(etas)
    if error.share > _LARGE_SHARE:
        doubts.append(
            f"The emulator's own error is {error.share:.0%} of the variance of {error.parameter}, so the posterior is "
            f"wider than f's own would be, and may be shifted. {_ADVICE}"
        )
    elif error.wobble > _LARGE_WOBBLE:
        doubts.append(
            f"The emulator's own error changes the posterior's density by a factor of about {np.exp(error.wobble):.2g} "
            f"from place to place, so its shape may be wrong. {_ADVICE}"
        )
    return doubts
