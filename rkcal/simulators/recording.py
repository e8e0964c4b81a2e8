"""Record f on a tape."""

from functools import partial

import numpy as np

from rkcal.core import Array, Mask
from rkcal.simulators.agreement import Agreement
from rkcal.simulators.function import Function
from rkcal.simulators.isolation import isolated
from rkcal.simulators.replay import Replay
from rkcal.simulators.returned import as_columns
from rkcal.simulators.tracing import Recorder, Tape

_MOST_OPERATIONS_OF_SERIES = 50_000  # a few seconds' recording of a loop over the rows


def record(function: Function, rows: Array) -> Tape | None:
    """f on these rows as a tape that matches it across the prior; None if f is a black box."""
    tape = _written(function, rows)
    if tape is None or not tape_agreement(function, rows, tape, needed=False).over_prior():
        return None
    return tape


def record_replay(function: Function, rows: Array) -> Replay | None:
    """The same, to be run in NumPy. That would take a series one row at a time, more slowly than f does."""
    tape = None if function.series else _written(function, rows)
    if tape is None:
        return None
    replay = Replay(tape)
    return replay if replay_agreement(function, rows, replay, needed=False).over_prior() else None


def replay_agreement(function: Function, rows: Array, replay: Replay, needed: Mask | bool) -> Agreement:
    return Agreement(function, rows, needed, lambda eta: replay(eta[None])[0])


def _written(function: Function, rows: Array) -> Tape | None:
    def write(recorder: Recorder) -> Tape:
        eta = recorder.lift(np.zeros(len(function.parameters.priors)))
        returned = recorder.structure(function.traced(rows, eta))
        return recorder.finish(as_columns(returned, len(rows), function.outputs).values)

    most = _MOST_OPERATIONS_OF_SERIES if function.series else np.inf
    return isolated(function.f, partial(Recorder, most), write)


def tape_agreement(function: Function, rows: Array, tape: Tape, needed: Mask | bool) -> Agreement:
    """The comparison of a tape with the f that it records."""
    from rkcal.compiled.entries import forward  # Numba is slow to import, and `fit()` does without it

    stacked_results = tape.results.T.ravel()
    return Agreement(
        function, rows, needed, lambda eta: forward(tape.steps, tape.constants, eta)[stacked_results, 0]
    )
