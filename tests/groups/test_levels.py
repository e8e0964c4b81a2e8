"""`per` and `pooled` against closed forms, quadrature and nlme's figures."""

import dense
import numpy as np
import pandas as pd
import problems
import pymc as pm
import pytest
from problems import QUIET
from scipy import stats

import rkcal
from rkcal.inference.levels.descent import LevelFitting
from rkcal.inference.levels.equations import Arrow, ArrowFactor
from rkcal.inference.levels.marginal import LevelObjective
from rkcal.inference.modes import find_modes
from rkcal.samplers.levels.chart import LevelChart
from rkcal.simulators.recording import record_replay

N = pm.Normal.dist
SPREAD, SIGMA, TAU, THETA = 0.4, 0.1, 0.2, 0.7


def line(x, a, b):
    return a + b * x["t"].to_numpy()


def hidden_line(x, a, b):
    return line(x, float(a), float(b))


def lines(levels=4, rows=5, seed=0, sigma=SIGMA):
    rng = np.random.default_rng(seed)
    level = np.repeat(np.arange(levels), rows)
    t = rng.uniform(0, 2, len(level))
    y = 1 + rng.normal(2, SPREAD, levels)[level] * t + sigma * rng.standard_normal(len(t))
    return pd.DataFrame({"rig": [f"r{i}" for i in level], "t": t}), y, np.eye(levels)[level]


def linear_posterior(design, prior_covariance, C, y):
    covariance = np.linalg.inv(design.T @ np.linalg.solve(C, design) + np.linalg.inv(prior_covariance))
    return covariance @ design.T @ np.linalg.solve(C, y), np.sqrt(covariance.diagonal())


def assert_near(table, mean, sd, shift, ratio):
    assert np.abs((table["mean"] - mean) / sd).max() < shift
    assert np.abs(table["sd"] / sd - 1).max() < ratio


@pytest.mark.parametrize(
    ("kind", "f"),
    [
        ("per", hidden_line),
        ("pooled", line),
        problems.slow("per", line),
        problems.slow("pooled", hidden_line),
    ],
)
def test_a_linear_model_with_a_rational_discrepancy_has_the_closed_form(kind, f):
    x, y, members = lines()
    b = rkcal.per("rig", N(0, 3)) if kind == "per" else rkcal.pooled("rig", N(0, 3), SPREAD)
    model = rkcal.Calibration(f, x, y, {"a": N(0, 2), "b": b}, theta=[1.5, THETA], tau=TAU, sigma=SIGMA)
    # Corners of a simplex are 1 apart, which makes the category an ordinary input.
    points = np.column_stack([members / 2**0.5 / 1.5, x["t"] / THETA])
    C = TAU**2 * dense.covariance(points, points[:0], 1.0)[0] + SIGMA**2 * np.eye(len(y))
    of_levels = 9 * np.eye(4) if kind == "per" else 9 + SPREAD**2 * np.eye(4)
    prior = np.block([[4, np.zeros(4)], [np.zeros((4, 1)), of_levels]])
    mean, sd = linear_posterior(np.column_stack([np.ones(20), members * x[["t"]].to_numpy()]), prior, C, y)
    rows = ["eta[a]", *(f"eta[b[r{i}]]" for i in range(4))]
    assert_near(model.fit(progressbar=False).summary().loc[rows], mean, sd, 0.002, 0.002)
    assert_near(model.sample(500, 200, **QUIET).summary().loc[rows], mean, sd, 0.15, 0.15)


def moments(values, weights):
    mean = weights @ values
    return mean, np.sqrt(weights @ (values - mean) ** 2)


