"""Where `emulate` placed its runs, and how well it predicted them."""

import math
from itertools import combinations
from typing import TYPE_CHECKING, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from rkcal.core import Array, Mask
from rkcal.plot.canvas import GUIDE, Legend, finish, literal
from rkcal.results.result import Result

if TYPE_CHECKING:
    from rkcal.simulators.emulator import Emulator
    from rkcal.simulators.patchwork import History, Patchwork

Pair = tuple[int, int | None]  # the parameters along a panel's axes; a lone one is drawn against the batch

_ALL_PAIRS = 3  # parameters, up to which every pair gets a panel
_MOST_COLUMNS = 4
_MOST_DRAWS = 1500
_MARGIN = 0.4  # of the posterior's width, on each side of a close-up: the runs surround the posterior
_ROOM = 0.03  # of a close-up's width, for the dots at its ends
_WIDE_RANGE = 100  # the ratio of the largest value to the least, from which a log axis has two labels
_PANEL_SIZE, _LEAST_WIDTH = (3.0, 2.6), 7.0  # inches
_DOT = 18  # square points
_LEAST_DRAW, _LONE_DRAW = 3.5, 80  # points across a draw's dot
_POSTERIOR, _FAILED = "0.65", "#D55E00"


class _Scene(NamedTuple):
    """Points of the free η are in rows."""

    history: "History"
    names: list[str]
    draws: Array
    meaning: str  # of the draws
    box: Array  # the low and high ends of the close-up
    colours: ScalarMappable  # of the batches

    @property
    def near(self) -> Mask:
        """The runs that are within the close-up in every parameter."""
        return np.all((self.box[0] <= self.history.etas) & (self.history.etas <= self.box[1]), axis=1)


def runs(source: "Result | Emulator") -> Figure:
    """The runs that `emulate` made, coloured by batch, over the posterior; and the error of each one's prediction.

    Each pair of parameters has a panel of all the runs, and a close-up of those near the posterior. Beyond three
    parameters it shows only enough pairs to include each, the most correlated first. The last panel compares each
    run's error with that which the emulator expected before the run was made.

    Parameters
    ----------
    source
        What `Calibration.emulate` returned, or a result that used it. With the emulator alone, a few points from which
        it chose its runs stand for the posterior.
    """
    scene = _scene(*_read(source))
    pairs = _pairs(scene.draws)
    figure, wholes, close_ups, errors = _layout(len(pairs))
    legend: Legend = {}
    for pair, whole, close_up in zip(pairs, wholes, close_ups, strict=True):
        legend |= _whole(whole, scene, pair)
        _close_up(close_up, scene, pair)
    total = len(scene.history.batch)
    wholes[0].set_title(f"all {total} runs", loc="left", fontsize="medium")
    close_ups[0].set_title(f"the {scene.near.sum()} near the posterior", loc="left", fontsize="medium")
    legend |= _errors(errors, scene)
    figure.colorbar(
        scene.colours, ax=figure.axes, label="batch", ticks=MaxNLocator(integer=True), shrink=0.5, pad=0.02
    )
    return finish(figure, None, legend)


def _read(source: object) -> "tuple[Patchwork, Array | None]":
    """The runs, and a result's draws of the parameters that they varied."""
    from rkcal.simulators.emulator import Emulator  # these import scikit-learn
    from rkcal.simulators.placed import PlacedSimulator
    from rkcal.simulators.placed_emulator import PlacedEmulator

    if isinstance(source, PlacedEmulator):
        return source._patchwork, None
    if isinstance(source, Emulator):
        raise ValueError(
            "This emulator's runs were not placed by model.emulate(). Use rkcal.plot.loo for it."
        )
    if not isinstance(source, Result):
        raise TypeError("Pass what model.emulate() returned, or one result that used it.")
    simulator = source._problem.simulator.untransformed
    if not isinstance(simulator, PlacedSimulator):
        raise ValueError("This result's f is not an emulator from model.emulate(), so it has no placed runs.")
    etas = source._posterior.flat[:, source._problem.layout.eta]
    return simulator.patchwork, etas[:: math.ceil(len(etas) / _MOST_DRAWS), simulator.free]


