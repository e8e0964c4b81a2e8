"""Physical units. Their libraries are reached only through the user's own objects, so none is a dependency."""

import sys
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from rkcal._feedback import warn
from rkcal.core import Array


@dataclass(frozen=True)
class Unit:
    """A unit of astropy, pint or another library. Its name is enough to convert to it."""

    library: str
    text: str
    # The library's own object, needed to convert from it. A stored or pickled unit has none.
    native: Any = field(default=None, compare=False, repr=False)

    @classmethod
    def of(cls, library: str, native: object) -> Self:
        # pint's plain `str` follows the user's display settings, which it may be unable to read back.
        return cls(library, format(native, "D") if library == "pint" else str(native), native)

    @property
    def dimensionless(self) -> bool:
        return self.text in ("", "dimensionless")

    def __str__(self) -> str:
        return self.text or "dimensionless"

    def __reduce__(self) -> tuple[type[Self], tuple[str, str]]:
        """A unit from the user's own registry could not be unpickled elsewhere."""
        return type(self), (self.library, self.text)

    def __deepcopy__(self, memo: object) -> Self:
        return self


def converted(
    values: Array, unit: Unit | None, target: Unit | None, name: str, owner: str, difference: bool = False
) -> Array:
    """The argument `name`'s values, from `unit` to `target`, which is the unit of the argument `owner`.

    Plain numbers are taken to be in `target` already. A `difference`, such as an sd, ignores the zero of a
    temperature scale. It warns if there is no `target`, and raises `ValueError` if there is no conversion.
    """
    if unit is None or unit == target:
        return values
    if target is None:
        warn_of_lost_unit(unit, name, owner)
        return values
    refusal = f"{name} is in {unit}, which cannot be converted to {target}, the unit of {owner}"
    if unit.library != target.library:
        raise ValueError(f"{refusal}: one is {unit.library}'s and one {target.library}'s. Use one library.")
    if unit.library not in _CONVERTERS:
        raise ValueError(f"{refusal}: only astropy's and pint's units are converted. Convert it first.")
    try:
        return np.asarray(_CONVERTERS[unit.library](values, unit, target, difference), dtype=float)
    except Exception as error:  # each library has its own errors
        raise ValueError(f"{refusal} ({error}). Give it in that unit, or as plain numbers.") from None


def warn_of_lost_unit(unit: Unit, name: str, owner: str) -> None:
    """Say that `name` has a unit, but that `owner` has none to convert it to."""
    if not unit.dimensionless:
        warn(
            f"{name} is in {unit}, but {owner} has no unit, so nothing was converted. That is right only if "
            f"{owner} is in {unit} too. Give both a unit, or give both as plain numbers in the same one."
        )


def _by_astropy(values: Array, unit: Unit, target: Unit, difference: bool) -> object:
    units = sys.modules["astropy.units"]
    goal = units.Unit(target.text) if target.native is None else target.native
    if not difference:
        return (values * unit.native).to_value(goal, units.temperature())
    # A difference of AB magnitudes is in plain magnitudes, and one of degrees Celsius is one of kelvins.
    step, goal_step = (getattr(one, "function_unit", one) for one in (unit.native, goal))
    step, goal_step = (units.K if one == units.deg_C else one for one in (step, goal_step))
    return (values * step).to_value(goal_step)


def _by_pint(values: Array, unit: Unit, target: Unit, difference: bool) -> object:
    quantity = unit.native._REGISTRY.Quantity
    if not difference:
        return quantity(values, unit.native).m_as(target.text)
    step = quantity(1.0, target.text) - quantity(0.0, target.text)
    return (quantity(values, unit.native) - quantity(0.0, unit.native)).m_as(step.units)


_CONVERTERS = {"astropy": _by_astropy, "pint": _by_pint}
