"""An f that has been recorded on a tape, so that compiled code can run and differentiate it."""

from collections.abc import Callable
from typing import Self

import numpy as np

from rkcal.core import Array, Mask
from rkcal.simulators.interface import NO_COVARIANCE, DifferentiableResponse, Moments, Probes, Tally
from rkcal.simulators.tracing import Tape, constant_tape


class TracedResponse(DifferentiableResponse):
    """Runs `tape`, and calls f only through `agrees_at`, which compares the two.

    Where a `needed` stacked value is not finite, `tally` gets a failure at the η that `describe` words.
    """

    def __init__(
        self,
        tape: Tape,
        needed: Mask | bool,
        tally: Tally,
        describe: Callable[[Array], str],
        agrees_at: Callable[[Probes], bool],
    ) -> None:
        from rkcal.compiled import entries  # Numba is slow to import, and `fit()` does without it

        self.tape = tape
        self._forward = entries.forward
        self._results_at_each = entries.results_at_each
        self._backward = entries.backward
        self._stacked_results = tape.results.T.ravel()
        self._needed = np.flatnonzero(np.broadcast_to(needed, self._stacked_results.shape))
        self._tally = tally
        self._describe = describe
        self._agrees_at = agrees_at

    @classmethod
    def constant(cls, n_parameters: int, values_by_row_and_output: Array) -> Self:
        """The response of an f with no free η, from its values. It cannot fail."""
        return cls(constant_tape(n_parameters, values_by_row_and_output), False, Tally(), str, lambda _: True)

    def agrees_at(self, probes: Probes) -> bool:
        return self._agrees_at(probes)

    def values(self, eta: Array) -> Array | None:
        moments = self.moments(eta)
        return None if moments is None else moments.values

    def values_at_each(self, etas: Array, size: int) -> Array:
        tape = self.tape
        values = self._results_at_each(
            tape.steps, tape.constants, self._stacked_results, np.array(etas, order="C")
        )
        for row in np.flatnonzero(~np.isfinite(values[:, self._needed]).all(axis=1)):
            self._tally.fail(self._describe(etas[row]))
            values[row] = np.nan
        return values

    def moments(self, eta: Array) -> Moments | None:
        steps = self.tape.steps
        results = self._stacked_results
        trace = self._forward(steps, self.tape.constants, eta)
        values = trace[results, 0]
        if not np.isfinite(values[self._needed]).all():
            self._tally.fail(self._describe(eta))
            return None

        def pullback(values_bar: Array, covariance_bar: Array) -> Array:
            return self._backward(steps, trace, results, values_bar)[: len(eta)]

        return Moments(values, NO_COVARIANCE, pullback)