def _scene(patchwork: "Patchwork", draws: Array | None) -> _Scene:
    names = patchwork.domain.parameters
    if not patchwork.domain.named.parameters:
        names = [f"η[{name}]" for name in names] if len(names) > 1 else ["η"]
    aims = np.vstack([piece.starts for piece in patchwork.pieces])
    shown, meaning = (aims, "where η may lie") if draws is None else (draws, "posterior")
    # A posterior may be far narrower than that for which the runs were placed.
    covered = np.vstack([aims, np.quantile(shown, [0.005, 0.995], axis=0)])
    margin = _MARGIN * np.ptp(covered, axis=0)
    box = np.array([covered.min(axis=0) - margin, covered.max(axis=0) + margin])
    everything = np.vstack([patchwork.history.etas, shown])
    box = np.clip(box, everything.min(axis=0), everything.max(axis=0))
    colours = ScalarMappable(Normalize(0, max(int(patchwork.history.batch.max()), 1)), "viridis_r")
    return _Scene(patchwork.history, [names[j] for j in patchwork.free], shown, meaning, box, colours)


def _pairs(draws: Array) -> list[Pair]:
    count = draws.shape[1]
    if count == 1:
        return [(0, None)]
    pairs = list(combinations(range(count), 2))
    if count <= _ALL_PAIRS:
        return [*pairs]
    with np.errstate(all="ignore"):  # a result may have fixed a parameter
        strength = np.nan_to_num(np.abs(np.corrcoef(draws.T)))
    unseen, chosen = set(range(count)), []
    while unseen:
        chosen.append(max(pairs, key=lambda pair: (len(unseen.intersection(pair)), strength[pair])))
        unseen -= set(chosen[-1])
    return [*sorted(chosen)]


