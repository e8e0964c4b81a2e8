"""The batched covariances, compiled or not, against the one-at-a-time form and a dense formula."""

import dense
import numpy as np
import problems
import pytest

import rkcal
from rkcal.inference.orthogonal import with_constraint
from rkcal.model import batch
from rkcal.model.batch import WhitenerBatch
from rkcal.model.covariance import Whitener


def log_likelihoods(problem, v, cores=1):
    whitener = WhitenerBatch(problem, v, problem.f_covariance, cores=cores)
    white = whitener(np.array([problem.residual(one, problem.f(one)) for one in v])[:, None])
    return whitener.log_normaliser - np.sum(white**2, axis=(1, 2)) / 2, whitener.geomeans


def assert_agrees_one_at_a_time(problem, v):
    found, geomeans = log_likelihoods(problem, v)
    for one, value, geomean in zip(v, found, geomeans, strict=True):
        plain = Whitener.at(problem, one)
        expected = plain.log_normaliser - plain.squares(problem.residual(one, problem.f(one))) / 2
        assert value == pytest.approx(expected, rel=1e-8)
        assert geomean == pytest.approx(plain.geomeans, rel=1e-8)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("trend", [None, "linear"])
@pytest.mark.parametrize("discrepancy", ["rational", "stationary", None])
def test_likelihood_matches_the_dense_formula_on_all_rows(monkeypatch, discrepancy, trend, compiled):
    monkeypatch.setattr(batch, "is_compilable", lambda _: compiled)
    problem = problems.decaying(discrepancy=discrepancy, trend=trend, kernel="matern52")._problem
    (t, y), output = problems.decay_data(), problem.layout.outputs[0]
    every, expected = np.tile(problem.start, (3, 1)), []
    for v, (theta, tau, sigma) in zip(
        every, [(0.1, 0.3, 0.1), (1.0, 0.1, 0.04), (9.0, 1.0, 0.2)], strict=True
    ):
        v[output.theta], v[output.tau], v[output.noise] = theta, tau * bool(discrepancy), sigma
        C = dense.rows_covariance(
            t, [], theta, v[output.tau], kernel="matern52", rational=discrepancy == "rational"
        )
        basis = trend and np.column_stack([np.ones(len(t)), t])
        expected.append(dense.log_normal(y - problems.decay(t, *v[:2]), C + sigma**2 * np.eye(len(t)), basis))
    np.testing.assert_allclose(np.diff(log_likelihoods(problem, every)[0]), np.diff(expected), rtol=1e-8)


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
    problem = rkcal.Calibration(
        None, x, np.sin(4 * x.reshape(len(x), -1).sum(axis=1)), kernel=kernel
    )._problem
    v = np.tile(problem.start, (25, 1))
    v[:, problem.layout.theta[0]] *= np.geomspace(1e-3, 300, 25)[:, None]
    assert_agrees_one_at_a_time(problem, v)


MODELS = {
    "scaled": lambda: problems.decaying(constraint="scaled", kernel="matern32"),
    "orthogonal": lambda: problems.decaying(constraint="orthogonal", trend="constant"),
    "KOH orthogonal": lambda: problems.three_inputs(constraint="orthogonal", discrepancy="stationary"),
    "known errors": lambda: problems.decaying(sigma=np.linspace(0.03, 0.1, 24)),
    "two outputs": lambda: problems.two_outputs(trend="constant"),
    "own kernel": lambda: problems.decaying(kernel=lambda d: np.exp(-(d**1.5))),
    "emulator": problems.emulated,
    "emulator alone": lambda: problems.emulated().replace(discrepancy=None),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_kind_of_model_agrees(name):
    problem = with_constraint(MODELS[name]()._problem)
    v = np.tile(problem.start, (3, 1))
    v[:, problem.layout.sampled] *= np.random.default_rng(0).uniform(0.7, 1, (3, len(problem.layout.sampled)))
    assert_agrees_one_at_a_time(problem, v)


def test_threads_change_no_number():
    problem = rkcal.Calibration(None, DESIGNS["uneven"], np.sin(DESIGNS["uneven"]))._problem
    v = problem.start * np.linspace(1, 2, 61)[:, None]
    np.testing.assert_array_equal(log_likelihoods(problem, v, 1)[0], log_likelihoods(problem, v, 3)[0])


def test_a_singular_covariance_spoils_only_its_own_entry():
    problem = problems.plumlee(nugget=0, sigma=0, trend="constant")._problem
    v = np.tile(problem.start, (2, 1))
    v[:, problem.layout.theta[0, 0]] = 100, 0.03
    with np.errstate(all="ignore"):
        found = WhitenerBatch(problem, v, problem.f_covariance).log_normaliser
    assert np.isneginf(found).tolist() == [True, False]
