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
    """The distinct rows of a matrix of inputs. Rows that share a site are replicates."""

    rows: Array  # (n, columns): the distinct rows, sorted, in the user's units
    of_row: Index  # the site of each original row
    varying: Index  # the columns that vary
    active: Index  # those of them that the discrepancy and a linear trend vary with
    # The next three have an entry for each active column. A category's codes are left as they are.
    low: Array  # their least values
    span: Array  # their ranges
    categorical: Mask

    @property
    def span_a_box(self) -> bool:
        """Whether the active columns are numbers, and are all that varies, so that they can be integrated over."""
        return not self.categorical.any() and len(self.active) == len(self.varying)

    def with_active(self, columns: Index) -> "Sites":
        """Without any other active columns than these."""
        keep = np.isin(self.active, columns)
        return replace(
            self,
            active=self.active[keep],
            low=self.low[keep],
            span=self.span[keep],
            categorical=self.categorical[keep],
        )

    def scaled(self, rows: Array) -> Array:
        """The active columns of `rows`, in units where the sites span the unit cube."""
        return np.ascontiguousarray((rows[:, self.active] - self.low) / self.span)


def find_sites(x: Array, keep_close_rows: bool = False, categorical: Mask | bool = False) -> Sites:
    """Group the rows of `x` that agree to within `SAME_SITE` of each column's range.

    With `keep_close_rows` they must also agree to within rounding of their own size. Those are the rows that f
    must see, since a concentration may span ten decades. The codes of a `categorical` column must be equal.
    """
    x = np.asfortranarray(x)  # all the work is down the columns
    low = x.min(axis=0)
    span = np.ptp(x, axis=0)
    is_category = np.broadcast_to(categorical, span.shape)
    active = np.flatnonzero(span > np.where(is_category, 0, _ROUNDING * np.abs(x).max(axis=0)))
    # All rows start in one group. Each column in turn splits the groups wherever its sorted values jump.
    of_row = np.zeros(len(x), dtype=np.intp)
    for j in active:
        order = np.lexsort((x[:, j], of_row))
        column = x[order, j]
        tolerance = 0 if is_category[j] else SAME_SITE * span[j]
        if keep_close_rows:
            tolerance = np.minimum(tolerance, _SAME_NUMBER * np.abs(column[1:]))
        starts = (np.diff(of_row[order]) > 0) | (np.diff(column) > tolerance)
        of_row[order] = np.concatenate([[0], np.cumsum(starts)])
    # The least row stands for its site, so that the order of the rows does not matter.
    order = np.lexsort((*x.T[::-1], of_row))
    first = order[np.flatnonzero(np.diff(of_row[order], prepend=-1))]
    low, span = np.where(is_category, 0, low), np.where(is_category, 1, span)
    return Sites(
        np.ascontiguousarray(x[first]), of_row, active, active, low[active], span[active], is_category[active]
    )
