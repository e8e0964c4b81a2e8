import dense
import numpy as np
import problems
import pytest
from problems import QUIET, X, Y
from scipy import integrate

import rkcal


@pytest.mark.parametrize("discrepancy", ["rational", "stationary"])
@pytest.mark.parametrize("constraint", ["scaled", "orthogonal"])
@pytest.mark.filterwarnings("ignore:The data miss the model")  # scaling leaves this tau too small
@problems.misses_the_shape
def test_fit_matches_the_dense_constrained_covariance(constraint, discrepancy):
    nodes = np.linspace(0, 0.8, 801)
    weights = np.r_[1, [4, 2] * 399, 4, 1] / 2400  # Simpson's rule, where rkcal uses Gauss's
    quadrature = (nodes[:, None], (weights * nodes)[:, None]) if constraint == "orthogonal" else None
    options = {"rational": discrepancy == "rational", "constraint": constraint, "quadrature": quadrature}
    C = dense.rows_covariance(X, [], 0.3, 0.4, **options) + 0.02**2 * np.eye(17)
    w = np.linalg.solve(C, X)
    result = problems.plumlee(
        discrepancy=discrepancy, constraint=constraint, theta=0.3, tau=0.4, sigma=0.02
    ).fit()
    np.testing.assert_allclose(result.summary().iloc[0, :2], [w @ Y / (w @ X), (w @ X) ** -0.5], rtol=1e-3)


@pytest.mark.parametrize("path", ["fit", "sample"])
@problems.misses_the_shape
def test_draws_are_orthogonal_to_the_gradients(path):
    t = np.linspace(0, 3, 25)
    y = problems.decay(t, 3, 1.2) + 0.2 * np.sin(3 * t) + 0.03 * np.random.default_rng(0).standard_normal(25)
    model = rkcal.Calibration(problems.decay, t, y, {"a": (1, 6), "k": (0.2, 3)}, constraint="orthogonal")
    a, k = model.replace(discrepancy=None, constraint=None).fit().eta
    grid = np.linspace(0, 3, 151)
    draws = (model.fit() if path == "fit" else problems.brief(model)).draw(
        grid, of="discrepancy", size=40, random_seed=0
    )
    for g in (np.exp(-k * grid), a * grid * np.exp(-k * grid)):
        norms = np.sqrt(integrate.simpson(draws.values**2, x=grid) * integrate.simpson(g**2, x=grid))
        assert np.abs(integrate.simpson(draws.values * g, x=grid) / norms).max() < 0.01


@pytest.mark.parametrize("f", [problems.line, problems.hidden(problems.line)])
def test_orthogonal_finds_the_l2_target_where_koh_does_not(f):
    row = problems.brief(problems.plumlee(constraint="orthogonal").replace(f=f), 300).summary().iloc[0]
    # By quadrature, 4.0312 ± 0.0100. The target is 4.050.
    assert row["mean"] == pytest.approx(4.0312, abs=4 * 0.01 / row["ess"] ** 0.5)
    assert row["sd"] == pytest.approx(0.01, rel=0.3)
    assert abs(problems.plumlee(discrepancy="stationary").fit().eta[0] - 4.05) > 0.8


def test_collinear_and_zero_gradients_constrain_like_one():
    model = rkcal.Calibration(
        lambda x, a, b, c: (a + b) * x, X, Y, dict.fromkeys("abc", (0, 5)), constraint="orthogonal"
    )
    eta = model.fit().eta
    assert eta["a"] + eta["b"] == pytest.approx(
        problems.plumlee(constraint="orthogonal").fit().eta[0], abs=1e-3
    )
    assert eta["c"] == pytest.approx(2.5, abs=0.01)
    unfelt = rkcal.Calibration(lambda x, c: 4 * x, X, Y, {"c": (0, 5)}, constraint="orthogonal")
    assert unfelt.fit().summary().equals(unfelt.replace(constraint=None).fit().summary())


def test_a_wide_gap_does_not_undo_the_constraint():
    keep = (X < 0.22) | (X > 0.58)
    model = rkcal.Calibration(problems.line, X[keep], Y[keep], (0, 8), theta=0.1)
    free, held = (model.replace(constraint=c).fit().summary().iloc[0] for c in (None, "orthogonal"))
    assert held["sd"] < 0.7 * free["sd"]
    # By quadrature over η, θ, τ and σ, with the dense covariance.
    problems.assert_posterior(
        model.replace(theta=None, constraint="orthogonal").sample(**QUIET), 3.974, 0.062
    )


def test_an_oscillating_f_stays_in_the_least_squares_basin():
    x = np.linspace(0, 2 * np.pi, 31)
    truth = np.exp(x / 10) * np.sin(x)

    def f(x, eta):
        return np.exp(x / 10) * np.sin(x) - np.sqrt(eta**2 - eta + 1) * (np.sin(eta * x) + np.cos(eta * x))

    y = truth + 0.1**0.5 * np.random.default_rng(0).standard_normal(31)
    row = problems.brief(rkcal.Calibration(f, x, y, (-1, 1), constraint="orthogonal"), 500).summary().iloc[0]
    assert -0.25 < row["lower"] < -0.179 < row["upper"] < -0.1


@problems.misses_the_shape
@pytest.mark.filterwarnings("ignore:The spread of the residuals")  # of the omitted interaction
def test_several_inputs_and_an_f_known_only_on_the_sites():
    x = problems.surface_data()[0]
    cube = rkcal.design.sobol(4096, 3, 0)
    cube = x.min() + (x.max() - x.min()) * type(x)(cube, columns=x.columns)
    truth = problems.surface(cube, 2, 1.5) + 0.4 * cube["load"] * cube["angle"]
    target = (
        rkcal.Calibration(problems.surface, cube, truth, {"a": (0, 5), "b": (0.2, 2.5)}, discrepancy=None)
        .fit()
        .eta
    )
    table = problems.three_inputs(constraint="orthogonal").fit().summary().iloc[:2]
    assert np.all(abs(table["mean"].to_numpy() - target) < np.minimum(3 * table["sd"].to_numpy(), 0.1))
    tabled = rkcal.Calibration(lambda x, a: a * X, X, Y, {"a": (0, 8)}, constraint="orthogonal")
    assert tabled.fit().eta["a"] == pytest.approx(X @ Y / (X @ X), abs=1e-3)
