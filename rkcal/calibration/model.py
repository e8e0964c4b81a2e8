"""The calibration model."""

import copy
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from rkcal._feedback import check_count, check_fraction, check_seed, listing, warn
from rkcal._tables import read_table
from rkcal.calibration import display, inference
from rkcal.calibration.arguments import read_problem
from rkcal.calibration.nuts import Settings
from rkcal.calibration.posterior import Posterior
from rkcal.calibration.result import Result
from rkcal.priors.reading import is_symbolic

if TYPE_CHECKING:
    import pymc


class Calibration:
    r"""A computer model, the measurements to calibrate it against, and the priors.

    $$y = f(x; \eta) + b(x)^\top\beta + \nu\,\delta(x)/s(x) + \varepsilon$$

    δ is a Gaussian process and ε is noise. $s(x) = r(x)^\top\hat c$ gives RK-KOH, and $s(x) = 1$ gives KOH.

    A **prior** is a `(low, high)` tuple, a PyMC `.dist()`, or a number to hold fixed. A list holds one for
    each parameter, input or term, and a dict goes by name. Every number is in your own units.
    A model never changes after it is built.

    Parameters
    ----------
    f
        A function in NumPy or PyTensor, any other callable, an `Emulator`, or None for Bayesian kriging
        of `y`. It gets rows of `x` in the form that you gave, distinct and sorted, and returns one value
        per row and output. A row's value must depend on that row alone.
    x
        Inputs: an `(n,)` or `(n, p)` array, list, Series or DataFrame. Rows may repeat. None for an
        experiment without inputs, which needs `discrepancy=None`.
    y
        Measurements: `(n,)`, or `(n, m)` or a DataFrame for several outputs, with NaN for gaps.
    eta
        The priors of f's parameters. A dict calls `f(x, **values)`; a list calls `f(x, eta)` with a
        vector; one prior calls `f(x, eta)` with that prior's shape.
    discrepancy
        `"rational"` (RK-KOH), `"stationary"` (KOH) or None.
    constraint
        None, `"scaled"` or `"orthogonal"`. Either aims η at the value that brings f closest to reality.
    kernel
        `"gaussian"`, `"rational_quadratic"`, `"exponential"`, `"matern32"`, `"matern52"`, or your own
        non-negative function R(d) of the scaled distance, with R(0) = 1.
    trend
        None, `"constant"` (gives `mu`), `"linear"`, or a function of x that returns the basis matrix.
    beta
        The prior of the trend's coefficients, `mu` included. Flat by default.
    theta
        The prior of the discrepancy's length scale in each of the p inputs. By default
        LogNormal(log(0.5 √p · range), 1).
    tau
        The prior of the discrepancy's typical size, or a dict by output. By default HalfNormal(sd(y)).
    sigma
        The prior of the noise's standard deviation, a dict by output, known errors in the shape of `y`,
        or 0 for exact data. By default HalfNormal(sd(y)).
    nugget
        Added to the diagonal of the correlation matrix.
    """

    def __init__(
        self,
        f: Any,
        x: Any,
        y: Any,
        eta: Any = None,
        *,
        discrepancy: str | None = "rational",
        constraint: str | None = None,
        kernel: Any = "gaussian",
        trend: Any = None,
        beta: Any = None,
        theta: Any = None,
        tau: Any = None,
        sigma: Any = None,
        nugget: float = 1e-6,
    ) -> None:
        self._arguments = {
            "f": f,
            "x": None if x is None else read_table(x, "x"),
            "y": read_table(y, "y"),
            "discrepancy": discrepancy,
            "constraint": constraint,
            "kernel": kernel,
            "trend": trend,
            "nugget": nugget,
        } | _private({"eta": eta, "beta": beta, "theta": theta, "tau": tau, "sigma": sigma})
        self._problem = read_problem(**self._arguments)

    def replace(self, **arguments: Any) -> "Calibration":
        """A new model with these arguments changed, such as `replace(discrepancy="stationary")`."""
        unknown = [repr(name) for name in arguments if name not in self._arguments]
        if unknown:
            raise TypeError(f"replace got {listing(unknown)}. Choose from {listing(self._arguments, 13)}.")
        return Calibration(**self._arguments | arguments)

    def fit(self, *, hyperpriors: bool = True, progressbar: bool = True) -> Result:
        """Calibrate by empirical Bayes: a global search over η, with nothing to compile.

        θ, τ and σ are set to their best values, so the intervals can be narrower than those of `sample`.

        Parameters
        ----------
        hyperpriors
            Whether the priors of θ, τ and σ count. False is the paper's estimate, which can run off to
            very long length scales.
        progressbar
            Whether to show a bar if the work takes more than two seconds.
        """
        return _reported(inference.fit(self._problem, bool(hyperpriors), progressbar))

    def sample(
        self,
        draws: int = 1000,
        tune: int = 1000,
        chains: int = 4,
        *,
        random_seed: Any = None,
        progressbar: bool = True,
        cores: int | None = None,
        target_accept: float | None = None,
    ) -> Result:
        """Calibrate by MCMC over η, the trend, θ, τ and σ together, and check that it converged.

        Ctrl-C returns the draws so far.

        Parameters
        ----------
        draws
            Draws to keep from each chain.
        tune
            Draws to adapt on and discard.
        chains
            The number of chains.
        random_seed
            An integer or a NumPy generator, to make the result repeatable.
        progressbar
            Whether to show a bar.
        cores
            How many chains run at once. By default as many as the machine allows. A black box is
            always called from one thread.
        target_accept
            Higher values take smaller steps. By default it starts at 0.92, and a cheap run that has
            divergences or narrowly fails its checks is repeated with smaller steps, or longer and thinned.
            Give a value to get exactly one run, with no thinning.
        """
        for name, value in {"draws": draws, "tune": tune, "chains": chains}.items():
            check_count(name, value)
        if cores is not None:
            check_count("cores", cores)
        if target_accept is not None:
            check_fraction("target_accept", target_accept)
        available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        cores = int(min(cores or available, chains))
        settings = Settings(
            int(draws), int(tune), int(chains), cores, float(target_accept or inference.TARGET_ACCEPT)
        )
        rng = check_seed(random_seed)
        return _reported(inference.sample(self._problem, settings, target_accept is None, rng, progressbar))

    def to_pymc(self) -> "pymc.Model":
        """The same model as a plain `pm.Model`, with ĉ inside its graph, to extend or sample yourself."""
        from rkcal.calibration.pymc_model import build

        return build(self._problem.fresh())

    def __repr__(self) -> str:
        return display.as_text(display.of_model(self._problem))

    def _repr_html_(self) -> str:
        return display.as_html(display.of_model(self._problem))


def _private(given: Any) -> Any:
    """A copy that the user's later changes cannot reach. Distributions never change, so they are shared."""
    if isinstance(given, Mapping):
        return {key: _private(value) for key, value in given.items()}
    if isinstance(given, list):
        return [_private(value) for value in given]
    return given if isinstance(given, tuple | np.generic) or is_symbolic(given) else copy.deepcopy(given)


def _reported(posterior: Posterior) -> Result:
    for note in posterior.notes:
        warn(note)
    return Result(posterior)
