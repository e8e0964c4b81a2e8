"""The calibration model."""

import copy
import dataclasses
import difflib
import inspect
import os
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from rkcal._feedback import check_choice, check_count, check_fraction, check_seed, listing, warn
from rkcal._tables import index_as_inputs, read_inputs, read_table
from rkcal.inference.fitting import fit
from rkcal.inference.posterior import Posterior
from rkcal.model.arguments import Arguments, needs_inputs, read_problem
from rkcal.model.groups import requested_columns
from rkcal.model.noise.request import NoiseRequest, Shared
from rkcal.priors.groups import Per
from rkcal.priors.parameters import Parameters
from rkcal.priors.reading import is_symbolic, read_eta
from rkcal.results.curvature import orthogonal_doubts
from rkcal.results.display import model_page
from rkcal.results.emulator_error import doubts_about_emulator
from rkcal.results.fit_checks import doubts_about_fit
from rkcal.results.result import Result
from rkcal.results.sensitivity import sensitivity
from rkcal.samplers.interface import Settings
from rkcal.samplers.sampling import DRAWS, TARGET_ACCEPT, EngineBuilder, Job, sample
from rkcal.simulators.calls import Crew

if TYPE_CHECKING:
    from concurrent.futures import Executor

    import pymc
    import xarray
    from distributed import Client

    from rkcal.simulators.placed_emulator import PlacedEmulator

_ALIKE = 0.53  # difflib's ratio for a slip of the name; that of 'seed' and 'random_seed' is just above


