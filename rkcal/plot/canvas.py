"""Panels, colours and labels that all the figures share."""

import math
import textwrap
from collections.abc import Iterable, Mapping
from typing import Literal, NamedTuple, cast

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend as DrawnLegend
from matplotlib.lines import Line2D

from rkcal._tables.categories import Category
from rkcal.core import Array, Index
from rkcal.model.problem import Problem
from rkcal.plot.latex import for_latex
from rkcal.results.result import Result

Results = Result | Mapping[str, Result]
Legend = dict[str, Artist | tuple[Artist, ...]]  # by label; a tuple is drawn as one symbol

# Okabe and Ito's palette, by discrepancy and constraint.
COLOURS = {
    ("rational", None): "#0072B2",
    ("stationary", None): "#D55E00",
    ("rational", "orthogonal"): "#009E73",
    ("stationary", "orthogonal"): "#CC79A7",
    ("rational", "scaled"): "#56B4E9",
    ("stationary", "scaled"): "#E69F00",
    (None, None): "#555555",
}
GUIDE = "0.6"  # the grey of a line that only guides the eye
ROW = -1  # in place of a column of x: the rows' own numbers
CROWDED = 400  # points along an input, beyond which it needs a wide panel, thin lines and small dots

_LABEL_WIDTH = 34  # characters
_MOST_TICKS, _TICK_WIDTH = 15, 16  # levels named on an axis, and the characters of each
_AXIS_WIDTH = 30  # characters that fit side by side under a panel
_MOST_COLUMNS, _USUAL_COLUMNS = 5, 4
_LONE_SIZE, _PANEL_SIZE, _WIDE_SIZE = (6.0, 4.0), (3.3, 2.8), (10.0, 3.0)  # inches
_SYMBOL_WIDTH, _CHARACTER_WIDTH = 0.6, 0.065  # inches, in the legend
_MOST_VECTOR_DOTS = 2000  # more are rasterised, to keep files small
_MOST_WIDE_PANELS = 4
_LEAST_DOT, _LEGEND_DOT = 0.9, 3.0  # points across
_WIDE_RANGE = 20  # the ratio of the largest reading to the least, from which a log axis reads better
_CENSORED = {-1: ("v", "censored: at or below"), 1: ("^", "censored: at or above")}


class Entry(NamedTuple):
    name: str
    result: Result
    colour: str
    shift: Array | float = 0.0  # for each column of x: it makes dates count from those of the first result

    @property
    def problem(self) -> Problem:
        return self.result._problem

    @property
    def x(self) -> Array:
        """Its rows, with that shift."""
        assert self.problem.x is not None
        return self.problem.x.values + self.shift

    def along(self, column: int) -> Array:
        return np.arange(len(self.problem.y.values), dtype=float) if column == ROW else self.x[:, column]


def entries(results: Results, same_columns: bool = True) -> list[Entry]:
    """Each kind of model keeps its colour. A second of one kind takes a colour that is not in use."""
    named = list(results.items()) if isinstance(results, Mapping) else [(None, results)]
    if not named or not all(isinstance(result, Result) for _, result in named):
        raise TypeError("Pass a result from fit() or sample(), or a dict of them by name.")
    problems = [result._problem for _, result in named]
    if same_columns and len(set(map(_columns, problems))) > 1:
        raise ValueError("These results have different inputs or outputs. Plot them one at a time.")
    if same_columns and len(set(map(_coded_labels, problems))) > 1:
        raise ValueError(
            "These results have different levels, or the same in another order. Plot them one at a time."
        )
    colours = distinct_colours(
        [COLOURS[one.discrepancy.form, one.discrepancy.constraint] for one in problems]
    )
    shifts = [_shift(one, problems[0]) if same_columns else 0.0 for one in problems]
    return [
        Entry(result._problem.title() if name is None else str(name), result, colour, shift)
        for (name, result), colour, shift in zip(named, colours, shifts, strict=True)
    ]


def _shift(problem: Problem, first: Problem) -> Array | float:
    if problem.x is None or first.x is None or not (problem.x.clocks or first.x.clocks):
        return 0.0
    own, others = ({j: clock.noun for j, clock in x.clocks.items()} for x in (problem.x, first.x))
    if own != others:
        raise ValueError("These results have different kinds of times in x. Plot them one at a time.")
    shift = np.zeros(len(problem.x.names))
    for j, clock in problem.x.clocks.items():
        shift[j] = clock.days_since_1970 - first.x.clocks[j].days_since_1970
    return shift


