"""The covariance of y about f and the trend: discrepancy, noise and any emulator's own error."""

import numpy as np

from rkcal.core import Array
from rkcal.model.discrepancy import ProcessCovariance
from rkcal.model.layout import spans
from rkcal.model.noise.interface import NO_LEVEL
from rkcal.model.problem import Block, Problem
from rkcal.simulators.interface import NO_COVARIANCE
from rkcal.solvers import GeneralisedLeastSquares, factorise


class BlockCovariance:
    """One block's covariance C at v, factorised. Raises `LinAlgError` where that fails.

    `f_covariance` is that of f's stacked values. Unless `integrate` is off, a flat trend is integrated out.
    f's `values` are for a noise that `uses_level`.
    """

    def __init__(
        self,
        problem: Problem,
        block: Block,
        v: Array,
        f_covariance: Array,
        integrate: bool,
        values: Array = NO_LEVEL,
    ) -> None:
        self.block = block
        self.v = v
        # By column, for the outputs whose discrepancy has any size.
        self.discrepancies = {
            output.column: ProcessCovariance(
                problem.processes[output.column], v[output.indices.theta] / problem.sites.span
            )
            for output in block.outputs
            if v[output.indices.tau]
        }
        self.noises = [
            output.noise.working_form(v[output.indices.noise], output.level(values))
            for output in block.outputs
        ]
        self.solver = factorise(self._summed(f_covariance))
        self.gls = GeneralisedLeastSquares(self.solver, block.basis if integrate else block.basis[:, :0])

    def _summed(self, f_covariance: Array) -> Array:
        """C, as a vector if it is diagonal."""
        block = self.block
        independent = all(noise.covariance.ndim == 1 for noise in self.noises)
        if independent and not self.discrepancies and not f_covariance.size:
            return np.concatenate([noise.covariance for noise in self.noises])
        C = np.zeros((len(block.stacked),) * 2)
        for output, span, noise in zip(block.outputs, block.spans, self.noises, strict=True):
            own = C[span, span]
            if output.column in self.discrepancies:
                np.multiply(self.discrepancies[output.column].K, self.v[output.indices.tau] ** 2, out=own)
            if noise.covariance.ndim == 1:
                own[np.diag_indices(len(own))] += noise.covariance
            else:
                own += noise.covariance
        if f_covariance.size:
            C += block.square(f_covariance)
        return C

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

    def pullback(self, C_bar: Array, v_bar: Array) -> None:
        """Add the log likelihood's gradient in the hyperparameters to `v_bar`, given that with respect to C."""
        v = self.v
        for output, span, noise in zip(self.block.outputs, self.block.spans, self.noises, strict=True):
            indices = output.indices
            own_bar = C_bar[span] if C_bar.ndim == 1 else C_bar[span, span]
            noise_bar = own_bar if own_bar.ndim == noise.covariance.ndim else own_bar.diagonal()
            v_bar[indices.noise] += output.noise.pullback(v[indices.noise], noise_bar)
            if output.column in self.discrepancies:
                discrepancy, tau = self.discrepancies[output.column], v[indices.tau]
                v_bar[indices.tau] += 2 * tau * np.einsum("ij,ij->", own_bar, discrepancy.K)
                v_bar[indices.theta] += tau**2 * discrepancy.pullback(own_bar) / v[indices.theta]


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
            BlockCovariance(problem, block, v, f_covariance, integrate, values) for block in problem.blocks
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
