"""Every distribution that PyMC exports is read as PyMC defines it, or refused by name."""

import importlib.util
import inspect
import json
import pickle

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

from rkcal import _compat
from rkcal.priors.prior import Prior
from rkcal.priors.reading import read_prior

INF = np.inf
REAL = (-INF, INF)
POSITIVE = (0, INF)


def shifted_exponential(shift, size):
    return shift + pm.Exponential.dist(1.0, size=size)


# Each class's arguments, and its support by definition.
READ = {
    "AsymmetricLaplace": ({"kappa": 2.0, "mu": 0.3, "b": 1.0}, REAL),
    "Beta": ({"alpha": 2, "beta": 3}, (0, 1)),
    "Cauchy": ({"alpha": 1, "beta": 2}, REAL),
    "ChiSquared": ({"nu": 3}, POSITIVE),
    "ExGaussian": ({"mu": 1.0, "sigma": 0.5, "nu": 2.0}, REAL),
    "Exponential": ({"lam": 2}, POSITIVE),
    "Gamma": ({"alpha": 3, "beta": 2}, POSITIVE),
    "Gumbel": ({"mu": 1, "beta": 2}, REAL),
    "HalfCauchy": ({"beta": 2}, POSITIVE),
    "HalfNormal": ({"sigma": 2}, POSITIVE),
    "HalfStudentT": ({"nu": 4, "sigma": 2}, POSITIVE),
    "Interpolated": ({"x_points": np.arange(5.0), "pdf_points": np.array([0, 0, 2, 1, 0.5])}, (1, 4)),
    "InverseGamma": ({"alpha": 3, "beta": 2}, POSITIVE),
    "Kumaraswamy": ({"a": 2.0, "b": 3.0}, (0, 1)),
    "Laplace": ({"mu": 1, "b": 2}, REAL),
    "LogNormal": ({"mu": 0.3, "sigma": 0.5}, POSITIVE),
    "Lognormal": ({"mu": -1, "sigma": 2}, POSITIVE),
    "Logistic": ({"mu": 1, "s": 2}, REAL),
    "LogitNormal": ({"mu": 0.3, "sigma": 0.7}, (0, 1)),
    "Mixture": ({"w": [0.3, 0.7], "comp_dists": [pm.Uniform.dist(-1, 2), pm.Gamma.dist(3, 2)]}, (-1, INF)),
    "Moyal": ({"mu": 1.0, "sigma": 2.0}, REAL),
    "Normal": ({"mu": 1, "sigma": 2}, REAL),
    "NormalMixture": ({"w": [0.4, 0.6], "mu": [-3.0, 3.0], "sigma": [0.2, 1.0]}, REAL),
    "Pareto": ({"alpha": 3, "m": 2}, (2, INF)),
    "Rice": ({"nu": 2.0, "sigma": 0.7}, POSITIVE),
    "SkewNormal": ({"alpha": 3, "mu": 1, "sigma": 2}, REAL),
    "SkewStudentT": ({"a": 2.0, "b": 4.0, "mu": 1.0, "sigma": 2.0}, REAL),
    "StudentT": ({"nu": 4, "mu": 1, "sigma": 2}, REAL),
    "Triangular": ({"lower": 1, "upper": 4, "c": 2}, (1, 4)),
    "TruncatedNormal": ({"mu": 1, "sigma": 2, "lower": 0.5}, (0.5, INF)),
    "Uniform": ({"lower": 1, "upper": 3}, (1, 3)),
    "VonMises": ({"mu": 0.5, "kappa": 1.0}, (-np.pi, np.pi)),
    "Wald": ({"mu": 2, "lam": 3, "alpha": 0.5}, (0.5, INF)),
    "Weibull": ({"alpha": 2, "beta": 3}, POSITIVE),
}
IMPROPER = {"Flat": REAL, "HalfFlat": POSITIVE}
REFUSED = {
    "Censored": (lambda: pm.Censored.dist(pm.Normal.dist(), lower=-9, upper=None), "Censored.*point mass"),
    "DiracDelta": (lambda: pm.DiracDelta.dist(1.5), "DiracDelta.*point mass"),
    "HurdleGamma": (lambda: pm.HurdleGamma.dist(psi=0.5, alpha=2, beta=1), "Hurdle.*point mass"),
    "HurdleLogNormal": (lambda: pm.HurdleLogNormal.dist(psi=0.5, mu=0, sigma=1), "Hurdle.*point mass"),
}
if importlib.util.find_spec("polyagamma"):
    READ["PolyaGamma"] = ({}, POSITIVE)
