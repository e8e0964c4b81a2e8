"""Which noise each output gets: from the user's `sigma`, or from a stored result."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rkcal._feedback import listing
from rkcal._tables import Table, column_labels, read_table, select_columns
from rkcal._tables.containers import is_data_array
from rkcal._tables.wrappers import is_wrapped
from rkcal.model.hyperpriors import read_amplitude
from rkcal.model.measurements import Measurements
from rkcal.model.noise.interface import Noise
from rkcal.model.noise.normal import ExactData, KnownErrors, NormalNoise
from rkcal.model.quantities import in_unit_of
from rkcal.priors.joint import Joint
from rkcal.priors.prior import Prior
from rkcal.priors.reading import by_name, is_listed, refuse_bare_pair

NOISES: dict[str, type[Noise]] = {noise.kind: noise for noise in (NormalNoise, KnownErrors, ExactData)}

_SAME_VALUE = 1e-7  # of sd(y): how far exact replicates may differ by rounding


class ChosenNoise(NamedTuple):
    noise: Noise
    priors: Joint  # of its parameters


def split_sigma(sigma: Any, y: Table) -> list[Any]:
    """The user's `sigma` for each output, in its unit: a `Table` of known errors, or else its prior."""
    return [
        one.in_units_of(y.take_columns([column]), difference=True)
        if isinstance(one, Table)
        else in_unit_of(one, "sigma", y, column)
        for column, one in enumerate(_by_output(sigma, y))
    ]


def _by_output(sigma: Any, y: Table) -> list[object]:
    n_outputs = len(y.names)
    if is_data_array(sigma) and sigma.ndim == 1 and not is_wrapped(sigma):
        labels = sigma.get_index(sigma.dims[0])
        if sorted(map(str, labels)) == sorted(y.names):
            sigma = sigma.to_series()
    if isinstance(sigma, pd.Series) and sorted(map(str, sigma.index)) == sorted(y.names):
        sigma = sigma.to_dict()
    if isinstance(sigma, Mapping):
        given = by_name(sigma, y.names, "sigma", "output")
        return [read_table(one, "sigma") if _is_array(one) else one for one in given]
    if not _is_array(sigma):
        return [sigma] * n_outputs
    one_for_each = not column_labels(sigma) and len(sigma) == n_outputs and not any(map(_is_array, sigma))
    if n_outputs > 1 and one_for_each:
        return list(sigma)
    table = _errors_like_y(sigma, y)
    return [table.take_columns([column]) for column in range(n_outputs)]


def _is_array(given: object) -> bool:
    """As `is_listed`, but without turning a table into an array, which its units may forbid."""
    return column_labels(given) is not None or is_listed(given)


def _errors_like_y(sigma: Any, y: Table) -> Table:
    if isinstance(sigma, list) and len(sigma) != len(y.values):
        refuse_bare_pair(sigma, "sigma")
    if len(y.names) > 1 and y.labels and set(y.names) <= set(map(str, column_labels(sigma) or ())):
        sigma = select_columns(sigma, y.labels, "sigma")
    table = read_table(sigma, "sigma").in_order_of(y)
    if table.values.shape != y.values.shape:
        raise ValueError(
            f"sigma as known errors must have the shape of y, {y.values.shape}, not {table.values.shape}."
        )
    return table


def means_exact(given: object) -> bool:
    """Whether an entry of `split_sigma` says that there is no noise. Rows that share a site are then one."""
    if isinstance(given, Table):
        return not np.nan_to_num(given.values).any()
    return isinstance(given, numbers.Real) and given == 0


def choose_noise(given: Any, measured: Measurements, y: Table, column: int, discrepancy: bool) -> ChosenNoise:
    """The noise of one column of y, from its entry of `split_sigma`, whose rows are paired with y's."""
    if isinstance(given, Table):
        _check_errors(given.take(measured.rows))
        if given.values[measured.rows].any():
            return ChosenNoise(KnownErrors(measured, given.values[:, 0]), _fixed_at(1))
        given = 0
    priors = read_amplitude(given, "sigma", y.names[column], measured.scale, zero_allowed=True)
    if priors.each[0].high > 0:
        return ChosenNoise(NormalNoise(measured), priors)
    if not discrepancy:
        raise ValueError("sigma=0 with discrepancy=None leaves no room for any misfit. Use sigma=None.")
    exact = ExactData(measured)
    _check_exact(exact, y)
    return ChosenNoise(exact, priors)


def _fixed_at(value: float) -> Joint:
    return Joint.of([Prior.of("fixed", value)])


def _check_errors(errors: Table) -> None:
    errors.require_finite()
    negative = errors.values[:, 0] < 0
    if negative.any():
        raise ValueError(f"sigma is negative in row {listing(errors.index[negative])}.")


def _check_exact(noise: ExactData, y: Table) -> None:
    measured = noise.measured
    site = measured.site_of_row
    apart = np.abs(measured.values - noise.site_means[site]) > _SAME_VALUE * measured.scale
    if apart.any():
        rows = y.index[measured.rows[site == site[apart.argmax()]]]
        raise ValueError(
            f"sigma=0 means exact data, but rows {listing(rows)} have the same x and different y. "
            "Use sigma=None to estimate the noise."
        )
