"""Find out, in a few calls, whether f works, and what it is written in."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from rkcal._tables import Table
from rkcal.core import Array
from rkcal.core.sequence import sobol
from rkcal.core.sites import Sites
from rkcal.priors.reading import Parameters, is_symbolic
from rkcal.simulators.function import Function
from rkcal.simulators.returned import as_columns
from rkcal.simulators.symbolic import SymbolicFunction

# f may fail over much of its prior, so it gets this many values of η at which to work once.
_TRIALS_TO_WORK = 17
# Another form of f is compared with it at this many, and may differ by rounding alone.
_ROUNDING = 1e-9  # of an output's largest value
# An adaptive solver's answer moves a little with the other rows, and a random f's moves anyway.
_SOLVER_ERROR = 1e-4  # of an output's range
_NOISE_MARGIN = 20  # times the difference between two identical calls


class _Failure(NamedTuple):
    description: str
    cause: Exception | None


def trial_values(parameters: Parameters, n: int) -> Array:
    """n values of η, in rows: the prior's median, and then others spread over the prior."""
    priors = parameters.priors
    return np.vstack([priors.median, priors.from_unit(sobol(n - 1, len(priors.free)))])


def checked_function(
    f: Callable[..., object], parameters: Parameters, x: Table | None, y: Table, sites: Sites
) -> Function:
    """f, timed and of the right class. One that works nowhere, has the wrong shape or mixes rows is refused."""
    function = Function(f, parameters, x, y.names)
    needed = np.zeros((len(sites.rows), len(y.names)), dtype=bool)
    np.logical_or.at(needed, sites.of_row, ~np.isnan(y.values))
    failures = []
    for eta in trial_values(parameters, _TRIALS_TO_WORK):
        where = parameters.describe(eta)
        start = time.perf_counter()
        try:
            with np.errstate(all="ignore"):
                returned = function.raw(sites.rows, eta)
                if _holds_symbols(returned):
                    function = SymbolicFunction(f, parameters, x, y.names)
                    call = function.strict(sites.rows)
                    start = time.perf_counter()  # the graph is built only once, so that does not count
                    returned = call(eta)
        except Exception as error:
            failures.append(_Failure(f"at {where} it raised {error!r}", error))
            continue
        seconds = time.perf_counter() - start
        values = as_columns(returned, len(sites.rows), y.names).values
        bad = ~np.isfinite(values) & needed
        if not bad.any():
            if x is not None and not np.array_equal(x.values, sites.rows):
                _check_rows_are_independent(function, x.values, sites, eta, values)
            return replace(function, seconds=seconds)
        row = y.index[bad[sites.of_row].any(axis=1).argmax()]
        failures.append(_Failure(f"at {where} it returned NaN or inf for row {row}", None))
    raise ValueError(
        f"f failed at every value of eta that was tried: {failures[0].description}. It is called on the "
        "distinct rows of x, in sorted order."
    ) from failures[0].cause


def _holds_symbols(returned: object) -> bool:
    """Whether there is a PyTensor variable anywhere in what f returned."""
    if isinstance(returned, Mapping):
        return any(map(_holds_symbols, returned.values()))
    if isinstance(returned, list | tuple):
        return any(map(_holds_symbols, returned))
    if isinstance(returned, np.ndarray | pd.Series | pd.DataFrame):
        array = np.asarray(returned)
        return array.dtype == object and any(map(is_symbolic, array.flat))
    return is_symbolic(returned)


def untallied(function: Function, rows: Array, needed: bool) -> Callable[[Array], Array | None]:
    """The map from η to f's (rows, outputs) matrix, or to None. Its failures are not held against f."""
    call = function.fresh().guarded(rows, needed)

    def matrix(eta: Array) -> Array | None:
        stacked = call(eta)
        return None if stacked is None else stacked.reshape(-1, len(rows)).T

    return matrix


def _check_rows_are_independent(
    function: Function, rows: Array, sites: Sites, eta: Array, on_sites: Array
) -> None:
    """Refuse an f whose values on the user's own `rows` are not those that it gave `on_sites`."""
    on_rows = untallied(function, rows, needed=True)(eta)
    if on_rows is None:  # an ODE solver may well refuse repeated or unsorted times
        return
    tolerance = _SOLVER_ERROR * np.ptp(on_sites, axis=0) + _ROUNDING * np.abs(on_sites).max(axis=0)
    difference = np.abs(on_rows - on_sites[sites.of_row])
    if (difference > tolerance).any():
        again = untallied(function, sites.rows, needed=True)(eta)
        if again is not None:
            tolerance = tolerance + _NOISE_MARGIN * np.abs(again - on_sites).max(axis=0)
    if (difference > tolerance).any():
        raise ValueError(
            "f gives a row another value when the other rows change, but each value must depend on its own row "
            "of x alone: f is called on the distinct rows, sorted, and on new points. Put whatever else varies "
            "from row to row into a column of x, and compute constants such as x.mean() outside f."
        )
