"""Leaving out whole levels, against closed forms and quadrature."""

import linear_levels as linear
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from linear_levels import RIGS, SIGMA, X, Y
from scipy import stats
from scipy.special import logsumexp

import rkcal

NOISE = SIGMA**2 * np.eye(len(Y))
OF_RIG = [(X["rig"] == rig).to_numpy() for rig in sorted(RIGS)]


def check(result, C, levels="rig"):
    elpd, mean, sd = linear.without_each_rig(C)
    found = result._leave_one_out(levels, 0.9)
    np.testing.assert_allclose(found.elpd, elpd, atol=0.15)
    np.testing.assert_allclose((found.mean - mean) / sd, 0, atol=0.15)
    np.testing.assert_allclose((found.upper - found.lower) / (2 * 1.645 * sd), 1, atol=0.15)


@pytest.mark.parametrize(("group", "discrepancy"), [("pooled", False), ("pooled", True), ("per", False)])
def test_levels_own_values_are_integrated_out(group, discrepancy):
    check(linear.exact_result(group, discrepancy), linear.covariance(X, group, discrepancy) + NOISE)


def test_a_model_without_levels():
    check(linear.exact_result(None, True), linear.covariance(X, None, True) + NOISE)


def test_correlated_noise():
    t, rig = X["t"].to_numpy() + 0.01 * np.arange(25), X["rig"].to_numpy()
    errors = SIGMA**2 * np.exp(-np.abs(t - t[:, None]) / 0.2) * (rig == rig[:, None])
    model = linear.model(x=X.assign(clock=t), noise=rkcal.noise.Correlated(0.2, "clock"))
    check(linear.exact(model, errors), linear.covariance(X) + errors)


def test_a_known_covariance():
    errors = NOISE + SIGMA**2 * np.exp(-np.abs(np.arange(25) - np.arange(25)[:, None]) / 4)
    model = linear.model(x=X.assign(run=np.arange(25)), noise=rkcal.noise.Known(errors), sigma=None)
    check(linear.exact(model, errors), linear.covariance(X) + errors)


def test_a_model_that_lacks_the_column_has_its_replicates_parted():
    t = X["t"].to_numpy()
    errors = linear.TAU**2 * np.exp(-((t - t[:, None]) ** 2) / 0.25) + 0.8**2 * np.eye(len(t))
    common = linear.exact(linear.model(None, True, x=X[["t"]], theta=0.5, sigma=0.8), errors)
    C = linear.covariance(X, None) + errors
    check(common, C, pd.factorize(X["rig"], sort=True)[0])
    table = rkcal.compare({"common": common, "pooled": linear.exact_result()}, leave_out="rig")
    assert table.loc["common", "elpd_loo"] == pytest.approx(linear.without_each_rig(C)[0].sum(), abs=0.2)
    assert [name for name in table if name.endswith("]")] == ["eta[a]", "eta[b]"]
    with pytest.raises(ValueError, match="leave_out='rig' is not known"):
        rkcal.compare({"common": common}, leave_out="rig")


def on_a_grid(model, indices, grid, log_joint):
    """A result whose levels are independent, with each one's log prior mass plus log likelihood on the grid."""
    v, rng = np.tile(model._problem.start, (1000, 1)), np.random.default_rng(0)
    for index, one in zip(indices, log_joint, strict=True):
        v[:, index] = rng.choice(grid, len(v), p=np.exp(one - logsumexp(one)))
    found = linear.from_draws(model, v)._leave_one_out("rig", 0.9)
    np.testing.assert_allclose(found.elpd, logsumexp(log_joint, axis=1), atol=0.05)


@pytest.mark.parametrize(
    ("options", "log_pdf"),
    [
        ({"noise": rkcal.noise.StudentT(4)}, lambda y, f: stats.t.logpdf(y, 4, f, SIGMA)),
        (
            {"noise": rkcal.noise.Proportional(0.1)},
            lambda y, f: stats.norm.logpdf(y, f, np.hypot(SIGMA, 0.1 * f)),
        ),
        ({"transform": "log"}, lambda y, f: stats.lognorm.logpdf(y, SIGMA, scale=f)),
    ],
)
def test_other_noises_match_quadrature(options, log_pdf):
    eta = {"a": rkcal.per("rig", (1, 5)), "b": 1.0}
    model = rkcal.Calibration(linear.line, X, Y + 3, eta, discrepancy=None, sigma=SIGMA, **options)
    grid, t = 1 + (np.arange(2000) + 0.5) / 500, X["t"].to_numpy()
    log_joint = [
        log_pdf(Y[own] + 3, grid[:, None] + t[own]).sum(axis=1) - np.log(len(grid)) for own in OF_RIG
    ]
    on_a_grid(model, range(5), grid, log_joint)


