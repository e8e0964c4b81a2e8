"""Minimise the objective: from many starts on a few sites, then locally on more and more of them."""

import numpy as np

from rkcal.core import Array, Tick
from rkcal.kriging.correlation import Form
from rkcal.kriging.likelihood import TINY, KrigingEstimate, KrigingProblem
from rkcal.kriging.objectives import objective_at
from rkcal.kriging.trust_region import FEW_SITES, MANY_SITES, TrustRegion

# θ's bounds, in units of each input's range. A design with closer sites lowers the first.
_SHORTEST_THETA = 1e-2
_LONGEST_THETA = 1e3
_LOG_NOISE_BOUNDS = (-40.0, 20.0)  # of σ²/τ²: from exact data to pure noise

_GROWTH = 4  # each subset has this many times the sites of the one before
_TOLERANCE = 0.01  # far below the change of about 1 that is statistically meaningful
_SUBSET_TOLERANCE = 1.0  # a subset only supplies a start
_WHITE_NOISE_MARGIN = 0.5  # per row: white noise has an objective of log variance + 1

_LOG_NOISE_STARTS = (-2.0, -9.0)  # noisy data and nearly exact data have separate minima
_TIE_BREAK = 1e-3  # where the data say nothing, as two points do, this penalty picks the default θ
_MOST_GRID_STARTS = 3
_GRID_MARGIN = 20  # a grid point this far above the best is not worth a descent
_RANDOM_STARTS = 6
_RANDOM_OFFSET = 0.5  # in log θ, above the default
_RANDOM_SD = 1.2
_WEAK_INPUT_FACTOR = 4  # a weak input is tried at this many times the median θ
_WEAK_INPUT_MARGIN = 10  # the highest ridge worth a descent from there
_FINE_LEVELS = (
    4  # of log θ, one apart from the spacing up, that the subset before may have been too sparse to see
)


def default_theta(inputs: int) -> float:
    """Half the diagonal of the unit cube."""
    return 0.5 * inputs**0.5


def search(problem: KrigingProblem, theta: Array | None, tick: Tick) -> KrigingEstimate:
    """The best θ, unless it is given, and noise. Raises `LinAlgError` if R can never be factorised."""
    n = len(problem.y)
    low, high = _bounds(problem, theta)
    if (low == high).all():
        return objective_at(problem, low).estimate()
    # Even steps through the ranks of y: a choice that no change of units or order of columns alters.
    ranked = np.argsort(problem.y, kind="stable")
    best: KrigingEstimate | None = None
    uninformative = True
    for size in _subset_sizes(problem):
        if size == n:
            region = TrustRegion(problem, low, high, tick, _TOLERANCE)
        else:
            subset = problem.subset(ranked[np.linspace(0, n - 1, size).astype(int)])
            region = TrustRegion(subset, low, high, tick, _SUBSET_TOLERANCE)
        if best is not None:
            best = region.descend(best.at)
        if best is None or (uninformative and size < MANY_SITES / 2):
            best = _multistart(region, best, thorough=size == n and size <= 2 * FEW_SITES)
        if problem.form is Form.LINE:
            best = _retry_short_scales(region, best, uninformative)
        # Too few sites look like white noise, whose flat objective is no guide for more of them.
        log_variance = np.log(region.problem.y.var() + TINY)
        uninformative = best.value > region.problem.counts.sum() * (log_variance + _WHITE_NOISE_MARGIN)
    assert best is not None
    if theta is None and n <= MANY_SITES:
        return _retry_weak_inputs(region, best)
    return best


def _bounds(problem: KrigingProblem, theta: Array | None) -> tuple[Array, Array]:
    """The least and greatest log θ, followed by log σ²/τ² if there is noise. A given θ is both."""
    n, p = problem.points.shape
    if theta is None:
        half_spacing = 0.5 * n ** (-1 / p)
        if problem.form is Form.LINE:  # a series may be mostly gaps
            half_spacing = min(half_spacing, _spacing(problem) / 2)
        low = np.full(p, np.log(min(_SHORTEST_THETA, half_spacing)))
        high = np.full(p, np.log(_LONGEST_THETA))
    else:
        low = high = np.log(theta)
    if problem.sigma == 0:
        return low, high
    return np.append(low, _LOG_NOISE_BOUNDS[0]), np.append(high, _LOG_NOISE_BOUNDS[1])


def _spacing(problem: KrigingProblem) -> float:
    """The median distance between neighbours, of sorted sites in one input."""
    return float(np.median(np.diff(problem.points[:, 0])))


