"""A calibration through the structured solvers is the same calibration as through the dense one."""

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rkcal
from rkcal.inference.least_squares import LeastSquaresProblem
from rkcal.inference.marginal import MarginalObjective
from rkcal.model import problem as problem_module
from rkcal.model.covariance import DenseBlock, StructuredBlock, Whitener

pytestmark = pytest.mark.filterwarnings("ignore::rkcal.CalibrationWarning")

RNG = np.random.default_rng(0)
T = np.delete(np.cumsum(RNG.uniform(0.2, 1.8, 150)), slice(60, 80)) / 150
X = pd.DataFrame({"load": RNG.random(len(T)), "t": T})
Y = 2 * X["load"] + 0.3 * np.sin(9 * T) + RNG.normal(0, 0.1, len(T))
NEW = pd.DataFrame({"load": 0.5, "t": [-3, T[4], 0.3, 0.47, 1.02, 1.1, 40]})
CASES = {
    "gaussian": {"theta": 0.1},
    "banded": {"theta": 0.004},
    "matern with a trend": {"kernel": "matern32", "theta": 0.1, "trend": "constant"},
    "stationary": {"kernel": "matern52", "theta": 0.02, "discrepancy": "stationary"},
    "correlated noise": {"theta": 0.1, "noise": rkcal.noise.Correlated(0.01, along="t")},
    "correlated noise alone": {"discrepancy": None, "noise": rkcal.noise.Correlated(0.01, along="t")},
    "shared sites": {"theta": 0.1, "x": X.assign(t=T.round(2)), "nugget": 1e-2},
    "two inputs": {"theta": 60.0, "discrepancy_inputs": None},
    "no floor": {"theta": 0.3, "floor": 0, "kernel": "exponential"},
}
each_case = pytest.mark.parametrize("options", CASES.values(), ids=CASES)


def model_of(**options):
    common = {"x": X, "y": Y, "eta": (0, 5), "discrepancy_inputs": ["t"], "tau": 0.3, "sigma": 0.1}
    return rkcal.Calibration(lambda x, k: k * x["load"], **common | options)


def both_ways(work, monkeypatch):
    """Dense, and then structured."""
    expected = work(DenseBlock)
    monkeypatch.setattr(problem_module, "FEW_SITES", 0)
    return expected, work(StructuredBlock)


@each_case
def test_fit_and_predictions(options, monkeypatch):
    def work(kind):
        model = model_of(**options)
        assert type(Whitener(model._problem, model._problem.start).blocks[0]) is kind
        result = model.fit()
        return (
            result.summary()["sd"],
            result.eta,
            *result.predict(NEW).data_vars.values(),
            rkcal.compare({"a": result, "b": result}).filter(like="elpd").iloc[0],
        )

    for expected, found in zip(*both_ways(work, monkeypatch), strict=True):
        assert_allclose(found, expected, rtol=1e-5, atol=1e-7)


@each_case
def test_the_objective_and_its_gradient(options, monkeypatch):
    theta = options.get("theta", 0.1)
    free = {"theta": (theta / 2, 2 * theta), "tau": (0.1, 1), "sigma": (0.01, 0.3)}
    if "noise" in options:
        free["noise"] = rkcal.noise.Correlated((0.005, 0.05), along="t")

    def work(kind):
        problem = model_of(**options | free)._problem
        fitting = LeastSquaresProblem(problem)
        objective = MarginalObjective(fitting, problem, fitting.at(problem.start), hyperpriors=True)
        return np.append(*objective(np.log(problem.start[problem.layout.hyper])))

    expected, found = both_ways(work, monkeypatch)
    assert_allclose(found, expected, rtol=1e-5, atol=1e-3)


@pytest.mark.parametrize("name", ["gaussian", "correlated noise", "shared sites"])
def test_joint_draws_have_the_dense_covariance(name, monkeypatch):
    def work(kind):
        draws = model_of(**CASES[name]).fit().draw(NEW, size=4000, random_seed=0).values
        return draws.mean(axis=0), draws.std(axis=0), np.corrcoef(draws.T)

    (mean, sd, correlation), found = both_ways(work, monkeypatch)
    assert_allclose((found[0] - mean) / sd, 0, atol=0.1)
    assert_allclose(found[1], sd, rtol=0.07)
    assert_allclose(found[2], correlation, atol=0.09)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["gaussian", "matern32"])
