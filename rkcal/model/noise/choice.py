"""Which noise each output gets: from the user's arguments, or from a stored result."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rkcal._feedback import check_choice, listing
from rkcal._tables import Table, column_labels, read_table, select_columns
from rkcal._tables.containers import is_data_array
from rkcal._tables.wrappers import is_wrapped
from rkcal.core import Array, Index
from rkcal.core.sites import Sites
from rkcal.core.transforms import TRANSFORMS, Transform
from rkcal.model.measurements import Measurements
from rkcal.model.noise.by_level import NoiseByLevel
from rkcal.model.noise.correlated import Correlated, CorrelatedNoise
from rkcal.model.noise.counts import NegativeBinomial, NegativeBinomialNoise, Poisson, PoissonNoise
from rkcal.model.noise.interface import Noise
from rkcal.model.noise.known import Known, KnownCovariance
from rkcal.model.noise.normal import ExactData, KnownErrors, NormalNoise
from rkcal.model.noise.proportional import Proportional, ProportionalNoise
from rkcal.model.noise.request import FIXED_AT_ONE, ChosenNoise, NoiseRequest, OutputData, Shared
from rkcal.model.noise.scaled import CensoredNormal, StudentNoise, StudentT
from rkcal.model.quantities import in_unit_of
from rkcal.priors.groups import Per
from rkcal.priors.prior import Prior
from rkcal.priors.reading import by_name, is_listed, refuse_bare_pair

NOISES: dict[str, type[Noise]] = {
    noise.kind: noise
    for noise in (
        NormalNoise,
        NoiseByLevel,
        KnownErrors,
        ExactData,
        CensoredNormal,
        ProportionalNoise,
        StudentNoise,
        CorrelatedNoise,
        KnownCovariance,
        PoissonNoise,
        NegativeBinomialNoise,
    )
}

_SAME_VALUE = 1e-7  # of sd(y): how far exact replicates may differ by rounding


@dataclass(frozen=True)
class Normal(NoiseRequest):
    """Independent normal errors with the sd σ. This is the default."""

    name = "normal"
    takes_zero_sigma = True
    takes_known_errors = True
    takes_censoring = True

    def _bind(self, data: OutputData) -> ChosenNoise:
        measured = data.measured
        if data.censoring.any():
            return ChosenNoise(*CensoredNormal.of(data))
        if isinstance(data.sigma, Per):
            return NoiseByLevel.of(data)
        if isinstance(data.sigma, Table):
            if data.sigma.values[measured.rows].any():
                return ChosenNoise(KnownErrors(measured, data.sigma.values[:, 0]), FIXED_AT_ONE)
            data = data._replace(sigma=0)
        priors = data.sigma_prior(zero_allowed=True)
        if priors.each[0].high > 0:
            return ChosenNoise(NormalNoise(measured), priors)
        if not data.has_discrepancy:
            raise ValueError("sigma=0 with discrepancy=None leaves no room for any misfit. Use sigma=None.")
        exact = ExactData(measured)
        _check_exact(exact, data.y)
        return ChosenNoise(exact, priors)


_BY_NAME = {one.name: one for one in (Normal, Proportional, StudentT, Correlated, Poisson, NegativeBinomial)}


class NoiseOptions(NamedTuple):
    """The user's arguments about the noise, each with an entry for each output."""

    requests: list[NoiseRequest]
    transforms: list[Transform]
    sigma: list[Any]  # as `split_sigma` gives it
    shares_sigma: bool

    @classmethod
    def of(cls, noise: Any, transform: Any, sigma: Any, y: Table) -> "NoiseOptions":
        """Raises `ValueError`, with both names, for two options that cannot be combined."""
        requests = [_request(one) for one in _for_each_output(noise, "noise", y)]
        names = _for_each_output(transform, "transform", y)
        for name in names:
            check_choice("transform", name, TRANSFORMS)
        transforms = [
            TRANSFORMS["log" if one.counts else name] for one, name in zip(requests, names, strict=True)
        ]
        shares = isinstance(sigma, Shared)
        each = split_sigma(sigma.prior if shares else sigma, on_model_scale(y, transforms))
        if shares and (isinstance(sigma.prior, Mapping) or _is_array(sigma.prior)):
            raise ValueError("rkcal.shared takes one prior, for the one sigma of all outputs.")
        for request, name, given in zip(requests, names, each, strict=True):
            _check_combination(request, name, given, shares)
        _check_levels_alike(each, shares)
        return cls(requests, transforms, each, shares)

    @property
    def any_exact(self) -> bool:
        """Whether an output has no noise. Rows that share a site are then one."""
        return any(
            isinstance(one, Normal) and _is_zero(given)
            for one, given in zip(self.requests, self.sigma, strict=True)
        )


