"""Match a calibration's columns and ranges to an emulator's."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rkcal._feedback import listing, warn
from rkcal._tables import Table
from rkcal.core import Array, Index
from rkcal.core.sites import Sites
from rkcal.priors.reading import Parameters
from rkcal.simulators.fitted_emulator import Domain, locate

# How far past the runs, as a share of their range, is worth a warning.
_EXTRAPOLATION = 0.25
_ROUNDING = 1e-9
_PRIOR_RANGE = [0.025, 0.975]  # the quantiles between which the runs should cover a prior


class Matching(NamedTuple):
    inputs: Index  # for each of the emulator's inputs, its column of x
    parameters: Index  # for each of the emulator's parameters, its index in η
    outputs: Index  # the other way round: for each column of y, the emulator's output
    origins: Array | float = 0.0  # for each of the emulator's inputs, as in `Table`

    def own_rows(self, rows: Array) -> Array:
        """Rows of x as the emulator knows them."""
        return rows[:, self.inputs] + self.origins

    @classmethod
    def identity(cls, domain: Domain) -> "Matching":
        """For columns that are already in the emulator's order."""
        inputs, parameters, outputs = (
            np.arange(len(names)) for names in (domain.inputs, domain.parameters, domain.outputs)
        )
        return cls(inputs, parameters, outputs)


def match_columns(domain: Domain, parameters: Parameters, x: Table | None, y: Table) -> Matching:
    """By name where both sides have names, and otherwise by position. A mismatch is refused."""
    x_names = [] if x is None else x.names
    by_name = x is not None and bool(x.labels) and domain.named.inputs
    inputs = _indices(domain.inputs, x_names, by_name, "x", "the emulator's inputs")
    for name, j in zip(domain.inputs, inputs.tolist(), strict=True):
        assert x is not None
        given, known = x.clocks[j].noun if j in x.clocks else "numbers", domain.times.get(name, "numbers")
        if given != known:
            raise ValueError(
                f"The emulator's input {name!r} holds {known}, but {x.title(j)} holds {given}. Convert one."
            )
        if j in x.categories and not x.categories[j].numeric:
            raise ValueError(
                f"An emulator's inputs must be numbers, but {x.title(j)} is a category, with labels such as "
                f"{x.categories[j].labels[0]!r}. Give it the numbers that the runs have, or give f itself."
            )

    if len(parameters.names) > len(domain.parameters):  # refuses the ones that the emulator lacks
        _indices(
            parameters.names, domain.parameters, parameters.named, "The emulator", "the parameters in eta"
        )
    by_name = parameters.named and domain.named.parameters
    in_eta = _indices(domain.parameters, parameters.names, by_name, "eta", "the emulator's parameters")

    by_name = bool(y.labels) and domain.named.outputs and len(domain.outputs) > 1
    outputs = _indices(y.names, domain.outputs, by_name, "The emulator", "the columns of y")
    return Matching(inputs, in_eta, outputs, 0.0 if x is None else x.origins[inputs])


def match_design(
    domain: Domain, parameters: Parameters, x: Table | None, y: Table, sites: Sites, quiet: bool
) -> Matching:
    """`match_columns`, which also refuses rows that the emulator lacks. Unless `quiet`, it warns of extrapolation."""
    matching = match_columns(domain, parameters, x, y)
    rows = matching.own_rows(sites.rows)
    if domain.rows is not None:
        positions = locate(domain.rows, rows)
        if sites.series and not np.array_equal(positions, np.arange(len(rows))):
            raise ValueError(
                "With series=True, x must be the table that the emulator's runs stepped through, or its first "
                "rows. Those of from_simulator were the distinct rows of its x, sorted, so put a rising time first."
            )
    if not quiet:
        ranges = [parameters.priors.each[i].quantile(_PRIOR_RANGE) for i in matching.parameters]
        warn_outside(domain, rows, np.array(ranges).T, "The prior")
    return matching


def warn_outside(domain: Domain, rows: Array, eta_range: Array, eta_source: str) -> None:
    """Warn of each input and parameter that goes well beyond the runs.

    `rows` and `eta_range`, whose two rows are the least and greatest η, have the emulator's column order.
    `eta_source` says in the warning where that range came from.
    """
    least, greatest = np.hstack([[rows.min(axis=0), rows.max(axis=0)], eta_range])
    low, high = domain.ranges
    margin = _EXTRAPOLATION * (high - low) + _ROUNDING * np.abs(high)
    names = domain.inputs + domain.parameters
    for j in np.flatnonzero((least < low - margin) | (greatest > high + margin)):
        subject = "x" if j < len(domain.inputs) else eta_source
        warn(
            f"{subject} takes {names[j]} from {least[j]:.4g} to {greatest[j]:.4g}, "
            f"well outside the emulator's runs, {low[j]:.4g} to {high[j]:.4g}. Its uncertainty explodes there, "
            "which also pushes eta back inside whatever the data say. Add runs, or keep to their range."
        )


def _indices(
    wanted: Sequence[str], given: Sequence[str], by_name: bool, given_title: str, wanted_title: str
) -> Index:
    """Where each of `wanted` is among `given`. The titles are for the message if one is missing."""
    if by_name and set(wanted) <= set(given):
        return np.array([given.index(name) for name in wanted], np.intp)
    if not by_name and (len(wanted) == len(given) or not wanted):
        return np.arange(len(wanted))
    advice = "" if by_name else " Name them, since otherwise they go by position."
    raise ValueError(
        f"{given_title} has {listing(map(repr, given)) or 'none'}, but {wanted_title} are "
        f"{listing(map(repr, wanted))}.{advice}"
    )
