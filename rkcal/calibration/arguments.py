"""Check the arguments of `Calibration`, and turn them into a `Problem`."""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rkcal._feedback import check_choice, listing
from rkcal._tables import Table, column_labels, pair_rows, read_table, select_columns
from rkcal.calibration.problem import Output, Problem, reduce_outputs
from rkcal.calibration.trend import Trend, read_trend
from rkcal.core import Array
from rkcal.core.kernels import Kernel, get_kernel
from rkcal.core.process import Process
from rkcal.core.sites import Sites, find_sites
from rkcal.priors.joint import Joint
from rkcal.priors.prior import Prior
from rkcal.priors.reading import Parameters, by_name, is_listed, read_each, read_eta, refuse_bare_pair
from rkcal.simulators.probing import checked_function

FLOOR = 1e-6  # of sd(y), for τ and σ: at zero, an exact fit would make the posterior improper


def read_problem(
    f: Any, x: Any, y: Any, eta: Any, discrepancy: Any, constraint: Any, kernel: Any,
    trend: Any, beta: Any, theta: Any, tau: Any, sigma: Any, nugget: Any,
) -> Problem:  # fmt: skip
    _check_options(f, x, eta, discrepancy, constraint, nugget)
    kernel, parameters = get_kernel(kernel), read_eta(eta)
    x, y, errors, sigma = _read_data(x, y, sigma)
    sites = sites_of(x, y)
    if discrepancy and not len(sites.active):
        raise ValueError("A discrepancy needs at least two distinct rows of x. Use discrepancy=None.")
    trend = read_trend("constant" if f is None and trend is None else trend, x, sites)
    if beta is not None and not trend.terms:
        raise ValueError(
            "beta is the trend's prior, but there is no trend. Add trend='constant', or drop beta."
        )
    problem = assemble(x, y, errors, sites, parameters, trend, discrepancy, constraint, kernel, float(nugget))
    parts = [parameters.priors]
    for output, *given in zip(
        problem.outputs,
        _per_output(beta, "beta", y, trend.terms),
        _per_output(theta, "theta", y, x.names if x else []),
        _per_output(tau, "tau", y),
        sigma,
        strict=True,
    ):
        parts += _output_priors(problem, output, *given)
    problem = replace(problem, priors=Joint.of(parts))
    if len(problem.integrated):
        for output in problem.outputs:
            trend.orthogonalised(sites.rows[output.sites])  # refuses terms that this output cannot determine
        trend = trend.orthogonalised(sites.rows)
        problem = replace(problem, trend=trend, basis=trend.basis(sites.rows))
    if hasattr(f, "_bind"):
        return replace(problem, simulator=f._bind(x, sites.rows, parameters, y))
    return problem if f is None else replace(problem, simulator=checked_function(f, parameters, x, y, sites))


def sites_of(x: Table | None, y: Table) -> Sites:
    if x is not None:
        return find_sites(x.values)
    nothing = np.empty(0)
    return Sites(
        np.empty((1, 0)), np.zeros(len(y.values), np.intp), nothing.astype(np.intp), nothing, nothing
    )


def assemble(
    x: Table | None, y: Table, errors: Array | None, sites: Sites, parameters: Parameters,
    trend: Trend, discrepancy: str | None, constraint: str | None, kernel: Kernel, nugget: float,
) -> Problem:  # fmt: skip
    """A problem that still lacks its f and its priors. An orthogonal constraint is set when inference starts."""
    process = None
    if discrepancy:
        points, scaled = sites.scaled(sites.rows), constraint if constraint == "scaled" else None
        process = Process(
            kernel, points, len(points), discrepancy == "rational", nugget, scaled, np.empty((0, 0))
        )
    outputs = reduce_outputs(y, errors, sites, len(parameters.priors), len(trend.terms), process)
    options = (discrepancy, constraint, kernel, nugget)
    return Problem(
        x, y, errors, sites, parameters, None, trend, trend.basis(sites.rows), *options, Joint.of([]), outputs
    )


def _check_options(f: Any, x: Any, eta: Any, discrepancy: Any, constraint: Any, nugget: Any) -> None:
    check_choice("discrepancy", discrepancy, ["rational", "stationary", None])
    check_choice("constraint", constraint, [None, "scaled", "orthogonal"])
    if not (isinstance(nugget, numbers.Real) and 0 <= float(nugget) < 1):
        raise ValueError(f"nugget must be a small number from 0 up, such as 1e-6, not {nugget!r}.")
    if x is None and discrepancy:
        raise ValueError("A discrepancy is a function of x, so x=None needs discrepancy=None.")
    if f is None and eta is not None:
        raise ValueError("eta holds the parameters of f, but f is None. Drop eta, or give f.")
    if constraint and not discrepancy:
        raise ValueError(f"constraint={constraint!r} needs a discrepancy to constrain, but discrepancy=None.")


