"""Record f on a tape, and hold any other form of f to f itself."""

import warnings
from collections.abc import Callable

import numpy as np

from rkcal.core import Array
from rkcal.simulators.function import Function
from rkcal.simulators.probing import trial_values, untallied
from rkcal.simulators.returned import as_columns
from rkcal.simulators.tracing import Recorder, Tape

_TRIALS_TO_AGREE = 7
_ROUNDING = 1e-9  # of an output's largest value


def agrees(function: Function, rows: Array, other: Callable[[Array], Array]) -> bool:
    """Whether `other`, from η to a (rows, outputs) matrix, gives f's values wherever in the prior f has any."""
    plain = untallied(function, rows, needed=False)
    matches = 0
    for eta in trial_values(function.parameters, _TRIALS_TO_AGREE):
        values = plain(eta)
        if values is None:
            continue
        size = np.abs(values, where=np.isfinite(values), out=np.zeros_like(values)).max(axis=0) + 1e-300
        with np.errstate(all="ignore"):
            if not np.allclose(other(eta) / size, values / size, rtol=0, atol=_ROUNDING, equal_nan=True):
                return False
        matches += 1
    return matches > 1


def record(function: Function, rows: Array) -> Tape | None:
    """f on these rows as a tape that matches it; None if f is a black box."""
    recorder = Recorder()
    eta = recorder.lift(np.zeros(len(function.parameters.priors)))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about the tracer, not about the user's numbers
            returned = function.traced(rows, eta)
        results = as_columns(recorder.structure(returned), len(rows), function.outputs).values
        tape = recorder.finish(results)
    except Exception:
        return None

    from rkcal.compiled.entries import forward  # Numba is slow to import, and `fit()` does without it

    def run_tape(eta: Array) -> Array:
        return forward(tape.steps, tape.constants, eta)[tape.results, 0]

    return tape if agrees(function, rows, run_tape) else None
