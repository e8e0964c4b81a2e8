"""Empirical Bayes: minimise eᵀC⁻¹e + log|C| + log|M| over θ, τ and σ, with η at its GLS optimum.

f is linearised at the current η, θ, τ and σ are tuned on that, and η follows, until nothing moves.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import minimize

from rkcal.calibration import orthogonal
from rkcal.calibration.errors import Metric
from rkcal.calibration.problem import Problem
from rkcal.calibration.search import Surface, least_squares
from rkcal.core import Array

SUBSET = 800  # θ, τ and σ are tuned on at most this many sites


@dataclass(frozen=True, eq=False)
class Mode:
    v: Array
    value: Array  # f on the sites
    jacobian: Array  # with respect to the searched places
    root: Array  # of their covariance M⁻¹
    pull: Array  # how far past its bound, in standard deviations, the data draw each
    objective: float  # −2 log of the mode's mass, up to a constant
    steps: Array  # for finite differences of f
    jumpy: list[int]  # the η in which f has no derivative
    remote: float = 0.0  # the mass of a long, low tail, if there is one


class _Linearised:
    """The objective as a function of log θ, log τ and log σ, with f replaced by its tangent at v."""

    def __init__(self, surface: Surface, problem: Problem, v: Array, value: Array, hyperpriors: bool) -> None:
        self.surface, self.problem, self.v, self.value, self.hyperpriors = (
            surface,
            problem,
            v,
            value,
            hyperpriors,
        )
        self.residual, self.J, self.extra = (
            surface.residual(v, value),
            surface.jacobian(v, value),
            problem.extra(v),
        )
        self.penalty, self.slope, _ = surface.penalty(v, 1)
        self.prior_root = surface.priors.curvature_root(v[surface.places])
        self.hyper = problem.priors.take(problem.hyper)
        self.moving = np.ones(len(surface.places), dtype=bool)
        self.tilt = np.zeros(len(surface.places))  # the gradient of log|M| in η

    def spectrum(self, white_J: Array, keep: Any = slice(None)) -> tuple[Array, Any, float]:
        """A root of M⁻¹, which of its columns the data determine, and log|M|.

        A direction that the data leave flat gets the prior's variance.
        """
        stacked = np.vstack([white_J, self.prior_root])[:, keep]
        scale = np.minimum(self.surface.priors.sd[keep], 1e8 / (np.linalg.norm(stacked, axis=0) + 1e-150))
        _, singular, axes = np.linalg.svd(stacked * scale, full_matrices=False)
        floored = np.maximum(singular, 1)
        return scale[:, None] * axes.T / floored, singular > 1, 2 * float(np.log(floored / scale).sum())

    def mode(self, metric: Metric) -> Mode:
        white, white_J = metric(self.residual), metric(self.J)
        root, _, logdet = self.spectrum(white_J)
        downhill = white_J.T @ white - self.slope
        self.moving = ~self.surface.pinned(self.v, downhill)
        pull = np.where(self.moving, 0, downhill * np.linalg.norm(root, axis=1))
        objective = white @ white + self.penalty + logdet + self.rest(metric, self.v)[0]
        return Mode(
            self.v, self.value, self.J, root, pull, float(objective), self.surface.steps, self.surface.jumpy
        )

    def rest(self, metric: Metric, v: Array) -> tuple[float, Array]:
        """The terms without η, and the gradient of the hyperpriors' share."""
        total, values = -2 * sum(errors.constant() for errors in metric.errors), v[self.problem.hyper]
        if not self.hyperpriors:
            return total, np.zeros(len(values))
        density, slope = self.hyper.log_density(values)
        return total - 2 * (density + np.log(values).sum()), -2 * (slope * values + 1)

    def bend(self, metric: Metric) -> None:
        """M changes as η follows θ, τ and σ. Measure by how much, from f's second derivatives."""
        surface, white_J = self.surface, metric(self.J)
        if not surface.smooth or not 0 < len(surface.free) <= 8:
            return
        white, (root, firm, logdet) = metric(self.residual), self.spectrum(white_J)
        sd, tilt, curvature = np.linalg.norm(root, axis=1), np.zeros(len(root)), np.zeros(root.shape)
        for k, j in enumerate(surface.free):
            moved, step = self.v.copy(), 1e-3 * min(sd[k], surface.priors.each[k].spread)
            moved[j] += (step := step if moved[j] + step < surface.high[k] else -step)
            if not self.moving[k] or (found := surface.f(moved[: self.problem.q])) is None:
                continue
            moved_J = metric(surface.jacobian(moved, found))
            tilt[k] = (self.spectrum(moved_J)[2] - logdet) / step
            curvature[k] = (white_J - moved_J).T @ white / step
        # η responds through the whole Hessian, not only M.
        hessian = np.eye(len(root)) + root.T @ (curvature + curvature.T) @ root / 2
        if firm.all() and self.moving.all() and np.linalg.eigvalsh(hessian)[0] > 0.1:
            self.tilt = np.linalg.solve(root.T, np.linalg.solve(hessian, root.T @ tilt))

    def __call__(self, logs: Array) -> tuple[float, Array]:
        self.surface.tick()
        problem, v = self.problem, self.v.copy()
        v[problem.hyper] = np.clip(np.exp(logs), *self.hyper.bounds)
        try:
            metric = Metric(problem, v, self.extra)
        except np.linalg.LinAlgError:
            return np.inf, np.zeros(len(logs))
        white, white_J = metric(self.residual), metric(self.J)
        root, firm, logdet = self.spectrum(white_J)
        free = np.zeros((len(root), self.moving.sum()))
        free[self.moving] = root if self.moving.all() else self.spectrum(white_J, self.moving)[0]
        along = free.T @ (white_J.T @ white - self.slope)
        step = free @ along
        rest, gradient = self.rest(metric, v)
        columns = np.column_stack([white - white_J @ step, white_J @ (free @ (free.T @ self.tilt))])
        columns, v_bar, start = np.hstack([columns, white_J @ root[:, firm]]), np.zeros(len(v)), 0
        for errors in metric.errors:
            normal, end = errors.normal, start + len(errors.block.index)
            left, start = normal.forward(columns[start:end], transpose=True), end
            right = left.copy()
            right[:, 0], right[:, 1] = left[:, 0] + left[:, 1] / 2, left[:, 0] / 2
            errors.pullback((normal.outer(left, right) - normal.precision()) / 2, v_bar)
        value = white @ white - along @ along + self.tilt @ step + self.penalty + logdet + rest
        return float(value), gradient - 2 * (v_bar * v)[problem.hyper]


