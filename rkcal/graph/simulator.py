"""f in the graph: as part of it where f accepts PyTensor's variables, and else as one wrapped operation."""

import warnings
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from rkcal import _compat
from rkcal.core import Array
from rkcal.gp.wrapped import Wrapped
from rkcal.model.problem import Problem
from rkcal.simulators import symbolic
from rkcal.simulators.black_box import CallableSimulator
from rkcal.simulators.differences import Differences
from rkcal.simulators.function import Function
from rkcal.simulators.interface import DifferentiableResponse
from rkcal.simulators.recording import agrees


class SimulatorTerm(NamedTuple):
    values: TensorVariable  # stacked, on the sites
    covariances: list[TensorVariable]  # of f's own error in them, if it has one


def simulator_term(problem: Problem, eta: TensorVariable) -> SimulatorTerm:
    simulator, response = problem.simulator, problem.response
    if simulator.uncertain and isinstance(response, DifferentiableResponse):
        return _with_own_error(response, problem.stacking.size, eta)
    if not len(problem.layout.free_eta):
        return SimulatorTerm(pt.as_tensor(problem.f(problem.start)), [])
    if isinstance(simulator, CallableSimulator) and _accepts_variables(simulator.function, problem):
        return SimulatorTerm(symbolic.graph(simulator.function, problem.sites.rows, eta).T.ravel(), [])
    return SimulatorTerm(_by_differences(problem, eta), [])


def _accepts_variables(function: Function, problem: Problem) -> bool:
    """Whether calling f on a variable gives a graph with f's own values."""
    eta = pt.tensor(dtype="float64", shape=(len(problem.parameters.priors),))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about PyTensor's variables, not about the user's numbers
        try:
            run = _compat.interpreted([eta], [symbolic.graph(function, problem.sites.rows, eta)])
            return agrees(function, problem.sites.rows, lambda values: run(values)[0])
        except Exception:  # a plain f may raise anything when it meets a variable
            return False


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


def _by_differences(problem: Problem, eta: TensorVariable) -> TensorVariable:
    response, observed, layout = problem.response, problem.observed, problem.layout
    differences = Differences.untuned(problem.priors.take(layout.all_eta))
    middle = problem.f(problem.start)
    if middle is not None:
        differences = differences.tuned(response.values, problem.start[layout.eta], middle, observed, 0.0)

    def values(eta: Array) -> Array:
        found = response.values(eta)
        return np.full(problem.stacking.size, np.nan) if found is None else found

    def pullback(eta: Array, values_bar: Array) -> Array:
        eta_bar = np.zeros(len(eta))
        jacobian = response.jacobian(eta, values(eta), differences)
        eta_bar[layout.free_eta] = values_bar[observed] @ jacobian[observed]
        return eta_bar

    return Wrapped(values, (problem.stacking.size,), pullback)(eta)