def test_levels_move_together_along_a_ridge_that_is_curved_on_their_scale():
    """A shared discrepancy absorbs a common change of the slopes, which is no straight line in their logs."""
    t, members = np.tile([0.5, 1, 1.5, 2], 3), np.repeat(np.eye(3), 4, axis=0)
    x, design, sigma = pd.DataFrame({"rig": members.argmax(axis=1), "t": t}), members * t[:, None], 0.01
    y = design @ [0.4, 1, 2] + np.random.default_rng(0).normal(0, sigma, 12)
    eta = {"a": 0, "b": rkcal.per("rig", pm.LogNormal.dist(0, 1))}
    model = rkcal.Calibration(line, x, y, eta, theta=THETA, tau=TAU, sigma=sigma, discrepancy_inputs="t")
    points = t[:4, None] / THETA
    C = TAU**2 * np.tile(dense.covariance(points, points[:0], 1.0)[0], (3, 3)) + sigma**2 * np.eye(12)
    covariance = np.linalg.inv(design.T @ np.linalg.solve(C, design))
    likely = stats.qmc.MultivariateNormalQMC(
        covariance @ design.T @ np.linalg.solve(C, y), covariance, seed=0
    ).random(2**14)
    weights = stats.lognorm(1).pdf(likely).prod(axis=1)
    table = model.sample(600, 200, **QUIET).summary().filter(like="eta[b", axis=0)
    assert_near(table, *moments(likely, weights / weights.sum()), 0.12, 0.1)
    assert table["ess"].min() > 600


def test_the_bent_chart_is_a_change_of_variables():
    x, y, _ = lines()
    eta = {"a": (0, 3), "b": rkcal.pooled("rig", pm.LogNormal.dist(0, 1))}
    problem = rkcal.Calibration(line, x, y, eta, discrepancy_inputs="t")._problem
    chart = LevelChart(problem, problem.response, find_modes(problem).best, 1, lambda: None)
    rng, size, step = np.random.default_rng(0), chart.space.size, 1e-6
    steps = step * np.eye(size + 1, len(chart.centre), -1)
    states = chart.at(chart.centre + rng.normal(0, 0.7, len(chart.centre)) + steps, rng, bend=True)
    plain = chart.restated(chart.frame(states.v, states.coordinates), states)
    back = chart.restated(chart.frame(states.v, states.coordinates, bend=True), plain)
    np.testing.assert_allclose(back.coordinates, states.coordinates, atol=1e-8)
    jacobian = (plain.coordinates[1:, :size] - plain.coordinates[0, :size]) / step
    log_jacobian = np.linalg.slogdet(jacobian)[1]
    assert abs(log_jacobian) > 0.01
    assert states.log_density[0] - plain.log_density[0] == pytest.approx(log_jacobian, abs=1e-4)


@pytest.mark.parametrize(
    ("rows", "sigma"), [(2, 1.5), problems.slow(30, 0.02)], ids=["few data", "many data"]
)
def test_there_is_no_funnel(rows, sigma):
    x, y, members = lines(8, rows, sigma=sigma)
    model = rkcal.Calibration(
        line, x, y, {"a": 1, "b": rkcal.pooled("rig", N(0, 3))}, discrepancy=None, sigma=sigma
    )
    slopes, grid = members * x[["t"]].to_numpy(), np.linspace(0.001, 4, 2000)
    precisions = np.sum(slopes**2, axis=0) / sigma**2
    estimates = slopes.T @ (y - 1) / sigma**2 / precisions
    marginal = [
        stats.multivariate_normal.pdf(estimates, cov=9 + np.diag(s**2 + 1 / precisions)) for s in grid
    ]
    weights = marginal * stats.halfnorm.pdf(grid, 0, 3)
    weights /= weights.sum()
    result = model.sample(**QUIET)
    assert_near(result.summary().loc[["spread[b]"]], *moments(grid, weights), 0.1, 0.1)
    assert result.summary()["ess"].min() > 1000
    neck = grid[np.searchsorted(weights.cumsum(), 0.05)]
    assert np.mean(result.to_dataframe()["spread[b]"] < neck) == pytest.approx(0.05, abs=0.02)
    # fit() has the mode of the log spread's marginal density, where a joint mode would be zero.
    best = grid[np.argmax(weights * grid)]
    assert model.fit(progressbar=False).summary().loc["spread[b]", "mean"] == pytest.approx(best, rel=0.03)


