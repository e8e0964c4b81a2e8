"""Draws of θ, τ and σ, with f replaced by a patch's tangent. They cost no runs."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar, NamedTuple, Self

import numpy as np

from rkcal.core import Array, Mask
from rkcal.core.sequence import sobol
from rkcal.core.student import StudentMixture, tempered
from rkcal.emulation.evidence import Yardstick
from rkcal.inference.least_squares import LeastSquaresProblem
from rkcal.inference.marginal import MarginalObjective, Mode
from rkcal.inference.modes import retuned, tuning_for
from rkcal.inference.refinement import refined
from rkcal.model.covariance import Whitener
from rkcal.model.problem import Problem
from rkcal.simulators.differences import Differences
from rkcal.simulators.interface import Response, Simulator, Tally

DRAWS = 8  # the first of which is the mode
_TRIALS = 64
_STEP = 1e-2  # in the logs, for the curvature
_LEAST_CURVATURE = 0.5  # a flat direction gets about the width of the default priors


@dataclass(frozen=True, eq=False)
class Tangent(Simulator, Response):
    """A linear f on the sites, on the model's scale."""

    kind: ClassVar[str | None] = "callable"
    symbol: ClassVar[str] = "f(x; η)"

    eta: Array  # all of it, where f has these `levels`
    levels: Array
    slopes: Array  # (stacked value, η)
    tally: Tally = field(default_factory=Tally)

    @property
    def untransformed(self) -> Self:
        return self

    def fresh(self) -> Self:
        return self

    def at(self, rows: Array, needed: Mask | bool = True) -> Self:
        return self

    def values(self, eta: Array) -> Array:
        return self.levels + self.slopes @ (eta - self.eta)

    def jacobian(self, eta: Array, values: Array, differences: Differences) -> Array:
        return self.slopes[:, differences.priors.free]

    def state(self) -> dict[str, object]:
        raise NotImplementedError("It serves only while runs are being placed.")


class Hyperparameters(NamedTuple):
    problem: Problem  # with the working forms that suit this mode
    yardsticks: list[Yardstick]  # `DRAWS` of them
    objective: float  # −2 log of the mode's mass, up to a constant


def hyperparameters_near(problem: Problem, tangent: Tangent, rng: np.random.Generator) -> Hyperparameters:
    """Raises `LinAlgError` if the covariance of the data cannot be factorised."""
    problem, v = replace(problem, simulator=tangent), problem.start.copy()
    v[problem.layout.eta] = tangent.eta
    fitting = LeastSquaresProblem(problem)
    start = fitting.at(v)
    assert start is not None
    mode = tuning_for(fitting, hyperpriors=True).mode_from(start)
    if problem.refines_noise:
        problem, mode, _ = refined(problem, mode, partial(retuned, True, lambda: None))
    at_mode = Yardstick(problem, Whitener(problem, mode.v))
    yardsticks = [at_mode] * DRAWS
    for number, drawn in enumerate(_draws(problem, mode, rng), 1):
        with suppress(np.linalg.LinAlgError):
            yardsticks[number] = Yardstick(problem, Whitener(problem, drawn))
    return Hyperparameters(problem, yardsticks, mode.objective)


def _draws(problem: Problem, mode: Mode, rng: np.random.Generator) -> Array:
    """Of v, by importance sampling from a Student-t about the mode. They are spread evenly over τ."""
    hyper, fitting = problem.layout.hyper, LeastSquaresProblem(problem)
    if not len(hyper):
        return np.empty((0, len(mode.v)))
    tuning = tuning_for(fitting, hyperpriors=True)
    objective, centre = MarginalObjective(fitting, tuning.problem, mode.point, True), np.log(mode.v[hyper])
    objective.mode(Whitener(tuning.problem, mode.v))  # it notes which η are pinned
    slope = objective(centre)[1]
    hessian = np.array([objective(centre + step)[1] - slope for step in _STEP * np.eye(len(hyper))]) / _STEP
    sizes, axes = np.linalg.eigh(np.nan_to_num(hessian + hessian.T) / 4)
    factor = np.linalg.cholesky(axes / np.maximum(sizes, _LEAST_CURVATURE) @ axes.T)
    proposal = StudentMixture.single(centre, factor)
    logs = proposal.from_unit(sobol(_TRIALS, len(hyper) + 2, int(rng.integers(2**31))))
    low, high = tuning.hyper_priors.bounds
    logs = np.vstack([centre, logs[np.all((low <= np.exp(logs)) & (np.exp(logs) <= high), axis=1)]])
    log_weights = np.fmax([-objective(one)[0] / 2 for one in logs] - proposal.log_density(logs), -np.inf)
    v = np.tile(mode.v, (len(logs), 1))
    v[:, hyper] = np.exp(logs)
    order = np.argsort(v[:, problem.layout.tau[0]])
    cumulative = np.cumsum(tempered(log_weights, DRAWS)[order])
    levels = 1 - np.linspace(0.95, 0.15, DRAWS - 1) ** 2  # the widest posteriors need the most care
    return v[order[np.searchsorted(cumulative, levels * cumulative[-1])]]
