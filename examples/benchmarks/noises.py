"""Each noise on 100 points: RK-KOH by rkcal, and the stationary model written by hand in PyMC."""

import json
import sys
from typing import Any

import numpy as np

from examples.benchmarks.jobs import Figures, peak_megabytes, problem, surface, timed, worst_ess

NAMES = ["log", "proportional", "correlated", "known", "student", "censored", "poisson", "negative_binomial"]
LIMIT, GAIN = 1.5, 20  # of detection; and counts for each unit of f
# The baseline's chains, each with as many draws of warm-up. A latent process makes longer ones take an hour.
CHAINS, DRAWS = 2, 300


def counted(x: Any, a: Any, b: Any) -> Any:
    return GAIN * surface(x, a, b)


def drift(x: Any, length: Any) -> Any:
    return np.exp(-np.abs(x[:, :1] - x[:, 0]) / length)


def data(name: str) -> tuple[Any, Any, Any, dict[str, Any]]:
    _, x, _, eta = problem("large")
    rng, reality = np.random.default_rng(1), surface(x, 2, 1.5) + 0.4 * np.sin(3 * x[:, 0]) * x[:, 2]
    errors = 0.05 * rng.standard_normal(len(x))
    drifting = reality + np.linalg.cholesky(drift(x, 0.02)) @ errors
    y = {
        "log": reality * np.exp(errors),
        "proportional": reality * (1 + errors),
        "correlated": drifting,
        "known": drifting,
        "student": reality + 0.05 * rng.standard_t(4, len(x)),
        "censored": np.maximum(reality + errors, LIMIT),
        "poisson": rng.poisson(GAIN * reality),
        "negative_binomial": rng.poisson(GAIN * reality * rng.gamma(20, 1 / 20, len(x))),
    }[name]
    return counted if y.dtype.kind == "i" else surface, x, y, eta


def by_rkcal(name: str, seed: int) -> Figures:
    """The whole of `sample()`, in a process that has sampled before."""
    import rkcal

    f, x, y, eta = data(name)
    options = {
        "log": {"transform": "log"},
        "correlated": {"noise": rkcal.noise.Correlated(along=0)},
        "known": {"noise": rkcal.noise.Known(0.05**2 * drift(x, 0.02))},
        "censored": {"censored": -1 * (y == LIMIT)},
    }.get(name, {"noise": name})
    rkcal.Calibration(*problem("small")).sample(progressbar=False)
    model = rkcal.Calibration(f, x, y, eta, **options)
    result, seconds = timed(lambda: model.sample(random_seed=seed, progressbar=False))
    return {"seconds": seconds, "ess": worst_ess(result)}


def by_hand(name: str, seed: int) -> Figures:
    """Only the time in the sampler counts, and not that of compiling."""
    import arviz as az
    import pymc as pm
    import pytensor.tensor as pt

    f, x, y, eta = data(name)
    on_logs, identity = name in ("log", "poisson", "negative_binomial"), np.eye(len(y))
    scale = np.log(y).std() if on_logs else y.std()
    with pm.Model():
        values = f(x, **{key: pm.Uniform(key, *bounds) for key, bounds in eta.items()})
        mean = pm.math.log(values) if on_logs else values
        theta = pm.LogNormal("theta", np.log(0.5 * 3**0.5 * np.ptp(x, axis=0)), 1, shape=3)
        K = pm.HalfNormal("tau", scale) ** 2 * (pm.gp.cov.ExpQuad(3, ls=theta / 2**0.5)(x) + 1e-6 * identity)
        sigma = 0.05 if name in ("known", "poisson", "negative_binomial") else pm.HalfNormal("sigma", scale)
        if name in NAMES[:4]:
            if name == "proportional":
                errors = identity * (sigma**2 + (pm.HalfNormal("kappa", 0.5) * values) ** 2)
            elif name == "correlated":
                errors = sigma**2 * drift(x, pm.LogNormal("length", np.log(0.04), 1.5))
            else:
                errors = sigma**2 * (identity if name == "log" else drift(x, 0.02))
            pm.MvNormal("y", mean, K + errors, observed=np.log(y) if on_logs else y)
        else:  # as `pm.gp.Latent` does it
            reality = mean + pt.linalg.cholesky(K) @ pm.Normal("white", shape=len(y))
            if name == "student":
                pm.StudentT("y", pm.Gamma("df", 2, 0.1), mu=reality, sigma=sigma, observed=y)
            elif name == "censored":
                pm.Censored("y", pm.Normal.dist(reality, sigma), lower=LIMIT, upper=None, observed=y)
            elif name == "poisson":
                pm.Poisson("y", pm.math.exp(reality), observed=y)
            else:
                pm.NegativeBinomial(
                    "y", pm.math.exp(reality), pm.LogNormal("alpha", np.log(10), 2), observed=y
                )
        idata = pm.sample(
            DRAWS, tune=DRAWS, chains=CHAINS, nuts_sampler="nutpie", random_seed=seed, progressbar=False
        )
    ess = az.ess(idata, var_names=list(eta))
    return {"seconds": idata.posterior.attrs["sampling_time"], "ess": min(float(ess[key]) for key in eta)}


if __name__ == "__main__":
    figures = globals()[sys.argv[1]](*json.loads(sys.argv[2]))
    print("\n" + json.dumps(figures | {"megabytes": peak_megabytes()}))
