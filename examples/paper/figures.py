"""The paper's figures."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import rkcal
from examples.paper.functions import FUNCTIONS, beam
from examples.paper.simulations import MAIN_KERNELS

COLOURS = {"OK": "#D55E00", "RK": "#0072B2"}
SHORT = {
    "gaussian": "Gauss",
    "rational_quadratic": "RQ",
    "exponential": "exponential",
    "matern32": "Matérn 3/2",
}
TITLES = {"RMSE": "RMSE", "IS": "interval score", "mu": r"$\hat\mu$"}


def _grid(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    return plt.subplots(
        rows, columns, figsize=(3.4 * columns, 2.9 * rows), layout="constrained", squeeze=False
    )


def _boxes(ax: Axes, fits: pd.DataFrame, column: str, truth: float | None = None) -> None:
    """Box plots by kernel and method: of an estimate about its `truth`, or else of a score on a log scale."""
    groups = fits.groupby(["kernel", "method"], sort=False)[column]
    labels = [f"{method}\n{SHORT[kernel]}" for (kernel, method), _ in groups]
    style = {"patch_artist": True, "medianprops": {"color": "black"}, "flierprops": {"markersize": 3}}
    drawn = ax.boxplot([values for _, values in groups], tick_labels=labels, **style)
    for box, label in zip(drawn["boxes"], labels, strict=True):
        box.set(facecolor=COLOURS[label[:2]], alpha=0.7)
    ax.set_ylabel(TITLES.get(column, column))
    if truth is None:
        ax.set_yscale("log")
    else:
        ax.axhline(truth, color="0.3", linestyle=":")
        low, high = fits[column].quantile([0.01, 0.99])
        beyond = int((fits[column] > high + 3 * (high - low)).sum())
        if beyond:  # a few wild estimates would flatten the boxes
            ax.set(ylim=(low - 0.1 * (high - low), high + 0.3 * (high - low)))
            ax.set_title(f"{beyond} more, up to {fits[column].max():.0f}", fontsize="small")


def introduction(fits: pd.DataFrame) -> Figure:
    """Ordinary kriging of the beam: one fit, and its estimated mean and error over many designs."""
    figure, ((curve, means, errors),) = _grid(1, 3)
    x = np.linspace(0, 1, 11)[:, None]
    grid = np.linspace(0, 1, 101)[:, None]
    model = rkcal.OrdinaryKriging().fit(x, beam(x))
    curve.plot(grid, beam(grid), color="0.6", linewidth=3, label="beam")
    curve.plot(grid, model.predict(grid), "--", color=COLOURS["OK"], label="OK")
    curve.plot(x, beam(x), "k+", label="data")
    curve.set(xlabel="x", ylabel="deflection", title=rf"$\hat\mu$ = {model.mu_:.3f}")
    curve.legend(frameon=False)
    fits = fits.query("function == 'beam' and method == 'OK' and kernel != 'rational_quadratic'")
    _boxes(means, fits, "mu", -0.2)
    _boxes(errors, fits, "RMSE")
    return figure


def comparison(fits: pd.DataFrame, names: list[str]) -> Figure:
    """A row for each function, with both methods' RMSE, interval score and estimated mean."""
    figure, axes = _grid(len(names), 3)
    for name, row in zip(names, axes, strict=True):
        own = fits[(fits["function"] == name) & fits["kernel"].isin(MAIN_KERNELS)]
        for ax, column in zip(row, TITLES, strict=True):
            _boxes(ax, own, column, FUNCTIONS[name].mean() if column == "mu" else None)
        row[1].set_title(name)
    return figure


def prior_bands() -> Figure:
    """Both methods' prior bands for the beam, scaled to the same mean width at the sites."""
    figure, ((ax,),) = _grid(1, 1)
    x = FUNCTIONS["beam"].design(0)
    grid = np.linspace(-0.5, 1.5, 201)[:, None]
    model = rkcal.RationalKriging().fit(x, beam(x))

    def prior_sd(points: np.ndarray) -> np.ndarray:
        return 1 / (np.exp(-(((points - x.T) / model.theta_) ** 2)) @ model.c_)

    along = 2 * prior_sd(grid) / prior_sd(x).mean()
    at_sites = 2 * prior_sd(x) / prior_sd(x).mean()
    for name, half in {"RK": along, "OK": np.full(len(grid), 2)}.items():
        ax.fill_between(grid[:, 0], -half, half, color=COLOURS[name], alpha=0.3, linewidth=0, label=name)
    ax.plot(x, np.column_stack([at_sites, -at_sites]), "k.")
    ax.set(xlabel="x", ylabel="scaled 95% prior band")
    ax.legend(frameon=False, loc="upper center", ncols=2)
    return figure


def universal(fits: pd.DataFrame) -> Figure:
    """Both methods' estimates of a linear trend in sin 2x."""
    figure, (axes,) = _grid(1, 2)
    for i, (column, truth) in enumerate([("mu", 0.708), ("slope", 0.976)]):
        _boxes(axes[i], fits[fits["function"] == "sin 2x"], column, truth)
        axes[i].set_ylabel(rf"$\hat\beta_{i}$")
    return figure


def calibration() -> Figure:
    """How the estimate of a calibration parameter moves with θ, for each kernel."""
    figure, (axes,) = _grid(1, 2)
    x = np.linspace(0, 0.8, 17)
    y = 4 * x + x * np.sin(5 * x) + 0.02 * np.random.default_rng(0).standard_normal(17)
    for ax, kernel in zip(axes, MAIN_KERNELS, strict=True):
        model = rkcal.Calibration(lambda x, eta: eta * x, x, y, (-100, 100), kernel=kernel, sigma=0.02)
        rkcal.plot.stability(model, theta=np.geomspace(0.03, 1, 25), ax=ax)
        ax.set_title(kernel.replace("_", " "))
    return figure