def _check_combination(request: NoiseRequest, transform: str | None, sigma: object, shares: bool) -> None:
    if transform not in request.takes_transforms:
        raise ValueError(
            f"noise={request.name!r} cannot be combined with transform={transform!r}. Drop one of them."
        )
    if not request.takes_sigma and (shares or sigma is not None):
        raise ValueError(
            f"noise={request.name!r} has no sigma, so it cannot be combined with "
            f"{'sigma=rkcal.shared()' if shares else 'sigma'}. Leave it out, or give it by output, in a dict."
        )
    if isinstance(sigma, Table) and not request.takes_known_errors:
        raise ValueError(
            f"noise={request.name!r} cannot be combined with a sigma for each row. Give one sigma, or "
            "the whole covariance as rkcal.noise.Known."
        )
    if isinstance(sigma, Per) and not isinstance(request, Normal):
        raise ValueError(
            f"noise={request.name!r} cannot be combined with a sigma from rkcal.per or rkcal.pooled. Use one sigma, "
            "or noise='normal', with transform='log' if the errors are relative."
        )
    if _is_zero(sigma) and not request.takes_zero_sigma:
        raise ValueError(
            f"noise={request.name!r} cannot be combined with sigma=0, which means that there is no noise. "
            "Drop one of them."
        )


def _check_levels_alike(sigmas: list[Any], shares: bool) -> None:
    kinds = {(type(one), str(one.column)) if isinstance(one, Per) else None for one in sigmas}
    if shares and kinds != {None}:
        raise ValueError(
            "rkcal.shared cannot be combined with a sigma from rkcal.per or rkcal.pooled. Drop one of them."
        )
    if len(kinds) > 1:
        raise ValueError(
            "A sigma from rkcal.per or rkcal.pooled must be of one kind, on one column, for all outputs. Only its "
            "priors may differ between them."
        )


def _for_each_output(given: Any, name: str, y: Table) -> list[Any]:
    if isinstance(given, Mapping) and list(given) == ["y"] and y.labels is None and len(y.names) == 1:
        return [given["y"]]  # as the printout calls a lone output
    return by_name(given, y.names, name, "output") if isinstance(given, Mapping) else [given] * len(y.names)


def _request(given: Any) -> NoiseRequest:
    if isinstance(given, NoiseRequest):
        return given
    if isinstance(given, type) and issubclass(given, NoiseRequest):
        raise ValueError(f"noise needs an object, not its class: write rkcal.noise.{given.__name__}(...).")
    if _is_array(given) or (isinstance(given, str) and given.lower() == "known"):
        raise ValueError(
            "For a known covariance give noise=rkcal.noise.Known(matrix), and for known errors sigma=."
        )
    name = "normal" if given is None else given
    check_choice("noise", name, _BY_NAME, also="an object of rkcal.noise, such as rkcal.noise.StudentT()")
    return _BY_NAME[name]()


def on_model_scale(y: Table, transforms: Sequence[Transform]) -> Table:
    """y without the units of its transformed columns, since σ, τ and β are then not in those units."""
    return replace(
        y, own_units=tuple(None if one.name else unit for one, unit in zip(transforms, y.units, strict=True))
    )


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
            + (
                " A covariance goes in noise=rkcal.noise.Known."
                if table.values.shape == (len(y.values),) * 2
                else ""
            )
        )
    return table


def _is_zero(given: object) -> bool:
    if isinstance(given, Table):
        return not np.nan_to_num(given.values).any()
    return isinstance(given, numbers.Real) and given == 0


