"""The residuals that every result tests, drawn to show what a warning means."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import betaincinv, ndtri

from rkcal.core import Array, Index
from rkcal.core.threads import blas_threads
from rkcal.model.problem import Problem
from rkcal.plot.axis import Axis
from rkcal.plot.canvas import (
    GUIDE,
    ROW,
    Entry,
    Legend,
    Results,
    axis_scale,
    censoring,
    entries,
    finish,
    height_with_levels,
    input_name,
    literal,
    output_name,
    panels,
)
from rkcal.plot.tracks import time_column
from rkcal.plot.validation import (
    EXPECTED,
    EXPECTED_LABEL,
    Cloud,
    common_label,
    draw_clouds,
    residual_label,
    residual_panel,
)
from rkcal.results.fit_checks import Outlier, named_outliers
from rkcal.results.residuals import orderings, residuals_of

_MOST_LAGS = 20
_ROWS_PER_LAG = 4  # longer lags have too few pairs to read
_BAND_POINTS = 200
_MOST_LABELS = 5  # of outliers in a panel; more would hide each other


class _Shown(NamedTuple):
    """One model's residuals in one output."""

    entry: Entry
    column: int
    rows: Index  # of y
    predicted: Array  # in the user's units
    standardised: Array
    autocorrelations: dict[str | None, Array]  # from lag 1, for each of the `orderings`
    outliers: list[Outlier]

    def cloud(self, along: Array) -> Cloud:
        problem = self.entry.problem
        sides, label = censoring(problem, self.column)[self.rows], residual_label(problem, self.column)
        return Cloud(self.entry.name, self.entry.colour, along, self.standardised, sides, label)


def residuals(results: Results) -> Figure:
    """Standardised leave-one-out residuals against each input, the prediction, and normal quantiles.

    A last panel has their autocorrelation, along the input or in the rows' own order, whichever shows most. It is
    of the whitened residuals, since a discrepancy correlates the leave-one-out ones even in a right model.
    Each output gets its own panels. A right model leaves no pattern, and 95% of the points in the grey.

    The residuals are taken at the mode, or at a central draw, with η and the trend integrated out. `loo` averages
    over all the draws instead. They are in units of the fitted model's sd, which an outlier inflates. A warning
    measures an outlier by the scatter of the other rows alone, so its number can be far larger than the point's
    height. The worst outliers are labelled with their rows and that number.

    The residuals are on the scale of any transform, and the prediction is in y's units. Counts, Student-t errors
    and censored readings (triangles) have randomised quantile residuals, which are normal in a right model.
    """
    found = entries(results)
    problem = found[0].problem
    per_output = max(len(problem.sites.varying), 1) + 3
    by_output = list(zip(*map(_shown, found), strict=True))
    height = height_with_levels(found, problem.sites.varying.tolist())
    figure, axes = panels(per_output * len(by_output), None, per_output, height)
    legend: Legend = {}
    for column, shown in enumerate(by_output):
        *along, by_prediction, quantiles, lags = axes[column * per_output : (column + 1) * per_output]
        name = output_name(problem, column)
        _against_inputs(along, shown)
        clouds = [one.cloud(one.predicted) for one in shown]
        legend |= residual_panel(by_prediction, clouds, f"predicted {name}")
        if axis_scale((entry.problem for entry in found), column) == "log":
            by_prediction.set_xscale("log")
        _label_outliers(by_prediction, shown)
        legend |= _quantiles(quantiles, shown)
        _autocorrelation(lags, shown)
        if len(by_output) > 1:
            for ax in [*along, by_prediction, quantiles, lags]:
                ax.set_title(literal(name), fontsize="medium")
    return finish(figure, None, legend)


def _shown(entry: Entry) -> list[_Shown]:
    """For each output. A row of which the others say nothing has no residual."""
    entry.result._require_callables()
    shown = []
    with blas_threads(entry.problem.matrix_size), np.errstate(all="ignore"):
        found = residuals_of(entry.result._posterior)
        if found is None:
            raise ValueError(
                "There are no residuals to plot: f or the covariance now fails at a central draw."
            )
        for output, span in zip(entry.problem.outputs, found.whitener.spans, strict=True):
            rows, white = found.whitener.rows[span], found.white[span]
            orders = orderings(entry.problem, rows, found.observed[span])
            if entry.problem.sites.series:
                orders = _in_time(entry.problem, orders)
            correlations = {name: _correlations(white[order]) for name, order in orders.items()}
            known = np.isfinite(found.standardised[span])
            predicted, standardised = found.predicted[span][known], found.standardised[span][known]
            predicted = entry.problem.transforms[output.column].inverse(predicted)
            outliers = named_outliers(entry.problem, output, found)
            shown.append(
                _Shown(entry, output.column, rows[known], predicted, standardised, correlations, outliers)
            )
    return shown


