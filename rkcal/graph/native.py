"""f as PyTensor's own operations, where those give f's values and its gradient."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.tensor import TensorVariable

from rkcal import _compat
from rkcal.core import Array
from rkcal.graph.finite_gradient import with_finite_gradient
from rkcal.model.problem import Problem
from rkcal.simulators import symbolic
from rkcal.simulators.agreement import Agreement
from rkcal.simulators.differences import Differences
from rkcal.simulators.function import Function
from rkcal.simulators.interface import NO_COVARIANCE, DifferentiableResponse, Probes, Response
from rkcal.simulators.isolation import isolated
from rkcal.simulators.levels import LevelFunction
from rkcal.simulators.probing import trial_values

_MOST_EXPERIMENTS = 24  # each has its own copy of the graph, and more would take too long to compile
_GRADIENT_TRIALS = 7  # values of η across the prior, and at most as many again from the probes
_EXACT_TOLERANCE = 1e-6  # of a derivative, against the tape's
_DIFFERENCE_TOLERANCE = 1e-2  # against finite differences
_NEGLIGIBLE_CHANGE = 1e-9  # of f's values, over the prior's spread: rounding, which cancels differently


class NativeResponse(Response):
    """f on the sites as a graph: `stacked` in terms of the input `eta`."""

    def __init__(
        self, problem: Problem, function: Function, eta: TensorVariable, stacked: TensorVariable
    ) -> None:
        self.eta = eta
        self.stacked = stacked
        self._run = _compat.interpreted([eta], [stacked])
        self.agreement = Agreement(function, problem.sites.rows, problem.observed, self.values)

    def values(self, eta: Array) -> Array:
        return self._run(eta)[0]

    def agrees_at(self, probes: Probes) -> bool:
        # An f that is written in PyTensor has no other form than its graph.
        return self.agreement.function.symbolic or self.agreement.at(probes)


def native_response(problem: Problem, function: Function) -> NativeResponse | None:
    """The graph that f makes of a variable, if it makes one that has f's values across the prior."""
    rows = problem.sites.rows
    if function.series and not function.symbolic:  # a loop over the rows would leave a node for every step
        return None
    if isinstance(function, LevelFunction) and len(function.experiments(rows)) > _MOST_EXPERIMENTS:
        return None

    def new_eta() -> TensorVariable:
        return pt.tensor(dtype="float64", shape=(len(problem.parameters.priors),))

    eta = new_eta()

    def graph(stand_in: TensorVariable) -> TensorVariable:
        return graph_replace(symbolic.graph(function, rows, stand_in).T.ravel(), {stand_in: eta})

    with suppress(Exception):  # a graph that cannot be run leaves f a black box
        stacked = graph(new_eta()) if function.symbolic else isolated(function.f, new_eta, graph)
        if stacked is not None:
            response = NativeResponse(problem, function, eta, stacked)
            if response.agreement.over_prior():
                return response
    return None


def differentiable_graph(
    problem: Problem, native: NativeResponse, reference: Response, probes: Probes
) -> TensorVariable | None:
    """The stacked values in terms of `native.eta`, in a form that has the gradient of `reference`; or None."""
    step = len(probes.etas) // _GRADIENT_TRIALS + 1
    etas = [*trial_values(problem.parameters, _GRADIENT_TRIALS), *probes.etas[::step]]
    # The bare graph is for an f with shared variables, which PyTensor cannot always enclose.
    forms: list[Callable[[], TensorVariable]] = [
        lambda: with_finite_gradient(native.eta, native.stacked),
        lambda: native.stacked,
    ]
    for form in forms:
        with suppress(Exception), np.errstate(all="ignore"):  # some operations have no gradient at all
            stacked = form()
            if _has_gradient_of(reference, problem, native.eta, stacked, etas):
                return stacked
    return None


def _has_gradient_of(
    reference: Response, problem: Problem, eta: TensorVariable, stacked: TensorVariable, etas: list[Array]
) -> bool:
    """Compare the gradients of one uneven sum of the observed values, wherever f has those."""
    observed = problem.observed
    free = problem.layout.free_eta
    weights = np.where(observed, 2 + np.sin(np.arange(len(observed))), 0)
    gradient = pytensor.grad(None, eta, known_grads={stacked: pt.as_tensor(weights)})
    run = _compat.interpreted([eta], [gradient])
    priors = problem.priors.take(problem.layout.all_eta)
    spreads = np.array([priors.each[j].spread for j in free])
    untuned = Differences.untuned(priors)
    exact = isinstance(reference, DifferentiableResponse)
    matches = []
    for at in etas:
        values = reference.values(at)
        if values is None:
            continue
        found = run(at)[0][free]
        if not np.isfinite(found).all():
            return False
        if isinstance(reference, DifferentiableResponse):
            moments = reference.moments(at)
            assert moments is not None
            expected = moments.pullback(weights, NO_COVARIANCE)[free]
        else:
            differences = untuned.tuned(reference.values, at, values, observed, 0.0)
            expected = weights[observed] @ reference.jacobian(at, values, differences)[observed]
        tolerance = (_EXACT_TOLERANCE if exact else _DIFFERENCE_TOLERANCE) * np.abs(expected)
        tolerance += _NEGLIGIBLE_CHANGE * np.abs(values[observed]).sum() / spreads
        matches.append(bool((np.abs(found - expected) <= tolerance).all()))
    # The two may differ at a kink, which a round value of η can hit, and differences may be poor anywhere.
    return 2 * sum(matches) > len(matches)
