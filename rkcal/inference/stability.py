"""Refits with a hyperparameter held at chosen values, to show how much η depends on it."""

from dataclasses import replace

import numpy as np

from rkcal.core import Array, Index
from rkcal.inference.fitting import fit
from rkcal.inference.least_squares import LeastSquaresProblem
from rkcal.inference.modes import find_modes
from rkcal.inference.posterior import Posterior
from rkcal.inference.search import Search
from rkcal.model.hyperpriors import FLOOR
from rkcal.model.problem import Problem, build_processes
from rkcal.priors.prior import Prior


def with_form(problem: Problem, form: str | None) -> Problem:
    """The problem with this form of discrepancy, as it was before any orthogonal constraint."""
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


def fit_at_sizes(problem: Problem, tau: Array) -> Posterior:
    """`fit()` with τ held at a value for each output. Zero stands for the least τ that a prior can reach."""
    held = held_at(problem, problem.layout.tau, np.maximum(tau, FLOOR * np.array(problem.scales)))
    return fit(held, hyperpriors=True, progressbar=False)


def fitted_sizes(problem: Problem) -> Array:
    """Each output's τ, as `fit()` estimates it."""
    return find_modes(problem).best.v[problem.layout.tau]


def least_squares_estimate(problem: Problem) -> Array:
    return Search(LeastSquaresProblem(problem)).ordinary_optima()[0].v
