"""`fit()`: from a problem to its normal approximation, checked and if need be corrected."""

import time

import numpy as np

from rkcal._feedback import progress
from rkcal.core.threads import blas_threads
from rkcal.inference import checks
from rkcal.inference.budget import check_budget
from rkcal.inference.correction import Verdict, check_approximation
from rkcal.inference.laplace import NormalApproximation
from rkcal.inference.levels.approximation import is_nearly_linear, level_draws
from rkcal.inference.modes import find_modes
from rkcal.inference.posterior import Approximate, ReferenceEvaluations, Reweighted
from rkcal.inference.search import PATIENCE
from rkcal.model.covariance import Whitener
from rkcal.model.problem import Problem


def fit(problem: Problem, hyperpriors: bool, progressbar: bool) -> Approximate:
    check_budget(problem, "fit")
    start = time.perf_counter()
    with (
        blas_threads(problem.matrix_size),
        np.errstate(all="ignore"),
        progress("Fitting", show=progressbar) as bar,
    ):
        modes = find_modes(problem.fresh(), hyperpriors, bar.update)
        problem, mode = modes.problem, modes.best
        whitener = Whitener.at(problem, mode.v)
        normal = NormalApproximation.at(problem, mode, whitener)
        reference = ReferenceEvaluations.of(problem, mode.v, mode.values)
        drawn = level_draws(problem, mode) if problem.grouped else normal.draws(problem)
        posterior = Approximate(problem, reference, [], normal, drawn)
        seconds = max(PATIENCE, time.perf_counter() - start)  # a slow f may double the time that it has taken
        if problem.grouped:  # there are too many dimensions for importance sampling
            verdict = Verdict([], is_nearly_linear(posterior))
        else:
            verdict = check_approximation(modes, drawn, whitener, seconds, bar.update)
    for corrected in verdict.corrections:
        posterior = Reweighted(problem, reference, [], normal, corrected.v, corrected.values)
    posterior.notes.extend(
        [
            *checks.of_search(modes),
            *checks.of_unseen_modes(modes),
            *checks.of_level_rivals(problem, mode, "This result shows only the best of each"),
            *checks.of_bounds(problem, mode, normal.v),
            *checks.of_estimates(problem, normal.v, hyperpriors),
            *checks.of_failures(problem, posterior.flat),
            *checks.of_approximation(problem, mode, verdict.trustworthy and modes.settled),
        ]
    )
    return posterior
