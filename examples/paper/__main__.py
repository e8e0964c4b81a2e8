"""Redraw every figure of Joseph's "Rational Kriging", and print the numbers behind them: `make paper`."""

import argparse
from pathlib import Path

import pandas as pd

from examples.paper import figures, simulations
from examples.paper.functions import FUNCTIONS
from examples.parallel import markdown, spread

KEYS = ["function", "kernel", "method"]


def draw(fits: pd.DataFrame, folder: Path) -> None:
    """Save every figure in `folder`."""
    drawn = {
        "introduction": figures.introduction(fits),
        "beam": figures.comparison(fits, ["beam"]),
        "prior": figures.prior_bands(),
        "universal": figures.universal(fits),
        "one-input": figures.comparison(fits, ["Xiong", "Gramacy–Lee", "Buhmann"]),
        "borehole": figures.comparison(fits, ["borehole"]),
        "several-inputs": figures.comparison(fits, ["Dette–Pepelyshev", "piston", "OTL circuit"]),
        "calibration": figures.calibration(),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, figure in drawn.items():
        figure.savefig(folder / f"{name}.png", dpi=90)


def print_scores(fits: pd.DataFrame) -> None:
    """Print the median scores, and add the columns "mu error" and "outlier" to `fits`."""
    fits["mu error"] = (
        fits["mu"] - fits["function"].map({name: f.mean() for name, f in FUNCTIONS.items()})
    ).abs()
    groups = fits.groupby(KEYS, sort=False)
    fits["outlier"] = fits["RMSE"] > 10 * groups["RMSE"].transform("median")
    counts = fits.groupby(KEYS, sort=False)[["outside", "outlier"]].sum()
    print(markdown(groups[["RMSE", "IS", "mu", "mu error", "slope"]].median().join(counts)))


def print_maxpro_scores(repetitions: int) -> None:
    """Print the borehole's median scores on at most 10 MaxPro designs."""
    designs = spread(simulations.maxpro, range(min(10, repetitions)), "MaxPro designs")
    table = (
        pd.DataFrame([fit for some in designs for fit in some]).groupby(KEYS[1:])[["LOO", "RMSE"]].median()
    )
    print(f"\nThe borehole on MaxPro designs\n\n{markdown(table)}")


def print_optimiser_check(fits: pd.DataFrame) -> None:
    """Print how often θ̂ is as good as the best of many random starts, and the fits where it is not."""
    usual = (fits["seed"] < 5) & fits["kernel"].isin(simulations.MAIN_KERNELS)
    checked = fits[usual | fits["outlier"]]
    gaps = pd.Series(spread(simulations.shortfall, checked.to_dict("records"), "Restarting"), checked.index)
    for title, some in {"fits": gaps[usual], "outliers": gaps[fits["outlier"]]}.items():
        print(f"{(some < 0.5).sum()} of {len(some)} {title} are within 0.5 of the best of 50 starts.")
    print(markdown(checked.assign(gap=gaps)[gaps >= 0.5].set_index(KEYS)[["seed", "gap", "outlier"]]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repetitions", type=int, default=50)
    parser.add_argument("--folder", type=Path, default=Path("docs/figures"))
    parser.add_argument("--optimiser", action="store_true", help="also compare θ̂ with 50 random starts")
    options = parser.parse_args()

    cases = [(name, seed) for name in FUNCTIONS for seed in range(options.repetitions)]
    fits = pd.DataFrame([fit for some in spread(simulations.repetition, cases, "Fitting") for fit in some])
    draw(fits, options.folder)
    print_scores(fits)
    print_maxpro_scores(options.repetitions)
    if options.optimiser:
        print_optimiser_check(fits)


if __name__ == "__main__":
    main()
