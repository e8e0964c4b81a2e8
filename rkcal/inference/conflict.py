"""Fits that the data favour and η's priors rule out. A discrepancy hides them, by taking up the misfit.

Each is judged by a likelihood-ratio test, with a degree of freedom for each searched parameter. Every other
condition here can only hold a finding back. f is never called outside the priors' support.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from rkcal.core import Array, Index
from rkcal.inference.least_squares import LeastSquaresProblem, Point, ordinary_criterion
from rkcal.inference.marginal import Mode
from rkcal.inference.modes import Modes
from rkcal.model.covariance import Whitener
from rkcal.model.problem import Problem

FALSE_ALARM_RATE = 1e-3  # of each test, by Wilks's approximation

_MUCH_CLOSER = 2.0  # the least ratio of two fits' residuals that is worth a warning
_WORTH_A_DESCENT = 1.2  # the same ratio as the mode's tangent foresees it, which may be from far away
_BULK = (0.0005, 0.9995)  # the quantiles between which a prior allows a value
_TAU_SHARES = (1, 0.3, 0.1, 0.03, 0.01, 0.001)  # of the mode's τ, over which a likelihood is maximised


class Rival(NamedTuple):
    eta: Array
    closer: float  # how many times smaller its residuals are
    excluded: Index  # the η that lie outside the bulk of their priors


class _Fit(NamedTuple):
    v: Array
    residual: Array


def outweighed(modes: Modes) -> list[Rival]:
    """The mode that fits best, if it fits far better than the heaviest and yet has next to no mass."""
    problem, best = modes.problem, modes.best
    heavy = [mode for mode, _ in modes.heavy()]
    light = [mode for mode in modes.each if all(mode is not other for other in heavy)]
    if not light or problem.grouped:  # a population's prior rightly outweighs a closer fit
        return []
    whitener = ordinary_criterion(problem).whitener
    rival = min(light, key=lambda mode: whitener.squares(problem.residual(*mode.point)))
    shown, other = (_Fit(mode.v, problem.residual(*mode.point)) for mode in (best, rival))
    closer = _closer(whitener, shown.residual, other.residual)
    if closer < _MUCH_CLOSER:
        return []
    if not _significant(problem, _log_likelihood(problem, other) - _log_likelihood(problem, shown)):
        return []
    return [Rival(rival.v[problem.layout.eta], closer, _excluded(problem, rival.v))]


def beyond_priors(problem: Problem, mode: Mode) -> list[Rival]:
    """The least-squares fit outside the priors' bulk, if it is far better than any near the mode inside it."""
    if not problem.processes or not len(problem.layout.free_eta) or problem.parameters.groupings:
        return []
    criterion = ordinary_criterion(problem)
    whitener = criterion.whitener
    shown = _Fit(mode.v, problem.residual(*mode.point))
    foreseen = _along_tangent(problem, whitener, mode.point, mode.jacobian)
    promising = _closer(whitener, shown.residual, foreseen.residual) > _WORTH_A_DESCENT
    if not (promising and len(_excluded(problem, foreseen.v))):
        return []

    anywhere, in_bulk = LeastSquaresProblem(problem.fresh()), LeastSquaresProblem(_cut_to_bulk(problem))
    anywhere.differences = in_bulk.differences = mode.differences
    edge = anywhere.descend(mode.point, criterion).point
    free = _along_tangent(problem, whitener, edge, anywhere.jacobian(edge))
    excluded = _excluded(problem, free.v)
    start = mode.v.copy()
    start[in_bulk.indices] = np.clip(start[in_bulk.indices], in_bulk.low, in_bulk.high)
    point = in_bulk.at(start)
    if point is None or not len(excluded):
        return []
    point = in_bulk.descend(point, criterion).point
    allowed = _Fit(point.v, problem.residual(*point))
    closer = _closer(whitener, allowed.residual, free.residual)
    if closer < _MUCH_CLOSER:
        return []
    # An emulator's own error is taken at the edge, since it is unknown beyond.
    gain = _profile(problem, _Fit(edge.v, free.residual)) - max(
        _profile(problem, allowed), _profile(problem, shown)
    )
    return [Rival(free.v[problem.layout.eta], closer, excluded)] if _significant(problem, gain) else []


def _along_tangent(problem: Problem, whitener: Whitener, point: Point, jacobian: Array) -> _Fit:
    """Least squares on f's tangent at a point, with no regard for the priors."""
    residual, slopes = problem.residual(*point), np.nan_to_num(whitener(jacobian))
    lengths = np.linalg.norm(slopes, axis=0)
    lengths[lengths == 0] = 1
    step = np.linalg.lstsq(slopes / lengths, whitener(residual))[0] / lengths
    v = point.v.copy()
    v[problem.layout.searched] += step
    return _Fit(v, residual - jacobian @ step)


def _cut_to_bulk(problem: Problem) -> Problem:
    each = list(problem.priors.each)
    for i in problem.layout.free_eta:
        if each[i].proper and each[i].family != "uniform":
            each[i] = each[i].within(*each[i].quantile(_BULK))
    return replace(problem.fresh(), priors=replace(problem.priors, each=tuple(each)))


def _excluded(problem: Problem, v: Array) -> Index:
    """The free η that lie outside the bulk of their priors. That of a uniform prior is its whole range."""
    free, priors = problem.layout.free_eta, _cut_to_bulk(problem).priors.each
    return free[[not priors[i].low <= v[i] <= priors[i].high for i in free]]


def _closer(whitener: Whitener, residual: Array, other: Array) -> float:
    return float(np.sqrt(whitener.squares(residual) / (whitener.squares(other) + 1e-300)))


def _log_likelihood(problem: Problem, fit: _Fit) -> float:
    """Up to a constant; −inf where the covariance cannot be factorised."""
    with suppress(np.linalg.LinAlgError):
        whitener = Whitener.at(problem, fit.v)
        return whitener.log_normaliser - whitener.squares(fit.residual) / 2
    return -np.inf


def _profile(problem: Problem, fit: _Fit) -> float:
    """The log likelihood with the discrepancy shrunk as far as suits this fit."""
    vectors = np.tile(fit.v, (len(_TAU_SHARES), 1))
    vectors[:, problem.layout.tau] *= np.array(_TAU_SHARES)[:, None]
    return max(_log_likelihood(problem, _Fit(v, fit.residual)) for v in vectors)


def _significant(problem: Problem, gain: float) -> bool:
    """Whether this gain in log likelihood is more than chance gives."""
    return bool(2 * gain > chdtri(len(problem.layout.searched), FALSE_ALARM_RATE))
