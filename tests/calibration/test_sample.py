import _thread
import signal
import threading

import arviz as az
import dense
import matplotlib.pyplot as plt
import numpy as np
import problems
import pymc as pm
import pytest
from problems import QUIET, assert_posterior
from scipy import stats

import rkcal

MODELS = ["rational", "stationary", None]
# Means and sds of η by quadrature, in the order of MODELS.
REFERENCE = {
    "plumlee": (problems.line, (0, 8), [(3.80, 1.05), (3.04, 0.78), (3.958, 0.165)]),
    "ball_drop": (lambda h, g: np.sqrt(2 * h / g), (6, 14), [(9.10, 1.81), (8.44, 1.65), (8.165, 0.225)]),
    "kinetics_field": (
        lambda x, v: 5 * np.exp(-v * x),
        (0, 10),
        [(1.50, 0.66), (1.50, 0.50), (0.634, 0.047)],
    ),
}


def reference(request, name, discrepancy):
    (f, prior, expected), data = REFERENCE[name], (problems.X, problems.Y)
    if name != "plumlee":
        data = np.loadtxt(
            request.getfixturevalue("shared") / "data" / f"{name}.csv", delimiter=",", skiprows=1
        ).T
    model = rkcal.Calibration(f, *data, prior, discrepancy=discrepancy)
    return model, expected[MODELS.index(discrepancy)]


@pytest.mark.parametrize("discrepancy", MODELS)
@pytest.mark.parametrize("name", REFERENCE)
@problems.misses_the_shape
def test_exact_posteriors(request, name, discrepancy):
    model, expected = reference(request, name, discrepancy)
    assert_posterior(model.sample(**QUIET), *expected)


@pytest.mark.parametrize(
    ("name", "discrepancy"),
    [("plumlee", "rational"), *[problems.slow(name, model) for name in REFERENCE for model in MODELS][1:]],
)
def test_exact_posteriors_of_a_black_box(request, name, discrepancy):
    model, expected = reference(request, name, discrepancy)
    assert_posterior(model.replace(f=problems.hidden(REFERENCE[name][0])).sample(**QUIET), *expected)


@pytest.mark.parametrize("sampler", ["nutpie", "numpyro"])
@pytest.mark.parametrize(
    ("name", "discrepancy"),
    [("plumlee", "rational"), *[problems.slow(name, model) for name in REFERENCE for model in MODELS][1:]],
)
def test_exact_posteriors_through_the_graph(request, name, discrepancy, sampler):
    pytest.importorskip(sampler, reason="the optional extra 'jax' is not installed")
    model, expected = reference(request, name, discrepancy)
    result = model.sample(engine="pymc", nuts_sampler=sampler, **QUIET)
    assert_posterior(result, *expected)
    assert f"Engine: PyMC ({sampler})" in repr(result)


@pytest.mark.slow
@pytest.mark.parametrize("discrepancy", MODELS)
@pytest.mark.parametrize("name", REFERENCE)
def test_exact_posteriors_for_ten_seeds(request, name, discrepancy):
    model, expected = reference(request, name, discrepancy)
    for seed in range(10):
        assert_posterior(model.sample(random_seed=seed, progressbar=False), *expected)


@pytest.mark.parametrize("hide", [lambda f: f, problems.hidden], ids=["traced", "black box"])
def test_a_long_low_tail_gets_its_share_of_the_draws(hide):
    def f(x, k):
        return x * np.exp(-k)

    x, y, grid = np.array([1.0, 2.0]), np.array([0.4, 0.8]), np.linspace(0, 20, 4001)
    weights = stats.norm.pdf(y, f(x, grid[:, None]), 0.24).prod(axis=1)
    share = weights[grid > 6].sum() / weights.sum()
    result = rkcal.Calibration(hide(f), x, y, (0, 20), discrepancy=None, sigma=0.24).sample(**QUIET)
    assert 0.01 < share < 0.03
    assert float((result.idata.posterior["eta"] > 6).mean()) == pytest.approx(share, rel=0.6)