else:
    REFUSED["PolyaGamma"] = (pm.PolyaGamma.dist, "PolyaGamma")
TESTED_APART = {"Truncated", "CustomDist", "DensityDist", "Simulator"}
ABSTRACT = {"Continuous", "Discrete", "Distribution", "SymbolicRandomVariable"}
COUNTS = ("Poisson", "Binomial")  # the endings of the hurdle and zero-inflated classes that are discrete


def test_every_continuous_scalar_distribution_is_listed():
    exported = {name: getattr(pm, name) for name in pm.distributions.__all__}
    scalar = {
        name
        for name, cls in exported.items()
        if inspect.isclass(cls)
        and not cls.__module__.endswith(("discrete", "multivariate", "timeseries"))
        and not name.endswith(COUNTS)
    }
    assert scalar - ABSTRACT == {*READ, *IMPROPER, *REFUSED, *TESTED_APART}


def read(dist):
    (prior,) = read_prior(dist, "a")[0].each
    return prior


def logp(dist, values):
    with np.errstate(all="ignore"), _compat.without_compiler():
        return _compat.evaluate(pm.logp(dist, np.asarray(values, float)))


def assert_matches_pymc(dist, ends):
    prior = read(dist)
    assert (prior.low, prior.high) == ends
    levels = np.array([0.05, 0.3, 0.5, 0.7, 0.95])
    points = prior.quantile(levels)
    outside = [end for end in (prior.low - 0.01, prior.high + 0.01) if np.isfinite(end)]
    grid = np.linspace(points[:-1], points[1:], 201)
    expected = logp(dist, np.concatenate([points, points + 1e-6, points - 1e-6, grid.ravel(), outside]))
    at, above, below, on_grid, beyond = np.split(expected, np.cumsum([5, 5, 5, grid.size]))
    assert not np.isfinite(beyond).any()
    assert np.all(prior.log_pdf(outside) == -INF)
    np.testing.assert_allclose(prior.log_pdf(points), at, atol=1e-6)
    values, slopes = np.transpose([prior.log_density(point) for point in points])
    np.testing.assert_allclose(np.diff(values), np.diff(at), atol=1e-6)
    smooth = np.abs(above + below - 2 * at) < 1e-8
    np.testing.assert_allclose(slopes[smooth], ((above - below) / 2e-6)[smooth], atol=1e-4)
    masses = np.trapezoid(np.exp(on_grid.reshape(grid.shape)), grid, axis=0)
    np.testing.assert_allclose(masses, np.diff(levels), atol=1e-3 if prior.compilable else 0.012)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(prior)).log_pdf(points), prior.log_pdf(points))
    restored = Prior.restore(json.loads(json.dumps(prior.state())))
    assert (restored.low, restored.high, restored.median) == (*ends, prior.median)
    return prior


@pytest.mark.parametrize("name", READ)
def test_a_distribution_matches_pymc_plain_and_truncated(name):
    keywords, (low, high) = READ[name]
    plain = assert_matches_pymc(getattr(pm, name).dist(**keywords), (low, high))
    lower, upper = plain.quantile([0.15, 0.9]).tolist()
    for bounds, ends in [
        ({"lower": lower}, (lower, high)),
        ({"upper": upper}, (low, upper)),
        ({"lower": lower, "upper": upper}, (lower, upper)),
    ]:
        try:
            dist = pm.Truncated.dist(getattr(pm, name).dist(**keywords), **bounds)
        except NotImplementedError:
            return  # PyMC does not truncate a mixture
        try:
            logp(dist, [lower])
        except NotImplementedError:  # PyMC has no distribution function to normalise it with
            if not plain.compilable:
                with pytest.raises(ValueError, match=f"prior of a, Truncated{name}"):
                    read(dist)
                continue
            assert (read(dist).low, read(dist).high) == ends
        else:
            if name == "Wald" and pm.__version__.startswith("5."):
                # Its distribution function is wrong there, so its truncated density does not integrate to 1.
                mass = np.ptp(stats.invgauss(2 / 3, loc=0.5, scale=3).cdf(ends))
                inside = (lower + upper) / 2
                expected = logp(pm.Wald.dist(**keywords), inside) - np.log(mass)
                assert read(dist).log_pdf(inside) == pytest.approx(expected, abs=1e-6)
                continue
            assert assert_matches_pymc(dist, ends).compilable == plain.compilable


