"""Predictions and discrepancies along the inputs."""

from collections.abc import Sequence
from itertools import islice
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from rkcal.core import Array, Index, Mask
from rkcal.core.transforms import by_output
from rkcal.model.problem import Problem
from rkcal.plot import envelopes
from rkcal.plot.axis import Axis
from rkcal.plot.canvas import (
    CROWDED,
    GUIDE,
    Entry,
    Legend,
    Results,
    axis_scale,
    censoring,
    dot_size,
    dots,
    entries,
    finish,
    height_with_levels,
    keep_in_view,
    literal,
    output_name,
    panels,
    percent,
    readings,
    scaled_name,
)
from rkcal.plot.slices import Panel, Slice, panels_along_inputs, panels_by_level
from rkcal.plot.tracks import on_track, past_warm_up, track

_DODGE = 0.6  # the share of the room between two levels that several results spread over
_BAR_STRENGTH = 0.4  # the share of its colour that an interval's bar has, the rest being white
_MOST_SMOOTH, _THIN = 600, 0.8  # the points of a curve, beyond which it may be jagged; and its width then
_MUTED = 0.15  # the share of its colour that a jagged line of the model alone has
_MOST_SWINGS, _TRANSLUCENT = 150, 0.45  # of an opaque line over its whole range; and the opacity of others
_MULTITUDE = 5000  # data points in a panel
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
    along: Array  # NaN where the curve breaks
    band: _Band
    model: Array | None  # f alone, as (output, point), if that is drawn too
    data: Array  # (output, row), for all the rows
    data_label: str
    framed: Mask  # the points that set the limits: all but the warm-up of a series


class _Drawn(NamedTuple):
    """What one slice adds to a panel."""

    legend: Legend
    essential: list[Array]  # heights that must stay in view
    ends: list[Array]  # those of the bands
    places: list[Array]  # along the axis, of all but a warm-up
    has_warm_up: bool


def prediction(results: Results, *, by: Any = None, level: float = 0.95, ax: Axes | None = None) -> Figure:
    """The data, the calibrated model (dashed), and the bias-corrected prediction with its band.

    Each output gets its own panels. With several inputs there is a curve along each, with the others held at their
    medians, and a category at the level in the title. Each data point is shifted by as much as that changes its
    prediction. A last panel has predicted against observed. All is in y's units, on a log axis if the model takes
    the log of widely ranging data. A censored reading is a triangle that points to the side of the true one.
    A category has an interval at each level.

    With `series=True` there is one panel, along the time and at the table's own rows. The curve and its band run
    through any gaps. A long curve is reduced to its extremes in each of 1,500 bins, so no peak is lost.
    The limits leave out a warm-up before the first measurement, and take in any forecast after the last.

    `by` names a column of x, and draws a panel for each of its levels, up to 48 panels. Each runs along the input
    that has most values within the levels. The other inputs, such as a dose, are at that level's own medians.
    Levels of another category within it, such as the cells of a batch, get a curve each, up to 8.
    """
    found = entries(results)
    problem = found[0].problem
    shown = panels_along_inputs(found, "reality") if by is None else panels_by_level(found, by)
    has_several = len(problem.sites.varying) > 1 and not any(entry.problem.sites.series for entry in found)
    against_observed = by is None and (has_several or not shown)
    per_output = len(shown) + int(against_observed)
    height = height_with_levels(found, {one.column for one in shown})
    figure, axes = panels(
        per_output * len(problem.outputs),
        ax,
        per_output,
        height,
        _is_long(found, shown) and not against_observed,
    )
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
    figure, axes = panels(len(shown) * len(problem.outputs), ax, len(shown), height, _is_long(found, shown))
    return finish(figure, ax, _draw_panels(axes, len(shown), found, shown, "discrepancy", level))


def _corrects(entry: Entry) -> bool:
    """Whether the model adds anything to f."""
    return bool(entry.problem.processes or entry.problem.trend.terms)


def _is_long(found: list[Entry], shown: list[Panel]) -> bool:
    """Whether every panel has many rows of data along a time."""
    x = found[0].problem.x
    return x is not None and all(
        (one.at_data or one.column in x.clocks) and one.shows(x.values).sum() > CROWDED
        for panel in shown
        for one in panel.slices
    )


def _same_limits(axes: list[Axes]) -> None:
    limits = np.array([ax.get_ylim() for ax in axes])
    for ax in axes:
        ax.set_ylim(limits.min(), limits.max())


