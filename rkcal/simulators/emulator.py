"""A fast stand-in for an expensive simulator, with its own uncertainty."""

import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from rkcal import _labelled
from rkcal._feedback import check_fraction, listing, warn
from rkcal._tables import Table, read_table, select_columns
from rkcal._tables.clocks import Clock
from rkcal._tables.wrappers import is_wrapped
from rkcal.core import Array
from rkcal.core.sites import Sites
from rkcal.kriging.fitted import FittedKriging
from rkcal.priors.reading import Parameters, read_eta
from rkcal.simulators.binding import AbstractEmulator
from rkcal.simulators.emulated import EmulatedSimulator
from rkcal.simulators.emulator_fitting import Kriging, checked_kriging, fit_emulator, has_known_noise
from rkcal.simulators.executors import check_executor
from rkcal.simulators.fitted_emulator import Domain, LeaveOneOut
from rkcal.simulators.interface import Simulator
from rkcal.simulators.matching import Matching, warn_outside
from rkcal.simulators.training import design_size, make_runs, read_runs

if TYPE_CHECKING:
    from concurrent.futures import Executor

    import xarray as xr
    from distributed import Client

_Z_95 = 1.96  # half the width of a 95% interval, in sds
_ROUNDING = 1e-12  # of an output's size
# `loo` warns if r2 or the coverage is poor, unless the errors are so small that coverage is beside the point.
_POOR = 0.7
_NEARLY_EXACT = 0.9999


class Emulator(AbstractEmulator):
    """Kriging of a simulator's runs, to use as `f` in a `Calibration`.

    Its predictive covariance at the current η enters the likelihood and the predictions. Several outputs
    are emulated through their principal components.

    Parameters
    ----------
    runs
        A DataFrame with one row per run of the simulator.
    inputs
        Its columns that are also inputs of the experiment, if there are any.
    parameters
        Its columns that are to be calibrated.
    outputs
        Its column, or list of columns, of results.
    kriging
        An unfitted estimator. By default `RationalKriging()`.
    progressbar
        Whether to show a bar if the work takes more than two seconds.
    """

    def __init__(
        self,
        runs: Any,
        inputs: Any = None,
        parameters: Any = None,
        outputs: Any = None,
        *,
        kriging: Kriging | None = None,
        progressbar: bool = True,
    ) -> None:
        domain, X, values = read_runs(runs, inputs, parameters, outputs)
        self._fitted = fit_emulator(domain, X, values, checked_kriging(kriging), progressbar)

    @classmethod
    def from_simulator(
        cls,
        f: Callable[..., object],
        x: Any,
        eta: Any,
        n_runs: int | None = None,
        *,
        executor: "Executor | Client | None" = None,
        store: str | os.PathLike[str] | None = None,
        random_seed: int | np.random.Generator | None = None,
        kriging: Kriging | None = None,
        progressbar: bool = True,
    ) -> Self:
        """Run `f` over a Sobol design of η's priors, and emulate it on the rows of `x`.

        Runs that raise, return NaN or crash their worker are reported and left out. A crash breaks a
        `ProcessPoolExecutor` for good, so the remaining runs are made in new processes like its own.

        Parameters
        ----------
        f
            The simulator, called as `Calibration` would call it. One run is one call on all of `x`.
        x
            The rows of the field data, and any others where predictions are wanted. None without inputs.
        eta
            The priors, as for `Calibration`.
        n_runs
            By default 20 for each free parameter.
        executor
            Any `concurrent.futures.Executor` or a Dask `Client`. By default the runs are made here, in turn.
        store
            A folder where each run is written as it finishes. A later call makes only the missing runs.
            Without one, Ctrl-C or an error saves the finished runs in a temporary folder, and names it.
        random_seed
            The design's seed. By default that of the store, or a new one.
        kriging
            An unfitted estimator. By default `RationalKriging()`.
        progressbar
            Whether to show a bar if the work takes more than two seconds.
        """
        parameters = read_eta(eta)
        kriging = checked_kriging(kriging)
        n_runs = design_size(parameters, n_runs)
        if has_known_noise(kriging):
            raise ValueError("kriging's sigma must be 0 or None here, since it acts on principal components.")
        check_executor(executor)
        emulator = cls.__new__(cls)  # `__init__` is for a table of runs
        with make_runs(f, x, parameters, n_runs, executor, store, random_seed, progressbar) as runs:
            emulator._fitted = fit_emulator(runs.domain, runs.X, runs.values, kriging, progressbar)
        return emulator

    def predict(self, x: Any, eta: Any, *, level: float = 0.95) -> "xr.Dataset":
        """The simulator's `mean`, `sd`, `lower` and `upper` over `point` (and `output`), at one η.

        `eta` is a dict or Series by name, or a list in the order of the parameters. `x` is None without inputs.
        """
        check_fraction("level", level)
        domain = self._domain
        table = _read_rows(x, domain)
        rows = np.empty((1, 0)) if table is None else table.values
        point = _read_point(eta, domain)
        mean, variance = (one.reshape(-1, len(rows)).T for one in self._moments(rows, point))
        sd = np.sqrt(variance)
        warn_outside(domain, rows, np.array([point, point]), "eta")
        summary = _labelled.summarised(mean.reshape(1, -1), sd.reshape(1, -1), level).reshape(4, *mean.shape)
        coordinates = _labelled.coordinates(
            domain.inputs, [] if table is None else table.shown(rows), domain.outputs
        )
        return _labelled.dataset(summary, coordinates, level=level)

    def loo(self) -> pd.DataFrame:
        """How well each run is predicted from the others, with a row per output. It warns if that is poorly.

        Runs that share all their parameters are left out together. `rmse` is in the
        output's units, `r2` is the share of the runs' variance that is explained, and
        `coverage` is that of the 95% intervals.
        """
        values, mean, sd = self._leave_one_out()
        squared_error = np.mean((values - mean) ** 2, axis=(0, 2))
        variance = values.var(axis=0).mean(axis=1)
        varies = variance > _ROUNDING**2 * np.mean(values**2, axis=(0, 2))
        r2 = np.where(varies, 1 - squared_error / (variance + 1e-300), 1.0)
        covered = np.abs(values - mean) <= _Z_95 * sd + _ROUNDING * np.abs(values)
        coverage = covered.mean(axis=(0, 2))
        columns = {"rmse": np.sqrt(squared_error), "r2": r2, "coverage": coverage}
        table = pd.DataFrame(columns, pd.Index(self._outputs, name="output"))
        poor = table[(r2 < _POOR) | ((coverage < _POOR) & (r2 < _NEARLY_EXACT))]
        if len(poor):
            warn(
                f"The emulator is poor for {listing(poor.index)}: it explains as little as {poor['r2'].min():.0%} of "
                f"the variance, and its 95% intervals cover as little as {poor['coverage'].min():.0%}. Add runs, or "
                "try kriging=RationalKriging(kernel='matern52'), with sigma=None if the simulator is noisy. Where a "
                "prior spans decades, make the logarithm the parameter."
            )
        return table

    def __repr__(self) -> str:
        domain = self._domain
        rows = f" on {len(domain.rows)} rows" if domain.rows is not None and domain.inputs else ""
        return (
            f"Emulator of {listing(domain.outputs)} from {len(self._fitted.held_out.values)} runs. "
            f"Inputs: {listing(domain.inputs) or 'none'}{rows}. Parameters: {listing(domain.parameters)}."
        )

    @property
    def _domain(self) -> Domain:
        return self._fitted.domain

    def _moments(self, rows: Array, eta: Array) -> tuple[Array, Array]:
        """The stacked means and variances."""
        simulator = EmulatedSimulator(self._fitted, Matching.identity(self._domain))
        return simulator.at(rows).values_in_bounded_memory(eta), simulator.variance(eta, rows)

    @property
    def _outputs(self) -> list[str]:
        return self._domain.outputs

    @property
    def _models(self) -> list[FittedKriging]:
        return self._fitted.models

    def _leave_one_out(self) -> LeaveOneOut:
        return self._fitted.leave_one_out()

    def _bind(
        self, parameters: Parameters, x: Table | None, y: Table, sites: Sites, quiet: bool = False
    ) -> Simulator:
        return EmulatedSimulator.bind(self._fitted, parameters, x, y, sites, quiet)


