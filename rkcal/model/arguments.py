"""Check the arguments of `Calibration`, and turn them into a `Problem`."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from rkcal._feedback import check_choice
from rkcal._tables import Table, pair_rows
from rkcal.core import Index, Mask
from rkcal.core.kernels import get_kernel
from rkcal.core.sites import Sites, find_sites
from rkcal.model.groups import check_count, check_levels, requested_columns, warn_of_y_in_x, with_levels
from rkcal.model.hyperpriors import read_amplitude, read_lengths
from rkcal.model.layout import UNUSED, OutputPriors, joined_priors, noise_slots
from rkcal.model.measurements import sites_of
from rkcal.model.noise.choice import NoiseOptions, choose_noises, on_model_scale, read_censoring
from rkcal.model.noise.correlated import Correlated
from rkcal.model.noise.request import ChosenNoise
from rkcal.model.problem import DiscrepancyOptions, Problem, build_processes
from rkcal.model.quantities import has_unit, in_unit_of, lengths_in_units_of
from rkcal.model.stepping import FILL_IN, warn_of_data
from rkcal.model.trend import Trend, read_trend
from rkcal.priors.joint import Joint
from rkcal.priors.prior import Prior
from rkcal.priors.reading import by_name, is_listed, read_each, read_eta
from rkcal.simulators.absent import NoSimulator
from rkcal.simulators.binding import AbstractEmulator, bind_simulator, transformed


class Arguments(NamedTuple):
    """Those of `Calibration`, with x and y already copied into tables."""

    f: object
    x: Table | None
    y: Table
    eta: object
    discrepancy: str | None
    constraint: str | None
    kernel: object
    trend: object
    beta: object
    theta: object
    tau: object
    sigma: object
    nugget: float
    transform: object
    noise: object
    censored: object
    floor: float
    discrepancy_inputs: object
    series: bool = False

    def __reduce__(self) -> tuple[Callable[..., "Arguments"], tuple[dict[str, object], bytes]]:
        # A PyMC distribution may be of a class made at run time, which plain pickle cannot name.
        others = self._asdict()
        priors = {name: others.pop(name) for name in ("eta", "beta", "theta", "tau", "sigma", "noise")}
        return _unpickled, (others, cloudpickle.dumps(priors))


def _unpickled(others: dict[str, Any], priors: bytes) -> Arguments:
    return Arguments(**others, **cloudpickle.loads(priors))


class _Data(NamedTuple):
    """The rows that hold anything, paired across x, y and any known errors."""

    x: Table | None
    y: Table
    censored: Table
    options: NoiseOptions


def read_problem(given: Arguments) -> Problem:
    """Raises `ValueError` or `TypeError`, naming the argument, for whatever cannot be calibrated."""
    _check_options(given)
    options = DiscrepancyOptions(
        given.discrepancy, given.constraint, get_kernel(given.kernel), float(given.nugget), float(given.floor)
    )
    x, y, censored, noise_options = _read_data(given)
    parameters = with_levels(read_eta(given.eta), x)
    sites = _read_sites(given, x, y, noise_options.any_exact)
    grouped_by = _grouping_columns(given, x)
    if x is not None:
        check_levels(x, y, np.union1d(grouped_by, sites.active if options.form else grouped_by))
    if x is not None and options.form:
        warn_of_y_in_x(x, y, sites.active)
    if options.form and not len(sites.active):
        raise ValueError(
            "A discrepancy needs at least two distinct rows of x"
            + (" with measurements" if np.isnan(y.values).all(axis=1).any() else "")
            + ("" if given.discrepancy_inputs is None else ", in the columns of discrepancy_inputs")
            + (", which with series=True is by default the first alone" if given.series else "")
            + ". Use discrepancy=None."
        )
    trend = read_trend("constant" if given.f is None and given.trend is None else given.trend, x, sites)
    if given.series:
        noise_options = _along_the_series(noise_options, x, sites)
    chosen = choose_noises(noise_options, x, y, censored, sites, bool(options.form), grouped_by)
    transforms = tuple(noise_options.transforms)
    on_scale = given._replace(y=on_model_scale(given.y, transforms))
    noises = tuple(one.noise for one in chosen)
    shares_sigma = noise_options.shares_sigma and len(noises) > 1
    problem = Problem(
        x=x,
        y=y,
        sites=sites,
        parameters=parameters,
        simulator=NoSimulator(len(noises)),
        trend=trend,
        discrepancy=options,
        processes=build_processes(options, sites, noises),
        noises=noises,
        priors=joined_priors(parameters, _output_priors(on_scale, sites, trend, chosen, shares_sigma)),
        transforms=transforms,
        shares_sigma=shares_sigma,
    )
    check_count(sum(len(one.levels) for one in parameters.groupings), coupled=problem.matrix_size > 0)
    if trend.terms and all(problem.priors.each[i].family == "flat" for i in problem.layout.beta.ravel()):
        for noise in noises:
            trend.orthogonalised(sites.rows[noise.measured.sites])  # each output must determine every term
        trend = trend.orthogonalised(sites.rows)
    # f is called last, since it may be slow.
    simulator = bind_simulator(given.f, parameters, x, y, sites)
    problem = replace(problem, trend=trend, simulator=transformed(simulator, transforms, parameters))
    if given.series:
        warn_of_data(problem, follows_first_column=given.discrepancy_inputs is None)
    return problem


def _read_sites(given: Arguments, x: Table | None, y: Table, exact: bool) -> Sites:
    sites = sites_of(x, y, keep_close_rows=not exact, series=given.series)
    named: Any = given.discrepancy_inputs
    if named is None and x is not None and given.series:
        named = x.names[0]
    if named is None:
        return sites
    if x is None:
        raise ValueError("discrepancy_inputs names columns of x, but x is None.")
    columns = named if is_listed(named) or isinstance(named, tuple | set) else [named]
    sites = sites.with_active(np.array([x.position(column, "discrepancy_inputs") for column in columns]))
    if exact and len(sites.active):
        measured = sites.rows[np.unique(sites.of_row[~np.isnan(y.values).all(axis=1)])][:, sites.active]
        if len(find_sites(measured, False, sites.categorical, sites.exact).rows) < len(measured):
            cause = "series=True, with its discrepancy_inputs," if given.series else "discrepancy_inputs"
            raise ValueError(
                f"With sigma=0 the discrepancy must pass through every row, but {cause} makes some rows alike. "
                "Use sigma=None, or name more columns."
            )
    return sites


def _along_the_series(options: NoiseOptions, x: Table | None, sites: Sites) -> NoiseOptions:
    """Correlated noise runs along the discrepancy's input, if there is just one that is no category."""
    numeric = sites.active[~sites.categorical]
    if x is None or len(numeric) != 1:
        return options
    requests = [
        replace(one, along=x.names[numeric[0]]) if isinstance(one, Correlated) and one.along is None else one
        for one in options.requests
    ]
    return options._replace(requests=requests)


