import dense
import numpy as np
import pandas as pd
import problems
import pytest
from problems import QUIET

import rkcal
from rkcal import Emulator, LimitKriging, OrdinaryKriging, RationalKriging
from rkcal.simulators.differences import Differences

ETA = {"a": (1, 6), "k": (0.2, 3)}


def table(n=40):
    runs = pd.DataFrame(rkcal.design.sobol(n, 3, 0) * [3, 5, 2.8] + [0, 1, 0.2], columns=["t", "a", "k"])
    return runs.assign(**problems.pair(runs["t"], runs["a"], runs["k"]))


def emulator(outputs="left", n=40, **options):
    return Emulator(table(n), ["t"], ["a", "k"], outputs, **options)


def test_covariance_enters_likelihood_and_prediction_as_the_dense_formula():
    (t, y), theta, runs = problems.decay_data(6, 1), np.array([1.5, 6, 2]), table()
    model = rkcal.Calibration(
        emulator(kriging=RationalKriging(theta=theta)), t, y, {"k": 1.2, "a": 3}, theta=1, tau=0.1, sigma=0.05
    )
    points = np.column_stack([[*t, 1.0, 2.0], np.full(8, 3), np.full(8, 1.2)])
    _, nu2, _, mean, cov = dense.kriging(runs.to_numpy()[:, :3], runs["left"].to_numpy(), points, theta)
    C = nu2 * cov + dense.rows_covariance(t, [1.0, 2.0], 1, 0.1) + np.diag([0.05**2] * 6 + [0, 0])
    shift, left = dense.conditional(C, np.arange(6), y - mean[:6])
    result = model.fit()
    for of, expected in {"reality": (mean[6:] + shift, left), "model": (mean[6:], nu2 * cov[6:, 6:])}.items():
        found = result.predict([1.0, 2.0], of=of)
        np.testing.assert_allclose(
            [found["mean"], found["sd"] ** 2], [expected[0], expected[1].diagonal()], rtol=1e-5
        )
    held = dense.conditional(C[:6, :6], np.arange(5), (y - mean[:6])[:5])
    expected = dense.log_normal(y[5:] - mean[5] - held[0], held[1])
    assert result.idata.log_likelihood["y"].values[0, 0, 5] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("outputs", ["left", ["made", "left"]])