def _layout(count: int) -> tuple[Figure, list[Axes], list[Axes], Axes]:
    """Each close-up is under its whole, or beside it if there is only one. The errors take the last row."""
    blocks = math.ceil(count / _MOST_COLUMNS)
    columns, rows = (2, 1) if count == 1 else (math.ceil(count / blocks), 2 * blocks)
    size = (max(_PANEL_SIZE[0] * columns + 1, _LEAST_WIDTH), _PANEL_SIZE[1] * (rows + 1) + 0.5)
    figure = plt.figure(figsize=size, layout="constrained")
    grid = figure.add_gridspec(rows + 1, columns)
    places = [(2 * (i // columns), i % columns) for i in range(count)]
    wholes = [figure.add_subplot(grid[place]) for place in places]
    below = [(0, 1)] if count == 1 else [(row + 1, column) for row, column in places]
    close_ups = [figure.add_subplot(grid[place]) for place in below]
    errors = figure.add_subplot(grid[-1, :])
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.locator_params(nbins=4)
        ax.ticklabel_format(scilimits=(-3, 5))
    return figure, wholes, close_ups, errors


def _whole(ax: Axes, scene: _Scene, pair: Pair) -> Legend:
    legend = _panel(ax, scene, pair, np.ones(len(scene.near), bool), _LEAST_DRAW)
    across, up = pair
    logarithmic = (scene.box[0] > 0) & _is_logarithmic(scene.history)
    if logarithmic[across]:
        ax.set_xscale("log")
    if up is not None and logarithmic[up]:
        ax.set_yscale("log")
    left, right = scene.box[:, across]
    bottom, top = (-0.5, scene.history.batch.max() + 0.5) if up is None else scene.box[:, up]
    frame = Rectangle((left, bottom), right - left, top - bottom, fill=False, linewidth=0.8, zorder=4)
    return legend | {"close-up": ax.add_patch(frame)}


def _is_logarithmic(history: "History") -> Mask:
    """For each parameter: whether its runs range widely, and its prior is nearer their middle on a log axis."""
    low, high = history.etas.min(axis=0), history.etas.max(axis=0)
    median = np.median(history.etas[history.batch == 0], axis=0)
    with np.errstate(all="ignore"):
        in_logs, plain = np.log(median / low) / np.log(high / low), (median - low) / (high - low)
    return (low > 0) & (high > _WIDE_RANGE * low) & (np.abs(in_logs - 0.5) < np.abs(plain - 0.5))


def _close_up(ax: Axes, scene: _Scene, pair: Pair) -> None:
    size = _LONE_DRAW / len(scene.draws) ** 0.45  # the fewer they are, the more ground each stands for
    _panel(ax, scene, pair, scene.near, max(size, _LEAST_DRAW))
    across, up = pair
    limits = scene.box + np.outer([-1, 1], _ROOM * np.ptp(scene.box, axis=0))
    ax.set_xlim(*limits[:, across])
    if up is not None:
        ax.set_ylim(*limits[:, up])


def _panel(ax: Axes, scene: _Scene, pair: Pair, shown: Mask, draw_size: float) -> Legend:
    history, (across, up) = scene.history, pair
    x, y = history.etas[:, across], history.batch.astype(float) if up is None else history.etas[:, up]
    ax.set(xlabel=literal(scene.names[across]), ylabel="batch" if up is None else literal(scene.names[up]))
    legend = _posterior(ax, scene, pair, draw_size)
    sound, failed = shown & ~history.failed, shown & history.failed
    _by_batch(ax, scene, x, y, sound)
    if failed.any():
        (legend["failed run"],) = ax.plot(x[failed], y[failed], "x", color=_FAILED, markersize=5, zorder=3)
    return legend


def _posterior(ax: Axes, scene: _Scene, pair: Pair, size: float) -> Legend:
    across, up = pair
    if up is None:
        density, edges = np.histogram(scene.draws[:, across], math.ceil(len(scene.draws) ** 0.5))
        heights = density / density.max() * max(int(scene.history.batch.max()), 1)
        ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        ax.use_sticky_edges = False
        return {scene.meaning: ax.stairs(heights, edges, fill=True, color=_POSTERIOR, alpha=0.6)}
    ax.plot(
        *scene.draws[:, [across, up]].T, "o", color=_POSTERIOR, alpha=0.3, markersize=size, markeredgewidth=0
    )
    return {scene.meaning: Line2D([], [], marker="o", linestyle="", color=_POSTERIOR)}


def _by_batch(ax: Axes, scene: _Scene, x: Array, y: Array, shown: Mask) -> None:
    colours = scene.colours.to_rgba(scene.history.batch)[shown]
    ax.scatter(x[shown], y[shown], _DOT, colours, edgecolors="black", linewidths=0.3, zorder=3)


def _errors(ax: Axes, scene: _Scene) -> Legend:
    history = scene.history
    numbers, predicted = np.arange(len(history.batch), dtype=float), np.isfinite(history.error)
    if not predicted.any():
        ax.text(0.5, 0.5, "No run was predicted before it was made.", ha="center", transform=ax.transAxes)
        ax.set_axis_off()
        return {}
    found, expected = history.error[predicted], history.expected_error[predicted]
    ax.vlines(numbers[predicted], expected, found, color=GUIDE, linewidth=0.7)
    (dashes,) = ax.plot(numbers[predicted], expected, "_", color="black", markersize=5)
    _by_batch(ax, scene, numbers, history.error, predicted)
    near = predicted & scene.near
    (rings,) = ax.plot(
        numbers[near], history.error[near], "ko", fillstyle="none", markersize=8, markeredgewidth=0.6
    )
    guide = ax.axhline(1, color=GUIDE, linestyle=":")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(yscale="log", xlabel="run", ylabel="error of its prediction")
    return {"expected error": dashes, "near the posterior": rings, "what the data can tell apart": guide}
