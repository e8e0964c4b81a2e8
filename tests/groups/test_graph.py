"""The graph of a model with levels, against formulas written by hand."""

import numpy as np
import pandas as pd
import problems
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.traversal import ancestors
from scipy import stats
from scipy.special import expit, logit

import rkcal
from rkcal import _compat
from rkcal.gp.wrapped import Wrapped

RIGS = ["a/b", "c[1]", "д$"]


def data(rigs=RIGS, rows=4):
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"t": np.tile(np.linspace(0.2, 2, rows), len(rigs)), "rig": np.repeat(rigs, rows)})
    y = np.repeat(rng.normal(2, 0.2, len(rigs)), rows) * np.exp(-0.7 * x["t"]) + rng.normal(0, 0.05, len(x))
    order = rng.permutation(len(x))
    return x.iloc[order], y.iloc[order]


def decay(x, a, k, c):
    return a * np.exp(-k * x["t"].to_numpy()) + c


def in_pytensor(x, a, k, c):
    return a * pt.exp(-k * pt.as_tensor(x["t"].to_numpy())) + c


def black_box(x, a, k, c):
    return decay(x, float(a), float(k), float(c))


def model_of(f=decay, rigs=RIGS, **changes):
    eta = {
        "a": rkcal.pooled("rig", pm.LogNormal.dist(0.5, 1), pm.HalfNormal.dist(0.4)),
        "k": rkcal.pooled("rig", (0.1, 3), 0.3),
        "c": rkcal.per("rig", pm.Normal.dist(0, 0.1)),
    }
    sigma = rkcal.pooled("rig", pm.HalfNormal.dist(0.2), pm.Exponential.dist(2))
    return rkcal.Calibration(f, *data(rigs), **{"eta": eta, "sigma": sigma, "discrepancy": None} | changes)


def by_hand(spreads, centre, eta, sigma):
    x, y = data()
    level = x["rig"].map(RIGS.index).to_numpy()
    (a0, *a), (k0, *k), c = eta[:4], eta[4:8], eta[8:]
    a, share = np.array(a), (np.array(k) - 0.1) / 2.9
    terms = [
        stats.halfnorm(0, 0.4).logpdf(spreads[0]) + stats.expon(0, 0.5).logpdf(spreads[1]),
        stats.lognorm(1, scale=np.exp(0.5)).logpdf(a0) - np.log(2.9) + stats.halfnorm(0, 0.2).logpdf(centre),
        stats.lognorm(spreads[0], scale=a0).logpdf(a),
        stats.norm(logit((k0 - 0.1) / 2.9), 0.3).logpdf(logit(share)) - np.log(2.9 * share * (1 - share)),
        stats.norm(0, 0.1).logpdf(c),
        stats.lognorm(spreads[1], scale=centre).logpdf(sigma),
        stats.norm(a[level] * np.exp(-np.array(k)[level] * x["t"]) + c[level], sigma[level]).logpdf(y),
    ]
    return sum(np.sum(term) for term in terms)


def slopes(function, u, step=1e-6):
    return np.array([(function(u + e) - function(u - e)) / (2 * step) for e in step * np.eye(len(u))])


@pytest.mark.parametrize("f", [problems.slow(decay), problems.slow(in_pytensor), black_box])
def test_the_density_is_that_of_the_centred_model_in_other_coordinates(f):
    graph = model_of(f).to_pymc()
    names, sizes = ["spread", "sigma_centre", "eta", "sigma"], [2, 1, 11, 3]
    inputs = [graph.rvs_to_values[graph[name]] for name in names]
    logp = graph.logp()
    assert any(isinstance(getattr(one.owner, "op", None), Wrapped) for one in ancestors([logp])) == (
        f is black_box
    )
    values = _compat.interpreted(inputs, graph.replace_rvs_by_values([graph[name] for name in names]))
    density = _compat.interpreted(inputs, [logp, *pytensor.grad(logp, inputs)])

    def split(u):
        parts = np.split(u, np.cumsum(sizes)[:-1])
        return [part if one.ndim else part.reshape(()) for part, one in zip(parts, inputs, strict=True)]

    def flat(arrays):
        return np.concatenate([np.ravel(one) for one in arrays])

    u = np.random.default_rng(1).normal(-0.5, 0.5, sum(sizes))
    found, *gradient = density(*split(u))
    log_jacobian = np.linalg.slogdet(slopes(lambda u: flat(values(*split(u))), u))[1]
    assert found == pytest.approx(by_hand(*values(*split(u))) + log_jacobian, abs=1e-5)
    np.testing.assert_allclose(flat(gradient), slopes(lambda u: density(*split(u))[0], u), 1e-3, 1e-3)


def test_the_graph_does_not_grow_with_the_levels():
    def size(count):
        eta = {"a": rkcal.per("rig", (0, 5)), "k": pm.LogNormal.dist(0, 1), "c": 0}
        model = model_of(rigs=list(range(count)), eta=eta, sigma=rkcal.per("rig", None))
        return len(list(ancestors([model.to_pymc().logp()])))

    assert size(30) == size(60)


@pytest.mark.slow
def test_prior_draws_come_from_the_populations():
    graph = model_of().to_pymc()
    eta, spread = pm.draw([graph["eta"], graph["spread"]], 2000, random_seed=0)
    share = logit((eta[:, 4:8] - 0.1) / 2.9)
    for scores in (np.log(eta[:, 1:4] / eta[:, :1]) / spread[:, :1], (share[:, 1:] - share[:, :1]) / 0.3):
        assert stats.kstest(scores.ravel(), "norm").pvalue > 1e-3
    assert stats.kstest(expit(share[:, 0]), "uniform").pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.01, 3.0], ids=["strong data", "weak data"])
def test_nuts_meets_no_funnel_and_agrees_with_quadrature(sigma):
    rng = np.random.default_rng(0)
    y = rng.normal(1, 0.5, 8) + sigma * rng.standard_normal(8)
    model = rkcal.Calibration(
        lambda x, a: a * np.ones(len(x)),
        pd.DataFrame({"rig": np.repeat(np.arange(8), 2)}),
        np.repeat(y, 2) + np.tile([-sigma, sigma], 8),
        {"a": rkcal.pooled("rig", pm.Normal.dist(0, 3), pm.HalfNormal.dist(1))},
        sigma=sigma * np.sqrt(2),
        discrepancy=None,
    )
    grid = np.linspace(0.001, 5, 2000)
    weights = stats.halfnorm.pdf(grid) * [
        stats.multivariate_normal(np.zeros(8), 9 + (s**2 + sigma**2) * np.eye(8)).pdf(y) for s in grid
    ]
    mean, sd = np.average(grid, weights=weights), np.sqrt(np.cov(grid, aweights=weights, ddof=0))
    if sigma > 1:
        idata = pm.sample(
            model=model.to_pymc(), nuts_sampler="nutpie", chains=4, target_accept=0.9, **problems.QUIET
        )
        result = model.result(idata)
        with pytest.raises(ValueError, match="use of per and pooled"):
            model.replace(eta={"a": rkcal.per("rig", pm.Normal.dist(0, 3))}).result(idata)
    else:
        result = model.sample(1000, engine="pymc", **problems.QUIET)
    row = result.summary().loc["spread[a]"]
    assert abs(row["mean"] - mean) < 0.15 * sd
    assert row["sd"] == pytest.approx(sd, rel=0.15)
    assert row["ess"] > 800
    assert "Converged" in repr(result)
    assert result.to_dataframe().shape[1] == len(result.summary()) == 10
