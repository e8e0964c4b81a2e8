"""The simulator that calls the user's own function."""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from rkcal.core import Array, Index, Mask
from rkcal.simulators.calls import Crew
from rkcal.simulators.function import Function, Guarded
from rkcal.simulators.interface import NO_PROBES, Probes, Response, Simulator, Tally
from rkcal.simulators.recording import record, record_replay, replay_agreement, tape_agreement
from rkcal.simulators.replay import Replay
from rkcal.simulators.traced import TracedResponse


class BlackBoxResponse(Response):
    """Calls f for every value, and knows nothing of its gradient."""

    def __init__(self, call: Guarded, dependence: Index | None = None) -> None:
        self._call = call
        self.dependence = dependence

    def values(self, eta: Array) -> Array | None:
        return self._call(eta)

    @property
    def workers(self) -> int:
        return self._call.crew.size

    def expect(self, etas: Array) -> None:
        self._call.expect(etas)


class _Recording(NamedTuple):
    rows: Array
    replay: Replay


class ReplayedResponse(Response):
    """Runs a tape in NumPy, and calls f only to compare the two."""

    def __init__(self, function: Function, recording: _Recording, needed: Mask | bool) -> None:
        self._function = function
        self._rows, self.replay = recording
        self._needed = needed
        self.dependence = function.dependence(self._rows)

    def agrees_at(self, probes: Probes) -> bool:
        return replay_agreement(self._function, self._rows, self.replay, np.isfinite(probes.measured)).at(
            probes
        )

    def values(self, eta: Array) -> Array | None:
        values = self.replay(eta[None])[0]
        if np.isfinite(values[self._needed]).all():
            return values
        self._function.tally.fail(self._function.parameters.describe(eta))
        return None

    def values_at_each(self, etas: Array, size: int) -> Array:
        return self.replay(etas) if self._needed is False else super().values_at_each(etas, size)


@dataclass(frozen=True, eq=False)
class CallableSimulator(Simulator):
    """Any callable. It is a black box, unless it can be traced when a gradient is wanted."""

    kind: ClassVar[str | None] = "callable"
    symbol: ClassVar[str] = "f(x; η)"

    function: Function
    traceable: bool = True  # whether f may be called with a tracer or a PyTensor variable
    recording: _Recording | None = None

    @property
    def tally(self) -> Tally:  # type: ignore[override]
        return self.function.tally

    @property
    def seconds(self) -> float:
        return self.function.seconds

    def fresh(self) -> Self:
        return replace(self, function=self.function.fresh(), recording=None)

    def at(self, rows: Array, needed: Mask | bool = True) -> Response:
        if self.recording is not None and self.recording.rows is rows:
            return ReplayedResponse(self.function, self.recording, needed)
        return BlackBoxResponse(self.function.guarded(rows, needed), self.function.dependence(rows))

    def replayed(self, rows: Array) -> Self:
        replay = record_replay(self.function, rows) if self.traceable else None
        return self if replay is None else replace(self, recording=_Recording(rows, replay))

    def differentiated(self, rows: Array, needed: Mask | bool = True, probes: Probes = NO_PROBES) -> Response:
        tape = record(self.function, rows) if self.traceable else None
        if tape is None:
            return self.at(rows, needed)
        agrees_at = tape_agreement(self.function, rows, tape, needed).at
        if not agrees_at(probes):
            return self.at(rows, needed)
        return TracedResponse(tape, needed, self.tally, self.function.parameters.describe, agrees_at)

    def with_crew(self, crew: Crew) -> Self:
        if self.function.symbolic:  # its graph is run, and f itself is not called
            return self
        return replace(self, function=replace(self.function, crew=crew))

    def as_black_box(self) -> Self:
        return replace(self.fresh(), traceable=False)

    def state(self) -> dict[str, object]:
        return {"symbolic": self.function.symbolic, "emulator": None}
