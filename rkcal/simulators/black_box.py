"""The simulator that calls the user's own function."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

from rkcal.core import Array, Mask
from rkcal.simulators.differences import Values
from rkcal.simulators.function import Function
from rkcal.simulators.interface import NO_PROBES, Probes, Response, Simulator, Tally
from rkcal.simulators.recording import record, tape_agreement
from rkcal.simulators.traced import TracedResponse


class BlackBoxResponse(Response):
    """Calls f for every value, and knows nothing of its gradient."""

    def __init__(self, call: Values) -> None:
        self._call = call

    def values(self, eta: Array) -> Array | None:
        return self._call(eta)


@dataclass(frozen=True, eq=False)
class CallableSimulator(Simulator):
    """Any callable. It is a black box, unless it can be traced when a gradient is wanted."""

    kind: ClassVar[str | None] = "callable"
    symbol: ClassVar[str] = "f(x; η)"

    function: Function
    traceable: bool = True  # whether f may be called with a tracer or a PyTensor variable

    @property
    def tally(self) -> Tally:  # type: ignore[override]
        return self.function.tally

    @property
    def seconds(self) -> float:
        return self.function.seconds

    def fresh(self) -> Self:
        return replace(self, function=self.function.fresh())

    def at(self, rows: Array, needed: Mask | bool = True) -> BlackBoxResponse:
        return BlackBoxResponse(self.function.guarded(rows, needed))

    def differentiated(self, rows: Array, needed: Mask | bool = True, probes: Probes = NO_PROBES) -> Response:
        tape = record(self.function, rows) if self.traceable else None
        if tape is None:
            return self.at(rows, needed)
        agrees_at = tape_agreement(self.function, rows, tape, needed).at
        if not agrees_at(probes):
            return self.at(rows, needed)
        return TracedResponse(tape, needed, self.tally, self.function.parameters.describe, agrees_at)

    def as_black_box(self) -> Self:
        return replace(self.fresh(), traceable=False)

    def state(self) -> dict[str, object]:
        return {"symbolic": self.function.symbolic, "emulator": None}
