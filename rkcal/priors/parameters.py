"""The simulator's parameters η: one flat vector inside rkcal, but named and shaped arguments to f."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict

import numpy as np

from rkcal.core import Array, Index
from rkcal.priors.joint import Joint, JointState
from rkcal.priors.prior import Prior

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

Shape = tuple[int, ...]

_LEVELS_NAMED = 4  # in a message


class ParametersState(TypedDict):
    """The stored form of `Parameters`."""

    priors: JointState
    shapes: list[tuple[str, Shape]]
    named: bool
    requests: list[
        tuple[int, str | int, list[list[object]]]
    ]  # the element, its column, and any spread's prior


class LevelRequest(NamedTuple):
    """A `per` or `pooled` whose priors have been read, but which has not yet met x."""

    column: Any
    spreads: tuple[Prior, ...]  # one if it is pooled, and else none


class Grouping(NamedTuple):
    """One of f's scalars that has a value for each level of a column."""

    element: int  # its index in one experiment's η
    column: int  # of x
    levels: Index  # the indices of its values in the whole η. If it is pooled, its centre comes just before.
    spreads: tuple[Prior, ...]  # one if it is pooled, and else none

    @property
    def pooled(self) -> bool:
        return bool(self.spreads)

    @property
    def centre(self) -> int:
        return int(self.levels[0]) - 1


@dataclass(frozen=True, eq=False)
class Parameters:
    """The prior of η as one flat vector, and how to hand that vector to f."""

    priors: Joint
    shapes: dict[str, Shape]  # of each of f's arguments after x, in the vector's order
    named: bool  # whether f takes them as keywords; if not, it takes one positional argument
    requests: dict[int, LevelRequest] = field(default_factory=dict)  # by element

    @property
    def single(self) -> "Parameters":
        """Those of one experiment, which are what f takes."""
        return self

    @property
    def groupings(self) -> tuple[Grouping, ...]:
        return ()

    @property
    def sources(self) -> Index:
        """For each element, the one in `single` that it is a value of."""
        return np.arange(len(self.priors))

    @property
    def names(self) -> list[str]:
        """A name for each element, such as "g" or "k[0,1]"; or its position, unless `named`."""
        if not self.named:
            return [str(i) for i in range(len(self.priors))]
        names = []
        for name, shape in self.shapes.items():
            for index in np.ndindex(shape):
                subscript = ",".join(map(str, index))
                names.append(f"{name}[{subscript}]" if shape else name)
        return names

    @property
    def whole_numbers(self) -> list[str]:
        """The names of f's scalar arguments that are held fixed at a whole number."""
        names = []
        start = 0
        for name, shape in self.shapes.items():
            if not shape and self.priors.each[start].fixed and self.priors.median[start] % 1 == 0:
                names.append(name)
            start += math.prod(shape)
        return names

    def arguments(
        self, eta: "Array | TensorVariable", integers: Collection[str] = ()
    ) -> tuple[tuple[object, ...], dict[str, object]]:
        """Cut a vector, of numbers or of symbols, into f's positional and keyword arguments after x.

        Those named in `integers`, which must be among `whole_numbers`, become Python's own integers.
        """
        pieces: dict[str, object] = {}
        start = 0
        for name, shape in self.shapes.items():
            size = math.prod(shape)
            pieces[name] = eta[start : start + size].reshape(shape) if shape else eta[start]
            if name in integers:
                pieces[name] = int(self.priors.median[start])
            start += size
        if self.named:
            return (), pieces
        return tuple(pieces.values()), {}

    def describe(self, eta: Array) -> str:
        """One value of η for a message, such as "k=1.5, g=9.8"."""
        labels = self.names if self.named else [f"eta[{name}]" for name in self.names]
        return ", ".join(f"{label}={value:.6g}" for label, value in zip(labels, eta, strict=True))

    def state(self) -> ParametersState:
        """The stored form, ready for JSON."""
        requests = [
            (
                element,
                int(column) if isinstance(column, int | np.integer) else str(column),
                [prior.state() for prior in spreads],
            )
            for element, (column, spreads) in self.requests.items()
        ]
        shapes = list(self.shapes.items())
        return {"priors": self.priors.state(), "shapes": shapes, "named": self.named, "requests": requests}

    @classmethod
    def restore(cls, state: ParametersState) -> "Parameters":
        """The parameters that `state` stored."""
        shapes = {name: tuple(shape) for name, shape in state["shapes"]}  # JSON turns tuples into lists
        requests = {
            element: LevelRequest(column, tuple(map(Prior.restore, spreads)))
            for element, column, spreads in state["requests"]
        }
        return cls(Joint.restore(state["priors"]), shapes, state["named"], requests)


@dataclass(frozen=True, eq=False, kw_only=True)
class LevelParameters(Parameters):
    """The η of several experiments. Each grouped scalar has become its centre, if pooled, and its levels' values.

    In `priors` a pooled level has its centre's prior, which gives only its range and a place to start.
    """

    one: Parameters
    grouped: tuple[Grouping, ...]
    level_sources: Index
    level_names: tuple[str, ...]

    @classmethod
    def of(cls, one: Parameters, columns: dict[int, int], labels: dict[int, list[str]]) -> "LevelParameters":
        """`columns` has the column of x for each of `one`'s requests, and `labels` the levels of each such column."""
        sources: list[int] = []
        names: list[str] = []
        grouped = []
        for element, name in enumerate(one.names):
            request = one.requests.get(element)
            if request is None or request.spreads:
                sources.append(element)
                names.append(name)
            if request is not None:
                own = labels[columns[element]]
                grouped.append(
                    Grouping(element, columns[element], len(names) + np.arange(len(own)), request.spreads)
                )
                sources += [element] * len(own)
                names += [f"{name}[{label}]" for label in own]
        each = [one.priors.each[i] for i in sources]
        correlation = np.eye(len(each))
        common = [position for position, element in enumerate(sources) if element not in one.requests]
        correlation[np.ix_(common, common)] = one.priors.take(np.array(sources)[common]).correlation
        for grouping in grouped:
            if grouping.pooled and each[grouping.centre].fixed:
                about = Prior.of("normal", each[grouping.centre].median, grouping.spreads[0].median)
                each[grouping.levels[0] : grouping.levels[-1] + 1] = [about] * len(grouping.levels)
        return cls(
            Joint(tuple(each), correlation),
            one.shapes,
            one.named,
            one=one,
            grouped=tuple(grouped),
            level_sources=np.array(sources),
            level_names=tuple(names),
        )

    @property
    def single(self) -> Parameters:
        return self.one

    @property
    def groupings(self) -> tuple[Grouping, ...]:
        return self.grouped

    @property
    def sources(self) -> Index:
        return self.level_sources

    @cached_property
    def names(self) -> list[str]:  # type: ignore[override]
        return list(self.level_names)

    def describe(self, eta: Array) -> str:
        """The common values and the centres come first, and not all levels are named."""
        in_levels = np.isin(np.arange(len(eta)), np.concatenate([one.levels for one in self.grouped]))
        order = np.argsort(in_levels, kind="stable")[: len(self.one.priors) + _LEVELS_NAMED]
        words = [f"{self.names[i] if self.named else f'eta[{self.names[i]}]'}={eta[i]:.6g}" for i in order]
        return ", ".join(words + (["…"] if len(order) < len(eta) else []))

    def state(self) -> ParametersState:
        return self.one.state()
