"""The log posterior that the samplers explore, in unconstrained coordinates z whitened at the mode."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rkcal.calibration.empirical import Mode
from rkcal.calibration.errors import Errors
from rkcal.calibration.problem import Block, Problem
from rkcal.compiled import entries, process
from rkcal.compiled.fused import Packed
from rkcal.core import Array
from rkcal.core.kernels import KERNELS
from rkcal.priors import formulas
from rkcal.simulators.tracing import Tape

# From η to f's flat values, any covariance of them, and the pullback of both; or None where f fails.
Mean = Callable[[Array], tuple[Array, Array | None, Callable[[Array, Any], Array]] | None]

_NOTHING = np.empty((0, 0))


class Term(NamedTuple):
    """One block's log likelihood. Each `_bar` is its gradient with respect to that name."""

    value: float
    alpha: Array  # C⁻¹e
    noise_bar: Array
    C_bar: Array  # its lower half; only where an emulator needs it
    geomean: Any
    root: Array  # [[B, Bβ̂], [0, ·]], where BᵀB is the precision of a flat β


def packed(problem: Problem, block: Block, integrate: bool = True) -> tuple[Any, ...] | None:
    """A block as the compiled likelihood takes it; None if only NumPy can handle it."""
    output, own = block.outputs[0], block.outputs[0].process
    if len(block.outputs) > 1 or (own and own.kernel not in KERNELS.values()):
        return None
    shape = (0, False, 0, 0.0, np.empty((0, 0)), _NOTHING)
    if own:
        kernel, constraint = process.KERNELS.index(own.kernel.name), process.CONSTRAINTS.index(own.constraint)
        inputs = np.array((own.points * problem.sites.span).T, order="C")
        shape = (kernel, own.rational, constraint, own.nugget, inputs, np.array(own.directions, order="C"))
    basis = np.array(block.basis.T[: None if integrate else 0], order="C")
    return *shape, basis, output.site_weight.copy(), output.spare, output.scatter


class Likelihood:
    def __init__(self, problem: Problem, integrate: bool = True, native: bool = True) -> None:
        self.problem, self.integrate = problem, integrate
        self.blocks = [
            (block, packed(problem, block, integrate) if native else None) for block in problem.blocks
        ]

    def __call__(self, v: Array, value: Array, extra: Array | None, v_bar: Array) -> list[Term] | None:
        """Each block's term given f's values, with the gradient in θ, τ and σ put into `v_bar`."""
        problem, terms = self.problem, []
        residual = problem.means - value
        if problem.trend.terms:
            residual -= problem.trend_at(problem.basis, v)
        for block, fast in self.blocks:
            if fast is None:
                term = self._plain(block, v, residual[block.index], extra, v_bar)
            else:
                hyper = slice(block.outputs[0].theta.start, block.outputs[0].sigma + 1)
                added = _NOTHING if extra is None else np.ascontiguousarray(extra)
                term = Term(
                    *entries.output_likelihood(fast, v[hyper], residual[block.index], added, v_bar[hyper])
                )
            if term is None or not np.isfinite(term.value):
                return None
            terms.append(term)
        return terms

    def _plain(
        self, block: Block, v: Array, residual: Array, extra: Array | None, v_bar: Array
    ) -> Term | None:
        with np.errstate(all="ignore"):
            try:
                errors = Errors(self.problem, block, v, extra, self.integrate)
            except np.linalg.LinAlgError:
                return None
            normal, white = errors.normal, errors.normal.whiten(residual)
            alpha = normal.forward(white, transpose=True)
            C_bar = (normal.outer(alpha[:, None], alpha[:, None]) - normal.precision()) / 2
            if len(self.problem.hyper):
                errors.pullback(C_bar, v_bar)
        root = np.zeros((normal.terms + 1,) * 2)
        if normal.terms:
            root[:-1] = np.column_stack([normal.M_root, normal.M_root @ normal.coefficients(residual)])
        geomeans = [part.geomean if part else 1.0 for part in errors.parts]
        noise_bar = C_bar if normal.diagonal else C_bar.diagonal()
        return Term(errors.constant() - float(white @ white) / 2, alpha, noise_bar, C_bar, geomeans, root)


def taped_mean(problem: Problem, tape: Tape) -> Mean:
    steps, constants, results = tape.steps, tape.constants, tape.results.T.ravel()
    observed = np.isfinite(problem.means)

    def mean(eta: Array) -> Any:
        trace = entries.forward(steps, constants, eta)
        value = trace[results, 0]
        if not np.isfinite(value[observed]).all():
            return problem.simulator.tally.fail(problem.parameters.describe(eta))
        return value, None, lambda bar, _: entries.backward(steps, trace, results, bar)[: len(eta)]

    return mean