def _subset_sizes(problem: KrigingProblem) -> list[int]:
    """Increasing numbers of sites, from enough to identify θ and the trend up to all of them."""
    n, p = problem.points.shape
    least = max(FEW_SITES, 5 * p, 2 * problem.basis.shape[1])
    sizes = [n]
    while sizes[0] > 2 * least:
        sizes.insert(0, max(sizes[0] // _GROWTH, least))
    return sizes


def _multistart(region: TrustRegion, best: KrigingEstimate | None, thorough: bool) -> KrigingEstimate:
    """The best of `best` and of descents from equal θ for all inputs and, if `thorough`, from unequal θ."""
    p = region.problem.points.shape[1]
    # One input's objective has more local minima, and is cheap to scan finely.
    offsets = np.arange(-4, 4.1, 0.4) if p == 1 else np.arange(-3.0, 3.1)
    starts = _grid_starts(region, np.log(default_theta(p)) + offsets)
    theta_is_free = region.low[0] < region.high[0]
    if thorough and p > 1 and starts and theta_is_free:
        starts += _random_starts(region.problem, starts[0])
    return _best_descent(region, starts, best)


def _retry_short_scales(region: TrustRegion, best: KrigingEstimate, uninformative: bool) -> KrigingEstimate:
    """Try θ down to the sites' spacing: what fewer sites took for noise may be detail that these resolve.

    If those were `uninformative`, the longer θ are tried again too.
    """
    shortest = np.log(_spacing(region.problem))
    levels = np.arange(shortest, max(np.log(default_theta(1)), shortest + 1))
    starts = _grid_starts(region, levels if uninformative else levels[:_FINE_LEVELS])
    return _best_descent(region, starts, best)


def _best_descent(region: TrustRegion, starts: list[Array], best: KrigingEstimate | None) -> KrigingEstimate:
    """The best of `best` and of the minima below `starts`. Raises `LinAlgError` if there is none."""
    for start in starts:
        found = region.descend(np.clip(start, region.low, region.high))
        if found is not None and (best is None or found.value < best.value - region.tolerance):
            best = found
    if best is None:
        raise np.linalg.LinAlgError
    return best


def _grid_starts(region: TrustRegion, levels: Array) -> list[Array]:
    """The lowest local minima on these `levels` of one log θ for all inputs, at each starting level of noise."""
    p = region.problem.points.shape[1]
    centre = np.log(default_theta(p))
    log_thetas = np.tile(levels[:, None], p)
    if region.problem.sigma == 0:
        grids = [log_thetas]
    else:
        grids = [np.column_stack([log_thetas, np.full(len(levels), noise)]) for noise in _LOG_NOISE_STARTS]
    starts: list[Array] = []
    for unbounded in grids:
        grid = np.unique(np.clip(unbounded, region.low, region.high), axis=0)
        values = np.array([region.value(at) for at in grid])
        values += _TIE_BREAK * np.abs(grid[:, 0] - centre)
        padded = np.pad(values, 1, constant_values=np.inf)
        minima = np.flatnonzero((values < padded[:-2]) & (values <= padded[2:]))
        minima = minima[np.argsort(values[minima])][:_MOST_GRID_STARTS]
        starts.extend(grid[minima[values[minima] < values.min() + _GRID_MARGIN]])
    return starts


def _random_starts(problem: KrigingProblem, template: Array) -> list[Array]:
    """Copies of `template` with unequal θ, which are the same at every call."""
    p = problem.points.shape[1]
    # Assigned by each input's association with y, so that the order of the columns does not matter.
    order = np.argsort(np.abs(problem.y @ (problem.points - 0.5) ** 3))
    shifts = np.random.default_rng(0).normal(0, _RANDOM_SD, (_RANDOM_STARTS, p))
    starts = np.tile(template, (_RANDOM_STARTS, 1))
    starts[:, order] = np.log(default_theta(p)) + _RANDOM_OFFSET + shifts
    return list(starts)


def _retry_weak_inputs(region: TrustRegion, best: KrigingEstimate) -> KrigingEstimate:
    """Try a shorter θ for each input that is all but switched off: a weak effect hides behind a ridge."""
    p = region.problem.points.shape[1]
    median = np.sort(best.at[:p])[(p - 1) // 2]
    shorter = median + np.log(_WEAK_INPUT_FACTOR)
    for j in np.flatnonzero(best.at[:p] > shorter + 1):
        start = best.at.copy()
        start[j] = shorter
        if region.value(start) < best.value + _WEAK_INPUT_MARGIN:
            found = region.descend(start)
            if found is not None and found.value < best.value:
                best = found
    return best
