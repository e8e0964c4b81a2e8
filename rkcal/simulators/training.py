"""The runs that an emulator learns from: read from the user's table, or made over a design."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from rkcal._feedback import check_count, listing
from rkcal._tables import Table, column_labels, pair_rows, read_numbers_or_times, read_table, select_columns
from rkcal.core import Array
from rkcal.core.sites import find_sites
from rkcal.kriging.fitting import MOST_SITES
from rkcal.priors.reading import Parameters
from rkcal.simulators.designs import purpose_of, sobol_design
from rkcal.simulators.fitted_emulator import Domain, Named
from rkcal.simulators.function import UntriedFunction
from rkcal.simulators.keeper import Keeper
from rkcal.simulators.runs import FEWEST_RUNS, Job, run_design
from rkcal.simulators.store import Run, Store

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from distributed import Client

_RUNS_PER_PARAMETER = 20
# A design stands for its priors between these quantiles, even where no run fell so far out.
_COVERED_QUANTILES = (0.01, 0.99)


class TrainingSet(NamedTuple):
    domain: Domain
    X: pd.DataFrame  # the kriging's inputs, with a row for each run
    values: Array  # each run's stacked outputs


def read_runs(runs: object, inputs: object, parameters: object, outputs: object) -> TrainingSet:
    """From a table with a row for each run, and the label or labels of each kind of column."""
    labels = column_labels(runs)
    if labels is None:
        raise TypeError(f"runs must be a DataFrame with one row per run, not {type(runs).__name__}.")
    input_names, parameter_names, output_names = map(_names, (inputs, parameters, outputs))
    if not (parameter_names and output_names):
        raise ValueError(f"Name the parameters and outputs among the columns {listing(labels)}.")
    names = input_names + parameter_names + output_names
    twice = sorted({name for name in names if names.count(name) > 1})
    if twice:
        raise ValueError(f"{listing(map(repr, twice))} is named twice among inputs, parameters and outputs.")
    table = _finite(read_table(select_columns(runs, names, "runs"), "runs"))
    X, values = np.hsplit(table.values, [-len(output_names)])
    domain = Domain(input_names, parameter_names, output_names, Named(True, True, True), None, _ranges(X))
    return TrainingSet(domain, pd.DataFrame(X, table.index, input_names + parameter_names), values)


def design_size(parameters: Parameters, n_runs: int | None) -> int:
    """`n_runs` or its default, once it is clear that such a design can be made."""
    priors = parameters.priors
    if not len(priors.free) or not all(prior.proper for prior in priors.each):
        raise ValueError("eta needs at least one free parameter, and proper priors to spread the runs over.")
    if n_runs is None:
        n_runs = _RUNS_PER_PARAMETER * len(priors.free)
    check_count("n_runs", n_runs, least=FEWEST_RUNS)
    if n_runs > MOST_SITES:
        raise ValueError(f"n_runs is limited to {MOST_SITES:,}, not {n_runs:,}.")
    return n_runs


@contextmanager
def make_runs(
    f: Callable[..., object],
    x: object,
    parameters: Parameters,
    n_runs: int,
    executor: "Executor | Client | None",
    folder: str | os.PathLike[str] | None,
    random_seed: int | np.random.Generator | None,
    progressbar: bool,
) -> Iterator[TrainingSet]:
    """Run f on the distinct rows of x over a Sobol design, taking what it can from a store in `folder`.

    Use the runs in a `with` block. Until it ends, Ctrl-C or an error saves them even without a `folder`.
    """
    table = None if x is None else _finite(read_numbers_or_times(x, "x"))
    rows = (
        np.empty((1, 0))
        if table is None
        else find_sites(table.values, keep_close_rows=True, exact=table.timed).rows
    )
    job = Job(UntriedFunction(f, parameters, table), rows)
    if table is not None and table.clocks:
        rows = rows + table.origins

    purpose = purpose_of(parameters, table, job.rows)
    keeper = Keeper(lambda where, seed, chosen: Store(where, purpose, seed, chosen), folder, random_seed)
    with keeper.rescuing():
        runs = run_design(job, sobol_design(parameters, n_runs, keeper.seed), executor, keeper, progressbar)
        yield _training_set(runs, parameters, table, rows)


def _training_set(runs: list[Run], parameters: Parameters, table: Table | None, rows: Array) -> TrainingSet:
    """From successful runs on the distinct `rows` of x, which is `table`."""
    X = pd.DataFrame([run.eta for run in runs], [run.index for run in runs])[parameters.names]
    values = np.array([run.values.T.ravel() for run in runs if run.values is not None])
    priors = parameters.priors
    covered = [priors.from_unit(np.full((1, len(priors.free)), u)) for u in _COVERED_QUANTILES]
    domain = Domain(
        inputs=[] if table is None else table.names,
        parameters=parameters.names,
        outputs=runs[0].outputs or [f"y{k}" for k in range(values.shape[1] // len(rows))],
        named=Named(table is not None and bool(table.labels), parameters.named, bool(runs[0].outputs)),
        rows=rows,
        ranges=np.hstack([_ranges(rows), _ranges(np.vstack([X, *covered]))]),
        times={} if table is None else {table.names[j]: clock.noun for j, clock in table.clocks.items()},
    )
    return TrainingSet(domain, X, values)


def _names(labels: Any) -> list[str]:
    """From None, one column's label, or several."""
    if labels is None:
        return []
    return [str(label) for label in labels] if np.ndim(labels) else [str(labels)]


def _finite(given: Table) -> Table:
    (table,) = pair_rows(given)
    table.refuse_units("An emulator keeps no units")
    table.require_finite()
    return table


def _ranges(points: Array) -> Array:
    return np.array([points.min(axis=0), points.max(axis=0)])
