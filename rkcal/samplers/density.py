"""The log posterior that the samplers explore, in unconstrained coordinates z that are whitened at the mode."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rkcal.compiled import entries
from rkcal.compiled.fused import FusedModel, FusedOutput
from rkcal.compiled.records import sampling_space
from rkcal.core import Array
from rkcal.inference.marginal import Mode
from rkcal.inference.posterior import KEPT_VALUES, Draws, Statistics
from rkcal.model.problem import Problem
from rkcal.priors import formulas
from rkcal.samplers.likelihood import CompiledBlock, Likelihood, Term
from rkcal.simulators.interface import NO_COVARIANCE, Differentiable, Moments
from rkcal.simulators.tracing import Tape

# First guesses for a hyperparameter, as shares of its value: how far to start from a bound, and its sd.
_HYPER_MARGIN, _HYPER_SD = 0.05, 0.3
_WIDEST_HYPER_SD = 0.5  # once unconstrained
_LINK_PRECISION = 0.5  # 1/sd: a bounded parameter's own link keeps it within a few units of zero


class Unconstrained(NamedTuple):
    """A normal approximation of a mode, after each prior's link and before whitening."""

    centre: Array
    covariance_factor: Array  # lower triangular, so that the hyperparameters can move without η


def held(values: Array) -> Differentiable:
    """An f whose values are already known, for moves that leave η alone."""
    return lambda eta: Moments(values, NO_COVARIANCE, lambda *_: np.zeros(len(eta)))


