"""On small matrices, BLAS threads only get in each other's way."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from ctypes import CDLL
from functools import cache

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks for it)
from threadpoolctl import ThreadpoolController

_LARGE_SIDE = 1500  # above this, a factorisation is long enough for threads to pay
_FOLLOW_GLOBAL = 0  # as one thread's own limit in MKL, this means that it has none
_controller = cache(ThreadpoolController)  # finding the loaded libraries is slow, so it is done once


@contextmanager
def blas_threads(side: int) -> Iterator[None]:
    """One thread for the length of a `with` block, unless its matrices have a large `side`."""
    with ExitStack() as limits:
        if side <= _LARGE_SIDE:
            for library in _controller().lib_controllers:
                if library.internal_api == "mkl":
                    limits.enter_context(_one_mkl_thread_everywhere(library.dynlib))
            limits.enter_context(_controller().limit(limits=1, user_api="blas"))
        yield


@contextmanager
def _one_mkl_thread_everywhere(mkl: CDLL) -> Iterator[None]:
    """Set MKL's global limit. threadpoolctl may set only the caller's own, which a sampler's threads lack."""
    # MKL reports the caller's own limit where there is one, so that is lifted while the global one is read.
    own_limit = mkl.MKL_Set_Num_Threads_Local(_FOLLOW_GLOBAL)
    global_limit = mkl.MKL_Get_Max_Threads()
    mkl.MKL_Set_Num_Threads_Local(own_limit)
    mkl.MKL_Set_Num_Threads(1)
    try:
        yield
    finally:
        mkl.MKL_Set_Num_Threads(global_limit)
        # threadpoolctl puts back the number that it saw, which was this global limit of one.
        mkl.MKL_Set_Num_Threads_Local(own_limit)
