"""Find out, in a few calls, whether f works, and what it is written in."""

import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from rkcal._feedback import listing, warn
from rkcal._tables import Table
from rkcal._tables.wrappers import is_wrapped
from rkcal.core import Array
from rkcal.core.sequence import sobol
from rkcal.core.sites import Sites
from rkcal.priors.reading import Parameters, is_symbolic
from rkcal.simulators.function import Function
from rkcal.simulators.own_types import OwnTypes, choices, typed_columns
from rkcal.simulators.returned import as_columns
from rkcal.simulators.symbolic import SymbolicFunction

# f may fail over much of its prior, so it gets this many values of η at which to work once.
_TRIALS_TO_WORK = 17
_TRIALS_OF_EVERY_CHOICE = 3  # of types; after these, only floats alone and all of the user's own are tried
_TOO_SLOW_TO_PROBE = 1.0  # seconds for a call. Such an f is spared the checks that need further calls.
# Another form of f is compared with it at this many, and may differ by rounding alone.
_ROUNDING = 1e-9  # of an output's largest value
# An adaptive solver's answer moves a little with the other rows, and a random f's moves anyway.
_SOLVER_ERROR = 1e-4  # of an output's range
_NOISE_MARGIN = 20  # times the difference between two identical calls
_TIMES_AS_GIVEN = (
    " It gets dates and durations as you gave them. For numbers, subtract a fixed date and divide by "
    "np.timedelta64(1, 'D')."
)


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
    """f, timed, of the right class and with the types that it needs.

    One that works nowhere, has the wrong shape or mixes rows is refused. A slow one is called only until it works.
    """
    plain = Function(f, parameters, x, y.names, units=y.units, series=sites.series)
    needed = np.zeros((len(sites.rows), len(y.names)), dtype=bool)
    np.logical_or.at(needed, sites.of_row, ~np.isnan(y.values))
    failures = []
    for eta, own_types in _trials(plain):
        where = parameters.describe(eta)
        try:
            function, returned = _timed_call(replace(plain, own_types=own_types), sites.rows, eta)
        except Exception as error:
            failures.append(_Failure(f"at {where} it raised {error!r}", error))
            continue
        values = as_columns(returned, len(sites.rows), y.names, y.units, quiet=False).values
        bad = ~np.isfinite(values) & needed
        if not bad.any():
            if function.seconds > _TOO_SLOW_TO_PROBE:
                return function
            if x is not None and not np.array_equal(x.values, sites.rows):
                _check_rows_are_independent(function, x.values, sites, eta, values)
            return _with_sound_types(function, sites.rows, eta, values)
        row = y.index[(bad[sites.of_row] & ~np.isnan(y.values)).any(axis=1).argmax()]
        failures.append(_Failure(f"at {where} it returned NaN or inf for row {row}", None))
    rows = "the whole of x, in the given order" if sites.series else "the distinct rows of x, in sorted order"
    times = "" if x is None or not x.clocks else _TIMES_AS_GIVEN
    raise ValueError(
        f"f failed at every value of eta that was tried: {failures[0].description}. It is called on {rows}.{times}"
    ) from failures[0].cause


def _trials(function: Function) -> Iterator[tuple[Array, OwnTypes]]:
    """Each η to try, with each choice of types. At every η floats come first, and so are preferred."""
    every_choice = choices(function.x, function.parameters.whole_numbers)
    extremes = list(dict.fromkeys([every_choice[0], every_choice[-1]]))
    for trial, eta in enumerate(trial_values(function.parameters, _TRIALS_TO_WORK)):
        for own_types in every_choice if trial < _TRIALS_OF_EVERY_CHOICE else extremes:
            yield eta, own_types


def _timed_call(function: Function, rows: Array, eta: Array) -> tuple[Function, object]:
    """The function, with its time and of the class that it turns out to need, and what it returned."""
    start = time.perf_counter()
    with np.errstate(all="ignore"):
        returned = function.raw(rows, eta)
        if _holds_symbols(returned):
            function = SymbolicFunction(**{one.name: getattr(function, one.name) for one in fields(function)})
            call = function.strict(rows)
            start = time.perf_counter()  # the graph is built only once, so that does not count
            returned = call(eta)
    return replace(function, seconds=time.perf_counter() - start), returned


