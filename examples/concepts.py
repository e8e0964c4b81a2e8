"""Draw the pictures of docs/concepts.md and of the README: `python -m examples.concepts`.

The concepts page follows one problem. A ball falls through air, and the model of its fall leaves the air out.
"""

import argparse
import contextlib
import re
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import rkcal

ROOT = Path(__file__).parents[1]

TRUE_G = 9.81  # m/s²
TERMINAL_SPEED = 20.0  # m/s
NOISE = 0.1  # m
MEASURED_TIMES = np.linspace(0.2, 3, 15)
CURVE_TIMES = np.linspace(MEASURED_TIMES[0], MEASURED_TIMES[-1], 141)
DRAWS = 4000  # for each chain; the ends of a long-tailed interval are noisy with fewer
TIME_LABEL = "time (s)"
DISTANCE_LABEL = "distance fallen (m)"

# The arguments that make each model, and the colour that rkcal.plot gives it.
MODELS = {
    "no discrepancy": ({"discrepancy": None}, "#555555"),
    "KOH": ({"discrepancy": "stationary"}, "#D55E00"),
    "RK-KOH": ({}, "#0072B2"),
    "RK-KOH, scaled": ({"constraint": "scaled"}, "#56B4E9"),
    "RK-KOH, orthogonal": ({"constraint": "orthogonal"}, "#009E73"),
}
# For curves that are not kinds of model, so that none is mistaken for KOH or RK-KOH.
CURVE_COLOURS = ("#332288", "#AA4499", "#999933")


def fall_in_vacuum(time: np.ndarray, g: float) -> np.ndarray:
    return g * time**2 / 2


def fall_in_air(time: np.ndarray) -> np.ndarray:
    return TERMINAL_SPEED**2 / TRUE_G * np.log(np.cosh(TRUE_G * time / TERMINAL_SPEED))


def measured_distances() -> np.ndarray:
    return np.random.default_rng(0).normal(fall_in_air(MEASURED_TIMES), NOISE)


def closest_g() -> float:
    """The g that minimises the squared distance of the model from reality, over the measured range."""
    times = np.linspace(MEASURED_TIMES[0], MEASURED_TIMES[-1], 10_001)
    slope = fall_in_vacuum(times, 1.0)
    return float(slope @ fall_in_air(times) / (slope @ slope))


def calibration() -> rkcal.Calibration:
    time = pd.Series(MEASURED_TIMES, name=TIME_LABEL)
    distance = pd.Series(measured_distances(), name=DISTANCE_LABEL)
    return rkcal.Calibration(fall_in_vacuum, time, distance, eta={"g": (3, 14)})


def panels(*titles: str) -> tuple[Figure, list[Axes]]:
    """A row of panels, one for each title."""
    figure, axes = plt.subplots(1, len(titles), figsize=(10, 3.5), layout="constrained", squeeze=False)
    for ax, title in zip(axes[0], titles, strict=True):
        ax.set_title(title, loc="left", fontsize="medium")
        ax.spines[["top", "right"]].set_visible(False)
    return figure, list(axes[0])


def add_points(ax: Axes, values: np.ndarray, label: str = "measurements") -> None:
    ax.plot(MEASURED_TIMES, values, "o", color="black", mec="white", mew=0.5, ms=4.5, zorder=5, label=label)


def add_legend(ax: Axes) -> None:
    ax.legend(frameon=False, fontsize="small")


def discrepancy() -> Figure:
    """The model at the true g beside reality, and the difference between them."""
    figure, (left, right) = panels("The model is wrong, even at the true g", "Its error is a smooth curve")
    reality = fall_in_air(CURVE_TIMES)
    modelled = fall_in_vacuum(CURVE_TIMES, TRUE_G)

    left.plot(CURVE_TIMES, modelled, "--", color=CURVE_COLOURS[0], label=f"the model, with g = {TRUE_G}")
    left.plot(CURVE_TIMES, reality, color="0.55", label="reality")
    left.fill_between(CURVE_TIMES, modelled, reality, color=CURVE_COLOURS[1], alpha=0.15, linewidth=0)
    add_points(left, measured_distances())
    left.set(xlabel=TIME_LABEL, ylabel=DISTANCE_LABEL)
    add_legend(left)

    right.axhline(0, color="0.7", linewidth=0.8)
    right.plot(CURVE_TIMES, reality - modelled, color=CURVE_COLOURS[1], label="discrepancy: reality − model")
    right.fill_between(CURVE_TIMES, reality - modelled, color=CURVE_COLOURS[1], alpha=0.15, linewidth=0)
    add_points(right, measured_distances() - fall_in_vacuum(MEASURED_TIMES, TRUE_G), "measurements − model")
    right.set(xlabel=TIME_LABEL, ylabel="difference (m)")
    add_legend(right)
    return figure


def gaussian_process() -> Figure:
    """Curves drawn from the prior of a stationary process with τ = 1 m, at a short and at a long θ."""
    length_scales = (0.3, 1.5)
    figure, axes = panels(*(f"θ = {theta} s, τ = 1 m" for theta in length_scales))
    rng = np.random.default_rng(0)
    lags = np.subtract.outer(CURVE_TIMES, CURVE_TIMES)
    for ax, theta in zip(axes, length_scales, strict=True):
        # The small diagonal term lets the nearly singular matrix be factorised.
        correlation = np.exp(-((lags / theta) ** 2)) + 1e-10 * np.eye(len(lags))
        factor = np.linalg.cholesky(correlation)
        ax.fill_between(CURVE_TIMES, -2, 2, color="0.92", linewidth=0, label="±2τ")
        for colour in CURVE_COLOURS:
            ax.plot(CURVE_TIMES, factor @ rng.standard_normal(len(lags)), color=colour)
        ax.set(xlabel=TIME_LABEL, ylabel="discrepancy (m)", ylim=(-3.2, 3.2))
        add_legend(ax)
    return figure


