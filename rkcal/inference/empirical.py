"""Empirical Bayes from one start.

f is linearised at the current η, the hyperparameters are tuned on that, and η follows, until nothing moves.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import minimize

from rkcal.core import Array
from rkcal.inference.autocorrelation import split_by_autocorrelation
from rkcal.inference.least_squares import Criterion, LeastSquaresProblem, Point
from rkcal.inference.marginal import MarginalObjective, Mode
from rkcal.model.covariance import Whitener
from rkcal.model.problem import Problem
from rkcal.model.structured import Structure


class _Guess(NamedTuple):
    length: float  # θ, over its prior's median
    noise: float  # the noise's size, over the residual's


_GUESSES = (
    _Guess(0.6, 0.3),
    _Guess(0.15, 0.05),
    _Guess(2.0, 0.8),
)  # a middling, a short and a long discrepancy
_ALL_NOISE = _Guess(1.0, 1.0)
_LEAST_GUESS = 1e-5  # of sd(y)

# How far the search goes: θ from each input's range, sizes from their typical value, and all from their medians.
_LENGTH_RANGE, _SIZE_RANGE, _MEDIAN_RANGE = 1e3, 1e9, 100

_BELOW_SPACING = 100  # in a long series, θ may be this many times less than the mean spacing
_SERIES_STARTS = 2  # that from the autocorrelation, and the best of the others
_FEW = 50  # independent values of a discrepancy, typically
_MOST_ROUNDS, _FEW_ROUNDS = 30, 1
_STEP_SHARES = (1, 0.4, 0.1)  # the tangent may mislead, so shorter steps are tried too
_GAIN_SMOOTH, _GAIN_NOISY = 1e-9, 1e-3  # the least that is worth another round
_BARRIER = 1e10  # stands for an infinite objective, which L-BFGS-B cannot take
_OPTIONS = {"ftol": 1e-10, "gtol": 1e-5, "maxiter": 200, "maxls": 12}
# A structure's gradient is from differences, so it is followed only to a small fraction of a posterior sd.
_STRUCTURED_SLOPE, _STRUCTURED_TRIALS = 0.05, 6


class Objective(Protocol):
    def measure_tilt(self, whitener: Whitener) -> None: ...

    def __call__(self, logs: Array) -> tuple[float, Array]: ...


class Settled(NamedTuple):
    """η at its optimum for some hyperparameters."""

    mode: Mode
    objective: Objective
    whitener: Whitener


class EmpiricalBayes:
    """`problem` may have fewer sites than `fitting`'s own. Raises `LinAlgError` where C cannot be factorised."""

    least_gain = _GAIN_SMOOTH

    def __init__(self, fitting: LeastSquaresProblem, problem: Problem, hyperpriors: bool) -> None:
        self.fitting = fitting
        self.problem = problem
        self.hyperpriors = hyperpriors
        self.hyper = problem.layout.hyper
        self.hyper_priors = problem.priors.take(self.hyper)

    def settle(self, point: Point) -> Settled:
        """Move η to its generalised least-squares optimum for the point's hyperparameters."""
        whitener = Whitener.at(self.problem, point.v)
        point = self.fitting.descend(point, Criterion(whitener, with_priors=True)).point
        objective = MarginalObjective(self.fitting, self.problem, point, self.hyperpriors)
        if self.problem.simulator.uncertain:
            whitener = Whitener(self.problem, point.v, objective.f_covariance)
        return Settled(objective.mode(whitener), objective, whitener)

    def mode_from(self, start: Point) -> Mode:
        """The mode that is reached from this η."""
        if not len(self.hyper):
            return self.settle(start).mode
        first, *other_guesses = self._guesses(start)
        return self._alternate(self._with_logs(start, first), other_guesses, _MOST_ROUNDS)

    def with_guess(self, point: Point) -> Point:
        """The point with first guesses at its hyperparameters."""
        return self._with_logs(point, self._guesses(point)[0])

    def mode_near(self, start: Point) -> Mode:
        """The same, from a point whose hyperparameters are nearly right too."""
        return self._alternate(start, [], _FEW_ROUNDS if len(self.hyper) else 0)

    def mode_from_subset(self, start: Point) -> Mode:
        """From a mode of some of a long series' sites, unless those have missed a discrepancy of shorter length."""
        if not len(self.hyper):
            return self.settle(start).mode
        candidates = (self.settle(point).mode for point in (start, self.with_guess(start)))
        return self.mode_near(min(candidates, key=lambda mode: mode.objective).point)

    def _alternate(self, start: Point, other_guesses: list[Array], rounds: int) -> Mode:
        best = self.settle(start)
        exact = self.fitting.differences.smooth and not self.problem.structure
        least_gain = self.least_gain if exact else _GAIN_NOISY
        for _ in range(rounds):
            best.objective.measure_tilt(best.whitener)
            logs = np.log(best.mode.v[self.hyper])
            target, gain = self._tune(best.objective, [logs, *other_guesses])
            other_guesses = []
            better = self._step_towards(best, target) if gain > least_gain else best
            if better is best:
                break
            best = better
        return best.mode

    def _with_logs(self, point: Point, logs: Array) -> Point:
        v = point.v.copy()
        v[self.hyper] = np.clip(np.exp(logs), *self.hyper_priors.bounds)
        return Point(v, point.values)

    def _step_towards(self, here: Settled, target: Array) -> Settled:
        """The first step towards these logs that lowers the real objective, or else `here`."""
        logs = np.log(here.mode.v[self.hyper])
        for share in _STEP_SHARES:
            trial = self.settle(self._with_logs(here.mode.point, logs + share * (target - logs)))
            if trial.mode.objective < here.mode.objective:
                return trial
        return here

    def _guesses(self, point: Point) -> list[Array]:
        """Starts for the hyperparameters' logs, with a discrepancy as large as the residual."""
        problem = self.problem
        residual = problem.residual(*point)
        sizes = []
        for output in problem.outputs:
            misfit = residual[output.stacked]
            if len(problem.layout.integrated):
                basis = problem.basis[output.measured.sites]
                misfit = misfit - basis @ np.linalg.lstsq(basis, misfit)[0]
            sizes.append(max(float(np.sqrt(np.mean(misfit**2))), _LEAST_GUESS * output.measured.scale))
        starts = []
        for guess in _GUESSES if problem.processes else [_ALL_NOISE]:
            v = problem.start.copy()
            v[problem.layout.theta] *= guess.length
            v[problem.layout.tau] = sizes
            for output, size in zip(problem.outputs, sizes, strict=True):
                v[output.indices.noise] = output.noise.first_guess(guess.noise * size)
            starts.append(np.log(v[self.hyper]))
        if self._is_long_series:
            starts.insert(0, self._series_guess(residual, sizes))
        return starts

    @property
    def _is_long_series(self) -> bool:
        return self.problem.structure is Structure.ALWAYS and bool(self.problem.processes)

    def _series_guess(self, residual: Array, sizes: list[float]) -> Array:
        problem, v = self.problem, self.problem.start.copy()
        for output, size in zip(problem.outputs, sizes, strict=True):
            times = output.measured.inputs[:, problem.sites.active[0]]
            split = split_by_autocorrelation(times, residual[output.stacked])
            v[output.indices.theta] = split.length
            v[output.indices.tau] = size * split.correlated**0.5
            v[output.indices.noise] = output.noise.first_guess(size * (1 - split.correlated) ** 0.5)
        return np.log(v[self.hyper])

    def _limits(self) -> Array:
        """The range of the search for each hyperparameter's log, as rows of (low, high)."""
        problem, layout = self.problem, self.problem.layout
        typical = np.ones(layout.size)
        factor = np.full(layout.size, _SIZE_RANGE)
        typical[layout.tau] = problem.scales
        for output in problem.outputs:
            typical[output.indices.noise] = [parameter.typical for parameter in output.noise.parameters]
        if problem.processes:
            typical[layout.theta] = problem.sites.span
            factor[layout.theta] = _LENGTH_RANGE
        if self._is_long_series:
            factor[layout.theta] = max(_LENGTH_RANGE, _BELOW_SPACING * problem.matrix_size)
        medians = self.hyper_priors.median
        low = np.minimum((typical / factor)[self.hyper], medians / _MEDIAN_RANGE)
        high = np.maximum((typical * factor)[self.hyper], medians * _MEDIAN_RANGE)
        prior_low, prior_high = self.hyper_priors.bounds
        return np.log([np.maximum(low, prior_low), np.minimum(high, prior_high)]).T

    def _steepness(self) -> Array:
        """Replicates make the objective far steeper in the noise than in the rest."""
        information = np.ones(self.problem.layout.size)
        for output in self.problem.outputs:
            information[output.indices.noise] = [
                parameter.information for parameter in output.noise.parameters
            ]
        if self.problem.structure is Structure.ALWAYS:  # so do many sites within one length scale
            information[np.concatenate([*self.problem.layout.noise.values()])] *= (
                self.problem.matrix_size / _FEW
            )
        return np.sqrt(information[self.hyper])

    def _tune(self, objective: Objective, starts: list[Array]) -> tuple[Array, float]:
        """The best logs, and how far they lowered the objective from the first start."""
        limits, steepness = self._limits(), self._steepness()
        starts = [np.clip(start, *limits.T) for start in starts]
        if self._is_long_series and len(starts) > _SERIES_STARTS:
            starts[1:] = sorted(starts[1:], key=lambda start: objective(start)[0])[: _SERIES_STARTS - 1]
        # A constant that depends on the user's units must not enter the stopping rule.
        baseline = objective(starts[0])[0]
        if not np.isfinite(baseline):
            baseline = 0.0

        def descend(start: Array) -> tuple[Array, float]:
            options, unit = _OPTIONS, 1.0
            if self.problem.structure:
                # The first trial step is the gradient itself, which on many sites would go to a corner of the limits.
                unit = max(float(np.linalg.norm(objective(start)[1] / steepness)), 1.0)
                options = _OPTIONS | {"gtol": _STRUCTURED_SLOPE / unit, "maxls": _STRUCTURED_TRIALS}

            def scaled_objective(scaled: Array) -> tuple[float, Array]:
                value, gradient = objective(scaled / steepness)
                return (value - baseline) / unit if np.isfinite(
                    value
                ) else _BARRIER, gradient / steepness / unit

            bounds = limits * steepness[:, None]
            run = minimize(
                scaled_objective,
                start * steepness,
                jac=True,
                method="L-BFGS-B",
                bounds=bounds,
                options=options,
            )
            return run.x / steepness, -float(run.fun) * unit

        return max(map(descend, starts), key=lambda found: found[1])