@pytest.mark.parametrize("tau", [0, 0.3])
def test_a_level_sigma_is_integrated_over_its_population(tau):
    options = linear.KOH | {"theta": [1e-3, 0.5]} if tau else {"discrepancy": None}
    sigma = rkcal.pooled("rig", 0.3, spread=0.8)
    model = rkcal.Calibration(linear.line, X, Y, {"a": 0.3, "b": 1.0}, sigma=sigma, **options)
    grid, t = 0.3 * np.exp(0.8 * stats.norm.ppf((np.arange(300) + 0.5) / 300)), X["t"].to_numpy()[:5]
    K = tau**2 * np.exp(-((t - t[:, None]) ** 2) / 0.25)
    residuals = np.array([Y[own] - 0.3 - t for own in OF_RIG])
    densities = [stats.multivariate_normal(cov=K + one**2 * np.eye(5)).logpdf(residuals) for one in grid]
    on_a_grid(model, model._problem.populations[0].levels, grid, np.transpose(densities) - np.log(len(grid)))


@pytest.mark.parametrize("discrepancy", [False, True])
def test_after_fit(discrepancy):
    check(linear.model("pooled", discrepancy).fit(), linear.covariance(X, "pooled", discrepancy) + NOISE)


@pytest.mark.filterwarnings("ignore::rkcal.CalibrationWarning")  # of f's misfit, which is meant
@pytest.mark.parametrize(
    ("how", "group"),
    [("fit", "pooled"), *(pytest.param("sample", one, marks=pytest.mark.slow) for one in ("pooled", None))],
)
def test_heavy_tails_with_a_discrepancy_match_plain_monte_carlo(how, group):
    model = linear.model(group, True, noise=rkcal.noise.StudentT(3), sigma=0.4)
    result = model.fit() if how == "fit" else model.sample(random_seed=0, progressbar=False)
    rng, C = np.random.default_rng(0), linear.covariance(X, group, True)

    def log_evidence(rows):
        """By importance sampling of reality, from its posterior under a wider normal noise."""
        y, K = Y[rows], C[np.ix_(rows, rows)]
        total = K + 0.6**2 * np.eye(len(y))
        gain = K @ np.linalg.inv(total)
        reality = rng.multivariate_normal(gain @ y, K - gain @ K, 20_000, method="eigh")
        ratios = np.sum(stats.t.logpdf(y, 3, reality, 0.4) - stats.norm.logpdf(y, reality, 0.6), axis=1)
        return stats.multivariate_normal(cov=total).logpdf(y) + logsumexp(ratios) - np.log(len(ratios))

    expected = log_evidence(np.ones(len(Y), bool)) - np.array([log_evidence(~own) for own in OF_RIG])
    np.testing.assert_allclose(result._leave_one_out("rig", 0.9).elpd, expected, atol=0.15)


def test_refusals():
    def compare(model):
        rkcal.compare({"m": linear.from_draws(model, np.tile(model._problem.start, (8, 1)))}, leave_out="rig")

    def compare_without_the_column(**options):
        model = linear.model(None, True, x=X[["t"]], theta=0.5, **options)
        results = [
            linear.from_draws(one, np.tile(one._problem.start, (8, 1))) for one in (model, linear.model())
        ]
        rkcal.compare(dict(enumerate(results)), leave_out="rig")

    with pytest.raises(ValueError, match="student noise and a discrepancy"):
        compare_without_the_column(noise="student")
    with pytest.raises(ValueError, match="a known covariance and replicates"):
        compare_without_the_column(noise=rkcal.noise.Known(NOISE), sigma=None)
    with pytest.raises(ValueError, match="has one level"):
        compare(linear.model(None, x=X.assign(rig=1.0)))
    eta = {"a": rkcal.per("rig", pm.Flat.dist()), "b": 1.0}
    with pytest.raises(ValueError, match=r"eta\[a\] has an improper prior"):
        compare(rkcal.Calibration(linear.line, X, Y, eta, discrepancy=None))