def _limits(problem: Problem) -> Array:
    """The range of the search for each log θ, log τ and log σ."""
    usual = np.ones((len(problem.priors), 2))
    for output in problem.outputs:
        usual[output.theta] = np.outer(problem.sites.span, [1e-3, 1e3])[: output.tau - output.theta.start]
        usual[[output.tau, output.sigma]] = 1e-9 * output.scale, 1e9 * output.scale
    medians = problem.priors.median[problem.hyper]
    low, high = (bound[problem.hyper] for bound in problem.priors.bounds)
    low = np.maximum(low, np.minimum(usual[problem.hyper, 0], medians / 100))
    return np.log([low, np.minimum(high, np.maximum(usual[problem.hyper, 1], medians * 100))]).T


def _guesses(problem: Problem, surface: Surface, v: Array, value: Array) -> list[Array]:
    """Starts for the logs: a middling, a short and a long discrepancy, as large as the residual."""
    residual = surface.residual(v, value).reshape(len(problem.outputs), -1)
    guesses = []
    for length, noise in [(0.6, 0.3), (0.15, 0.05), (2.0, 0.8)] if problem.discrepancy else [(1.0, 1.0)]:
        guess = problem.start.copy()
        for output in problem.outputs:
            misfit, basis = residual[output.column, output.sites], problem.basis[output.sites]
            if len(problem.integrated):
                misfit = misfit - basis @ np.linalg.lstsq(basis, misfit)[0]
            size = max(float(np.sqrt(np.mean(misfit**2))), 1e-5 * output.scale)
            within = np.sqrt(output.scatter / output.spare) if output.scatter else noise * size
            guess[output.theta] *= length
            guess[output.tau], guess[output.sigma] = size, within
        guesses.append(np.log(guess[problem.hyper]))
    return guesses


def _tune(objective: _Linearised, starts: list[Array], limits: Array) -> tuple[Array, float]:
    """The best logs, and how far they lowered the objective from the first start."""
    starts = [np.clip(start, *limits.T) for start in starts]
    base, scale = objective(starts[0])[0], np.ones(len(objective.v))
    # Replicates make the objective far steeper in σ than in the rest.
    for output in objective.problem.outputs:
        scale[output.sigma] = (1 + output.spare / len(output.sites)) ** 0.5
    scale = scale[objective.problem.hyper]

    def shifted(scaled: Array) -> tuple[float, Array]:
        # A constant that depends on the user's units must not enter the stopping rule.
        value, gradient = objective(scaled / scale)
        return (value - base if np.isfinite(value) else 1e10), gradient / scale

    base = base if np.isfinite(base) else 0.0
    options = {"ftol": 1e-10, "gtol": 1e-5, "maxiter": 200, "maxls": 12}
    search = partial(minimize, jac=True, method="L-BFGS-B", bounds=limits * scale[:, None], options=options)
    runs = [search(shifted, start * scale) for start in starts]
    best = min(runs, key=lambda run: run.fun)
    return best.x / scale, -float(best.fun)


def _settle(surface: Surface, problem: Problem, v: Array, value: Array, hyperpriors: bool) -> tuple[Any, ...]:
    """Move η to its GLS optimum for v's θ, τ and σ."""
    metric = Metric(problem, v, problem.extra(v))
    v, value, _ = surface.descend(v, value, metric, 1)
    objective = _Linearised(surface, problem, v, value, hyperpriors)
    if problem.emulated:
        metric = Metric(problem, v, objective.extra)
    return objective.mode(metric), objective, metric


