"""A patch against the plain formulas of universal kriging, and its gradients against differences."""

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose

from rkcal.emulation.clouds import most_informative, moved
from rkcal.emulation.patch_fitting import PatchFitting, Region
from rkcal.simulators.patch import FADING

RNG = np.random.default_rng(0)
PRIOR = np.column_stack([RNG.uniform(0.2, 3, 64), RNG.uniform(-1, 1, 64)])
CLOUD = [1.2, 0.3] + RNG.normal(size=(100, 2)) @ [[0.2, 0.1], [0, 0.1]]
ETAS = np.vstack([PRIOR[:8], CLOUD[:10]])
T = np.linspace(0, 4, 7)


def f(etas):
    return np.exp(-etas[:, :1] * T) * np.cos(3 * etas[:, 1:] * T)


FITTING = PatchFitting(Region(CLOUD, PRIOR, np.array([True, False])), ETAS, f(ETAS) - f(CLOUD[-1:]))


@pytest.fixture(scope="module")
def patch():
    return FITTING.fit(None)[0]


def kriged(patch, keep, new):
    """The means, and the covariance without any noise, from the bordered system."""
    old, new = patch.points[keep], patch.frame.offsets(new) @ patch.frame.metric
    F, f_new = (np.column_stack([np.ones(len(points)), points]) for points in (old, new))
    K = dense.correlation(old, old, 1, "rational_quadratic") + np.diag(patch.nuggets[keep])
    right = np.vstack([dense.correlation(old, new, 1, "rational_quadratic"), f_new.T])
    weights = np.linalg.solve(np.block([[K, F], [F.T, np.zeros((3, 3))]]), right)
    return weights[:-3].T @ f(ETAS[keep]), dense.correlation(
        new, new, 1, "rational_quadratic"
    ) - right.T @ weights


def test_it_is_universal_kriging(patch):
    new = CLOUD[20:25]
    mean, covariance = kriged(patch, slice(None), new)
    covariance += np.diag(patch.nugget + patch.fading * patch.frame.remoteness(new) ** FADING)
    assert_allclose(patch.features(new) @ patch.coefficients(f(ETAS)), mean, atol=1e-7)
    assert_allclose(patch.covariance(new), covariance, rtol=1e-4, atol=1e-11)
    assert_allclose(patch.variances(new), covariance.diagonal(), rtol=1e-4)


def test_holding_out_a_run_is_refitting_without_it(patch):
    for run in (2, 12):
        mean, variance = kriged(patch, np.arange(len(ETAS)) != run, ETAS[[run]])
        assert_allclose(patch.held_out_errors(f(ETAS))[run], (f(ETAS[[run]]) - mean)[0], atol=1e-6)
        assert patch.held_out_variances[run] == pytest.approx(variance.item() + patch.nuggets[run], rel=1e-4)


def test_the_slopes_are_those_of_the_features(patch):
    expected = dense.gradient(lambda eta: patch.features(eta[None])[0], CLOUD[30])
    assert_allclose(patch.feature_slopes(CLOUD[30]), expected, atol=1e-7)


def test_the_fit_has_the_gradient_of_its_objective():
    settings = np.array([-8, -7, -9, -1, -0.5, -1, 0.6, 1]) / FITTING.sd
    expected = dense.gradient(lambda at: FITTING._objective(at)[0], settings, 1e-5)
    assert_allclose(FITTING._objective(settings)[1][:-1], expected[:-1], rtol=1e-3, atol=1e-3)


def test_a_cloud_settles_on_its_density():
    rng, sd = np.random.default_rng(0), np.array([0.05, 1])
    points = rng.normal(0, 2, (256, 2))
    for _ in range(3):
        points = moved(points, lambda u: -np.sum(((u - 1) / sd) ** 2, axis=1) / 2, 2, rng)
    assert_allclose((points.mean(axis=0) - 1) / sd, 0, atol=0.25)
    assert_allclose(points.std(axis=0), sd, rtol=0.2)


def test_runs_go_to_each_cluster_before_any_gets_two():
    points = np.array([0, 0.1, 0.2, 5, 5.1, 9])
    chosen = most_informative(dense.correlation(points, points, 1), np.ones(6), 3)
    assert [round(points[index]) for index in chosen] == [0, 5, 9]
    assert chosen[0] == 1
