import re
import subprocess
import sys

import dense
import numpy as np
import problems
import pymc as pm
import pytest
from scipy import optimize, stats

import rkcal


@problems.misses_the_shape
def test_the_reference_table_to_its_printed_digits(shared):
    text = (shared / "expected" / "README.md").read_text()
    rows = re.findall(r"^\| (gaussian|rational_quadratic) \| (.*) \|$", text, re.MULTILINE)
    x, y = np.loadtxt(shared / "data" / "plumlee.csv", delimiter=",", skiprows=1).T
    assert len(rows) == 8
    for kernel, row in rows:
        theta, _, *printed = re.findall(r"[\d.]+", row)
        model = rkcal.Calibration(
            problems.line, x, y, (-100, 100), kernel=kernel, theta=float(theta), sigma=0.02
        )
        tables = [
            model.replace(discrepancy=d).fit(hyperpriors=False).summary() for d in ("rational", "stationary")
        ]
        found = [t.loc[key] for t in tables for key in [("eta[0]", "mean"), ("eta[0]", "sd"), ("nu", "mean")]]
        # One entry is 3.1725013 in 40-digit arithmetic and is printed as 3.172, hence a hair over a half.
        last_digit = np.array([10.0 ** -len(one.partition(".")[2]) for one in printed])
        assert np.all(abs(found - np.array(printed, float)) <= 0.502 * last_digit)


@pytest.mark.parametrize("hyperpriors", [True, False])
@pytest.mark.parametrize("rational", [True, False])
def test_a_nonlinear_fit_minimises_the_dense_nested_objective(rational, hyperpriors):
    t, y = problems.decay_data()
    result = problems.decaying(
        eta={"a": (-9, 15), "k": (-2, 5)}, discrepancy="rational" if rational else "stationary"
    ).fit(hyperpriors=hyperpriors)
    table = result.summary()

    def nested(logs):
        theta, tau, sigma = np.exp(logs)
        C = dense.rows_covariance(t, [], theta, tau, rational=rational) + sigma**2 * np.eye(len(t))
        W = np.linalg.inv(np.linalg.cholesky(C))
        tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14, "jac": "cs"}
        best = optimize.least_squares(lambda eta: W @ (y - problems.decay(t, *eta)), [3, 1.2], **tight)
        M = best.jac.T @ best.jac
        value = 2 * best.cost + np.linalg.slogdet(C)[1] + np.linalg.slogdet(M)[1]
        prior = stats.norm.logpdf(logs[0], np.log(0.5 * np.ptp(t))) + np.sum(
            logs[1:] - np.exp(2 * logs[1:]) / y.var() / 2
        )
        return value - 2 * prior * hyperpriors, best.x, np.sqrt(np.linalg.inv(M).diagonal())

    logs = np.log(table.loc[["theta[x0]", "tau", "sigma"], "mean"].to_numpy())
    np.testing.assert_allclose(dense.gradient(lambda at: nested(at)[0], logs, 1e-3), 0, atol=5e-3)
    # The table may have been corrected for f's curvature, so the normal approximation is read directly.
    sd = np.linalg.norm(result._posterior.normal.covariance_factor, axis=1)
    np.testing.assert_allclose([result.eta, sd], nested(logs)[1:], rtol=1e-5)


def rational_cubic(x, b):
    return np.polyval(b[3::-1], x) / (1 + x * np.polyval(b[:3:-1], x))


NIST = {
    "BoxBOD": lambda x, b: b[0] * (1 - np.exp(-b[1] * x)),
    "Misra1a": lambda x, b: b[0] * (1 - np.exp(-b[1] * x)),
    "Chwirut2": lambda x, b: np.exp(-b[0] * x) / (b[1] + b[2] * x),
    "Hahn1": rational_cubic,
    "Thurber": rational_cubic,
}


@pytest.mark.parametrize("name", NIST)
# Three of these real data sets have patterns that least squares leaves unexplained.
@pytest.mark.filterwarnings("ignore:The (spread of the )?residuals", "ignore:There are outliers")
def test_nist_certified_values(shared, name):
    path = shared / "data" / f"nist_{name}.dat"
    certified, sd = np.array(re.findall(r"b\d = +\S+ +\S+ +(\S+) +(\S+)", path.read_text()), float).T
    y, x = np.loadtxt(path, skiprows=60).T
    model = rkcal.Calibration(
        NIST[name], x, y, [tuple(sorted([b / 3, b * 3])) for b in certified], discrepancy=None
    )
    np.testing.assert_allclose(model.fit().eta, certified, rtol=1e-5)
    result = model.fit(hyperpriors=False)
    np.testing.assert_allclose(
        np.linalg.norm(result._posterior.normal.covariance_factor, axis=1), sd, rtol=1e-3
    )


