"""Many passes of an f that is called once for each level, made cheap by a tape where it can have one."""

from typing import NamedTuple

import numpy as np

from rkcal.core import Array
from rkcal.model.problem import Problem
from rkcal.simulators.black_box import ReplayedResponse
from rkcal.simulators.interface import Response, Simulator

_CHECKS = 5  # values of η at which the tape must give f's own values
_ROUNDING = 1e-9


class Passes(NamedTuple):
    response: Response  # with NaN where f fails
    taped: bool


def quickest(problem: Problem, simulator: Simulator, rows: Array, etas: Array) -> Passes:
    """f on these rows, for values of η like those in the rows of `etas`."""
    plain = Passes(simulator.at(rows, needed=False), taped=False)
    taped = simulator.fresh().replayed(rows).at(rows, needed=False)
    if not isinstance(taped.untransformed, ReplayedResponse):
        return plain
    probes = etas[np.linspace(0, len(etas) - 1, _CHECKS).astype(int)]
    size = len(problem.outputs) * len(rows)
    own, other = (one.values_at_each(probes, size) for one in (plain.response, taped))
    agrees = np.allclose(own, other, _ROUNDING, _ROUNDING * min(problem.scales), equal_nan=True)
    return Passes(taped, taped=True) if agrees else plain
