"""The log density in Numba: compiled once for all models and data, cached on disk, and free of the GIL.

Everything here is a second form of `rkcal.core` and `rkcal.calibration.errors`; tests hold the two together.
The code is plain loops and direct LAPACK calls, because Numba compiles NumPy's own functions slowly.
"""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any]) -> Any:
    """For functions that only compiled code calls. NaN and inf keep their meaning."""
    flags = {"reassoc", "contract", "arcp", "nsz"}
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(function, error_model="numpy", fastmath=flags, **options)