def _climb(surface: Surface, problem: Problem, v: Array, value: Array, hyperpriors: bool) -> Mode:
    limits, hyper, v = _limits(problem), problem.hyper, v.copy()
    if not len(hyper):
        return _settle(surface, problem, v, value, hyperpriors)[0]
    bounds, guesses = problem.priors.take(hyper).bounds, _guesses(problem, surface, v, value)
    v[hyper] = np.clip(np.exp(guesses[0]), *bounds)
    best, objective, metric = _settle(surface, problem, v, value, hyperpriors)
    for _ in range(30):
        objective.bend(metric)
        logs = np.log(best.v[hyper])
        target, gain = _tune(objective, [logs, *guesses[1:]], limits)
        guesses = []
        for share in (1, 0.4, 0.1) if gain > (1e-9 if surface.smooth else 1e-3) else ():
            v = best.v.copy()
            v[hyper] = np.clip(np.exp(logs + share * (target - logs)), *bounds)
            mode, *rest = _settle(surface, problem, v, best.value, hyperpriors)
            if mode.objective < best.objective:
                best, (objective, metric) = mode, rest
                break
        else:
            break
    return best


def _distinct(modes: list[Mode], places: Any) -> list[Mode]:
    def same(one: Mode, other: Mode) -> bool:
        offset = one.v - other.v
        if np.allclose(one.value, other.value, rtol=1e-4, equal_nan=True):
            offset[other.jumpy] = 0  # both lie on one plateau
        return bool(np.sum(np.linalg.solve(other.root, offset[places]) ** 2) < 1)

    kept: list[Mode] = []
    for mode in sorted(modes, key=lambda one: one.objective):
        if not any(same(mode, other) for other in kept):
            kept.append(mode)
    return kept


def _remote_mass(surface: Surface, problem: Problem, mode: Mode) -> float:
    """Roughly, the posterior's mass far from the mode; zero unless it adds much to η's variance.

    It weighs the screen and the mode, at the mode's τ and at larger ones, which a poor η needs.
    """
    taus = [output.tau for output in problem.outputs if output.tau in problem.hyper]
    priors, logs = problem.priors.take(np.array(taus, dtype=int)), []
    for factor in (1, 2, 4) if taus else (1,):
        v = mode.v.copy()
        v[taus] = np.minimum(factor * v[taus], priors.bounds[1] * (1 - 1e-9))
        with suppress(np.linalg.LinAlgError):
            metric = Metric(problem, v, problem.extra(v))
            _, points, _, costs = surface.screened(v, metric)
            costs = np.append(costs, np.sum(metric(surface.residual(v, mode.value)) ** 2))
            level = sum(errors.constant() for errors in metric.errors) + np.log(v[taus]).sum()
            logs.append(level + priors.log_density(v[taus])[0] - costs / 2)
    if not logs:
        return 0.0
    weights = np.exp(logs - np.max(logs)).sum(axis=0)
    distance = np.abs((points - mode.v)[:, surface.places] / np.linalg.norm(mode.root, axis=1)).max(axis=1)
    far = np.where(distance > 12, weights[:-1], 0) / weights.sum()
    return float(far.sum()) if far @ distance**2 > 0.1 else 0.0


def find_modes(problem: Problem, hyperpriors: bool, tick: Callable[[], Any]) -> tuple[Problem, list[Mode]]:
    """The problem with any orthogonal constraint in place, and its modes from the heaviest down."""
    surface = Surface(problem, tick)
    optima = least_squares(surface)
    if problem.constraint == "orthogonal":
        problem, optima = orthogonal.constrained(surface, *optima[0][:2]), optima[:1]
        tuned, surface = surface, Surface(problem, tick)
        surface.steps, surface.smooth, surface.jumpy = tuned.steps, tuned.smooth, tuned.jumpy
    small = problem.thinned(SUBSET) if max(len(o.sites) for o in problem.outputs) > SUBSET else problem
    try:
        modes = _distinct(
            [_climb(surface, small, *one[:2], hyperpriors) for one in optima[:6]], surface.places
        )
        if len(surface.free) and problem.constraint != "orthogonal":
            # The discrepancy and the priors reshape the surface, so search it again.
            best, known = modes[0], len(modes)
            modes[0] = replace(best, remote=_remote_mass(surface, small, best))
            optima = surface.optima(best.v, Metric(small, best.v, small.extra(best.v)), 1)
            for v, value, cost in optima[:4]:
                here = replace(best, v=v, objective=np.inf)
                if (
                    cost < optima[0][2] + 30
                    and len(_distinct([*modes[:known], here], surface.places)) > known
                ):
                    modes.append(_climb(surface, small, v, value, hyperpriors))
            modes = _distinct(modes, surface.places)
        if small is not problem:
            whole = _settle(surface, problem, modes[0].v, modes[0].value, hyperpriors)[0]
            modes[0] = replace(whole, objective=modes[0].objective)
    except np.linalg.LinAlgError:
        raise ValueError(
            "The covariance of the data cannot be factorised. Use a larger nugget (the default is 1e-6), or "
            "sigma=None to estimate the noise."
        ) from None
    return problem, modes


def masses(modes: list[Mode]) -> Array:
    weights = np.exp([(modes[0].objective - mode.objective) / 2 for mode in modes])
    return weights / weights.sum()
