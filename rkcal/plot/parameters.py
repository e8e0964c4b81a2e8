"""What the models say about η."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter1d

from rkcal.core import Array
from rkcal.inference.posterior import ModeDraws
from rkcal.model.problem import Problem
from rkcal.plot.canvas import Entry, Legend, Results, entries, finish, literal, panels
from rkcal.priors.prior import Prior

_BINS = 400
_MOST_LEVELS = 12  # that get a panel each
_LABEL_SPACING = 11  # points between the shares of two results
_BAR_HEIGHT, _MOST_BARS = 0.04, 0.6  # of the panel's height: for each interval, and for all of them
_PRIOR_STEPS, _COARSE_PRIOR_STEPS = 2000, 60  # a prior that is known by draws would look ragged with many


def free_parameters(problem: Problem) -> dict[str, int]:
    """The index of each free η, by its label. Levels' values count only if they are few, and all that there is."""
    names = problem.parameters.names
    if not problem.parameters.named:
        names = [f"η[{name}]" for name in names] if len(names) > 1 else ["η"]
    if not len(problem.layout.free_eta):
        raise ValueError(
            "The model has no free eta to plot. For its other parameters, use ArviZ on result.idata."
        )
    in_levels = {i for grouping in problem.parameters.groupings for i in grouping.levels.tolist()}
    free = problem.layout.free_eta.tolist()
    common = [i for i in free if i not in in_levels]
    if not common and len(free) > _MOST_LEVELS:
        raise ValueError(
            f"Every free eta has a value for each level, and {len(free):,} are too many for a panel each. Use "
            "rkcal.plot.levels."
        )
    return {names[i]: i for i in common or free}


def posterior(results: Results, *, ax: Axes | None = None) -> Figure:
    """The posterior density of each parameter of f, over its prior, with its median and 95% interval below.

    Where `sample()` found several modes, each is labelled with its share. With `per` or `pooled` it shows the
    common parameters and the populations' centres, and `levels` shows the rest.
    """
    found = entries(results, same_columns=False)
    names = list(dict.fromkeys(name for entry in found for name in free_parameters(entry.problem)))
    figure, axes = panels(len(names), ax)
    legend: Legend = {}
    for name, panel in zip(names, axes, strict=True):
        legend |= _panel(panel, name, found)
    return finish(figure, ax, dict(sorted(legend.items(), key=lambda item: item[0] == "prior")))


def _panel(ax: Axes, name: str, found: list[Entry]) -> Legend:
    legend: Legend = {}
    priors, extent = [], []
    for row, entry in enumerate(found):
        index = free_parameters(entry.problem).get(name)
        if index is None:
            continue
        draws = entry.result._posterior.flat[:, index]
        priors.append(entry.problem.parameters.priors.each[index])
        modes = entry.result._posterior.modes
        grid, density, peaks = _density_by_mode([(share, v[:, index]) for share, v in modes], priors[-1])
        extent += [grid[0], grid[-1]]
        (legend[entry.name],) = ax.plot(grid, density, color=entry.colour)
        if len(found) == 1:  # overlapping fills would turn the grey of the prior
            ax.fill_between(grid, density, color=entry.colour, alpha=0.15, linewidth=0)
        for peak, share in _labelled_peaks(modes, index, peaks).items():
            place, offset = (peak, float(np.interp(peak, grid, density))), (6, -_LABEL_SPACING * row)
            ax.annotate(
                literal(f"{share:.0%}"),
                place,
                offset,
                textcoords="offset points",
                va="center",
                color=entry.colour,
            )
        # Bars under the axis stay readable when one density is a needle beside another.
        ends = np.quantile(draws, [0.025, 0.5, 0.975])
        height = np.full(3, _BAR_HEIGHT * (len(found) - row))
        ax.plot(
            ends,
            height,
            "o-",
            color=entry.colour,
            markevery=[1],
            markersize=4,
            transform=ax.get_xaxis_transform(),
        )
    low, high, top = min(extent), max(extent), ax.get_ylim()[1]
    if priors[0].proper:
        edges, density = _prior_density(priors[0])
        legend["prior"] = ax.stairs(density, edges, fill=True, color="0.85", zorder=0)
        top = max(top, 1.05 * float(np.median(density)))
        room = (high - low) / 2  # as much of the prior as leaves the posterior readable
        low, high = np.clip(edges[0], low - room, low), np.clip(edges[-1], high, high + room)
    strip = min(_BAR_HEIGHT * (len(found) + 1), _MOST_BARS)
    margin = 0.03 * (high - low)
    ax.set_ylim(-top * strip / (1 - strip), top)
    ax.set(xlim=(low - margin, high + margin), xlabel=literal(name), ylabel="density", yticks=[])
    return legend


def _labelled_peaks(modes: list[ModeDraws], index: int, peaks: list[float]) -> dict[float, float]:
    """The share of each peak in one parameter, where modes that overlap make one; nothing if there is only one."""
    shares: dict[float, float] = {}
    for mode, peak in zip(modes, peaks, strict=True):
        low, high = np.quantile(mode.v[:, index], [0.05, 0.95])
        place = next((earlier for earlier in shares if low <= earlier <= high), peak)
        shares[place] = shares.get(place, 0) + mode.share
    return shares if len(shares) > 1 else {}


def _density_by_mode(modes: list[tuple[float, Array]], prior: Prior) -> tuple[Array, Array, list[float]]:
    """From each mode's share and draws: a grid, the density on it, and each mode's peak.

    One bandwidth for all would flatten a narrow mode.
    """
    parts = [_density(draws, prior) for _, draws in modes]
    grid = np.unique([own for own, _ in parts])
    heights = [np.interp(grid, *part, left=0, right=0) for part in parts]
    density = np.array([share for share, _ in modes]) @ heights
    return grid, density, [float(own[height.argmax()]) for own, height in parts]


def _density(draws: Array, prior: Prior) -> tuple[Array, Array]:
    """A grid, and a kernel density estimate on it that reflects at the prior's bounds."""
    low, high = np.quantile(draws, [0.001, 0.999])
    sd = min(draws.std(), np.ptp(np.quantile(draws, [0.25, 0.75])) / 1.34)
    bandwidth = 1.1 * sd * len(draws) ** -0.2 if sd else 1e-12  # Silverman's rule
    counts, edges = np.histogram(
        draws, _BINS, (max(low - 3 * bandwidth, prior.low), min(high + 3 * bandwidth, prior.high))
    )
    step = edges[1] - edges[0]
    return edges[1:] - step / 2, gaussian_filter1d(counts / (len(draws) * step), bandwidth / step)


def _prior_density(prior: Prior) -> tuple[Array, Array]:
    """The edges of steps of equal mass, and the density on each."""
    levels = np.linspace(1e-4, 1 - 1e-4, _COARSE_PRIOR_STEPS if prior.family == "other" else _PRIOR_STEPS)
    edges = prior.quantile(levels)
    return edges, np.diff(levels) / np.maximum(np.diff(edges), 1e-300)
