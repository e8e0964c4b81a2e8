"""The covariance of y about f and the trend: discrepancy, noise and any emulator's own error."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from rkcal.core import Array
from rkcal.model.discrepancy import Discrepancy, ProcessCovariance
from rkcal.model.layout import spans
from rkcal.model.noise.interface import NO_LEVEL
from rkcal.model.problem import Block, Problem
from rkcal.model.structured import NoStructure, StructuredCovariance
from rkcal.simulators.interface import NO_COVARIANCE
from rkcal.solvers import GeneralisedLeastSquares, Solver, factorise
from rkcal.solvers.choice import MOST_DENSE
from rkcal.solvers.updated import Updated

_LOG_STEP = 1e-4  # of a central difference: long enough for a structure's own error not to matter


class BlockCovariance(ABC):
    """One block's covariance C at v, factorised. Building one raises `LinAlgError` where that fails."""

    discrepancies: Mapping[int, Discrepancy]  # by column, for the outputs whose discrepancy has any size

    def __init__(self, block: Block, v: Array, values: Array) -> None:
        self.block = block
        self.v = v
        self.noises = [
            output.noise.working_form(v[output.indices.noise], output.level(values))
            for output in block.outputs
        ]

    @staticmethod
    def at(
        problem: Problem,
        block: Block,
        v: Array,
        f_covariance: Array,
        integrate: bool,
        values: Array = NO_LEVEL,
    ) -> "BlockCovariance":
        """In its cheapest form. Raises `NoStructure` if that is a matrix too large to hold.

        `f_covariance` is that of f's stacked values. Unless `integrate` is off, a flat trend is integrated out.
        f's `values` are for a noise that `uses_level`.
        """
        first = block.outputs[0]
        if problem.structure and (v[first.indices.tau] or f_covariance.size or not first.noise.independent):
            try:
                return StructuredBlock(problem, block, v, f_covariance, integrate, values)
            except NoStructure:
                if len(block.stacked) > MOST_DENSE:
                    raise
        return DenseBlock(problem, block, v, f_covariance, integrate, values)

    def _use(self, solver: Solver, integrate: bool) -> None:
        self.solver = solver
        self.gls = GeneralisedLeastSquares(solver, self.block.basis if integrate else self.block.basis[:, :0])

    @property
    def log_normaliser(self) -> float:
        """The part of the log likelihood that does not involve the residual, up to a constant."""
        return sum(noise.within_sites for noise in self.noises) - self.gls.log_determinant / 2

    @property
    def geomeans(self) -> list[float]:
        """ν/τ for each output."""
        found = self.discrepancies
        return [
            found[output.column].geomean if output.column in found else 1.0 for output in self.block.outputs
        ]

    @abstractmethod
    def pullback(self, left: Array, right: Array, v_bar: Array) -> None:
        """Add the log likelihood's gradient in the hyperparameters to `v_bar`, from `Solver.gradient`'s factors."""


class DenseBlock(BlockCovariance):
    """As a matrix, or as a vector if it is diagonal."""

    discrepancies: Mapping[int, ProcessCovariance]

    def __init__(
        self, problem: Problem, block: Block, v: Array, f_covariance: Array, integrate: bool, values: Array
    ) -> None:
        super().__init__(block, v, values)
        self.discrepancies = {
            output.column: ProcessCovariance(
                problem.processes[output.column], v[output.indices.theta] / problem.sites.span
            )
            for output in block.outputs
            if v[output.indices.tau]
        }
        self._use(factorise(self._summed(f_covariance)), integrate)

    def _summed(self, f_covariance: Array) -> Array:
        block = self.block
        independent = all(noise.covariance.ndim == 1 for noise in self.noises)
        if independent and not self.discrepancies and not f_covariance.size:
            return np.concatenate([noise.variances for noise in self.noises])
        C = np.zeros((len(block.stacked),) * 2)
        for output, span, noise in zip(block.outputs, block.spans, self.noises, strict=True):
            own = C[span, span]
            if output.column in self.discrepancies:
                np.multiply(self.discrepancies[output.column].K, self.v[output.indices.tau] ** 2, out=own)
            if noise.covariance.ndim == 1:
                own[np.diag_indices(len(own))] += noise.variances
            else:
                own += np.asarray(noise.covariance)
        if f_covariance.size:
            C += block.square(f_covariance)
        return C

    def pullback(self, left: Array, right: Array, v_bar: Array) -> None:
        v, C_bar = self.v, self.solver.gradient(left, right)
        for output, span, noise in zip(self.block.outputs, self.block.spans, self.noises, strict=True):
            indices = output.indices
            own_bar = C_bar[span] if C_bar.ndim == 1 else C_bar[span, span]
            noise_bar = own_bar if own_bar.ndim == noise.covariance.ndim else own_bar.diagonal()
            v_bar[indices.noise] += output.noise.pullback(v[indices.noise], noise_bar)
            if output.column in self.discrepancies:
                discrepancy, tau = self.discrepancies[output.column], v[indices.tau]
                v_bar[indices.tau] += 2 * tau * np.einsum("ij,ij->", own_bar, discrepancy.K)
                v_bar[indices.theta] += tau**2 * discrepancy.pullback(own_bar) / v[indices.theta]