def read_censoring(censored: Any, y: Table) -> Table:
    """The user's `censored`, as a table like y."""
    if censored is None:
        return replace(y, name="censored", values=np.where(np.isnan(y.values), np.nan, 0))
    table = read_table(censored, "censored").in_order_of(y)
    if table.values.shape != y.values.shape:
        raise ValueError(f"censored must have the shape of y, {y.values.shape}, not {table.values.shape}.")
    if "bool" in table.own_types and np.nan_to_num(table.values).any():
        raise ValueError(
            "censored holds true and false, which do not say on which side. Give -1 where the true reading is at "
            "or below y, +1 where it is at or above, and else 0."
        )
    unknown = (~np.isin(table.values, (-1, 0, 1)) & ~np.isnan(y.values)).any(axis=1)
    if unknown.any():
        rows = (table if table.indexed else y).index[unknown]
        raise ValueError(f"censored must be -1, 0 or +1, but is not in row {listing(rows)}.")
    without_limit = (np.isin(table.values, (-1, 1)) & np.isnan(y.values)).any(axis=1)
    if y.masked is not None:
        without_limit &= ~y.masked
    if without_limit.any():
        raise ValueError(
            f"y is NaN in the censored row {listing(y.index[without_limit])}. Give the limit itself as y there."
        )
    return replace(table, values=np.where(np.isnan(y.values), np.nan, table.values))


def choose_noises(
    options: NoiseOptions,
    x: Table | None,
    y: Table,
    censored: Table,
    sites: Sites,
    has_discrepancy: bool,
    grouped_by: Index,
) -> list[ChosenNoise]:
    """Each output's noise. The rows of all the tables are paired."""
    outputs = []
    for column, request in enumerate(options.requests):
        transform, sigma = options.transforms[column], options.sigma[column]
        _check_readings(y, column, transform, request)
        measured = Measurements.of(y.values[:, column], sites, transform, request.counts)
        censoring = censored.values[measured.rows, column].astype(np.intp)
        if censoring.any():
            _check_censoring(censoring, request, sigma, y.title(column))
        if isinstance(sigma, Table):
            _check_errors(sigma.take(measured.rows))
        outputs.append(OutputData(measured, x, y, column, sigma, censoring, has_discrepancy, grouped_by))
    first = options.requests[0]
    if isinstance(first, Known) and all(one is first for one in options.requests):
        return first._bind_all(outputs, list(range(len(outputs))))
    if options.shares_sigma and options.sigma[0] is None:
        scale = float(np.sqrt(np.mean([data.measured.scale**2 for data in outputs])))
        outputs = [data._replace(sigma=Prior.of("halfnormal", 0, scale)) for data in outputs]
    return [request._bind(data) for request, data in zip(options.requests, outputs, strict=True)]


def _check_censoring(censoring: Index, request: NoiseRequest, sigma: object, output: str) -> None:
    if not request.takes_censoring:
        raise ValueError(
            f"noise={request.name!r} cannot be combined with censored. Use noise='normal' or 'student', with "
            "transform='log' if the errors are relative."
        )
    if _is_zero(sigma):
        raise ValueError("censored cannot be combined with sigma=0. Give a small sigma, or use sigma=None.")
    if isinstance(sigma, Per):
        raise ValueError(
            "censored cannot be combined with a sigma from rkcal.per or rkcal.pooled. Use one sigma."
        )
    if censoring.all():
        raise ValueError(f"Every reading of {output} is censored, so they cannot fix its size.")


def _check_readings(y: Table, column: int, transform: Transform, request: NoiseRequest) -> None:
    """Refuse a reading that is no count where one is needed, or that lies outside the transform's domain."""
    readings: Array = y.values[:, column]
    if request.counts:
        wrong = (readings < 0) | (readings % 1 > 0)
        needs = f"noise={request.name!r} needs whole counts from 0 up"
    else:
        with np.errstate(all="ignore"):
            wrong = ~np.isnan(readings) & ~np.isfinite(transform.forward(readings))
        needs = f"transform={transform.name!r} needs values {transform.domain}"
    if not wrong.any():
        return
    first, rows = readings[wrong][0], y.index[wrong]
    message = f"{needs}, but {y.title(column)} is {first:.10g} in row {rows[0]}"
    message += f", and wrong too in row {listing(rows[1:])}." if len(rows) > 1 else "."
    if first <= 0 and not request.counts:
        message += " If that means 'too small to detect', give the limit there, with censored=-1."
    raise ValueError(message)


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
