"""f in the graph: as part of it where f accepts PyTensor's variables, and else as one wrapped operation."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.tensor import TensorVariable

from rkcal.core import Array
from rkcal.core.transforms import Transform
from rkcal.gp.wrapped import Wrapped
from rkcal.graph.native import differentiable_graph, native_response
from rkcal.model.problem import Problem
from rkcal.simulators.black_box import CallableSimulator
from rkcal.simulators.differences import Differences
from rkcal.simulators.interface import NO_COVARIANCE, NO_PROBES, DifferentiableResponse, Probes, Response

_IN_EVERY_DOMAIN = 0.5  # a value that every transform takes


class SimulatorTerm(NamedTuple):
    values: TensorVariable  # stacked, on the sites
    covariances: list[TensorVariable]  # of f's own error in them, if it has one


class GraphForm(NamedTuple):
    """The way in which f enters the graph."""

    term: Callable[[TensorVariable], SimulatorTerm]  # from all of η
    response: Response  # what gives that term its values


def graph_form(problem: Problem, find_probes: Callable[[], Probes]) -> GraphForm:
    """The quickest form that has f's values and gradient.

    `find_probes` says where the posterior lies. It is called only if a plain f has made a graph, which must
    match f there.
    """
    if problem.simulator is problem.simulator.untransformed:
        return _untransformed_form(problem, find_probes)
    own = _untransformed_form(replace(problem, simulator=problem.simulator.untransformed), find_probes)
    return GraphForm(lambda eta: _transformed(problem, own.term(eta)), own.response)


def _transformed(problem: Problem, term: SimulatorTerm) -> SimulatorTerm:
    # A value that no measurement needs may lie outside the domain, and its NaN would spoil the gradient.
    values = pt.where(problem.observed, term.values, _IN_EVERY_DOMAIN)
    parts = [(one, values[problem.stacking.whole(column)]) for column, one in enumerate(problem.transforms)]
    slopes = pt.concatenate([one.slope(part) for one, part in parts])
    covariances = [covariance * slopes * slopes[:, None] for covariance in term.covariances]
    return SimulatorTerm(pt.concatenate([_forward(one, part) for one, part in parts]), covariances)


def _forward(transform: Transform, values: TensorVariable) -> TensorVariable:
    """g, with a slope of zero where it has none: the root of a value that is zero whatever η is."""
    if transform.name != "sqrt":
        return transform.forward(values)
    is_zero = pt.eq(values, 0)
    return pt.where(is_zero, 0, transform.forward(pt.where(is_zero, _IN_EVERY_DOMAIN, values)))


def _untransformed_form(problem: Problem, find_probes: Callable[[], Probes]) -> GraphForm:
    simulator = problem.simulator
    response = problem.response
    if simulator.uncertain and isinstance(response, DifferentiableResponse):
        return GraphForm(lambda eta: _with_own_error(response, problem.stacking.size, eta), response)
    if not len(problem.layout.free_eta):
        return GraphForm(lambda _: SimulatorTerm(pt.as_tensor(problem.f(problem.start)), []), response)
    if not isinstance(simulator, CallableSimulator) or not simulator.traceable:
        return _wrapped(problem, response)
    native = native_response(problem, simulator.function)
    probes = NO_PROBES if native is None or simulator.function.symbolic else find_probes()
    reference = simulator.fresh().differentiated(problem.sites.rows, problem.observed, probes)
    if native is None or not native.agrees_at(probes):
        return _wrapped(problem, reference)
    stacked = differentiable_graph(problem, native, reference, probes)
    if stacked is None:
        return _wrapped(problem, reference)

    def term(eta: TensorVariable) -> SimulatorTerm:
        whole = pt.specify_shape(eta.astype("float64"), native.eta.type.shape)
        return SimulatorTerm(graph_replace(stacked, {native.eta: whole}), [])

    return GraphForm(term, native)


def _with_own_error(response: DifferentiableResponse, size: int, eta: TensorVariable) -> SimulatorTerm:
    """One operation gives both moments: the values in its first row, and their covariance below."""

    def both(eta: Array) -> Array:
        moments = response.moments(eta)
        if moments is None:
            return np.full((size + 1, size), np.nan)
        return np.vstack([moments.values, moments.covariance])

    def pullback(eta: Array, both_bar: Array) -> Array:
        moments = response.moments(eta)
        if moments is None:
            return np.full(len(eta), np.nan)
        return moments.pullback(both_bar[0], (both_bar[1:] + both_bar[1:].T) / 2)

    stacked = Wrapped(both, (size + 1, size), pullback)(eta)
    return SimulatorTerm(stacked[0], [stacked[1:]])


def _wrapped(problem: Problem, reference: Response) -> GraphForm:
    """One operation whose values are always f's own. Its gradient is that of `reference`, if that has one."""
    response = problem.response
    size = problem.stacking.size

    def values(eta: Array) -> Array:
        found = response.values(eta)
        return np.full(size, np.nan) if found is None else found

    if isinstance(reference, DifferentiableResponse):
        pullback = _exact_pullback(reference)
    else:
        pullback = _pullback_by_differences(problem, values)
    return GraphForm(lambda eta: SimulatorTerm(Wrapped(values, (size,), pullback)(eta), []), response)


def _exact_pullback(response: DifferentiableResponse) -> Callable[[Array, Array], Array]:
    def pullback(eta: Array, values_bar: Array) -> Array:
        # Compiled code takes only writable, contiguous arrays, so both are copied.
        moments = response.moments(np.array(eta, float))
        if moments is None:
            return np.full(len(eta), np.nan)
        return moments.pullback(np.array(values_bar, float), NO_COVARIANCE)

    return pullback


def _pullback_by_differences(
    problem: Problem, values: Callable[[Array], Array]
) -> Callable[[Array, Array], Array]:
    response = problem.response
    observed = problem.observed
    layout = problem.layout
    differences = Differences.untuned(problem.priors.take(layout.all_eta))
    middle = problem.f(problem.start)
    if middle is not None:
        differences = differences.tuned(response.values, problem.start[layout.eta], middle, observed, 0.0)

    def pullback(eta: Array, values_bar: Array) -> Array:
        eta_bar = np.zeros(len(eta))
        jacobian = response.jacobian(eta, values(eta), differences)
        eta_bar[layout.free_eta] = values_bar[observed] @ jacobian[observed]
        return eta_bar

    return pullback