class Calibration:
    r"""A computer model, the measurements to calibrate it against, and the priors.

    $$y = f(x; \eta) + b(x)^\top\beta + \nu\,\delta(x)/s(x) + \varepsilon$$

    δ is a Gaussian process and ε is noise. $s(x) = r(x)^\top\hat c$ gives RK-KOH, and $s(x) = 1$ gives KOH.

    A **prior** is a `(low, high)` tuple, a PyMC `.dist()`, or a number to hold fixed. A list holds one for
    each parameter, input or term, and a dict goes by name. Every number is in your own units.
    A model never changes after it is built.

    Every result tests its residuals for misfit, outliers, uneven spread and autocorrelation, and warns of what
    it finds. A right model gets such a warning about once in a hundred data sets, or less. A discrepancy
    absorbs smooth autocorrelation, which then widens the intervals and gets no warning.

    Parameters
    ----------
    f
        A function in NumPy or PyTensor, any other callable, an `Emulator`, or None for Bayesian kriging
        of `y`. It gets rows of `x` in the form that you gave, distinct and sorted, and returns one value
        per row and output. A row's value must depend on that row alone, unless `series=True`.
    x
        Inputs: an `(n,)` or `(n, p)` array, list, Series or DataFrame. Rows may repeat. None for an
        experiment without inputs, which needs `discrepancy=None`. A column may be a category: text,
        booleans, or a category of pandas or Polars. It may hold dates or durations, which f gets as you gave them.
        With None, and a y that is indexed by those, that index is x if a discrepancy, correlated noise or
        `series` needs one.
    y
        Measurements: `(n,)`, or `(n, m)` or a DataFrame for several outputs. NaN is a gap.
    eta
        The priors of f's parameters. A dict calls `f(x, **values)`; a list calls `f(x, eta)` with a
        vector; one prior calls `f(x, eta)` with that prior's shape. `rkcal.per` and `rkcal.pooled` give a
        parameter a value for each level of a category.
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
        LogNormal(log(0.5 √p · range), 1), and LogNormal(0, 1) for a category, which does not count in p.
        For dates and durations it is in days, and its prior may be given in durations.
    tau
        The prior of the discrepancy's typical size, or a dict by output. By default HalfNormal(sd(y)).
    sigma
        The prior of the noise's standard deviation, a dict by output, known errors in the shape of `y`,
        0 for exact data, or `rkcal.shared()` for one σ in all outputs. By default HalfNormal(sd(y)).
        `rkcal.per` and `rkcal.pooled` give it a value for each level of a category.
    nugget
        Added to the diagonal of the correlation matrix.
    transform
        None, `"log"`, `"sqrt"` or `"logit"`, or a dict by output. The trend, the discrepancy and the noise are
        added on that scale, so `beta`, `tau` and `sigma` are on it. f, y and predictions stay in your units.
    noise
        `"normal"`, `"proportional"`, `"student"`, `"correlated"`, `"poisson"` or `"negative_binomial"`; an object
        of `rkcal.noise`, which takes priors; or a dict of those by output.
    censored
        In the shape of `y`: −1 where the true reading is at or below y, +1 where it is at or above, and else 0.
    floor
        Away from the data, RK-KOH's s(x) is held above this share of its least value at the data, which bounds
        the band there. It changes no posterior. 0 gives the paper's form, whose band grows without limit.
    discrepancy_inputs
        The columns of `x` that the discrepancy, and a linear trend, vary with. By default all, or the first in a
        series. The others go to f alone.
    series
        Whether f steps through the rows, as a simulator that is driven by rain or a heater does. It then always
        gets the whole table in the given order, with its gaps and repeats, and `predict(x)` hands it the whole of x.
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
        transform: Any = None,
        noise: Any = "normal",
        censored: Any = None,
        floor: float = 0.5,
        discrepancy_inputs: Any = None,
        series: bool = False,
    ) -> None:
        parameters = read_eta(_private(eta))  # once, and not at every `replace`
        series = bool(series) if isinstance(series, np.bool_) else series
        requested = requested_columns(parameters, sigma)
        inputs = None if x is None else read_inputs(x, "x", requested)
        measurements = read_table(y, "y")
        if x is None and needs_inputs(discrepancy, noise, series):
            index = index_as_inputs(measurements)
            inputs = None if index is None else read_inputs(index, "x", requested)
        self._x_is_index = x is None and inputs is not None
        self._arguments = Arguments(
            f=f,
            x=inputs,
            y=measurements,
            eta=None if eta is None else parameters,
            discrepancy=discrepancy,
            constraint=constraint,
            kernel=kernel,
            trend=trend,
            beta=_private(beta),
            theta=_private(theta),
            tau=_private(tau),
            sigma=_private(sigma),
            nugget=nugget,
            transform=_private(transform),
            noise=_private(noise),
            censored=_private(censored),
            floor=floor,
            discrepancy_inputs=_private(discrepancy_inputs),
            series=series,
        )
        self._problem = read_problem(self._arguments)

    def replace(self, **arguments: Any) -> "Calibration":
        """A new model with these arguments changed, such as `replace(discrepancy="stationary")`."""
        known = Arguments._fields
        unknown = [repr(name) for name in arguments if name not in known]
        if unknown:
            raise TypeError(f"replace got {listing(unknown)}. Choose from {listing(known, len(known))}.")
        follows_index = self._x_is_index and "x" not in arguments
        if follows_index and "y" in arguments:
            arguments["x"] = index_as_inputs(read_table(arguments["y"], "y"))
        model = Calibration(**self._arguments._asdict() | arguments)
        model._x_is_index |= follows_index
        return model

    def fit(self, *, hyperpriors: bool = True, progressbar: bool = True) -> Result:
        """Calibrate by empirical Bayes: a global search over η, with no graph to compile.

        θ, τ and σ are set to their best values, so the intervals can be narrower than those of `sample`.

        Parameters
        ----------
        hyperpriors
            Whether the priors of θ, τ and σ count. False is the paper's estimate, which can run off to
            very long length scales.
        progressbar
            Whether to show a bar if the work takes more than two seconds.
        """
        return _reported(fit(self._problem, bool(hyperpriors), progressbar))

    def sample(
        self,
        draws: int | None = None,
        tune: int = 1000,
        chains: int = 4,
        *,
        random_seed: Any = None,
        progressbar: bool = True,
        cores: int | None = None,
        target_accept: float | None = None,
        engine: str | None = None,
        executor: "Executor | Client | None" = None,
        **options: Any,
    ) -> Result:
        """Calibrate by MCMC over η, the trend, θ, τ and σ together, and check that it converged.

        Ctrl-C returns the draws so far.

        Parameters
        ----------
        draws
            Draws to keep from each chain. By default 1,000, doubled until R-hat is at most 1.01 and the bulk and
            tail ESS reach 400, up to 8,000.
        tune
            Draws of each chain to adapt on and discard. The default engine stops sooner once it has adapted.
        chains
            The number of chains.
        random_seed
            An integer or a NumPy generator, to make the result repeatable.
        progressbar
            Whether to show a bar.
        cores
            How many threads work at once, up to `chains`. By default as many as the machine allows. A black box
            is called from one thread, unless there is an `executor`.
        target_accept
            For NUTS, where that is the engine: higher values take smaller steps. By default it starts at 0.92,
            and a cheap run that has divergences, or narrowly fails its checks with the given `draws`, is repeated
            with smaller steps or thinned. Give a value, and `draws`, to get exactly one run.
        engine
            None chooses the quickest exact way, which the printout names. `"black_box"` does the same, but
            f only ever sees plain numbers. `"pymc"` runs `pm.sample` on `to_pymc()`, so that ĉ is computed
            inside the PyTensor graph.
        executor
            Any `concurrent.futures.Executor` or a Dask `Client`, whose workers then make the calls of f. The draws
            are the same with any number of workers, or none. Not with `engine="pymc"`.
        **options
            With `engine="pymc"`, more arguments for `pm.sample`. `nuts_sampler` is `"nutpie"` by default.
        """
        if engine == "pymc" and executor is not None:
            raise ValueError(
                "executor cannot be combined with engine='pymc', whose sampler asks for one value of f at a time. "
                "Leave out engine, or use cores= to run its chains side by side."
            )
        job = Job(
            settings=_settings(DRAWS if draws is None else draws, tune, chains, cores, target_accept),
            rng=check_seed(random_seed),
            build_engine=_engine_builder(engine, options),
            open_ended=draws is None,
            careful=target_accept is None,
            show=progressbar,
            crew=Crew(executor),
        )
        problem = self._problem
        if engine == "black_box" and problem.grouped:  # their search would trace f too
            problem = dataclasses.replace(problem, simulator=problem.simulator.as_black_box())
        if executor is not None:
            problem = dataclasses.replace(problem, simulator=problem.simulator.with_crew(job.crew))
        try:
            return _reported(sample(problem, job))
        finally:
            job.crew.dismiss()

    def sensitivity(self, *, random_seed: Any = None) -> "xarray.Dataset":
        """Sobol indices of f over η's priors, at each row of x: which parameters matter, and which could be fixed.

        `first` is the share of f's variance that a parameter explains alone, and `total` the share in which it takes
        any part. They run over `parameter`, `point` and, if there are several, `output`. Both are 0 where f does not
        vary. It takes thousands of calls, so give a slow f as an `Emulator`. `rkcal.plot.sensitivity` draws them.

        Parameters
        ----------
        random_seed
            An integer or a NumPy generator, to make the result repeatable.
        """
        return sensitivity(self._problem, check_seed(random_seed))

    def emulate(
        self,
        n_runs: int,
        *,
        x: Any = None,
        batch: int | None = None,
        executor: Any = None,
        store: str | os.PathLike[str] | None = None,
        random_seed: Any = None,
        progressbar: bool = True,
    ) -> "PlacedEmulator":
        """Run an expensive f where the data say that η may lie, and return an `Emulator` for `replace(f=...)`.

        After a small first design, each batch is placed by the data and the runs so far. The emulator rules out the η
        far from its runs, so it serves this model, and others whose posteriors are no wider. Its `runs` is a table of
        them. It warns if they were too few, and so does any result that uses it.

        Parameters
        ----------
        n_runs
            The most calls of f, in all. Twenty for each free parameter is usually enough.
        x
            Further rows, at which predictions will be wanted.
        batch
            Runs at a time. By default one for each free parameter or each worker, but at least 2 and a fortieth of all.
        executor
            Any `concurrent.futures.Executor` or a Dask `Client`. By default the runs are made here, in turn.
        store
            A folder where each run is written as it finishes. A later call makes only the missing runs, so it
            resumes a killed job, or extends a finished one to a larger `n_runs`.
        random_seed
            By default that of the store, or a new one.
        progressbar
            Whether to show a bar if the work takes more than two seconds.
        """
        from rkcal.emulation.emulate import emulate  # it imports scikit-learn

        return emulate(self._problem.fresh(), n_runs, x, batch, executor, store, random_seed, progressbar)

    def to_pymc(self) -> "pymc.Model":
        """The same model as a plain `pm.Model`, with ĉ inside its graph, to extend or sample yourself.

        `result` turns its draws into a `Result`.
        """
        from rkcal.samplers.pymc_engine import graph_of

        return graph_of(self._problem)

    def result(self, idata: Any) -> Result:
        """A full `Result` from any sampler's draws of `to_pymc()`.

        You may have added priors, potentials or deterministics to that model. Your own variables stay in the
        result's `idata` and `to_dataframe()`. Draws of another model are refused.

        Parameters
        ----------
        idata
            What `pm.sample` returned.
        """
        from rkcal.samplers.importing import imported_posterior

        return _reported(imported_posterior(self._problem, idata))

    def __repr__(self) -> str:
        return model_page(self._problem).as_text()

    def _repr_html_(self) -> str:
        return model_page(self._problem).as_html()


def _private(given: object) -> object:
    """A copy that the user's later changes cannot reach. Distributions never change, so they are shared."""
    if isinstance(given, Mapping):
        return {key: _private(value) for key, value in given.items()}
    if isinstance(given, list):
        return [_private(value) for value in given]
    if isinstance(given, NoiseRequest | Shared | Per):
        return dataclasses.replace(given, **_private(vars(given)))  # type: ignore[type-var, arg-type]
    unchanging = isinstance(given, tuple | np.generic | Parameters) or is_symbolic(given)
    return given if unchanging else copy.deepcopy(given)