def test_bayesian_kriging_matches_quadrature():
    x = np.linspace(0, 1, 7)
    y = np.sin(5 * x)
    result = rkcal.Calibration(None, x, y, sigma=0, kernel="matern52").sample(**QUIET)
    thetas, taus = np.geomspace(0.01, 8, 70), np.geomspace(0.1, 4, 50)
    weights, means, nus = np.zeros((3, 70, 50))
    for i, theta in enumerate(thetas):
        K, geomean = dense.covariance(x, [], theta, "matern52")
        means[i], nus[i] = np.linalg.solve(K, y).sum() / np.linalg.inv(K).sum(), geomean * taus
        weights[i] = np.exp([dense.log_normal(y, tau**2 * K, np.ones((7, 1))) for tau in taus])
    weights *= np.outer(stats.norm.pdf(np.log(thetas / 0.5)), stats.halfnorm.pdf(taus, scale=y.std()) * taus)
    table = result.summary()
    assert list(table.index) == ["mu", "nu", "tau", "theta[x0]"]
    for label, values in {"mu": means, "nu": nus, "tau": taus, "theta[x0]": thetas[:, None]}.items():
        mean, sd, ess = table.loc[label, ["mean", "sd", "ess"]]
        assert abs(mean - np.sum(weights * values) / weights.sum()) < 4 * sd / ess**0.5
    np.testing.assert_allclose(result.predict()["mean"], y, atol=1e-4)


@pytest.mark.parametrize("beta", [None, (-50, 50)])
def test_a_trend_is_the_same_integrated_out_or_sampled(beta):
    model = rkcal.Calibration(
        None, problems.X, problems.Y, trend="linear", beta=beta, theta=0.2, tau=0.3, sigma=0.02
    )
    found, exact = model.sample(**QUIET).summary(), model.replace(beta=None).fit().summary()
    assert np.all(abs(found["mean"] - exact["mean"]) < 4 * exact["sd"] / found["ess"] ** 0.5)
    np.testing.assert_allclose(found["sd"], exact["sd"], rtol=0.08)


@problems.misses_the_shape
@pytest.mark.parametrize(
    ("base", "twin"),
    [(pm.Gamma.dist(30, 10), stats.gamma(30, scale=0.1)), (pm.Moyal.dist(3, 0.3), stats.moyal(3, 0.3))],
    ids=["compiled", "read from its logp"],
)
def test_an_unusual_prior_is_honoured(base, twin):
    prior = pm.Truncated.dist(base, lower=2, upper=5)
    grid = np.linspace(2, 5, 2001)
    weights = twin.pdf(grid) * stats.norm.pdf(problems.Y, np.outer(grid, problems.X)).prod(axis=1)
    mean = np.average(grid, weights=weights)
    with pytest.warns(rkcal.CalibrationWarning, match="autocorrelated"):  # a line misses these data
        result = problems.plumlee(eta=prior, discrepancy=None, sigma=1).sample(**QUIET)
    assert_posterior(result, mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5)


def test_a_seed_repeats_on_any_number_of_cores():
    with problems.unchecked():
        first, second, other = (
            problems.plumlee().sample(50, 100, cores=cores, random_seed=seed, progressbar=False)
            for cores, seed in [(1, 5), (2, 5), (2, 6)]
        )
    assert first.summary().equals(second.summary())
    assert not first.summary().equals(other.summary())


def test_a_short_run_says_what_to_try():
    with pytest.warns(rkcal.CalibrationWarning) as caught:
        result = problems.plumlee().sample(30, 30, target_accept=0.2, engine="pymc", **QUIET)
    text = " ".join(str(warning.message) for warning in caught)
    assert all(words in text for words in ["R-hat", "ESS", "more draws", "divergences", "target_accept=0.84"])
    assert caught[0].filename == __file__
    assert "Not converged" in repr(result)