def needs_inputs(discrepancy: object, noise: object, series: object) -> bool:
    """Whether these arguments make no sense without x."""
    noises = noise.values() if isinstance(noise, Mapping) else [noise]
    correlated = any(
        isinstance(one, Correlated) or (isinstance(one, str) and one == Correlated.name) for one in noises
    )
    return discrepancy is not None or series is True or correlated


def _grouping_columns(given: Arguments, x: Table | None) -> Index:
    """The positions of those that `per` or `pooled` name."""
    named = requested_columns(read_eta(given.eta), given.sigma)
    if named and isinstance(given.f, AbstractEmulator):
        raise ValueError(
            "An emulator cannot be combined with rkcal.per or rkcal.pooled. Give f itself, or calibrate each level "
            "alone."
        )
    if named and given.constraint == "orthogonal":
        raise ValueError(
            "constraint='orthogonal' cannot be combined with rkcal.per or rkcal.pooled. Use 'scaled', or none."
        )
    positions = set() if x is None else {x.position(column, "rkcal.per or rkcal.pooled") for column in named}
    return np.array(sorted(positions), np.intp)


def _check_options(given: Arguments) -> None:
    check_choice("discrepancy", given.discrepancy, ["rational", "stationary", None])
    check_choice("constraint", given.constraint, [None, "scaled", "orthogonal"])
    if not (isinstance(given.nugget, numbers.Real) and 0 <= given.nugget < 1):
        raise ValueError(f"nugget must be a small number from 0 up, such as 1e-6, not {given.nugget!r}.")
    if isinstance(given.floor, bool) or not (isinstance(given.floor, numbers.Real) and 0 <= given.floor <= 1):
        raise ValueError(f"floor must be a number from 0 to 1, such as 0.5, not {given.floor!r}.")
    if not isinstance(given.series, bool):
        raise ValueError(f"series must be True or False, not {given.series!r}.")
    if given.series and given.x is None:
        raise ValueError(
            "series=True steps f through the rows of x, but x is None. Give x, or index y by dates."
        )
    if given.series and given.constraint == "orthogonal":
        raise ValueError(
            "constraint='orthogonal' cannot be combined with series=True, since it needs f between the rows. Use "
            "'scaled', or closest() on the result."
        )
    if given.x is None and given.discrepancy:
        raise ValueError("A discrepancy is a function of x, so x=None needs discrepancy=None.")
    if given.f is None and given.eta is not None:
        raise ValueError("eta holds the parameters of f, but f is None. Drop eta, or give f.")
    if given.constraint and not given.discrepancy:
        raise ValueError(
            f"constraint={given.constraint!r} needs a discrepancy to constrain, but discrepancy=None."
        )