def _band(entry: Entry, rows: Array | None, of: str, level: float) -> _Band:
    x, new = entry.problem.x, rows
    if (
        rows is not None
        and x is not None
        and (x.clocks or not all(one.numeric for one in x.categories.values()))
    ):
        new = x.like(rows - entry.shift)  # type: ignore[assignment]
    found = entry.result.predict(new, of=of, level=level)
    return _Band(*(found[name].values.reshape(found.sizes["point"], -1).T for name in _Band._fields))


def _bands(entry: Entry, slices: list[Slice], of: str, level: float) -> list[_Band]:
    """On each slice. Those of levels are many, and are predicted together."""
    if slices[0].at_data:
        whole = np.array(_band(entry, None, of, level))
        return [_Band(*on_track(whole, _track(entry, one))) for one in slices]
    if not slices[0].within:
        return [_band(entry, one.rows, of, level) for one in slices]
    whole = np.array(_band(entry, np.vstack([one.rows for one in slices]), of, level))
    starts = np.cumsum([len(one.rows) for one in slices])[:-1]
    return [_Band(*part) for part in np.split(whole, starts, axis=-1)]


def _track(entry: Entry, one: Slice) -> Index:
    return track(entry, one.column, one.shows(entry.x))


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
        at_data = _band(entry, None, of, level).mean
        label += ", shifted to where the other inputs are held"
        data = [
            _moved(entry, one, y, band.mean, at_data, of) for one, band in zip(slices, bands, strict=True)
        ]
    along = [
        on_track(entry.along(one.column), _track(entry, one)) if one.at_data else one.along for one in slices
    ]
    framed = [
        past_warm_up(problem, _track(entry, one)) if one.at_data else np.ones(len(one.along), bool)
        for one in slices
    ]
    return [
        _Curves(entry, at, band, model, own, label, kept)
        for at, band, model, own, kept in zip(along, bands, models, data, framed, strict=True)
    ]


def _moved(entry: Entry, one: Slice, y: Array, on_slice: Array, at_data: Array, of: str) -> Array:
    """The data, each moved as far as the prediction moves on the way to the slice."""
    problem = entry.problem
    if of == "discrepancy":
        return y + _onto_slice(entry, one, on_slice, at_data)
    y, on_slice, at_data = (_on_model_scale(problem, values) for values in (y, on_slice, at_data))
    moved = y + _onto_slice(entry, one, on_slice, at_data)
    return np.array([g.inverse(row) for g, row in zip(problem.transforms, moved, strict=True)])


def _on_model_scale(problem: Problem, values: Array) -> Array:
    """From the user's units. Both are (output, point)."""
    return by_output([g.forward for g in problem.transforms], values.ravel()).reshape(values.shape)


def _onto_slice(entry: Entry, one: Slice, on_slice: Array, at_data: Array) -> Array:
    """How far a prediction changes from each row of the data to its place on the slice, as (output, row)."""
    return np.array([np.interp(entry.along(one.column), one.along, curve) for curve in on_slice]) - at_data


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
    axis = Axis.of([curves.entry for curves in shown], one.column)
    legend: Legend = {}
    essential, ends, places = [], [], []
    for number, (entry, along, band, model, y, data_label, framed) in enumerate(shown):
        at = axis.places(along)
        lower, upper = np.clip([band.lower[k], band.upper[k]], -_DRAWABLE, _DRAWABLE)
        is_discrete = axis.category is not None or len(at) == 1
        width = _THIN if len(at) > _MOST_SMOOTH else plt.rcParams["lines.linewidth"]
        if is_discrete:
            at = at + _DODGE * ((number + 0.5) / len(shown) - 0.5)
            interval: Artist = ax.vlines(at, lower, upper, color=_pale(entry.colour), linewidth=4)
            (line,) = ax.plot(at, band.mean[k], "_", color=entry.colour, markersize=9, markeredgewidth=1.8)
        else:
            interval = _draw_band(ax, *envelopes.band(at, lower, upper), entry.colour, filled=not number)
            line = _draw_line(ax, at, band.mean[k], color=entry.colour, linewidth=width)
        legend[f"{entry.name}, {percent(level)} band"] = (interval, line)
        if model is not None:
            label = "model alone, at a level" if is_discrete else "model alone"
            legend[f"{entry.name}: {label}"] = _draw_model(ax, at, model[k], entry.colour, is_discrete)
            essential.append(model[k, framed])
        own = one.shows(entry.x)
        points = axis.places(entry.along(one.column)[own]), y[k, own], censoring(entry.problem, k)[own]
        if of == "discrepancy" and len(shown) > 1:  # each model leaves other residuals
            _add(legend, _draw_data(ax, *points, data_label, entry.colour, alpha=0.7))
        elif not number:
            _add(legend, _draw_data(ax, *points, data_label))
        essential += [band.mean[k, framed], y[k, own]]
        ends += [lower[framed], upper[framed]]
        places.append(at[framed])
    if one.name:
        end = axis.places(one.along)[-1], shown[0].band.mean[k, -1]
        ax.annotate(
            literal(one.name, 16), end, (4, 0), textcoords="offset points", fontsize="x-small", va="center"
        )
    return _Drawn(legend, essential, ends, places, not all(curves.framed.all() for curves in shown))


