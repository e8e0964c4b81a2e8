"""A line with an intercept for each rig, whose posterior and predictions have a closed form."""

import numpy as np
import pandas as pd
import pymc as pm
from scipy.stats import multivariate_normal

import rkcal
from rkcal.inference.posterior import Draws, ReferenceEvaluations, Sampled

SPREAD, SIGMA, TAU, THETA_RIG, THETA_T = 0.7, 0.1, 0.3, 1.2, 0.5
RIGS = ["north", "east", "south", "west", "centre"]
X = pd.DataFrame({"rig": np.repeat(RIGS, 5), "t": np.tile([0, 0.3, 0.3, 0.6, 1], 5)})
Y = (
    np.repeat([0.5, -0.3, 1.0, 0.1, 0.4], 5)
    + X["t"].to_numpy()
    + np.random.default_rng(1).normal(0, SIGMA, 25)
)
KOH = {"discrepancy": "stationary", "tau": TAU, "theta": [THETA_RIG, THETA_T], "nugget": 1e-9}


def line(x, a, b):
    return a + b * x["t"]


def model(group="pooled", discrepancy=False, f=line, x=X, y=Y, **options):
    prior = pm.Normal.dist(0, 1)
    a = {"pooled": rkcal.pooled("rig", prior, SPREAD), "per": rkcal.per("rig", prior), None: prior}[group]
    options = {"sigma": SIGMA} | (KOH if discrepancy else {"discrepancy": None}) | options
    return rkcal.Calibration(f, x, y, {"a": a, "b": pm.Normal.dist(0, 1)}, **options)


def error_covariance(x, discrepancy):
    rig, t = x["rig"].to_numpy(), x["t"].to_numpy()
    return (
        discrepancy
        * TAU**2
        * np.exp(-((t - t[:, None]) ** 2) / THETA_T**2 - (rig != rig[:, None]) / THETA_RIG**2)
    )


def covariance(x, group="pooled", discrepancy=False):
    """Of reality, under the prior."""
    rig, t = x["rig"].to_numpy(), x["t"].to_numpy()
    same = rig == rig[:, None]
    return (
        {"pooled": 1 + SPREAD**2 * same, "per": same, None: 1}[group]
        + np.outer(t, t)
        + error_covariance(x, discrepancy)
    )


def conditional(C, given, y):
    """The mean and covariance of the other rows, if the `given` ones are y."""
    gain = np.linalg.solve(C[np.ix_(given, given)], C[np.ix_(given, ~given)]).T
    return gain @ y, C[np.ix_(~given, ~given)] - gain @ C[np.ix_(given, ~given)]


def without_each_rig(C):
    """Each rig's log density given the others, and each row's mean and sd."""
    log_densities, mean, sd = [], np.zeros(len(Y)), np.zeros(len(Y))
    for rig in sorted(RIGS):
        own = (X["rig"] == rig).to_numpy()
        mean[own], remaining = conditional(C, ~own, Y[~own])
        sd[own] = np.sqrt(remaining.diagonal())
        log_densities.append(multivariate_normal(mean[own], remaining).logpdf(Y[own]))
    return np.array(log_densities), mean, sd


def from_draws(calibration, v):
    """A result with these draws of the whole vector of unknowns."""
    problem = calibration._problem
    response = problem.simulator.replayed(problem.sites.rows).at(problem.sites.rows, needed=False)
    values = response.values_at_each(v[:, problem.layout.eta], problem.stacking.size)
    chains = (4, len(v) // 4, -1)
    draws = Draws(
        v.reshape(chains),
        np.ones((4, len(v) // 4, 1)),
        values.reshape(chains),
        {"diverging": np.zeros((4, len(v) // 4), bool)},
    )
    return rkcal.Result(
        Sampled(problem, ReferenceEvaluations.of(problem, v[0], values[0]), [], draws, "exact")
    )


def exact(calibration, errors, size=1000):
    """A result from the closed form, if y's errors have this covariance."""
    problem = calibration._problem
    names = problem.parameters.names
    rigs = [name for name in names if "[" in name]
    columns = {"a": np.full(len(X), float(not rigs)), "b": X["t"]}
    design = np.column_stack([columns.get(name, "a[" + X["rig"] + "]" == name) for name in names]).astype(
        float
    )
    prior = np.eye(len(names))
    if problem.parameters.groupings and "a" in names:
        prior[:-1, :-1] = 1 + SPREAD**2 * np.diag([name in rigs for name in names[:-1]])
    weighted = np.linalg.solve(errors, design)
    posterior = np.linalg.inv(np.linalg.inv(prior) + design.T @ weighted)
    v = np.tile(problem.start, (size, 1))
    v[:, : len(names)] = np.random.default_rng(0).multivariate_normal(
        posterior @ (Y @ weighted), posterior, size
    )
    return from_draws(calibration, v)


def exact_result(group="pooled", discrepancy=False, **options):
    errors = error_covariance(X, discrepancy) + SIGMA**2 * np.eye(len(X))
    return exact(model(group, discrepancy, **options), errors)
