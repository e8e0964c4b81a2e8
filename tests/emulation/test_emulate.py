"""`emulate` against the posterior of the real f."""

import pickle
import warnings
from pathlib import Path

import dense
import numpy as np
import pandas as pd
import problems
import pytest
from numpy.testing import assert_allclose
from problems import QUIET

import rkcal
from rkcal.inference.least_squares import LeastSquaresProblem
from rkcal.inference.marginal import MarginalObjective
from rkcal.inference.modes import find_modes
from rkcal.model.covariance import DenseBlock, StructuredBlock
from rkcal.results.emulator_error import emulator_error

T = np.linspace(0.2, 4, 15)
TRUE = 3 * np.exp(-1.2 * T)
Y = TRUE + 0.03 * np.random.default_rng(0).standard_normal(len(T))
PRIORS = {"a": (1, 6), "k": (0.2, 3)}


def model_of(f=problems.decay, **options):
    return rkcal.Calibration(f, **{"x": T, "y": Y, "eta": PRIORS, "discrepancy": None} | options)


def assert_same_posterior(found, expected, shift=0.3):
    found, expected = (result.summary().filter(regex="^eta", axis=0) for result in (found, expected))
    assert_allclose((found["mean"] - expected["mean"]) / expected["sd"], 0, atol=shift)
    assert (found["sd"] / expected["sd"]).between(0.8, 1.3).all()


@pytest.fixture(scope="module")
def emulator():
    return model_of(discrepancy="rational").emulate(30, x=[T[3], 5.0], batch=4, **QUIET)


@pytest.mark.parametrize("discrepancy", [problems.slow(None), "rational"])
def test_it_gives_the_real_posterior(emulator, discrepancy):
    model = model_of(discrepancy=discrepancy)
    assert isinstance(emulator, rkcal.Emulator)
    result = model.replace(f=emulator).sample(500, **QUIET)
    assert_same_posterior(result, model.sample(**QUIET))
    assert "The emulator's own error is under 1% of the variance" in repr(result)


def test_it_predicts_at_the_rows_that_were_added(emulator):
    found, expected = (model.fit().predict([5.0, T[0]]) for model in (model_of(emulator), model_of()))
    assert_allclose((found["mean"] - expected["mean"]) / expected["sd"], 0, atol=0.1)
    assert_allclose(found["sd"], expected["sd"], rtol=0.05)
    assert_allclose(emulator.predict([5.0], {"a": 3, "k": 1.2})["mean"], 3 * np.exp(-6), rtol=1e-2)
    with pytest.raises(ValueError, match="knows only the rows"):
        emulator.predict([4.5], {"a": 3, "k": 1.2})


def test_each_batch_was_predicted_before_it_was_run(emulator):
    runs = emulator.runs
    assert list(runs) == ["a", "k", "batch", "failed", "error", "expected_error", "near"]
    assert len(runs) == 30 and runs["error"].isna().equals(runs["batch"] == 0)
    assert 0.2 < (runs["error"] / runs["expected_error"]).median() < 5
    assert emulator.loo()["r2"].item() > 0.99


def test_a_result_holds_it_whole(emulator, tmp_path):
    result = model_of(emulator).fit()
    result.save(tmp_path / "result.nc")
    loaded = rkcal.load(tmp_path / "result.nc")
    assert loaded.predict([5.0]).equals(result.predict([5.0])) and repr(loaded) == repr(result)
    assert pickle.loads(pickle.dumps(emulator)).runs.equals(emulator.runs)


def test_the_sample_file_still_opens():
    found = rkcal.load(Path(__file__).parents[1] / "samples" / "placed-3-pymc6.nc").predict([5.0, 0.2])
    assert_allclose(found["mean"], [0.00731784, 2.36589192], rtol=1e-5)
    assert_allclose(found["sd"], [0.00084242, 0.03405410], rtol=1e-3)


@pytest.mark.filterwarnings(
    "ignore:The leave-one-out figures"
)  # the first row sways the real f's posterior too
def test_the_rest_of_the_toolkit_takes_it(emulator):
    model = model_of(emulator)
    with pytest.warns(rkcal.CalibrationWarning, match="over the rest of the prior its emulator is rough"):
        indices = model.sensitivity(random_seed=0)
    assert_allclose(indices["total"][:, :4], model_of().sensitivity(random_seed=0)["total"][:, :4], atol=0.05)
    scores = rkcal.compare({"emulated": model.fit(), "real": model_of().fit()}).filter(like="elpd").iloc[:, 0]
    assert scores["emulated"] == pytest.approx(scores["real"], abs=0.1)


