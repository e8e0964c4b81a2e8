"""Choosing an engine, and results from the user's own draws of `to_pymc()`."""

import numpy as np
import problems
import pymc as pm
import pytest
import xarray as xr
from problems import QUIET, X, Y
from scipy import stats

import rkcal
from rkcal import _compat


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({}, "global Metropolis"),
        ({"f": problems.hidden(problems.line)}, "global Metropolis, with a surrogate of f"),
    ],
)
def test_the_printout_names_the_engine(changes, name):
    assert f"Engine: {name}." in repr(problems.brief(problems.plumlee().replace(**changes), 10))


@problems.misses_the_shape
def test_a_black_box_sees_only_plain_numbers():
    seen = set()

    def f(x, eta):
        seen.add(type(eta))
        return eta * x

    result = rkcal.Calibration(f, X, Y, (0, 8), discrepancy=None).sample(
        engine="black_box", tune=300, **QUIET
    )
    problems.assert_posterior(result, 3.958, 0.165)
    assert all(issubclass(kind, float) for kind in seen)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"engine": "stan"}, "engine='stan' is not known"),
        ({"nuts_sampler": "numpyro"}, "'nuts_sampler'.*need engine='pymc'"),
        ({"engine": "pymc", "nuts_sampler": "numpiro"}, "'numpiro' is not known"),
        ({"engine": "pymc", "var_names": ["eta"]}, "cannot take var_names"),
    ],
)
def test_a_bad_choice_of_engine_is_refused_before_any_work(options, words):
    calls = []
    model = problems.plumlee().replace(f=lambda x, eta: calls.append(1) or eta * x)
    calls.clear()
    with pytest.raises((ValueError, TypeError), match=words):
        model.sample(**options)
    assert not calls


def test_options_reach_pm_sample():
    with problems.unchecked():
        result = problems.plumlee(discrepancy=None).sample(
            30, 30, 1, engine="pymc", nuts_sampler="pymc", init="adapt_diag", target_accept=0.8, **QUIET
        )
    assert "Engine: PyMC (pymc)" in repr(result)
    assert result.idata.posterior["eta"].shape == (1, 30, 1)


# With θ, τ and σ fixed the model is linear and normal, so a normal potential has a closed form.
LINEAR = {
    "eta": {"slope": (-20, 30)},
    "theta": 0.2,
    "tau": 0.3,
    "sigma": 0.02,
    "trend": "linear",
    "beta": (-9, 9),
}


def linear(**changes):
    return rkcal.Calibration(lambda x, slope: slope * x * x, X, Y, **LINEAR | changes)


@pytest.fixture(scope="module")
def extended():
    with linear().to_pymc() as graph:
        offset = pm.Normal("offset", 0, 0.06)
        pm.Potential("calibration_lab", pm.logp(pm.Normal.dist(1 + offset, 0.08), graph["eta"][0]))
        pm.Deterministic("double", 2 * graph["eta"][0])
        return pm.sample(nuts_sampler="nutpie", target_accept=0.95, **QUIET)


def test_a_potential_shows_in_the_result_and_its_predictions(extended):
    result = linear().result(extended)
    exact = linear(eta={"slope": pm.Normal.dist(1, 0.1)}).fit()
    found, expected = result.summary(), exact.summary()
    assert np.all(abs(found["mean"] - expected["mean"]) < 4 * expected["sd"] / found["ess"] ** 0.5)
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=0.1)
    assert linear().fit().summary().loc["eta[slope]", "sd"] > 10 * found.loc["eta[slope]", "sd"]
    for of in ("model", "reality"):
        ours, theirs = (one.predict([0.33, 0.9], of=of) for one in (result, exact))
        assert np.all(abs(ours["mean"] - theirs["mean"]) < 0.15 * theirs["sd"])
        np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.15)


def test_the_users_variables_stay_with_the_result(extended, tmp_path):
    model = linear()
    model.result(extended).save(tmp_path / "own.nc")
    result = rkcal.load(tmp_path / "own.nc")
    assert set(result.idata.posterior.data_vars) == {"eta", "beta", "offset", "double"}
    table = result.to_dataframe()
    np.testing.assert_allclose(table["double"], 2 * table["slope"])
    assert "Engine: imported draws" in repr(result)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"discrepancy": "stationary"}, "its discrepancy"),
        ({"kernel": "matern32"}, "its kernel"),
        ({"constraint": "scaled"}, "its constraint"),
        ({"tau": 0.31}, "its priors"),
        ({"y": Y + 0.01}, "its y"),
        ({"x": X * 1.01}, "its x"),
        ({"f": lambda x, slope: slope * x**3}, "its f"),
        ({"f": lambda x, other: other * x * x, "eta": {"other": (-20, 30)}}, "eta is over slope.* has other"),
    ],
)
def test_draws_of_another_model_are_refused_by_name(extended, changes, words):
    with pytest.raises(ValueError, match=f"not of this model.*{words}"):
        linear().replace(**changes).result(extended)


@pytest.fixture(scope="module")
def own_draws():
    model = problems.two_outputs(trend="linear", theta={"left": 0.5})
    return model, problems.brief(model, 20)


