"""The objects that f can write into, and a way to put them back as they were."""

import functools
import gc
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from types import CellType, CodeType, FrameType, FunctionType, MemberDescriptorType, ModuleType
from typing import Any

import numpy as np

# Their code keeps nothing of its arguments in its own globals, and is too large to search.
_NUMERICAL = {"numpy", "scipy", "pandas", "polars", "xarray", "sklearn", "matplotlib"}
_COMPILING = {"pytensor", "pymc", "numba", "jax"}
_LIBRARIES = sys.stdlib_module_names | _NUMERICAL | _COMPILING | {"rkcal"}
_MOST_OBJECTS = 50_000  # the nearest to f; it bounds the time of the search to a fraction of a second
_ATOMS = (float, int, complex, str, bytes, type(None), np.generic, CodeType, FrameType)
_MISSING = object()


def is_library(module: object) -> bool:
    """Whether the module of this name belongs to Python, to rkcal or to a library that rkcal knows."""
    return isinstance(module, str) and module.partition(".")[0] in _LIBRARIES


class UserState:
    """A shallow copy of every container that f can reach.

    The search follows the globals that f names, closures, default arguments, attributes, the user's own
    classes and modules, and whatever all of those hold.
    """

    def __init__(self, f: object) -> None:
        self._undo: list[Callable[[], None]] = []
        self._namespaces: set[int] = set()
        seen = {id(f): f}  # holding each object keeps its id from being reused
        waiting = deque([f])
        for _ in range(_MOST_OBJECTS):
            if not waiting:
                break
            for held in self._visit(waiting.popleft()):
                if not issubclass(type(held), _ATOMS) and id(held) not in seen:
                    seen[id(held)] = held
                    waiting.append(held)

    def restore(self) -> None:
        """Undo every change to those containers."""
        for undo in self._undo:
            with suppress(Exception):  # one object that cannot be written must not stop the others
                undo()

    def _visit(self, item: Any) -> Iterable[object]:
        """Remember what `item` holds, and return that."""
        kind = type(item)  # a proxy may run any code to answer `isinstance`
        if kind is FunctionType:
            return self._visit_function(item)
        if issubclass(kind, ModuleType):
            return [] if is_library(vars(item).get("__name__")) else [vars(item)]
        if issubclass(kind, type):
            return [] if is_library(item.__module__) else self._visit_class(item)
        held = [kind, *gc.get_referents(item)]
        if issubclass(kind, dict):
            self._remember_dict(item)
        elif issubclass(kind, list | deque | set):
            self._undo.append(functools.partial(_refill, item, list(item)))
        elif issubclass(kind, np.ndarray) and item.dtype == object:
            array = np.asarray(item)
            self._undo.append(functools.partial(np.copyto, array, array.copy()))
            held.extend(array.flat)
        elif kind is CellType:
            self._remember_attribute(item, "cell_contents")
        elif kind is functools._lru_cache_wrapper:
            self._undo.append(functools.partial(_clear_if_grown, item, item.cache_info().misses))
        for name in _slots(kind):
            self._remember_attribute(item, name)
        with suppress(AttributeError, TypeError):
            held.append(object.__getattribute__(item, "__dict__"))
        return held

    def _visit_function(self, function: FunctionType) -> Iterator[object]:
        yield from (function.__closure__, function.__defaults__, function.__kwdefaults__, vars(function))
        namespace = function.__globals__
        if is_library(namespace.get("__name__")):
            return
        # Any global may be assigned, but only those that are named can be reached.
        self._remember_dict(namespace)
        for name in _names(function.__code__):
            yield namespace.get(name)
            yield sys.modules.get(name)  # for an import inside the function

    def _visit_class(self, kind: type) -> list[object]:
        before = dict(vars(kind))
        write = functools.partial(setattr, kind)
        delete = functools.partial(delattr, kind)
        self._undo.append(functools.partial(_revert, vars(kind), before, write, delete))
        return [*before.values(), *kind.__bases__]

    def _remember_dict(self, mapping: dict[Any, object]) -> None:
        if id(mapping) not in self._namespaces:
            self._namespaces.add(id(mapping))
            before = dict(dict.items(mapping))
            self._undo.append(
                functools.partial(_revert, mapping, before, mapping.__setitem__, mapping.__delitem__)
            )

    def _remember_attribute(self, item: object, name: str) -> None:
        try:
            before = object.__getattribute__(item, name)
        except (AttributeError, ValueError):  # an empty slot or cell
            self._undo.append(functools.partial(object.__delattr__, item, name))
        else:
            self._undo.append(functools.partial(object.__setattr__, item, name, before))


def _names(code: CodeType) -> Iterator[str]:
    """The globals and attributes that this code names, with those of the functions inside it."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _slots(kind: type) -> list[str]:
    members = [vars(base) for base in kind.__mro__ if "__slots__" in vars(base)]
    return [name for one in members for name in one if isinstance(one[name], MemberDescriptorType)]


def _revert(
    now: Mapping[Any, object],
    before: Mapping[Any, object],
    write: Callable[..., None],
    delete: Callable[..., None],
) -> None:
    """Touch only the entries that changed, since other code may be reading the rest."""
    for key in [key for key in now if key not in before]:
        delete(key)
    for key, value in before.items():
        if now.get(key, _MISSING) is not value:
            write(key, value)


def _refill(container: list[object] | deque[object] | set[object], before: list[object]) -> None:
    if list(map(id, container)) == list(map(id, before)):
        return
    container.clear()
    if isinstance(container, set):
        container.update(before)
    else:
        container.extend(before)


def _clear_if_grown(cached: "functools._lru_cache_wrapper[object]", misses: int) -> None:
    """An `lru_cache` cannot give up single entries, but it loses only time by giving up all."""
    if cached.cache_info().misses != misses:
        cached.cache_clear()