def test_the_search_visits_every_mode_that_it_knows():
    """Its own screen finds nothing, and many points of the first mode fit better than any of the second."""
    from examples.benchmarks.simulators import CASES

    model = CASES["two modes"].model(0, discrepancy=False)
    modes = find_modes(model.replace(f=model.emulate(60, random_seed=0, progressbar=False))._problem).heavy()
    assert_allclose(
        [share for _, share in modes], [share for _, share in find_modes(model._problem).heavy()], atol=0.03
    )


def test_its_gradient_is_right(rough_emulator):
    """An accurate emulator's variance is too near rounding for differences to check."""
    response, eta = model_of(rough_emulator)._problem.response, np.array([3.02, 1.21])
    values_bar, covariance_bar = np.cos(T), np.outer(T, T) / (T @ response.covariance(eta) @ T)

    def scalar(at):
        return values_bar @ response.values(at) + np.sum(covariance_bar * response.covariance(at))

    assert_allclose(
        response.moments(eta).pullback(values_bar, covariance_bar),
        dense.gradient(scalar, eta, 1e-4),
        rtol=1e-2,
    )


def test_other_data_are_never_fitted_in_silence():
    def wave(t, a, k):
        return a * np.sin(3 * k * t)

    noise = (Y - TRUE) / 3
    emulator = model_of(wave, y=wave(T, 3, 1.2) + noise).emulate(24, batch=4, **QUIET)
    with pytest.warns(rkcal.CalibrationWarning) as caught:
        model_of(emulator, y=wave(T, 2, 2.6) + noise).fit()
    assert any("emulator" in str(one.message) for one in caught)
    with pytest.warns(rkcal.CalibrationWarning, match="far from the posterior"):
        emulator.predict(T, {"a": 2, "k": 2.6})


@pytest.mark.parametrize("n_runs", [3, 6])
def test_too_few_runs_are_warned_of(n_runs):
    model = model_of(sigma=0.003, y=TRUE + (Y - TRUE) / 10)
    with pytest.warns(rkcal.CalibrationWarning, match="too few"):
        emulator = model.emulate(n_runs, **QUIET)
    with pytest.warns(rkcal.CalibrationWarning) as caught:
        result = model.replace(f=emulator).fit()
    assert any("larger n_runs" in str(one.message) for one in caught)
    assert emulator_error(result._posterior).share > 0.1


@pytest.mark.slow
def test_both_modes_keep_their_shares():
    """k and −k fit alike, and the prior gives the positive one three times the density."""
    import pymc as pm

    prior = pm.Normal.dist(2**2 * np.log(3) / (2 * 1.2**0.5), 2)
    model = model_of(lambda t, a, k: a * np.exp(-(k**2) * t), eta={"a": (1, 6), "k": prior})
    result = model.replace(f=model.emulate(40, **QUIET)).sample(500, **QUIET)
    assert np.mean(result.to_dataframe()["k"] > 0) == pytest.approx(0.75, abs=0.06)


def test_failures_are_recorded_and_steered_round():
    def fragile(t, a, k):
        if k < 0.9 and a > 2.5:
            raise RuntimeError("it diverged")
        return problems.decay(t, a, k)

    with pytest.warns(rkcal.CalibrationWarning, match="runs of f failed"):
        emulator = model_of(fragile).emulate(30, batch=4, **QUIET)
    assert 0 < emulator.runs["failed"].sum() <= 4
    assert_same_posterior(model_of(emulator).fit(), model_of().fit())


def test_a_store_is_extended_and_never_run_twice(tmp_path):
    calls = []
    model = model_of(lambda t, a, k: calls.append((a, k)) or problems.decay(t, a, k))
    calls.clear()
    first = model.emulate(16, store=tmp_path, **QUIET)
    assert model.emulate(16, store=tmp_path).runs.equals(first.runs)
    longer = model.emulate(22, store=tmp_path, batch=6)
    assert len(calls) == len(set(calls)) == 22
    assert_allclose(longer.runs[["a", "k"]], calls)


COUNTS = np.random.default_rng(0).poisson(100 * TRUE)
DATES = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=15, tz="UTC"), "rain": np.cos(T) ** 2})


def reservoir(x, a, k):
    stored = [0.0]
    for rain in x["rain"]:
        stored.append(stored[-1] * np.exp(-k) + a * rain)
    return np.array([np.nan, *stored[2:]])


