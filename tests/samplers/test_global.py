"""The global sampler against quadrature, where a local one would fail; and its parts."""

import dense
import matplotlib.pyplot as plt
import numpy as np
import problems
import pymc as pm
import pytest
from problems import QUIET
from scipy import stats

import rkcal
from rkcal.inference.bend import Bend
from rkcal.inference.modes import find_modes
from rkcal.samplers import choice, sampling
from rkcal.samplers.metropolis import States
from rkcal.samplers.surrogate import Surrogate
from rkcal.samplers.target import Target
from rkcal.samplers.warm_up import WarmUp

X = np.linspace(0.1, 1, 10)
NOISE = np.random.default_rng(0).normal(0, 0.05, 10)
ENGINES = pytest.mark.parametrize("engine", [None, "black_box"])
DISCREPANCIES = pytest.mark.parametrize("discrepancy", [None, "rational"])
TAU, SIGMA = (0.01, 0.15), (0.03, 0.12)


def quadrature(slope, grid, y, discrepancy, tau=TAU):
    """The weights on a grid of η, for f = slope(η) x, with θ = 0.4 and uniform priors of τ and σ."""
    residuals, weights = y - np.outer(slope(grid), X), np.zeros(len(grid))
    K = dense.rows_covariance(X, [], 0.4, 1.0)
    middles = (np.arange(24) + 0.5) / 24
    for size in tau[0] + np.ptp(tau) * middles if discrepancy else [0]:
        for sigma in SIGMA[0] + np.ptp(SIGMA) * middles:
            weights += stats.multivariate_normal(cov=size**2 * K + sigma**2 * np.eye(10)).pdf(residuals)
    return weights / weights.sum()


def calibration(slope, y, prior, discrepancy, tau=TAU):
    options = {"discrepancy": discrepancy, "theta": 0.4, "tau": tau, "sigma": SIGMA}
    return rkcal.Calibration(lambda x, a: slope(a) * x, X, y, {"a": prior}, **options)


# Each has its prior, and the passes between its modes. Those differ in width by a factor of three or more.
SEVERAL = {
    "two": (lambda a: a * a * np.exp(0.9 * a), (-2.2, 3), [0]),
    "three": (lambda a: 0.5 + (a + 2) * (a + 0.8) * (a - 3) / 2, (-3, 4), [-1.4, 1.5]),
}


@ENGINES
@DISCREPANCIES
@pytest.mark.parametrize("name", SEVERAL)
def test_each_mode_gets_its_share(name, discrepancy, engine):
    slope, prior, passes = SEVERAL[name]
    y, grid = 0.45 * X + NOISE, np.linspace(*prior, 4001)
    expected = np.bincount(np.digitize(grid, passes), quadrature(slope, grid, y, discrepancy))
    result = calibration(slope, y, prior, discrepancy).sample(engine=engine, **QUIET)
    draws = result.to_dataframe()["a"]
    assert expected.min() > 0.05
    np.testing.assert_allclose(np.bincount(np.digitize(draws, passes)) / len(draws), expected, atol=0.04)
    listed = [mode.share for mode in result._posterior.modes]
    np.testing.assert_allclose(listed, np.sort(expected)[::-1], atol=0.04)


def test_the_printout_and_the_plot_show_the_modes(tmp_path):
    slope, prior, _ = SEVERAL["three"]
    model = calibration(slope, 0.45 * X + NOISE, prior, None)
    model.sample(**QUIET).save(tmp_path / "modes.nc")
    result = rkcal.load(tmp_path / "modes.nc")
    shares = [f"{mode.share:.0%}" for mode in result._posterior.modes]
    assert "3 modes" in repr(result)
    assert all(share in repr(result) for share in shares)
    assert [text.get_text() for text in rkcal.plot.posterior(result).axes[0].texts] == shares
    plt.close("all")