def test_nuts_warns_of_separate_modes():
    model = rkcal.Calibration(
        lambda x, a: a * a * x, problems.X, problems.Y, {"a": (-3, 3)}, discrepancy=None, sigma=0.2
    )
    with pytest.warns(rkcal.CalibrationWarning) as caught:
        model.sample(200, 200, engine="pymc", **QUIET)
    assert "several modes" in str(caught[0].message)


def test_a_negligible_mode_is_left():
    x = np.linspace(0, 6, 40)
    y = np.sin(7.3 * x) + 0.1 * np.random.default_rng(0).standard_normal(40)
    result = problems.brief(rkcal.Calibration(lambda x, w: np.sin(w * x), x, y, {"w": (0.1, 15)}), 200)
    assert np.abs(result.idata.posterior["eta"] - 7.3).max() < 0.1


@pytest.mark.filterwarnings("ignore:Your data appears to have a single value")
@pytest.mark.parametrize("path", ["fit", "sample"])
def test_arviz_reads_idata_as_it_is(path):
    model = problems.decaying(trend="constant", eta={"a": (1, 6), "k": (0.2, 3)})
    result = problems.brief(model, 200) if path == "sample" else model.fit()
    table = az.summary(result.idata, round_to=8)
    assert (
        set(table.index)
        == set(result.summary().index)
        == {"eta[a]", "eta[k]", "mu", "nu", "tau", "theta[x0]", "sigma"}
    )
    if path == "sample":
        np.testing.assert_allclose(
            table["mean"].astype(float), result.summary().loc[table.index, "mean"], atol=1e-6
        )
    az.plot_trace(result.idata)
    az.plot_pair(result.idata, var_names=["eta", "mu"])
    plt.close("all")
    assert az.loo(result.idata, pointwise=True).pareto_k.shape == (24,)


def test_parameters_may_share_names_with_the_model():
    model = rkcal.Calibration(
        lambda x, sigma, theta: sigma * x + theta, problems.X, problems.Y, {"sigma": (0, 8), "theta": 0}
    )
    result = problems.brief(model)
    assert list(result.summary().index) == ["eta[sigma]", "nu", "tau", "theta[x0]", "sigma"]
    assert result.eta["theta"] == 0


@pytest.fixture
def interruptible():
    """A shell starts its background jobs with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("kind", ["compiled", "python", "black box"])
def test_ctrl_c_returns_the_draws_so_far(monkeypatch, kind):
    class Bar:
        n, total = 0, 400_000

        def update(self, more=1):
            self.n += more
            if self.n > 700 and not fired:
                fired.append(_thread.interrupt_main())

        def __enter__(self):
            return self

        def __exit__(self, *_):
            self.n = -np.inf

    fired, model = [], problems.plumlee(kernel=(lambda d: np.exp(-d * d)) if kind == "python" else "gaussian")
    model = model.replace(f=problems.hidden(problems.line)) if kind == "black box" else model
    monkeypatch.setattr("rkcal.samplers.global_engine.progress", lambda *_, **__: Bar())
    threads = threading.active_count()
    with pytest.warns(rkcal.CalibrationWarning) as caught:
        result = model.sample(200_000, 100, 2, **QUIET)
    assert any("interrupted" in str(warning.message) for warning in caught)
    assert 200 < result._posterior.v.shape[1] < 100_000
    assert result.eta[0] == pytest.approx(3.8, abs=0.5)
    assert threading.active_count() == threads


@problems.misses_the_shape
def test_a_progress_bar_appears_only_when_asked(capsys):
    problems.plumlee(discrepancy=None).sample(**QUIET)
    assert capsys.readouterr() == ("", "")
    problems.plumlee(discrepancy=None).sample(random_seed=1)
    assert "4000/4000" in capsys.readouterr().err
