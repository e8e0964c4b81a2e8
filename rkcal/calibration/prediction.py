"""Condition on the data, and carry the posterior to any rows of x."""

from typing import Any

import numpy as np
from scipy.linalg import block_diag, lapack

from rkcal._feedback import tracked, warn
from rkcal.calibration.errors import Errors, Metric
from rkcal.calibration.posterior import Normal, Posterior
from rkcal.calibration.problem import Problem
from rkcal.calibration.search import slopes
from rkcal.core import Array, Index

COMPONENTS = 640  # posterior draws in a predictive mixture


def representative(posterior: Posterior) -> Index:
    """Draws at even quantiles of the first free parameter, which beat as many random ones."""
    flat, problem = posterior.flat, posterior.problem
    order = np.argsort(flat[:, problem.priors.free[0]], kind="stable")
    count = min(COMPONENTS, len(order))
    return order[((np.arange(count) + 0.5) * len(order) / count).astype(int)]


class Predictor:
    """One of "reality", "model" or "discrepancy" on distinct sorted rows, as flat vectors."""

    def __init__(self, problem: Problem, rows: Array, of: str) -> None:
        self.problem, self.rows, self.of = problem, rows, of
        self.points = problem.sites.scaled(rows)
        self.on_sites = np.array_equal(rows, problem.sites.rows)
        self.size = len(rows) * len(problem.outputs)
        self.basis = problem.trend.basis(rows) * (of != "model")
        self.own = own = problem.fresh()
        self.f = own.f_at(rows, slice(0)) if of != "discrepancy" else lambda eta: np.zeros(self.size)
        self.emulated = problem.emulated and of != "discrepancy"

    def mean(self, v: Array, on_sites: Array) -> Array | None:
        """f and the trend, before conditioning. None where f fails."""
        value = on_sites if self.on_sites and self.of != "discrepancy" else self.f(v[: self.problem.q])
        return None if value is None else value + self.problem.trend_at(self.basis, v)

    def failure(self) -> ValueError:
        return ValueError(f"f cannot be evaluated on these rows of x: {self.own.simulator.tally.first}.")

    def reach(self, errors: Errors, joint: bool) -> tuple[Index, Array | None, Array]:
        """A block's places in the flat vector, L⁻¹ times their covariance with the data, and their own."""
        block, v, u = errors.block, errors.v, len(self.rows)
        places = np.concatenate([output.column * u + np.arange(u) for output in block.outputs])
        cross, own = None, np.zeros((len(places),) * (1 + joint))
        if self.of != "model" and self.problem.discrepancy:
            pairs = [part.towards(self.points, joint) for part in errors.parts if part]
            for output, pair in zip(block.outputs, pairs, strict=True):
                for matrix in pair:
                    matrix *= v[output.tau] ** 2
            crosses, owns = zip(*pairs, strict=True)
            cross = crosses[0] if len(pairs) == 1 else block_diag(*crosses)
            own = block_diag(*owns) if joint else np.concatenate(owns)
        if self.emulated:
            emulator, eta = self.problem.simulator, v[: self.problem.q]
            own = own + (
                emulator.covariance(eta, self.rows, self.rows) if joint else emulator.variance(eta, self.rows)
            )
            if self.of != "model":
                shared = emulator.covariance(eta, self.problem.sites.rows, self.rows)[block.index]
                cross = shared if cross is None else cross + shared
        return places, None if cross is None else errors.normal.forward(cross), own

    def condition(self, metric: Metric, mean: Array, residual: Array, rng: Any = None) -> Array:
        """Add what the residuals teach to `mean`, in place, and return the variance that is left.

        Both may have columns. With `rng`, add a joint draw of that remainder to each column instead.
        """
        variance = np.zeros(self.size)
        for errors in metric.errors:
            places, white, own = self.reach(errors, rng is not None)
            if white is not None:
                mean[places] += white.T @ errors.normal.forward(residual[errors.block.index])
            if rng is None:
                variance[places] = own if white is None else own - np.einsum("ij,ij->j", white, white)
            elif own.any():
                root = _root(own if white is None else own - white.T @ white, own.diagonal())
                mean[places] += root @ rng.standard_normal((root.shape[1], *mean.shape[1:]))
        return np.maximum(variance, 0)

    def each(self, posterior: Posterior, chosen: Index, rng: Any = None) -> tuple[Array, Array, Array]:
        """The mean (or with `rng` a draw), the variance and v, for each chosen draw at which f works."""
        problem = self.problem
        found: list[tuple[Array, Array, Array]] = []
        for count, i in enumerate(tracked(chosen, "Predicting"), 1):
            v, value = posterior.flat[i], posterior.value(i)
            if (mean := self.mean(v, value)) is None:
                if not found and count >= min(len(chosen), 100):
                    raise self.failure()
            elif self.of == "model" and not self.emulated:
                found.append((mean, np.zeros(self.size), v))
            else:
                residual = problem.means - value - problem.trend_at(problem.basis, v)
                metric = Metric(problem, v, problem.extra(v), integrate=False)
                found.append((mean, self.condition(metric, mean, residual, rng), v))
        if len(found) < len(chosen):
            warn(
                f"f failed for {len(chosen) - len(found)} of {len(chosen)} draws, which the prediction leaves "
                f"out. The first: {self.own.simulator.tally.first}."
            )
        means, variances, vectors = map(np.array, zip(*found, strict=True))
        return means, variances, vectors

    def tangent(self, normal: Normal) -> tuple[Array, Array]:
        """After `fit()`: the mean here and the residual on the sites, then their slopes in η and β."""
        problem, v = self.problem, normal.v
        betas, mean = normal.places[normal.slopes.shape[1] :], self.mean(v, normal.value)
        if mean is None:
            raise self.failure()
        own = normal.slopes
        if not self.on_sites or self.of == "discrepancy":
            own = slopes(problem, self.f, v, mean - problem.trend_at(self.basis, v), normal.steps)
        residual = problem.means - normal.value - problem.trend_at(problem.basis, v)
        return (
            np.column_stack([mean, own, problem.trend_slopes(self.basis, betas)]),
            np.column_stack([residual, -normal.slopes, -problem.trend_slopes(problem.basis, betas)]),
        )

    def components(self, posterior: Posterior) -> tuple[Array, Array, Array]:
        """The means and variances of a mixture of normals, one in each row, and their values of v."""
        if isinstance(normal := posterior.found, Normal):
            mean, residual = self.tangent(normal)
            variance = self.condition(posterior.metric, mean, residual)
            means, variances = (
                mean[None, :, 0],
                (variance + np.sum((mean[:, 1:] @ normal.root) ** 2, axis=1))[None],
            )
            v = normal.v[None]
        else:
            means, variances, v = self.each(posterior, representative(posterior))
        return self.checked(means), variances, v

    def draws(self, posterior: Posterior, chosen: Index, rng: np.random.Generator) -> Array:
        if not isinstance(normal := posterior.found, Normal):
            return self.checked(np.resize(self.each(posterior, chosen, rng)[0], (len(chosen), self.size)))
        moves = np.column_stack([np.ones(len(chosen)), (posterior.flat[chosen] - normal.v)[:, normal.places]])
        mean, residual = (matrix @ moves.T for matrix in self.tangent(normal))
        self.condition(posterior.metric, mean, residual, rng)
        return self.checked(mean.T)

    def checked(self, means: Array) -> Array:
        bad = ~np.isfinite(means).all(axis=0).reshape(-1, len(self.rows)).all(axis=0)
        if bad.any():
            warn(
                f"f returned NaN or inf at x = {self.rows[bad][0].tolist()}, so there is no prediction there."
            )
        return means