def _in_time(problem: Problem, orders: dict[str | None, Index]) -> dict[str | None, Index]:
    """Only the order in which a series was stepped through."""
    assert problem.x is not None
    column = time_column(problem)
    name = None if column == ROW else problem.x.names[column]
    return {name: orders[name]} if name in orders else orders


def _correlations(series: Array) -> Array:
    lags = range(1, int(np.clip(len(series) // _ROWS_PER_LAG, 1, _MOST_LAGS)) + 1)
    return np.array([series[lag:] @ series[:-lag] for lag in lags]) / (series @ series)


def _against_inputs(axes: list[Axes], shown: tuple[_Shown, ...]) -> None:
    """Or against the row's number, if no input varies."""
    problem = shown[0].entry.problem
    if not len(problem.sites.varying):
        residual_panel(axes[0], [one.cloud(one.rows.astype(float)) for one in shown], "row")
        return
    for ax, column in zip(axes, problem.sites.varying.tolist(), strict=True):
        axis = Axis.of([one.entry for one in shown], column)
        residual_panel(ax, [one.cloud(axis.places(one.entry.along(column)[one.rows])) for one in shown], "")
        axis.mark(ax)


def _label_outliers(ax: Axes, shown: tuple[_Shown, ...]) -> None:
    """In the panel against the prediction. Each label lies on the side of its point that has more room."""
    scale = ax.xaxis.get_transform()
    (middle,) = scale.inverted().transform(scale.transform(np.array(ax.get_xlim())).mean(keepdims=True))
    for one in shown:
        for outlier in one.outliers[:_MOST_LABELS]:
            for i in np.flatnonzero(one.rows == outlier.row):
                on_left = one.predicted[i] > middle
                ax.annotate(
                    literal(f"{outlier.name}: {outlier.size:.3g} sd of the rest", 40),
                    (one.predicted[i], one.standardised[i]),
                    xytext=(-5 if on_left else 5, 0),
                    textcoords="offset points",
                    ha="right" if on_left else "left",
                    va="center",
                    color=one.entry.colour,
                    fontsize="small",
                )


def _quantiles(ax: Axes, shown: tuple[_Shown, ...]) -> Legend:
    clouds = []
    for one in shown:
        ranks = one.standardised.argsort().argsort() + 1
        clouds.append(one.cloud(ndtri((ranks - 0.5) / len(ranks))))
    draw_clouds(ax, clouds)
    # The k-th of n uniform values has a beta distribution.
    n = max(len(shown[0].rows), 1)
    from_an_end = np.geomspace(1, (n + 1) / 2, _BAND_POINTS // 2)
    k = np.concatenate([from_an_end, n + 1 - from_an_end[::-1]])
    expected = ndtri((k - 0.5) / n)
    lower, upper = (ndtri(betaincinv(k, n + 1 - k, level)) for level in (0.025, 0.975))
    ax.plot(expected, expected, color=GUIDE, linewidth=0.8, zorder=1)
    ax.set(xlabel="normal quantile", ylabel=common_label(clouds))
    return {EXPECTED_LABEL: ax.fill_between(expected, lower, upper, color=EXPECTED, zorder=0)}


def _autocorrelation(ax: Axes, shown: tuple[_Shown, ...]) -> None:
    first_lags = [(values[0], name) for one in shown for name, values in one.autocorrelations.items()]
    _, name = max(first_lags, key=lambda pair: pair[0], default=(0, None))
    for one in shown:
        values = one.autocorrelations.get(name, np.empty(0))
        ax.plot(np.arange(len(values)) + 1, values, "o-", color=one.entry.colour, markersize=3, linewidth=1)
    problem = shown[0].entry.problem
    limit = ndtri(0.975) / np.sqrt(max(len(shown[0].rows), 1))
    ax.axhspan(-limit, limit, color=EXPECTED, zorder=0)
    ax.axhline(0, color=GUIDE, linewidth=0.8, zorder=1)
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    label = "lag in the order of the rows"
    if name is not None and problem.x is not None:
        names = problem.x.names
        label = f"lag along {input_name(problem, names.index(name)) if name in names else name}"
    ax.set(xlabel=literal(label), ylabel="autocorrelation")