@pytest.mark.slow
def test_parameters_on_two_columns_have_the_closed_form():
    x, y, rigs = lines(3, 8)
    day = np.arange(24) % 4
    x["day"] = day
    eta = {"a": rkcal.per("day", N(0, 2)), "b": rkcal.pooled("rig", N(0, 3), SPREAD)}
    model = rkcal.Calibration(line, x, y, eta, discrepancy=None, sigma=SIGMA)
    prior = np.block([[4 * np.eye(4), np.zeros((4, 3))], [np.zeros((3, 4)), 9 + SPREAD**2 * np.eye(3)]])
    design = np.column_stack([np.eye(4)[day], rigs * x[["t"]].to_numpy()])
    mean, sd = linear_posterior(design, prior, SIGMA**2 * np.eye(24), y)
    rows = [*(f"eta[a[{i}]]" for i in range(4)), *(f"eta[b[r{i}]]" for i in range(3))]
    assert_near(model.fit(progressbar=False).summary().loc[rows], mean, sd, 0.002, 0.002)
    assert_near(model.sample(**QUIET).summary().loc[rows], mean, sd, 0.15, 0.15)


@pytest.mark.parametrize(
    ("kind", "discrepancy"),
    [
        ("pooled", None),
        ("per", "stationary"),
        problems.slow("per", None),
        problems.slow("pooled", "stationary"),
    ],
)
def test_a_sigma_for_each_level_matches_quadrature(kind, discrepancy):
    x, y, members = lines(2, 8, sigma=np.repeat([0.1, 0.5], 8))
    y -= members @ np.linalg.lstsq(members * x[["t"]].to_numpy(), y - 1)[0] * x["t"].to_numpy()
    prior = pm.LogNormal.dist(-1, 1)
    sigma = rkcal.per("rig", prior) if kind == "per" else rkcal.pooled("rig", prior, 0.5)
    options = {"theta": THETA, "tau": TAU, "discrepancy_inputs": "t"}
    model = rkcal.Calibration(
        line, x, y, {"a": N(0, 2), "b": 0}, discrepancy=discrepancy, sigma=sigma, **options
    )
    logs = np.stack(np.meshgrid(*[np.linspace(-4, 1.5, 60)] * 2), axis=-1).reshape(-1, 2)
    K = 4 + (TAU**2 * dense.correlation(x["t"].to_numpy(), x["t"].to_numpy(), THETA) if discrepancy else 0)
    likelihood = np.exp([dense.log_normal(y, K + np.diag(members @ np.exp(2 * one))) for one in logs])
    weights = likelihood * stats.multivariate_normal.pdf(
        logs, [-1, -1], 1 if kind == "per" else 1 + 0.25 * np.eye(2)
    )
    mean, sd = moments(logs, weights / weights.sum())
    draws = np.log(model.sample(**QUIET).to_dataframe()[["sigma[r0]", "sigma[r1]"]])
    assert_near(pd.DataFrame({"mean": draws.mean(), "sd": draws.std()}), mean, sd, 0.15, 0.15)
    fitted = model.fit(progressbar=False).summary().loc[["sigma[r0]", "sigma[r1]"], "mean"]
    assert np.log(fitted).tolist() == pytest.approx(logs[weights.argmax()], abs=0.1)


