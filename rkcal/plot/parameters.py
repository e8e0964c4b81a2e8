"""What the models say about η."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter1d

from rkcal._feedback import progress
from rkcal.calibration.arguments import assemble
from rkcal.calibration.empirical import find_modes
from rkcal.calibration.model import Calibration
from rkcal.calibration.problem import Problem
from rkcal.calibration.search import Surface, least_squares
from rkcal.core import Array
from rkcal.core.threads import blas_threads
from rkcal.plot.canvas import COLOURS, entries, finish, input_name, literal, panels
from rkcal.priors.prior import Prior


def _free(problem: Problem) -> dict[str, int]:
    names = problem.parameters.names
    label = "{}" if problem.parameters.named else "η[{}]" if len(names) > 1 else "η"
    found = {label.format(names[i]): int(i) for i in problem.parameters.priors.free}
    if not found:
        raise ValueError(
            "The model has no free eta to plot. For its other parameters, use ArviZ on result.idata."
        )
    return found


def _density(draws: Array, prior: Prior) -> tuple[Array, Array]:
    """A kernel density estimate that reflects at the prior's bounds."""
    low, high = np.quantile(draws, [0.001, 0.999])
    width = (
        1.1 * min(draws.std(), np.ptp(np.quantile(draws, [0.25, 0.75])) / 1.34) * len(draws) ** -0.2 or 1e-12
    )
    ends = max(low - 3 * width, prior.low), min(high + 3 * width, prior.high)
    counts, edges = np.histogram(draws, 400, ends)
    step = edges[1] - edges[0]
    return edges[1:] - step / 2, gaussian_filter1d(counts / (len(draws) * step), width / step)


def posterior(results: Any, *, ax: Axes | None = None) -> Figure:
    """The posterior density of each parameter of f, over its prior, with its median and 95% interval below."""
    found = entries(results, same_columns=False)
    legend: dict[str, Any] = {}
    names = list(dict.fromkeys(name for entry in found for name in _free(entry.result._problem)))
    figure, axes = panels(len(names), ax)
    for name, panel in zip(names, axes, strict=True):
        spans, priors = [], []
        for row, entry in enumerate(found):
            problem = entry.result._problem
            if (i := _free(problem).get(name)) is not None:
                priors.append(problem.parameters.priors.each[i])
                grid, density = _density(entry.result._posterior.flat[:, i], priors[-1])
                (legend[entry.name],) = panel.plot(grid, density, color=entry.colour)
                if len(found) == 1:  # overlapping fills would turn the grey of the prior
                    panel.fill_between(grid, density, color=entry.colour, alpha=0.15, linewidth=0)
                # Bars under the axis stay readable when one density is a needle beside another.
                ends = np.quantile(entry.result._posterior.flat[:, i], [0.025, 0.5, 0.975])
                level, place = np.full(3, 0.04 * (len(found) - row)), panel.get_xaxis_transform()
                panel.plot(
                    ends, level, "o-", color=entry.colour, markevery=[1], markersize=4, transform=place
                )
                spans += [grid[0], grid[-1]]
        low, high = min(spans), max(spans)
        top = panel.get_ylim()[1]
        if priors[0].proper:
            shares = np.linspace(1e-4, 1 - 1e-4, 60 if priors[0].family == "other" else 2000)
            points = priors[0].quantile(shares)
            height = np.diff(shares) / np.maximum(np.diff(points), 1e-300)
            top = max(top, 1.05 * np.median(height))
            legend["prior"] = panel.stairs(height, points, fill=True, color="0.85", zorder=0)
            reach = (high - low) / 2  # as much of the prior as leaves the posterior readable
            low, high = min(low, max(points[0], low - reach)), max(high, min(points[-1], high + reach))
        strip = min(0.04 * (len(found) + 1), 0.6)
        panel.set_ylim(-top * strip / (1 - strip), top)
        margin = 0.03 * (high - low)
        panel.set(xlim=(low - margin, high + margin), xlabel=literal(name), ylabel="density", yticks=[])
    return finish(figure, ax, dict(sorted(legend.items(), key=lambda item: item[0] == "prior")))


def stability(result: Any, *, theta: Any = None, ax: Axes | None = None, progressbar: bool = True) -> Figure:
    """The estimate of η against the length scale θ, for KOH and RK-KOH, beside least squares.

    It takes a result or a `Calibration`, and refits it at each θ by the paper's empirical Bayes.
    `theta` is the values to try: in the input's units, or with several inputs as shares of their ranges.
    By default they run from 0.02 to 1.5 ranges.
    """
    if not isinstance(result, Calibration):
        result = entries(result)[0].result
        result._require_callables()
    problem = result._problem
    if not problem.discrepancy:
        raise ValueError(
            "stability varies the discrepancy's length scale, so it needs a model with a discrepancy."
        )
    free, sites, single = _free(problem), problem.sites, len(problem.inputs) == 1
    unit = sites.span[0] if single else 1.0
    grid = np.geomspace(0.02, 1.5, 20) * unit if theta is None else np.asarray(theta, dtype=float)
    if grid.ndim != 1 or not np.all((grid > 0) & np.isfinite(grid)):
        raise ValueError(f"theta must be a list of positive numbers, not {theta!r}.")
    estimates: dict[str, list[Array]] = {"rational": [], "stationary": []}
    with (
        blas_threads(problem.size),
        np.errstate(all="ignore"),
        progress("Refitting", 2 * len(grid), progressbar) as bar,
    ):
        plain = least_squares(Surface(_held(problem, "stationary", sites.span)))[0][0]
        for kind, found in estimates.items():
            for value in grid:
                found.append(
                    find_modes(_held(problem, kind, value / unit * sites.span), False, lambda: None)[1][0].v
                )
                bar.update()
    (figure, axes), legend = panels(len(free), ax), {}
    for (name, i), panel in zip(free.items(), axes, strict=True):
        for kind, found in estimates.items():
            style: dict[str, Any] = {
                "color": COLOURS[kind, problem.constraint],
                "marker": "o" if kind == "rational" else "s",
            }
            title = replace(problem, discrepancy=kind).title()
            (legend[title],) = panel.plot(grid, np.array(found)[:, i], markersize=3, **style)
        legend["least squares"] = panel.axhline(plain[i], color=COLOURS[None, None], linestyle=":")
        panel.autoscale(axis="y")  # else a line just inside the old limits would hide under the frame
        along = (
            f"length scale θ in {input_name(problem, sites.active[0])}"
            if single
            else "length scale θ / range"
        )
        panel.set(xscale="log", xlabel=literal(along, 40), ylabel=literal(f"estimate of {name}", 28))
    return finish(figure, ax, legend)


def _held(problem: Problem, discrepancy: str, theta: Array) -> Problem:
    """The problem with this discrepancy at this θ, before any orthogonal constraint."""
    options = (problem.trend, discrepancy, problem.constraint, problem.kernel, problem.nugget)
    new = assemble(problem.x, problem.y, problem.errors, problem.sites, problem.parameters, *options)
    each = [*problem.parameters.priors.each, *problem.priors.each[problem.q :]]
    for output in problem.outputs:
        each[output.theta] = [Prior.of("fixed", value) for value in theta]
    return replace(new, simulator=problem.simulator, priors=replace(problem.priors, each=tuple(each))).fresh()
