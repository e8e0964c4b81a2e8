"""The measurements. `__main__` runs each in a fresh process, so every import here is inside a job."""

import json
import os
import resource
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

Figures = dict[str, Any]


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def decay(x: Any, k: Any) -> Any:
    return 5 * np.exp(-k * x[:, 0])


def surface(x: Any, a: Any, b: Any) -> Any:
    return a * x[:, 0] + np.sin(b * x[:, 1]) + x[:, 2]


def problem(size: str, seed: int = 0, n: int = 100) -> tuple[Any, Any, Any, dict[str, Any]]:
    rng = np.random.default_rng(seed)
    if size == "small":
        x = np.linspace(0.11, 3.01, 30)[:, None]
        return decay, x, 3.5 * np.exp(-1.7 * x[:, 0]) + 1.5 + rng.normal(0, 0.3, 30), {"k": (0, 5)}
    n = 300 if size == "huge" else n
    x = rng.random((n, 3))
    y = surface(x, 2, 1.5) + 0.4 * np.sin(3 * x[:, 0]) * x[:, 2] + rng.normal(0, 0.05, n)
    return surface, x, y, {"a": (0, 5), "b": (0.2, 2.5)}


def worst_ess(result: Any) -> float:
    return float(result.summary().filter(regex="^eta", axis=0)["ess"].min())


def first_and_later(work: Callable[[int], Figures], later: bool) -> Figures:
    """`work` on one data set, timed from the start of the process; and on a second, if `later`."""
    figures = work(0) | {"first": time.time() - float(os.environ["BENCH_START"])}
    if later:
        more, figures["later"] = timed(lambda: work(1))
        figures["later ess"] = more["ess"]
    return figures


def baseline(size: str, seed: int, later: bool) -> Figures:
    return first_and_later(lambda data: by_hand(size, data, seed), later)


def by_hand(size: str, data: int, seed: int) -> Figures:
    """The stationary KOH that a PyMC user writes by hand, with rkcal's default priors."""
    import arviz as az
    import pymc as pm

    f, x, y, eta = problem(size, data)
    p = x.shape[1]
    with pm.Model():
        values = {name: pm.Uniform(name, *bounds) for name, bounds in eta.items()}
        theta = pm.LogNormal("theta", np.log(0.5 * p**0.5 * np.ptp(x, axis=0)), 1, shape=p)
        tau, sigma = pm.HalfNormal("tau", y.std()), pm.HalfNormal("sigma", y.std())
        R = pm.gp.cov.ExpQuad(p, ls=theta / 2**0.5)(x) + 1e-6 * np.eye(len(y))
        pm.MvNormal("y", f(x, **values), tau**2 * R + sigma**2 * np.eye(len(y)), observed=y)
        idata = pm.sample(
            1000, tune=1000, chains=4, nuts_sampler="nutpie", random_seed=seed, progressbar=False
        )
    ess = az.ess(idata, var_names=list(eta))
    return {"ess": min(float(ess[name]) for name in eta), "sampling": idata.posterior.attrs["sampling_time"]}


def sample(size: str, seed: int, later: bool) -> Figures:
    import rkcal

    def work(data: int) -> Figures:
        model = rkcal.Calibration(*problem(size, data))
        return {"ess": worst_ess(model.sample(random_seed=seed, progressbar=False))}

    return first_and_later(work, later)


def session(seed: int) -> Figures:
    """A fit after the imports, and a prediction."""
    import rkcal

    model = rkcal.Calibration(*problem("small"))
    fit, result = timed(model.fit)[1], model.sample(random_seed=seed, progressbar=False)
    return {"fit": fit, "predict": timed(lambda: result.predict(np.linspace(0, 3.2, 1000)))[1]}