@pytest.mark.parametrize("discrepancy", [None, problems.slow("rational")])
def test_counts_with_a_lognormal_population_match_quadrature(discrepancy):
    x = pd.DataFrame({"rig": np.repeat(list("abc"), 2), "t": [1.0, 2.0] * 3})
    y = np.array([0, 3, 4, 9, 11, 30])
    eta = {"rate": rkcal.pooled("rig", pm.LogNormal.dist(1, 1), 0.7)}
    model = rkcal.Calibration(
        lambda x, rate: rate * x["t"], x, y, eta, noise="poisson", discrepancy=discrepancy, tau=1e-3, theta=1
    )
    logs = np.stack(np.meshgrid(*[np.linspace(-3, 3.6, 70)] * 3), axis=-1).reshape(-1, 3)
    weights = stats.poisson.pmf([3, 13, 41], 3 * np.exp(logs)).prod(axis=1)
    weights *= stats.multivariate_normal.pdf(logs, np.ones(3), 1 + 0.49 * np.eye(3))
    mean, sd = moments(logs, weights / weights.sum())
    for result, shift in [(model.sample(**QUIET), 0.1), (model.fit(progressbar=False), 0.3)]:
        draws = np.log(result.to_dataframe()[["rate[a]", "rate[b]", "rate[c]"]])
        assert_near(pd.DataFrame({"mean": draws.mean(), "sd": draws.std()}), mean, sd, shift, 0.15)


def test_each_level_finds_its_own_frequency():
    rng = np.random.default_rng(0)
    truth, level, t = np.array([1.3, 4.1, 6.2, 8.9]), np.repeat(np.arange(4), 25), rng.uniform(0, 6, 100)
    y = 2 * np.sin(truth[level] * t) + 0.1 * rng.standard_normal(100)
    eta = {"a": (0, 5), "w": rkcal.per("rig", (0.5, 10))}
    x = pd.DataFrame({"rig": level, "t": t})
    model = rkcal.Calibration(lambda x, a, w: a * np.sin(w * x["t"]), x, y, eta, discrepancy=None)
    assert model.fit(progressbar=False).eta.tolist() == pytest.approx([2, *truth], abs=0.05)


def test_a_levels_two_modes_are_warned_of_or_weighed():
    x, y, _ = lines(3, 6)
    eta = {"b": rkcal.per("rig", N(0.2, 1))}
    model = rkcal.Calibration(lambda x, b: 1 + b * b * x["t"], x, y, eta, discrepancy=None, sigma=SIGMA)
    with pytest.warns(rkcal.CalibrationWarning) as caught:
        size = model.fit(progressbar=False).eta.abs().to_numpy()
    assert any("Some levels have several modes" in str(one.message) for one in caught)
    positive = (model.sample(**QUIET).to_dataframe().filter(like="b[") > 0).mean()
    assert positive.tolist() == pytest.approx(1 / (1 + np.exp(-0.4 * size)), abs=0.08)


def test_a_level_in_which_f_fails_spares_the_others():
    x, y, _ = lines(12)

    def fragile(x, a, b):
        if b < 0.5:
            raise RuntimeError("too flat")
        return line(x, a, b)

    model = rkcal.Calibration(fragile, x, y, {"a": 1, "b": rkcal.per("rig", (-2, 4))}, discrepancy=None)
    expected = model.replace(f=line).fit(progressbar=False).eta
    assert model.fit(progressbar=False).eta.tolist() == pytest.approx(expected.tolist(), abs=1e-3)


def test_a_black_box_takes_as_many_passes_for_more_levels():
    def passes(levels):
        x, y, _ = lines(levels)
        calls = []

        def counted(x, a, b):
            calls.append(x["rig"].nunique())
            return hidden_line(x, a, b)

        problem = rkcal.Calibration(
            counted, x, y, {"a": N(0, 2), "b": rkcal.pooled("rig", N(0, 3))}, discrepancy=None
        )._problem
        fitting = LevelFitting(problem, lambda: None)
        point = fitting.at(problem.start)
        calls.clear()
        fitting.slopes(point)
        assert set(calls) == {1}
        return len(calls) / levels

    assert passes(3) == passes(40) == 4


