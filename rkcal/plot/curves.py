"""Predictions and discrepancies along the inputs."""

from collections.abc import Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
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
    category_of,
    censoring,
    entries,
    finish,
    height_with_levels,
    input_name,
    keep_in_view,
    literal,
    name_levels,
    output_name,
    panels,
    percent,
    positions,
    readings,
    scaled_name,
)
from rkcal.plot.slices import Panel, Slice, panels_along_inputs, panels_by_level

_DODGE = 0.6  # the share of the room between two levels that several results spread over
_BAR_STRENGTH = 0.4  # the share of its colour that an interval's bar has, the rest being white
_DRAWABLE = 1e100  # Matplotlib drops a band with an infinite end
_CENSORED_ACROSS = {-1: ("<", "censored: at or below"), 1: (">", "censored: at or above")}  # y runs sideways


class _Band(NamedTuple):
    """Each as (output, point)."""

    mean: Array
    lower: Array
    upper: Array


class _Curves(NamedTuple):
    """What one model draws on one slice."""

    entry: Entry
    band: _Band
    model: Array | None  # f alone, as (output, point), if that is drawn too
    data: Array  # (output, row), for all the rows
    data_label: str


class _Drawn(NamedTuple):
    """What one slice adds to a panel."""

    legend: Legend
    essential: list[Array]  # heights that must stay in view
    ends: list[Array]  # those of the bands


def prediction(results: Results, *, by: Any = None, level: float = 0.95, ax: Axes | None = None) -> Figure:
    """The data, the calibrated model (dashed), and the bias-corrected prediction with its band.

    Each output gets its own panels. With several inputs there is a curve along each, with the others held at their
    medians, and a category at the level in the title. Each data point is shifted by as much as that changes its
    prediction. A last panel has predicted against observed. All is in y's units, on a
    log axis if the model takes the log of widely ranging data. A censored reading is a triangle that points to
    the side of the true one. A category has an interval at each level.

    `by` names a column of x, and draws a panel for each of its levels, up to 48 panels. Each runs along the input
    that has most values within the levels. The other inputs, such as a dose, are at that level's own medians.
    Levels of another category within it, such as the cells of a batch, get a curve each, up to 8.
    """
    found = entries(results)
    problem = found[0].problem
    shown = panels_along_inputs(found, "reality") if by is None else panels_by_level(found, by)
    against_observed = by is None and (len(problem.sites.varying) > 1 or not shown)
    per_output = len(shown) + int(against_observed)
    height = height_with_levels(found, {one.column for one in shown})
    figure, axes = panels(per_output * len(problem.outputs), ax, per_output, height)
    legend = _draw_panels(axes, per_output, found, shown, "reality", level)
    if by is not None:
        for start in range(0, len(axes), per_output):
            _same_limits(axes[start : start + per_output])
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
    shown = panels_along_inputs(found, "discrepancy") if problem.x is not None else []
    if not shown or not any(map(_corrects, found)):
        raise ValueError(
            "There is no discrepancy to plot: the model has discrepancy=None and no trend along x."
        )
    if any(entry.problem.transforms != problem.transforms for entry in found):
        raise ValueError(
            "These results have different transforms, so their discrepancies are on different scales. "
            "Plot them one at a time."
        )
    height = height_with_levels(found, {one.column for one in shown})
    figure, axes = panels(len(shown) * len(problem.outputs), ax, len(shown), height)
    return finish(figure, ax, _draw_panels(axes, len(shown), found, shown, "discrepancy", level))


def _corrects(entry: Entry) -> bool:
    """Whether the model adds anything to f."""
    return bool(entry.problem.processes or entry.problem.trend.terms)


def _same_limits(axes: list[Axes]) -> None:
    limits = np.array([ax.get_ylim() for ax in axes])
    for ax in axes:
        ax.set_ylim(limits.min(), limits.max())


def _band(entry: Entry, rows: Array | None, of: str, level: float) -> _Band:
    x, new = entry.problem.x, rows
    if rows is not None and x is not None and not all(one.numeric for one in x.categories.values()):
        new = x.like(rows)  # type: ignore[assignment]
    found = entry.result.predict(new, of=of, level=level)
    return _Band(*(found[name].values.reshape(found.sizes["point"], -1).T for name in _Band._fields))


