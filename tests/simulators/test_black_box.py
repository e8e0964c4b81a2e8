import math
import subprocess
import sys
import threading
from dataclasses import replace

import numpy as np
import problems
import pytest
from problems import QUIET, X, Y, assert_posterior
from scipy import integrate, stats

import rkcal


class Counted:
    def __init__(self, f):
        self.f, self.calls, self.threads = f, 0, set()

    def __call__(self, *arguments, **keywords):
        self.calls += 1
        self.threads.add(threading.get_ident())
        return self.f(*arguments, **keywords)


@pytest.mark.slow
def test_an_ode_with_a_noisy_solver_matches_its_closed_form():
    def solved(t, a, k, feed):
        return integrate.solve_ivp(lambda _, y: feed - k * y, (0, t[-1]), [a], t_eval=t).y[0]

    def closed(t, a, k, feed):
        return feed / k + (a - feed / k) * np.exp(-k * t)

    f = Counted(solved)
    model = rkcal.Calibration(f, *problems.decay_data(), {"a": (1, 6), "k": (0.5, 3), "feed": (-1, 1)})
    found, expected = (one.sample(**QUIET).summary().iloc[:3] for one in (model, model.replace(f=closed)))
    error = expected["sd"] * np.sqrt(1 / found["ess"] + 1 / expected["ess"])
    assert np.all(abs(found["mean"] - expected["mean"]) < 4 * error)
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=0.15)
    assert f.calls < 10_000
    assert f.threads == {threading.get_ident()}
    np.testing.assert_allclose(model.fit().eta, model.replace(f=closed).fit().eta, atol=0.02)


def test_f_is_called_about_once_a_draw_from_one_thread():
    f = Counted(problems.hidden(problems.line))
    problems.brief(problems.plumlee().replace(f=f), 100)
    assert 300 < f.calls < 500 + 400  # the draws, and the search for the mode
    assert f.threads == {threading.get_ident()}


def by_quadrature(f, low, high, sigma):
    grid = np.linspace(low, high, 4001)
    weights = np.array([stats.norm.pdf(Y, f(X, eta), sigma).prod() for eta in grid])
    mean = np.average(grid, weights=weights)
    return mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5


@pytest.mark.parametrize(
    "f",
    [
        problems.slow(lambda x, eta: np.round(float(eta) * x, 1), id="rounded output"),
        pytest.param(lambda x, eta: (eta if eta < 4 else eta - 0.15) * x, id="a jump"),
    ],
)
@problems.misses_the_shape
def test_a_rough_f_still_gets_its_exact_posterior(f):
    model = rkcal.Calibration(f, X, Y, (0, 8), discrepancy=None, sigma=0.3)
    assert_posterior(model.sample(2000, 500, **QUIET), *by_quadrature(f, 3, 5, 0.3))
    assert model.fit().summary().loc["eta[0]", "sd"] == pytest.approx(0.3 / np.linalg.norm(X), rel=0.3)


def crashing(x, eta):
    if eta > 4.1:
        raise RuntimeError("diverged")
    return eta * x


@pytest.mark.parametrize(
    ("f", "cause"), [(crashing, "diverged"), (lambda x, eta: eta * x + 0 * np.sqrt(4.1 - eta), "NaN")]
)
def test_failures_are_rejected_and_reported_once(f, cause):
    with pytest.warns(rkcal.CalibrationWarning) as caught:
        result = rkcal.Calibration(f, X, Y, (0, 8), discrepancy=None, sigma=0.3).sample(2000, 300, **QUIET)
    message, missed_shape = (str(warning.message) for warning in caught)
    assert "autocorrelated" in missed_shape
    assert all(part in message for part in ["f failed", "eta[0]=", cause])
    assert_posterior(result, *by_quadrature(problems.line, 3, 4.1, 0.3))


def test_a_slow_f_is_announced_before_the_work(monkeypatch):
    model, ticks = problems.plumlee().replace(f=(f := Counted(problems.line))), iter(range(100))
    slow = replace(model._problem.simulator.function, seconds=1.0)
    model._problem = replace(model._problem, simulator=replace(model._problem.simulator, function=slow))
    monkeypatch.setattr("rkcal.inference.budget.time.perf_counter", lambda: next(ticks))
    with pytest.raises(rkcal.CalibrationWarning, match=r"about 139 minutes.*model.emulate"):
        model.sample(**QUIET)
    assert f.calls < 5


def test_a_closure_works_under_spawn_without_a_main_guard():
    script = f"""
import math, multiprocessing, rkcal
multiprocessing.set_start_method("spawn")
f = lambda x, a: [math.fabs(a) * one for one in x]
print(rkcal.Calibration(f, {X.tolist()}, {Y.tolist()}, (0, 8), discrepancy=None).sample(500, 300, random_seed=1).eta[0])
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert math.isclose(float(done.stdout), 3.958, abs_tol=0.03)


@pytest.mark.parametrize("edge", [3.2, 4.2, 6.7])
def test_fit_finds_a_step_and_says_not_to_trust_its_interval(edge):
    def f(x, edge, slope):
        return slope * x + (x >= edge)

    x = np.linspace(0, 10, 21)
    y = f(x, edge, 0.5) + np.random.default_rng(0).normal(0, 0.1, 21)
    with pytest.warns(rkcal.CalibrationWarning, match=r"f jumps as eta\[edge\]"):
        result = rkcal.Calibration(f, x, y, {"edge": (1, 9), "slope": (0, 2)}, discrepancy=None).fit()
    assert np.array_equal(x >= result.eta["edge"], x >= edge)


def test_predictions_survive_an_f_that_fails_by_chance():
    rng = np.random.default_rng(0)
    result = problems.brief(
        problems.plumlee(discrepancy=None).replace(
            f=lambda x, eta: float(eta) * x if rng.random() > 0.03 else 1 / 0
        )
    )
    with pytest.warns(rkcal.CalibrationWarning, match=r"f failed for \d+ of \d+ draws"):
        assert result.predict([1.0])["mean"].item() == pytest.approx(result.eta[0], abs=0.02)
        assert np.isfinite(result.draw([1.0], size=300)).sum() == 300


def test_an_f_that_starts_from_its_first_row_is_caught_when_predicting():
    result = problems.plumlee().replace(f=lambda x, eta: eta * (x - x[0])).fit()
    with pytest.warns(rkcal.CalibrationWarning, match="another value when other rows are left out"):
        result.predict([0.5])
