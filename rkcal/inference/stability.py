"""Refits with a hyperparameter held at chosen values, to show how much η depends on it."""

from dataclasses import replace

from rkcal.core import Array, Index
from rkcal.inference.least_squares import LeastSquaresProblem
from rkcal.inference.modes import find_modes
from rkcal.inference.search import Search
from rkcal.model.problem import Problem, build_processes
from rkcal.priors.prior import Prior


def with_form(problem: Problem, form: str) -> Problem:
    """The problem with a "rational" or "stationary" discrepancy, as it was before any orthogonal constraint."""
    options = problem.discrepancy._replace(form=form)
    each = list(problem.priors.each)
    each[problem.layout.eta] = problem.parameters.priors.each
    return replace(
        problem.fresh(),
        discrepancy=options,
        processes=build_processes(options, problem.sites, problem.noises),
        priors=replace(problem.priors, each=tuple(each)),
    )


def held_at(problem: Problem, indices: Index, values: Array) -> Problem:
    """The problem with these elements of v fixed."""
    each = list(problem.priors.each)
    for index, value in zip(indices, values, strict=True):
        each[index] = Prior.of("fixed", value)
    return replace(problem, priors=replace(problem.priors, each=tuple(each)))


def estimate_at_lengths(problem: Problem, theta: Array) -> Array:
    """v by the paper's empirical Bayes, with this θ in every output."""
    for output in problem.outputs:
        problem = held_at(problem, output.indices.theta, theta)
    return find_modes(problem, hyperpriors=False).best.v


def least_squares_estimate(problem: Problem) -> Array:
    return Search(LeastSquaresProblem(problem)).ordinary_optima()[0].v
