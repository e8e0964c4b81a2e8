"""The trend's basis b(x)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rkcal._feedback import check_choice
from rkcal._tables import Table, read_table
from rkcal.core import Array
from rkcal.core.sites import Sites


@dataclass(frozen=True, eq=False)
class Trend:
    """A working basis, `raw` times `to_user`, whose coefficients b give the user's β = `to_user` b."""

    kind: str | None  # None, "constant", "linear" or "custom"
    raw: Callable[[Array], Array]
    terms: list[Any]
    to_user: Array

    @property
    def name(self) -> str:
        return "mu" if self.kind == "constant" else "beta"

    def basis(self, rows: Array) -> Array:
        return self.raw(rows) @ self.to_user

    def orthogonalised(self, rows: Array) -> "Trend":
        """The same trend on a basis that is sound even for Unix times. Only a flat prior is blind to that."""
        if not self.terms:
            return self
        root = np.asarray(np.linalg.qr(self.raw(rows), mode="r"))
        if len(root) < len(self.terms) or np.any(
            abs(root.diagonal()) <= 1e-13 * np.linalg.norm(root, axis=0)
        ):
            raise ValueError(
                f"The {len(self.terms)} terms of trend cannot be told apart on {len(rows)} distinct site(s). "
                "Use fewer terms, or give beta a proper prior."
            )
        return replace(self, to_user=np.linalg.inv(root / root[0, 0]))


@dataclass(frozen=True, eq=False)
class _Basis:
    trend: Any
    x: Table | None
    sites: Sites

    def __call__(self, rows: Array) -> Array:
        if not callable(self.trend):
            columns = self.sites.active[: None if self.trend == "linear" else 0]
            return np.hstack([np.ones((len(rows), int(self.trend is not None))), rows[:, columns]])
        try:
            returned = self.trend(None if self.x is None else self.x.like(rows))
        except Exception as error:
            raise ValueError(
                f"trend must take x and return the basis matrix, but raised {error!r}."
            ) from error
        table = read_table(returned, "trend(x)")
        table.require_finite()
        if len(table.values) != len(rows):
            raise ValueError(f"trend returned shape {table.values.shape} for {len(rows)} rows of x.")
        return table.values


def read_trend(trend: Any, x: Table | None, sites: Sites) -> Trend:
    raw = _Basis(trend, x, sites)
    terms: list[Any]
    if callable(trend):
        terms = list(range(raw(sites.rows).shape[1]))
    else:
        check_choice("trend", trend, [None, "constant", "linear"], also="a function that returns the basis")
        slopes = [x.names[j] for j in sites.active] if trend == "linear" and x else []
        terms = ["intercept", *slopes] if trend else []
    return Trend("custom" if callable(trend) else trend, raw, terms, np.eye(len(terms)))
