"""PyTensor's functions for the graphs that one f has built lately."""

import threading
import zlib
from collections import deque
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from rkcal import _compat
from rkcal.core import Array

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

_GRAPHS_KEPT = 16  # a prediction needs three: on the sites, on half of them, and on the new rows

Run = Callable[[Array], Sequence[object]]


class _Entry(NamedTuple):
    eta: "TensorVariable"
    outputs: list["TensorVariable"]
    checksum: int
    run: Run


class GraphCache:
    """It goes by the graph itself, which is cheap to build again, so it notices when f's globals change."""

    def __init__(self) -> None:
        self._entries: deque[_Entry] = deque(maxlen=_GRAPHS_KEPT)
        self._lock = threading.RLock()  # a function of PyTensor's holds its own working storage

    def __reduce__(self) -> tuple[type[Self], tuple[()]]:
        """A pickled copy is empty."""
        return type(self), ()

    def function(self, eta: "TensorVariable", outputs: list["TensorVariable"]) -> Run:
        """The map from a value of `eta` to those of `outputs`."""
        from pytensor.graph.basic import equal_computations

        checksum = _checksum(outputs)
        with self._lock:
            for position, entry in enumerate(self._entries):
                alike = entry.checksum == checksum and len(entry.outputs) == len(outputs)
                if alike and equal_computations([*outputs], [*entry.outputs], [eta], [entry.eta]):
                    del self._entries[position]
                    self._entries.append(entry)
                    return entry.run
            function = _compat.interpreted([eta], outputs)

            def run(values: Array) -> Sequence[object]:
                with self._lock:
                    return function(values)

            self._entries.append(_Entry(eta, outputs, checksum, run))
            return run


def _checksum(outputs: list["TensorVariable"]) -> int:
    """Of a graph's constants as they are now. One may share its memory with an array that the user changes."""
    from pytensor.graph import Constant, ancestors

    checksum = 0
    for variable in ancestors(outputs):
        if isinstance(variable, Constant) and isinstance(variable.data, np.ndarray):
            checksum = zlib.crc32(variable.data.tobytes(), checksum)
    return checksum
