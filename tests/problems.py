"""Small problems that many tests share."""

import math
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

import rkcal

# Plumlee's problem, as in §4.2 of the paper.
X = np.linspace(0, 0.8, 17)
Y = np.round(4 * X + X * np.sin(5 * X) + 0.02 * np.random.default_rng(0).standard_normal(17), 4)
QUIET = {"random_seed": 1, "progressbar": False}
# For tests that fit a wrong f with no discrepancy, or with too rigid a one, and are rightly told so.
misses_the_shape = pytest.mark.filterwarnings("ignore:The residuals are autocorrelated along")


def slow(*values, **options):
    """A case of a parametrised test that is left to `make test-slow`."""
    return pytest.param(*values, marks=pytest.mark.slow, **options)


def line(x, eta):
    return eta * x


def decay(t, a, k):
    return a * np.exp(-k * t)


def hidden(function):
    """The same function as a black box: one float at a time."""

    def box(x, *values, **named):
        values, named = [*map(float, values)], {key: float(value) for key, value in named.items()}
        return [math.fsum([function(float(row), *values, **named)]) for row in x]

    return box


def plumlee(**options):
    return rkcal.Calibration(line, X, Y, **{"eta": (0, 8)} | options)


def decay_data(n=12, repeats=2, seed=0):
    rng = np.random.default_rng(seed)
    t = np.repeat(np.sort(rng.uniform(0, 3, n)), repeats)
    return t, 3 * np.exp(-1.2 * t) + 0.2 * np.sin(2 * t) + 0.05 * rng.standard_normal(len(t))


def decaying(**options):
    return rkcal.Calibration(decay, *decay_data(), **{"eta": {"a": (1, 6), "k": (0.2, 3)}} | options)


def pair(t, a, k):
    return {"left": a * np.exp(-k * t), "made": 1000 * a * (1 - np.exp(-k * t))}


def pair_data():
    """Two outputs on different scales, with gaps."""
    t, rng = np.linspace(0.1, 3, 10), np.random.default_rng(3)
    y = pd.DataFrame(pair(t, 3, 1.2)) + rng.standard_normal((10, 2)) * [0.04, 30]
    y["left"] += 0.1 * np.sin(3 * t)
    y.loc[[2, 7], "made"] = y.loc[4, "left"] = np.nan
    return pd.Series(t, name="t"), y


def two_outputs(**options):
    return rkcal.Calibration(pair, *pair_data(), {"a": (1, 6), "k": (0.2, 3)}, **options)


def emulated():
    model = two_outputs()
    eta = {"a": (1, 6), "k": (0.2, 3)}
    return model.replace(f=rkcal.Emulator.from_simulator(pair, pair_data()[0], eta, 8, random_seed=0))


def surface(x, a, b):
    return a * x["load"] + np.sin(b * x["speed"]) + x["angle"]


def surface_data(n=30):
    x = pd.DataFrame(rkcal.design.latin_hypercube(n, 3, 0), columns=["load", "speed", "angle"])
    noise = 0.03 * np.random.default_rng(0).standard_normal(n)
    return x, (surface(x, 2, 1.5) + 0.4 * x["load"] * x["angle"] + noise).rename("wear")


def three_inputs(**options):
    return rkcal.Calibration(surface, *surface_data(), {"a": (0, 5), "b": (0.2, 2.5)}, **options)


@contextmanager
def unchecked():
    """For runs that are too short, or too strange, to pass rkcal's own checks, where those are not the point."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rkcal.CalibrationWarning)
        yield


def brief(model, draws=50):
    with unchecked():
        return model.sample(draws, 150, 2, target_accept=0.9, **QUIET)


def assert_posterior(result, mean, sd, label=None):
    """Within four Monte Carlo errors plus 0.01, by ArviZ's estimates of those errors."""
    import arviz

    table = result.summary()
    row, theirs = table.loc[label or table.index[0]], arviz.summary(result.idata, ["eta"], round_to=8)
    errors = theirs.loc[row.name, ["mcse_mean", "mcse_sd"]].astype(float).tolist()
    assert abs(row["mean"] - mean) < 4 * errors[0] + 0.01
    assert abs(row["sd"] - sd) < 4 * errors[1] + 0.01
    assert row["r_hat"] <= 1.01
    assert row["ess"] >= 400


def one_compartment(x, lke, lka, lcl):
    """An oral dose, with the logs of the rates of elimination and absorption, and of the clearance."""
    ke, ka, t = np.exp(lke), np.exp(lka), x["Time"]
    return x["Dose"] * ke * ka / (np.exp(lcl) * (ka - ke)) * (np.exp(-ke * t) - np.exp(-ka * t))
