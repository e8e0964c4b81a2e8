"""On small matrices, BLAS threads only get in each other's way."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks for it)
from threadpoolctl import ThreadpoolController

_LARGE_SIDE = 1500  # above this, a factorisation is long enough for threads to pay
_controller = cache(ThreadpoolController)  # finding the loaded libraries is slow, so it is done once


def blas_threads(side: int) -> AbstractContextManager[object]:
    """One thread for the length of a `with` block, unless its matrices have a large `side`."""
    if side > _LARGE_SIDE:
        return nullcontext()
    return _controller().limit(limits=1, user_api="blas")