def likelihood(n: int) -> Figures:
    """Seconds to build and factorise one covariance at the mode, the least of several, for RK-KOH and KOH."""
    import rkcal
    from rkcal.model.batch import WhitenerBatch

    model = rkcal.Calibration(*problem("large", n=n))
    v = np.tile(model.fit(progressbar=False)._posterior.centre, (max(2_000_000 // n**2, 2), 1))
    best = {"rational": np.inf, "stationary": np.inf}
    problems = {name: model.replace(discrepancy=name)._problem for name in best}
    for name in list(best) * 10:
        seconds = timed(lambda own=problems[name]: WhitenerBatch(own, v, own.f_covariance))[1]
        best[name] = min(best[name], seconds / len(v))
    return best


def kriging(name: str, n: int, designs: int) -> Figures:
    """The median time and RMSE on the borehole function."""
    from examples.paper.functions import FUNCTIONS

    if name == "rkcal":
        from rkcal import RationalKriging

        def fit(x: Any, y: Any) -> Any:
            return RationalKriging().fit(x, y).predict

    elif name == "scikit-learn":
        from sklearn.gaussian_process import GaussianProcessRegressor, kernels

        def fit(x: Any, y: Any) -> Any:
            kernel = kernels.ConstantKernel() * kernels.RBF(np.ones(8))
            return GaussianProcessRegressor(kernel, alpha=1e-6, normalize_y=True).fit(x, y).predict

    else:
        import pylibkriging

        def fit(x: Any, y: Any) -> Any:
            model = pylibkriging.Kriging(y, x, "gauss")
            return lambda new: model.predict(new, False, False, False)[0].ravel()

    f, test, found = FUNCTIONS["borehole"].f, FUNCTIONS["borehole"].test_points(), []
    warnings.simplefilter("ignore")  # scikit-learn's, of length scales at its own bounds
    for seed in range(designs):
        x = np.random.default_rng(seed).random((n, 8))
        predict, seconds = timed(lambda x=x: fit(x, f(x)))
        found.append((seconds, np.sqrt(np.mean((predict(test) - f(test)) ** 2))))
    return dict(zip(["seconds", "rmse"], np.median(found, axis=0), strict=True))


def growth(sites: int, rows: int, inputs: int, parameters: int, paths: list[str]) -> Figures:
    """Building the model and running each path, after the imports."""
    import rkcal

    rng = np.random.default_rng(0)
    x = np.tile(rng.random((sites, inputs)), (rows // sites, 1))

    def f(x: Any, eta: Any) -> Any:
        return sum(eta[j] * np.cos(3 * (j + 1) * x[:, j % inputs]) for j in range(parameters))

    y = f(x, np.ones(parameters)) + 0.3 * np.sin(4 * x.mean(axis=1)) + rng.normal(0, 0.05, rows)
    if "sample" in paths:
        rkcal.Calibration(*problem("small")).sample(progressbar=False)
    runs = {
        "fit": lambda model: model.fit(),
        "sample": lambda model: model.sample(random_seed=0, progressbar=False),
    }
    build = rkcal.Calibration
    return {
        path: timed(lambda run=runs[path]: run(build(f, x, y, [(-3, 5)] * parameters)))[1] for path in paths
    }


def large_kriging(sites: int, points: int) -> Figures:
    from examples.paper.functions import borehole
    from rkcal import RationalKriging

    x, new = np.random.default_rng(0).random((sites, 8)), np.random.default_rng(1).random((points, 8))
    (model, fit), before = timed(lambda: RationalKriging().fit(x, borehole(x))), peak_megabytes()
    (mean, _), seconds = timed(lambda: model.predict(new, return_std=True))
    extra = peak_megabytes() - before
    return {
        "fit": fit,
        "predict": seconds,
        "extra": extra,
        "rmse": np.sqrt(np.mean((mean - borehole(new)) ** 2)),
    }


def black_box(method: str, seed: int) -> Figures:
    """Three parameters of an ODE, by rkcal's sampler or by one of PyMC's on `to_pymc()`."""
    from scipy.integrate import solve_ivp

    import rkcal

    calls = [0]

    def logistic(t: Any, start: float, rate: float, capacity: float) -> Any:
        calls[0] += 1
        return solve_ivp(lambda _, y: rate * y * (1 - y / capacity), (0, t[-1]), [start], t_eval=t).y[0]

    t = np.linspace(0.5, 10, 20)
    y = logistic(t, 0.5, 0.9, 10) + 0.3 * np.sin(t) + np.random.default_rng(0).normal(0, 0.1, 20)
    model = rkcal.Calibration(logistic, t, y, {"start": (0.1, 2), "rate": (0.3, 2), "capacity": (5, 15)})
    if method == "rkcal":
        result, seconds = timed(lambda: model.sample(random_seed=seed, progressbar=False))
        return {
            "seconds": seconds,
            "calls": calls[0],
            "ess": worst_ess(result),
            "r_hat": result.summary()["r_hat"].max(),
        }
    import arviz as az
    import pymc as pm

    with model.to_pymc():
        options = {
            "chains": 2,
            "cores": 1,
            "random_seed": seed,
            "progressbar": False,
            "compute_convergence_checks": False,
        }
        draws = 300 if method == "NUTS" else 4000
        idata, seconds = timed(lambda: pm.sample(draws, tune=draws, step=getattr(pm, method)(), **options))
    ess, r_hat = float(az.ess(idata)["eta"].min()), float(az.rhat(idata)["eta"].max())
    return {"seconds": seconds, "calls": calls[0], "ess": ess, "r_hat": r_hat}


if __name__ == "__main__":
    figures = globals()[sys.argv[1]](*json.loads(sys.argv[2]))
    print("\n" + json.dumps(figures | {"megabytes": peak_megabytes()}))