@pytest.mark.parametrize(
    "kriging",
    [
        RationalKriging(),
        RationalKriging("matern52", "linear", c="generalized"),
        OrdinaryKriging("rational_quadratic", sigma=None),
        LimitKriging("matern32"),
    ],
    ids=["rational", "universal", "noisy", "limit"],
)
def test_gradient_through_the_emulator(kriging, outputs):
    t, y = problems.pair_data()
    problem = rkcal.Calibration(
        emulator(outputs, kriging=kriging), t, y.fillna(1)[outputs], dict(reversed(ETA.items()))
    )._problem
    rng, eta = np.random.default_rng(0), np.array([1.1, 3.2])
    mean, cov, pullback = problem.response.moments(eta)
    plain = problem.response.values
    np.testing.assert_allclose(mean, plain(eta), rtol=1e-7)
    slopes = np.transpose([(plain(eta + step) - plain(eta - step)) / 2e-4 for step in 1e-4 * np.eye(2)])
    np.testing.assert_allclose(
        problem.response.jacobian(eta, mean, Differences.untuned(problem.parameters.priors)),
        slopes,
        rtol=1e-4,
        atol=1e-5,
    )
    np.testing.assert_allclose(cov.diagonal(), problem.simulator.variance(eta, problem.sites.rows), rtol=1e-5)
    bars = (
        rng.standard_normal(len(mean)) / mean.std(),
        np.cov(rng.standard_normal((len(mean), 4))) / cov.max(),
    )
    for a, b in np.eye(2):
        expected = dense.gradient(
            lambda at, a=a, b=b: (
                a * bars[0] @ (m := problem.response.moments(at))[0] + b * np.sum(bars[1] * m[1])
            ),
            eta,
            1e-4,
        )
        np.testing.assert_allclose(pullback(a * bars[0], b * bars[1]), expected, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("discrepancy", [problems.slow("rational"), None])
@problems.misses_the_shape
def test_many_runs_give_the_true_posterior_and_few_runs_cover_it(discrepancy):
    t, y = problems.decay_data()
    true = rkcal.Calibration(problems.decay, t, y, {"a": 3, "k": (0.2, 3)}, discrepancy=discrepancy)
    expected = true.sample(**QUIET).summary().iloc[0]
    many, few = (
        true.replace(f=Emulator.from_simulator(problems.decay, t, {"a": 3, "k": (0.2, 3)}, n, random_seed=0))
        for n in (32, 4)
    )
    found = many.sample(500, 400, **QUIET).summary().iloc[0]
    assert found["mean"] == pytest.approx(expected["mean"], abs=0.2 * expected["sd"])
    assert found["sd"] == pytest.approx(expected["sd"], rel=0.2)
    if (
        discrepancy is None
    ):  # by quadrature, nearly all of this posterior lies near k = 3, where no run is close
        with pytest.warns(rkcal.CalibrationWarning, match="where the emulator is guessing"):
            few.sample(**QUIET)
        few = few.replace(eta={"a": 3, "k": (0.2, 2.4)})
    found = problems.brief(few, 300).summary().iloc[0]
    assert found["lower"] < expected["mean"] < found["upper"]


@pytest.mark.filterwarnings(
    "ignore:The data miss the model"
)  # they have a discrepancy, and the model has none
def test_an_emulators_own_variance_widens_the_posterior():
    (t, y), grid = problems.decay_data(6, 1), np.linspace(0.5, 2, 300)
    few = Emulator.from_simulator(problems.decay, t, {"a": 3, "k": (0.2, 3)}, 4, random_seed=0)
    model = rkcal.Calibration(few, t, y, {"k": (0.5, 2), "a": 3}, discrepancy=None, sigma=0.05)
    moments = model._problem.response.moments
    each = [moments(np.array([k, 3])) for k in grid]
    weights = np.exp([dense.log_normal(y - mean, cov + 0.05**2 * np.eye(6)) for mean, cov, _ in each])
    row = model.sample(500, tune=200, **QUIET).summary().iloc[0]
    sd = np.cov(grid, aweights=weights, ddof=0) ** 0.5
    assert row["mean"] == pytest.approx(np.average(grid, weights=weights), abs=4 * sd / row["ess"] ** 0.5)
    assert row["sd"] == pytest.approx(sd, rel=0.15)
    assert sd > 1.4 * 0.037  # what it would be without the emulator's variance


def test_an_orthogonal_discrepancy_through_both_kinds_of_emulator():
    runs = pd.DataFrame(rkcal.design.sobol(32, 2, 0) * [0.8, 8], columns=["x", "slope"]).eval("y = x * slope")
    curves = Emulator.from_simulator(problems.line, problems.X, (0, 8), 16, random_seed=0)
    for f, target in [(Emulator(runs, "x", "slope", "y"), 4.05), (curves, 3.958)]:
        assert problems.plumlee(constraint="orthogonal").replace(f=f).fit().eta[0] == pytest.approx(
            target, abs=0.03
        )


def test_long_curves_use_few_components_and_stay_honest():
    t = np.linspace(0, 3, 200)
    curves = Emulator.from_simulator(problems.pair, t, ETA, 40, random_seed=0)
    assert len(curves._models) < 10
    inside = []
    for a, k in rkcal.design.sobol(20, 2, 1) * [4, 2.2] + [1.5, 0.5]:
        found, truth = curves.predict(t[::20], {"k": k, "a": a}), pd.DataFrame(problems.pair(t[::20], a, k))
        assert np.all(abs(found["mean"] - truth.to_numpy()) < [0.02, 20])
        inside.append((found["lower"] <= truth.to_numpy()) & (truth.to_numpy() <= found["upper"]))
    assert np.mean(inside) > 0.85
    with pytest.raises(ValueError, match=r"knows only the rows .* 2 of these, such as \[0.001\]"):
        curves.predict([0, 0.001, 0.002], [2, 1])


@pytest.mark.parametrize("n_runs", [4, 40])
def test_a_curves_covariance_is_the_likelihoods(n_runs):
    t, y = problems.pair_data()
    problem = rkcal.Calibration(
        Emulator.from_simulator(problems.pair, t, ETA, n_runs, random_seed=0), t, y, ETA
    )._problem
    rows = problem.sites.rows
    for eta in np.array([[3.2, 1.1], [2, 2]]):
        whole = problem.response.moments(eta)[1]
        expected = whole.reshape(len(whole), 2, -1)[:, :, ::2].reshape(len(whole), -1)
        found = problem.simulator.cross_covariance(eta, rows, rows[::2])
        scale = np.sqrt(whole.diagonal())[:, None]
        np.testing.assert_allclose(found / scale, expected / scale, rtol=1e-5, atol=1e-9)


def test_loo_reports_and_warns():
    report = emulator(["left", "made"], 80).loo()
    assert list(report.index) == ["left", "made"]
    assert report["r2"].min() > 0.99
    runs = table()
    mean, _ = RationalKriging().fit(runs[["t", "a", "k"]], runs["left"]).loo()
    assert emulator().loo().loc["left", "rmse"] == pytest.approx(rkcal.metrics.rmse(runs["left"], mean))
    with pytest.warns(rkcal.CalibrationWarning, match="poor for noise"):
        Emulator(runs.assign(noise=np.random.default_rng(0).random(40)), "t", ["a", "k"], "noise").loo()


def test_columns_go_by_name_and_reach_is_checked():
    (t, y), both = problems.pair_data(), emulator(["left", "made"], 60)
    usual = rkcal.Calibration(both, t, y, ETA, discrepancy=None)
    turned = usual.replace(
        y=y[["made", "left"]], eta=dict(reversed(ETA.items())), x=pd.DataFrame({"t": t, "day": 1})
    )
    np.testing.assert_allclose(turned.fit().eta[["a", "k"]], usual.fit().eta, rtol=1e-3)
    for change, message in [
        ({"x": t.rename("time")}, "'time', but"),
        ({"eta": {"a": 1, "b": 2}}, "'b', but"),
        ({"y": y.add_prefix("z")}, "'zleft'"),
    ]:
        with pytest.raises(ValueError, match=message):
            usual.replace(**change)
    for change, message in [
        ({"eta": ETA | {"k": (0, 10)}}, "The prior takes k"),
        ({"x": 2 * t}, "x takes t"),
    ]:
        with pytest.warns(rkcal.CalibrationWarning, match=message):
            usual.replace(**change)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Emulator(np.ones((5, 3)), None, [0], [1]), "DataFrame"),
        (lambda: Emulator(table(), "t", "b", "left"), "no column 'b'"),
        (lambda: Emulator(table(), "t", "t", "left"), "named twice"),
        (lambda: Emulator(table().where(table() < 5000), "t", "a", "made"), "NaN .* 'made'"),
        (lambda: emulator(kriging="ordinary"), "OrdinaryKriging"),
        (lambda: Emulator.from_simulator(pytest.fail, [1], (0, 1), kriging=RationalKriging("rbf")), "kernel"),
        (lambda: Emulator.from_simulator(problems.line, [1], (0, 1), executor="dask"), r"rkcal\[dask\]"),
        (lambda: Emulator.from_simulator(lambda x, eta: 1 / 0, [1], (0, 1)), "ZeroDivisionError"),
    ],
)
def test_bad_input_is_refused(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


@pytest.mark.slow
def test_the_spot_weld(shared):
    field, runs = (pd.read_csv(shared / "data" / f"spotweld_{name}.csv") for name in ("field", "runs"))
    inputs = ["load", "current", "thickness"]
    model = rkcal.Calibration(
        Emulator(runs, inputs, "tuning", "diameter"), field[inputs], field["diameter"], {"tuning": (0.8, 8)}
    )
    row = problems.brief(model, 400).summary().iloc[0]
    assert abs(row["mean"] - 3.2) < row["sd"] + 1.5
    errors = []
    for _, held in field.groupby(inputs):
        rest = field.drop(held.index)
        with problems.unchecked():
            result = model.replace(x=rest[inputs], y=rest["diameter"]).fit()
        errors.append(
            [
                result.predict(held[:1], of=of)["mean"].item() - held["diameter"].mean()
                for of in ("reality", "model")
            ]
        )
    corrected, alone = np.sqrt(np.mean(np.square(errors), axis=0))
    assert corrected < alone


@pytest.mark.slow
def test_the_flyer_plate(shared):
    field, runs = (pd.read_csv(shared / "data" / f"flyer_plate_{name}.csv") for name in ("field", "runs"))
    priors = {name: (runs[name].min(), runs[name].max()) for name in runs.columns[:11]}
    f = Emulator(runs, None, list(priors), list(field))
    result = rkcal.Calibration(f, None, field, priors, discrepancy=None, sigma=np.sqrt(0.01 * field)).sample(
        **QUIET
    )
    assert "Converged" in repr(result)
    band = result.predict(of="observation", level=0.99)
    assert np.all((band["lower"].values < field) & (field < band["upper"].values))


def test_loo_leaves_out_a_whole_curve():
    runs = pd.DataFrame(
        [(t, k) for k in (0.3, 0.9, 1.4, 2.2, 3.0) for t in np.linspace(0, 3, 6)], columns=["t", "k"]
    )
    runs["y"], kriging, misses = np.exp(-runs["k"] * runs["t"]), OrdinaryKriging("matern52", theta=2), []
    for _, held in runs.groupby("k"):
        rest = runs.drop(held.index)
        misses += [*(kriging.fit(rest[["t", "k"]], rest["y"]).predict(held) - held["y"])]
    found = Emulator(runs, "t", "k", "y", kriging=kriging).loo().loc["y", "rmse"]
    assert found == pytest.approx(np.sqrt(np.mean(np.square(misses))), rel=1e-6)
