"""The covariance of the data at many v at once, which spares a sampler most of Python's overhead.

Every array has an entry for each v along its first axis. Vectors lie along the last axis.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from rkcal.core import Array
from rkcal.core.kernels import KERNELS
from rkcal.model.constraints import LinearConstraint
from rkcal.model.covariance import BlockCovariance, DenseBlock, StructuredBlock
from rkcal.model.discrepancy import Process
from rkcal.model.layout import spans
from rkcal.model.noise.interface import NO_LEVEL
from rkcal.model.problem import Block, Output, Problem
from rkcal.model.structured import NoStructure, Structure
from rkcal.solvers import Solver

CovarianceOfF = Callable[[Array], Array]  # from one v

_BATCH_NUMBERS = 2_000_000  # in the largest array of a batch
_STRUCTURE_WIDTH = 32  # numbers for each site, in a structure's largest array
_THREADED_SITES = 5_000  # with fewer, a structure's loops are too short to hide the GIL
_WORTH_THREADS = 200_000  # entries of a batch's matrices: fewer take less time than starting a thread


def batches(problem: Problem, count: int, vectors: int = 1, least: int = 1) -> Iterator[slice]:
    """Split `count` values of v so that memory stays bounded, if so many stacked `vectors` go with each."""
    side = max([problem.matrix_size, *(len(process.points) for process in problem.processes.values())])
    width = _STRUCTURE_WIDTH if problem.structure is Structure.ALWAYS else side
    size = max(_BATCH_NUMBERS // max(side * width, vectors * problem.stacking.size), least)
    return (slice(start, start + size) for start in range(0, count, size))


class _BlockBatch(ABC):
    """One block's covariance C = LLᵀ at each v. Where it cannot be factorised, the other numbers mean nothing."""

    log_normaliser: Array  # as `BlockCovariance` has it without a trend; −inf on failure
    geomeans: Array  # ν/τ for each of its outputs

    @abstractmethod
    def whiten(self, vectors: Array) -> Array:
        """L⁻¹ times each vector of an array (v, vector, site), which may be overwritten."""

    @abstractmethod
    def back_substitute(self, vectors: Array) -> Array:
        """The same with L⁻ᵀ."""

    @abstractmethod
    def colour(self, vectors: Array) -> Array:
        """The same with L."""

    @abstractmethod
    def leave_one_out(self, residual: Array) -> tuple[Array, Array]:
        """C⁻¹e, and the diagonal of C⁻¹."""


class _Diagonal(_BlockBatch):
    def __init__(self, output: Output, v: Array, values: Array) -> None:
        self.variances, within_sites = output.noise.working_forms(
            v[:, output.indices.noise], output.level(values)
        )
        self.log_normaliser = within_sites - np.log(self.variances).sum(axis=1) / 2
        self.geomeans = np.ones((len(v), 1))

    def whiten(self, vectors: Array) -> Array:
        return vectors / np.sqrt(self.variances)[:, None]

    back_substitute = whiten

    def colour(self, vectors: Array) -> Array:
        return vectors * np.sqrt(self.variances)[:, None]

    def leave_one_out(self, residual: Array) -> tuple[Array, Array]:
        return residual / self.variances, 1 / self.variances


class _InTurn(_BlockBatch):
    """The NumPy form, for one v after another. `build` takes its number, and may raise `NoStructure`."""

    def __init__(self, build: Callable[[int], BlockCovariance], count: int, outputs: int, cores: int) -> None:
        self.log_normaliser = np.full(count, -np.inf)
        self.geomeans = np.ones((count, outputs))
        self.solvers: dict[int, Solver] = {}

        def add(m: int) -> None:
            try:
                with np.errstate(all="ignore"):  # each thread has its own setting
                    covariance = build(m)
            except NoStructure:
                raise
            except np.linalg.LinAlgError:
                return
            self.solvers[m] = covariance.solver
            self.log_normaliser[m] = covariance.log_normaliser
            self.geomeans[m] = covariance.geomeans

        with ThreadPoolExecutor(cores) as threads:
            list((threads.map if cores > 1 else map)(add, range(count)))

    def _each(self, vectors: Array, apply: Callable[[Solver, Array], Array]) -> Array:
        for m, solver in self.solvers.items():
            vectors[m] = apply(solver, vectors[m].T).T
        return vectors

    def whiten(self, vectors: Array) -> Array:
        return self._each(vectors, lambda solver, own: solver.whiten(own))

    def back_substitute(self, vectors: Array) -> Array:
        return self._each(vectors, lambda solver, own: solver.back_substitute(own))

    def colour(self, vectors: Array) -> Array:
        return self._each(vectors, lambda solver, own: solver.colour(own))

    def leave_one_out(self, residual: Array) -> tuple[Array, Array]:
        alpha, precision = np.full((2, *residual.shape), np.nan)
        for m, solver in self.solvers.items():
            alpha[m] = solver.solve(residual[m])
            precision[m] = solver.inverse_diagonal()
        return alpha, precision


