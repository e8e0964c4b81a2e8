import dense
import numpy as np
import problems
import pytest
import xarray as xr
from problems import QUIET, X, Y
from scipy import stats

import rkcal

NEW = np.array([0.33, 0.9, 0.07, 0.33])
FIXED = {"eta": (-100, 100), "trend": "constant", "theta": 0.25, "tau": 0.3, "sigma": 0.05}


def exact(of):
    """With θ, τ and σ fixed and a linear f all is jointly normal; a very wide prior stands for a flat one."""
    x, wide = np.concatenate([X, NEW]), 1e5
    parts = {"model": wide * np.outer(x, x), "discrepancy": wide + dense.rows_covariance(X, NEW, 0.25, 0.3)}
    C = sum(parts.values()) + 0.05**2 * np.eye(21)
    own = {"reality": sum(parts.values()), "observation": C, **parts}[of]
    C[17:], C[:, 17:] = own[17:], own[:, 17:]
    return dense.conditional(C, np.arange(17), Y)


@pytest.fixture(scope="module", params=["fit", "sample"])
def linear(request):
    model = problems.plumlee(**FIXED)
    return model.fit() if request.param == "fit" else model.sample(**QUIET)


@pytest.mark.parametrize("of", ["reality", "model", "discrepancy", "observation"])
def test_predictions_and_draws_match_the_joint_normal(linear, of):
    (mean, cov), found = exact(of), linear.predict(NEW, of=of, level=0.9)
    sd, slack = cov.diagonal() ** 0.5, 0.15 if "ess" in linear.summary() else 1e-3
    expected = {"mean": mean, "sd": sd, "lower": mean - 1.64485 * sd, "upper": mean + 1.64485 * sd}
    for name, values in expected.items():
        assert np.all(abs(found[name].values - values) < slack * sd), name
    assert found["x0"].values.tolist() == NEW.tolist()
    draws = linear.draw(NEW, of=of, size=1500, random_seed=0)
    assert draws.dims == ("sample", "point")
    assert np.all(abs(draws.values.mean(axis=0) - mean) < 0.15 * sd)
    assert np.all(abs(np.cov(draws.values.T) - cov) < 0.15 * np.outer(sd, sd))


def test_mcmc_predictions_mix_over_every_parameter():
    result = problems.brief(problems.plumlee(), 150)
    posterior = result.idata.posterior
    means, sds = [], []
    for eta, theta, tau, sigma in zip(
        *(posterior[name].values.ravel() for name in ("eta", "theta", "tau", "sigma")), strict=True
    ):
        C = dense.rows_covariance(X, NEW[:2], theta, tau) + sigma**2 * np.eye(19)
        mean, cov = dense.conditional(C, np.arange(17), Y - eta * X)
        means.append(mean + eta * NEW[:2])
        sds.append(cov.diagonal() ** 0.5)
    found = result.predict(NEW[:2], of="observation")
    np.testing.assert_allclose(found["mean"], np.mean(means, axis=0), rtol=1e-7)
    np.testing.assert_allclose(
        stats.norm.cdf(found["upper"].values, means, sds).mean(axis=0), 0.975, atol=1e-5
    )
    xr.testing.assert_identical(found, result.predict(NEW[:2], of="observation"))


def test_the_parts_add_up_for_several_outputs():
    for result in (problems.two_outputs().fit(), problems.brief(problems.two_outputs(trend="constant"))):
        reality, model, discrepancy = (result.predict(of=of) for of in ("reality", "model", "discrepancy"))
        assert reality["mean"].dims == ("point", "output")
        np.testing.assert_allclose(reality["mean"], model["mean"] + discrepancy["mean"], rtol=1e-9)
        truth = problems.pair(reality["t"].values, 3, 1.2)["made"]
        assert np.all(abs(reality["mean"].sel(output="made") - truth) < 3 * 30)  # the noise has sd 30
        assert result.draw([0.5], size=7).shape == (7, 1, 2)


