"""What a calibration needs of f, whatever f is.

Values travel as one *stacked* vector: all the rows of the first output, then all those of the next.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Self

import numpy as np

from rkcal._interrupts import check_interrupt
from rkcal.core import Array, Index, Mask
from rkcal.simulators.calls import Crew
from rkcal.simulators.differences import Differences
from rkcal.simulators.stopwatch import Stopwatch

# The covariance of an f that has no error of its own. Its size is 0.
NO_COVARIANCE: Array = np.empty((0, 0))


class Moments(NamedTuple):
    """f at one η."""

    values: Array
    covariance: Array
    pullback: Callable[[Array, Array], Array]  # from the gradients of those two to that of all of η


class Probes(NamedTuple):
    """Where another form of f must match f itself, and the data that say how closely, in the user's units."""

    etas: Array  # one in each row
    measured: Array  # stacked; NaN where nothing was measured
    noise_sd: Array  # of each of those


NO_PROBES = Probes(np.empty((0, 0)), np.empty(0), np.empty(0))


@dataclass
class Tally:
    """How often f was called, and how often it gave no answer."""

    calls: int = 0
    failures: int = 0
    first: str = ""
    stopwatch: Stopwatch = field(default_factory=Stopwatch, compare=False, repr=False)

    def fail(self, where: str, problem: str = "returned NaN or inf") -> None:
        self.failures += 1
        self.first = self.first or f"at {where} it {problem}"


class Response(ABC):
    """f on fixed rows, as a function of the vector η, fixed elements included."""

    # Where η has levels: the index in η of each of f's own parameters, as (stacked value, parameter).
    dependence: Index | None = None

    @abstractmethod
    def values(self, eta: Array) -> Array | None:
        """The stacked values; None, and counted in the tally, where f fails."""

    @property
    def untransformed(self) -> "Response":
        """f in the user's own units."""
        return self

    @property
    def workers(self) -> int:
        """How many workers make its calls; 0 if the caller does."""
        return 0

    def expect(self, etas: Array) -> None:  # noqa: B027
        """Say that `values` will be wanted at each of these, so that any workers can start on them."""

    def agrees_at(self, probes: Probes) -> bool:
        """Whether it has f's own values at the probes. Only a stand-in for f, such as a tape, may not."""
        return True

    def covariance(self, eta: Array) -> Array:
        """The covariance of f's own error in the stacked values."""
        return NO_COVARIANCE

    def error_factor(self, eta: Array) -> Array:
        """B, with few rows, whose BᵀB is that covariance. Only a `placed` simulator has one."""
        raise NotImplementedError

    def jacobian(self, eta: Array, values: Array, differences: Differences) -> Array:
        """∂f/∂η, with a column for each free η. `values` is f at `eta`."""
        if self.dependence is None:
            if self.workers:
                self.expect(differences.points(eta))
            return differences.jacobian(self.values, eta, values)
        slopes = differences.by_level(self.values_at_each, eta, values, self.dependence)
        jacobian = np.zeros((len(values), len(eta)))
        np.put_along_axis(jacobian, self.dependence, slopes, axis=1)
        return jacobian[:, differences.priors.free]

    def values_at_each(self, etas: Array, size: int) -> Array:
        """`values`, which has this size, for each row of `etas`. A row is NaN where f fails."""
        self.expect(etas)
        found = np.full((len(etas), size), np.nan)
        for row, eta in zip(found, etas, strict=True):
            values = self.values(eta)
            check_interrupt()  # Ctrl-C may have stopped f's own program
            if values is not None:
                row[:] = values
        return found


class DifferentiableResponse(Response):
    """A response with an exact gradient."""

    @abstractmethod
    def moments(self, eta: Array) -> Moments | None:
        """The values, their covariance and their pullback; None, and counted, where f fails."""


class Simulator(ABC):
    """f, tied to one calibration's inputs, parameters and outputs."""

    kind: ClassVar[str | None]  # its name in a stored result
    symbol: ClassVar[str]  # its term in the model's equation
    uncertain: ClassVar[bool] = False  # whether it has an error of its own, which ties the outputs together
    placed: ClassVar[bool] = False  # whether it is an emulator whose runs were placed by the data
    tally: Tally

    @property
    def untransformed(self) -> "Simulator":
        """f in the user's own units."""
        return self

    @property
    def seconds(self) -> float:
        """What one call took, where that is worth a warning."""
        return 0.0

    @abstractmethod
    def fresh(self) -> Self:
        """A copy that remembers nothing of f, whose globals may have changed, with an empty tally."""

    @abstractmethod
    def at(self, rows: Array, needed: Mask | bool = True) -> Response:
        """f on distinct, sorted rows or a whole series. It fails where a `needed` stacked value is not finite."""

    def differentiated(self, rows: Array, needed: Mask | bool = True, probes: Probes = NO_PROBES) -> Response:
        """As `at`, but a `DifferentiableResponse` if one can be made that agrees with f at the probes.

        This may compile.
        """
        return self.at(rows, needed)

    def replayed(self, rows: Array) -> Self:
        """A copy whose responses on these rows run a tape of f in NumPy, if f can be traced. `fresh` undoes that."""
        return self

    def with_crew(self, crew: Crew) -> Self:
        """A copy whose calls of the user's f, if it makes any, go to these workers."""
        return self

    def everywhere(self) -> "Simulator":
        """Itself, with values all over η's prior, even where a calibration would rule η out."""
        return self

    def as_black_box(self) -> Self:
        """A `fresh` copy that gives f nothing but numbers, and whose responses agree with f everywhere."""
        return self.fresh()

    def starts(self, eta: Array) -> Array:
        """Copies of `eta`, one in each row, moved to where it knows that a search should look."""
        return np.empty((0, len(eta)))

    def doubts(self, etas: Array) -> list[str]:
        """Its own warnings about a posterior with these draws."""
        return []

    def variance(self, eta: Array, rows: Array) -> Array:
        """The variance of its own error in each stacked value. Only an `uncertain` simulator has one."""
        raise NotImplementedError

    def cross_covariance(self, eta: Array, left: Array, right: Array) -> Array:
        """The covariance of that error between the stacked values on two sets of rows."""
        raise NotImplementedError

    @abstractmethod
    def state(self) -> dict[str, object]:
        """What a stored result keeps of it: the entries `symbolic` and `emulator`."""
