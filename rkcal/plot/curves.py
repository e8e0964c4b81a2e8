"""Predictions and discrepancies along the inputs."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rkcal.core import Array
from rkcal.plot.canvas import (
    DATA,
    Entry,
    entries,
    finish,
    input_name,
    keep_in_view,
    literal,
    output_name,
    panels,
)


def prediction(results: Any, *, level: float = 0.95, ax: Axes | None = None) -> Figure:
    """The data, the calibrated model (dashed), and the bias-corrected prediction with its band.

    Each output gets its own panels. With several inputs there is a slice along each, through the medians
    of the others, with the data moved onto it; and then predicted against observed.
    """
    found = entries(results)
    problem = found[0].result._problem
    legend: dict[str, Any] = {}
    slices = _slices(found, "reality")
    per_output = len(slices) + (len(problem.inputs) > 1 or not slices)
    figure, axes = panels(per_output * len(problem.outputs), ax, per_output if per_output > 1 else None)
    for i, (j, rows) in enumerate(slices.items()):
        legend |= _along(axes[i::per_output], found, j, rows, "reality", level)
    if per_output > len(slices):
        legend = _against(axes[per_output - 1 :: per_output], found, level) | legend
    return finish(figure, ax, dict(sorted(legend.items(), key=lambda item: item[0].startswith("data"))))


def discrepancy(results: Any, *, level: float = 0.95, ax: Axes | None = None) -> Figure:
    """Trend plus discrepancy with its band, and the data less the calibrated model, along each input."""
    found = entries(results)
    problem = found[0].result._problem
    legend: dict[str, Any] = {}
    if not problem.inputs or not any(
        e.result._problem.discrepancy or e.result._problem.trend.terms for e in found
    ):
        raise ValueError(
            "There is no discrepancy to plot: the model has discrepancy=None and no trend along x."
        )
    slices = _slices(found, "discrepancy")
    figure, axes = panels(len(slices) * len(problem.outputs), ax, len(slices) if len(slices) > 1 else None)
    for i, (j, rows) in enumerate(slices.items()):
        legend |= _along(axes[i :: len(slices)], found, j, rows, "discrepancy", level)
    return finish(figure, ax, legend)


def _slices(found: list[Entry], of: str) -> dict[int, Array]:
    """Rows along each input, as far as every f can be evaluated there."""
    problem, slices = found[0].result._problem, {}
    sites = problem.sites
    for j in sites.active:
        levels = np.unique(sites.rows[:, j])
        grid = (
            levels if len(levels) == 2 and len(sites.active) > 1 else np.linspace(levels[0], levels[-1], 121)
        )
        rows = np.tile(np.quantile(sites.rows, 0.5, axis=0, method="lower"), (len(grid), 1))
        rows[:, j] = grid
        if of == "discrepancy" or all(_works(entry, rows) for entry in found):
            slices[int(j)] = rows
        elif len(sites.active) == 1:
            slices[int(j)] = sites.rows
    return slices


def _works(entry: Entry, rows: Array) -> bool:
    problem, v = entry.result._problem, entry.result._posterior.flat[0]
    try:
        return problem.fresh().f_at(rows)(v[: problem.q]) is not None
    except ValueError:
        return False


def _predicted(entry: Entry, rows: Array | None, of: str, level: float) -> Array:
    """The mean, lower and upper, each as (output, point)."""
    found = entry.result.predict(rows, of=of, level=level)
    return np.array(
        [found[name].values.reshape(found.sizes["point"], -1).T for name in ("mean", "lower", "upper")]
    )


def _along(
    axes: list[Axes], found: list[Entry], j: int, rows: Array, of: str, level: float
) -> dict[str, Any]:
    legend: dict[str, Any] = {}
    essential: list[list[Array]] = [[] for _ in axes]
    bands: list[list[Array]] = [[] for _ in axes]
    for entry in found:
        problem = entry.result._problem
        assert problem.x is not None
        (mean, lower, upper), y = _predicted(entry, rows, of, level), problem.y.values.T
        corrected = problem.simulator is not None and (problem.discrepancy or problem.trend.terms)
        model = _predicted(entry, rows, "model", level)[0] if of == "reality" and corrected else None
        label, style = "data", DATA
        if of == "discrepancy":
            y, label = y - _predicted(entry, None, "model", level)[0], "data − calibrated model"
            style = DATA | {"color": entry.colour, "alpha": 0.7} if len(found) > 1 else DATA
        if len(problem.inputs) > 1:
            own = _predicted(entry, None, of, level)[0]
            y = y - own + [np.interp(problem.x.values[:, j], rows[:, j], curve) for curve in mean]
            label += ", moved onto the slice"
        for k, ax in enumerate(axes):
            ends = np.clip([lower[k], upper[k]], -1e100, 1e100)
            band = ax.fill_between(rows[:, j], *ends, color=entry.colour, alpha=0.2, linewidth=0)
            legend[f"{entry.name}, {level:.0%} band"] = (
                band,
                *ax.plot(rows[:, j], mean[k], color=entry.colour),
            )
            essential[k] += [mean[k], y[k]]
            bands[k] += [*ends]
            if model is not None:
                (legend[f"{entry.name}: model alone"],) = ax.plot(
                    rows[:, j], model[k], "--", color=entry.colour, lw=1.1
                )
                essential[k].append(model[k])
            if entry is found[0] or of == "discrepancy":
                (dots,) = ax.plot(problem.x.values[:, j], y[k], **style, rasterized=y.shape[1] > 2000)
                legend.setdefault(label, dots)
            name = output_name(problem, k)
            ax.set(
                xlabel=literal(input_name(problem, j)),
                ylabel=literal(name if of == "reality" else f"discrepancy in {name}", 28),
            )
    for k, ax in enumerate(axes):
        if of == "discrepancy":
            ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
        keep_in_view(ax, essential[k], bands[k])
    return legend


def _against(axes: list[Axes], found: list[Entry], level: float) -> dict[str, Any]:
    """Predicted against observed; without inputs, each model's interval beside the measurements."""
    legend: dict[str, Any] = {}
    for i, entry in enumerate(found):
        problem, (mean, lower, upper) = entry.result._problem, _predicted(entry, None, "reality", level)
        for k, ax in enumerate(axes):
            y, name = problem.y.values[:, k], output_name(problem, k)
            at, some = (y, slice(None)) if problem.inputs else (np.full(len(y), i + 1.0), slice(1))
            bars = ax.vlines(
                at[some], lower[k, some], upper[k, some], color=entry.colour, alpha=0.4, linewidth=1.5
            )
            dots = ax.plot(at[some], mean[k, some], "o", color=entry.colour, markersize=3)
            legend[f"{entry.name}, {level:.0%} band"] = (bars, *dots)
            if i == 0 and problem.inputs:
                ax.plot(*[[np.nanmin(y), np.nanmax(y)]] * 2, color="0.6", linewidth=0.8, zorder=0)
                ax.set(xlabel=literal(f"observed {name}"), ylabel=literal(f"predicted {name}", 28))
            elif i == 0:
                (legend["data"],) = ax.plot(np.zeros(len(y)), y, **DATA)
                ax.set(xticks=[], xlim=(-1, len(found) + 1), ylabel=literal(name, 28))
    return legend
