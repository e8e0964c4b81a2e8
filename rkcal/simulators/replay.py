"""Run a tape in NumPy, one array operation for all the steps that are alike and ready together.

A pass over hundreds of experiments then costs little more than one, with nothing to compile or import.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from rkcal.core import Array, Index
from rkcal.simulators.tracing import OPERATIONS, Tape

_BATCH_NUMBERS = 4_000_000


class _Stage(NamedTuple):
    operation: Callable[..., Array]
    operands: tuple[Index, ...]
    results: slice


class Replay:
    """A map from η, one in each row, to f's stacked values."""

    def __init__(self, tape: Tape) -> None:
        operations, *operands = tape.steps.T
        depths = [0] * len(operations)
        for step, (operation, left, right) in enumerate(tape.steps.tolist()):
            if operation:
                depths[step] = 1 + max(depths[left], depths[right])
        keys = np.array(depths) * len(OPERATIONS) + operations
        order = np.argsort(keys, kind="stable")  # η and the constants stay first
        place = np.argsort(order)
        starts = [*(np.flatnonzero(np.diff(keys[order])) + 1).tolist(), len(order)]
        self._constants = tape.constants[order[: starts[0]]]
        self._results = place[tape.results.T.ravel()]
        self._length = len(order)
        self.stages = []
        for start, stop in pairwise(starts):
            steps = order[start:stop]
            name = OPERATIONS[operations[steps[0]]]
            function = getattr(np if hasattr(np, name) else special, name)
            own = tuple(place[operand[steps]] for operand in operands[: function.nin])
            self.stages.append(_Stage(function, own, slice(start, stop)))

    def __call__(self, etas: Array) -> Array:
        size = max(_BATCH_NUMBERS // self._length, 1)
        return np.vstack(
            [self._batch(etas[start : start + size]) for start in range(0, max(len(etas), 1), size)]
        )

    def _batch(self, etas: Array) -> Array:
        trace = np.empty((self._length, len(etas)))
        trace[: len(self._constants)] = self._constants[:, None]
        trace[: etas.shape[1]] = etas.T
        with np.errstate(all="ignore"):
            for operation, operands, results in self.stages:
                operation(*(trace.take(operand, axis=0) for operand in operands), out=trace[results])
        return trace.take(self._results, axis=0).T
