"""A fast stand-in for an expensive simulator, with its own uncertainty."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone

from rkcal import _labelled
from rkcal._feedback import check_count, check_fraction, check_seed, listing, progress, warn
from rkcal._tables import Table, column_labels, pair_rows, read_table, select_columns
from rkcal.core import Array
from rkcal.core.kernels import KERNELS
from rkcal.core.sequence import sobol
from rkcal.core.sites import find_sites
from rkcal.kriging import LimitKriging, OrdinaryKriging, RationalKriging
from rkcal.kriging.fitting import MOST_SITES
from rkcal.kriging.loo import leave_groups_out
from rkcal.kriging.posterior import Posterior
from rkcal.priors.reading import Parameters, read_eta
from rkcal.simulators.components import Components, bridging_theta, decompose
from rkcal.simulators.emulated import Emulated, bind, warn_outside
from rkcal.simulators.function import Function
from rkcal.simulators.runs import Job, check_executor, run_design
from rkcal.simulators.store import Store

if TYPE_CHECKING:
    import xarray as xr


class Emulator:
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

    _inputs: list[str]
    _parameters: list[str]
    _outputs: list[str]
    _named: list[bool]  # whether the inputs, the parameters and the outputs have names of the user's own
    _rows: Array | None  # the only rows of x that it knows, if each run covered them all
    _ranges: Array  # of the inputs and parameters that the runs stand for
    _components: Components
    _models: list[Posterior]
    _held_out: list[Array]  # the runs' values, then the leave-one-out means and sds of their scores

    def __init__(
        self,
        runs: Any,
        inputs: Any = None,
        parameters: Any = None,
        outputs: Any = None,
        *,
        kriging: Any = None,
        progressbar: bool = True,
    ) -> None:
        if column_labels(runs) is None:
            raise TypeError(f"runs must be a DataFrame with one row per run, not {type(runs).__name__}.")
        groups = [
            [] if one is None else [*one] if np.ndim(one) else [one] for one in (inputs, parameters, outputs)
        ]
        self._inputs, self._parameters, self._outputs = ([str(name) for name in group] for group in groups)
        if not (self._parameters and self._outputs):
            raise ValueError(
                f"Name the parameters and outputs among the columns {listing(column_labels(runs) or ())}."
            )
        names = self._inputs + self._parameters + self._outputs
        if twice := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(
                f"{listing(map(repr, twice))} is named twice among inputs, parameters and outputs."
            )
        (table,) = pair_rows(read_table(select_columns(runs, names, "runs"), "runs"))
        table.require_finite()
        X, values = np.hsplit(table.values, [-len(self._outputs)])
        self._named, self._rows, self._ranges = [True] * 3, None, np.array([X.min(axis=0), X.max(axis=0)])
        self._fit(pd.DataFrame(X, table.index, names[: X.shape[1]]), values, _checked(kriging), progressbar)

    @classmethod
    def from_simulator(
        cls,
        f: Any,
        x: Any,
        eta: Any,
        n_runs: int | None = None,
        *,
        executor: Any = None,
        store: Any = None,
        random_seed: Any = None,
        kriging: Any = None,
        progressbar: bool = True,
    ) -> Self:
        """Run `f` over a Sobol design of η's priors, and emulate it on the rows of `x`.

        Runs that raise or return NaN are reported and left out.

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
        random_seed
            The design's seed. By default that of the store, or a new one.
        kriging
            An unfitted estimator. By default `RationalKriging()`.
        progressbar
            Whether to show a bar if the work takes more than two seconds.
        """
        parameters, kriging, self = read_eta(eta), _checked(kriging), cls.__new__(cls)
        priors, table, rows = parameters.priors, None, np.empty((1, 0))
        if not len(priors.free) or not all(prior.proper for prior in priors.each):
            raise ValueError(
                "eta needs at least one free parameter, and proper priors to spread the runs over."
            )
        n_runs = 20 * len(priors.free) if n_runs is None else n_runs
        check_count("n_runs", n_runs, least=3)
        if n_runs > MOST_SITES:
            raise ValueError(f"n_runs is limited to {MOST_SITES:,}, not {n_runs:,}.")
        if kriging.get_params().get("sigma"):
            raise ValueError("kriging's sigma must be 0 or None here, since it acts on principal components.")
        check_executor(executor)
        if x is not None:
            (table,) = pair_rows(read_table(x, "x"))
            table.require_finite()
            rows = find_sites(table.values).rows
        job, seed = Job(Function(f, parameters, table), rows), int(check_seed(random_seed).integers(2**31))
        seed = int(random_seed) if isinstance(random_seed, int | np.integer) else seed
        if store is not None:
            described = sorted(zip(parameters.names, (p.state()[:2] for p in priors.each), strict=True))
            purpose = {"inputs": [table and table.labels and table.names, rows.tolist()], "priors": described}
            store = Store(
                store,
                purpose | {"correlations": _sorted_correlation(parameters)},
                seed,
                random_seed is not None,
            )
            seed = store.seed
        # Columns are dealt out by name, so that the order of the parameters does not matter.
        unit = sobol(n_runs, len(priors.free), seed)[
            :, np.argsort(np.argsort(np.array(parameters.names)[priors.free]))
        ]
        design = [dict(zip(parameters.names, one, strict=True)) for one in priors.from_unit(unit).tolist()]
        runs = run_design(job, design, executor, store, progressbar)
        X = pd.DataFrame([run.eta for run in runs], [run.index for run in runs])[parameters.names]
        values = np.array([np.transpose(run.values).ravel() for run in runs if run.values is not None])
        self._inputs, self._parameters = table.names if table else [], parameters.names
        self._outputs = runs[0].outputs or [f"y{k}" for k in range(values.shape[1] // len(rows))]
        self._named, self._rows = (
            [bool(table and table.labels), parameters.named, bool(runs[0].outputs)],
            rows,
        )
        spanned = np.vstack([X, *(priors.from_unit(np.full((1, len(priors.free)), u)) for u in (0.01, 0.99))])
        self._ranges = np.array([[*end(rows, axis=0), *end(spanned, axis=0)] for end in (np.min, np.max)])
        self._fit(X, values, kriging, progressbar)
        return self

    def predict(self, x: Any, eta: Any, *, level: float = 0.95) -> "xr.Dataset":
        """The simulator's `mean`, `sd`, `lower` and `upper` over `point` (and `output`), at one η.

        `eta` is a dict or Series by name, or a list in the order of the parameters. `x` is None without inputs.
        """
        check_fraction("level", level)
        if (x is None) != (not self._inputs):
            raise ValueError(
                f"x must hold the emulator's inputs: {listing(self._inputs) or 'None, as it has none'}."
            )
        labels = tuple(self._inputs) if self._named[0] else None
        like = Table("x", np.empty((0, len(self._inputs))), "matrix", labels, pd.RangeIndex(0), False)
        rows = np.empty((1, 0)) if x is None else like.matching(x)
        if isinstance(eta, Mapping | pd.Series):
            eta = select_columns(_flattened(eta), self._parameters, "eta")
        given = read_table(eta if isinstance(eta, pd.DataFrame) else np.reshape(eta, (1, -1)), "eta")
        given.require_finite()
        if given.values.shape != (1, len(self._parameters)):
            raise ValueError(f"eta must hold one value for each of {listing(self._parameters)}.")
        values = given.values[0]
        whole = Emulated(
            self, np.arange(rows.shape[1]), np.arange(len(values)), np.arange(len(self._outputs))
        )
        mean, sd = whole.at(rows)(values), np.sqrt(whole.variance(values, rows)).reshape(-1, len(rows)).T
        warn_outside(self, rows, np.array([values, values]), "eta")
        summary = _labelled.summarised(mean.reshape(1, -1), sd.reshape(1, -1), level).reshape(4, *mean.shape)
        return _labelled.dataset(
            summary, _labelled.coordinates(self._inputs, rows, self._outputs), level=level
        )

    def loo(self) -> pd.DataFrame:
        """How well each run is predicted from the others, with a row per output. It warns if that is poorly.

        Runs that share all their parameters are left out together. `rmse` is in the
        output's units, `r2` is the share of the runs' variance that is explained, and
        `coverage` is that of the 95% intervals.
        """
        values, mean, sd = self._leave_one_out()
        squared, spread = np.mean((values - mean) ** 2, axis=(0, 2)), values.var(axis=0).mean(axis=1)
        covered = np.abs(values - mean) <= 1.96 * sd + 1e-12 * np.abs(values)
        r2 = np.where(spread > 1e-24 * np.mean(values**2, axis=(0, 2)), 1 - squared / (spread + 1e-300), 1.0)
        columns = {"rmse": np.sqrt(squared), "r2": r2, "coverage": covered.mean(axis=(0, 2))}
        table = pd.DataFrame(columns, pd.Index(self._outputs, name="output"))
        poor = table[(table["r2"] < 0.7) | ((table["coverage"] < 0.7) & (table["r2"] < 0.9999))]
        if len(poor):
            warn(
                f"The emulator is poor for {listing(poor.index)}: it explains as little as {poor['r2'].min():.0%} of "
                f"the variance, and its 95% intervals cover as little as {poor['coverage'].min():.0%}. Add runs, or "
                "try kriging=RationalKriging(kernel='matern52'), with sigma=None if the simulator is noisy."
            )
        return table

    def __repr__(self) -> str:
        rows = f" on {len(self._rows)} rows" if self._rows is not None and self._inputs else ""
        return (
            f"Emulator of {listing(self._outputs)} from {len(self._held_out[0])} runs. "
            f"Inputs: {listing(self._inputs) or 'none'}{rows}. Parameters: {listing(self._parameters)}."
        )

    def _fit(self, X: pd.DataFrame, values: Array, kriging: Any, progressbar: bool) -> None:
        if len(values) < 3:
            raise ValueError(f"An emulator needs at least 3 runs, not {len(values)}.")
        spread = np.sqrt(values.var(axis=0).reshape(len(self._outputs), -1).mean(axis=1))
        size = np.abs(values).max(axis=0).reshape(len(self._outputs), -1).max(axis=1)
        scale = np.repeat(
            np.where(spread > 1e-13 * size, spread, size + 1e-300), values.shape[1] // len(spread)
        )
        self._components, scores = decompose(values, scale)
        if values.shape[1] > 1 and kriging.get_params().get("sigma"):
            raise ValueError(
                "With several outputs kriging's sigma must be 0 or None: it acts on their components."
            )
        self._models, held_out = [], []
        # A curve may be given as many rows with one η. Each is then no test of the others.
        setting = np.unique(X[self._parameters], axis=0, return_inverse=True)[1]
        grouped = 2 <= setting.max() < len(X) - 1
        with progress("Fitting the emulator", scores.shape[1], progressbar) as bar:
            for score in scores.T:
                # Components share one design, so only a lone output may thin its clusters.
                lone = scores.shape[1] == 1
                fitted = clone(kriging)._fit(X, score, progressbar and lone, thin=lone)
                if isinstance(kriging, RationalKriging) and kriging.theta is None:
                    theta = bridging_theta(fitted._posterior, self._probes(X.to_numpy()))
                    fitted = fitted if theta is None else clone(kriging).set_params(theta=theta).fit(X, score)
                self._models.append(fitted._posterior)
                whole = grouped and not fitted._posterior.limit and fitted._kept.all()
                held_out.append(leave_groups_out(fitted._posterior, setting) if whole else fitted.loo())
                bar.update()
        self._held_out = [values.copy(), *np.transpose(held_out, (1, 2, 0))]

    def _probes(self, X: Array) -> Array:
        """The runs' inputs, with parameters from all over their range."""
        low, high = self._ranges[:, -len(self._parameters) :]
        inputs = X[np.linspace(0, len(X) - 1, 128).astype(int), : -len(low)]
        return np.hstack([inputs, low + (high - low) * sobol(128, len(low))])

    def _leave_one_out(self) -> tuple[Array, Array, Array]:
        """The runs' values, and their means and sds from the other runs, as (run, output, row)."""
        (values, mean, sd), parts = self._held_out, self._components
        sd = np.sqrt(np.minimum(sd, 1e130) ** 2 @ parts.loadings**2 + parts.leftover)
        shape = (len(values), len(self._outputs), -1)
        return values.reshape(shape), (parts.centre + mean @ parts.loadings).reshape(shape), sd.reshape(shape)

    def _bind(
        self, x: Table | None, rows: Array, parameters: Parameters, y: Table, quiet: bool = False
    ) -> Emulated:
        return bind(self, x, rows, parameters, y, quiet)

    def _state(self) -> dict[str, Any] | None:
        """All of it as lists and arrays. None if its kriging holds a user's function."""
        first = self._models[0]
        if callable(first.trend) or first.kernel not in KERNELS.values():
            return None
        plain = ("inputs", "parameters", "outputs", "named", "rows", "ranges", "held_out")
        return {
            "plain": {name: getattr(self, f"_{name}") for name in plain},
            "components": asdict(self._components),
            "kriging": [first.kernel.name, first.trend, [dict(model.arrays()) for model in self._models]],
        }

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Self:
        self, (kernel, trend, models) = cls.__new__(cls), state["kriging"]
        vars(self).update({f"_{name}": value for name, value in state["plain"].items()})
        self._components = Components(**state["components"])
        self._models = [Posterior(KERNELS[kernel], trend, **arrays) for arrays in models]
        return self


def _checked(kriging: Any) -> Any:
    if kriging is not None and not isinstance(kriging, RationalKriging | OrdinaryKriging | LimitKriging):
        raise TypeError(f"kriging must be an estimator such as rkcal.OrdinaryKriging(), not {kriging!r}.")
    kriging = RationalKriging() if kriging is None else kriging
    kriging._options()
    return kriging


def _sorted_correlation(parameters: Parameters) -> list[Any] | None:
    if parameters.priors.coupling is None:
        return None
    order = np.argsort(parameters.names)
    return parameters.priors.correlation[np.ix_(order, order)].tolist()


def _flattened(eta: Any) -> dict[str, Any]:
    """A dict of parameters, with any arrays split into their elements."""
    shapes = {str(name): np.shape(value) for name, value in eta.items()}
    names = Parameters(read_eta(None).priors, shapes, True).names
    return dict(zip(names, np.concatenate([np.ravel(value) for _, value in eta.items()]), strict=True))
