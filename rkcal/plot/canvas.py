"""Panels, colours and labels that all the figures share."""

import math
import textwrap
from collections.abc import Mapping
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rkcal.calibration.problem import Problem
from rkcal.calibration.result import Result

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
DATA: dict[str, Any] = {
    "color": "black",
    "marker": "o",
    "markersize": 3.2,
    "markeredgewidth": 0,
    "linestyle": "",
    "zorder": 5,
}


class Entry(NamedTuple):
    name: str
    result: Result
    colour: str


def entries(results: Any, same_columns: bool = True) -> list[Entry]:
    """Each kind of model keeps its colour. A second of one kind takes a colour that is not in use."""
    named = results if isinstance(results, Mapping) else {None: results}
    if not named or not all(isinstance(result, Result) for result in named.values()):
        raise TypeError("Pass a result from fit() or sample(), or a dict of them by name.")
    problems = [result._problem for result in named.values()]
    if same_columns and len({(*problem.inputs, None, *problem.y.names) for problem in problems}) > 1:
        raise ValueError("These results have different inputs or outputs. Plot them one at a time.")
    own = [COLOURS[problem.discrepancy, problem.constraint] for problem in problems]
    spare = [colour for colour in COLOURS.values() if colour not in own] + ["black"] * len(own)
    return [
        Entry(
            result._problem.title() if name is None else str(name),
            result,
            spare.pop(0) if own[i] in own[:i] else own[i],
        )
        for i, (name, result) in enumerate(named.items())
    ]


def literal(text: Any, width: int = 34) -> str:
    """A user's words, wrapped, and safe from Matplotlib's mathematics."""
    return textwrap.fill(str(text), width).replace("$", r"\$")


def output_name(problem: Problem, k: int) -> str:
    return problem.y.names[k] if problem.y.labels or len(problem.outputs) > 1 else "y"


def input_name(problem: Problem, j: int) -> str:
    assert problem.x is not None
    return problem.x.names[j] if problem.x.labels or problem.x.values.shape[1] > 1 else "x"


def panels(count: int, ax: Axes | None, per_row: int | None = None) -> tuple[Figure, list[Axes]]:
    if ax is not None:
        if count != 1 or not isinstance(ax, Axes):
            raise ValueError(
                f"ax takes one Matplotlib Axes, and this figure has {count} panel(s). Leave ax out."
            )
        figure = ax.get_figure(root=True)
        assert figure is not None
        return figure, [ax]
    columns = per_row if per_row and per_row <= 5 else math.ceil(count / math.ceil(count / 4))
    rows = math.ceil(count / columns)
    size = (6.0, 4.0) if count == 1 else (max(3.3 * columns, 6.6), 2.8 * rows + 0.5)
    figure = plt.figure(figsize=size, layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
        one.locator_params(nbins=5)
        one.ticklabel_format(scilimits=(-3, 5))
    return figure, axes


def finish(figure: Figure, ax: Axes | None, legend: dict[str, Any]) -> Figure:
    """Add the legend, outside the panels unless they are the user's."""
    handles, labels = list(legend.values()), [literal(label) for label in legend]
    if ax is not None:
        ax.legend(handles, labels, frameon=False, fontsize="small")
        return figure
    fitting = int(figure.get_figwidth() / (0.6 + 0.065 * np.mean([min(len(label), 34) for label in legend])))
    columns = math.ceil(len(labels) / math.ceil(len(labels) / max(fitting, 1)))
    figure.legend(handles, labels, loc="outside upper center", ncols=columns, frameon=False, fontsize="small")
    if "inline" in plt.get_backend():  # a notebook shows the figure that is returned, and would show it twice
        plt.close(figure)
    return figure


def keep_in_view(ax: Axes, essential: Any, bands: Any) -> None:
    """Show the bands, unless they are so wide that the data and the means would shrink to a line."""
    essential, bands = np.concatenate(essential), np.concatenate(bands)
    low, high = np.nanmin(essential), np.nanmax(essential)
    reach = max(high - low, 4 * np.nanmedian(np.abs(bands - (low + high) / 2)))
    low, high = min(low, max(np.nanmin(bands), low - reach)), max(high, min(np.nanmax(bands), high + reach))
    if np.isfinite(high - low) and high > low:
        ax.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