class Density:
    def __init__(self, problem: Problem, mode: Mode) -> None:
        self.problem, self.likelihood = problem, Likelihood(problem)
        self.free = free = np.concatenate([problem.searched, problem.hyper])
        self.priors = [problem.priors.each[i] for i in free]
        self.others = [(i, prior) for i, prior in zip(free, self.priors, strict=True) if prior.density]
        self.trend_slopes = problem.trend_slopes(problem.basis, problem.searched)
        self.centre, self.whitening = self.approximation(mode)
        table = [
            [*prior.link, centre, prior.low, prior.high, *prior.formula]
            for prior, centre in zip(self.priors, self.centre, strict=True)
        ]
        self.space = (problem.start.copy(), free, np.reshape(table, (len(free), 10)), self.whitening)

    def approximation(self, mode: Mode) -> tuple[Array, Array]:
        """A mode's centre, and a lower triangular root of its covariance, before whitening."""
        d, v = len(mode.root), mode.v[self.free]
        room = np.zeros(len(v))
        room[:d] = np.linalg.norm(mode.root, axis=1) / np.maximum(np.abs(mode.pull), 1)
        room[d:] = 0.05 * v[d:]
        centre, stretch = np.empty(len(v)), np.empty(len(v))
        for i, prior in enumerate(self.priors):
            margin = min(room[i], (prior.high - prior.low) / 3, prior.spread)
            centre[i] = prior.unconstrain(np.clip(v[i], prior.low + margin, prior.high - margin))
            stretch[i] = prior.link[2] * formulas.link(prior.link[0], centre[i])[1]
        root = np.diag(np.minimum(0.3 * v / np.abs(stretch), 0.5))
        # A bounded parameter's own link keeps it within a few units of zero.
        bounded = np.diag([0.5 * (prior.link[0] != formulas.IDENTITY) for prior in self.priors[:d]])
        stacked = np.vstack([np.linalg.inv(mode.root) * stretch[:d], bounded.reshape(d, d)])
        root[:d, :d] = np.linalg.inv(np.linalg.qr(stacked[:, ::-1], mode="r"))[::-1, ::-1] if d else 0
        return centre, root

    def start(self, mode: Mode, rng: np.random.Generator) -> Array:
        centre, root = self.approximation(mode)
        offset = centre - self.centre + root @ rng.uniform(-1, 1, len(centre))
        return np.asarray(np.linalg.solve(self.whitening, offset), float)

    @staticmethod
    def held(value: Array | None) -> Mean:
        """The mean of an f whose values are already known."""
        return lambda eta: None if value is None else (value, None, lambda *_: np.zeros(len(eta)))

    def values(self, z: Array) -> Array:
        return entries.constrain(self.space, z)[0]

    def __call__(self, z: Array, mean: Mean) -> tuple[float, Array]:
        problem = self.problem
        v, total, chain = entries.constrain(self.space, z)
        found = mean(v[: problem.q]) if np.isfinite(total) else None
        v_bar = np.zeros(len(v))
        terms = found and self.likelihood(v, found[0], found[1], v_bar)
        if not found or not terms:
            return -np.inf, np.zeros(len(z))
        value_bar, extra_bar = np.zeros(len(found[0])), None
        for block, term in zip(problem.blocks, terms, strict=True):
            total += term.value
            value_bar[block.index] = term.alpha
            if found[1] is not None:
                extra_bar, lower = np.zeros(found[1].shape), np.tril(term.C_bar, -1)
                extra_bar[block.square] = lower + lower.T + np.diag(term.noise_bar)
        v_bar[: problem.q] = found[2](value_bar, extra_bar)
        if problem.trend.terms:
            v_bar[problem.searched] += value_bar @ self.trend_slopes
        for i, prior in self.others:
            density, slope = prior.log_density(v[i])
            total, v_bar[i] = total + density, v_bar[i] + slope
        if problem.priors.coupling is not None:
            pull = problem.priors.coupling @ (v - problem.priors.median)
            total, v_bar = total - pull @ (v - problem.priors.median) / 2, v_bar - pull
        return total, (v_bar[self.free] * chain[0] + chain[1]) @ self.whitening

    def fused(self, tape: Tape) -> Packed | None:
        """The same for `rkcal.compiled.fused`, unless a kernel or a prior needs Python."""
        problem, outputs = self.problem, []
        for block, fast in self.likelihood.blocks:
            if fast is None or self.others or problem.priors.coupling is not None:
                return None
            output = block.outputs[0]
            trend = problem.basis[output.sites, : 0 if len(block.beta) else None].T
            results = tape.results[output.sites, output.column]
            outputs.append((fast, output.means, results, trend, output.beta.start, output.theta.start))
        return Packed(self.space, tape.steps, tape.constants, problem.q, outputs)