def _columns(problem: Problem) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names of the inputs that vary, and of the outputs."""
    inputs = () if problem.x is None else tuple(problem.x.names[j] for j in problem.sites.varying)
    return inputs, tuple(problem.y.names)


def _coded_labels(problem: Problem) -> tuple[tuple[str, ...], ...]:
    """Those of each category whose codes mean nothing by themselves."""
    categories = () if problem.x is None else problem.x.categories.values()
    return tuple(tuple(one.texts) for one in categories if not one.numeric)


def category_of(found: Iterable[Entry], column: int) -> Category | None:
    """That of a column of x, if any of the models takes it for one."""
    tables = [entry.problem.x for entry in found if entry.problem.x is not None]
    return next((x.categories[column] for x in tables if column in x.categories), None)


def name_levels(ax: Axes, category: Category) -> None:
    """Along the horizontal axis, as many as can be read."""
    ticks, texts, upright = _ticks(category)
    width = _TICK_WIDTH if len(texts) <= _MOST_TICKS // 2 else _LABEL_WIDTH  # two lines need twice the room
    ax.set_xticks(ticks, [literal(text, width) for text in texts], rotation=90 if upright else 0)
    ax.set_xlim(-0.6, len(category) - 0.4)


def height_with_levels(found: list[Entry], columns: Iterable[int]) -> float:
    """That of a panel, in inches, with room for the labels of any category among these columns."""
    ticks = [_ticks(category) for j in columns if (category := category_of(found, j))]
    longest = max((len(text) for _, texts, upright in ticks if upright for text in texts), default=0)
    return _PANEL_SIZE[1] + _CHARACTER_WIDTH * min(longest, _LABEL_WIDTH)


def _ticks(category: Category) -> tuple[range, list[str], bool]:
    """The levels to name, their labels, and whether those are too long to stand side by side."""
    ticks = range(0, len(category), math.ceil(len(category) / _MOST_TICKS))
    texts = [category.texts[i] for i in ticks]
    return ticks, texts, len(texts) * (max(map(len, texts)) + 0.5) > _AXIS_WIDTH


def distinct_colours(wanted: list[str]) -> list[str]:
    """The wanted colours, with each repeat replaced by one that nobody wants, or at last by black."""
    unused = (colour for colour in COLOURS.values() if colour not in wanted)
    return [next(unused, "black") if colour in wanted[:i] else colour for i, colour in enumerate(wanted)]


def literal(text: object, width: int = _LABEL_WIDTH) -> str:
    """Plain words, wrapped, and safe from Matplotlib's mathematics, or from LaTeX under `text.usetex`."""
    wrapped = textwrap.fill(str(text), width)
    return for_latex(wrapped) if plt.rcParams["text.usetex"] else wrapped.replace("$", r"\$")


def percent(level: float) -> str:
    """With all the digits that the level has, as "99.7%"."""
    return f"{100 * level:.12g}%"


def output_name(problem: Problem, column: int) -> str:
    return problem.y.names[column] if problem.y.labels or len(problem.outputs) > 1 else "y"


def scaled_name(problem: Problem, column: int) -> str:
    """The output on its transform's scale, such as "log(y)"."""
    name, transform = output_name(problem, column), problem.transforms[column].name
    return f"{transform}({name})" if transform else name


def axis_scale(problems: Iterable[Problem], column: int) -> Literal["log", "linear"]:
    """For an output in the user's units: logarithmic if every model takes its log, and its readings range widely."""
    for problem in problems:
        readings = problem.noises[column].measured.readings
        if problem.transforms[column].name != "log" or not 0 < _WIDE_RANGE * readings.min() < readings.max():
            return "linear"
    return "log"


def censoring(problem: Problem, column: int) -> Index:
    """For each row of y: −1 or +1 if the true reading is at or beyond the given one, and else 0."""
    noise, sides = problem.noises[column], np.zeros(len(problem.y.values), np.intp)
    sides[noise.measured.rows] = noise.censored
    return sides


def input_name(problem: Problem, column: int) -> str:
    assert problem.x is not None
    return problem.x.names[column] if problem.x.labels or len(problem.x.names) > 1 else "x"


def dots(
    ax: Axes, x: Array, y: Array, colour: str = "black", alpha: float = 1.0, size: float = 3.2
) -> Line2D:
    """Data points, above everything else."""
    rasterized = np.size(y) > _MOST_VECTOR_DOTS
    (line,) = ax.plot(
        x,
        y,
        "o",
        color=colour,
        alpha=alpha,
        markersize=size,
        markeredgewidth=0,
        zorder=5,
        rasterized=rasterized,
    )
    return line


def dot_size(count: int, usual: float = 3.2) -> float:
    """The more dots there are, the smaller."""
    return float(max(usual * min(CROWDED / max(count, 1), 1) ** 0.3, _LEAST_DOT))