def _bands(entry: Entry, slices: list[Slice], of: str, level: float) -> list[_Band]:
    """On each slice. Those of levels are many, and are predicted together."""
    if not slices[0].within:
        return [_band(entry, one.rows, of, level) for one in slices]
    whole = np.array(_band(entry, np.vstack([one.rows for one in slices]), of, level))
    starts = np.cumsum([len(one.rows) for one in slices])[:-1]
    return [_Band(*part) for part in np.split(whole, starts, axis=-1)]


def _curves(entry: Entry, slices: list[Slice], of: str, level: float) -> list[_Curves]:
    """For each slice."""
    problem = entry.problem
    bands = _bands(entry, slices, of, level)
    models: list[Array | None] = [None] * len(slices)
    if of == "reality" and problem.simulator.kind is not None and _corrects(entry):
        models = [band.mean for band in _bands(entry, slices, "model", level)]
    y, label = problem.y.values.T, "data"
    if of == "discrepancy":
        y, label = np.full(y.shape, np.nan), "data − calibrated model"
        for output in problem.outputs:
            y[output.column, output.measured.rows] = output.measured.values
        y -= _on_model_scale(problem, _band(entry, None, "model", level).mean)
    data = [y] * len(slices)
    if any(one.moves_data for one in slices):
        at_data, label = (
            _band(entry, None, of, level).mean,
            f"{label}, shifted to where the other inputs are held",
        )
        data = [
            _moved(problem, one, y, band.mean, at_data, of) for one, band in zip(slices, bands, strict=True)
        ]
    return [_Curves(entry, *own, label) for own in zip(bands, models, data, strict=True)]


def _moved(problem: Problem, one: Slice, y: Array, on_slice: Array, at_data: Array, of: str) -> Array:
    """The data, each moved as far as the prediction moves on the way to the slice."""
    if of == "discrepancy":
        return y + _onto_slice(problem, one, on_slice, at_data)
    y, on_slice, at_data = (_on_model_scale(problem, values) for values in (y, on_slice, at_data))
    moved = y + _onto_slice(problem, one, on_slice, at_data)
    return np.array([g.inverse(row) for g, row in zip(problem.transforms, moved, strict=True)])


def _on_model_scale(problem: Problem, values: Array) -> Array:
    """From the user's units. Both are (output, point)."""
    return by_output([g.forward for g in problem.transforms], values.ravel()).reshape(values.shape)


def _onto_slice(problem: Problem, one: Slice, on_slice: Array, at_data: Array) -> Array:
    """How far a prediction changes from each row of the data to its place on the slice, as (output, row)."""
    assert problem.x is not None
    return (
        np.array([np.interp(problem.x.values[:, one.column], one.along, curve) for curve in on_slice])
        - at_data
    )


def _draw_panels(
    axes: list[Axes], per_output: int, found: list[Entry], shown: list[Panel], of: str, level: float
) -> Legend:
    legend: Legend = {}
    slices = [one for panel in shown for one in panel.slices]
    by_slice = zip(*(_curves(entry, slices, of, level) for entry in found if slices), strict=True)
    for i, panel in enumerate(shown):
        curves = list(islice(by_slice, len(panel.slices)))
        for output, ax in enumerate(axes[i::per_output]):
            drawn = [
                _draw_slice(ax, own, one, output, of, level)
                for own, one in zip(curves, panel.slices, strict=True)
            ]
            _frame(ax, found, panel, drawn, output, of)
            for one in drawn:
                legend |= one.legend
    return legend


