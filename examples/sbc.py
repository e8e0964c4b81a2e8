"""Simulation-based calibration (Talts and others 2018): `make sbc`.

If the inference is right, a parameter drawn from the prior has a uniform rank among the draws of the
posterior that its data give. The data come from a dense copy of the model that shares no code with rkcal.
"""

import sys
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

import rkcal
from examples.parallel import counting_warnings, markdown, spread

PRIORS = {"eta[k]": (0.5, 3), "tau": (0.05, 0.6), "theta[x0]": (0.15, 1.5), "sigma": (0.02, 0.2)}
SITES = np.linspace(0, 2, 14)
# The discrepancy that makes the data, and the arguments of the model that analyses them.
MODELS = {
    "RK-KOH": ("rational", {}),
    "KOH": ("stationary", {"discrepancy": "stationary"}),
    "RK-KOH, two modes": ("rational", {}),
    "RK-KOH, broken: the wrong kernel": ("rational", {"kernel": "exponential"}),
}


def decay(x: Any, k: Any) -> Any:
    return 3 * np.exp(-k * x)


def folded(x: Any, k: Any) -> Any:
    """Most decay rates have two values of k, and the two modes differ in width."""
    return decay(x, 0.5 + (k - 1.4) ** 2 * np.exp(k - 1.4))


def simulate(f: Any, discrepancy: str, seed: int) -> tuple[Any, Any, Any]:
    """True parameters, inputs and measurements: the sites', then five new ones."""
    rng, n = np.random.default_rng(seed), len(SITES)
    truth = k, tau, theta, sigma = [rng.uniform(*bounds) for bounds in PRIORS.values()]
    x = np.concatenate([SITES, rng.uniform(0, 2, 5)])
    R = np.exp(-((np.subtract.outer(x, x) / theta) ** 2)) + 1e-6 * np.eye(len(x))
    s = np.ones(len(x))
    if discrepancy == "rational":

        def c(gamma: float) -> Any:
            return np.linalg.solve((1 - gamma) * R[:n, :n] + gamma * np.eye(n), np.ones(n))

        def slack(gamma: float) -> float:
            return c(gamma).min() - np.linalg.eigvalsh(R[:n, :n])[-1] / n

        s = R[:, :n] @ c(0 if slack(0) >= 0 else optimize.brentq(slack, 0, 1))
    delta = tau * stats.gmean(s[:n]) / s * (np.linalg.cholesky(R) @ rng.standard_normal(len(x)))
    return truth, x, f(x, k) + delta + rng.normal(0, sigma, len(x))


def trial(case: tuple[str, int]) -> dict[str, Any]:
    name, seed = case
    (discrepancy, options), n = MODELS[name], len(SITES)
    f = folded if "two modes" in name else decay
    truth, x, y = simulate(f, discrepancy, seed)
    k, tau, theta, sigma = PRIORS.values()
    model = rkcal.Calibration(f, x[:n], y[:n], {"k": k}, tau=tau, theta=theta, sigma=sigma, **options)
    result, warned = counting_warnings(
        lambda: model.sample(990, 1000, 1, random_seed=seed, progressbar=False)
    )
    found, posterior = {"model": name, "warned": warned}, result.to_dataframe()
    for label, value in zip(PRIORS, truth, strict=True):
        found[label] = int(np.sum(posterior["k" if label == "eta[k]" else label].to_numpy()[::10] < value))
    for path, one in {"sample": result, "fit": counting_warnings(model.fit)[0]}.items():
        band, row = one.predict(x[n:], of="observation"), one.summary().iloc[0]
        found[f"{path}: new y"] = np.mean((band["lower"].values < y[n:]) & (y[n:] < band["upper"].values))
        found[f"{path}: η"] = row["lower"] < truth[0] < row["upper"]
    return found


def uniformity(ranks: pd.Series) -> float:
    """The p-value of ranks from 0 to 99, in ten bins."""
    return float(stats.chisquare(np.bincount(ranks // 10, minlength=10)).pvalue)


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 400
    cases = [(name, seed) for name in MODELS for seed in range(count // 2 if "broken" in name else count)]
    groups = pd.DataFrame(spread(trial, cases, "Calibrating")).groupby("model", sort=False)
    p_values, shares = groups[list(PRIORS)].agg(uniformity), groups.mean().drop(columns=list(PRIORS))
    passed = (p_values.min(axis=1) > 0.01 / len(PRIORS)) & shares["sample: new y"].between(0.93, 0.97)
    print(markdown(p_values.join(shares).assign(passed=passed)))
    sys.exit(0 if passed.tolist() == ["broken" not in name for name in MODELS] else "The check failed.")