def identifiability() -> Figure:
    """Three fixed values of g, the discrepancy that each one needs, and their equal sums."""
    figure, axes = panels(
        "The model at three values of g,", "plus the fitted discrepancy,", "gives the same prediction"
    )
    model = calibration()
    # Shorter dashes lie on longer ones, so that all three colours show where the curves coincide.
    overlaid_styles = ("solid", (0, (8, 4)), (0, (4, 8)))
    for g, colour, overlaid in zip((6.5, 8.0, TRUE_G), CURVE_COLOURS, overlaid_styles, strict=True):
        result = model.replace(eta={"g": g}).fit()
        for ax, part in zip(axes, ("model", "discrepancy", "reality"), strict=True):
            mean = result.predict(CURVE_TIMES, of=part)["mean"]
            style = overlaid if part == "reality" else "solid"
            ax.plot(CURVE_TIMES, mean, color=colour, linestyle=style, linewidth=2, label=f"g = {g}")

    left, middle, right = axes
    for ax in (left, right):
        add_points(ax, measured_distances())
        ax.set(xlabel=TIME_LABEL, ylabel=DISTANCE_LABEL, ylim=(-2, 46))
    middle.axhline(0, color="0.7", linewidth=0.8, zorder=0)
    middle.set(xlabel=TIME_LABEL, ylabel="discrepancy (m)")
    add_legend(left)
    return figure


def rational_form(results: dict[str, rkcal.Result]) -> Figure:
    """What the rational form does to the estimate of g, and to the band beyond the data."""
    figure, (left, right) = panels("The estimate, as the assumed θ grows", "The prediction, beyond the data")
    rkcal.plot.stability(calibration(), theta=np.geomspace(0.1, 3, 16), ax=left, progressbar=False)
    left.set_xticks([0.1, 0.3, 1, 3], ["0.1", "0.3", "1", "3"])
    left.set(xlabel="length scale θ (s)", ylabel="estimate of g (m/s²)")

    times = np.linspace(2, 6, 81)
    right.axvspan(times[0], MEASURED_TIMES[-1], color="0.92", linewidth=0)
    right.text((times[0] + MEASURED_TIMES[-1]) / 2, 4, "measured", horizontalalignment="center", color="0.3")
    for name in ("RK-KOH", "KOH"):
        _, colour = MODELS[name]
        band = results[name].predict(times)
        right.fill_between(times, band["lower"], band["upper"], color=colour, alpha=0.15, linewidth=0)
        for edge in ("lower", "upper"):
            right.plot(times, band[edge], color=colour, linewidth=0.6)
        right.plot(times, band["mean"], color=colour, label=f"{name}, with its 95% band")
    right.plot(times, fall_in_air(times), ":", color="black", label="reality")
    right.set(xlabel=TIME_LABEL, ylabel=DISTANCE_LABEL, xlim=(times[0], times[-1]), ylim=(0, 160))
    right.legend(frameon=False, fontsize="small", loc="upper left")
    return figure


def questions(results: dict[str, rkcal.Result]) -> Figure:
    """Each model's interval for g, beside the physical value and the value that fits best."""
    figure, (ax,) = panels("")
    for row, (name, result) in enumerate(results.items()):
        _, colour = MODELS[name]
        g = result.summary().loc["eta[g]"]
        ax.plot([g["lower"], g["upper"]], [row, row], color=colour, linewidth=3, solid_capstyle="butt")
        ax.plot(g["mean"], row, "|", color=colour, markersize=14, markeredgewidth=2)
    for value, label, style in [(closest_g(), "closest g", ":"), (TRUE_G, "physical g", "--")]:
        ax.axvline(value, color="0.3", linestyle=style, linewidth=1, zorder=0)
        ax.text(value, 1.02, label, transform=ax.get_xaxis_transform(), horizontalalignment="center")
    ax.set_yticks(range(len(results)), list(results))
    ax.set(xlabel="g (m/s²): posterior mean and 95% interval", ylim=(len(results) - 0.5, -0.5))
    return figure


def run_readme(folder: Path) -> None:
    """Run the README's example in `folder`, where it saves the picture that the README shows."""
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"^```python\n(.*?)^```$", text, re.MULTILINE | re.DOTALL))
    with contextlib.chdir(folder):
        exec(compile(code, "README.md", "exec"), {"__name__": "__main__"})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=ROOT / "docs" / "figures", help="where to save them")
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)

    run_readme(folder)
    model = calibration()
    with warnings.catch_warnings():
        # The model without a discrepancy is rightly warned of, and the page shows why.
        warnings.filterwarnings("ignore", "The residuals are autocorrelated .* Either f misses")
        results = {
            name: model.replace(**arguments).sample(DRAWS, random_seed=1)
            for name, (arguments, _) in MODELS.items()
        }
    figures = {
        "discrepancy": discrepancy(),
        "gaussian-process": gaussian_process(),
        "identifiability": identifiability(),
        "rational-form": rational_form(results),
        "questions": questions(results),
    }
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=120)
    print(f"Saved the pictures in {folder}")


if __name__ == "__main__":
    main()
