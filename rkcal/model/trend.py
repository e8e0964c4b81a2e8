"""The trend's basis b(x)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from rkcal._feedback import check_choice
from rkcal._tables import Table, read_table
from rkcal.core import Array
from rkcal.core.sites import Sites
from rkcal.simulators.own_types import choices
from rkcal.simulators.row_order import in_row_order

_COLLINEAR = 1e-13  # a term whose own part is below this share of its size is only rounding


@dataclass(frozen=True, eq=False)
class Trend:
    """A working basis, `raw` times `to_user`, whose coefficients b give the user's β = `to_user` b."""

    kind: str | None  # None, "constant", "linear" or "custom"
    raw: Callable[[Array], Array]  # the user's basis, with a row for each row of x
    terms: list[str | int]
    to_user: Array

    @property
    def name(self) -> str:
        return "mu" if self.kind == "constant" else "beta"

    def basis(self, rows: Array) -> Array:
        raw = self.raw(rows)
        if raw.shape[1] != len(self.terms):
            raise ValueError(
                f"trend returned {raw.shape[1]} column(s) for these rows of x, but {len(self.terms)} for the data. "
                "It must give the same terms whichever rows and levels it gets."
            )
        return raw @ self.to_user

    @property
    def by_level(self) -> set[int]:
        """The columns of x in which it has an offset for each level."""
        slopes = self.raw.slopes if isinstance(self.raw, _LinearBasis) else ()
        return {j for j, code in slopes if code is not None}

    def relabelled(self, x: Table | None) -> Self:
        """The same trend, for the data's table with more labels or other times."""
        return replace(self, raw=replace(self.raw, x=x)) if isinstance(self.raw, _UserBasis) else self

    def orthogonalised(self, rows: Array) -> Self:
        """The same trend on a basis that is sound even for Unix times. Only a flat prior is blind to that.

        Raises `ValueError` if these rows cannot determine every term.
        """
        if not self.terms:
            return self
        factor = np.asarray(np.linalg.qr(self.raw(rows), mode="r"))
        too_few_rows = len(factor) < len(self.terms)
        if too_few_rows or np.any(abs(factor.diagonal()) <= _COLLINEAR * np.linalg.norm(factor, axis=0)):
            raise ValueError(
                f"The {len(self.terms)} terms of trend cannot be told apart on {len(rows)} distinct site(s). "
                "Use fewer terms, or give beta a proper prior."
            )
        return replace(self, to_user=np.linalg.inv(factor / factor[0, 0]))


@dataclass(frozen=True, eq=False)
class _LinearBasis:
    intercept: bool
    slopes: tuple[tuple[int, float | None], ...]  # each one's input, and for a category the code of its level

    def __call__(self, rows: Array) -> Array:
        columns = [rows[:, j] if code is None else rows[:, j] == code for j, code in self.slopes]
        return np.column_stack([np.ones((len(rows), int(self.intercept))), *columns])


@dataclass(frozen=True, eq=False)
class _UserBasis:
    function: Callable[[Any], Any]
    x: Table | None
    typed: tuple[int, ...]  # the columns of x that it needs in the user's own types

    def __call__(self, rows: Array) -> Array:
        if self.x is not None:
            rows = rows[:, : len(self.x.names)]  # without the numbers of a series' rows
        x = None if self.x is None else self.x.like(rows, self.typed)
        try:
            returned = self.function(x)
        except Exception as error:
            raise ValueError(
                f"trend must take x and return the basis matrix, but raised {error!r}."
            ) from error
        table = read_table(in_row_order(returned, rows, self.x, "trend"), "trend(x)")
        table.require_finite()
        if len(table.values) != len(rows):
            raise ValueError(f"trend returned shape {table.values.shape} for {len(rows)} rows of x.")
        return table.values


def _working_basis(function: Callable[[object], object], x: Table | None, rows: Array) -> _UserBasis:
    """The user's basis, with as few of x's own types as it needs. If none works, it fails as on floats."""
    errors = []
    for choice in choices(x):
        basis = _UserBasis(function, x, choice.columns)
        try:
            basis(rows)
        except ValueError as error:
            errors.append(error)
        else:
            return basis
    raise errors[0]


def read_trend(trend: Any, x: Table | None, sites: Sites) -> Trend:
    """The user's `trend` argument, on the user's own basis."""
    if callable(trend):
        basis = _working_basis(trend, x, sites.rows)
        count = basis(sites.rows).shape[1]
        return Trend("custom", basis, list(range(count)), np.eye(count))
    check_choice("trend", trend, [None, "constant", "linear"], also="a function that returns the basis")
    columns = sites.active if trend == "linear" else sites.active[:0]
    terms: list[str | int] = [] if trend is None else ["intercept"]
    slopes: list[tuple[int, float | None]] = []
    for j in columns.tolist():
        assert x is not None
        category = x.categories.get(j)
        if category is None or category.boolean:
            terms.append(x.names[j])
            slopes.append((j, None))
        else:  # an offset for each level but the first
            terms.extend(f"{x.names[j]}[{text}]" for text in category.texts[1:])
            slopes.extend((j, code) for code in category.codes[1:])
    return Trend(trend, _LinearBasis(trend is not None, tuple(slopes)), terms, np.eye(len(terms)))
