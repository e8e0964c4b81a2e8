"""Whether f is still the function that was calibrated, and can be trusted on new rows."""

import numpy as np

from rkcal.core import Array
from rkcal.inference.posterior import Posterior
from rkcal.model.layout import Stacking

_TRIES = 4  # f may fail by chance
_SAME = 1e-6  # of sd(y): a smaller change is rounding
_ROUNDING_OF_LARGE = 1e-3  # a value far larger than sd(y) counts in its own scale, by this share
_NOISE_MARGIN = 20  # a change must be this many times that between two calls of a random f
_ROW_DEPENDENCE = 0.03  # of sd(y); an adaptive solver's own error stays below it


def same_f(posterior: Posterior, most: int | None = None) -> bool:
    """Whether f repeats the first `most` reference evaluations, to within its own noise."""
    problem = posterior.problem
    response, observed = problem.fresh().response, problem.observed
    scale = problem.stacking.repeat(problem.scales)[observed]
    for eta, before in zip(posterior.reference.eta[:most], posterior.reference.values[:most], strict=True):
        attempts = (response.values(eta) for _ in range(_TRIES))
        answers = (values[observed] for values in attempts if values is not None)
        now = next(answers, None)
        if now is None:
            return False
        change = np.max(np.abs(now - before[observed]) / (scale + _ROUNDING_OF_LARGE * np.abs(now)))
        if change > _SAME and change > _NOISE_MARGIN * np.max(np.abs(next(answers, now) - now) / scale):
            return False
    return True


def doubts_at_new_rows(posterior: Posterior) -> list[str]:
    """Why f should not be trusted on other rows than the sites, if there is a reason."""
    if posterior.problem.simulator.kind != "callable":
        return []
    if not same_f(posterior, most=1):
        return ["f no longer gives the values that it was calibrated with. Restore it, or calibrate again."]
    if _depends_on_other_rows(posterior, posterior.reference.eta[0], posterior.reference.values[0]):
        return [
            "f gives a row another value when other rows are left out, so predictions at new x are wrong. "
            "Each value must depend on its own row alone: start an ODE from a fixed time, not from x[0]. If f "
            "steps through the rows, use series=True."
        ]
    return []


def _depends_on_other_rows(posterior: Posterior, eta: Array, on_all_sites: Array) -> bool:
    problem = posterior.problem
    every_other = slice(1, None, 2)
    rows = problem.sites.rows[every_other]
    if not len(rows) or problem.sites.series:
        return False
    response = problem.simulator.fresh().at(rows)
    alone = response.values(eta)
    if alone is None:
        return False
    among_all = problem.stacking.split(on_all_sites)[:, every_other].ravel()
    scale = Stacking(len(problem.outputs), len(rows)).repeat(problem.scales)
    if not np.any(np.abs(alone - among_all) > _ROW_DEPENDENCE * scale):
        return False
    again = response.values(eta)  # a random f differs anyway
    return again is not None and np.array_equal(again, alone)
