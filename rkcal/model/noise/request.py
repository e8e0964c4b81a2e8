"""What users pass as `noise` and `sigma`, before it is tied to an output's measurements."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from rkcal._feedback import listing
from rkcal._tables import Table
from rkcal.core import Index
from rkcal.model.hyperpriors import positive, read_amplitude
from rkcal.model.measurements import Measurements
from rkcal.model.noise.interface import Noise
from rkcal.priors.joint import Joint
from rkcal.priors.prior import Prior
from rkcal.priors.reading import read_each

# σ's prior, where the noise's size is known or follows its mean.
FIXED_AT_ONE = Joint.of([Prior.of("fixed", 1)])
_LEAST_SHAPE = 1e-6  # for a parameter without units


@dataclass(frozen=True)
class Shared:
    """One prior for all outputs."""

    prior: Any = None


def shared(prior: Any = None) -> Shared:
    """As `sigma`, give all outputs one σ.

    Parameters
    ----------
    prior
        Its prior. By default HalfNormal, with the root mean square of the outputs' sds.
    """
    return Shared(prior)


class ChosenNoise(NamedTuple):
    noise: Noise
    priors: Joint  # of its parameters


class OutputData(NamedTuple):
    """One output's arguments. The rows of any table are paired with y's."""

    measured: Measurements
    x: Table | None
    y: Table
    column: int
    sigma: Any  # a `Table` of known errors, or else whatever stands for a prior
    censoring: Index  # of each measured row: −1, 0 or +1
    has_discrepancy: bool
    grouped_by: Index  # the columns of x that `per` or `pooled` name

    def rows(self, positions: Sequence[int] | Index) -> str:
        """Such as "rows 3, 17", for these positions among the measured rows."""
        labels = self.y.index[self.measured.rows[np.asarray(positions)]]
        return f"{'rows' if len(labels) > 1 else 'row'} {listing(labels)}"

    def sigma_prior(self, zero_allowed: bool = False) -> Joint:
        return read_amplitude(
            self.sigma, "sigma", self.y.names[self.column], self.measured.scale, zero_allowed
        )

    def prior(self, given: Any, name: str, default: Prior) -> Joint:
        """That of one of the noise's other parameters."""
        joint = read_each(given, [self.y.names[self.column]], [default], name, "output")
        return positive(joint, name, _LEAST_SHAPE * joint.each[0].median)


class NoiseRequest(ABC):
    """A kind of noise, with the user's priors. The class variables say what it can be combined with."""

    name: ClassVar[str]  # its string, or else its class's name
    takes_sigma: ClassVar[bool] = True
    takes_zero_sigma: ClassVar[bool] = False
    takes_known_errors: ClassVar[bool] = False
    takes_censoring: ClassVar[bool] = False
    takes_transforms: ClassVar[tuple[str | None, ...]] = (None, "log", "sqrt", "logit")
    needs_f: ClassVar[bool] = False
    counts: ClassVar[bool] = False  # if so, it implies the log, but of reality alone

    @abstractmethod
    def _bind(self, data: OutputData) -> ChosenNoise:
        """The noise of one output. Raises `ValueError`, with the row, for data that it cannot have made."""