@problems.misses_the_shape
def test_a_linear_model_gives_the_conjugate_posterior():
    x, y, prior = problems.X, problems.Y, pm.Normal.dist(3, 0.05)
    table = (
        problems.plumlee(eta=prior, discrepancy=None, sigma=0.2, trend="linear", beta=[(-9, 9), 0.5])
        .fit()
        .summary()
    )
    A = np.column_stack([x, np.ones(17)]) / 0.2
    cov = np.linalg.inv(A.T @ A + np.diag([400, 0]))
    mean = cov @ (A.T @ (y - 0.5 * x) / 0.2 + [1200, 0])
    np.testing.assert_allclose(
        table.loc[["eta[0]", "beta[intercept]"], ["mean", "sd"]].T, [mean, cov.diagonal() ** 0.5], 1e-5
    )


def test_a_flat_trend_gives_generalised_least_squares():
    x, y = problems.X + 2, problems.Y
    model = rkcal.Calibration(
        lambda x, c: c * x**3, x, y, {"c": (-50, 50)}, trend="linear", theta=0.2, tau=0.3, sigma=0.02
    )
    A, P = (
        np.column_stack([x**3, np.ones(17), x]),
        np.linalg.inv(dense.rows_covariance(x, [], 0.2, 0.3) + 4e-4 * np.eye(17)),
    )
    cov, result = np.linalg.inv(A.T @ P @ A), model.fit()
    np.testing.assert_allclose(
        result.summary()[["mean", "sd"]].T, [cov @ A.T @ P @ y, cov.diagonal() ** 0.5], 1e-5
    )
    draws = np.concatenate([result.idata.posterior[name].values for name in ("eta", "beta")], axis=2).reshape(
        -1, 3
    )
    np.testing.assert_allclose(np.cov(draws.T), cov, rtol=0.1)


def test_the_search_is_global():
    x = np.linspace(0, 6, 40)
    y = np.sin(7.3 * x) + 0.1 * np.random.default_rng(0).standard_normal(40)
    for discrepancy in ("rational", None):
        result = rkcal.Calibration(
            lambda x, w: np.sin(w * x), x, y, {"w": (0.1, 15)}, discrepancy=discrepancy
        ).fit()
        assert result.eta["w"] == pytest.approx(7.3, abs=0.03)


@problems.misses_the_shape
def test_two_equal_modes_are_named():
    with pytest.warns(rkcal.CalibrationWarning, match=r"several modes: .*about 50%.*about 50%"):
        result = rkcal.Calibration(
            lambda x, a: a * a * x, problems.X, problems.Y, {"a": (-3, 3)}, discrepancy=None
        ).fit()
    assert abs(result.eta["a"]) == pytest.approx(3.958**0.5, abs=1e-3)


@problems.misses_the_shape
def test_a_bound_cuts_the_normal():
    whole, cut = (problems.plumlee(eta=(low, 8), discrepancy=None).fit() for low in (0, 3.9))
    mean, sd = whole.summary().iloc[0, :2]
    expected = stats.truncnorm((3.9 - mean) / sd, np.inf, mean, sd)
    np.testing.assert_allclose(
        cut.summary().iloc[0], [expected.mean(), expected.std(), *expected.interval(0.95)], 1e-4
    )
    assert cut.eta[0] == pytest.approx(mean)
    assert stats.kstest(cut.idata.posterior["eta"].values.ravel(), expected.cdf).pvalue > 0.01


def test_draws_keep_their_law_when_many_bounds_cut_them():
    x = np.arange(12.0)
    model = rkcal.Calibration(
        lambda x, b: np.eye(12)[x.astype(int)] @ b, x, np.zeros(12), [(0, 9)] * 12, discrepancy=None, sigma=1
    )
    np.testing.assert_allclose(model.fit().summary()["mean"], np.sqrt(2 / np.pi), atol=0.04)


def test_many_sites_are_tuned_on_a_subset_and_finished_on_all(monkeypatch):
    monkeypatch.setattr("rkcal.inference.modes.SUBSET", 60)
    t, y = problems.decay_data(200, 1)
    table = rkcal.Calibration(lambda t, a: a * np.exp(-1.2 * t), t, y, {"a": (-20, 20)}).fit().summary()
    theta, tau, sigma = table.loc[["theta[x0]", "tau", "sigma"], "mean"]
    weights = np.linalg.solve(
        dense.rows_covariance(t, [], theta, tau) + sigma**2 * np.eye(200), g := np.exp(-1.2 * t)
    )
    np.testing.assert_allclose(
        table.iloc[0, :2], [weights @ y / (weights @ g), (weights @ g) ** -0.5], rtol=1e-5
    )
    assert sigma == pytest.approx(0.05, rel=0.25)


def test_the_same_input_gives_the_same_result():
    first, second = (problems.three_inputs().fit() for _ in range(2))
    assert first.summary().equals(second.summary())
    assert first.idata.posterior["eta"].equals(second.idata.posterior["eta"])


def test_fit_and_kriging_import_no_compiler():
    script = """
import sys, rkcal
result = rkcal.Calibration(lambda x, a: a * x, [1, 2, 3, 4], [1.1, 2.3, 2.9, 4.2], {"a": (0, 3)}).fit()
result.predict([2.5]), result.draw([2.5]), repr(result)
rkcal.RationalKriging().fit([[1], [2], [3]], [1, 4, 2]).predict([[2.5]])
print(sorted({"pymc", "pytensor", "numba", "nutpie", "arviz"} & set(sys.modules)))
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "[]\n"
