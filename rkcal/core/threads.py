"""On small matrices, BLAS threads only get in each other's way."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks for it)
from threadpoolctl import ThreadpoolController

_pools = cache(ThreadpoolController)


def blas_threads(side: int) -> AbstractContextManager[Any]:
    """One thread for the length of a `with` block, unless its matrices have a large `side`."""
    return nullcontext() if side > 1500 else _pools().limit(limits=1, user_api="blas")