def _settings(draws: int, tune: int, chains: int, cores: int | None, target_accept: float | None) -> Settings:
    if cores is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if target_accept is None:
        target_accept = TARGET_ACCEPT
    for name, value in {"draws": draws, "tune": tune, "chains": chains, "cores": cores}.items():
        check_count(name, value)
    check_fraction("target_accept", target_accept)
    return Settings(int(draws), int(tune), int(chains), int(min(cores, chains)), float(target_accept))


def _engine_builder(name: str | None, options: Mapping[str, object]) -> EngineBuilder:
    """Check the choice of engine now, though it can be built only once the modes are known."""
    check_choice("engine", name, [None, "pymc", "black_box"])
    if name == "pymc":
        from rkcal.samplers.pymc_engine import PyMCEngine, check_options

        check_options(options)
        return lambda modes, *_: PyMCEngine(modes, options)
    for option in options:
        near = difflib.get_close_matches(option, inspect.signature(Calibration.sample).parameters, 1, _ALIKE)
        advice = f"Did you mean {near[0]!r}?" if near else "Arguments for pm.sample need engine='pymc'."
        raise TypeError(f"sample() got an unexpected keyword argument {option!r}. {advice}")
    from rkcal.samplers.choice import quickest_engine

    return partial(quickest_engine, name != "black_box")


def _reported(posterior: Posterior) -> Result:
    """Check the fit, add any doubts to the posterior's notes, and warn of them all."""
    try:
        posterior.notes.extend(doubts_about_emulator(posterior))
        posterior.notes.extend(doubts_about_fit(posterior))
        posterior.notes.extend(orthogonal_doubts(posterior))
    except KeyboardInterrupt:  # the finished posterior is worth more than its checks
        posterior.notes.append("The checks of the fit were interrupted. Look at rkcal.plot.residuals.")
    for note in posterior.notes:
        warn(note)
    return Result(posterior)
