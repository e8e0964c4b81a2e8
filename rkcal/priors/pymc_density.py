"""PyMC's log density of one number, run by PyTensor's interpreter so that nothing is compiled."""

import threading
from collections.abc import Callable
from functools import cached_property

import cloudpickle
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace, vectorize_graph

from rkcal import _compat
from rkcal.core import Array
from rkcal.priors.interpolation import interpolated


class PyMCDensity:
    """The graph `logp` of the scalar `value`. `origin` and `cell_width` set the grid that interpolates it.

    It holds the graph and not the distribution, since a `pm.CustomDist` has its density only in the process
    that made it.
    """

    def __init__(
        self, value: pt.TensorVariable, logp: pt.TensorVariable, origin: float, cell_width: float
    ) -> None:
        self._value = value
        self._logp = logp
        self._grid = (origin, cell_width)
        self._lock = threading.Lock()  # a PyTensor function has one set of buffers, and chains run in threads
        self._interpolated = interpolated(self._exact, origin, cell_width)

    def with_slope(self, v: float) -> tuple[float, float]:
        """The log density at one value, and its derivative."""
        return self._interpolated(v)

    def at(self, values: Array) -> Array:
        """The log density at each value."""
        if not values.size:  # PyTensor cannot loop a mixture over nothing
            return np.empty(values.shape)
        with self._lock, np.errstate(all="ignore"):
            (found,) = self._vector_function(values.ravel())
            return np.array(found, dtype=float).reshape(values.shape)

    def graph(self, value: pt.TensorVariable) -> pt.TensorVariable:
        """The log density at a symbolic scalar."""
        return clone_replace(self._logp, {self._value: value.astype("float64")})

    def _exact(self, v: float) -> tuple[float, float]:
        with self._lock, np.errstate(all="ignore"):
            log_density, slope = self._scalar_function(v)
            if not log_density > -np.inf:
                return -np.inf, 0.0
            return float(log_density), float(slope)

    @cached_property
    def _scalar_function(self) -> Callable[[float], list[Array]]:
        slope = pt.grad(self._logp, self._value, disconnected_inputs="ignore")
        return _compat.interpreted([self._value], [self._logp, slope])

    @cached_property
    def _vector_function(self) -> Callable[[Array], list[Array]]:
        values = pt.dvector()
        logp = vectorize_graph(self._logp, {self._value: values})
        return _compat.interpreted([values], [pt.broadcast_to(logp, values.shape)])

    def __reduce__(self) -> tuple[Callable[[bytes], "PyMCDensity"], tuple[bytes]]:
        # A graph may hold classes made at run time, which plain pickle cannot name.
        return _unpickled, (cloudpickle.dumps((self._value, self._logp, *self._grid)),)


def _unpickled(pickled: bytes) -> PyMCDensity:
    return PyMCDensity(*cloudpickle.loads(pickled))