def _draw_line(ax: Axes, at: Array, heights: Array, **style: Any) -> Line2D:
    """One that swings so often that it fills an area lets the data and their gaps show through."""
    at, heights = envelopes.line(at, heights)
    known = heights[np.isfinite(heights)]
    is_solid = known.size and np.abs(np.diff(known)).sum() > _MOST_SWINGS * np.ptp(known)
    return ax.plot(at, heights, alpha=_TRANSLUCENT if is_solid else None, **style)[0]


def _draw_model(ax: Axes, at: Array, heights: Array, colour: str, is_discrete: bool) -> Artist:
    if is_discrete:
        return ax.plot(at, heights, "x", color=colour)[0]
    if len(at) <= _MOST_SMOOTH:
        return ax.plot(at, heights, "--", color=colour, linewidth=1.1)[0]
    # Dashes cannot be seen in a jagged line, so it is nearly grey instead, and lies beneath the prediction.
    muted = tuple(_MUTED * np.array(to_rgb(colour)) + (1 - _MUTED) * np.array(to_rgb(GUIDE)))
    return _draw_line(ax, at, heights, color=muted, linewidth=_THIN, zorder=1.8)


def _draw_data(
    ax: Axes, at: Array, y: Array, sides: Index, label: str, colour: str = "black", alpha: float = 1.0
) -> Legend:
    """As dots, so that nothing joins across a gap. A multitude goes beneath the curves, which it would hide."""
    legend = readings(ax, at, y, sides, label, colour, alpha, dot_size(len(at)))
    if len(at) > _MULTITUDE:
        plt.setp(list(legend.values()), zorder=0.9, alpha=0.5 * alpha)
    return legend


def _frame(ax: Axes, found: list[Entry], panel: Panel, drawn: list[_Drawn], k: int, of: str) -> None:
    """A panel's labels and limits."""
    axis, first = Axis.of(found, panel.column), panel.slices[0]
    problem = found[-1].problem
    name = output_name(problem, k)
    if of == "discrepancy":
        ax.axhline(0, color=GUIDE, linewidth=0.8, zorder=0)
        name = f"discrepancy in {scaled_name(problem, k)}"
    elif axis_scale((entry.problem for entry in found), k) == "log":
        ax.set_yscale("log")
    ax.set_ylabel(literal(name, 28))
    if panel.title:
        ax.set_title(literal(panel.title), fontsize="medium")
    if panel.column in first.within and not first.at_data:  # the title names its only level
        (place,) = axis.places(first.along)
        ax.set(xticks=[], xlabel="", xlim=(place - 1, place + 1))
    else:
        axis.mark(ax)
    if any(one.has_warm_up for one in drawn):
        _span(ax, np.concatenate([own for one in drawn for own in one.places]))
    keep_in_view(
        ax, [own for one in drawn for own in one.essential], [own for one in drawn for own in one.ends]
    )


def _span(ax: Axes, places: Array) -> None:
    """Limit the horizontal axis to these places, with the usual margins."""
    left, right = np.nanmin(places), np.nanmax(places)
    if right > left:
        margin = ax.get_xmargin() * (right - left)
        ax.set_xlim(left - margin, right + margin)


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


def _bars(at: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Where there are too many to tell apart, neighbours are merged."""
    if len(at) <= _MULTITUDE:
        return at, lower, upper
    order = np.argsort(at)[: np.isfinite(at).sum()]
    return envelopes.band(at[order], lower[order], upper[order])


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
            bars = ax.vlines(*_bars(at, lower, upper), color=_pale(entry.colour), linewidth=width)
            sides = censoring(entry.problem, k) if has_inputs else np.zeros(1, np.intp)
            centres = dots(ax, at[sides == 0], mean[sides == 0], entry.colour, size=dot_size(len(at), 4))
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
