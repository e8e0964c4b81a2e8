"""Find out, in a few calls, whether f works, what it is written in, and whether it can be taped."""

import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rkcal._tables import Table
from rkcal.core import Array
from rkcal.core.sequence import sobol
from rkcal.core.sites import Sites
from rkcal.priors.reading import Parameters, is_symbolic
from rkcal.simulators.function import Function, as_columns
from rkcal.simulators.tracing import Recorder, Tape


def trial_values(parameters: Parameters, n: int) -> Array:
    """The prior's median, and then other values of η."""
    priors = parameters.priors
    return np.vstack([priors.median, priors.from_unit(sobol(n - 1, len(priors.free)))])


def _holds_symbols(returned: Any) -> bool:
    if isinstance(returned, Mapping | list | tuple):
        return any(map(_holds_symbols, returned.values() if isinstance(returned, Mapping) else returned))
    if isinstance(returned, np.ndarray | pd.Series | pd.DataFrame):
        array = np.asarray(returned)
        return array.dtype == object and any(map(is_symbolic, array.flat))
    return is_symbolic(returned)


def checked_function(f: Any, parameters: Parameters, x: Table | None, y: Table, sites: Sites) -> Function:
    """Refuse an f that works nowhere, returns the wrong shape, or mixes its rows."""
    function = Function(f, parameters, x, y.names)
    needed = np.zeros((len(sites.rows), len(y.names)), dtype=bool)
    np.logical_or.at(needed, sites.of_row, ~np.isnan(y.values))
    first: tuple[str, Exception | None] | None = None
    for eta in trial_values(parameters, 17):
        where, start = parameters.describe(eta), time.perf_counter()
        try:
            with np.errstate(all="ignore"):
                returned = function.raw(sites.rows, eta)
                if _holds_symbols(returned):
                    function = replace(function, symbolic=True)
                    call, start = function.strict(sites.rows), time.perf_counter()
                    returned = call(eta)
        except Exception as error:
            first = first or (f"at {where} it raised {error!r}", error)
            continue
        seconds = time.perf_counter() - start
        values = as_columns(returned, len(sites.rows), y.names)[0]
        bad = ~np.isfinite(values) & needed
        if not bad.any():
            if x is not None and not np.array_equal(x.values, sites.rows):
                _check_rows(function, x.values, sites, eta, values)
            return replace(function, seconds=seconds)
        row = y.index[bad[sites.of_row].any(axis=1).argmax()]
        first = first or (f"at {where} it returned NaN or inf for row {row}", None)
    assert first is not None
    raise ValueError(
        f"f failed at every value of eta that was tried: {first[0]}. It is called on the distinct rows of x, "
        "in sorted order."
    ) from first[1]


def _check_rows(function: Function, rows: Array, sites: Sites, eta: Array, values: Array) -> None:
    probe = function.fresh()
    given = probe.at(rows)(eta)
    if given is None:  # an ODE solver may well refuse repeated or unsorted times
        return
    tolerance = 1e-4 * np.ptp(values, axis=0) + 1e-9 * np.abs(values).max(axis=0)
    apart = np.abs(given - values[sites.of_row])
    if (apart > tolerance).any() and (again := probe.at(sites.rows)(eta)) is not None:
        tolerance = tolerance + 20 * np.abs(again - values).max(axis=0)  # f may be random
    if (apart > tolerance).any():
        raise ValueError(
            "f gives a row another value when the other rows change, but each value must depend on its own row "
            "of x alone: f is called on the distinct rows, sorted, and on new points. Put whatever else varies "
            "from row to row into a column of x, and compute constants such as x.mean() outside f."
        )


def agrees(function: Function, rows: Array, other: Callable[[Array], Array]) -> bool:
    """Whether another form of f gives f's own values, wherever in the prior that has any."""
    plain, matched = function.fresh().at(rows, slice(0)), 0
    for eta in trial_values(function.parameters, 7):
        values = plain(eta)
        if values is not None:
            size = np.abs(values, where=np.isfinite(values), out=np.zeros_like(values)).max(axis=0)
            with np.errstate(all="ignore"):
                if not np.allclose(other(eta) / (size + 1e-300), values / (size + 1e-300), 0, 1e-9, True):
                    return False
            matched += 1
    return matched > 1


def record(function: Function, rows: Array) -> Tape | None:
    """f on these rows as a tape that matches it; None if f is a black box."""
    from rkcal.compiled.entries import forward

    recorder = Recorder()
    eta = recorder.lift(np.zeros(len(function.parameters.priors)))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about the tracer, not about the user's numbers
            if function.symbolic:
                from rkcal.simulators.symbolic import replay

                returned = replay(function, rows, eta)
            else:
                returned = function.raw(rows, eta)
        tape = recorder.finish(as_columns(recorder.structure(returned), len(rows), function.outputs)[0])
    except Exception:
        return None
    matches = agrees(function, rows, lambda eta: forward(tape.steps, tape.constants, eta)[tape.results, 0])
    return tape if matches else None
