"""Empirical Bayes with all of w integrated out by Laplace's method, so that no spread collapses to zero."""

import numpy as np

from rkcal.core import Array
from rkcal.inference.empirical import EmpiricalBayes, Settled
from rkcal.inference.least_squares import Criterion, Point
from rkcal.inference.levels.descent import LevelFitting
from rkcal.inference.levels.equations import ArrowFactor
from rkcal.inference.marginal import Mode
from rkcal.model.covariance import Whitener
from rkcal.model.groups import Population
from rkcal.model.noise.by_level import NoiseByLevel
from rkcal.model.problem import Problem

_LEAST_GAIN = 1e-3  # in χ², for another round


def noise_information(problem: Problem, v: Array) -> Array:
    """Fisher's information about each level's log σ, in the shape of v."""
    information = np.zeros(len(v))
    for output in problem.outputs:
        if isinstance(output.noise, NoiseByLevel):
            information[output.indices.noise[: len(output.noise.counts)]] = 2 * output.noise.counts
    return information


class LevelObjective:
    """−2 log of the marginal density, as a function of the hyperparameters' logs, with f linearised at `point`."""

    def __init__(self, fitting: LevelFitting, point: Point, hyperpriors: bool) -> None:
        problem = fitting.problem
        self.fitting = fitting
        self.problem = problem
        self.tangent = fitting.tangent(point)
        self.hyper = problem.layout.hyper
        self.bounds = problem.priors.take(self.hyper).bounds
        self.held = np.zeros(fitting.coordinates.size, bool)
        self.noise_populations = [one for one in problem.populations if one.levels[0] in self.hyper]
        # A spread keeps its prior, without which its best value is often zero.
        counted = (
            self.hyper
            if hyperpriors
            else np.intersect1d(self.hyper, [one.spread for one in problem.populations])
        )
        self.counted = np.setdiff1d(
            counted, [i for one in self.noise_populations for i in one.levels]
        ).astype(np.intp)
        self.priors = problem.priors.take(self.counted)
        self.information = noise_information(problem, point.v)

    def mode(self, whitener: Whitener) -> Mode:
        """The mode at `point`, whose hyperparameters `whitener` must have. It notes what rests on a bound."""
        fitting, tangent, point = self.fitting, self.tangent, self.tangent.point
        equations = fitting.equations(tangent, whitener, point.v)
        factor = ArrowFactor(fitting.arrow, equations.entries)
        self.held = fitting.at_bounds(tangent.w, equations.downhill[0])
        in_w = factor.back_substitute(np.eye(len(tangent.w))).T
        stretch = fitting.coordinates.stretch(tangent.w)
        objective = fitting.cost(point, Criterion(whitener, with_priors=True)) + factor.log_determinant[0]
        objective -= 2 * (whitener.log_normaliser + self._log_hyperprior(point.v, np.zeros(len(point.v))))
        rows = tangent.rows if fitting.problem.observed.all() else fitting.slopes(point, in_gaps=True)
        return Mode(
            v=point.v,
            values=point.values,
            jacobian=rows.matrix(len(stretch)).multiply(1 / stretch).toarray(),
            covariance_factor=stretch[:, None] * in_w,
            pull=np.where(self.held, equations.downhill[0] * np.linalg.norm(in_w, axis=1), 0),
            objective=float(objective),
            differences=fitting.differences,
        )

    def measure_tilt(self, whitener: Whitener) -> None:
        """As in nlme, M's change with w is left out: it would take a Jacobian for each parameter."""

    def __call__(self, logs: Array) -> tuple[float, Array]:
        """The objective, up to a constant, and its gradient."""
        fitting, tangent, spreads = self.fitting, self.tangent, self.fitting.coordinates.spreads
        fitting.tick()
        v = tangent.point.v.copy()
        v[self.hyper] = np.clip(np.exp(logs), *self.bounds)
        try:
            whitener = Whitener.at(self.problem, v)
            equations = fitting.equations(tangent, whitener, v)
            factor = fitting.factor(tangent, equations, 0.0, self.held)
            whole = ArrowFactor(fitting.arrow, equations.entries) if self.held.any() else factor
        except np.linalg.LinAlgError:
            return np.inf, np.zeros(len(logs))
        scaled_step = factor.whiten(equations.downhill)
        step = factor.back_substitute(scaled_step)[0]
        entries_bar = whole.log_determinant_gradient()[0]

        v_bar = np.zeros(len(v))  # the gradient of −objective/2
        self._pull_back_data(whitener, whole, entries_bar, tangent.residual - tangent.J @ step, v_bar)
        # The mean square of each level's offset, under the posterior, sets its spread.
        squares = (
            tangent.offsets + tangent.population_slopes @ step
        ) ** 2 + tangent.population_products.T @ entries_bar
        np.add.at(v_bar, spreads, (squares / v[spreads] ** 2 - 1) / v[spreads])

        value = whitener.squares(tangent.residual) + np.sum((tangent.offsets / v[spreads]) ** 2)
        value += whole.log_determinant[0] - np.sum(scaled_step**2) + 2 * np.log(v[spreads]).sum()
        value -= 2 * (whitener.log_normaliser + self._log_hyperprior(v, v_bar))
        return float(value), -2 * (v_bar * v)[self.hyper]

    def _pull_back_data(
        self, whitener: Whitener, factor: ArrowFactor, entries_bar: Array, residual: Array, v_bar: Array
    ) -> None:
        """The gradient in C is (ααᵀ + C⁻¹JM⁻¹JᵀC⁻¹ − C⁻¹)/2, with α = C⁻¹ times the residual."""
        tangent = self.tangent
        if self.problem.matrix_size:
            columns = np.column_stack([residual, factor.whiten(tangent.J.toarray())])
        else:  # only the diagonal counts
            leverages = np.maximum(tangent.data_products.T @ entries_bar, 0)
            columns = np.column_stack([residual, np.sqrt(leverages)])
        for covariance in whitener.blocks:
            solved = covariance.solver.solve(columns[covariance.block.stacked])
            covariance.pullback(solved, solved, v_bar)

    def _log_hyperprior(self, v: Array, v_bar: Array) -> float:
        """That of the hyperparameters' logs. Its gradient is added to `v_bar`."""
        values = v[self.counted]
        log_prior, slopes = self.priors.log_density(values)
        v_bar[self.counted] += slopes + 1 / values
        of_noise = sum(self._log_noise_population(one, v, v_bar) for one in self.noise_populations)
        return float(log_prior + np.log(values).sum() + of_noise)

    def _log_noise_population(self, population: Population, v: Array, v_bar: Array) -> float:
        """The levels' σ are integrated out too, with Fisher's information for their curvature."""
        scale, levels, spread = population.scale, population.levels, v[population.spread]

        def stretch(values: Array) -> Array:
            return np.exp(scale.log_slope(scale.forward(values)))

        start = self.tangent.point.v[levels]
        precisions = self.information[levels] * (stretch(start) / start) ** 2 + spread**-2
        offsets = scale.forward(v[levels]) - scale.forward(v[[population.centre]])
        v_bar[levels] -= offsets / spread**2 / stretch(v[levels])
        v_bar[population.centre] += offsets.sum() / spread**2 / stretch(v[[population.centre]])[0]
        v_bar[population.spread] += np.sum((offsets**2 + 1 / precisions) / spread**2 - 1) / spread
        return float(population.log_density(v).sum() - np.log(precisions).sum() / 2)


class LevelBayes(EmpiricalBayes):
    fitting: LevelFitting
    least_gain = _LEAST_GAIN

    def __init__(self, fitting: LevelFitting, hyperpriors: bool) -> None:
        super().__init__(fitting, fitting.problem, hyperpriors)

    def settle(self, point: Point) -> Settled:
        whitener = Whitener.at(self.problem, point.v)
        point = self.fitting.descend(point, Criterion(whitener, with_priors=True)).point
        objective = LevelObjective(self.fitting, point, self.hyperpriors)
        return Settled(objective.mode(whitener), objective, whitener)
