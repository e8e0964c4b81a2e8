"""How the estimate of η depends on what is assumed of the discrepancy."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from rkcal._feedback import progress
from rkcal.calibration import Calibration
from rkcal.core import Array
from rkcal.core.threads import blas_threads
from rkcal.inference.stability import estimate_at_lengths, least_squares_estimate, with_form
from rkcal.model.problem import Problem
from rkcal.plot.canvas import COLOURS, Legend, Results, entries, finish, input_name, literal, panels
from rkcal.plot.parameters import free_parameters

_LENGTHS = np.geomspace(0.02, 1.5, 20)  # in ranges of the input
_MARKERS = {"rational": "o", "stationary": "s"}


def stability(
    result: Results | Calibration,
    *,
    theta: ArrayLike | None = None,
    ax: Axes | None = None,
    progressbar: bool = True,
) -> Figure:
    """The estimate of η against the length scale θ, for KOH and RK-KOH, beside least squares.

    It takes a result or a `Calibration`, and refits it at each θ by the paper's empirical Bayes.
    `theta` is the values to try: in the input's units, or with several inputs as shares of their ranges.
    By default they run from 0.02 to 1.5 ranges.
    """
    problem = _problem_of(result)
    free, sites = free_parameters(problem), problem.sites
    one_input = len(problem.inputs) == 1
    unit = sites.span[0] if one_input else 1.0
    grid = _LENGTHS * unit if theta is None else np.asarray(theta, dtype=float)
    if grid.ndim != 1 or not np.all((grid > 0) & np.isfinite(grid)):
        raise ValueError(f"theta must be a list of positive numbers, not {theta!r}.")
    forms = {form: with_form(problem, form) for form in _MARKERS}
    estimates: dict[str, list[Array]] = {form: [] for form in forms}
    with (
        blas_threads(problem.matrix_size),
        np.errstate(all="ignore"),
        progress("Refitting", len(forms) * len(grid), progressbar) as bar,
    ):
        least_squares = least_squares_estimate(forms["stationary"])
        for form, own in forms.items():
            for value in grid:
                estimates[form].append(estimate_at_lengths(own, value / unit * sites.span))
                bar.update()
    figure, axes = panels(len(free), ax)
    legend: Legend = {}
    along = (
        f"length scale θ in {input_name(problem, sites.active[0])}" if one_input else "length scale θ / range"
    )
    for (name, index), panel in zip(free.items(), axes, strict=True):
        for form, own in forms.items():
            colour = COLOURS[form, problem.discrepancy.constraint]
            curve = np.array(estimates[form])[:, index]
            (legend[own.title()],) = panel.plot(
                grid, curve, color=colour, marker=_MARKERS[form], markersize=3
            )
        legend["least squares"] = panel.axhline(
            least_squares[index], color=COLOURS[None, None], linestyle=":"
        )
        panel.autoscale(axis="y")  # else a line just inside the old limits would hide under the frame
        panel.set(xscale="log", xlabel=literal(along, 40), ylabel=literal(f"estimate of {name}", 28))
    return finish(figure, ax, legend)


def _problem_of(given: Results | Calibration) -> Problem:
    if not isinstance(given, Calibration):
        given = entries(given)[0].result
        given._require_callables()
    if not given._problem.processes:
        raise ValueError(
            "stability varies the discrepancy's length scale, so it needs a model with a discrepancy."
        )
    return given._problem