@pytest.mark.parametrize("name", IMPROPER)
def test_a_flat_prior_is_read_but_not_truncated(name):
    prior = read(getattr(pm, name).dist())
    assert (prior.low, prior.high) == IMPROPER[name]
    with pytest.raises(ValueError, match=f"truncated {name}"):
        read(pm.Truncated.dist(getattr(pm, name).dist(), lower=1, upper=2))


def exponential_draws(rng, size):
    return rng.exponential(size=size)


UNUSABLE = {
    "random parent": (lambda: pm.Rice.dist(nu=pm.HalfNormal.dist(), sigma=1), "Rice.*another random"),
    "random bound": (
        lambda: pm.Truncated.dist(pm.Gamma.dist(2, 1), upper=1 + pm.HalfNormal.dist()),
        "another random",
    ),
    "random weights": (
        lambda: pm.NormalMixture.dist(w=pm.Dirichlet.dist([1, 1]), mu=[0, 1], sigma=1),
        "another random",
    ),
    "random component": (
        lambda: pm.Mixture.dist([0.5, 0.5], [pm.Normal.dist(pm.Normal.dist()), pm.Normal.dist()]),
        "another random",
    ),
    "clipped": (
        lambda: pm.CustomDist.dist(dist=lambda size: pt.clip(pm.Normal.dist(size=size), -2, 2)),
        "CustomDist.*point mass",
    ),
    "gap": (lambda: pm.Mixture.dist([0.5, 0.5], pm.Uniform.dist([0, 2], [1, 3])), "Mixture.*gap"),
    "other draws": (
        lambda: pm.CustomDist.dist(logp=lambda v: -(v**2) / 2, random=exponential_draws),
        "do not follow",
    ),
    "no draws": (lambda: pm.DensityDist.dist(logp=lambda v: -(v**2)), "must give draws"),
    "simulator": (
        lambda: pm.Simulator.dist(lambda rng, mu, size: rng.normal(mu, size=size), 0.0),
        "prior of a, Simulator",
    ),
    "no mass": (lambda: pm.Truncated.dist(pm.Beta.dist(2, 2), lower=2), "no mass"),
    "bad parameter": (lambda: pm.Moyal.dist(0, -1.0), "prior of a, Moyal"),
}


@pytest.mark.parametrize("name", REFUSED | UNUSABLE)
def test_what_is_not_one_continuous_density_is_refused_by_name(name):
    build, message = (REFUSED | UNUSABLE)[name]
    dist = build()
    with pytest.raises(ValueError, match=message):
        read(dist)


def test_a_custom_distribution_has_the_support_of_its_density():
    assert_matches_pymc(pm.CustomDist.dist(0.3, dist=shifted_exponential), (0.3, INF))
    by_hand = pm.CustomDist.dist(logp=lambda v: pt.switch(v > 0, -v, -INF), random=exponential_draws)
    assert_matches_pymc(by_hand, POSITIVE)


def test_truncation_keeps_shapes_and_far_tails():
    joint, shape = read_prior(pm.Truncated.dist(pm.Exponential.dist([1, 2]), lower=[-1, 60]), "a")
    assert shape == (2,)
    assert [prior.low for prior in joint.each] == [0, 60]
    np.testing.assert_allclose(joint.median, [np.log(2), 60 + np.log(2) / 2])


def test_parameters_are_read_once_wherever_they_come_from():
    shared = pytensor.shared(0.5)
    with pm.Model():
        registered = pm.Moyal("b", 2 * shared, np.float32(2))
    prior = read(registered)
    shared.set_value(7.0)
    np.testing.assert_allclose(prior.log_pdf([0.0, 9.0]), stats.moyal(1, 2).logpdf([0, 9]), atol=1e-6)
    assert prior.log_density(9.0)[0] == pytest.approx(stats.moyal(1, 2).logpdf(9), abs=1e-6)


def test_a_stored_prior_without_a_density_never_acts_as_flat():
    restored = Prior.restore(read(pm.Moyal.dist(0, 1)).state())
    with pytest.raises(ValueError, match=r"Moyal.*density is not stored"):
        restored.log_density(0.5)
