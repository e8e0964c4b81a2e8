"""Predictions and discrepancies along the inputs."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from rkcal.core import Array
from rkcal.core.transforms import by_output
from rkcal.model.problem import Problem
from rkcal.plot.canvas import (
    GUIDE,
    Entry,
    Legend,
    Results,
    axis_scale,
    censoring,
    entries,
    finish,
    input_name,
    keep_in_view,
    literal,
    output_name,
    panels,
    percent,
    readings,
    scaled_name,
)

_GRID_POINTS = 121
_BAR_STRENGTH = 0.4  # the share of its colour that an interval's bar has, the rest being white
_DRAWABLE = 1e100  # Matplotlib drops a band with an infinite end
_CENSORED_ACROSS = {-1: ("<", "censored: at or below"), 1: (">", "censored: at or above")}  # y runs sideways


class _Slice(NamedTuple):
    """Rows of x that differ in one input."""

    column: int
    rows: Array

    @property
    def along(self) -> Array:
        return self.rows[:, self.column]


class _Band(NamedTuple):
    """Each as (output, point)."""

    mean: Array
    lower: Array
    upper: Array


def prediction(results: Results, *, level: float = 0.95, ax: Axes | None = None) -> Figure:
    """The data, the calibrated model (dashed), and the bias-corrected prediction with its band.

    Each output gets its own panels. With several inputs there is a slice along each, through the medians
    of the others, with the data moved onto it; and then predicted against observed. All is in y's units, on a
    log axis if the model takes the log of widely ranging data. A censored reading is a triangle that points to
    the side of the true one.
    """
    found = entries(results)
    problem = found[0].problem
    slices = _slices(found, "reality")
    against_observed = len(problem.inputs) > 1 or not slices
    per_output = len(slices) + int(against_observed)
    figure, axes = panels(per_output * len(problem.outputs), ax, per_output)
    legend: Legend = {}
    for i, one in enumerate(slices):
        legend |= _along(axes[i::per_output], found, one, "reality", level)
    if against_observed:
        legend = _against(axes[per_output - 1 :: per_output], found, level) | legend
    return finish(
        figure, ax, dict(sorted(legend.items(), key=lambda item: item[0].startswith(("data", "censored"))))
    )


def discrepancy(results: Results, *, level: float = 0.95, ax: Axes | None = None) -> Figure:
    """Trend plus discrepancy with its band, and the data less the calibrated model, along each input.

    All is on the scale of any transform, where a count of n stands at log(n + ½).
    """
    found = entries(results)
    problem = found[0].problem
    if not problem.inputs or not any(map(_corrects, found)):
        raise ValueError(
            "There is no discrepancy to plot: the model has discrepancy=None and no trend along x."
        )
    if any(entry.problem.transforms != problem.transforms for entry in found):
        raise ValueError(
            "These results have different transforms, so their discrepancies are on different scales. "
            "Plot them one at a time."
        )
    slices = _slices(found, "discrepancy")
    figure, axes = panels(len(slices) * len(problem.outputs), ax, len(slices))
    legend: Legend = {}
    for i, one in enumerate(slices):
        legend |= _along(axes[i :: len(slices)], found, one, "discrepancy", level)
    return finish(figure, ax, legend)


def _corrects(entry: Entry) -> bool:
    """Whether the model adds anything to f."""
    return bool(entry.problem.processes or entry.problem.trend.terms)


def _slices(found: list[Entry], of: str) -> list[_Slice]:
    """One along each input, as far as every f can be evaluated there."""
    sites = found[0].problem.sites
    middle = np.quantile(sites.rows, 0.5, axis=0, method="lower")
    slices = []
    for column in sites.active:
        levels = np.unique(sites.rows[:, column])
        is_switch = len(levels) == 2 and len(sites.active) > 1
        grid = levels if is_switch else np.linspace(levels[0], levels[-1], _GRID_POINTS)
        rows = np.tile(middle, (len(grid), 1))
        rows[:, column] = grid
        if of == "discrepancy" or all(_works(entry, rows) for entry in found):
            slices.append(_Slice(int(column), rows))
        elif len(sites.active) == 1:
            slices.append(_Slice(int(column), sites.rows))
    return slices


def _works(entry: Entry, rows: Array) -> bool:
    eta = entry.result._posterior.flat[0, entry.problem.layout.eta]
    entry.result._require_callables()
    try:
        return entry.problem.simulator.fresh().at(rows).values(eta) is not None
    except ValueError:
        return False


def _band(entry: Entry, rows: Array | None, of: str, level: float) -> _Band:
    found = entry.result.predict(rows, of=of, level=level)
    return _Band(*(found[name].values.reshape(found.sizes["point"], -1).T for name in _Band._fields))


def _shown_data(entry: Entry, one: _Slice, band: _Band, of: str, level: float) -> tuple[Array, str]:
    """The points to draw beside a band, as (output, row), and their label."""
    problem = entry.problem
    assert problem.x is not None
    is_moved = len(problem.inputs) > 1
    if of == "discrepancy":
        y, label = np.full(problem.y.values.T.shape, np.nan), "data − calibrated model"
        for output in problem.outputs:
            y[output.column, output.measured.rows] = output.measured.values
        y -= _on_model_scale(problem, _band(entry, None, "model", level).mean)
        if is_moved:
            y += _onto_slice(problem, one, band.mean, _band(entry, None, of, level).mean)
    else:
        y, label = problem.y.values.T, "data"
        if is_moved:
            curves = (
                _on_model_scale(problem, mean) for mean in (band.mean, _band(entry, None, of, level).mean)
            )
            moved = _on_model_scale(problem, y) + _onto_slice(problem, one, *curves)
            y = np.array([g.inverse(row) for g, row in zip(problem.transforms, moved, strict=True)])
    return y, label + (", moved onto the slice" if is_moved else "")


def _on_model_scale(problem: Problem, values: Array) -> Array:
    """From the user's units. Both are (output, point)."""
    return by_output([g.forward for g in problem.transforms], values.ravel()).reshape(values.shape)