def _root(covariance: Array, prior: Array) -> Array:
    """A root of a semi-definite matrix that is known to about 1e-13 of the `prior` variances."""
    scale = np.sqrt(np.maximum(prior, 1e-300))
    factor, pivots, rank, _ = lapack.dpstrf(covariance / scale / scale[:, None], tol=1e-13, lower=True)
    return np.tril(factor)[np.argsort(pivots), :rank] * scale[:, None]


def prior_draws(problem: Problem, size: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Draws of v, of ν/τ, and of the flat vector of reality on the sites."""
    improper = [i for i, prior in enumerate(problem.priors.each) if not prior.proper]
    if improper:
        name = "eta" if improper[0] < problem.q else "beta" if problem.trend.terms else "theta, tau or sigma"
        raise ValueError(
            f"A flat prior on {name} has no prior predictive. Give it a proper one, such as pm.Normal.dist(0, 10)."
        )
    f, kept = problem.fresh().f, []
    for v in problem.priors.from_unit(rng.random((20 * size, len(problem.priors.free)))):
        low, high = problem.priors.bounds
        if np.all((low <= v) & (v <= high)) and (value := f(v[: problem.q])) is not None:
            value, metric = value + problem.trend_at(problem.basis, v), Metric(problem, v, None, False)
            covariances: list[Any] = [] if (extra := problem.extra(v)) is None else [(slice(None), extra)]
            for errors in metric.errors:
                pieces = [(output, part, span) for output, part, span in errors.pieces() if part]
                covariances += [
                    (errors.block.index[span], v[o.tau] ** 2 * part.K) for o, part, span in pieces
                ]
            for places, covariance in covariances:
                root = _root(covariance, covariance.diagonal())
                value[places] += root @ rng.standard_normal(root.shape[1])
            kept.append((v, metric.geomeans, value))
        if len(kept) == size:
            break
    v, geomeans, values = map(np.array, zip(*kept, strict=True))
    return v, geomeans, values
