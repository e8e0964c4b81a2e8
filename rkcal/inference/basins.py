"""Whether two optima are one: the same point, or two points of one valley."""

import numpy as np

from rkcal.inference.least_squares import Criterion, LeastSquaresProblem, Optimum, Point

_SAME_POINT = 1e-4  # of the parameter's own size, or of its prior's sd if that is less
_PROBES = (0.5, 0.2, 0.8)  # where the line between two optima is checked for a hill
# A hill must rise by this share of the cost, and by this much of χ² where the cost is one.
_HILL_SMOOTH, _HILL_NOISY, _HILL_CHI_SQUARED = 1e-5, 1e-2, 0.05
_SINGULAR = 1e-6  # for a Jacobian with columns of unit length

_PASS = 2.0  # in χ²: where the density falls by less than a factor of e, two peaks are one mode
_HALVINGS = 3  # of the way between two peaks


def same_optimum(fitting: LeastSquaresProblem, criterion: Criterion, a: Optimum, b: Optimum) -> bool:
    """A quick test: whether no hill lies on the line between them, or both lie on one ridge of equal fits."""
    first, second = a.v[fitting.indices], b.v[fitting.indices]
    size = np.minimum(fitting.priors.sd, np.maximum(np.abs(first), np.abs(second)))
    if np.all(np.abs(first - second) <= _SAME_POINT * size):
        return True
    highest = max(a.cost, b.cost)
    slack = (_HILL_SMOOTH if fitting.differences.smooth else _HILL_NOISY) * abs(highest)
    slack += _HILL_CHI_SQUARED if criterion.with_priors else 1e-12
    between = (fitting.at(a.v + share * (b.v - a.v)) for share in _PROBES)
    if all(point is not None and fitting.cost(point, criterion) <= highest + slack for point in between):
        return True
    if len(fitting.indices) < 2 or criterion.whitener.squares(a.values - b.values) > slack:
        return False
    J = criterion.whitener(fitting.jacobian(a.point))
    lengths = np.linalg.norm(J, axis=0)
    J = J[:, lengths > 0] / lengths[lengths > 0]
    # Two ridges can be each other's mirror images, so the valley is followed too.
    singular = np.linalg.matrix_rank(J, tol=_SINGULAR) < J.shape[1]
    return bool(singular) and _joined(fitting, criterion, a.point, b.point, highest + slack + 1e-6, _HALVINGS)


def same_mode(fitting: LeastSquaresProblem, criterion: Criterion, a: Point, b: Point) -> bool:
    """Whether a valley, however curved, joins two peaks of the posterior without a real pass between them."""
    ceiling = max(fitting.cost(a, criterion), fitting.cost(b, criterion)) + _PASS
    return _joined(fitting, criterion, a, b, ceiling, _HALVINGS)


def _joined(
    fitting: LeastSquaresProblem, criterion: Criterion, a: Point, b: Point, ceiling: float, halvings: int
) -> bool:
    """Every path from a to b crosses the plane halfway between them, so its lowest point there must be low."""
    if not halvings:
        return True
    middle = fitting.at((a.v + b.v) / 2)
    if middle is None:
        return False
    if fitting.cost(middle, criterion) > ceiling:
        first, second = a.v[fitting.indices], b.v[fitting.indices]
        unit = np.minimum(fitting.priors.sd, np.abs(first) + np.abs(second) + 1e-300)
        lowest = fitting.descend(middle, criterion, precise=False, across=(second - first) / unit / unit)
        if lowest.cost > ceiling:
            return False
        middle = lowest.point
    return all(_joined(fitting, criterion, end, middle, ceiling, halvings - 1) for end in (a, b))