class _Compiled(_BlockBatch):
    """Dense matrices in Numba, on up to `cores` threads. Only their lower halves are filled in."""

    def __init__(
        self, problem: Problem, block: Block, v: Array, f_covariance: CovarianceOfF, values: Array, cores: int
    ) -> None:
        from rkcal.compiled import entries  # Numba is slow to import, and `fit()` does without it

        self._substitute = entries.substitute
        size = len(block.stacked)
        self.cores = cores if len(v) * size**2 > _WORTH_THREADS else 1
        self.geomeans = np.ones((len(v), len(block.outputs)))
        whole = problem.processes and len(block.outputs) == 1
        self.factors = np.empty((len(v), size, size)) if whole else np.zeros((len(v), size, size))
        variances = np.zeros((len(v), size))
        within_sites = np.zeros(len(v))
        for number, (output, span) in enumerate(zip(block.outputs, block.spans, strict=True)):
            own = self.factors[:, span, span]
            if problem.processes:
                theta = v[:, output.indices.theta] / problem.sites.span
                process = problem.processes[output.column]
                self.geomeans[:, number] = self._discrepancy(process, theta, v[:, output.indices.tau], own)
            noise = output.noise.working_forms(v[:, output.indices.noise], output.level(values))
            within_sites += noise.within_sites
            if noise.covariance.ndim == 2:
                variances[:, span] = noise.covariance
            else:
                own += noise.covariance
        if problem.coupled:
            self.factors += [block.square(f_covariance(one)) for one in v]
        half_log_determinants = np.empty(len(v))
        self._spread(entries.factorise, self.factors, variances, half_log_determinants)
        self.log_normaliser = within_sites - half_log_determinants

    def _spread(self, work: Callable[..., object], *arrays: Array) -> None:
        """Give each thread its share of every array."""
        if self.cores == 1:
            work(*arrays)
            return
        with ThreadPoolExecutor(self.cores) as threads:
            list(threads.map(work, *(np.array_split(array, self.cores) for array in arrays)))

    def _discrepancy(self, process: Process, theta: Array, tau: Array, out: Array) -> Array:
        """Write τ²K into `out`, and return ν/τ."""
        from rkcal.compiled import entries
        from rkcal.compiled.kernels import KERNELS as COMPILED_KERNELS

        constraint, points = process.constraint, len(process.points)
        constrained = isinstance(constraint, LinearConstraint)
        in_place = out.flags.c_contiguous and not constrained and not process.shares_sites
        K = out if in_place else np.empty((len(out), points, points))
        geomeans = np.empty(len(out))
        sizes = np.ones(len(tau)) if constrained else tau.copy()
        kernel, inputs = COMPILED_KERNELS.index(process.kernel.name), np.array(process.points.T, order="C")
        categorical = np.array(process.categorical)
        build = partial(
            entries.discrepancies,
            kernel,
            process.rational,
            process.nugget,
            inputs,
            categorical,
            process.n_sites,
        )
        self._spread(build, np.array(theta, order="C"), sizes, K, geomeans)
        if constrained:
            sites = np.empty((len(out), process.n_sites, process.n_sites))
            self._spread(
                partial(entries.condition_each, np.array(constraint.directions, order="C")), K, sites
            )
            K = sites * tau[:, None, None] ** 2
        if process.shares_sites:
            site = process.site_of_value
            out[...] = K[:, np.maximum.outer(site, site), np.minimum.outer(site, site)]
        elif not in_place:
            out[...] = K
        return geomeans

    def _substituted(self, vectors: Array, transposed: bool) -> Array:
        vectors = np.ascontiguousarray(vectors)
        self._spread(partial(self._substitute, transposed), self.factors, vectors)
        return vectors

    def whiten(self, vectors: Array) -> Array:
        return self._substituted(vectors, transposed=False)

    def back_substitute(self, vectors: Array) -> Array:
        return self._substituted(vectors, transposed=True)

    def colour(self, vectors: Array) -> Array:
        return vectors @ np.tril(self.factors).mT

    def leave_one_out(self, residual: Array) -> tuple[Array, Array]:
        transposed_inverse = self.whiten(np.tile(np.eye(residual.shape[1]), (len(residual), 1, 1)))
        white = residual[:, None] @ transposed_inverse
        precision = np.einsum("mij,mij->mi", transposed_inverse, transposed_inverse)
        return (transposed_inverse @ white.mT)[..., 0], precision


def is_compilable(problem: Problem) -> bool:
    """Whether Numba can build this problem's dense matrices."""
    from rkcal.compiled import JIT_ENABLED

    return JIT_ENABLED and all(process.kernel in KERNELS.values() for process in problem.processes.values())