def _read_data(given: Arguments) -> _Data:
    options = NoiseOptions.of(given.noise, given.transform, given.sigma, given.y)
    for request in options.requests:
        if request.needs_f and given.f is None:
            raise ValueError(
                f"noise={request.name!r} grows with f, so it cannot be combined with f=None. For relative errors "
                "use transform='log'."
            )
    sigma = options.sigma
    inputs = [] if given.x is None else [given.x]
    errors = [one for one in sigma if isinstance(one, Table)]
    tables = pair_rows(
        *inputs, given.y, read_censoring(given.censored, given.y), *errors, keep_empty=given.series
    )
    measured = _not_masked_out(tables[len(inputs)]) | given.series
    paired = (table.take(measured) for table in tables)
    x = next(paired) if inputs else None
    y, censored = next(paired), next(paired)
    if x is not None:
        x.require_finite(remedy=FILL_IN if given.series else None)
        x = x.without_unused_levels()
    _check_gaps(y)
    sigma = [next(paired) if isinstance(one, Table) else one for one in sigma]
    return _Data(x, y, censored, options._replace(sigma=sigma))


def _not_masked_out(y: Table) -> Mask:
    """The rows to keep. A mask takes its row out, whereas a NaN is a gap, at which there are still predictions."""
    if y.masked is None:
        return np.ones(len(y.values), bool)
    keep = ~(y.masked & np.isnan(y.values).all(axis=1))
    if not keep.any():
        raise ValueError("Every value of y is masked.")
    return keep


def _check_gaps(y: Table) -> None:
    y.require_finite(gaps=True)
    empty = np.isnan(y.values).all(axis=0)
    if empty.all():
        raise ValueError("y has no measurement: every value is NaN.")
    if empty.any():
        raise ValueError(f"Column {y.names[empty.argmax()]!r} of y has no measurement. Drop it.")


def _output_priors(
    given: Arguments, sites: Sites, trend: Trend, noises: list[ChosenNoise], shares_sigma: bool
) -> list[OutputPriors]:
    if given.beta is not None and not trend.terms:
        raise ValueError(
            "beta is the trend's prior, but there is no trend. Add trend='constant', or drop beta."
        )
    outputs = given.y.names
    inputs = [] if given.x is None else given.x.names
    terms = [str(term) for term in trend.terms]
    betas = _vector_by_output(given.beta, "beta", outputs, terms)
    thetas = _vector_by_output(given.theta, "theta", outputs, inputs)
    taus = _scalar_by_output(given.tau, "tau", outputs)
    priors = []
    for column, (noise, noise_priors) in enumerate(noises):
        plain_beta = _beta_in_unit_of_y(betas[column], given, column, terms)
        beta = read_each(plain_beta, terms, [Prior.of("flat")] * len(terms), "beta", "term")
        if given.discrepancy:
            theta = read_lengths(lengths_in_units_of(thetas[column], given.x, sites.active), inputs, sites)
            plain_tau = in_unit_of(taus[column], "tau", given.y, column)
            tau = read_amplitude(plain_tau, "tau", outputs[column], noise.measured.scale)
        else:  # theta and tau go unread, so that `replace(discrepancy=None)` always works
            theta = Joint.of([])
            tau = Joint.of([Prior.of("fixed", 0)])
        own = dict(zip(noise.names, noise_priors.each, strict=True))
        if shares_sigma and column:
            del own["sigma"]
        slots = Joint.of(own.get(name, UNUSED) for name in noise_slots([one.noise.names for one in noises]))
        priors.append(OutputPriors(beta, theta, tau, slots))
    return priors


def _beta_in_unit_of_y(beta: object, given: Arguments, column: int, terms: list[str]) -> object:
    """Only a constant has y's own unit. It is a level of y if there is no f, and otherwise a difference."""
    if has_unit(beta) and terms != ["intercept"]:
        raise ValueError(
            "beta can have a unit only where the trend is a constant. Give plain numbers, in y's unit over "
            "that of each term."
        )
    return in_unit_of(beta, "beta", given.y, column, difference=given.f is not None)


def _scalar_by_output(given: Any, name: str, outputs: list[str]) -> list[object]:
    """Each output's prior, from a dict, a list or one for all."""
    if isinstance(given, Mapping) and given:
        return by_name(given, outputs, name, "output")
    if is_listed(given) and len(given) == len(outputs):
        return list(given)
    return [given] * len(outputs)


def _vector_by_output(given: object, name: str, outputs: list[str], elements: Sequence[str]) -> list[object]:
    """Each output's priors. A dict goes by output, unless its keys name the vector's own `elements`."""
    if isinstance(given, Mapping):
        keys = set(map(str, given))
        if keys & set(outputs) and not keys <= set(elements):
            return by_name(given, outputs, name, "output")
    return [given] * len(outputs)
