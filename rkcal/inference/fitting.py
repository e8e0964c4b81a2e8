"""`fit()`: from a problem to its normal approximation."""

import numpy as np

from rkcal._feedback import progress
from rkcal.core.threads import blas_threads
from rkcal.inference import checks
from rkcal.inference.budget import check_budget
from rkcal.inference.laplace import NormalApproximation
from rkcal.inference.modes import find_modes
from rkcal.inference.posterior import Approximate, ReferenceEvaluations
from rkcal.model.problem import Problem


def fit(problem: Problem, hyperpriors: bool, progressbar: bool) -> Approximate:
    check_budget(problem, "fit")
    with (
        blas_threads(problem.matrix_size),
        np.errstate(all="ignore"),
        progress("Fitting", show=progressbar) as bar,
    ):
        modes = find_modes(problem.fresh(), hyperpriors, bar.update)
        problem, mode = modes.problem, modes.best
        normal = NormalApproximation.at(problem, mode)
    notes = [
        *checks.of_unseen_modes(modes),
        *checks.of_bounds(problem, mode, normal.v),
        *checks.of_estimates(problem, normal.v, hyperpriors),
        *checks.of_simulator(problem),
        *checks.of_discontinuities(problem, mode),
    ]
    reference = ReferenceEvaluations.of(problem, mode.v, mode.values)
    return Approximate(problem, reference, notes, normal, normal.draws(problem))
