"""The cheapest structure of a correlation matrix at one θ."""

from rkcal.core import Array
from rkcal.core.kernels import KERNELS, Kernel
from rkcal.solvers.banded import Banded, bandwidth
from rkcal.solvers.low_rank import LowRank, window_shifts
from rkcal.solvers.state_space import MATERN, WINDOW, StateSpace
from rkcal.solvers.structured import Structured

FEW_SITES = 500  # up to which a dense matrix is as quick as any structure
MOST_DENSE = 12_000  # sites: a matrix of them takes 1.2 GB
MOST_INPUTS = 2  # in more, the rank is too high unless θ is very long
MOST_NUMBERS = 30_000_000  # in one array of a structure, which is 240 MB; up to five are held at once

_DENSE_OVER_WIDTH = (
    8  # a structure beats the dense matrix if its rank or bandwidth is this many times below n
)
_FACTORISATIONS = 10  # that ĉ takes, roughly
_PASSES = (
    3  # over a low-rank matrix that cost the square of its width: to make it, for ΦᵀΦ, and to factorise C
)


def is_always_structured(kernel: Kernel, inputs: int) -> bool:
    """Whether the cost is linear in the sites at every θ."""
    return inputs == 1 and kernel is KERNELS.get(kernel.name) and kernel.name in (*MATERN, "gaussian")


def may_be_structured(kernel: Kernel, inputs: int) -> bool:
    """Whether there is a structure at some θ. The Matérn kernels are too rough for a low rank."""
    rough = kernel is KERNELS.get(kernel.name) and kernel.name in MATERN
    return inputs == 1 or (inputs <= MOST_INPUTS and not rough)


def cheapest_correlation(
    kernel: Kernel, points: Array, banded: bool = True, widest: int = MOST_NUMBERS
) -> Structured | None:
    """The correlation matrix of `points`, without a nugget; None if only a dense one will do.

    They are in units of θ, and sorted if they have one input. Unless it may be `banded`, it is a `StateSpace`.
    Where there is not always a structure, `widest` is a further bound on its rank or bandwidth.
    """
    (n, inputs), times = points.shape, points[:, 0]
    always = is_always_structured(kernel, inputs)
    if always and kernel.name in MATERN:
        return StateSpace.matern(kernel.name, times)
    if not may_be_structured(kernel, inputs):
        return None
    width = bandwidth(kernel, times) if banded and inputs == 1 else n
    if always:
        local_cost = (_PASSES * n + _FACTORISATIONS * window_shifts(times).sum()) * WINDOW**2
        if banded and _FACTORISATIONS * n * width**2 < local_cost:
            return Banded.of(kernel, times, width)
        return LowRank.gaussian(times)
    affordable = min(n // _DENSE_OVER_WIDTH, MOST_NUMBERS // n, widest)
    low_rank = LowRank.pivoted(kernel, points, min(affordable, width))
    return Banded.of(kernel, times, width) if low_rank is None and width <= affordable else low_rank
