"""Forecast a river's last year with HYMOD, under three forms of the model's error and on two scales.

Run it as `python -m examples.forecast [table.csv] [--sample]`. The table has the columns `date`, `rain_mm`, `pet_mm`
and `discharge_ls`, for consecutive days. Without one, the made-up catchment of `hymod.py` is used.
"""

import argparse
import warnings

import pandas as pd

import rkcal
from examples.hymod import INPUTS, PRIORS, catchment, hymod

DISCREPANCIES = {"RK-KOH": "rational", "KOH": "stationary", "no discrepancy": None}
HEADINGS = ["flows", "model", "θ: days", "coverage", "interval score", "RMSE", "widest band"]


def scores(result: rkcal.Result, table: pd.DataFrame, tested: pd.Series) -> list[str]:
    """The cells of a row, from θ on. HYMOD runs through the whole table, and only the `tested` days are scored."""
    band = result.predict(table[INPUTS], of="observation")
    mean, lower, upper = (band[name].to_numpy()[tested] for name in ("mean", "lower", "upper"))
    flow = table["discharge_ls"].to_numpy()[tested]
    return [
        "".join(f"{theta:.1f}" for theta in result.summary()["mean"].filter(like="theta")),
        f"{((lower <= flow) & (flow <= upper)).mean():.1%}",
        f"{rkcal.metrics.interval_score(flow, lower, upper):.1f}",
        f"{rkcal.metrics.rmse(flow, mean):.2f}",
        f"{(upper - lower).max():.1f}",
    ]


def report(table: pd.DataFrame, sample: bool, floor: float) -> None:
    """Print a table in Markdown, and after it the warnings of each model."""
    last_year = table["date"] > table["date"].max() - pd.DateOffset(years=1)
    past, tested = table[~last_year], last_year & table["discharge_ls"].notna()
    plain = rkcal.Calibration(hymod, past[INPUTS], past["discharge_ls"], PRIORS, series=True, floor=floor)
    notes = []
    print("| " + " | ".join(HEADINGS) + " |\n" + "|---" * len(HEADINGS) + "|")
    for transform in (None, "sqrt" if (past["discharge_ls"] == 0).any() else "log"):
        for name, discrepancy in DISCREPANCIES.items():
            model, flows = plain.replace(discrepancy=discrepancy, transform=transform), transform or "plain"
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", rkcal.CalibrationWarning)
                result = model.sample(random_seed=1) if sample else model.fit()
                cells = scores(result, table, tested)
            print("| " + " | ".join([flows, name, *cells]) + " |", flush=True)
            notes += [f"{flows}, {name}: {warning.message}" for warning in caught]
    print("", *notes, sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", help="a CSV file")
    parser.add_argument("--sample", action="store_true", help="use sample() in place of fit()")
    parser.add_argument("--floor", type=float, default=0.5, help="that of RK-KOH's s(x) beyond the data")
    options = parser.parse_args()
    data = pd.read_csv(options.table, parse_dates=["date"]) if options.table else catchment()
    report(data, options.sample, options.floor)
