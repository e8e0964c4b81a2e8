"""RK-KOH far from the data, and rows of x that are close but distinct."""

import dense
import numpy as np
import problems
import pymc as pm
import pytest
from problems import X, Y
from scipy import optimize

import rkcal
from rkcal import _compat

FIXED = {"eta": 4.0, "theta": 0.15, "tau": 0.3, "sigma": 0.02}


@pytest.mark.parametrize("floor", [0.1, 0.5, 1])
def test_the_floor_is_the_dense_formula(floor):
    new = np.array([0.33, 0.85, 1.0, 1.2, 50.0])
    R = dense.correlation(*[np.r_[X, new]] * 2, 0.15)
    R[:17, :17] += 1e-6 * np.eye(17)
    s = R[:, :17] @ dense.c_hat(R[:17, :17])[0]
    s = np.maximum(s, floor * s[:17].min())
    C = 0.3**2 * np.exp(2 * np.log(s[:17]).mean()) * R / np.outer(s, s) + np.diag([0.02**2] * 17 + [0] * 5)
    mean, covariance = dense.conditional(C, np.arange(17), Y - 4 * X)
    found = problems.plumlee(floor=floor, **FIXED).fit().predict(new, of="discrepancy")
    np.testing.assert_allclose(found["mean"], mean, atol=1e-7)
    np.testing.assert_allclose(found["sd"], covariance.diagonal() ** 0.5, rtol=1e-5)


def test_the_floor_bounds_the_band_and_changes_no_posterior():
    floored, papers = (problems.brief(problems.plumlee(floor=floor)) for floor in (0.5, 0))
    assert floored.summary().equals(papers.summary())
    assert floored.predict([30.0], of="discrepancy")["sd"].item() < 5 * Y.std()
    assert papers.predict([30.0], of="discrepancy")["sd"].item() > 1e8


@pytest.mark.parametrize("floor", [-0.1, 2, None, "half"])
def test_a_bad_floor_is_refused(floor):
    with pytest.raises(ValueError, match="floor must be"):
        problems.plumlee(floor=floor)


DOSE = np.repeat(np.logspace(-13, -1, 13), 2)


def bound(dose, pK):
    return dose / (dose + 10.0**-pK)


BOUND = bound(DOSE, 11.2) + np.random.default_rng(0).normal(0, 0.02, 26)


def test_f_sees_every_row_of_an_input_that_spans_many_decades():
    result = rkcal.Calibration(bound, DOSE, BOUND, {"pK": (0, 13)}, discrepancy=None, sigma=0.02).fit()
    (expected,), variance = optimize.curve_fit(bound, DOSE, BOUND, [11], np.full(26, 0.02), True)
    assert result.summary().iloc[0, :2].tolist() == pytest.approx(
        [expected, variance.item() ** 0.5], rel=1e-3
    )
    np.testing.assert_allclose(result.predict(of="model")["mean"], bound(DOSE, expected), rtol=1e-4)


def test_close_rows_share_one_site_of_the_discrepancy_in_every_form(tmp_path):
    model = rkcal.Calibration(bound, DOSE, BOUND, {"pK": (0, 13)}, theta=0.02, tau=0.05, sigma=0.02)
    sites = np.where(DOSE < 2e-9, DOSE[0], DOSE)
    C = dense.rows_covariance(sites, [], 0.02, 0.05) + 0.02**2 * np.eye(26)
    grid = np.linspace(10.9, 11.5, 301)
    weights = np.exp([dense.log_normal(BOUND - bound(DOSE, pK), C) for pK in grid])
    mean = np.average(grid, weights=weights)
    result = model.sample(tune=300, **problems.QUIET)
    problems.assert_posterior(result, mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5)
    graph = pm.model.transform.conditioning.remove_value_transforms(model.to_pymc())
    (found,) = _compat.interpreted(graph.value_vars, [graph.datalogp])(np.array([11.1]))
    assert found == pytest.approx(dense.log_normal(BOUND - bound(DOSE, 11.1), C))
    result.save(tmp_path / "dose.nc")
    assert rkcal.load(tmp_path / "dose.nc", f=bound).predict([1e-11]).equals(result.predict([1e-11]))