def _onto_slice(problem: Problem, one: _Slice, on_slice: Array, at_data: Array) -> Array:
    """How far a prediction changes from each row of the data to its place on the slice, as (output, row)."""
    assert problem.x is not None
    return (
        np.array([np.interp(problem.x.values[:, one.column], one.along, curve) for curve in on_slice])
        - at_data
    )


def _along(axes: list[Axes], found: list[Entry], one: _Slice, of: str, level: float) -> Legend:
    """Draw one slice, with a panel for each output."""
    legend: Legend = {}
    essential: list[list[Array]] = [[] for _ in axes]
    ends: list[list[Array]] = [[] for _ in axes]
    for entry in found:
        problem = entry.problem
        assert problem.x is not None
        band = _band(entry, one.rows, of, level)
        y, data_label = _shown_data(entry, one, band, of, level)
        with_model = of == "reality" and problem.simulator.kind is not None and _corrects(entry)
        model = _band(entry, one.rows, "model", level).mean if with_model else band.mean
        for k, ax in enumerate(axes):
            lower, upper = np.clip([band.lower[k], band.upper[k]], -_DRAWABLE, _DRAWABLE)
            fill = _draw_band(ax, one.along, lower, upper, entry.colour, filled=entry is found[0])
            (line,) = ax.plot(one.along, band.mean[k], color=entry.colour)
            legend[f"{entry.name}, {percent(level)} band"] = (fill, line)
            if with_model:
                (legend[f"{entry.name}: model alone"],) = ax.plot(
                    one.along, model[k], "--", color=entry.colour, lw=1.1
                )
            x, sides = problem.x.values[:, one.column], censoring(problem, k)
            if of == "discrepancy" and len(found) > 1:  # each model leaves other residuals
                _add(legend, readings(ax, x, y[k], sides, data_label, entry.colour, alpha=0.7))
            elif entry is found[0]:
                _add(legend, readings(ax, x, y[k], sides, data_label))
            essential[k] += [band.mean[k], model[k], y[k]]
            ends[k] += [lower, upper]
    problem = found[-1].problem
    for k, ax in enumerate(axes):
        name = output_name(problem, k)
        if of == "discrepancy":
            ax.axhline(0, color=GUIDE, linewidth=0.8, zorder=0)
            name = f"discrepancy in {scaled_name(problem, k)}"
        elif axis_scale((entry.problem for entry in found), k) == "log":
            ax.set_yscale("log")
        ax.set(xlabel=literal(input_name(problem, one.column)), ylabel=literal(name, 28))
        keep_in_view(ax, essential[k], ends[k])
    return legend


def _add(legend: Legend, more: Legend) -> None:
    """A label keeps the first symbol that it was given."""
    legend |= {label: symbol for label, symbol in more.items() if label not in legend}


def _draw_band(
    ax: Axes, along: Array, lower: Array, upper: Array, colour: str, filled: bool
) -> PolyCollection:
    """Only one band of a panel may be filled, since overlapping fills blend into a third colour."""
    if filled:
        return ax.fill_between(along, lower, upper, color=colour, alpha=0.2, linewidth=0)
    return ax.fill_between(along, lower, upper, facecolor="none", edgecolor=colour, linewidth=0.7)


def _against(axes: list[Axes], found: list[Entry], level: float) -> Legend:
    """Predicted against observed; without inputs, each model's interval beside the measurements."""
    legend: Legend = {}
    problem = found[0].problem
    for number, entry in enumerate(found, 1):
        band = _band(entry, None, "reality", level)
        for k, ax in enumerate(axes):
            at = entry.problem.y.values[:, k] if problem.inputs else np.array([number])
            mean, lower, upper = (values[k, : len(at)] for values in band)
            # Opaque bars, each thinner than those beneath it, stay apart where they overlap.
            pale = 1 - _BAR_STRENGTH * (1 - np.array(to_rgb(entry.colour)))
            bars = ax.vlines(at, lower, upper, color=tuple(pale), linewidth=1.5 * (len(found) + 1 - number))
            sides = censoring(entry.problem, k) if problem.inputs else np.zeros(1, np.intp)
            (centres,) = ax.plot(at[sides == 0], mean[sides == 0], "o", color=entry.colour, markersize=3)
            for side, (marker, meaning) in _CENSORED_ACROSS.items():
                if side in sides:
                    own = sides == side
                    (legend[meaning],) = ax.plot(
                        at[own], mean[own], marker, color=entry.colour, markersize=5, fillstyle="none"
                    )
            legend[f"{entry.name}, {percent(level)} band"] = (bars, centres)
    for k, ax in enumerate(axes):
        y, name = problem.y.values[:, k], output_name(problem, k)
        if axis_scale((entry.problem for entry in found), k) == "log":
            ax.set(xscale="log" if problem.inputs else "linear", yscale="log")
        if problem.inputs:
            diagonal = [np.nanmin(y), np.nanmax(y)]
            ax.plot(diagonal, diagonal, color=GUIDE, linewidth=0.8, zorder=0)
            ax.set(xlabel=literal(f"observed {name}"), ylabel=literal(f"predicted {name}", 28))
        else:
            legend |= readings(ax, np.zeros(len(y)), y, censoring(problem, k), "data")
            ax.set(xticks=[], xlim=(-1, len(found) + 1), ylabel=literal(name, 28))
    return legend