def _draw_slice(ax: Axes, shown: Sequence[_Curves], one: Slice, k: int, of: str, level: float) -> _Drawn:
    """Draw output `k` along one slice."""
    category = category_of([curves.entry for curves in shown], one.column)
    along = positions(category, one.along)
    is_discrete = category is not None or len(along) == 1
    legend: Legend = {}
    essential, ends = [], []
    for number, (entry, band, model, y, data_label) in enumerate(shown):
        assert entry.problem.x is not None
        lower, upper = np.clip([band.lower[k], band.upper[k]], -_DRAWABLE, _DRAWABLE)
        if is_discrete:
            at = along + _DODGE * ((number + 0.5) / len(shown) - 0.5)
            interval: Artist = ax.vlines(at, lower, upper, color=_pale(entry.colour), linewidth=4)
            (line,) = ax.plot(at, band.mean[k], "_", color=entry.colour, markersize=9, markeredgewidth=1.8)
        else:
            at, interval = along, _draw_band(ax, along, lower, upper, entry.colour, filled=not number)
            (line,) = ax.plot(at, band.mean[k], color=entry.colour)
        legend[f"{entry.name}, {percent(level)} band"] = (interval, line)
        if model is not None:
            style, label = ("x", "model alone, at a level") if is_discrete else ("--", "model alone")
            (legend[f"{entry.name}: {label}"],) = ax.plot(at, model[k], style, color=entry.colour, lw=1.1)
            essential.append(model[k])
        own = one.shows(entry.problem.x.values)
        points = positions(category, entry.problem.x.values[own, one.column]), y[k, own]
        sides = censoring(entry.problem, k)[own]
        if of == "discrepancy" and len(shown) > 1:  # each model leaves other residuals
            _add(legend, readings(ax, *points, sides, data_label, entry.colour, alpha=0.7))
        elif not number:
            _add(legend, readings(ax, *points, sides, data_label))
        essential += [band.mean[k], y[k, own]]
        ends += [lower, upper]
    if one.name:
        end = along[-1], shown[0].band.mean[k, -1]
        ax.annotate(
            literal(one.name, 16), end, (4, 0), textcoords="offset points", fontsize="x-small", va="center"
        )
    return _Drawn(legend, essential, ends)


def _frame(ax: Axes, found: list[Entry], panel: Panel, drawn: list[_Drawn], k: int, of: str) -> None:
    """A panel's labels and limits."""
    category, first = category_of(found, panel.column), panel.slices[0]
    problem = found[-1].problem
    name = output_name(problem, k)
    if of == "discrepancy":
        ax.axhline(0, color=GUIDE, linewidth=0.8, zorder=0)
        name = f"discrepancy in {scaled_name(problem, k)}"
    elif axis_scale((entry.problem for entry in found), k) == "log":
        ax.set_yscale("log")
    ax.set(xlabel=literal(input_name(problem, panel.column)), ylabel=literal(name, 28))
    if panel.title:
        ax.set_title(literal(panel.title), fontsize="medium")
    if panel.column in first.within:  # the title names its only level
        (place,) = positions(category, first.along)
        ax.set(xticks=[], xlabel="", xlim=(place - 1, place + 1))
    elif category is not None:
        name_levels(ax, category)
    keep_in_view(
        ax, [own for one in drawn for own in one.essential], [own for one in drawn for own in one.ends]
    )


def _pale(colour: str) -> tuple[float, float, float]:
    """Opaque, so that bars stay apart where they overlap."""
    red, green, blue = 1 - _BAR_STRENGTH * (1 - np.array(to_rgb(colour)))
    return red, green, blue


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
    has_inputs = len(problem.sites.varying) > 0
    for number, entry in enumerate(found, 1):
        band = _band(entry, None, "reality", level)
        for k, ax in enumerate(axes):
            at = entry.problem.y.values[:, k] if has_inputs else np.array([number])
            mean, lower, upper = (values[k, : len(at)] for values in band)
            width = 1.5 * (len(found) + 1 - number)  # thinner than those beneath it
            bars = ax.vlines(at, lower, upper, color=_pale(entry.colour), linewidth=width)
            sides = censoring(entry.problem, k) if has_inputs else np.zeros(1, np.intp)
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
            ax.set(xscale="log" if has_inputs else "linear", yscale="log")
        if has_inputs:
            diagonal = [np.nanmin(y), np.nanmax(y)]
            ax.plot(diagonal, diagonal, color=GUIDE, linewidth=0.8, zorder=0)
            ax.set(xlabel=literal(f"observed {name}"), ylabel=literal(f"predicted {name}", 28))
        else:
            legend |= readings(ax, np.zeros(len(y)), y, censoring(problem, k), "data")
            ax.set(xticks=[], xlim=(-1, len(found) + 1), ylabel=literal(name, 28))
    return legend
