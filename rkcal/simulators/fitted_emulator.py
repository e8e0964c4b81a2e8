"""Everything that a fitted emulator knows, as a plain record."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from rkcal.core import Array, Index
from rkcal.core.kernels import KERNELS
from rkcal.core.sites import SAME_SITE
from rkcal.kriging.fitted import FittedKriging
from rkcal.simulators.components import Components

# Far from the runs a rational model's sd is infinite. Held here, its square is still finite.
LARGEST_SD = 1e130
# The least range of a column of x, as a share of its size, so that a constant one tolerates rounding.
_LEAST_RANGE = 1e-7


class Named(NamedTuple):
    """Whether each kind of column has names of the user's own. Otherwise it is matched by position."""

    inputs: bool
    parameters: bool
    outputs: bool


class HeldOut(NamedTuple):
    """What leave-one-out needs, with a row for each run."""

    values: Array  # the run's own
    score_means: Array  # of each component's score, predicted from the other runs
    score_sds: Array


class LeaveOneOut(NamedTuple):
    """The runs' values, and their predictions from the other runs, each as (run, output, row)."""

    values: Array
    mean: Array
    sd: Array


@dataclass(frozen=True, eq=False)
class Domain:
    """An emulator's columns, and where its runs lie.

    There are two kinds. From a table of runs, the kriging is over x and η, and `rows` is None. If each run
    covered the same `rows` of x, the kriging is over η alone, and each output on each row is a column to it.
    """

    inputs: list[str]
    parameters: list[str]
    outputs: list[str]
    named: Named
    rows: Array | None
    ranges: Array  # the least, then the greatest, of each input and parameter that the runs stand for
    times: dict[str, str] = field(
        default_factory=dict
    )  # the kind of each input that is a time, in days from 1970

    def state(self) -> dict[str, object]:
        return asdict(self) | {"named": list(self.named), "times": list(self.times.items())}

    @classmethod
    def restore(cls, state: Mapping[str, Any]) -> Self:
        """Any other entries of `state` are ignored."""
        own: dict[str, Any] = {one.name: state[one.name] for one in fields(cls) if one.name in state}
        own |= {"named": Named(*state["named"]), "times": dict(state.get("times", ()))}
        return cls(**own)


@dataclass(frozen=True, eq=False)
class FittedEmulator:
    """Principal components of the runs, and a kriging model of each component's score."""

    domain: Domain
    components: Components
    models: list[FittedKriging]
    held_out: HeldOut

    def leave_one_out(self) -> LeaveOneOut:
        values, score_means, score_sds = self.held_out
        components = self.components
        mean = components.centre + score_means @ components.loadings
        variance = np.minimum(score_sds, LARGEST_SD) ** 2 @ components.loadings**2 + components.leftover
        shape = (len(values), len(self.domain.outputs), -1)
        return LeaveOneOut(values.reshape(shape), mean.reshape(shape), np.sqrt(variance).reshape(shape))

    def state(self) -> dict[str, object] | None:
        """All of it as lists and arrays. None if its kriging holds a user's function."""
        first = self.models[0]
        if callable(first.trend) or first.kernel not in KERNELS.values():
            return None
        return {
            "plain": self.domain.state() | {"held_out": list(self.held_out)},
            "components": asdict(self.components),
            "kriging": [first.kernel.name, first.trend, [dict(model.arrays()) for model in self.models]],
        }

    @classmethod
    def restore(cls, state: Mapping[str, Any]) -> Self:
        """The inverse of `state`."""
        plain = state["plain"]
        domain = Domain.restore(plain)
        kernel, trend, stored_models = state["kriging"]
        models = [FittedKriging(KERNELS[kernel], trend, **arrays) for arrays in stored_models]
        return cls(domain, Components(**state["components"]), models, HeldOut(*plain["held_out"]))


def locate(known: Array, rows: Array) -> Index:
    """The index of each of `rows` among the `known` rows of x. One that is not there is refused."""
    if not known.shape[1]:
        return np.zeros(len(rows), np.intp)
    unit = np.ptp(known, axis=0) + _LEAST_RANGE * np.abs(known).max(axis=0) + 1e-300
    distance, nearest = KDTree(known / unit).query(rows / unit, p=np.inf)
    unknown = rows[distance > 2 * SAME_SITE]
    if len(unknown):
        raise ValueError(
            f"The emulator knows only the rows of x that its runs covered, which leaves out {len(unknown)} of these, "
            f"such as {unknown[0].tolist()}. Give from_simulator, or emulate(x=...), every row where you have data or "
            "want predictions."
        )
    return nearest
