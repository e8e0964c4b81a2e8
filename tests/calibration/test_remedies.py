"""Each warning about the residuals names an option, and that option mends the fit."""

import warnings

import numpy as np
import pytest

import rkcal

T = np.linspace(0, 8, 40)
TRUTH = 200 * np.exp(-0.5 * T)
NORMAL = np.random.default_rng(0).standard_normal(40)
AR = 0.85 ** np.abs(np.subtract.outer(range(40), range(40)))
COUNTS = np.random.default_rng(0).poisson(TRUTH / 10)
CLUSTERED = np.random.default_rng(0).negative_binomial(5, 5 / (5 + TRUTH))
OUTLYING = TRUTH + NORMAL + 15 * (np.arange(40) == 17)


def doubts(y, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        rkcal.Calibration(
            lambda t, start, rate: start * np.exp(-rate * t),
            T,
            y,
            {"start": (y.max() / 10, y.max() * 10), "rate": (0.05, 3)},
            discrepancy=None,
            **options,
        ).fit()
    return " ".join(str(one.message) for one in caught)


@pytest.mark.parametrize(
    ("y", "options", "remedy"),
    [
        (OUTLYING, {}, {"noise": "student"}),
        (TRUTH * np.exp(0.1 * NORMAL), {}, {"transform": "log"}),
        (TRUTH * (1 + 0.1 * NORMAL), {}, {"noise": "proportional"}),
        (TRUTH + NORMAL, {"transform": "log"}, {"noise": "proportional"}),
        (TRUTH + np.linalg.cholesky(AR) @ NORMAL, {}, {"noise": "correlated"}),
        (CLUSTERED, {}, {"noise": "negative_binomial"}),
        (CLUSTERED, {"noise": "poisson"}, {"noise": "negative_binomial"}),
        (COUNTS, {"sigma": np.sqrt(COUNTS)}, {"noise": "poisson"}),
    ],
)
def test_the_named_option_mends_the_fit(y, options, remedy):
    ((name, value),) = remedy.items()
    assert f"{name}={value!r}" in doubts(y, **options)
    assert not doubts(y, **remedy)


@pytest.mark.parametrize("unit", [1e-6, 0.05, 1e6])
def test_the_spread_on_a_log_scale_is_judged_alike_in_any_unit(unit):
    assert "shrinks with the prediction" in doubts(unit * (TRUTH + NORMAL), transform="log")


@pytest.mark.parametrize(
    ("y", "options", "named"),
    [
        (CLUSTERED, {"noise": "poisson"}, "what Poisson noise allows"),
        (TRUTH + 3 * NORMAL, {"noise": rkcal.noise.Known(np.eye(40))}, "what the given covariance allows"),
    ],
)
def test_a_noise_without_sigma_is_not_told_to_estimate_it(y, options, named):
    message = doubts(y, **options)
    assert named in message
    assert "sigma" not in message


def test_a_log_is_not_proposed_for_negative_readings():
    y = TRUTH * (1 + 0.2 * NORMAL)
    y[-1] = -0.1
    message = doubts(y)
    assert "noise='proportional'" in message
    assert "transform='log'" not in message
