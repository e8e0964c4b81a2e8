"""HYMOD (Boyle 2001), a model of a river's flow under rain, and a made-up catchment to calibrate it on.

Run it as `python examples/hymod.py`.
"""

import numba
import numpy as np
import pandas as pd

import rkcal

AREA_KM2 = 1.783
LITRES_PER_SECOND = AREA_KM2 * 1e6 / 86_400  # from a millimetre a day over the catchment
INPUTS = ["date", "rain_mm", "pet_mm"]
PRIORS = {"cmax": (1, 500), "bexp": (0.1, 2), "alpha": (0.1, 0.99), "Ks": (0.001, 0.1), "Kq": (0.1, 0.99)}
TRUTH = {"cmax": 200.0, "bexp": 0.5, "alpha": 0.5, "Ks": 0.04, "Kq": 0.5}


@numba.njit
def _runoff(
    rain: np.ndarray, evaporation: np.ndarray, cmax: float, bexp: float, alpha: float, Ks: float, Kq: float
) -> np.ndarray:
    """Each day's flow in mm, from empty stores."""
    capacity = cmax / (bexp + 1)  # of the soil
    soil, slow, quick = 0.0, 0.0, np.zeros(3)
    flow = np.empty(len(rain))
    for day in range(len(rain)):
        # The soil's stores have a Pareto distribution of depths. Those up to `filled` are full, and spill.
        filled = cmax * (1 - max(1 - soil / capacity, 0.0) ** (1 / (bexp + 1)))
        wetted = capacity * (1 - max(1 - (filled + rain[day]) / cmax, 0.0) ** (bexp + 1))
        spilt = max(rain[day] - (wetted - soil), 0.0)
        soil = max(wetted * (1 - evaporation[day] / capacity), 0.0)
        # What spills goes through one slow reservoir, or through three quick ones in a row.
        slow += (1 - alpha) * spilt
        flow[day] = Ks * slow
        slow *= 1 - Ks
        passing = alpha * spilt
        for k in range(3):
            quick[k] += passing
            passing = Kq * quick[k]
            quick[k] -= passing
        flow[day] += passing
    return flow


def hymod(x: pd.DataFrame, cmax: float, bexp: float, alpha: float, Ks: float, Kq: float) -> np.ndarray:
    """The discharge in l/s on each day of x, a table of consecutive days with `rain_mm` and `pet_mm`."""
    rain, evaporation = np.array(x["rain_mm"], float), np.array(x["pet_mm"], float)
    return LITRES_PER_SECOND * _runoff(rain, evaporation, *map(float, (cmax, bexp, alpha, Ks, Kq)))


def catchment(
    days: int = 1461, warm_up: int = 365, model_error: float = 0.25, noise: float = 0.1, seed: int = 0
) -> pd.DataFrame:
    """A made-up daily table of `date`, `rain_mm`, `pet_mm` and `discharge_ls`, which is NaN in the warm-up.

    The river is HYMOD at `TRUTH`, times a seasonal factor that HYMOD lacks. `model_error` is the amplitude of that
    factor's log, and `noise` is the sd of the gauge's relative error.
    """
    rng = np.random.default_rng(seed)
    dates = pd.date_range("2020-01-01", periods=days)
    season = 2 * np.pi * dates.dayofyear.to_numpy() / 365.25
    wet = rng.random(days) < 0.45 + 0.1 * np.cos(season)
    rain = np.round(wet * rng.gamma(0.7, 7.0, days), 1)
    evaporation = np.round((1.6 - 1.4 * np.cos(season)) * rng.uniform(0.7, 1.3, days), 2)
    table = pd.DataFrame({"date": dates, "rain_mm": rain, "pet_mm": evaporation})
    errors = model_error * np.sin(season + 1) + noise * rng.standard_normal(days)
    table["discharge_ls"] = np.where(
        np.arange(days) < warm_up, np.nan, hymod(table, **TRUTH) * np.exp(errors)
    )
    return table


if __name__ == "__main__":
    data = catchment()
    model = rkcal.Calibration(
        hymod, data[INPUTS], data["discharge_ls"], PRIORS, series=True, transform="log", discrepancy=None
    )
    print(model.fit())