PAIRS = {
    "one parameter": {"eta": {"a": 3.0, "k": (0.2, 3)}},
    "a trend with a prior": {"trend": "constant", "beta": (-1, 1)},
    "log": {"transform": "log", "y": TRUE * np.exp(Y - TRUE), "discrepancy": "stationary"},
    "student": {"noise": "student"},
    "proportional": {"noise": "proportional"},
    "correlated": {"noise": "correlated"},
    "censored": {"y": np.maximum(Y, 0.1), "censored": -1 * (Y < 0.1)},
    "counts": {"f": lambda t, a, k: 100 * problems.decay(t, a, k), "y": COUNTS, "noise": "poisson"},
    "two outputs with gaps": {
        "f": problems.pair,
        "y": pd.DataFrame({"made": np.where(T > 1, 1000 * (3 - TRUE + (Y - TRUE)[::-1]), np.nan), "left": Y}),
    },
    "no inputs": {"f": lambda _, a, k: [[a * k, a / k]], "x": None, "y": [[3.6, 2.5]], "sigma": 0.03},
    "a dated series": {"f": reservoir, "x": DATES, "y": reservoir(DATES, 3, 1.2) + Y - TRUE, "series": True},
}


@pytest.mark.parametrize("options", PAIRS.values(), ids=PAIRS)
def test_it_works_with(options):
    model = model_of(**options)
    with warnings.catch_warnings():
        warnings.simplefilter(
            "ignore", rkcal.CalibrationWarning
        )  # of the model, which need not suit these data
        warnings.filterwarnings("error", ".*(emulat|runs)")
        found, expected = model.replace(f=model.emulate(20, batch=4, **QUIET)).fit(), model.fit()
        bands = [result.predict() for result in (found, expected)]
    assert_same_posterior(found, expected)
    assert np.nanmax(np.abs(bands[0]["mean"] - bands[1]["mean"]) / bands[1]["sd"]) < 0.3


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({}, {"n_runs": 2}, "n_runs"),
        ({}, {"n_runs": 5000}, "limited to 1,000"),
        ({}, {"batch": 0}, "batch"),
        ({"discrepancy": "rational", "constraint": "orthogonal"}, {}, "constraint='orthogonal'"),
        ({"eta": {"a": 3.0, "k": 1.2}}, {}, "at least one free parameter"),
        (PAIRS["a dated series"], {"x": DATES}, "series=True"),
        (
            {
                "f": lambda x, a, k: problems.decay(x["t"], a, k),
                "x": pd.DataFrame({"t": T, "rig": list("abc") * 5}),
                "eta": PRIORS | {"a": rkcal.per("rig", (1, 6))},
            },
            {},
            "rkcal.per",
        ),
    ],
)
def test_refusals(options, arguments, message):
    with pytest.raises(ValueError, match=message):
        model_of(**options).emulate(**{"n_runs": 20} | arguments)


def test_a_parameter_that_was_fixed_stays_so():
    model = model_of(**PAIRS["one parameter"])
    with pytest.raises(ValueError, match="all have a = 3"):
        model.replace(f=model.emulate(10, **QUIET), eta=PRIORS)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"discrepancy": "rational", "transform": "sqrt"},
        {"discrepancy": "stationary", "noise": "correlated"},
    ],
)
@pytest.mark.filterwarnings("ignore::rkcal.CalibrationWarning")
def test_on_many_sites_its_error_joins_the_structure(rough_emulator, options, monkeypatch):
    def work(kind):
        model = model_of(rough_emulator, y=TRUE + (Y - TRUE) / 10, **options)
        result, problem = model.fit(), model._problem
        assert type(result._posterior.whitener.blocks[0]) is kind
        v = np.concatenate([rough_emulator._patchwork.pieces[0].starts[0], problem.start[2:] / 10])
        fitting = LeastSquaresProblem(problem)
        value, slope = MarginalObjective(fitting, problem, fitting.at(v), True)(
            np.log(v[problem.layout.hyper])
        )
        return np.append(value, slope), result.predict(T[:3])["sd"]

    expected = work(DenseBlock)
    monkeypatch.setattr("rkcal.model.problem.FEW_SITES", 0)
    found = work(StructuredBlock)
    assert_allclose(found[0], expected[0], atol=1e-4)
    assert_allclose(found[1], expected[1], rtol=0.02)  # the two searches stop at different tolerances


@pytest.fixture(scope="module")
def rough_emulator():
    with pytest.warns(rkcal.CalibrationWarning, match="too few"):
        return model_of(sigma=0.003, y=TRUE + (Y - TRUE) / 10).emulate(6, **QUIET)


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::scipy.integrate.ODEintWarning", "ignore:.*(autocorrelated|runs of f failed)"
)
def test_lynx_and_hare(shared):
    """The means are those of Carpenter's (2018) model in posteriordb."""
    from examples.benchmarks.simulators import CASES

    case, data = CASES["lynx and hare"], pd.read_csv(shared / "data" / "lynx_hare.csv")
    model = rkcal.Calibration(
        case.f, case.x, data[["hare", "lynx"]], case.priors, discrepancy=None, **case.options
    )
    found = model.replace(f=model.emulate(120, **QUIET)).sample(**QUIET).summary().iloc[:6]
    assert_allclose((found["mean"] - case.truth) / found["sd"], 0, atol=0.3)
