"""The global optimum of η for each of many draws of reality.

The draws are alike, so they share their basins. These are found once. In each, f is replaced by a quadratic,
which is checked against f on the draws that strain it most; only if it fails does each draw call f.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from rkcal.core import Array, Index, Mask
from rkcal.core.sequence import sobol
from rkcal.results.projection import Descent, Descents, Quadratic, WeightedF, robust_sd, squares

_SCREEN_PER_ETA, _MOST_SCREEN = 256, 1024
_MOST_DESCENTS = 12  # from the screen
_TOLERANCE = 1e-7  # of the draws' own scatter, in the sum of squares
_LEAST_SCATTER = 1e-18  # for exact data; y has an sd of 1 here
_SAME_OPTIMUM = 1e-3  # of η's size or of its prior's spread, whichever is less
_TIED = 1e-4  # of the scatter: optima whose costs differ by less are equally good
_GAIN_MARGIN = 4  # a basin may give a draw this many times the gain that f's tangent promises
_CHECKED = 8  # draws of each kind on which a quadratic is checked: the farthest, and typical ones
_ACCURACY = 0.02  # of the answer's sd
_SINGULAR = 1e-5  # for slopes of unit length


class Nearest(NamedTuple):
    eta: Array  # a row for each draw
    blocked: Mask  # the draws whose descent was stopped by f's failing
    undetermined: Mask  # the η that can change at the optimum with no change in f


class _Basin(NamedTuple):
    eta: Array  # the optimum for a typical draw
    value: Array
    slopes: Array


class _Screen(NamedTuple):
    unit: Array  # as quantiles of the priors
    eta: Array
    values: Array


def nearest(f: WeightedF, targets: Array, own: Array, hints: Array) -> Nearest:
    """The best η for the weighted target in each row.

    `own` has each draw's own η, which settles ties. `hints` has a row for each η worth starting from.
    f must work at the first.
    """
    typical = np.median(targets, axis=0)
    scatter = max(float(np.median(squares(targets - typical))), _LEAST_SCATTER)
    descent = Descent(f, *f.priors.bounds, _TOLERANCE * scatter)
    f.tune(hints[0], f.values(hints[:1])[0])
    screen = _screen(f)
    basins = _basins(f, descent, typical, np.vstack([hints, _starts(screen, typical)]))
    undetermined = _undetermined(basins[0].slopes)

    best = Descents(own.copy(), np.full(len(own), np.inf), np.zeros(len(own), bool))
    for basin in basins:
        residual = targets - basin.value
        steps = _tangent_steps(basin, residual)
        least_cost = squares(residual) - _GAIN_MARGIN * squares(steps @ basin.slopes.T)
        rows = np.flatnonzero(least_cost <= best.cost + _TIED * scatter)
        if not len(rows):
            continue
        if undetermined.any():  # a shared start would hide that the whole ridge is as good
            found = descent.run(targets[rows], own[rows])
        else:
            found = _in_basin(f, descent, basin, targets[rows], robust_sd(steps))
        tied = np.abs(found.cost - best.cost[rows]) <= _TIED * scatter
        spread = np.array([prior.spread for prior in f.priors.each])
        nearer = squares((found.eta - own[rows]) / spread) < squares((best.eta - own)[rows] / spread)
        _update(best, rows, found, np.where(tied, nearer, found.cost < best.cost[rows]))
        if undetermined.any():
            break

    # A draw far from the typical one may have a basin of its own, which a point of the screen gives away.
    candidates = np.vstack([screen.eta, *(basin.eta for basin in basins)])
    costs = cdist(targets, np.vstack([screen.values, *(basin.value for basin in basins)]), "sqeuclidean")
    rows = np.flatnonzero(costs.min(axis=1) < best.cost - _TIED * scatter)
    if len(rows):
        found = descent.run(targets[rows], candidates[costs[rows].argmin(axis=1)])
        _update(best, rows, found, found.cost < best.cost[rows])
    return Nearest(best.eta, best.blocked, undetermined)


def _update(best: Descents, rows: Index, found: Descents, better: Mask) -> None:
    for kept, new in zip(best, found, strict=True):
        kept[rows[better]] = new[better]


def _screen(f: WeightedF) -> _Screen:
    """The points of a Sobol design over the priors at which f works."""
    unit = sobol(min(_SCREEN_PER_ETA * len(f.free), _MOST_SCREEN), len(f.free))
    eta = np.clip(f.priors.from_unit(unit), *f.priors.bounds)
    values = f.values(eta)
    works = np.isfinite(squares(values))
    return _Screen(unit[works], eta[works], values[works])


def _starts(screen: _Screen, target: Array) -> Array:
    """The best points of the screen among those that beat their neighbours."""
    costs = squares(screen.values - target)
    neighbours = np.argsort(cdist(screen.unit, screen.unit), axis=1)[:, : 4 * screen.unit.shape[1] + 1]
    lowest = np.flatnonzero(costs <= costs[neighbours].min(axis=1, initial=np.inf))
    return screen.eta[lowest[np.argsort(costs[lowest], kind="stable")][:_MOST_DESCENTS]]


def _basins(f: WeightedF, descent: Descent, target: Array, starts: Array) -> list[_Basin]:
    """The distinct optima that descents from `starts` reach, best first."""
    found = descent.run(np.tile(target, (len(starts), 1)), starts)
    spread = np.array([prior.spread for prior in f.priors.each])
    basins: list[_Basin] = []
    for i in np.argsort(found.cost, kind="stable")[: np.isfinite(found.cost).sum()]:
        eta = found.eta[i]
        room = _SAME_OPTIMUM * np.minimum(np.abs(eta), spread)
        if any(np.all(np.abs(eta - basin.eta) <= room) for basin in basins):
            continue
        value = f.at(eta)
        if value is not None:
            basins.append(_Basin(eta, value, f.differences.jacobian(f.at, eta, value)))
    if not basins:
        raise ValueError(f"f cannot be evaluated on these rows of x: {f.simulator.tally.first}.")
    return basins


def _unit_columns(slopes: Array) -> tuple[Array, Array]:
    lengths = np.linalg.norm(slopes, axis=0)
    lengths[lengths == 0] = 1
    return slopes / lengths, lengths


def _undetermined(slopes: Array) -> Mask:
    J, _ = _unit_columns(slopes)
    curvature, axes = np.linalg.eigh(J.T @ J)
    return np.sum(axes[:, curvature < _SINGULAR**2] ** 2, axis=1) > _SINGULAR


def _tangent_steps(basin: _Basin, residual: Array) -> Array:
    J, lengths = _unit_columns(basin.slopes)
    return residual @ np.linalg.pinv(J, _SINGULAR).T / lengths


def _in_basin(f: WeightedF, descent: Descent, basin: _Basin, targets: Array, spread: Array) -> Descents:
    """Each target's optimum near the basin's. `spread` is roughly their sd."""
    quadratic = Quadratic.of(f, *basin, spread)
    descent = descent._replace(second=quadratic.second)
    centre = np.tile(basin.eta, (len(targets), 1))
    guess = descent._replace(curve=quadratic).run(targets, centre)

    sd = np.maximum(np.minimum(robust_sd(guess.eta), spread), _ACCURACY * spread) + np.finfo(float).tiny
    order = np.argsort(squares((guess.eta - basin.eta) / sd))
    checked = np.union1d(order[-_CHECKED:], order[:: -(-len(order) // _CHECKED)])
    exact = descent.run(targets[checked], guess.eta[checked])
    accurate = np.all(np.abs(exact.eta - guess.eta[checked]) <= _ACCURACY * sd)
    if accurate and np.isfinite(exact.cost).all() and not exact.blocked.any():
        return guess

    found = descent.run(targets, guess.eta)
    strayed = np.flatnonzero(found.cost > squares(targets - basin.value))
    if len(strayed):
        again = descent.run(targets[strayed], centre[strayed])
        _update(found, strayed, again, again.cost < found.cost[strayed])
    return found
