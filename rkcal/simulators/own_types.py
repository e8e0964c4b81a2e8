"""Which of a function's arguments get the user's own integer or boolean type.

All are floats unless the function cannot work with them, since `x ** -2` and `np.zeros_like(x)` need floats
as much as `offsets[run]` and `range(n)` need integers. A category is the other way round: one of numbers or booleans
is handed over as floats only if the function cannot work with its own type.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

from rkcal._tables import Table

_MOST_CHOICES = 40  # each costs a call; this covers every choice among five arguments


class OwnTypes(NamedTuple):
    """The arguments that are not handed over as floats."""

    columns: tuple[int, ...] = ()  # of x
    parameters: tuple[str, ...] = ()  # that are held fixed

    def joined(self, other: "OwnTypes") -> "OwnTypes":
        columns = tuple(sorted({*self.columns, *other.columns}))
        return OwnTypes(columns, tuple(sorted({*self.parameters, *other.parameters})))


ALL_FLOATS = OwnTypes()


def typed_columns(x: Table | None) -> tuple[int, ...]:
    """The columns that the user gave as integers or booleans."""
    if x is None:
        return ()
    return tuple(j for j, own_type in enumerate(x.own_types) if own_type != "float" and j not in x.categories)


def choices(x: Table | None, whole_numbers: Sequence[str] = ()) -> list[OwnTypes]:
    """The ways to call a function: first with floats for all but categories."""
    plain = _choices_among_numbers(x, whole_numbers)
    categories = OwnTypes(() if x is None else tuple(j for j, one in x.categories.items() if one.numeric))
    if not categories.columns:
        return plain
    first, *others = [choice.joined(categories) for choice in plain]
    return [first, *plain, *others]


def _choices_among_numbers(x: Table | None, whole_numbers: Sequence[str]) -> list[OwnTypes]:
    """First with floats alone, and last with all of the user's own types."""
    columns = typed_columns(x)
    if columns and x is not None and x.form == "matrix":  # an array has only one type
        singles = [OwnTypes(columns)]
    else:
        singles = [OwnTypes((j,)) for j in columns]
    singles += [OwnTypes(parameters=(name,)) for name in whole_numbers]
    by_size = (itertools.combinations(singles, size) for size in range(len(singles)))
    subsets = list(itertools.islice(itertools.chain.from_iterable(by_size), _MOST_CHOICES))
    return [functools.reduce(OwnTypes.joined, subset, ALL_FLOATS) for subset in [*subsets, singles]]