def _read_rows(x: object, domain: Domain) -> Table | None:
    """The user's x as rows of the emulator's inputs; None if it has none."""
    if (x is None) != (not domain.inputs):
        raise ValueError(
            f"x must hold the emulator's inputs: {listing(domain.inputs) or 'None, as it has none'}."
        )
    if x is None:
        return None
    labels = tuple(domain.inputs) if domain.named.inputs else None
    clocks = tuple(
        Clock.from_1970(domain.times[name]) if name in domain.times else None for name in domain.inputs
    )
    template = Table(
        "x", np.empty((0, len(domain.inputs))), "matrix", labels, pd.RangeIndex(0), False, own_clocks=clocks
    )
    return template.matched(x)


def _read_point(eta: Any, domain: Domain) -> Array:
    """The user's η as a vector in the order of the emulator's parameters."""
    if is_wrapped([value for _, value in eta.items()] if isinstance(eta, Mapping | pd.Series) else eta):
        raise ValueError("An emulator keeps no units, so eta must be plain numbers, with no unit or mask.")
    if isinstance(eta, Mapping | pd.Series):
        eta = select_columns(_by_element(eta), domain.parameters, "eta")
    table = read_table(eta if isinstance(eta, pd.DataFrame) else np.reshape(eta, (1, -1)), "eta")
    table.require_finite()
    if table.values.shape != (1, len(domain.parameters)):
        raise ValueError(f"eta must hold one value for each of {listing(domain.parameters)}.")
    return table.values[0]


def _by_element(eta: Mapping[str, Array] | pd.Series) -> dict[str, float]:
    """Parameters by name, with any arrays split into their elements."""
    shapes = {str(name): np.shape(value) for name, value in eta.items()}
    names = Parameters(read_eta(None).priors, shapes, True).names
    return dict(zip(names, np.concatenate([np.ravel(value) for _, value in eta.items()]), strict=True))