@ENGINES
@DISCREPANCIES
def test_the_far_quantile_of_a_long_tail(discrepancy, engine):
    def slope(a):
        return 1 / (1 + a)

    y, grid, tau = 0.13 * X + NOISE, np.linspace(0, 100, 8001), (0.01, 0.05)
    expected = np.interp([0.5, 0.99], quadrature(slope, grid, y, discrepancy, tau).cumsum(), grid)
    # Even 4,000 independent draws would give this quantile only to about 8%, so the chains are longer.
    result = calibration(slope, y, (0, 100), discrepancy, tau).sample(7000, engine=engine, **QUIET)
    assert expected[1] > 6 * expected[0]
    assert result.to_dataframe()["a"].quantile(0.99) == pytest.approx(expected[1], rel=0.1)


def product(**options):
    eta = {"a": (0.2, 5), "b": (0.2, 5)}
    return rkcal.Calibration(lambda x, a, b: a * b * x, X, 2 * X + NOISE / 10, eta, **options)


@ENGINES
def test_a_thin_curved_ridge_is_covered_from_end_to_end(engine):
    """a·b = 2 under uniform priors leaves a log-uniform between 0.4 and 5."""
    a = product(discrepancy=None).sample(engine=engine, **QUIET).to_dataframe()["a"]
    levels = np.array([0.1, 0.5, 0.9])
    np.testing.assert_allclose([np.mean(a < end) for end in 0.4 * 12.5**levels], levels, atol=0.05)


def test_each_chart_has_the_jacobian_of_its_coordinates():
    with np.errstate(all="ignore"):
        modes = find_modes(product(trend="constant")._problem)
        bends = Bend.found(modes, lambda: None)
    problem, rng = modes.problem, np.random.default_rng(0)
    target = Target(problem, problem.response, modes.each[:1], bends, 1)
    assert len(target.charts) == 4
    for chart in range(4):

        def point(z, chart=chart):
            return target.at(np.array([chart]), np.append(z, target.hyper_centres[0])[None], rng)

        here = point([0.1, -0.1])
        slopes = dense.gradient(lambda z: point(z).v[0, :2], np.array([0.1, -0.1]), 1e-4)
        assert here.log_jacobian[0, chart] == pytest.approx(-np.linalg.slogdet(slopes)[1], abs=1e-4)
        through_each = target.at(np.arange(4), here.coordinates[0], rng)
        np.testing.assert_allclose(through_each.v[:, :2], np.tile(here.v[0, :2], (4, 1)), rtol=1e-7)


def test_the_density_has_the_default_priors_and_their_jacobians():
    modes, rng = find_modes(problems.plumlee()._problem), np.random.default_rng(0)
    target = Target(modes.problem, modes.problem.response, modes.each[:1], [], 1)
    x, y, coordinates = problems.X, problems.Y, rng.normal(0, 1, (4, 4))
    points, expected = target.at(np.zeros(4, int), coordinates, rng), []
    for (eta, theta, tau, sigma), u in zip(points.v, coordinates[:, 1:], strict=True):
        C = dense.rows_covariance(x, [], theta, tau) + sigma**2 * np.eye(17)
        prior = (
            stats.lognorm.logpdf(theta, 1, scale=0.4)
            + stats.halfnorm.logpdf([tau, sigma], scale=y.std()).sum()
        )
        volume = np.linalg.slogdet(
            dense.gradient(lambda at: target.hyper.constrained(at[None]).values[0], u)
        )[1]
        expected.append(dense.log_normal(y - eta * x, C) + prior + volume)
    np.testing.assert_allclose(np.diff(points.log_density), np.diff(expected), atol=1e-6)


