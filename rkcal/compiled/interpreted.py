"""Run a function that was written for Numba as plain Python, for `NUMBA_DISABLE_JIT=1`.

Compiled, `math.log(-1)` is NaN and `math.exp(1000)` is inf, and the code relies on that. In Python they raise.
"""

import math
from collections.abc import Callable
from functools import cache, wraps
from types import FunctionType, SimpleNamespace
from typing import ParamSpec, TypeVar

import numpy as np

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# NumPy's functions of these names never raise, nor does dividing by what they return.
_MAY_RAISE = ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "sin", "cos", "tan", "sinh", "cosh")
_QUIET_MATH = SimpleNamespace(**vars(math) | {name: getattr(np, name) for name in _MAY_RAISE})


def interpreted(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """The same function, but seeing a `math` that gives NaN and inf as compiled code does."""

    @cache  # built at the first call, when its module has defined every name
    def quiet() -> Callable[..., _Result]:
        names = function.__globals__ | {"math": _QUIET_MATH}
        return FunctionType(function.__code__, names, None, function.__defaults__, function.__closure__)

    @wraps(function)
    def call(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        return quiet()(*arguments, **keywords)

    return call