def readings(
    ax: Axes,
    x: Array,
    y: Array,
    sides: Index,
    label: str,
    colour: str = "black",
    alpha: float = 1.0,
    size: float = 3.2,
) -> Legend:
    """`dots`, of which the censored ones are open triangles that point to the side of the true reading."""
    legend: Legend = {label: dots(ax, x[sides == 0], y[sides == 0], colour, alpha, size)}
    for side, (marker, meaning) in _CENSORED.items():
        if side in sides:
            line = dots(ax, x[sides == side], y[sides == side], colour, alpha, 1.5 * size)
            line.set(marker=marker, markerfacecolor="none", markeredgewidth=0.8)
            legend[meaning] = line
    return legend


def panels(
    count: int, ax: Axes | None, per_row: int = 0, least_height: float = 0, wide: bool = False
) -> tuple[Figure, list[Axes]]:
    """A new figure of so many panels, `per_row` to a row if that is given and fits; or else the user's `ax`.

    `least_height` is that of a panel, in inches. A few `wide` panels are stacked.
    """
    if ax is not None:
        if count != 1 or not isinstance(ax, Axes):
            raise ValueError(
                f"ax takes one Matplotlib Axes, and this figure has {count} panel(s). Leave ax out."
            )
        figure = ax.get_figure(root=True)
        assert figure is not None
        return figure, [ax]
    columns = (
        per_row if 1 < per_row <= _MOST_COLUMNS else math.ceil(count / math.ceil(count / _USUAL_COLUMNS))
    )
    rows = math.ceil(count / columns)
    width, height = _PANEL_SIZE
    size = (width * max(columns, 2), max(height, least_height) * rows + 0.5)
    if count == 1:
        size = (_LONE_SIZE[0], max(_LONE_SIZE[1], least_height))
    if wide and count <= _MOST_WIDE_PANELS:
        rows, columns, size = count, 1, (_WIDE_SIZE[0], _WIDE_SIZE[1] * count + 0.8)
    figure = plt.figure(figsize=size, layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
        one.locator_params(nbins=5)
        one.ticklabel_format(scilimits=(-3, 5))
    return figure, axes


def finish(figure: Figure, ax: Axes | None, legend: Legend) -> Figure:
    """Add the legend, outside the panels unless they are the user's."""
    handles, labels = list(legend.values()), [literal(label) for label in legend]
    if ax is not None:
        theirs = [(handle, label) for handle, label in _legend_entries(ax) if label not in labels]
        drawn = ax.legend(
            [handle for handle, _ in theirs] + handles,
            [label for _, label in theirs] + labels,
            frameon=False,
            fontsize="small",
        )
        _legible(drawn)
        return figure
    entry_width = _SYMBOL_WIDTH + _CHARACTER_WIDTH * np.mean(
        [min(len(label), _LABEL_WIDTH) for label in legend]
    )
    rows = math.ceil(len(labels) / max(int(figure.get_figwidth() / entry_width), 1))
    columns = math.ceil(len(labels) / rows)
    symbols = cast(list[Artist], handles)  # Matplotlib's stubs leave out the tuples that it takes
    _legible(
        figure.legend(
            symbols, labels, loc="outside upper center", ncols=columns, frameon=False, fontsize="small"
        )
    )
    if "inline" in plt.get_backend():  # a notebook shows the figure that is returned, and would show it twice
        plt.close(figure)
    return figure


def _legible(legend: DrawnLegend) -> None:
    """The smallest dots would vanish from a legend."""
    for line in legend.get_lines():
        line.set_markersize(max(line.get_markersize(), _LEGEND_DOT))


def _legend_entries(ax: Axes) -> list[tuple[Artist, str]]:
    """What the user's panel already explains in a legend, and any other labelled artists."""
    shown = []
    legend = ax.get_legend()
    if legend is not None:
        pairs = zip(legend.legend_handles, legend.get_texts(), strict=True)
        shown = [(handle, text.get_text()) for handle, text in pairs if handle is not None]
    labelled = list(zip(*ax.get_legend_handles_labels(), strict=True))
    # The artists themselves draw a better symbol than the legend's copies, as for error bars.
    artists = {label: handle for handle, label in labelled}
    known = {label for _, label in shown}
    kept = [(artists.get(label, handle), label) for handle, label in shown]
    return kept + [(handle, label) for handle, label in labelled if label not in known]


def keep_in_view(ax: Axes, essential: list[Array], bands: list[Array]) -> None:
    """Show the bands, unless they are so wide that the `essential` values would shrink to a line."""
    scale = ax.yaxis.get_transform()
    shown, ends = (scale.transform(np.concatenate(values)) for values in (essential, bands))
    low, high = np.nanmin(shown), np.nanmax(shown)
    room = max(high - low, 4 * np.nanmedian(np.abs(ends - (low + high) / 2)))
    bottom = np.clip(np.nanmin(ends), low - room, low)
    top = np.clip(np.nanmax(ends), high, high + room)
    if np.isfinite(top - bottom) and top > bottom:
        margin = 0.05 * (top - bottom)
        ax.set_ylim(*scale.inverted().transform(np.array([bottom - margin, top + margin])))
