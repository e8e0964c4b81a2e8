"""The user's callable, behind one calling convention: rows and a vector η in, a matrix out."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from rkcal._feedback import listing
from rkcal._tables import Table, column_labels
from rkcal.core import Array
from rkcal.priors.reading import Parameters


def as_columns(returned: Any, n_rows: int, outputs: Sequence[str] | None) -> tuple[Array, list[str] | None]:
    """What f returned as (rows, outputs), and its names. Columns go by name where f names them."""
    if isinstance(returned, pd.Series) and n_rows == 1 and len(returned) > 1:
        returned = returned.to_dict() if returned.index.dtype.kind not in "iu" else returned.to_numpy()
    labels = column_labels(returned)
    names = None if labels is None else [str(label) for label in labels]
    if labels is not None and names is not None:
        if outputs is not None and set(outputs) <= set(names):
            labels, names = [labels[names.index(name)] for name in outputs], list(outputs)
        elif outputs is not None and len(outputs) > 1 and outputs[0] != "y0" and names[0] != "0":
            raise ValueError(f"f returned the columns {listing(names)}, but y has {listing(outputs)}.")
        returned = np.column_stack([np.atleast_1d(returned[label]) for label in labels])
    if returned is None or np.iscomplexobj(returned):
        raise ValueError(f"f must return real numbers, not {'None' if returned is None else 'complex ones'}.")
    values = np.ma.filled(np.ma.asarray(returned, float), np.nan) if np.ma.isMA(returned) else returned
    values = np.array(values, dtype=float)
    shape = values.shape
    if values.ndim < 2 and (n_rows == 1 or shape == (n_rows,)):
        values = values.reshape(n_rows, -1)
    if values.ndim != 2 or len(values) != n_rows or (outputs is not None and values.shape[1] != len(outputs)):
        wanted = (n_rows,) if outputs is None or len(outputs) == 1 else (n_rows, len(outputs))
        if n_rows == 1 and outputs is not None:
            raise ValueError(
                f"f returned {values.size} values for one experiment, but y has {len(outputs)} column(s). "
                "Each row of y is a repeat and each column an output, so a single shot is y=[[a, b, ...]]."
            )
        raise ValueError(
            f"f returned shape {shape} for {n_rows} row(s) of x, where {wanted} is needed: one value per row "
            "and output. f gets the distinct rows of x, or new points, so it must take its length from x."
        )
    return values, names


@dataclass
class Tally:
    """How often f was called, and how often it gave no answer."""

    calls: int = 0
    failures: int = 0
    first: str = ""

    def fail(self, where: str, problem: str = "returned NaN or inf") -> None:
        self.failures += 1
        self.first = self.first or f"at {where} it {problem}"


@dataclass(frozen=True, eq=False)
class Function:
    f: Callable[..., Any]
    parameters: Parameters
    x: Table | None
    outputs: Sequence[str] | None = None
    symbolic: bool = False  # whether f is written in PyTensor
    seconds: float = 0.0  # what one call took
    tally: Tally = field(default_factory=Tally)

    def __post_init__(self) -> None:
        if not callable(self.f):
            raise TypeError(f"f must be a function, an Emulator or None, not {type(self.f).__name__}.")
        try:
            signature = inspect.signature(self.f)
        except (TypeError, ValueError):  # compiled code may have none
            return
        arguments, keywords = self.parameters.arguments(self.parameters.priors.median)
        takes = signature.parameters
        unknown = [repr(name) for name in keywords if name not in takes]
        if unknown and not any(p.kind is p.VAR_KEYWORD for p in takes.values()):
            raise TypeError(
                f"eta names {listing(unknown)}, which f does not take. Its arguments are {signature}."
            )
        try:
            signature.bind(None, *arguments, **keywords)
        except TypeError as error:
            call = ", ".join(["x", *["eta"] * len(arguments), *(f"{name}=..." for name in keywords)])
            raise TypeError(
                f"f{signature} cannot be called as f({call}): {error}. All inputs arrive together in its first "
                "argument, and each other argument needs a prior, such as eta={'g': (6, 14)}."
            ) from None

    def fresh(self) -> "Function":
        return replace(self, tally=Tally())

    def raw(self, rows: Array, eta: Any) -> Any:
        """Whatever f returns. It gets copies, which it may write into."""
        arguments, keywords = self.parameters.arguments(eta.copy() if isinstance(eta, np.ndarray) else eta)
        return self.f(None if self.x is None else self.x.like(rows), *arguments, **keywords)

    def strict(self, rows: Array) -> Callable[[Array], Array]:
        """f on these rows as a function of η, which lets errors through."""
        if self.symbolic:
            from rkcal.simulators.symbolic import interpreter

            return interpreter(self, rows)
        return lambda eta: as_columns(self.raw(rows, eta), len(rows), self.outputs)[0]

    def at(self, rows: Array, needed: Any = ...) -> Callable[[Array], Array | None]:
        """The same, but None, and counted, where f raises or a `needed` value is not finite."""
        strict, tally = self.strict(rows), self.tally

        def call(eta: Array) -> Array | None:
            tally.calls += 1
            try:
                with np.errstate(all="ignore"):
                    values = strict(eta)
                if np.isfinite(values[needed]).all():
                    return values
                tally.fail(self.parameters.describe(eta))
            except Exception as error:
                tally.fail(self.parameters.describe(eta), f"raised {error!r}")
            return None

        return call
