import arviz as az
import dense
import numpy as np
import problems
import pytest
from problems import QUIET
from scipy import stats

import rkcal


@pytest.mark.parametrize("path", ["fit", "sample"])
@pytest.mark.parametrize("options", [{}, {"discrepancy": None}, {"sigma": np.linspace(0.03, 0.1, 24)}])
@problems.misses_the_shape
def test_pointwise_log_likelihood_is_brute_force_conditioning(options, path):
    t, y = problems.decay_data()
    model = rkcal.Calibration(lambda t, a: a * np.exp(-t), t, y, {"a": (1, 6)}, trend="constant", **options)
    idata = (model.fit() if path == "fit" else problems.brief(model)).idata
    draw = {name: values.values[1, 7].item() for name, values in idata.posterior.data_vars.items()}
    C = dense.rows_covariance(t, [], draw.get("theta", 1), draw.get("tau", 0))
    C += np.eye(24) * options.get("sigma", draw.get("sigma")) ** 2
    residual = y - draw["eta"] * np.exp(-t) - draw["mu"]
    for i in range(24):
        mean, variance = dense.conditional(C, np.delete(np.arange(24), i), np.delete(residual, i))
        expected = stats.norm.logpdf(residual[i], mean.item(), variance.item() ** 0.5)
        assert idata.log_likelihood["y"].values[1, 7, i] == pytest.approx(expected, abs=1e-6)


def test_gaps_get_no_log_likelihood():
    idata, y = problems.two_outputs().fit().idata, problems.pair_data()[1].to_numpy()
    assert idata.log_likelihood["y"].shape[2] == 17
    assert idata.observed_data["y"].values.tolist() == y[~np.isnan(y)].tolist()


@pytest.mark.parametrize("leave_out", ["row", "site"])
def test_scores_match_exact_leave_one_out(leave_out):
    t, y = problems.decay_data()
    model = rkcal.Calibration(
        lambda t, a: a * np.exp(-t), t, y, {"a": (-50, 50)}, theta=1, tau=0.2, sigma=0.06
    )
    C = dense.rows_covariance(t, [], 1, 0.2) + 0.06**2 * np.eye(24) + 1e5 * np.outer(np.exp(-t), np.exp(-t))
    elpd, means, sds = 0, [], []
    for out in np.arange(24).reshape(-1, 1 if leave_out == "row" else 2):
        mean, cov = dense.conditional(C, np.delete(np.arange(24), out), np.delete(y, out))
        elpd, means, sds = (
            elpd + dense.log_normal(y[out] - mean, cov),
            [*means, *mean],
            [*sds, *cov.diagonal() ** 0.5],
        )
    lower, upper = stats.norm.interval(0.8, means, sds)
    table = rkcal.compare({"fit": model.fit(), "MCMC": model.sample(**QUIET)}, level=0.8, leave_out=leave_out)
    np.testing.assert_allclose(table["elpd_loo"], elpd, atol=0.15)
    np.testing.assert_allclose(table["loo_rmse"], rkcal.metrics.rmse(y, means), rtol=0.02)
    np.testing.assert_allclose(
        table["interval_score"], rkcal.metrics.interval_score(y, lower, upper, 0.8), rtol=0.03
    )
    np.testing.assert_allclose(table["coverage"], np.mean((lower < y) & (y < upper)), atol=0.05)
    assert ["flattered" in note for note in table["note"]] == [True, False]


@pytest.mark.slow
def test_elpd_agrees_with_real_refits_and_with_arviz():
    t, y = problems.decay_data(6, 2)
    model = rkcal.Calibration(problems.decay, t, y, {"a": (1, 6), "k": 1.2})
    results = {"RK-KOH": model.sample(**QUIET), "plain": model.replace(discrepancy=None).sample(**QUIET)}
    with problems.unchecked():
        table, total = rkcal.compare(results), 0
    for i in range(12):
        refit = problems.brief(model.replace(x=np.delete(t, i), y=np.delete(y, i)), 150)
        draws = refit.draw([t[i]], size=300, random_seed=0).values[:, 0]
        sigma = refit.idata.posterior["sigma"].values.ravel()[
            np.random.default_rng(0).choice(300, 300, replace=False)
        ]
        total += np.log(stats.norm.pdf(y[i], draws, sigma).mean())
    assert abs(table.loc["RK-KOH", "elpd_loo"] - total) < min(table.loc["RK-KOH", "se"], 1)
    theirs = az.compare({name: result.idata for name, result in results.items()}).loc[table.index]
    np.testing.assert_allclose(
        table["elpd_loo"], theirs.filter(regex="^elpd(_loo)?$").iloc[:, 0].astype(float), atol=0.5
    )
    assert table["elpd_diff"].min() == 0
    assert table.loc["plain", "eta[a] lower"] == results["plain"].summary().loc["eta[a]", "lower"]


def test_an_influential_point_is_flagged():
    x, y = np.r_[np.linspace(0, 1, 8), 30], np.r_[np.linspace(0, 1, 8), 70]
    with pytest.warns(rkcal.CalibrationWarning, match="outlier in row 8"):
        result = rkcal.Calibration(problems.line, x, y, (-9, 9), discrepancy=None, sigma=0.1).fit()
    with pytest.warns(rkcal.CalibrationWarning, match="Pareto k"):
        assert "unreliable" in rkcal.compare({"a": result}).loc["a", "note"]


@pytest.mark.parametrize("change", [{"y": problems.Y + 0.1}, {"x": problems.X + 0.01}])
def test_different_data_are_refused(change):
    with pytest.raises(ValueError, match="different data"):
        rkcal.compare({"a": problems.plumlee().fit(), "b": problems.plumlee().replace(**change).fit()})