@pytest.mark.parametrize("theta", [0.2, 0.002])
def test_sample_gives_the_dense_posterior(kernel, theta, n=3000):
    """By quadrature over θ, τ and σ, with η integrated out. One eigendecomposition serves all τ and σ."""
    from rkcal.core.chat import c_hat  # the bisection of `dense` would take minutes here

    def unit_covariance(length):
        R = dense.correlation(x, x, length, kernel) + 1e-6 * np.eye(n)
        s = R @ c_hat(R).c
        return R * np.exp(2 * np.log(s).mean()) / np.outer(s, s)

    rng = np.random.default_rng(1)
    x = np.sort(np.append(rng.uniform(0, 0.6, n - n // 3), rng.uniform(0.65, 1, n // 3)))
    y = 2 * x + np.linalg.cholesky(0.09 * unit_covariance(theta) + 0.01 * np.eye(n)) @ rng.normal(size=n)
    priors = {"theta": (0.7 * theta, 1.4 * theta), "tau": (0.1, 1), "sigma": (0.08, 0.12)}
    result = rkcal.Calibration(lambda x, k: k * x, x, y, (-20, 20), kernel=kernel, **priors).sample(
        random_seed=0
    )

    drawn = result.to_dataframe()["theta[x0]"]
    ranges = priors | {"theta": (drawn.min(), drawn.max())}  # each length takes seconds, so none is wasted
    lengths, taus, sigmas = (
        low + (high - low) * (np.arange(count) + 0.5) / count
        for (low, high), count in zip(ranges.values(), (7, 240, 40), strict=True)
    )
    terms = []
    for length in lengths:
        values, vectors = np.linalg.eigh(unit_covariance(length))
        precision = 1 / (taus[:, None, None] ** 2 * values + sigmas[:, None] ** 2)
        own_x, own_y = x @ vectors, y @ vectors
        xx, xy, yy = (precision @ one for one in (own_x**2, own_x * own_y, own_y**2))
        terms.append([(np.log(precision).sum(axis=-1) - np.log(xx) - yy + xy**2 / xx) / 2, xy / xx, 1 / xx])
    log_mass, eta, eta_variance = np.swapaxes(terms, 0, 1)
    mass = np.exp(log_mass - log_mass.max())
    mass /= mass.sum()
    grids = dict(
        zip(["theta[x0]", "tau", "sigma"], np.meshgrid(lengths, taus, sigmas, indexing="ij"), strict=True)
    )
    for name, grid in (grids | {"eta[0]": eta}).items():
        mean = np.sum(mass * grid)
        sd = np.sum(mass * ((grid - mean) ** 2 + (eta_variance if name == "eta[0]" else 0))) ** 0.5
        found = result.summary().loc[name]
        assert abs(found["mean"] - mean) < 0.15 * sd, name
        assert found["sd"] == pytest.approx(sd, rel=0.15), name


def test_the_sampler_sees_the_same_covariances(monkeypatch):
    from rkcal.model.batch import WhitenerBatch

    def work(kind):
        problem = model_of(theta=(0.001, 1), trend="constant")._problem
        v = np.tile(problem.start, (3, 1))
        v[:, problem.layout.theta[0, 0]] = [0.002, 0.05, 1]
        batch, residuals = WhitenerBatch(problem, v, problem.f_covariance), np.tile(problem.means, (3, 1))
        squares = np.sum(batch(residuals[:, None]) ** 2, axis=(1, 2))
        return batch.log_normaliser, batch.geomeans, squares, *batch.leave_one_out(residuals)

    for expected, found in zip(*both_ways(work, monkeypatch), strict=True):
        assert_allclose(found, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("length", [0.2, 0.002])
def test_tuning_on_a_subset_first_ends_at_the_same_mode(length, monkeypatch):
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 1200)
    C = 0.09 * dense.correlation(x, x, length, "matern32") + 0.01 * np.eye(len(x))
    y = 2 * x + np.linalg.cholesky(C) @ rng.normal(size=len(x))
    model = rkcal.Calibration(lambda x, k: k * x, x, y, (-9, 9), kernel="matern32")
    expected = model.fit().summary()["mean"]
    monkeypatch.setattr("rkcal.inference.modes._SERIES_SUBSET", (1000, 60))
    assert_allclose(model.fit().summary()["mean"], expected, rtol=0.02)
