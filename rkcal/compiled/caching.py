"""Compile with a cache on disk that can save time, but can neither stop a program nor change its answer.

Numba's own cache raises on a full disk or a damaged file, and runs whatever machine code a file holds.
Replacing it takes Numba's private names. If they change, functions are compiled with no cache.
"""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import cast

import numba
import numpy as np
from numba.core import caching, serialize
from numba.core.base import BaseContext
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Signature

from rkcal.compiled import FAST_MATH, JIT_ENABLED


class _CheckedFiles:
    """Numba's cache files, with each entry's key and checksum stored beside it.

    Numba writes its index first. If the disk then fills, the index points to an older entry's file.
    """

    def __init__(self, files: "caching.IndexDataCacheFile") -> None:
        self._files = files

    def flush(self) -> None:
        self._files.flush()

    def save(self, key: object, entry: object) -> None:
        pickled = serialize.dumps((key, entry))
        self._files.save(key, (hashlib.sha256(pickled).digest(), pickled))

    def load(self, key: object) -> object:
        """The entry, or None if there is no sound one."""
        stored = self._files.load(key)
        if stored is None:
            return None
        checksum, pickled = stored
        if hashlib.sha256(pickled).digest() != checksum:
            return None
        stored_key, entry = pickle.loads(pickled)
        return entry if stored_key == key else None


class _OptionalCache(caching.FunctionCache):
    """What cannot be read is compiled afresh, and what cannot be written is kept in memory only."""

    _cache_file: _CheckedFiles

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        self._cache_file = _CheckedFiles(self._cache_file)

    def load_overload(self, sig: Signature, target_context: BaseContext) -> object:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(Exception):
                self.flush()  # a damaged index would stop the new entry from being saved
            return None

    def save_overload(self, sig: Signature, data: object) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


def _with_cache(compiled: Dispatcher, function: Callable[..., object]) -> Dispatcher:
    with suppress(RuntimeError, OSError, AttributeError, TypeError):  # nowhere to write, or Numba has changed
        compiled._cache = _OptionalCache(function)  # type: ignore[attr-defined]
    return compiled


def cached_entry(
    nogil: bool = False, vectorised: bool = False
) -> Callable[[Callable[..., object]], Dispatcher]:
    """A decorator for a function that Python calls. It is compiled on first use, and its sums may be `vectorised`."""

    def decorate(function: Callable[..., object]) -> Dispatcher:
        if not JIT_ENABLED:
            # Compiled code gives inf and NaN without a warning.
            return cast("Dispatcher", np.errstate(all="ignore")(function))
        fastmath = FAST_MATH if vectorised else False
        compiler = numba.njit(error_model="numpy", no_cfunc_wrapper=True, nogil=nogil, fastmath=fastmath)
        return _with_cache(compiler(function), function)

    return decorate