@pytest.mark.parametrize("screened", [False, True])
@pytest.mark.parametrize("move", ["jump", "walk"])
def test_each_move_keeps_the_posterior_however_poor_its_helpers(move, screened):
    """The proposal is too wide and off centre, and the surrogate is wrong by two sds."""
    model = rkcal.Calibration(lambda x, a: a * x, X, X, {"a": pm.Flat.dist()}, discrepancy=None, sigma=0.1)
    modes, rng, count = find_modes(model._problem), np.random.default_rng(0), 4000
    target, sd = Target(modes.problem, modes.problem.response, modes.each, [], 1), 0.1 / np.linalg.norm(X)
    warm_up = WarmUp(target, [1.0], screened, 4, 100, rng)
    moves = warm_up.moves
    moves.proposal = warm_up.fitted.widened(1.5)
    moves.proposal.mixture.centres[:] += 1
    moves.rivals = 3 * screened
    if screened:
        target.surrogates._each = {mode: lambda eta: (eta + 2 * sd) * X for mode in (0, 1)}
    states = warm_up.resumed(target.at(np.zeros(count, int), rng.standard_normal((count, 1)), rng))
    start = states.points.v[:, 0]
    for _ in range(4):
        states = moves.jump(states, 1, 1).states if move == "jump" else moves.walk(States(*states), 3).states
    assert np.mean(states.points.v[:, 0] != start) > 0.5
    assert stats.kstest(states.points.v[:, 0], stats.norm(1, sd).cdf).pvalue > 0.001


def test_a_surrogate_is_close_among_its_points_and_silent_beyond():
    points = np.random.default_rng(0).normal([3, 1000], [0.3, 100], (400, 2))

    def f(eta):
        return eta[:, :1] * np.exp(-np.outer(eta[:, 1], X) / 1000)

    surrogate = Surrogate(points[:300], f(points[:300]))
    assert np.nanmax(np.abs(surrogate(points[300:]) - f(points[300:]))) < 1e-3
    assert np.isnan(surrogate(np.array([[9.0, 1000]]))).all()


def test_a_black_box_is_called_about_once_for_each_draw():
    calls = []
    model = problems.decaying().replace(f=lambda t, a, k: calls.append(1) or problems.decay(t, a, k))
    ess = model.sample(engine="black_box", **QUIET).summary()["ess"].iloc[:2].min()
    assert ess / len(calls) > 0.25


def test_without_a_number_of_draws_it_goes_on_and_says_why(monkeypatch, capsys):
    monkeypatch.setattr("rkcal.calibration.DRAWS", 60)
    result = problems.plumlee().sample(random_seed=1)
    table = result.summary()
    assert result._posterior.v.shape[1] in (120, 240, 480, 960)
    assert table["r_hat"].max() <= 1.01
    assert min(table["ess"].min(), result._convergence.tail_ess.min()) >= 400
    assert "< 400" in capsys.readouterr().err.partition("Sampling on")[2]
    assert problems.brief(problems.plumlee(), 60)._posterior.v.shape[:2] == (2, 60)


def test_it_stops_at_the_cap_with_a_warning(monkeypatch):
    monkeypatch.setattr("rkcal.calibration.DRAWS", 10)
    monkeypatch.setattr(sampling, "MOST_DRAWS", 30)
    with pytest.warns(rkcal.CalibrationWarning) as caught:
        result = problems.plumlee().sample(**QUIET)
    assert "too few effective draws" in str(caught[-1].message)
    assert result._posterior.v.shape[1] == 30


def test_the_diagnostics_are_arviz_own():
    result = problems.brief(problems.plumlee(), 300)
    theirs = rkcal._compat.arviz().summary(result.idata, round_to=8).loc[result.summary().index].astype(float)
    np.testing.assert_allclose(result.summary()[["r_hat", "ess"]], theirs[["r_hat", "ess_bulk"]], rtol=0.02)


@problems.misses_the_shape
def test_nuts_takes_over_where_jumps_fail(monkeypatch):
    monkeypatch.setattr(choice, "_OFTEN_STUCK", -1)
    result = problems.plumlee(discrepancy=None).sample(**QUIET)
    assert "Engine: PyMC (nutpie)" in repr(result)
    problems.assert_posterior(result, 3.958, 0.165)