class Density:
    """z has a coordinate for each element of `Layout.sampled`. It is standard normal, roughly, near `mode`."""

    def __init__(self, problem: Problem, mode: Mode) -> None:
        layout = problem.layout
        self.problem = problem
        self.likelihood = Likelihood(problem)
        self.indices = layout.sampled
        self.priors = [problem.priors.each[i] for i in self.indices]
        self.uncompiled = [i for i in self.indices if not problem.priors.each[i].compilable]
        self.trend_slopes = problem.trend_slopes(problem.basis, layout.searched_beta)
        self.centre, self.whitening = self.approximation(mode)
        self.space = sampling_space(problem.start, self.indices, self.priors, self.centre, self.whitening)

    def approximation(self, mode: Mode) -> Unconstrained:
        layout = self.problem.layout
        searched = layout.positions(layout.searched, layout.sampled)
        v = mode.v[self.indices]
        # A mode may lie on a bound, which no link reaches, so the centre moves in by about one sd.
        margins = _HYPER_MARGIN * v
        margins[searched] = mode.sd / np.maximum(np.abs(mode.pull), 1)
        centre, stretch = np.empty((2, len(v)))
        for i, prior in enumerate(self.priors):
            margin = min(margins[i], (prior.high - prior.low) / 3, prior.spread)
            centre[i] = prior.unconstrain(np.clip(v[i], prior.low + margin, prior.high - margin))
            stretch[i] = prior.link.scale * formulas.link(prior.link.kind, centre[i])[1]
        factor = np.diag(np.minimum(_HYPER_SD * v / np.abs(stretch), _WIDEST_HYPER_SD))
        if len(searched):
            bounded = [self.priors[i].link.kind != formulas.IDENTITY for i in searched]
            precision_factor = np.vstack(
                [
                    np.linalg.inv(mode.covariance_factor) * stretch[searched],
                    _LINK_PRECISION * np.diag(bounded),
                ]
            )
            # Reversing the order of the parameters turns QR's upper triangle into a lower one.
            upper = np.linalg.qr(precision_factor[:, ::-1], mode="r")
            factor[np.ix_(searched, searched)] = np.linalg.inv(upper)[::-1, ::-1]
        return Unconstrained(centre, factor)

    def start(self, mode: Mode, rng: np.random.Generator) -> Array:
        """A random z near a mode."""
        centre, factor = self.approximation(mode)
        offset = centre - self.centre + factor @ rng.uniform(-1, 1, len(centre))
        return np.asarray(np.linalg.solve(self.whitening, offset), float)

    def v(self, z: Array) -> Array:
        return entries.constrain(self.space, z).v

    def eta(self, z: Array) -> Array:
        return self.v(z)[self.problem.layout.eta]

    def __call__(self, z: Array, f: Differentiable) -> tuple[float, Array]:
        """The log density up to a constant, and its gradient; −inf where f or the factorisation fails."""
        layout = self.problem.layout
        v, log_density, stretch, log_prior_slope = entries.constrain(self.space, z)
        v_bar = np.zeros(len(v))
        moments = f(v[layout.eta]) if np.isfinite(log_density) else None
        terms = [] if moments is None else self.likelihood(v, moments.values, moments.covariance, v_bar)
        if moments is None or not terms:
            return -np.inf, np.zeros(len(z))
        log_density += sum(term.value for term in terms)
        self._pull_through_mean(moments, terms, v_bar)
        log_density += self._uncompiled_priors(v, v_bar)
        return log_density, (v_bar[self.indices] * stretch + log_prior_slope) @ self.whitening

    def _pull_through_mean(self, moments: Moments, terms: list[Term], v_bar: Array) -> None:
        """Add the log likelihood's gradient in η and in any sampled β to `v_bar`."""
        problem, layout = self.problem, self.problem.layout
        values_bar = np.zeros(len(moments.values))
        covariance_bar = np.zeros(moments.covariance.shape)
        for block, term in zip(problem.blocks, terms, strict=True):
            values_bar[block.stacked] = term.alpha
            if covariance_bar.size:
                lower = np.tril(term.covariance_bar, -1)
                covariance_bar[np.ix_(block.stacked, block.stacked)] = (
                    lower + lower.T + np.diag(term.diagonal_bar)
                )
        v_bar[layout.eta] += moments.pullback(values_bar, covariance_bar)
        if len(layout.searched_beta):
            v_bar[layout.searched_beta] += values_bar @ self.trend_slopes

    def _uncompiled_priors(self, v: Array, v_bar: Array) -> float:
        """The log density of unusual priors and of any correlations. Its gradient is added to `v_bar`."""
        priors = self.problem.priors
        total = 0.0
        for i in self.uncompiled:
            log_density, slope = priors.each[i].log_density(v[i])
            total += log_density
            v_bar[i] += slope
        if priors.coupling is not None:
            pull = priors.coupling @ (v - priors.median)
            total -= float(pull @ (v - priors.median)) / 2
            v_bar -= pull
        return total

    @property
    def compilable(self) -> bool:
        """Whether `fused` can stand in for it, given a tape of f."""
        compiled = all(isinstance(form, CompiledBlock) for form in self.likelihood.forms)
        return compiled and not self.uncompiled and not self.problem.priors.correlated

    def fused(self, tape: Tape) -> FusedModel:
        """The same density as one compiled call, which needs no Python."""
        problem, layout = self.problem, self.problem.layout
        terms = slice(0 if len(layout.integrated) else None)
        outputs = [
            FusedOutput(
                model=form.model,
                means=output.noise.site_means,
                results=tape.results[output.measured.sites, output.column],
                trend_basis=problem.basis[output.measured.sites, terms],
                beta=output.indices.beta[terms],
            )
            for output, form in zip(problem.outputs, self.likelihood.forms, strict=True)
            if isinstance(form, CompiledBlock)
        ]
        return FusedModel(self.space, tape.steps, tape.constants, layout.all_eta, outputs)

    def completed(
        self, z: Array, f_at_draws: Sequence[Differentiable], statistics: Statistics, rng: np.random.Generator
    ) -> Draws:
        """Turn z, as (chain, draw, coordinate), into v, and add what was integrated out or derived.

        `f_at_draws` gives f for each draw, chain after chain.
        """
        problem, layout = self.problem, self.problem.layout
        shape = z.shape[:2]
        v = np.array([self.v(one) for one in z.reshape(len(f_at_draws), -1).copy()])
        kept = problem.stacking.size if problem.stacking.size <= KEPT_VALUES else 0
        factorised = len(layout.integrated) or problem.discrepancy.form == "rational"
        values = np.empty((len(v), kept))
        geomean = np.ones((len(v), len(problem.outputs)))
        trend_factors = []
        for i, f in enumerate(f_at_draws if factorised or kept else []):
            moments = f(v[i, layout.eta])
            assert moments is not None, "f worked at every draw"
            values[i] = moments.values[:kept]
            if factorised:
                terms = self.likelihood(v[i], moments.values, moments.covariance)
                geomean[i] = terms[0].geomean if len(terms) == 1 else [term.geomean for term in terms]
                trend_factors.append([term.trend_factor for term in terms])
        for number, block in enumerate(problem.blocks if len(layout.integrated) else []):
            v[:, block.beta] = _trend_draws(np.array([each[number] for each in trend_factors]), rng)
        return Draws(
            v.reshape(*shape, -1), geomean.reshape(*shape, -1), values.reshape(*shape, kept), statistics
        )


def _trend_draws(factors: Array, rng: np.random.Generator) -> Array:
    """One draw of a flat β from each `Term.trend_factor`."""
    B, B_times_mean = factors[:, :-1, :-1], factors[:, :-1, -1]
    return np.linalg.solve(B, (B_times_mean + rng.standard_normal(B_times_mean.shape))[..., None])[..., 0]
