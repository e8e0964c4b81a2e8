"""The log likelihood given f's values, with its gradient: compiled where it can be, and else in NumPy."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from rkcal.compiled import JIT_ENABLED, entries
from rkcal.compiled.records import OutputModel, output_model
from rkcal.core import Array
from rkcal.core.kernels import KERNELS
from rkcal.model.constraints import Constraint
from rkcal.model.covariance import BlockCovariance
from rkcal.model.noise.normal import NormalNoise
from rkcal.model.problem import Block, Problem
from rkcal.simulators.interface import NO_COVARIANCE


class Term(NamedTuple):
    """One block's log likelihood. Each `_bar` is its gradient with respect to that name."""

    value: float
    alpha: Array  # C⁻¹e, the gradient with respect to f's values
    diagonal_bar: Array  # for the diagonal of C
    covariance_bar: Array  # for C; only its lower half is sure to be filled in
    geomean: float | list[float]  # ν/τ for each of its outputs
    trend_factor: Array  # [[B, Bβ̂], [0, ·]], where BᵀB is the precision of a flat β

    @property
    def inverse_diagonal(self) -> Array:
        """The diagonal of C⁻¹, where no trend is integrated out."""
        return self.alpha**2 - 2 * self.diagonal_bar


class _BlockLikelihood(ABC):
    @abstractmethod
    def __call__(self, v: Array, residual: Array, f_covariance: Array, v_bar: Array) -> Term | None:
        """The term for the block's own residual, or None where C cannot be factorised."""


class CompiledBlock(_BlockLikelihood):
    """One output with independent normal noise and a built-in kernel."""

    def __init__(self, model: OutputModel) -> None:
        self.model = model

    def __call__(self, v: Array, residual: Array, f_covariance: Array, v_bar: Array) -> Term:
        return Term(
            *entries.output_likelihood(self.model, v, residual, np.ascontiguousarray(f_covariance), v_bar)
        )


class _NumPyBlock(_BlockLikelihood):
    def __init__(self, problem: Problem, block: Block, integrate: bool) -> None:
        self.problem = problem
        self.block = block
        self.integrate = integrate

    @np.errstate(all="ignore")
    def __call__(self, v: Array, residual: Array, f_covariance: Array, v_bar: Array) -> Term | None:
        try:
            covariance = BlockCovariance(self.problem, self.block, v, f_covariance, self.integrate)
        except np.linalg.LinAlgError:
            return None
        gls = covariance.gls
        white = gls.whiten(residual)
        alpha = covariance.solver.back_substitute(white)
        C_bar = gls.gradient(alpha[:, None], alpha[:, None])
        if len(self.problem.layout.hyper):
            covariance.pullback(C_bar, v_bar)
        trend_factor = np.zeros((gls.terms + 1,) * 2)
        if gls.terms:
            trend_factor[:-1] = np.column_stack(
                [gls.trend_factor, gls.trend_factor @ gls.coefficients(residual)]
            )
        value = covariance.log_normaliser - float(white @ white) / 2
        diagonal_bar = C_bar if C_bar.ndim == 1 else C_bar.diagonal()
        return Term(value, alpha, diagonal_bar, C_bar, covariance.geomeans, trend_factor)


def _fastest(problem: Problem, block: Block, integrate: bool) -> _BlockLikelihood:
    output, *others = block.outputs
    own_kernel = problem.processes and problem.discrepancy.kernel not in KERNELS.values()
    shares_sites = any(process.shares_sites for process in problem.processes.values())
    if others or own_kernel or shares_sites or not isinstance(output.noise, NormalNoise):
        return _NumPyBlock(problem, block, integrate)
    kernel, points, constraint = "gaussian", np.empty((0, 0)), Constraint()
    if problem.processes:
        process = problem.processes[output.column]
        kernel, points, constraint = (
            process.kernel.name,
            process.points * problem.sites.span,
            process.constraint,
        )
    replicates = output.noise.replicates
    model = output_model(
        kernel=kernel,
        rational=problem.discrepancy.form == "rational",
        constraint=constraint.name,
        nugget=problem.discrepancy.nugget,
        points=points,
        directions=constraint.directions,
        basis=block.basis if integrate else block.basis[:, :0],
        site_weight=replicates.weight,
        pure_error_freedom=replicates.pure_error_freedom,
        pure_error_squares=replicates.pure_error_squares,
        theta=output.indices.theta,
        tau=output.indices.tau,
        sigma=output.indices.of_noise("sigma"),
    )
    return CompiledBlock(model)


class Likelihood:
    """Unless `integrate` is off, a flat trend is integrated out. `compiled=False` is for tests of Numba."""

    def __init__(self, problem: Problem, integrate: bool = True, compiled: bool = True) -> None:
        self.problem = problem
        build = _fastest if compiled and JIT_ENABLED else _NumPyBlock
        self.forms = [build(problem, block, integrate) for block in problem.blocks]

    def __call__(
        self, v: Array, values: Array, f_covariance: Array = NO_COVARIANCE, v_bar: Array | None = None
    ) -> list[Term]:
        """Each block's term, or none at all where the likelihood is zero.

        The gradient in the hyperparameters is added to `v_bar`.
        """
        v_bar = np.zeros(len(v)) if v_bar is None else v_bar
        residual = self.problem.residual(v, values)
        terms = []
        for block, form in zip(self.problem.blocks, self.forms, strict=True):
            term = form(v, residual[block.stacked], f_covariance, v_bar)
            if term is None or not np.isfinite(term.value):
                return []
            terms.append(term)
        return terms