def _read_data(x: Any, y: Any, sigma: Any) -> tuple[Table | None, Table, Array | None, list[Any]]:
    """x, y, any known errors, and each output's prior of σ."""
    y = read_table(y, "y")
    (n, m), names = y.values.shape, y.names
    known: dict[int, Table] = {}
    if isinstance(sigma, pd.Series) and sorted(map(str, sigma.index)) == sorted(names):
        sigma = sigma.to_dict()
    if isinstance(sigma, Mapping):
        priors = by_name(sigma, names, "sigma", "output")
        known = {k: read_table(one, "sigma") for k, one in enumerate(priors) if is_listed(one)}
    elif (
        m > 1
        and is_listed(sigma)
        and not column_labels(sigma)
        and len(sigma) == m
        and not any(map(is_listed, sigma))
    ):
        priors = list(sigma)
    elif is_listed(sigma):
        if isinstance(sigma, list) and len(sigma) != n:
            refuse_bare_pair(sigma, "sigma")
        if m > 1 and y.labels and set(names) <= set(map(str, column_labels(sigma) or ())):
            sigma = select_columns(sigma, y.labels, "sigma")
        table = read_table(sigma, "sigma")
        if table.values.shape != (n, m):
            raise ValueError(
                f"sigma as known errors must have the shape of y, {n, m}, not {table.values.shape}."
            )
        known, priors = {k: replace(table, values=table.values[:, [k]]) for k in range(m)}, [None] * m
    else:
        priors = [sigma] * m
    inputs = [] if x is None else [read_table(x, "x")]
    *inputs, y = (tables := pair_rows(*inputs, y, *known.values()))[: len(inputs) + 1]
    for table in inputs:
        table.require_finite()
    y.require_finite(gaps=m > 1)
    observed = ~np.isnan(y.values)
    if not observed.any(axis=0).all():
        raise ValueError(f"Column {names[observed.any(axis=0).argmin()]!r} of y has no measurement. Drop it.")
    if len(blank := y.index[~observed.any(axis=1)]):
        raise ValueError(f"y has no measurement in any column of row {listing(blank)}. Drop such rows.")
    errors = np.full(y.values.shape, np.nan) if known else None
    for k, table in zip(known, tables[len(inputs) + 1 :], strict=True):
        measured = table.take(observed[:, k])
        measured.require_finite()
        if (measured.values < 0).any():
            raise ValueError(
                f"sigma is negative in row {listing(measured.index[measured.values[:, 0] < 0])}."
            )
        priors[k] = float(measured.values.any())
        if errors is not None and priors[k]:
            errors[:, k] = table.values[:, 0]
    return inputs[0] if inputs else None, y, errors, priors


def _per_output(given: Any, name: str, y: Table, inner: Any = None) -> list[Any]:
    """Split a prior by output. Keys among `inner`, the inputs or terms, apply to every output instead."""
    if isinstance(given, Mapping) and not set(map(str, given)) <= set(map(str, inner or ())):
        if inner is None or set(map(str, given)) & set(y.names):
            return by_name(given, y.names, name, "output")
    elif inner is None and is_listed(given) and len(given) == len(y.names):
        return list(given)
    return [given] * len(y.names)


def _output_priors(
    problem: Problem, output: Output, beta: Any, theta: Any, tau: Any, sigma: Any
) -> list[Joint]:
    trend, sites, y = problem.trend, problem.sites, problem.y
    terms, name = [str(term) for term in trend.terms], [y.names[output.column]]
    amplitude = [Prior.of("halfnormal", 0, output.scale)]
    parts = [read_each(beta, terms, [Prior.of("flat")] * len(terms), "beta", "term")]
    if problem.discrepancy and problem.x:
        spans = np.ones(len(problem.x.names))
        spans[sites.active] = sites.span
        defaults = [Prior.of("lognormal", np.log(0.5 * len(sites.active) ** 0.5 * span), 1) for span in spans]
        lengths = read_each(theta, problem.x.names, defaults, "theta", "input").take(sites.active)
        parts.append(_positive(lengths, "theta"))
        parts.append(_positive(read_each(tau, name, amplitude, "tau", "output"), "tau", FLOOR * output.scale))
    else:  # theta and tau go unread, so that `replace(discrepancy=None)` always works
        parts.append(Joint.of([Prior.of("fixed", 0)]))
    noise = read_each(sigma, name, amplitude, "sigma", "output")
    if noise.each[0].high != 0 or not noise.each[0].fixed:
        return [*parts, _positive(noise, "sigma", FLOOR * output.scale)]
    if not problem.discrepancy:
        raise ValueError("sigma=0 with discrepancy=None leaves no room for any misfit. Use sigma=None.")
    apart = np.abs(y.values[output.rows, output.column] - output.means[output.of_row]) > 1e-7 * output.scale
    if apart.any():
        rows = y.index[output.rows[output.of_row == output.of_row[apart.argmax()]]]
        raise ValueError(
            f"sigma=0 means exact data, but rows {listing(rows)} have the same x and different y. "
            "Use sigma=None to estimate the noise."
        )
    return [*parts, noise]


def _positive(joint: Joint, name: str, floor: float = 0.0) -> Joint:
    for prior in joint.each:
        if prior.low < 0 or prior.high <= 0:
            raise ValueError(
                f"{name} must be positive, but its prior is {prior}. Use a range from 0 up, or a distribution "
                "such as pm.HalfNormal.dist or pm.LogNormal.dist."
            )
    return Joint.of(prior.within(min(floor, 1e-3 * prior.median)) for prior in joint.each)
