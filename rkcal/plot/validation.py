"""Leave-one-out residuals and coverage."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtr, ndtri
from scipy.stats import binom

from rkcal._feedback import check_choice
from rkcal.core import Array, Index
from rkcal.model.problem import Problem
from rkcal.plot.canvas import (
    COLOURS,
    GUIDE,
    Legend,
    axis_scale,
    distinct_colours,
    dot_size,
    finish,
    literal,
    output_name,
    panels,
    readings,
)
from rkcal.results.pointwise import Observations
from rkcal.results.result import Result

EXPECTED = "0.92"  # the grey of the region where a right model's values lie 95% of the time
EXPECTED_LABEL = "expected 95% of the time"
STANDARDISED = "standardised residual"
_FEW_DOTS = 300  # more are drawn smaller


class _Residuals(NamedTuple):
    predicted: Array
    standardised: Array
    sides: Index  # of any censoring
    label: str = STANDARDISED
    scale: str = "linear"  # of the axis of predictions


class Cloud(NamedTuple):
    """One model's points in one panel."""

    name: str
    colour: str
    along: Array
    standardised: Array
    sides: Index  # of any censoring
    label: str  # what kind of residual they are


class _Series(NamedTuple):
    name: str
    colour: str
    outputs: dict[str, _Residuals]


def loo(models: object, *, leave_out: str = "row") -> Figure:
    """Standardised leave-one-out residuals for each output, and how often the intervals cover.

    It takes a result, an `Emulator` or a fitted kriging estimator, or a dict of them. Residuals should lie
    mostly in the grey band, and the coverage near the diagonal. `leave_out` is as in `compare`.

    A censored reading (a triangle) stands at a random place in its tail. A count stands in the middle of its own
    probability, so very small counts seem to be covered too often.
    """
    series = _all_series(models, leave_out)
    outputs = list(dict.fromkeys(output for one in series for output in one.outputs))
    figure, axes = panels(len(outputs) + 1, None)
    are_forecasts = leave_out == "future"
    legend: Legend = {}
    for output, ax in zip(outputs, axes, strict=False):
        shown = [(one, one.outputs[output]) for one in series if output in one.outputs]
        clouds = [
            Cloud(one.name, one.colour, own.predicted, own.standardised, own.sides, own.label)
            for one, own in shown
        ]
        if all(own.scale == "log" for _, own in shown):
            ax.set_xscale("log")
        legend |= residual_panel(ax, clouds, f"{'forecast' if are_forecasts else 'predicted'} {output}")
    if are_forecasts:
        figure.supxlabel("Forecasts of later blocks, each from the rows before it", fontsize="medium")
    return finish(figure, None, legend | _coverage(axes[-1], series))


def residual_label(problem: Problem, column: int) -> str:
    """Where the noise is not normal, a residual is the normal quantile of the reading's predictive probability."""
    noise, transform = problem.noises[column], problem.transforms[column].name
    if noise.latent:
        return "quantile residual"
    return f"{STANDARDISED},\non the {transform} scale" if transform else STANDARDISED


def common_label(clouds: Iterable[Cloud]) -> str:
    labels = {one.label for one in clouds}
    return labels.pop() if len(labels) == 1 else f"{STANDARDISED},\non each model's scale"


def residual_panel(ax: Axes, clouds: list[Cloud], xlabel: str) -> Legend:
    """Standardised residuals against anything, over the band that should hold 95% of them."""
    ax.axhspan(*ndtri([0.025, 0.975]), color=EXPECTED, zorder=0)
    ax.set(xlabel=literal(xlabel), ylabel=common_label(clouds))
    return draw_clouds(ax, clouds)


def draw_clouds(ax: Axes, clouds: list[Cloud]) -> Legend:
    legend: Legend = {}
    for one in clouds:
        size = 4 if one.along.size < _FEW_DOTS else dot_size(one.along.size, 2.2)
        legend |= readings(
            ax, one.along, one.standardised, one.sides, one.name, one.colour, alpha=0.75, size=size
        )
    return legend


