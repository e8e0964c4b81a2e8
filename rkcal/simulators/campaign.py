"""Runs of a calibration's own f, made batch by batch, so that each batch can be placed by those before it.

A campaign is resumed by making the same calls again. What the store has planned then wins over what is asked for, so
the planner need not be repeatable to the last digit, nor on another machine.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from rkcal._feedback import check_count, listing
from rkcal.core import Array, Mask
from rkcal.simulators.batch_store import BatchStore, Plan, Plans
from rkcal.simulators.designs import purpose_of, sobol_design
from rkcal.simulators.executors import check_executor, count_workers
from rkcal.simulators.function import Function
from rkcal.simulators.keeper import Keeper
from rkcal.simulators.levels import LevelFunction
from rkcal.simulators.returned import Columns, as_columns
from rkcal.simulators.runs import (
    FEWEST_RUNS,
    NOT_FINITE,
    Job,
    Runner,
    progress_of_runs,
    require_enough,
    warn_of_failures,
)
from rkcal.simulators.store import Run

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from distributed import Client

_SPARE_RUNS = 2  # beyond one for each free parameter: one for a plane's height, and one to check it


@dataclass(frozen=True, eq=False)
class _CalibrationJob(Job):
    """A run of a calibration's f. Where it can, it keeps f's own columns, which `from_simulator` expects in a store."""

    needed: Mask  # (rows, outputs)

    def _columns(self, eta: Array) -> Columns:
        function = self.function
        with np.errstate(all="ignore"):
            if function.symbolic or isinstance(function, LevelFunction):
                return Columns(function.strict(self.rows)(eta), list(function.outputs or ()))
            returned = function.raw(self.rows, eta)
        values = as_columns(returned, len(self.rows), function.outputs, function.units).values
        with suppress(ValueError, TypeError):  # some returns can be read only with y's names or units
            own = as_columns(returned, len(self.rows), None)
            if np.array_equal(self.as_y(own), values, equal_nan=True):
                return own
        return Columns(values, list(function.outputs or ()))

    def _is_usable(self, columns: Columns) -> bool:
        return bool(np.isfinite(self.as_y(columns)[self.needed]).all())

    def as_y(self, columns: Columns) -> Array:
        """The columns that y has, in its order, with NaN for whatever is not finite."""
        values, names = columns
        labelled = values if names is None else dict(zip(names, values.T, strict=True))
        chosen = as_columns(labelled, len(self.rows), self.function.outputs).values
        return np.where(np.isfinite(chosen), chosen, np.nan)


class Campaign:
    """Call `first_batch` once, and then `next_batch` until it returns nothing or the runs are enough.

    Both return their runs in order, failed ones included. The runs are numbered through all batches, and their values
    have y's columns and units.
    """

    def __init__(
        self,
        job: _CalibrationJob,
        runner: Runner,
        keeper: Keeper[BatchStore],
        plans: Plans,
        n_runs: int,
        workers: int,
    ) -> None:
        self.seed = keeper.seed
        self.workers = workers  # how many runs can be made at once
        self.runs: list[Run] = []  # of all batches so far
        self._job = job
        self._parameters = job.function.parameters
        self._runner = runner
        self._store = keeper.store
        self._plans = plans
        self._n_runs = n_runs

    @property
    def remaining(self) -> int:
        """How many more runs there may be."""
        return self._n_runs - len(self.runs)

    def first_batch(self, size: int) -> list[Run]:
        """The start of the Sobol design: `size` runs, or more if the store has more or too few of them work."""
        check_count("size", size)
        assert not self.runs
        if self._plans.first_size is None:
            self._plans.first_size = int(size)
        self._write_plans()
        if self._store is not None:
            self._store.forget_if_all_failed()
        design = sobol_design(self._parameters, self._n_runs, self.seed)[: self._plans.first_end]
        stored = 0 if self._store is None else self._store.extent()
        self._run(design[: self._plans.first_end or max(self._plans.first_size, stored)])
        enough = max(FEWEST_RUNS, len(self._parameters.priors.free) + _SPARE_RUNS)
        while len(self.runs) < len(design) and not self._runner.hopeless:
            lacking = enough - sum(not run.error for run in self.runs)
            if lacking <= 0:
                break
            self._run(design[len(self.runs) :][:lacking])
        require_enough(self.runs, self._store)
        return list(self.runs)

    def next_batch(self, etas: Array) -> list[Run]:
        """The runs at the rows of `etas`, unless the store has another plan, and as far as `remaining` allows."""
        assert self.runs
        start = len(self.runs)
        if self.remaining and start not in self._plans.later and len(etas):
            names = self._parameters.names
            if np.shape(etas)[1:] != (len(names),) or not np.isfinite(etas).all():
                raise ValueError(f"Each run needs a finite value for each of {listing(names)}.")
            rows = np.asarray(etas, dtype=float).tolist()
            self._plans.later[start] = [dict(zip(names, row, strict=True)) for row in rows]
            self._write_plans()
        return self._run(self._plans.later.get(start, [])[: self.remaining])

    def _write_plans(self) -> None:
        if self._store is not None:
            self._store.write_plans()

    def _run(self, plan: Plan) -> list[Run]:
        design = dict(enumerate(map(self._in_order, plan), len(self.runs)))
        stored = [
            self._as_y(run) for run in self._runner.stored(design)
        ]  # so that a wrong store costs no run
        runs = [self._as_y(run) for run in self._runner.run(design, stored)]
        self.runs += runs
        return runs

    def _in_order(self, eta: dict[str, float]) -> dict[str, float]:
        """A store may have been made with the parameters in another order."""
        return {name: eta[name] for name in self._parameters.names}

    def _as_y(self, run: Run) -> Run:
        run = replace(run, eta=self._in_order(run.eta))
        if run.values is None:
            return run
        try:
            values = self._job.as_y(Columns(run.values, run.outputs))
        except ValueError as error:
            raise ValueError(
                f"Run {run.index} in the store does not have the outputs of y: {error} If f has changed since "
                "it was stored, give store= another folder."
            ) from None
        if np.isnan(values[self._job.needed]).any():  # it was stored for data with other gaps
            return Run(run.index, run.eta, error=NOT_FINITE)
        return replace(run, values=values, outputs=list(self._job.function.outputs or ()))


@contextmanager
def open_campaign(
    function: Function,
    rows: Array,
    needed: Mask,
    n_runs: int,
    executor: "Executor | Client | None",
    store: str | os.PathLike[str] | None,
    random_seed: int | np.random.Generator | None,
    progressbar: bool,
) -> Iterator[Campaign]:
    """A campaign of at most `n_runs` calls of `function` on `rows`, which fail unless the `needed` values are finite.

    Until the block ends, Ctrl-C or an error saves the runs even without a `store`. At its end, any failures get one
    warning.
    """
    check_count("n_runs", n_runs, least=FEWEST_RUNS)
    check_executor(executor)
    workers = count_workers(executor)
    shape = (len(rows), len(function.outputs or ()))
    job = _CalibrationJob(function.fresh(), rows, np.broadcast_to(needed, shape))
    purpose = purpose_of(function.parameters, function.x, rows)
    units = [unit.text for unit in function.units or () if unit is not None]
    plans = Plans()

    def open_store(folder: object, seed: int, seed_is_chosen: bool) -> BatchStore:
        return BatchStore(folder, purpose, seed, seed_is_chosen, plans=plans, units=units)

    keeper = Keeper(open_store, store, random_seed)
    with keeper.rescuing():
        with progress_of_runs(n_runs, progressbar) as bar:
            campaign = Campaign(job, Runner(job, executor, keeper, bar), keeper, plans, int(n_runs), workers)
            yield campaign
            bar.total = len(campaign.runs)  # fewer may have been enough
        warn_of_failures(campaign.runs, keeper.store)
