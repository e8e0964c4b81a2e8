"""Priors as users write them: a tuple, a number or a PyMC distribution, alone, in lists or by name."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rkcal._feedback import listing
from rkcal.core import Array
from rkcal.priors.joint import Joint
from rkcal.priors.prior import Prior

Shape = tuple[int, ...]
_FORMS = "a (low, high) tuple, a PyMC .dist(), or a number to hold it fixed"


def is_symbolic(value: Any) -> bool:
    """Whether this is a PyTensor variable, without importing PyTensor."""
    return any(kind.__module__.startswith("pytensor.graph") for kind in type(value).__mro__)


def is_listed(value: Any) -> bool:
    return not (isinstance(value, tuple | str | Mapping) or is_symbolic(value)) and (
        isinstance(value, list) or np.ndim(value) > 0
    )


def _is_number(value: Any) -> bool:
    value = value[()] if isinstance(value, np.ndarray) else value
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def refuse_bare_pair(given: Any, name: str, also: str = "") -> None:
    if is_listed(given) and len(given) == 2 and all(map(_is_number, given)):
        low, high = given
        raise TypeError(
            f"{name} is [{low}, {high}] where a prior belongs. For a range, write the tuple "
            f"({low}, {high}).{also}"
        )


def read_prior(given: Any, name: str) -> tuple[Joint, Shape]:
    if isinstance(given, Joint):
        return given, (len(given),)
    if is_symbolic(given):
        from rkcal.priors.from_pymc import read_distribution

        return read_distribution(given, name)
    if _is_number(given):
        if not math.isfinite(given):
            raise ValueError(f"{name} must be finite, not {given}.")
        return Joint.of([Prior.of("fixed", given)]), ()
    refuse_bare_pair(given, name)
    if not (isinstance(given, tuple) and len(given) == 2 and all(map(_is_number, given))):
        raise TypeError(f"{name} must be {_FORMS}, not {given!r}.")
    low, high = given
    if not (math.isfinite(low) and math.isfinite(high)):
        raise ValueError(
            f"The bounds of {name} must be finite, not {given}. For no bound, use a PyMC .dist()."
        )
    if not low < high:
        way = (
            "To hold it fixed, give one number." if low == high else f"They are reversed: write {high, low}."
        )
        raise ValueError(f"The bounds of {name} need low < high, but are ({low}, {high}). {way}")
    return Joint.of([Prior.of("uniform", low, high)]), ()


def by_name(given: Any, names: Sequence[str], name: str, kind: str) -> list[Any]:
    """The entries of a dict in the order of `names`, with None for those that it leaves out."""
    entries = {str(key): value for key, value in given.items()}
    unknown = [repr(key) for key in entries if key not in names]
    if unknown:
        raise ValueError(
            f"{name} names {listing(unknown)}, but the {kind}s are {listing(map(repr, names)) or 'none'}."
        )
    return [entries.get(key) for key in names]


def read_each(given: Any, names: Sequence[str], defaults: Sequence[Prior], name: str, kind: str) -> Joint:
    """One prior for each of `names`, from one for all, a list, or a dict. None takes the default."""
    if isinstance(given, Mapping) or (isinstance(given, pd.Series) and given.index.dtype.kind not in "iu"):
        given = by_name(given, names, name, kind)
    if is_listed(given):
        if len(given) != len(names):
            refuse_bare_pair(given, name)
            raise ValueError(f"{name} has {len(given)} entries, but needs one per {kind}: {listing(names)}.")
        entries = zip(given, names, defaults, strict=True)
        return Joint.of(
            read_each(one, [key], [default], f"{name}[{key}]", kind) for one, key, default in entries
        )
    if given is None:
        return Joint.of(defaults)
    joint, shape = read_prior(given, name)
    if len(joint) not in (1, len(names)):
        raise ValueError(f"{name} has shape {shape}, but needs one value per {kind}: {listing(names)}.")
    return Joint.of([joint] * len(names)) if len(joint) == 1 else joint


@dataclass(frozen=True, eq=False)
class Parameters:
    """η as one flat vector, and how to hand that to f."""

    priors: Joint
    shapes: dict[str, Shape]  # of each keyword argument; or, unless `named`, of the one positional argument
    named: bool

    @property
    def names(self) -> list[str]:
        if not self.named:
            return [str(i) for i in range(len(self.priors))]
        return [
            f"{name}[{','.join(map(str, index))}]" if shape else name
            for name, shape in self.shapes.items()
            for index in np.ndindex(shape)
        ]

    def arguments(self, eta: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """Cut a vector, of numbers or of symbols, into the arguments that follow x."""
        pieces, start = {}, 0
        for name, shape in self.shapes.items():
            size = math.prod(shape)
            pieces[name] = eta[start : start + size].reshape(shape) if shape else eta[start]
            start += size
        return ((), pieces) if self.named else (tuple(pieces.values()), {})

    def describe(self, eta: Array) -> str:
        prefix = "{}" if self.named else "eta[{}]"
        return ", ".join(f"{prefix.format(k)}={v:.6g}" for k, v in zip(self.names, eta, strict=True))

    def state(self) -> dict[str, Any]:
        return {"priors": self.priors.state(), "shapes": list(self.shapes.items()), "named": self.named}

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Parameters":
        shapes = {name: tuple(shape) for name, shape in state["shapes"]}
        return cls(Joint.restore(state["priors"]), shapes, state["named"])


def read_eta(eta: Any) -> Parameters:
    if isinstance(eta, Parameters):
        return eta
    if isinstance(eta, pd.Series) and all(isinstance(key, str) for key in eta.index):
        eta = eta.to_dict()
    if eta is None or isinstance(eta, Mapping):
        if not all(isinstance(key, str) for key in eta or {}):
            raise TypeError(f"The keys of eta must be the names of f's arguments, not {list(eta or {})}.")
        read = {key: read_prior(value, f"eta[{key!r}]") for key, value in (eta or {}).items()}
        shapes = {key: shape for key, (_, shape) in read.items()}
        return Parameters(Joint.of(joint for joint, _ in read.values()), shapes, True)
    if is_listed(eta):
        refuse_bare_pair(eta, "eta", " To hold two parameters fixed, name them in a dict.")
        joint = Joint.of(read_prior(one, f"eta[{i}]")[0] for i, one in enumerate(eta))
        return Parameters(joint, {"eta": (len(joint),)}, False)
    joint, shape = read_prior(eta, "eta")
    return Parameters(joint, {"eta": shape}, False)