def _coverage(ax: Axes, series: list[_Series]) -> Legend:
    nominal = np.linspace(0, 1, 101)
    for one in series:
        standardised = np.concatenate([residuals.standardised for residuals in one.outputs.values()])
        needed = np.sort(2 * ndtr(np.abs(standardised)) - 1)  # the least level whose interval covers each
        ax.plot(nominal, np.searchsorted(needed, nominal, "right") / len(needed), color=one.colour)
    lower, upper = np.array(binom.interval(0.95, len(needed), nominal)) / len(needed)
    ax.plot([0, 1], [0, 1], color=GUIDE, linewidth=0.8, zorder=1)
    ax.set(xlabel="probability of the interval", ylabel="share of values covered")
    return {EXPECTED_LABEL: ax.fill_between(nominal, lower, upper, color=EXPECTED, zorder=0)}


def _all_series(models: object, leave_out: str) -> list[_Series]:
    named = models if isinstance(models, Mapping) else {None: models}
    if not named:
        raise TypeError("Pass a result from fit() or sample(), or a dict of them by name.")
    if not all(isinstance(one, Result) for one in named.values()):
        check_choice("leave_out", leave_out, ["row", "site"])
    found = [
        _of_result(one, leave_out) if isinstance(one, Result) else _of_kriging(one) for one in named.values()
    ]
    colours = distinct_colours([one.colour for one in found])
    return [
        _Series(one.name if name is None else str(name), colour, one.outputs)
        for name, colour, one in zip(named, colours, found, strict=True)
    ]


def _of_result(result: Result, leave_out: str) -> _Series:
    problem = result._problem
    held_out = result._leave_one_out(leave_out, 0.95)
    observations = Observations(problem)
    standardised = ndtri(np.clip(_spread_over_tails(held_out.below, observations.censored), 1e-15, 1 - 1e-15))
    outputs = {}
    for output in problem.outputs:
        own = observations.of(output)
        own = own[held_out.scored[own]]
        outputs[output_name(problem, output.column)] = _Residuals(
            held_out.mean[own],
            standardised[own],
            observations.censored[own],
            residual_label(problem, output.column),
            axis_scale([problem], output.column),
        )
    return _Series(
        problem.title(), COLOURS[problem.discrepancy.form, problem.discrepancy.constraint], outputs
    )


def _spread_over_tails(below: Array, sides: Index) -> Array:
    """A censored reading's probability is the middle of its tail. A random place there is uniform in a right model."""
    stretch = 2 * np.random.default_rng(0).random(len(below))
    return np.select([sides < 0, sides > 0], [stretch * below, 1 - stretch * (1 - below)], below)


def _of_kriging(model: object) -> _Series:
    # Both import scikit-learn, which the plots of results do without.
    from rkcal.kriging import LimitKriging, OrdinaryKriging, RationalKriging
    from rkcal.simulators.emulator import Emulator

    if isinstance(model, Emulator):
        names = model._outputs
        values, mean, sd = model._leave_one_out()
    elif isinstance(model, RationalKriging | OrdinaryKriging | LimitKriging):
        mean, sd = (one[:, None] for one in model.loo())
        names, values = [model._output], model._y[:, None]
    else:
        raise TypeError(
            f"loo takes a result, an Emulator or a fitted kriging estimator, not {type(model).__name__}. "
            "For a Pipeline, pass its last step."
        )
    standardised = np.divide(values - mean, sd, out=np.zeros(sd.shape), where=sd > 0)
    outputs = {
        name: _Residuals(mean[:, k].ravel(), standardised[:, k].ravel(), np.zeros(mean[:, k].size, np.intp))
        for k, name in enumerate(names)
    }
    form = "rational" if isinstance(model, Emulator | RationalKriging) else "stationary"
    return _Series(type(model).__name__, COLOURS[form, None], outputs)