class StructuredBlock(BlockCovariance):
    """One output, through a structure. f's own error comes as its factor. Raises `NoStructure`."""

    def __init__(
        self, problem: Problem, block: Block, v: Array, f_factor: Array, integrate: bool, values: Array
    ) -> None:
        super().__init__(block, v, values)
        self.problem = problem
        (self.output,) = block.outputs
        self.covariance = self._anew(v)
        discrepancy = self.covariance.discrepancy
        self.discrepancies = {} if discrepancy is None else {self.output.column: discrepancy}
        self._of_f = f_factor[:, block.stacked].T if f_factor.size else f_factor
        self._use(self._solver(self.covariance), integrate)

    def _solver(self, covariance: StructuredCovariance) -> Solver:
        return Updated(covariance.solver(), self._of_f) if self._of_f.size else covariance.solver()

    def _anew(self, v: Array) -> StructuredCovariance:
        problem, indices = self.problem, self.output.indices
        process = problem.processes.get(self.output.column)
        theta = v[indices.theta] / problem.sites.span if process else np.empty(0)
        return StructuredCovariance.of(process, theta, v[indices.tau], self.noises[0].covariance)

    def pullback(self, left: Array, right: Array, v_bar: Array) -> None:
        """With independent noise, exactly but for θ. The other parameters take central differences."""
        noise, indices = self.output.noise, self.output.indices
        differenced = [*indices.theta]
        if noise.independent:
            diagonal_bar = self.solver.gradient(left, right)
            v_bar[indices.noise] += noise.pullback(self.v[indices.noise], diagonal_bar)
            if (
                self.discrepancies
            ):  # to scale τ² is to scale all but f's error, and then to scale the noise back
                of_f = self.solver.freedom if isinstance(self.solver, Updated) else 0.0
                of_all = (self.covariance.quadratic(left, right) - len(left) + of_f) / 2
                v_bar[indices.tau] += (
                    2 * (of_all - diagonal_bar @ self.noises[0].variances) / self.v[indices.tau]
                )
        else:
            differenced += [indices.tau, *indices.noise]

        def potential(covariance: StructuredCovariance) -> float:
            """The function whose gradient in C is that of `Solver.gradient`."""
            return (covariance.quadratic(left, right) - self._solver(covariance).log_determinant) / 2

        for index in np.intersect1d(differenced, self.problem.layout.hyper).astype(int):
            above, below = (potential(self._moved(index, step)) for step in (_LOG_STEP, -_LOG_STEP))
            v_bar[index] += (above - below) / (2 * _LOG_STEP * self.v[index])

    def _moved(self, index: int, log_step: float) -> StructuredCovariance:
        v, indices = self.v.copy(), self.output.indices
        v[index] *= np.exp(log_step)
        if index in indices.theta:
            return self._anew(v)
        if index == indices.tau:
            return replace(self.covariance, tau=v[index])
        return replace(self.covariance, noise=self.output.noise.working_form(v[indices.noise]).covariance)


class Whitener:
    """Every block's covariance at once, as a map from stacked residuals to independent standard normals."""

    def __init__(
        self,
        problem: Problem,
        v: Array,
        f_covariance: Array = NO_COVARIANCE,
        integrate: bool = True,
        values: Array = NO_LEVEL,
    ) -> None:
        self.blocks = [
            BlockCovariance.at(problem, block, v, f_covariance, integrate, values) for block in problem.blocks
        ]
        self.spans = spans(len(block.stacked) for block in problem.blocks)  # of the blocks, once whitened

    @classmethod
    def at(cls, problem: Problem, v: Array, integrate: bool = True, values: Array = NO_LEVEL) -> "Whitener":
        """With f's own error at v's η."""
        return cls(problem, v, problem.f_covariance(v), integrate, values)

    def __call__(self, residuals: Array) -> Array:
        """Whiten a stacked vector, or one in each column."""
        white = [one.gls.whiten(residuals[one.block.stacked]) for one in self.blocks]
        return white[0] if len(white) == 1 else np.concatenate(white)

    def squares(self, residual: Array) -> float:
        """The generalised sum of squares."""
        white = self(residual)
        return float(white @ white)

    @property
    def log_normaliser(self) -> float:
        return sum(one.log_normaliser for one in self.blocks)

    @property
    def geomeans(self) -> list[float]:
        """ν/τ for each output."""
        return [geomean for one in self.blocks for geomean in one.geomeans]
