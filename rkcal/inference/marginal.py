"""The objective of empirical Bayes, eᵀC⁻¹e + log|C| + log|M|, with f replaced by its tangent.

The method page derives its gradient, in the symbols that are used here.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rkcal.core import Array, Mask
from rkcal.inference.least_squares import LeastSquaresProblem, Point
from rkcal.model.covariance import Whitener
from rkcal.model.problem import Problem
from rkcal.simulators.differences import Differences

_MOST_CURVED = 8  # η; f's second derivatives cost the square of their number in calls
_CURVATURE_STEP = 1e-3  # of the posterior's sd
_WELL_CURVED = 0.1  # the whole Hessian must be at least this share of M in every direction
_LEAST_POLE = 1e-3  # in 1 − α: a finite density comes to far less, since a pinned value is so near its bound
_BEST_CONDITION = 1e8  # of M's factor, beyond which a direction's scale is the data's and not the prior's


@dataclass(frozen=True, eq=False)
class Mode:
    """A local optimum of the searched parameters and the hyperparameters together."""

    v: Array
    values: Array  # f on the sites
    jacobian: Array  # with respect to the searched parameters
    covariance_factor: Array  # of those parameters: M⁻¹ is this times its transpose
    pull: Array  # how far past its bound, in standard deviations, the data draw each
    objective: float  # −2 log of the mode's mass, up to a constant
    differences: Differences
    tail_mass: float = 0.0  # the mass of a long, low tail, if there is one
    level_rivals: Array = field(
        default_factory=lambda: np.empty(0)
    )  # as v: other optima of single levels, or NaN

    @property
    def point(self) -> Point:
        return Point(self.v, self.values)

    @property
    def sd(self) -> Array:
        return np.linalg.norm(self.covariance_factor, axis=1)


class _Spectrum(NamedTuple):
    """M along its principal axes. A direction that the data leave flat gets the prior's variance."""

    covariance_factor: Array  # a column for each axis
    identified: Mask  # the axes that the data determine
    log_determinant: float


def _outward(pull: float, direction: float) -> float:
    """The pull if it has this direction's sign, and else zero."""
    return pull if pull * direction > 0 else 0.0


