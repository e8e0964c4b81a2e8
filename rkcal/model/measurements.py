"""One output's measurements, grouped by site."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rkcal._tables import Table
from rkcal.core import Array, Index
from rkcal.core.sites import Sites, find_sites
from rkcal.core.transforms import IDENTITY, Transform

_HALF_A_COUNT = 0.5  # gives a count of zero a log, from which the fit can start
_ROUNDING = 1e-14  # an sd below this share of the values' size is only rounding


@dataclass(frozen=True, eq=False)
class Measurements:
    """One column of y, without its gaps."""

    rows: Index  # the rows of y that have a value
    readings: Array  # in the user's units
    values: Array  # on the model's scale
    inputs: Array  # the rows of x at `sites`
    sites: Index  # the distinct sites of those rows, sorted
    site_of_row: Index  # each row's position in `sites`
    scale: float  # the size that default priors take from y

    @classmethod
    def of(cls, column: Array, sites: Sites, transform: Transform = IDENTITY, counts: bool = False) -> Self:
        rows = np.flatnonzero(~np.isnan(column))
        seen, site_of_row = np.unique(sites.of_row[rows], return_inverse=True)
        values = transform.forward(column[rows] + _HALF_A_COUNT if counts else column[rows])
        return cls(rows, column[rows], values, sites.rows[seen], seen, site_of_row, scale_of(values))

    def at_sites(self, keep: Index) -> Self:
        """Only the rows at these sorted positions in `sites`."""
        kept = np.isin(self.site_of_row, keep)
        return replace(
            self,
            rows=self.rows[kept],
            readings=self.readings[kept],
            values=self.values[kept],
            inputs=self.inputs[keep],
            sites=self.sites[keep],
            site_of_row=np.searchsorted(keep, self.site_of_row[kept]),
        )

    def site_sums(self, by_row: Array) -> Array:
        return np.bincount(self.site_of_row, by_row).astype(float)


def scale_of(values: Array) -> float:
    """sd(y); where that is zero but for rounding, |y|, or 1."""
    size = float(np.abs(values).max())
    sd = float(np.std(values))
    if sd > _ROUNDING * size:
        return sd
    return size if size else 1.0


def sites_of(x: Table | None, y: Table, keep_close_rows: bool, series: bool = False) -> Sites:
    """The distinct rows of x, as `find_sites` groups them. An experiment without inputs has one site.

    Rows that are gaps in every output are sites too, but do not count in the ranges.
    """
    if x is not None:
        sites = find_sites(x.values, keep_close_rows, x.categorical, x.timed)
        measured = ~np.isnan(y.values).all(axis=1)
        sites = sites if measured.all() else sites.spanning(measured)
        return sites.as_series(x.values) if series else sites
    return Sites(
        rows=np.empty((1, 0)),
        of_row=np.zeros(len(y.values), np.intp),
        varying=np.empty(0, np.intp),
        active=np.empty(0, np.intp),
        categorical=np.empty(0, bool),
        exact=np.empty(0, bool),
        low=np.empty(0),
        span=np.empty(0),
    )
