"""Priors of any mix are one free variable of `to_pymc()`, and survive a trip to another process."""

import pickle
import subprocess
import sys

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from rkcal import Calibration, _compat

X = np.random.default_rng(0).uniform(1, 10, (12, 2))
NOISE = np.random.default_rng(1).normal(0, 0.1, (12, 2))
COVARIANCE = np.array([[1, -0.8], [-0.8, 2]])


def plane(x, a, b):
    return a * x[:, 0] + b


def two_planes(x, k, c):
    return k * x + c


def mixed():
    eta = {"a": pm.Kumaraswamy.dist(2, 3), "b": pm.Truncated.dist(pm.Logistic.dist(0, 5), upper=4)}
    sigma = pm.Truncated.dist(pm.HalfNormal.dist(1), upper=2)
    return Calibration(plane, X, plane(X, 0.5, 1) + NOISE[:, 0], eta, discrepancy=None, sigma=sigma)


def two_outputs():
    eta = {"k": pm.MvNormal.dist([1, 2], COVARIANCE), "c": (-5, 5)}
    return Calibration(
        two_planes,
        X,
        two_planes(X, np.array([1, 2]), 1) + NOISE,
        eta,
        theta=[3.0, pm.Gamma.dist(3, 1)],
        tau=[(0, 0.1), pm.HalfNormal.dist(0.1)],
        sigma=[0.1, pm.Exponential.dist(5)],
    )


@_compat.without_compiler()
def test_the_variable_has_the_density_and_the_draws_of_its_priors():
    eta = two_outputs().to_pymc()["eta"]
    expected = stats.multivariate_normal([1, 2], COVARIANCE).logpdf([0.3, 2.5]) - np.log(10)
    assert _compat.evaluate(pm.logp(eta, [0.3, 2.5, 1.0])) == pytest.approx(expected)
    draws = pm.draw(eta, 1500, random_seed=0, mode=_compat.python_mode())
    np.testing.assert_allclose(np.cov(draws[:, :2].T), COVARIANCE, atol=0.25)

    eta = mixed().to_pymc()["eta"]
    expected = np.log(6 * 0.5 * 0.75**2) + stats.logistic(0, 5).logpdf(1) - stats.logistic(0, 5).logcdf(4)
    assert _compat.evaluate(pm.logp(eta, [0.5, 1.0])) == pytest.approx(expected)


def test_the_transform_is_inverted_and_has_the_right_jacobian():
    model = mixed().to_pymc()
    transform = model.rvs_to_transforms[model["eta"]]
    u = _compat.evaluate(transform.forward(np.array([0.2, 1.0])))
    np.testing.assert_allclose(_compat.evaluate(transform.backward(u)), [0.2, 1.0])
    assert _compat.evaluate(transform.log_jac_det(u)) == pytest.approx(np.log(0.2 * 0.8 * 3))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("build", [mixed, two_outputs])
def test_pymc_predicts_from_the_posterior(build):
    calibration = build()
    model = calibration.to_pymc()
    idata = calibration.fit().to_arviz()
    for variable in model.free_RVs:
        assert idata.posterior[variable.name].shape[2:] == tuple(_compat.evaluate(variable.shape))
    predicted = pm.sample_posterior_predictive(idata, model=model, random_seed=0, progressbar=False)
    for observed in model.observed_RVs:
        assert predicted.posterior_predictive[observed.name].std(("chain", "draw")).max() < 0.4


def test_a_calibration_with_unusual_priors_fits_in_another_process():
    eta = [pm.LogitNormal.dist(0, 1)]
    calibration = Calibration(np.multiply, X[:, 0], 0.4 * X[:, 0], eta, discrepancy=None, sigma=0.1)
    result = pickle.loads(pickle.dumps(calibration.fit()))
    program = (
        "import pickle, sys; model = pickle.load(sys.stdin.buffer); "
        "print(model.fit().eta.item(), model.replace(sigma=0.2).fit().eta.item())"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], input=pickle.dumps(calibration), capture_output=True
    )
    assert list(map(float, done.stdout.split())) == pytest.approx([0.4, 0.4], abs=0.01), done.stderr
    assert result.to_arviz().posterior["eta"].mean() == pytest.approx(0.4, abs=0.01)
