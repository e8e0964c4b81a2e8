"""Optima that a design over the prior would miss."""

import numpy as np
import problems
import pymc as pm
import pytest
from scipy import linalg, optimize

import rkcal


def fitted(f, x, y, eta, **options):
    return rkcal.Calibration(f, x, y, eta, **{"discrepancy": None} | options).fit(progressbar=False)


def assert_at_least_squares(result, f, x, y, truth):
    """SciPy starts from the truth."""
    peer, covariance = optimize.curve_fit(lambda x, *eta: np.ravel(f(x, *eta)), x, np.ravel(y), truth)
    assert np.all(np.abs(result.eta.values - peer) < 0.1 * np.sqrt(covariance.diagonal()))


def noisy(values, sd, seed=0):
    return values + np.random.default_rng(seed).normal(0, sd, np.shape(values))


@pytest.mark.parametrize(
    "prior",
    [(0, 1), (0, 1e15), (-1, 1), (1e-9, 10), pm.HalfNormal.dist(100), pm.LogNormal.dist(5, 8)],
    ids=str,
)
def test_a_rate_many_decades_below_its_priors_width(prior):
    def f(t, k):
        return np.exp(-k * t)

    t = np.linspace(0, 3e6, 18)
    y = noisy(f(t, 8e-7), 0.02)
    assert_at_least_squares(fitted(f, t, y, {"k": prior}), f, t, y, [8e-7])


def test_sample_starts_from_what_the_search_found():
    t = np.linspace(0, 3e6, 18)
    model = rkcal.Calibration(
        lambda t, k: np.exp(-k * t),
        t,
        noisy(np.exp(-8e-7 * t), 0.02),
        {"k": (0, 1)},
        discrepancy=None,
        sigma=0.02,
    )
    found, expected = model.sample(**problems.QUIET).summary(), model.fit().summary()
    np.testing.assert_allclose(found[["mean", "sd"]], expected[["mean", "sd"]], rtol=0.08)


def test_several_small_rates_that_hide_each_other():
    def chain(t, a, b, c):
        return linalg.expm(np.array([[-a - b, 0, 0], [a, -c, 0], [b, c, 0]]) * t[:, None, None])[:, :, 0]

    t, truth = np.linspace(1e3, 4e4, 9), [6e-5, 3e-5, 2e-4]
    y = noisy(chain(t, *truth), 0.005)
    assert_at_least_squares(
        fitted(chain, t, y, dict.fromkeys("abc", (0, 1)), sigma=0.005), chain, t, y, truth
    )


def test_two_rates_six_decades_apart():
    def f(t, size, fast, slow):
        return size * np.exp(-fast * t) + np.exp(-slow * t)

    t, truth = np.geomspace(1e-2, 1e7, 40), [2, 3, 1e-6]
    y = noisy(f(t, *truth), 0.02)
    assert_at_least_squares(
        fitted(f, t, y, {"size": (0, 10), "fast": (0, 100), "slow": (0, 100)}), f, t, y, truth
    )


def wave(t, size, w, phase):
    return size * np.cos(w * t + phase)


WAVE = {"size": (0, 5), "w": (0.3, 12), "phase": (0, 2 * np.pi)}


@pytest.mark.parametrize("seed", [0, 1, *map(problems.slow, range(2, 20))])
def test_one_narrow_optimum_in_a_comb(seed):
    rng = np.random.default_rng(seed)
    t, truth = np.sort(rng.uniform(0, 120, 50)), [1, rng.uniform(1, 11), rng.uniform(1, 5)]
    y = noisy(wave(t, *truth), 0.15, seed)
    assert_at_least_squares(fitted(wave, t, y, WAVE), wave, t, y, truth)


def test_a_comb_that_runs_across_two_parameters():
    def chirp(t, w, sweep, phase):
        return np.sin(w * t + sweep * t * t + phase)

    t, truth = np.sort(np.random.default_rng(0).uniform(0, 10, 80)), [6.3, 0.7, 2]
    y = noisy(chirp(t, *truth), 0.2)
    assert_at_least_squares(
        fitted(chirp, t, y, {"w": (0, 10), "sweep": (0, 1), "phase": (0, 6.3)}), chirp, t, y, truth
    )


def test_a_peak_far_narrower_than_its_prior():
    def peak(x, centre, height):
        return height * np.exp(-((x - centre) ** 2))

    x = np.linspace(500, 510, 40)
    y = noisy(peak(x, 504, 2), 0.1)
    assert_at_least_squares(
        fitted(peak, x, y, {"centre": (0, 5000), "height": (0, 10)}), peak, x, y, [504, 2]
    )


@pytest.mark.filterwarnings("ignore::rkcal.CalibrationWarning")
def test_a_search_that_runs_out_of_time_says_so(monkeypatch):
    monkeypatch.setattr("rkcal.inference.search.PATIENCE", 0)
    t = np.sort(np.random.default_rng(0).uniform(0, 1e4, 50))
    assert "before it could be sure" in repr(fitted(wave, t, noisy(wave(t, 1, 7.7, 2), 0.15), WAVE))


def test_the_walk_towards_zero_stops_where_a_solver_turns_stiff(monkeypatch):
    clock, tried = [0.0], []

    def relaxation(t, time_constant):
        tried.append(time_constant)
        clock[0] += 1e-3 / time_constant  # as an explicit solver's steps would
        return np.exp(-t / time_constant)

    monkeypatch.setattr("time.perf_counter", lambda: clock[0])
    t = np.linspace(0.2, 6, 15)
    result = fitted(relaxation, t, noisy(np.exp(-t / 2), 0.02), {"time_constant": (0, 10)})
    assert result.eta.item() == pytest.approx(2, abs=0.1)
    assert min(tried) > 1e-4
