"""The three forms of the log density (NumPy, Numba, fused) against each other and a dense formula."""

import ctypes

import dense
import numpy as np
import problems
import pymc as pm
import pytest
from scipy import stats

import rkcal
from rkcal.compiled.entries import callbacks
from rkcal.inference.modes import find_modes
from rkcal.samplers.density import Density
from rkcal.samplers.likelihood import Likelihood


def prepared(model):
    with np.errstate(all="ignore"):
        problem, modes, _ = find_modes(model._problem)
    return problem, Density(problem, modes[0]), problem.simulator.differentiated(problem.sites.rows)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("trend", [None, "linear"])
@pytest.mark.parametrize("discrepancy", ["rational", "stationary", None])
def test_likelihood_matches_the_dense_formula_on_all_rows(discrepancy, trend, compiled):
    problem = problems.decaying(discrepancy=discrepancy, trend=trend, kernel="matern52")._problem
    (t, y), output = problems.decay_data(), problem.layout.outputs[0]
    found, expected = [], []
    for theta, tau, sigma in [(0.1, 0.3, 0.1), (1.0, 0.1, 0.04), (9.0, 1.0, 0.2)]:
        v, tau = problem.start.copy(), tau * bool(discrepancy)
        v[output.theta], v[output.tau], v[output.noise] = theta, tau, sigma
        found.append(Likelihood(problem, compiled=compiled)(v, problem.f(v))[0].value)
        C = dense.rows_covariance(t, [], theta, tau, kernel="matern52", rational=discrepancy == "rational")
        basis = trend and np.column_stack([np.ones(len(t)), t])
        expected.append(dense.log_normal(y - problems.decay(t, *v[:2]), C + sigma**2 * np.eye(len(t)), basis))
    np.testing.assert_allclose(np.diff(found), np.diff(expected), rtol=1e-8)


DESIGNS = {
    "symmetric": np.linspace(0, 1, 15),
    "uneven": np.random.default_rng(0).random(90),
    "clustered": np.r_[np.linspace(0, 1, 6), 0.3 + 1e-4 * np.arange(20)],
    "two": np.array([0.0, 1.0]),
    "three inputs": np.random.default_rng(0).random((60, 3)),
}


@pytest.mark.parametrize("kernel", dense.KERNELS)
@pytest.mark.parametrize("design", DESIGNS)
def test_numba_matches_numpy_at_every_length_scale(design, kernel):
    x = DESIGNS[design]
    y = np.sin(4 * x.reshape(len(x), -1).sum(axis=1))
    problem = rkcal.Calibration(None, x, y, kernel=kernel)._problem
    for theta in np.geomspace(1e-3, 300, 25):
        v, bars = problem.start.copy(), np.zeros((2, len(problem.start)))
        v[problem.layout.theta] *= theta
        fast, plain = (Likelihood(problem, compiled=not i)(v, problem.f(v), v_bar=bars[i])[0] for i in (0, 1))
        assert fast.value == pytest.approx(plain.value, rel=1e-8)
        assert fast.geomean == pytest.approx(plain.geomean[0], rel=1e-8)
        np.testing.assert_allclose(bars[0] * v, bars[1] * v, rtol=1e-5, atol=1e-5)


MODELS = {
    "plain": problems.decaying,
    "no discrepancy": lambda: problems.decaying(discrepancy=None, trend="constant"),
    "scaled": lambda: problems.decaying(constraint="scaled", kernel="matern32"),
    "orthogonal": lambda: problems.decaying(constraint="orthogonal", trend="constant"),
    "KOH orthogonal": lambda: problems.three_inputs(constraint="orthogonal", discrepancy="stationary"),
    "sampled trend": lambda: problems.decaying(trend="linear", beta=pm.Normal.dist(0, 1), theta=(0.1, 2)),
    "known errors": lambda: problems.decaying(sigma=np.linspace(0.03, 0.1, 24), tau=pm.Gamma.dist(2, 9)),
    "two outputs": lambda: problems.two_outputs(trend="constant"),
    "own kernel": lambda: problems.decaying(kernel=lambda d: np.exp(-(d**1.5))),
    "joint prior": lambda: problems.decaying(
        trend="linear", beta=pm.MvNormal.dist([0, 0], [[1, 0.5], [0.5, 1]])
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_gradient_matches_differences_and_the_fused_form(name):
    problem, density, response = prepared(MODELS[name]())
    mean, z = response.moments, np.random.default_rng(0).uniform(-1, 1, len(density.indices))
    value, gradient = density(z, mean)
    np.testing.assert_allclose(gradient, dense.gradient(lambda at: density(at, mean)[0], z, 1e-5), 1e-4, 1e-5)
    assert density.compilable == (name not in ("own kernel", "joint prior"))
    if density.compilable:
        fused = density.fused(response.tape)
        out, total = np.empty(len(z)), np.empty(1)
        pointers = [array.ctypes.data_as(ctypes.POINTER(ctypes.c_double)) for array in (z, out, total)]
        assert callbacks()[0].ctypes(len(z), *pointers, fused.table.ctypes.data) == 0
        np.testing.assert_allclose([*total, *out], [value, *gradient], rtol=1e-7, atol=1e-8)
    density.likelihood = Likelihood(problem, compiled=False)
    np.testing.assert_allclose(np.hstack(density(z, mean)), [value, *gradient], rtol=1e-5, atol=1e-6)


def test_the_whole_density_has_the_default_priors_and_their_jacobians():
    _, density, response = prepared(problems.plumlee())
    mean, x, y = response.moments, problems.X, problems.Y
    found, expected = [], []
    for z in np.random.default_rng(0).normal(0, 2, (4, 4)):
        eta, theta, tau, sigma = density.v(z)
        C = dense.rows_covariance(x, [], theta, tau) + sigma**2 * np.eye(17)
        prior = (
            stats.lognorm.logpdf(theta, 1, scale=0.4)
            + stats.halfnorm.logpdf([tau, sigma], scale=y.std()).sum()
        )
        volume = np.linalg.slogdet(dense.gradient(density.v, z))[1]
        found.append(density(z, mean)[0])
        expected.append(dense.log_normal(y - eta * x, C) + prior + volume)
    np.testing.assert_allclose(np.diff(found), np.diff(expected), atol=1e-6)