def test_outputs_without_a_shared_parameter_are_separate_problems():
    t, y = problems.pair_data()
    joint = rkcal.Calibration(None, t, y).fit().predict([0.7, 2.0])
    for name in y:
        seen = y[name].notna()
        alone = rkcal.Calibration(None, t[seen], y[name][seen]).fit().predict([0.7, 2.0])
        np.testing.assert_allclose(joint.sel(output=name).to_dataarray(), alone.to_dataarray(), rtol=1e-3)


def test_known_errors_are_needed_again_at_new_points():
    errors = np.linspace(0.01, 0.05, 17)
    result = problems.plumlee(sigma=errors).fit()
    np.testing.assert_allclose(
        result.predict(of="observation")["sd"] ** 2, result.predict()["sd"] ** 2 + errors**2
    )
    with pytest.raises(ValueError, match="needs sigma="):
        result.predict([0.3], of="observation")
    found = result.predict([0.3, 0.3], of="observation", sigma=[0.1, 0.2])["sd"] ** 2
    np.testing.assert_allclose(found, result.predict([0.3])["sd"].item() ** 2 + np.array([0.01, 0.04]))


def test_without_a_floor_the_far_mean_is_finite_and_the_band_unbounded():
    model = problems.plumlee(floor=0)
    for result in (model.fit(), problems.brief(model)):
        found = result.predict([1e4])
        assert np.isfinite(found["mean"].item())
        assert (found["sd"].item(), found["lower"].item()) == (np.inf, -np.inf)
        assert not np.isnan(result.draw([0.2, 1e4], size=20)).any()


def test_an_experiment_without_inputs():
    y = np.array([[2.1, 8.7], [1.9, 9.4], [2.0, 9.0]])
    model = rkcal.Calibration(
        lambda x, a: [a, a * a + 5], None, y, {"a": (0, 5)}, discrepancy=None, sigma=[0.1, 0.3]
    )
    grid = np.linspace(1.5, 2.5, 2001)
    weights = stats.norm.pdf(y[:, :1], grid, 0.1).prod(axis=0) * stats.norm.pdf(
        y[:, 1:], grid**2 + 5, 0.3
    ).prod(axis=0)
    mean = np.average(grid, weights=weights)
    result = model.sample(**QUIET)
    problems.assert_posterior(result, mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5)
    np.testing.assert_allclose(result.predict()["mean"][0], [mean, mean**2 + 5], atol=0.02)


def test_predictive_groups_have_the_right_spread():
    result = problems.plumlee(eta=(3, 5), theta=0.25, tau=0.3, sigma=0.05).fit()
    idata = result.to_arviz("posterior_predictive", "prior_predictive")
    expected = result.predict(of="observation")
    draws = idata.posterior_predictive["y"]
    assert draws.dims == idata.log_likelihood["y"].dims == ("chain", "draw", "observation")
    np.testing.assert_allclose(draws.mean(["chain", "draw"]), expected["mean"], atol=0.005)
    np.testing.assert_allclose(draws.std(["chain", "draw"]), expected["sd"], rtol=0.05)
    variance = X**2 / 3 + dense.rows_covariance(X, [], 0.25, 0.3).diagonal() + 0.05**2
    np.testing.assert_allclose(idata.prior_predictive["y"].std(["chain", "draw"]), variance**0.5, rtol=0.12)
    assert not hasattr(result.idata, "posterior_predictive")
    with pytest.raises(ValueError, match="flat prior on beta has no prior predictive"):
        problems.plumlee(trend="constant").fit().to_arviz("prior_predictive")


def test_a_large_log_likelihood_waits_to_be_asked_for(monkeypatch):
    monkeypatch.setattr("rkcal.results.groups.MOST_OBSERVATIONS", 10)
    result = problems.plumlee().fit()
    assert not hasattr(result.idata, "log_likelihood")
    assert result.to_arviz("log_likelihood").log_likelihood["y"].shape == (4, 1000, 17)


def test_a_result_never_changes():
    result = problems.brief(problems.plumlee())
    before = result.summary()
    result.idata.posterior["eta"].values[:] = 0
    result.predict()["mean"].values[:] = 0
    assert result.summary().equals(before)
    assert float(result.to_arviz().posterior["eta"].mean()) == pytest.approx(before.iloc[0, 0])