class MarginalObjective:
    """A function of the hyperparameters' logs, with f linearised at `point`.

    `problem` may have fewer sites than `fitting`'s own. Without `hyperpriors` only their support counts.
    """

    def __init__(
        self, fitting: LeastSquaresProblem, problem: Problem, point: Point, hyperpriors: bool
    ) -> None:
        self.fitting = fitting
        self.problem = problem
        self.point = point
        self.hyperpriors = hyperpriors
        self.hyper = problem.layout.hyper
        self.hyper_priors = problem.priors.take(self.hyper)
        self.residual = problem.residual(*point)
        self.J = fitting.jacobian(point)
        self.f_covariance = problem.f_covariance(point.v)
        self.penalty = fitting.penalty(point.v)
        self.prior_factor = fitting.priors.curvature_root(point.v[fitting.indices])
        self.moving = np.ones(len(fitting.indices), dtype=bool)  # all but those pinned to a bound
        self.tilt = np.zeros(len(fitting.indices))  # the gradient of log|M| in the searched parameters

    def mode(self, whitener: Whitener) -> Mode:
        """The mode at `point`, whose hyperparameters `whitener` must have. It notes which η are pinned."""
        white, white_J = whitener(self.residual), whitener(self.J)
        spectrum = self._spectrum(white_J)
        downhill = white_J.T @ white - self.penalty.half_gradient
        self.moving = ~self.fitting.pinned(self.point.v, downhill)
        sd = np.linalg.norm(spectrum.covariance_factor, axis=1)
        objective = white @ white + self.penalty.value + spectrum.log_determinant
        objective += self._hyperprior_term(self.point.v)[0] - 2 * whitener.log_normaliser
        pull = np.where(self.moving, 0, downhill * sd)
        for position in np.flatnonzero(~self.moving).tolist():
            excess = self._spike_excess(position, sd[position])
            if excess:  # it is the prior that holds the parameter there, so only the data's pull counts
                objective += 2 * excess
                pull[position] = _outward(white_J[:, position] @ white * sd[position], pull[position])
        return Mode(
            v=self.point.v,
            values=self.point.values,
            jacobian=self.J,
            covariance_factor=spectrum.covariance_factor,
            pull=pull,
            objective=float(objective),
            differences=self.fitting.differences,
        )

    def _spike_excess(self, position: int, sd: float) -> float:
        """The log of a prior's density at a pinned parameter over its mean within one sd, if it has a pole there.

        The density then goes as the distance to the power α − 1, with α < 1, as in a gamma prior of that shape.
        Its height at the bound says nothing of the mode's mass. Zero for any other prior.
        """
        prior, value = self.fitting.priors.each[position], self.point.v[self.fitting.indices[position]]
        offset = min(value - prior.low, value - prior.high, key=abs)
        power = prior.log_density(value)[1] * offset
        if not -1 < power < -_LEAST_POLE:
            return 0.0
        return max(float(np.log1p(power) - power * np.log(sd / abs(offset))), 0.0)

    def measure_tilt(self, whitener: Whitener) -> None:
        """M changes as η follows the hyperparameters. Measure by how much, from f's second derivatives."""
        fitting, layout = self.fitting, self.problem.layout
        if not fitting.differences.smooth or not 0 < len(layout.free_eta) <= _MOST_CURVED:
            return
        white, white_J = whitener(self.residual), whitener(self.J)
        factor, identified, log_determinant = self._spectrum(white_J)
        if not (identified.all() and self.moving.all()):
            return
        sd = np.linalg.norm(factor, axis=1)
        tilt = np.zeros(len(factor))
        curvature = np.zeros(factor.shape)  # what f's second derivatives add to M
        moves = []
        for position, index in zip(
            layout.positions(layout.free_eta, layout.searched), layout.free_eta, strict=True
        ):
            step = _CURVATURE_STEP * min(sd[position], fitting.priors.each[position].spread)
            if self.point.v[index] + step >= fitting.high[position]:
                step = -step
            v = self.point.v.copy()
            v[index] += step
            fitting.expect_with_jacobian(v)
            moves.append((position, step, v))
        for position, step, v in moves:
            moved = fitting.at(v)
            if moved is not None:
                moved_J = whitener(fitting.jacobian(moved))
                tilt[position] = (self._spectrum(moved_J).log_determinant - log_determinant) / step
                curvature[position] = (white_J - moved_J).T @ white / step
        # η responds through the whole Hessian, not only M. Here it is in units where M is the identity.
        hessian = np.eye(len(factor)) + factor.T @ (curvature + curvature.T) @ factor / 2
        if np.linalg.eigvalsh(hessian)[0] > _WELL_CURVED:
            self.tilt = np.linalg.solve(factor.T, np.linalg.solve(hessian, factor.T @ tilt))

    def __call__(self, logs: Array) -> tuple[float, Array]:
        """The objective and its gradient; infinite where C cannot be factorised."""
        self.fitting.tick()
        v = self.point.v.copy()
        v[self.hyper] = np.clip(np.exp(logs), *self.hyper_priors.bounds)
        try:
            whitener = Whitener(self.problem, v, self.f_covariance)
        except np.linalg.LinAlgError:
            return np.inf, np.zeros(len(logs))
        white, white_J = whitener(self.residual), whitener(self.J)
        spectrum = self._spectrum(white_J)
        # The searched parameters take a Gauss–Newton step to their optimum for these hyperparameters.
        factor = np.zeros((len(self.moving), self.moving.sum()))
        moving_spectrum = spectrum if self.moving.all() else self._spectrum(white_J, self.moving)
        factor[self.moving] = moving_spectrum.covariance_factor
        scaled_step = factor.T @ (white_J.T @ white - self.penalty.half_gradient)
        step = factor @ scaled_step
        v_bar = self._pullback(
            whitener,
            residual=white - white_J @ step,
            tilt=white_J @ (factor @ (factor.T @ self.tilt)),
            axes=white_J @ spectrum.covariance_factor[:, spectrum.identified],
        )
        value, gradient = self._hyperprior_term(v)
        value += float(white @ white - scaled_step @ scaled_step) + self.penalty.value
        value += spectrum.log_determinant + float(self.tilt @ step) - 2 * whitener.log_normaliser
        return float(value), gradient - 2 * (v_bar * v)[self.hyper]

    def _pullback(self, whitener: Whitener, residual: Array, tilt: Array, axes: Array) -> Array:
        """The gradient of −objective/2 in v, from the whitened forms of the method page's α, ω and W."""
        v_bar = np.zeros(self.problem.layout.size)
        for covariance, span in zip(whitener.blocks, whitener.spans, strict=True):
            alpha, omega, W = (
                covariance.solver.back_substitute(white[span]) for white in (residual, tilt, axes)
            )
            left = np.column_stack([alpha, omega, W])
            right = np.column_stack([alpha + omega / 2, alpha / 2, W])
            covariance.pullback(*covariance.gls.with_trend(left, right), v_bar)
        return v_bar

    def _spectrum(self, white_J: Array, keep: Mask | slice = slice(None)) -> _Spectrum:
        stacked = np.vstack([white_J, self.prior_factor])[:, keep]
        # In units of the prior's sd, a singular value below 1 is a direction that the data leave flat.
        lengths = np.linalg.norm(stacked, axis=0) + 1e-150
        scale = np.minimum(self.fitting.priors.sd[keep], _BEST_CONDITION / lengths)
        _, singular, axes = np.linalg.svd(stacked * scale, full_matrices=False)
        floored = np.maximum(singular, 1)
        return _Spectrum(
            scale[:, None] * axes.T / floored, singular > 1, 2 * float(np.log(floored / scale).sum())
        )

    def _hyperprior_term(self, v: Array) -> tuple[float, Array]:
        """−2 log of the prior density of the hyperparameters' logs, and its gradient in them."""
        values = v[self.hyper]
        if not self.hyperpriors:
            return 0.0, np.zeros(len(values))
        log_prior, slope = self.hyper_priors.log_density(values)
        return -2 * float(log_prior + np.log(values).sum()), -2 * (slope * values + 1)