def _quickest(
    problem: Problem, block: Block, v: Array, f_covariance: CovarianceOfF, values: Array, cores: int
) -> _BlockBatch:
    if not (problem.processes or problem.coupled) and block.outputs[0].noise.independent:
        return _Diagonal(block.outputs[0], v, values)
    levels = values if values.size else [NO_LEVEL] * len(v)
    if problem.structure:
        with suppress(NoStructure):
            threads = cores if len(block.stacked) > _THREADED_SITES and not problem.coupled else 1
            return _InTurn(
                lambda m: StructuredBlock(problem, block, v[m], f_covariance(v[m]), False, levels[m]),
                len(v),
                1,
                threads,
            )
    if is_compilable(problem):
        return _Compiled(problem, block, v, f_covariance, values, cores)

    def dense(m: int) -> BlockCovariance:
        return DenseBlock(problem, block, v[m], f_covariance(v[m]), False, levels[m])

    return _InTurn(dense, len(v), len(block.outputs), cores=1)


class _Trend(NamedTuple):
    """A block's whitened basis is Q times `factor`, as in `GeneralisedLeastSquares`."""

    Q: Array
    factor: Array


class WhitenerBatch:
    """`Whitener` at each row of v. `log_normaliser` is −inf where a covariance cannot be factorised."""

    def __init__(
        self,
        problem: Problem,
        v: Array,
        f_covariance: CovarianceOfF,
        integrate: bool = True,
        cores: int = 1,
        values: Array = NO_LEVEL,
    ) -> None:
        self.problem = problem
        self.count = len(v)
        self.blocks = [_quickest(problem, block, v, f_covariance, values, cores) for block in problem.blocks]
        self.spans = spans(len(block.stacked) for block in problem.blocks)
        self.geomeans = np.hstack([one.geomeans for one in self.blocks])
        log_normaliser = np.sum([one.log_normaliser for one in self.blocks], axis=0)
        self.trends = []
        for block, one in zip(problem.blocks, self.blocks, strict=True):
            if integrate and len(block.beta):
                white = np.nan_to_num(one.whiten(np.tile(block.basis.T, (len(v), 1, 1))))
                self.trends.append(_Trend(*np.linalg.qr(white.mT)))
                log_normaliser -= np.log(np.abs(np.einsum("mii->mi", self.trends[-1].factor))).sum(axis=1)
        self.log_normaliser = np.where(np.isfinite(log_normaliser), log_normaliser, -np.inf)

    def _whitened(self, stacked: Array) -> list[Array]:
        every = np.broadcast_to(stacked, (self.count, *stacked.shape[-2:]))
        return [
            one.whiten(every.take(block.stacked, axis=2))
            for block, one in zip(self.problem.blocks, self.blocks, strict=True)
        ]

    def __call__(self, stacked: Array) -> Array:
        """Whiten stacked vectors, and take out any flat trend. They are (v, vector, value), or alike for all v."""
        whites = self._whitened(stacked)
        for white, trend in zip(whites, self.trends, strict=False):
            white -= white @ trend.Q @ trend.Q.mT
        return whites[0] if len(whites) == 1 else np.concatenate(whites, axis=2)

    def _by_block(self, parts: list[Array], shape: tuple[int, ...]) -> Array:
        stacked = np.zeros(shape)
        for block, part in zip(self.problem.blocks, parts, strict=True):
            stacked[..., block.stacked] = part
        return stacked

    def solve(self, stacked: Array) -> Array:
        """C⁻¹ times each stacked vector less its fitted flat trend, as stacked vectors."""
        white = self(stacked)
        parts = [
            one.back_substitute(white[..., span]) for one, span in zip(self.blocks, self.spans, strict=True)
        ]
        return self._by_block(parts, stacked.shape)

    def coloured(self, standard: Array) -> Array:
        """Stacked vectors with the covariance C, from standard normal ones, as (v, vector, value)."""
        pairs = zip(self.blocks, self.problem.blocks, strict=True)
        return self._by_block(
            [one.colour(standard[..., block.stacked]) for one, block in pairs], standard.shape
        )

    def trend_draws(self, residual: Array, rng: np.random.Generator) -> Array:
        """A draw of `Layout.integrated` given each v's residual."""
        draws = [np.empty((self.count, 0))]
        for white, (Q, factor) in zip(self._whitened(residual[:, None]), self.trends, strict=False):
            scaled = (white @ Q).mT + rng.standard_normal((self.count, Q.shape[2], 1))
            sound = np.isfinite(self.log_normaliser)[:, None, None]
            draws.append(np.linalg.solve(np.where(sound, factor, np.eye(Q.shape[2])), scaled)[..., 0])
        return np.hstack(draws)

    def leave_one_out(self, residual: Array) -> tuple[Array, Array]:
        """C⁻¹e and the diagonal of C⁻¹, as stacked vectors. They are 0 and 1 where nothing was measured."""
        alpha, precision = np.zeros(residual.shape), np.ones(residual.shape)
        for block, one in zip(self.problem.blocks, self.blocks, strict=True):
            alpha[:, block.stacked], precision[:, block.stacked] = one.leave_one_out(
                residual[:, block.stacked]
            )
        return alpha, precision
