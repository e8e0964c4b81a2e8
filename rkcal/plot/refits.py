"""How the estimate of η depends on what is assumed of the discrepancy."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from rkcal._feedback import check_choice, progress
from rkcal._tables import Table
from rkcal.calibration import Calibration
from rkcal.core import Array
from rkcal.core.threads import blas_threads
from rkcal.inference.stability import (
    estimate_at_lengths,
    fit_at_sizes,
    fitted_sizes,
    least_squares_estimate,
    with_form,
)
from rkcal.model.noise.choice import on_model_scale
from rkcal.model.problem import Problem
from rkcal.model.quantities import has_unit, in_unit_of
from rkcal.plot.canvas import (
    COLOURS,
    Legend,
    Results,
    entries,
    finish,
    input_name,
    literal,
    panels,
    scaled_name,
)
from rkcal.plot.parameters import free_parameters
from rkcal.results.closest import eta_rows
from rkcal.results.summary import summary_table

_LENGTHS, _LEAST_LENGTH, _GREATEST_LENGTH = (
    20,
    0.02,
    1.5,
)  # values of θ, and their ends in ranges of the input
_LEAST_STEPS = 2  # between the rows of a series, for the least θ
_SIZES = 12  # values of τ after zero
_LEAST_SIZE = 0.003  # in sds of y
_BEYOND_FITTED = 3  # the default values of τ reach at least this factor to each side of the fitted one
_MARKERS = {"rational": "o", "stationary": "s"}
_DOTS = {"rational": (0, (1, 3)), "stationary": (2, (1, 3))}  # out of step, so neither line hides the other


def stability(
    result: Results | Calibration,
    *,
    over: str = "theta",
    theta: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    ax: Axes | None = None,
    progressbar: bool = True,
) -> Figure:
    """How η depends on what is assumed of the discrepancy, for KOH and RK-KOH.

    It takes a result or a `Calibration`, and refits it at each value. Values with a unit are converted.

    Parameters
    ----------
    over
        `"theta"` shows the paper's empirical-Bayes estimate against the length scale θ, beside least squares;
        or, with `per`, `pooled` or noise that is not independent and normal, beside the fit without a
        discrepancy.
        `"tau"` shows the estimate and 95% interval of `fit()` as the size τ of the model's error grows from
        zero, and marks the fitted τ if it lies among the values tried.
    theta
        The values to try: in the input's units, or with several inputs as shares of their ranges.
        A category's range counts as 1.
        Along a time they are days, or durations.
        By default they run from 0.02 to 1.5 ranges; along a time or in a series, from two rows' spacing if
        that is less.
    tau
        The values to try: in y's units or on its transform's scale, or with several outputs as shares of
        the sd of each. By default they run from 0 to that sd, or to three times the fitted τ if that is more.
    """
    check_choice("over", over, ["theta", "tau"])
    for name, values in {"theta": theta, "tau": tau}.items():
        if values is not None and name != over:
            raise ValueError(f"{name} lists the values to try, so it needs over={name!r}.")
    problem = _problem_of(result)
    if over == "tau":
        return _over_sizes(problem, tau, ax, progressbar)
    return _over_lengths(problem, theta, ax, progressbar)


def _over_lengths(problem: Problem, theta: ArrayLike | None, ax: Axes | None, progressbar: bool) -> Figure:
    free, sites = free_parameters(problem), problem.sites
    one_input = len(problem.inputs) == 1
    unit = sites.span[0] if one_input else 1.0
    is_timed = one_input and problem.x is not None and sites.active[0] in problem.x.clocks
    # A long series tells apart far shorter lengths than a few points do.
    least = min(_LEAST_LENGTH, _LEAST_STEPS / len(sites.rows)) if is_timed or sites.series else _LEAST_LENGTH
    grid = np.geomspace(least, _GREATEST_LENGTH, _LENGTHS) * unit
    if theta is not None:
        grid = _plain(theta, "theta", problem.x if one_input else None, sites.active[0])
    if grid.ndim != 1 or not np.all((grid > 0) & np.isfinite(grid)):
        raise ValueError(f"theta must be a list of positive numbers, not {theta!r}.")
    forms = {form: with_form(problem, form) for form in _MARKERS}
    estimates: dict[str, list[Array]] = {form: [] for form in forms}
    with (
        blas_threads(problem.matrix_size),
        np.errstate(all="ignore"),
        progress("Refitting", len(forms) * len(grid), progressbar) as bar,
    ):
        reference_name, reference = _reference(forms["stationary"])
        for form, own in forms.items():
            for value in grid:
                estimates[form].append(estimate_at_lengths(own, value / unit * sites.span))
                bar.update()
    figure, axes = panels(len(free), ax)
    legend: Legend = {}
    along = (
        f"length scale θ in {input_name(problem, sites.active[0])}" if one_input else "length scale θ / range"
    )
    along += " (days)" if is_timed else ""
    for (name, index), panel in zip(free.items(), axes, strict=True):
        for form, own in forms.items():
            colour = COLOURS[form, problem.discrepancy.constraint]
            curve = np.array(estimates[form])[:, index]
            (legend[own.title()],) = panel.plot(
                grid, curve, color=colour, marker=_MARKERS[form], markersize=3
            )
        legend[reference_name] = panel.axhline(reference[index], color=COLOURS[None, None], linestyle=":")
        panel.autoscale(axis="y")  # else a line just inside the old limits would hide under the frame
        panel.set(xscale="log", xlabel=literal(along, 40), ylabel=literal(f"estimate of {name}", 28))
    return finish(figure, ax, legend)


def _reference(problem: Problem) -> tuple[str, Array]:
    """The name of an estimate that trusts f, and its v."""
    plain = all(noise.independent and not (noise.latent or noise.uses_level) for noise in problem.noises)
    if plain and not problem.grouped:  # least squares knows of no population
        return "least squares", least_squares_estimate(problem)
    return "no discrepancy", fit_at_sizes(problem, np.zeros(len(problem.outputs))).centre


def _over_sizes(problem: Problem, tau: ArrayLike | None, ax: Axes | None, progressbar: bool) -> Figure:
    free = free_parameters(problem)
    one_output = len(problem.outputs) == 1
    grid = (
        None
        if tau is None
        else _read_sizes(tau, on_model_scale(problem.y, problem.transforms) if one_output else None)
    )
    units = np.ones(1) if one_output else np.array(problem.scales)
    forms = {form: with_form(problem, form) for form in _MARKERS}
    estimated = problem.layout.is_free[problem.layout.tau]
    fitted = {form: np.empty(0) for form in forms}
    if estimated.any():
        with blas_threads(problem.matrix_size), np.errstate(all="ignore"):
            fitted = {form: (fitted_sizes(own) / units)[estimated] for form, own in forms.items()}
    if grid is None:
        grid = _default_sizes(problem.scales[0] / units[0], np.concatenate(list(fitted.values())))
    curves: dict[str, list[Array]] = {form: [] for form in forms}
    with progress("Refitting", len(forms) * len(grid), progressbar) as bar:
        for form, own in forms.items():
            for value in grid:
                curves[form].append(_estimate_and_interval(own, value * units))
                bar.update()

    marked = {form: sizes[(grid[0] <= sizes) & (sizes <= grid[-1])] for form, sizes in fitted.items()}
    least = np.concatenate([grid[grid > 0], *marked.values()]).min(initial=np.inf)
    figure, axes = panels(len(free), ax)
    legend: Legend = {}
    along = f"size τ of the error in {scaled_name(problem, 0)}" if one_output else "size τ / sd of the output"
    for position, (name, panel) in enumerate(zip(free, axes, strict=True)):
        for form, own in forms.items():
            colour = COLOURS[form, problem.discrepancy.constraint]
            estimate, lower, upper = np.array(curves[form])[:, position].T
            (line,) = panel.plot(grid, estimate, color=colour, marker=_MARKERS[form], markersize=3)
            band = panel.fill_between(grid, lower, upper, facecolor=(colour, 0.12), edgecolor=(colour, 0.6))
            legend[f"{own.title()}, 95% interval"] = (band, line)
            for size in marked[form]:
                legend[f"τ fitted by {own.title()}"] = panel.axvline(
                    size, color=colour, linestyle=_DOTS[form]
                )
        if grid.any():  # logarithmic, but for a linear stretch that reaches zero
            panel.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(least)), linscale=0.4)
        if not grid[0]:
            panel.set_xlim(left=0)
        panel.set(xlabel=literal(along, 40), ylabel=literal(f"estimate of {name}", 28))
    return finish(figure, ax, legend)


def _plain(given: ArrayLike, name: str, data: Table | None, column: int) -> Array:
    """The values to try, in the unit of a column of `data`. Without `data` they are shares, and have no unit."""
    if data is not None:
        return np.asarray(in_unit_of(given, name, data, column), dtype=float)
    if has_unit(given):
        shares = "each input's range" if name == "theta" else "each output's sd"
        raise ValueError(
            f"{name} has a unit, but in this model it lists shares of {shares}. Give plain numbers."
        )
    return np.asarray(given, dtype=float)


def _read_sizes(tau: ArrayLike, y: Table | None) -> Array:
    grid = _plain(tau, "tau", y, 0)
    if grid.ndim != 1 or not grid.size or not np.all((grid >= 0) & np.isfinite(grid)):
        raise ValueError(f"tau must be a list of numbers from 0 up, not {tau!r}.")
    return np.sort(grid)


def _default_sizes(sd: float, fitted: Array) -> Array:
    least = np.min(fitted / _BEYOND_FITTED, initial=_LEAST_SIZE * sd)
    greatest = np.max(fitted * _BEYOND_FITTED, initial=sd)
    return np.append(0, np.geomspace(least, greatest, _SIZES))


def _estimate_and_interval(problem: Problem, tau: Array) -> Array:
    """A row for each η that is shown, with its mode and the ends of an interval that holds it."""
    posterior = fit_at_sizes(problem, tau)
    shown = np.isin(problem.layout.free_eta, list(free_parameters(problem).values()))
    mode = posterior.centre[problem.layout.free_eta[shown]]
    table = summary_table(posterior, 0.95).loc[eta_rows(problem)].loc[shown]
    return np.column_stack([mode, np.minimum(table["lower"], mode), np.maximum(table["upper"], mode)])


def _problem_of(given: Results | Calibration) -> Problem:
    if not isinstance(given, Calibration):
        given = entries(given)[0].result
        given._require_callables()
    if not given._problem.processes:
        raise ValueError(
            "stability varies the discrepancy's length scale or size, so it needs a model with a discrepancy."
        )
    return given._problem
