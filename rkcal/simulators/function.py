"""The user's callable, behind one calling convention: rows of x and a vector η in, numbers out."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from rkcal._feedback import listing
from rkcal._tables import Table
from rkcal._tables.units import Unit
from rkcal._tables.wrappers import library_of
from rkcal.core import Array, Index, Mask
from rkcal.priors.reading import Parameters
from rkcal.simulators.calls import NO_CREW, Calls, Crew
from rkcal.simulators.interface import Tally
from rkcal.simulators.own_types import ALL_FLOATS, OwnTypes, choices
from rkcal.simulators.returned import as_columns
from rkcal.simulators.row_order import in_row_order
from rkcal.simulators.tracing import Traced


class Guarded(NamedTuple):
    """A map from η to f's stacked values, or to None, that can be told which η to expect."""

    values: Callable[[Array], Array | None]
    expect: Callable[[Array], None] = lambda etas: None
    crew: Crew = NO_CREW

    def __call__(self, eta: Array) -> Array | None:
        return self.values(eta)


@dataclass(frozen=True, eq=False)
class Function:
    """A callable, with what it takes to hand it x and η in the forms that the user gave them."""

    symbolic: ClassVar[bool] = False  # whether f is written in PyTensor

    f: Callable[..., object]
    parameters: Parameters
    x: Table | None
    outputs: Sequence[str] | None = None  # the names of y's columns, if there is a y
    seconds: float = 0.0  # what one call took
    tally: Tally = field(default_factory=Tally)
    units: Sequence[Unit | None] | None = None  # those of y's columns, if there is a y
    own_types: OwnTypes = ALL_FLOATS
    series: bool = False  # whether it steps through the rows
    crew: Crew = NO_CREW  # which makes the `guarded` calls, if it has any workers

    def __post_init__(self) -> None:
        if not callable(self.f):
            raise TypeError(f"f must be a function, an Emulator or None, not {type(self.f).__name__}.")
        _check_signature(self.f, self.parameters)

    def fresh(self) -> Self:
        """A copy with an empty tally."""
        return replace(self, tally=Tally())

    def raw(self, rows: Array, eta: object) -> Any:
        """Whatever f returns for a vector η of numbers or symbols, in the order of `rows`.

        f gets copies, which it may write into.
        """
        return self._call(rows, eta, self.own_types)

    def _call(self, rows: Array, eta: Any, own_types: OwnTypes, x: Any = None) -> object:
        """`x` is the rows in the user's form, if that is at hand."""
        vector = eta.copy() if isinstance(eta, np.ndarray) else eta
        arguments, keywords = self.parameters.arguments(vector, own_types.parameters)
        if x is None and self.x is not None:
            x = self.x.like(rows, own_types.columns)
        return in_row_order(self.f(x, *arguments, **keywords), rows, self.x)

    def _on(self, rows: Array) -> Callable[[Array], object]:
        """`raw` on fixed rows. A table of labels or times is far quicker to copy than to build."""
        x = self.x
        if x is None or not (x.clocks or (x.form == "pandas" and x.categories)):
            return partial(self.raw, rows)
        built: Any = cache(lambda: x.like(rows, self.own_types.columns))
        return lambda eta: self._call(rows, eta, self.own_types, _copy(built()))

    def traced(self, rows: Array, eta: Traced) -> object:
        """Whatever f returns, with its arithmetic recorded on the tape of `eta`."""
        return self.raw(rows, eta)

    def dependence(self, rows: Array) -> Index | None:
        """As `Response.dependence`."""
        return None

    def strict(self, rows: Array) -> Callable[[Array], Array]:
        """The map from η to f's (rows, outputs) matrix. It lets errors through."""
        raw = self._on(rows)
        return lambda eta: as_columns(raw(eta), len(rows), self.outputs, self.units).values

    def guarded(self, rows: Array, needed: Mask | bool = True) -> Guarded:
        """The map from η to f's stacked values.

        It gives None, and counts a failure, where f raises or a `needed` stacked value is not finite.
        """
        tally = self.tally
        calls = Calls(partial(self.strict, rows), self.crew, tally.stopwatch)

        def call(eta: Array) -> Array | None:
            tally.calls += 1
            outcome = calls.start(eta)()
            if outcome.values is None:
                tally.fail(self.parameters.describe(eta), outcome.error)
                return None
            values = outcome.values.T.ravel()
            # As an index, True selects every value and False none.
            if np.isfinite(values[needed]).all():
                return values
            tally.fail(self.parameters.describe(eta))
            return None

        return Guarded(call, calls.expect, self.crew)


class UntriedFunction(Function):
    """An f that is too costly to try out first, so that each call finds the types that f needs."""

    def _on(self, rows: Array) -> Callable[[Array], object]:
        return partial(self.raw, rows)

    def raw(self, rows: Array, eta: object) -> object:
        errors = []
        for own_types in choices(self.x, self.parameters.whole_numbers):
            try:
                return self._call(rows, eta, own_types)
            except (TypeError, LookupError) as error:  # what a float raises where an integer belongs
                errors.append(error)
            except Exception:
                if not errors:
                    raise
        raise errors[0]


def _copy(x: Any) -> object:
    return x.clone() if library_of(x) == "polars" else x.copy()


def _check_signature(f: Callable[..., object], parameters: Parameters) -> None:
    """Refuse an f that cannot take x and these parameters, without calling it."""
    try:
        # A decorator may give f other arguments than those of the function that it wraps.
        signature = inspect.signature(f, follow_wrapped=False)
    except (TypeError, ValueError):  # compiled code may have none
        return
    arguments, keywords = parameters.arguments(parameters.priors.median)
    unknown = [repr(name) for name in keywords if name not in signature.parameters]
    takes_any_keyword = any(one.kind is one.VAR_KEYWORD for one in signature.parameters.values())
    if unknown and not takes_any_keyword:
        raise TypeError(
            f"eta names {listing(unknown)}, which f does not take. Its arguments are {signature}."
        )
    try:
        signature.bind(None, *arguments, **keywords)
    except TypeError as error:
        call = ", ".join(["x", *("eta" for _ in arguments), *(f"{name}=..." for name in keywords)])
        raise TypeError(
            f"f{signature} cannot be called as f({call}): {error}. All inputs arrive together in its first "
            "argument, and each other argument needs a prior, such as eta={'g': (6, 14)}."
        ) from None
