"""The support of a distribution that declares none, such as a mixture, from its log density and its draws.

Throughout, `quantiles` are those of the draws, at evenly spaced levels from 0 to 1.
"""

from collections.abc import Callable

import numpy as np

from rkcal.core import Array

LogPdf = Callable[[Array], Array]  # the log density at each value

_MAX_TIES = 4  # continuous draws may repeat by rounding, but not five times over
_DISTANCES = np.geomspace(1e-3, 1e30, 111)  # of the probes, in ranges of the draws: each twice the last
_SUBDIVISIONS = 64  # of the bracket around an end, at each step
_STEPS = 20  # 64²⁰ = 10³⁶, which brings a bracket down to neighbouring floats unless it holds zero
_ROUNDING = 1e-15  # relative: a few units in the last place
_NEARLY_ZERO = 1e-25  # of the range of the draws: an end so near zero is at zero
_POINTS_PER_CELL = 8  # for the mass between neighbouring quantiles
_OUTER_CELLS = 2  # at each end, where draws are too sparse to be compared with the density
_GROUPS = 10  # of cells, so that the median mass in each has a sampling error near 3%
_MASS_RATIO = 1.5  # between groups: about ten times that error


def has_ties(draws: Array) -> bool:
    """Whether one value is drawn so often that it must be a point mass."""
    _, counts = np.unique(draws, return_counts=True)
    return bool(counts.max() > _MAX_TIES)


def check_density(log_pdf: LogPdf, quantiles: Array, subject: str) -> None:
    """Refuse a density that has a gap, or is not that of the draws. `subject` begins the message."""
    edges = quantiles[_OUTER_CELLS:-_OUTER_CELLS]
    widths = np.diff(edges)
    points = edges[:-1, None] + widths[:, None] * (np.arange(_POINTS_PER_CELL) + 0.5) / _POINTS_PER_CELL
    log_densities = log_pdf(points)
    impossible = points[~np.isfinite(log_densities)]
    if len(impossible):
        raise ValueError(
            f"{subject} has no density at {impossible[0]:.6g}, but has mass on both sides. No search or "
            "sampler can cross such a gap. Calibrate with each part of the prior in turn, or fill the gap."
        )
    masses = widths * np.exp(log_densities - log_densities.max()).mean(axis=1)
    typical = [np.median(group) for group in np.array_split(masses, _GROUPS)]
    if not max(typical) < _MASS_RATIO * min(typical):
        raise ValueError(f"{subject} has draws that do not follow its log density. Make the two agree.")


def find_ends(log_pdf: LogPdf, quantiles: Array) -> tuple[float, float]:
    """The lowest and highest values at which the log density is finite."""
    median = float(np.median(quantiles))
    extent = float(np.ptp(quantiles))
    below = np.append(quantiles[quantiles <= median][::-1], quantiles[0] - extent * _DISTANCES)
    above = np.append(quantiles[quantiles >= median], quantiles[-1] + extent * _DISTANCES)
    return _end(log_pdf, below, extent), _end(log_pdf, above, extent)


def _end(log_pdf: LogPdf, probes: Array, extent: float) -> float:
    """Where the log density stops being finite, along probes that lead outwards from inside the support."""
    for _ in range(_STEPS):
        last = np.flatnonzero(np.isfinite(log_pdf(probes)))[-1]
        if last == len(probes) - 1:
            return float(np.copysign(np.inf, probes[-1] - probes[0]))
        inside, outside = probes[last : last + 2].tolist()
        if np.nextafter(inside, outside) == outside:
            break
        probes = np.linspace(inside, outside, _SUBDIVISIONS + 1)
    if abs(inside) < _NEARLY_ZERO * extent:
        return 0.0
    short = float(f"{inside:.12g}")  # the bound as it was written, if only rounding has moved it
    return short if abs(short - inside) <= _ROUNDING * abs(inside) else inside
