"""The simulator of a model that has none: `f=None`."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from rkcal.core import Array, Mask
from rkcal.simulators.interface import Response, Simulator, Tally


@dataclass(frozen=True, eq=False)
class ZeroResponse(Response):
    size: int

    def values(self, eta: Array) -> Array:
        return np.zeros(self.size)


@dataclass(frozen=True, eq=False)
class NoSimulator(Simulator):
    """Zero everywhere, which leaves the trend and the discrepancy to explain the data."""

    kind: ClassVar[str | None] = None
    symbol: ClassVar[str] = ""

    n_outputs: int
    tally: Tally = field(default_factory=Tally)

    def fresh(self) -> Self:
        return replace(self, tally=Tally())

    def at(self, rows: Array, needed: Mask | bool = True) -> ZeroResponse:
        return ZeroResponse(self.n_outputs * len(rows))

    def state(self) -> dict[str, object]:
        return {"symbolic": False, "emulator": None}
