"""Parameters by level: an oral dose in 12 subjects beside the same model written by hand, and more and more levels.

Set BENCH_THEOPHYLLINE to a CSV file of R's `Theoph` to use those measurements. Otherwise they are simulated from
nlme's estimates for them (Pinheiro and Bates 2000).
"""

import json
import os
import sys
from typing import Any

import numpy as np
import pandas as pd

from examples.benchmarks.jobs import Figures, first_and_later, peak_megabytes, timed

TIMES = [0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24]  # hours
CENTRES = {"lke": -2.5, "lka": 0.5, "lcl": -3.0}  # of the priors, whose sds are 1


def concentration(x: Any, lke: Any, lka: Any, lcl: Any) -> Any:
    ke, ka, t = np.exp(lke), np.exp(lka), x["Time"]
    return x["Dose"] * ke * ka / (np.exp(lcl) * (ka - ke)) * (np.exp(-ke * t) - np.exp(-ka * t))


def black_box(x: Any, lke: Any, lka: Any, lcl: Any) -> Any:
    return concentration({name: x[name].to_numpy() for name in ("Time", "Dose")}, float(lke), lka, lcl)


def subjects(count: int) -> pd.DataFrame:
    if count == 12 and "BENCH_THEOPHYLLINE" in os.environ:
        return pd.read_csv(os.environ["BENCH_THEOPHYLLINE"])
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(count), len(TIMES))
    data = pd.DataFrame(
        {"Subject": subject, "Dose": rng.uniform(3, 6, count)[subject], "Time": TIMES * count}
    )
    lka, lcl = rng.normal([0.466, -3.227], [0.644, 0.167], (count, 2))[subject].T
    return data.assign(conc=concentration(data, -2.455, lka, lcl) + rng.normal(0, 0.709, len(data)))


def model_of(count: int, traced: bool = True) -> Any:
    import pymc as pm

    import rkcal

    eta = {name: pm.Normal.dist(centre, 1) for name, centre in CENTRES.items()}
    eta |= {name: rkcal.pooled("Subject", eta[name]) for name in ("lka", "lcl")}
    data, f = subjects(count), concentration if traced else black_box
    return rkcal.Calibration(f, data[["Subject", "Dose", "Time"]], data["conc"], eta, discrepancy=None)


def by_rkcal(seed: int) -> Figures:
    """From the start of the process. The ESS is the least of all parameters."""
    return first_and_later(
        lambda _: {"ess": model_of(12).sample(random_seed=seed, progressbar=False).summary()["ess"].min()},
        True,
    )


def by_hand(seed: int, centred: bool) -> Figures:
    import arviz as az
    import pymc as pm

    def work(_: int) -> Figures:
        data = subjects(12)
        subject = pd.factorize(data["Subject"])[0]
        with pm.Model():
            values = {name: pm.Normal(name, centre, 1) for name, centre in CENTRES.items()}
            for name in ("lka", "lcl"):
                spread = pm.HalfNormal(f"{name}_spread", 1)
                if centred:
                    levels = pm.Normal(f"{name}_levels", values[name], spread, shape=12)
                else:
                    levels = values[name] + spread * pm.Normal(f"{name}_levels", shape=12)
                values[name] = levels[subject]
            mean = concentration({name: data[name].to_numpy() for name in ("Time", "Dose")}, **values)
            pm.Normal("y", mean, pm.HalfNormal("sigma", data["conc"].std()), observed=data["conc"].to_numpy())
            idata = pm.sample(
                1000, tune=1000, chains=4, nuts_sampler="nutpie", random_seed=seed, progressbar=False
            )
        return {"ess": min(float(one.min()) for one in az.ess(idata).data_vars.values())}

    return first_and_later(work, True)


def fit(count: int, traced: bool) -> Figures:
    """Without the imports."""
    model = model_of(count, traced)
    return {"seconds": timed(lambda: model.fit(progressbar=False))[1]}


if __name__ == "__main__":
    figures = globals()[sys.argv[1]](*json.loads(sys.argv[2]))
    print("\n" + json.dumps(figures | {"megabytes": peak_megabytes()}))
