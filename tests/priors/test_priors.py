import pickle

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from rkcal import _compat
from rkcal.priors import formulas
from rkcal.priors.families import FAMILIES
from rkcal.priors.prior import Prior
from rkcal.priors.reading import read_eta, read_prior

DISTRIBUTIONS = [
    pm.Uniform.dist(1, 3),
    pm.Normal.dist(1, 2),
    pm.HalfNormal.dist(2),
    pm.LogNormal.dist(0.3, 0.5),
    pm.TruncatedNormal.dist(1, 2, lower=0.5),
    pm.TruncatedNormal.dist(1, 2, upper=0.5),
    pm.Gamma.dist(3, 2),
    pm.Exponential.dist(2),
    pm.Pareto.dist(3, 2),
    pm.InverseGamma.dist(3, 2),
    pm.Beta.dist(2, 3),
    pm.StudentT.dist(4, mu=1, sigma=2),
    pm.HalfStudentT.dist(4, 2),
    pm.Cauchy.dist(1, 2),
    pm.HalfCauchy.dist(2),
    pm.Laplace.dist(1, 2),
    pm.Weibull.dist(2, 3),
    pm.Triangular.dist(1, 4, 2),
    pm.Logistic.dist(1, 2),
    pm.Gumbel.dist(1, 2),
    pm.SkewNormal.dist(3, 1, 2),
    pm.Wald.dist(2, 3),
]
IMPROPER = [pm.Flat.dist(), pm.HalfFlat.dist()]


@pytest.mark.parametrize("dist", DISTRIBUTIONS, ids=lambda dist: dist.owner.op.name)
def test_a_standard_prior_matches_pymc(dist):
    (prior,) = read_prior(dist, "eta")[0].each
    levels = np.array([0.05, 0.3, 0.6, 0.9])
    points = prior.quantile(levels)

    def logp(values, of=dist):
        return _compat.evaluate(pm.logp(of, values))

    value, slope = np.transpose([prior.log_density(point) for point in points])
    np.testing.assert_allclose(np.diff(value), np.diff(logp(points)), atol=1e-6)
    np.testing.assert_allclose(slope, (logp(points + 1e-6) - logp(points - 1e-6)) / 2e-6, atol=1e-5)
    grid = np.linspace(points[0], points[-1], 20_001)
    assert np.trapezoid(np.exp(logp(grid)), grid) == pytest.approx(0.85, abs=1e-5)
    family = FAMILIES[prior.family]
    rebuilt = getattr(pm, family.title).dist(**family.keywords(*prior.parameters))
    np.testing.assert_allclose(logp(points, rebuilt), logp(points), rtol=1e-6)
    kind, origin, scale = prior.link
    assert origin + scale * formulas.link(kind, prior.unconstrain(points[1]))[0] == pytest.approx(points[1])
    assert str(Prior.restore(prior.state())) == str(prior)


def test_any_other_prior_keeps_its_density_and_support():
    dist = pm.Truncated.dist(pm.Gamma.dist(3, 2), lower=1, upper=4)
    (prior,) = read_prior(dist, "eta")[0].each
    assert (prior.family, prior.low, prior.high) == ("truncated gamma", 1, 4)
    assert prior.log_density(2.0)[1] == pytest.approx(2 / 2 - 2)


def test_shapes_become_elements_and_come_back():
    parameters = read_eta({"k": pm.Normal.dist([1, 2], 1), "g": 9.8})
    assert parameters.names == ["k[0]", "k[1]", "g"]
    keywords = parameters.arguments(parameters.priors.median)[1]
    assert (keywords["k"].tolist(), keywords["g"]) == ([1, 2], 9.8)


def test_a_multivariate_normal_keeps_its_correlation():
    cov = np.array([[4, -1.2], [-1.2, 1]])
    joint, v = read_prior(pm.MvNormal.dist([1, 2], cov), "eta")[0], np.array([0.3, 2.5])
    np.testing.assert_allclose(joint.log_density(v)[1], -np.linalg.solve(cov, v - [1, 2]))
    root = joint.curvature_root(v)
    np.testing.assert_allclose(root.T @ root, np.linalg.inv(cov))
    draws = joint.from_unit(np.random.default_rng(0).random((20_000, 2)))
    np.testing.assert_allclose(np.cov(draws.T), cov, rtol=0.05)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (pm.Poisson.dist(3), "discrete"),
        (pm.Normal.dist(0, 1) + 1, "not a distribution"),
        (pm.Normal.dist(pm.Normal.dist(), 1), "another random variable"),
        (pm.Normal.dist(0, -1), "outside their range"),
        ((0, np.inf), "must be finite"),
        ("wide", "tuple"),
    ],
)
def test_what_is_no_prior_is_refused(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read_prior(given, "eta")


def test_an_unusual_density_is_right_across_kinks_and_up_to_bounds():
    from rkcal.priors.from_pymc import read_distribution

    for dist, twin, low, high in [
        (pm.AsymmetricLaplace.dist(kappa=2, mu=0, b=1), stats.laplace_asymmetric(2), -0.3, 0.3),
        (pm.Rice.dist(nu=1, sigma=1), stats.rice(1), 1e-6, 2),
    ]:
        (prior,), points = read_distribution(dist, "a")[0].each, np.linspace(low, high, 200)
        found, slopes = np.transpose([prior.log_density(v) for v in points])
        np.testing.assert_allclose(found, twin.logpdf(points), atol=1e-7)
        expected = (twin.logpdf(points * (1 + 1e-5)) - twin.logpdf(points * (1 - 1e-5))) / (2e-5 * points)
        np.testing.assert_allclose(slopes, expected, rtol=1e-5, atol=1e-5)


def test_the_distributions_under_test_cover_every_family():
    assert {dist.owner.op.name for dist in DISTRIBUTIONS + IMPROPER} == set(FAMILIES)


@pytest.mark.parametrize("dist", DISTRIBUTIONS + IMPROPER, ids=lambda dist: dist.owner.op.name)
def test_log_pdf_matches_pymc_inside_and_outside_the_support(dist):
    (prior,) = read_prior(dist, "eta")[0].each
    outside = [value for value in (prior.low - 1, prior.high + 1) if np.isfinite(value)]
    points = np.append(prior.quantile([0.01, 0.3, 0.6, 0.99]), outside)
    with np.errstate(all="ignore"):
        expected = _compat.evaluate(pm.logp(dist, points))
    cut = prior.within(prior.median)
    for version in (prior, cut, Prior.restore(cut.state()), pickle.loads(pickle.dumps(prior))):
        assert version.compilable
        np.testing.assert_allclose(version.log_pdf(points), expected, atol=1e-6)


def test_another_prior_has_a_log_pdf_until_it_is_stored():
    dist = pm.Kumaraswamy.dist(2, 3)
    (prior,) = read_prior(dist, "eta")[0].each
    points = np.array([[0.1, 0.4], [0.7, 0.95]])
    np.testing.assert_allclose(prior.log_pdf(points), _compat.evaluate(pm.logp(dist, points)), atol=1e-6)
    assert _compat.evaluate(prior.distribution.density.graph(pt.constant(0.4))) == prior.log_pdf(0.4)
    assert not prior.compilable

    restored = Prior.restore(prior.state())
    assert restored.state() == prior.state()
    assert restored.median == prior.median
    with pytest.raises(ValueError, match=r"Kumaraswamy.*density is not stored"):
        restored.log_pdf(points)