@pytest.mark.parametrize("discrepancy", [None, "rational"])
def test_the_marginal_objective_has_the_gradient_of_its_values(discrepancy):
    x, y, _ = lines()
    eta = {"a": (0, 2), "b": rkcal.pooled("rig", pm.LogNormal.dist(0.5, 1))}
    sigma = rkcal.pooled("rig", (0.01, 2))
    problem = rkcal.Calibration(
        line, x, y, eta, discrepancy=discrepancy, sigma=sigma, trend="linear", beta=N(0, 1)
    )._problem
    fitting = LevelFitting(problem, lambda: None)
    objective = LevelObjective(fitting, fitting.at(problem.start), hyperpriors=True)
    logs = np.random.default_rng(0).uniform(-2, 0, len(problem.layout.hyper))
    assert objective(logs)[1] == pytest.approx(
        dense.gradient(lambda at: objective(at)[0], logs), rel=1e-4, abs=1e-5
    )


def test_the_arrows_factor_is_the_dense_one():
    rng = np.random.default_rng(0)
    order = rng.permutation(9)
    arrow = Arrow(order[:6].reshape(3, 2), order[6:])
    columns = np.hstack([arrow.blocks[np.arange(30) % 3], np.tile(arrow.border, (30, 1))])
    slopes, J = rng.standard_normal((30, 5)), np.zeros((30, 9))
    np.put_along_axis(J, columns, slopes, axis=1)
    products = arrow.products(columns, slopes)
    factor, vectors = ArrowFactor(arrow, (products @ np.ones(30))[None]), rng.standard_normal((2, 9))
    M = J.T @ J
    assert factor.log_determinant[0] == pytest.approx(np.linalg.slogdet(M)[1])
    assert factor.back_substitute(factor.whiten(vectors)) == pytest.approx(vectors @ np.linalg.inv(M))
    assert factor.colour(factor.standardise(vectors)) == pytest.approx(vectors @ M)
    assert products.T @ factor.log_determinant_gradient()[0] == pytest.approx(
        np.diag(J @ np.linalg.solve(M, J.T))
    )


def test_a_replayed_tape_has_the_values_of_f():
    x, y, _ = lines()

    def f(x, a, b):
        return np.maximum(np.exp(-a * x["t"]), np.tanh(b) ** 2) / (1 + np.sqrt(a))

    problem = rkcal.Calibration(
        f, x, y, {"a": (0, 2), "b": rkcal.per("rig", (0, 1))}, discrepancy=None
    )._problem
    etas = np.random.default_rng(0).random((3, 5))
    replay = record_replay(problem.simulator.function, problem.sites.rows)
    assert replay(etas) == pytest.approx(problem.response.values_at_each(etas, 20))


def test_too_many_levels_are_refused_before_f_is_called():
    x, y, _ = lines(1001, 2)
    with pytest.raises(ValueError, match="limited to 1,000 levels"):
        rkcal.Calibration(lambda x, b: 1 / 0, x, y, {"b": rkcal.pooled("rig", (0, 4))}, discrepancy=None)


@pytest.mark.filterwarnings("ignore:There are outliers")
def test_theophylline_gives_nlmes_figures(shared):
    data = pd.read_csv(shared / "data" / "theophylline.csv")
    eta = {
        "lke": N(-2.5, 1),
        "lka": rkcal.pooled("Subject", N(0.5, 1)),
        "lcl": rkcal.pooled("Subject", N(-3, 1)),
    }
    model = rkcal.Calibration(
        problems.one_compartment, data[["Subject", "Dose", "Time"]], data["conc"], eta, discrepancy=None
    )
    nlme = pd.Series(
        [-2.455, 0.466, -3.227, 0.644, 0.167, 0.709],
        ["eta[lke]", "eta[lka]", "eta[lcl]", "spread[lka]", "spread[lcl]", "sigma"],
    )
    sampled = model.sample(**QUIET).summary().loc[nlme.index]
    for table in (sampled, model.fit(progressbar=False).summary().loc[nlme.index]):
        assert ((table["mean"] - nlme).abs() < sampled["sd"]).all()