def _holds_symbols(returned: object) -> bool:
    """Whether there is a PyTensor variable anywhere in what f returned."""
    if isinstance(returned, Mapping):
        return any(map(_holds_symbols, returned.values()))
    if isinstance(returned, list | tuple):
        return any(_holds_symbols(entry) for entry in returned if not isinstance(entry, float))
    if isinstance(returned, np.ndarray | pd.Series | pd.DataFrame) and not is_wrapped(returned):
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


def _with_sound_types(function: Function, rows: Array, eta: Array, values: Array) -> Function:
    """Categories of numbers or booleans become floats if f then gives other `values`.

    It does so where it adds two booleans, or writes its answer into an array of their type. A column that `per` or
    `pooled` names stays as it is unless that has happened, since f may look its levels up by their text.
    """
    categories = {} if function.x is None else function.x.categories
    typed = [categories[j] for j in function.own_types.columns if j in categories]
    if typed:
        others = tuple(j for j in function.own_types.columns if j not in categories)
        on_floats = replace(function, own_types=function.own_types._replace(columns=others))
        only_named = all(category.by_request for category in typed)
        elsewhere = trial_values(function.parameters, _TRIALS_OF_EVERY_CHOICE)[-1]  # a median may be whole
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about calls that the user did not ask for
            own_call, float_call = (untallied(one, rows, needed=False) for one in (function, on_floats))
            other = float_call(eta)
            if other is not None and np.isfinite(other[np.isfinite(values)]).all():
                pairs = [(values, other), (own_call(elsewhere), float_call(elsewhere))]
                if any(_is_spoilt(*pair, only_if_whole=only_named) for pair in pairs):
                    function, values = on_floats, other
    _check_floats_change_nothing(function, rows, eta, values)
    return function


def _is_spoilt(own: Array | None, on_floats: Array | None, only_if_whole: bool) -> bool:
    """Whether f's values on the user's `own` types differ from those on floats."""
    if own is None or on_floats is None or np.allclose(own, on_floats, atol=0, equal_nan=True):
        return False
    return not only_if_whole or np.array_equal(own, np.trunc(own), equal_nan=True)


def _check_floats_change_nothing(function: Function, rows: Array, eta: Array, values: Array) -> None:
    """Warn if f, which gave `values`, gives others when x has all of the user's own types."""
    x = function.x
    if x is None:
        return
    booleans = [j for j, category in x.categories.items() if category.boolean]
    columns = tuple(sorted({*typed_columns(x), *booleans, *function.own_types.columns}))
    if columns == function.own_types.columns:
        return
    typed = replace(function, own_types=function.own_types._replace(columns=columns))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about a call that the user did not ask for
        other = untallied(typed, rows, needed=False)(eta)
    if other is None:  # f counts on floats
        return
    finite = np.isfinite(values) & np.isfinite(other)
    if np.array_equal(other[finite], np.trunc(other[finite])) and not np.allclose(values[finite] % 1, 0):
        return  # f counts on floats here too: it wrote its answer into an array of x's type
    tolerance = _SOLVER_ERROR * np.abs(values[finite]).max(initial=0)
    difference = np.abs(other[finite] - values[finite]).max(initial=0)
    if difference <= tolerance:
        return
    again = untallied(function, rows, needed=False)(eta)
    if again is None or difference <= _NOISE_MARGIN * np.abs(again[finite] - values[finite]).max():
        return
    names = listing(x.title(j) for j in columns if j not in function.own_types.columns)
    warn(
        f"f gives other values when {names} holds floats than when it holds your integers or booleans, and "
        "it gets floats. If that is right, pass x as floats. If not, convert inside f, with .astype(int) or "
        ".astype(bool)."
    )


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
            "from row to row into a column of x, and compute constants such as x.mean() outside f. If f steps "
            "through the rows, as a simulator driven by rain or a heater does, use series=True."
        )
