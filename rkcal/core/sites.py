"""Distinct input rows, and the unit cube that they span."""

from dataclasses import dataclass, replace

import numpy as np

from rkcal.core import Array, Index, Mask

# ĉ jumps when a replicate becomes a site of its own, so rounding must not be able to split one.
SAME_SITE = 1e-8
_SAME_NUMBER = 1e-14  # relative: what a few operations, or printing 15 digits, can change
_ROUNDING = 4 * np.finfo(float).eps  # a column whose relative range is no more than this is constant


@dataclass(frozen=True, eq=False)
class Sites:
    """The distinct rows of a matrix of inputs. Rows that share a site are replicates.

    In a `series` every row is a site of its own, and they keep their order.
    """

    rows: Array  # (n, columns): the distinct rows, sorted, in the user's units
    of_row: Index  # the site of each original row
    varying: Index  # the columns that vary
    active: Index  # those of them that the discrepancy and a linear trend vary with
    # The next four have an entry for each active column. A category's codes are left as they are.
    low: Array  # their least values
    span: Array  # their ranges
    categorical: Mask
    exact: Mask  # those whose values are free of rounding, as times are
    series: bool = False

    @property
    def span_a_box(self) -> bool:
        """Whether the active columns are numbers, and are all that varies, so that they can be integrated over."""
        return not self.series and not self.categorical.any() and len(self.active) == len(self.varying)

    def with_active(self, columns: Index) -> "Sites":
        """Without any other active columns than these."""
        keep = np.isin(self.active, columns)
        return replace(
            self,
            active=self.active[keep],
            low=self.low[keep],
            span=self.span[keep],
            categorical=self.categorical[keep],
            exact=self.exact[keep],
        )

    def spanning(self, measured: Mask) -> "Sites":
        """With the active columns, and their ranges, taken from only these of the original rows."""
        rows = self.rows[self.of_row[measured]][:, self.active]
        own = find_sites(rows, categorical=self.categorical, exact=self.exact)
        return replace(self.with_active(self.active[own.active]), low=own.low, span=own.span)

    def as_series(self, x: Array) -> "Sites":
        """With a site for each of the original rows, `x`."""
        return replace(self, rows=np.array(x, order="C"), of_row=np.arange(len(x)), series=True)

    def scaled(self, rows: Array) -> Array:
        """The active columns of `rows`, in units where the sites span the unit cube."""
        return np.ascontiguousarray((rows[:, self.active] - self.low) / self.span)


def find_sites(
    x: Array, keep_close_rows: bool = False, categorical: Mask | bool = False, exact: Mask | bool = False
) -> Sites:
    """Group the rows of `x` that agree to within `SAME_SITE` of each column's range.

    With `keep_close_rows` they must also agree to within rounding of their own size. Those are the rows that f
    must see, since a concentration may span ten decades. The codes of a `categorical` column must be equal,
    and so must the values of an `exact` one.
    """
    x = np.asfortranarray(x)  # all the work is down the columns
    low = x.min(axis=0)
    span = np.ptp(x, axis=0)
    is_category = np.broadcast_to(categorical, span.shape)
    is_exact = np.broadcast_to(exact, span.shape)
    must_be_equal = is_category | is_exact
    active = np.flatnonzero(span > np.where(must_be_equal, 0, _ROUNDING * np.abs(x).max(axis=0)))
    # All rows start in one group. Each column in turn splits the groups wherever its sorted values jump.
    of_row = np.zeros(len(x), dtype=np.intp)
    for j in active:
        order = np.lexsort((x[:, j], of_row))
        column = x[order, j]
        tolerance = 0 if must_be_equal[j] else SAME_SITE * span[j]
        if keep_close_rows:
            tolerance = np.minimum(tolerance, _SAME_NUMBER * np.abs(column[1:]))
        starts = (np.diff(of_row[order]) > 0) | (np.diff(column) > tolerance)
        of_row[order] = np.concatenate([[0], np.cumsum(starts)])
    # The least row stands for its site, so that the order of the rows does not matter.
    order = np.lexsort((*x.T[::-1], of_row))
    first = order[np.flatnonzero(np.diff(of_row[order], prepend=-1))]
    low, span = np.where(is_category, 0, low), np.where(is_category, 1, span)
    return Sites(
        np.ascontiguousarray(x[first]),
        of_row,
        active,
        active,
        low[active],
        span[active],
        is_category[active],
        is_exact[active],
    )
