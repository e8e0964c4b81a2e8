"""The least-squares search and the objective of empirical Bayes, each on its own."""

import dense
import numpy as np
import problems
import pytest
from scipy import optimize

import rkcal
from rkcal.inference.empirical import EmpiricalBayes
from rkcal.inference.least_squares import LeastSquaresProblem, ordinary_criterion
from rkcal.inference.modes import find_modes
from rkcal.inference.search import Search


def plain(f, x, y, eta):
    return rkcal.Calibration(f, x, y, eta, discrepancy=None, sigma=0.1)._problem


@pytest.mark.parametrize("highest_rate", [3, 0.9])
def test_a_descent_ends_where_scipys_does(highest_rate):
    t, y = problems.decay_data()
    problem = plain(problems.decay, t, y, {"a": (1, 6), "k": (0.2, highest_rate)})
    fitting = LeastSquaresProblem(problem)
    found = fitting.descend(fitting.at(problem.start), ordinary_criterion(problem))
    bounds = ([1, 0.2], [6, highest_rate])
    peer = optimize.least_squares(
        lambda eta: problems.decay(t, *eta) - y, [2, 0.5], bounds=bounds, gtol=1e-14
    )
    np.testing.assert_allclose(found.v[:2], peer.x, rtol=1e-5)


def test_both_of_two_equal_optima_are_found_once():
    problem = plain(lambda x, a: a * a * x, problems.X, 4 * problems.X, {"a": (-3, 5)})
    optima = Search(LeastSquaresProblem(problem)).ordinary_optima()
    np.testing.assert_allclose(sorted(one.v[0] for one in optima), [-2, 2], atol=1e-4)


def test_a_curved_ridge_is_one_optimum():
    problem = plain(lambda x, a, b: a * b * x, problems.X, problems.Y, {"a": (0.5, 8), "b": (0.5, 8)})
    (optimum,) = Search(LeastSquaresProblem(problem)).ordinary_optima()
    assert optimum.v[0] * optimum.v[1] == pytest.approx(3.958, abs=1e-3)


def test_the_search_steps_round_where_f_fails():
    def f(x, a):
        return a * x if a > 3.5 else np.full(len(x), np.nan)

    best, *_ = Search(LeastSquaresProblem(plain(f, problems.X, problems.Y, {"a": (0, 8)}))).ordinary_optima()
    assert best.v[0] == pytest.approx(3.958, abs=1e-3)


def test_modes_get_their_share_of_the_mass():
    """|a| on one side and 3|a| on the other: the first mode is three times as wide, and so as heavy."""
    problem = plain(lambda x, a: max(a, -3 * a) * x, problems.X, problems.Y, {"a": (-8, 8)})
    heavy = find_modes(problem).heavy()
    np.testing.assert_allclose(
        [(mode.v[0], share) for mode, share in heavy], [(3.958, 0.75), (-1.319, 0.25)], 1e-3
    )


@pytest.mark.parametrize(
    "build", [problems.decaying, lambda: problems.two_outputs(trend="constant")], ids=["one output", "two"]
)
def test_the_gradient_of_fits_objective_follows_eta(build):
    """The tangent's gradient must be that of the real objective, in which η is optimised again."""
    problem = build()._problem
    fitting, hyper = LeastSquaresProblem(problem), problem.layout.hyper
    start = find_modes(problem).best
    fitting.differences = start.differences
    tuning, logs = EmpiricalBayes(fitting, problem, hyperpriors=True), np.log(start.v[hyper]) + 0.3

    def settled(logs):
        v = start.v.copy()
        v[hyper] = np.exp(logs)
        return tuning.settle(fitting.at(v))

    mode, objective, whitener = settled(logs)
    objective.measure_tilt(whitener)
    value, gradient = objective(logs)
    assert value == pytest.approx(mode.objective, abs=1e-5)
    expected = dense.gradient(lambda at: settled(at).mode.objective, logs, 1e-3)
    np.testing.assert_allclose(gradient, expected, atol=3e-3)