def bare(result, change=lambda posterior: posterior):
    """Only a posterior, as a sampler that keeps nothing else would give."""
    return _compat.container({"posterior": change(xr.Dataset(dict(result.idata.posterior.data_vars)))})


@pytest.mark.parametrize("dropped", [[], ["nu"]])
def test_draws_come_back_as_they_were(own_draws, dropped):
    model, result = own_draws
    with problems.unchecked():
        again = model.result(
            bare(result, lambda posterior: posterior.drop_vars(dropped).transpose(..., "chain"))
        )
    np.testing.assert_allclose(again.to_dataframe(), result.to_dataframe(), rtol=1e-6)
    xr.testing.assert_allclose(again.predict([1.0]), result.predict([1.0]), rtol=1e-6)
    xr.testing.assert_allclose(again.idata.log_likelihood["y"], result.idata.log_likelihood["y"], rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda draws: draws.drop_vars("tau"), "no variable 'tau'"),
        (lambda draws: draws.isel(parameter=[0]), "eta is over a, where this model has a, k"),
        (lambda draws: draws.assign(eta=draws["eta"] + 10), r"eta\[a\] has values outside"),
        (lambda draws: draws.assign(nu=draws["tau"]), "nu does not follow"),
        (lambda draws: draws.assign(sigma=draws["sigma"].sum("output")), "sigma has the dimensions"),
    ],
)
def test_bare_draws_are_checked_too(own_draws, change, words):
    model, result = own_draws
    with pytest.raises(ValueError, match=words):
        model.result(bare(result, change))


def test_other_things_than_draws_are_refused(own_draws):
    model, result = own_draws
    with pytest.raises(TypeError, match=r"what pm\.sample returns"):
        model.result(result.to_dataframe())
    with pytest.raises(ValueError, match="they have 'tau', 'theta', which this model"):
        model.replace(discrepancy=None).result(result.idata)
    with pytest.raises(ValueError, match="observed y is other data"):
        model.replace(y=problems.pair_data()[1] * 1.01).result(result.idata)


@problems.misses_the_shape
def test_the_table_of_draws_has_the_users_names_first():
    eta = {"beta": (0, 8), "sigma": (0.5, 2), "tau": 1.0}
    model = rkcal.Calibration(lambda x, beta, sigma, tau: beta * x**sigma * tau, X, Y, eta, trend="constant")
    result = problems.brief(model, 20)
    table, posterior = result.to_dataframe(), result.idata.posterior
    assert list(table) == ["beta", "sigma", "mu", "nu", "tau_", "theta[x0]", "sigma_"]
    assert table.index.names == ["chain", "draw"]
    ratio = posterior["eta"].sel(parameter="beta") / posterior["eta"].sel(parameter="sigma")
    np.testing.assert_allclose(table.eval("beta / sigma"), ratio.values.ravel())
    np.testing.assert_array_equal(table["sigma_"], posterior["sigma"].values.ravel())
    assert list(problems.plumlee(discrepancy=None).fit().to_dataframe()) == ["eta[0]", "sigma"]


def test_the_log_prior_is_each_priors_own_density():
    covariance = [[1, 0.6], [0.6, 2]]
    prior = pm.MvNormal.dist([4, 0], covariance)
    result = problems.brief(rkcal.Calibration(lambda x, eta: eta[0] * x + eta[1], X, Y, prior), 20)
    idata = result.to_arviz("log_prior")
    found, draws = idata.log_prior, idata.posterior
    assert set(found.data_vars) == {"eta", "tau", "theta", "sigma"}
    np.testing.assert_allclose(
        found["eta"].sum("parameter"), stats.multivariate_normal([4, 0], covariance).logpdf(draws["eta"])
    )
    np.testing.assert_allclose(found["tau"], stats.halfnorm.logpdf(draws["tau"], scale=Y.std()))
    np.testing.assert_allclose(found["theta"], stats.lognorm.logpdf(draws["theta"], 1, scale=0.4))


@problems.misses_the_shape
def test_arviz_measures_prior_sensitivity():
    arviz = _compat.arviz()
    if arviz.__version__.startswith("0."):
        pytest.skip("ArviZ has psense from 1.0")
    models = [problems.plumlee(eta=pm.Normal.dist(3.5, sd), discrepancy=None, sigma=0.3) for sd in (0.1, 10)]
    tight, wide = (arviz.psense(model.fit().to_arviz("log_prior"))["eta"].item() for model in models)
    assert tight > 0.05 > wide


@pytest.mark.parametrize(
    ("options", "near"),
    [
        ({"seed": 1}, "random_seed"),
        ({"draw": 9}, "draws"),
        ({"engine": "pymc", "target_acept": 0.9}, "target_accept"),
    ],
)
def test_a_misspelt_option_is_refused_with_the_nearest_name(options, near):
    with pytest.raises(TypeError, match=f"Did you mean '{near}'"):
        problems.plumlee().sample(**options)


def test_the_priors_of_imported_draws_come_with_a_caveat(own_draws):
    model, own = own_draws
    with problems.unchecked():
        result = model.result(own.idata)
    with pytest.warns(rkcal.CalibrationWarning, match="own priors only"):
        result.to_arviz("log_prior")
