"""An f that steps through a table, asked for only some of its rows.

Such rows are *numbered*: they have one more column than x, which holds their positions in the table. So they may be
sorted and batched like any others, and repeated ones stay apart.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from rkcal.core import Array, Index, Mask
from rkcal.simulators.differences import Values
from rkcal.simulators.interface import Response, Simulator, Tally


def numbered(table: Array) -> Array:
    return np.column_stack([table, np.arange(len(table))])


@dataclass(frozen=True, eq=False)
class _Part(Response):
    """Some of the stacked values of the whole table."""

    whole: Values
    stacked: Index
    needed: Mask | bool
    dependence: Index | None

    def values(self, eta: Array) -> Array | None:
        whole = self.whole(eta)
        if whole is None:
            return None
        values = whole[self.stacked]
        return values if np.isfinite(values[self.needed]).all() else None


@dataclass(frozen=True, eq=False)
class WholeTable(Simulator):
    """Runs `inner` on all of `table`, whichever of its numbered rows are wanted."""

    kind: ClassVar[str | None] = "callable"
    symbol: ClassVar[str] = "f(x; η)"

    inner: Simulator
    table: Array  # numbered, and in order
    n_outputs: int
    remembers: bool  # whether it keeps every run, so that further batches of rows need no more of them
    _runs: dict[bytes, Array | None] = field(default_factory=dict)

    @property
    def tally(self) -> Tally:  # type: ignore[override]
        return self.inner.tally

    @cached_property
    def _response(self) -> Response:
        return self.inner.at(self.table[:, :-1], needed=False)

    def _run(self, eta: Array) -> Array | None:
        if not self.remembers:
            return self._response.values(eta)
        key = eta.tobytes()
        if key not in self._runs:
            self._runs[key] = self._response.values(eta)
        return self._runs[key]

    def fresh(self) -> Self:
        return replace(self, inner=self.inner.fresh(), _runs={})

    def at(self, rows: Array, needed: Mask | bool = True) -> Response:
        positions = np.searchsorted(self.table[:, -1], rows[:, -1])
        stacked = (len(self.table) * np.arange(self.n_outputs)[:, None] + positions).ravel()
        dependence = self._response.dependence
        return _Part(self._run, stacked, needed, None if dependence is None else dependence[stacked])

    def state(self) -> dict[str, object]:
        return self.inner.state()
