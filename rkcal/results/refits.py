"""The same model, calibrated again with some rows of y hidden.

x keeps every row, so f gets the same table and v keeps its layout. Nothing that was learnt from a hidden row stays.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from rkcal.core import Index, Mask
from rkcal.core.sites import Sites
from rkcal.inference.fitting import fit
from rkcal.inference.posterior import IMPORTED, Approximate, Posterior, Sampled
from rkcal.model.hyperpriors import read_amplitude, read_lengths
from rkcal.model.measurements import Measurements
from rkcal.model.noise.correlated import CorrelatedNoise
from rkcal.model.noise.interface import Noise
from rkcal.model.noise.known import KnownCovariance
from rkcal.model.problem import Problem, build_processes
from rkcal.priors.joint import Joint
from rkcal.priors.prior import Prior
from rkcal.samplers.interface import Settings
from rkcal.samplers.sampling import TARGET_ACCEPT, Job, sample

_SHORT_RUN = Settings(draws=500, tune=1000, chains=2, cores=1, target_accept=TARGET_ACCEPT)


def can_refit(posterior: Posterior) -> bool:
    """Imported draws may be of a model that the user has added to."""
    return not (isinstance(posterior, Sampled) and posterior.engine == IMPORTED)


def fitted(problem: Problem, seen: Mask) -> Approximate:
    """`fit()` on the `seen` rows of y. Raises `ValueError` if they do not determine the model."""
    return fit(with_rows(problem, seen), hyperpriors=True, progressbar=False)


def refitted(posterior: Posterior, seen: Mask) -> Posterior:
    """As `fitted`, but by a short run if `posterior` was sampled. The same call gives the same draws."""
    from rkcal.samplers.choice import quickest_engine

    if isinstance(posterior, Approximate):
        return fitted(posterior.problem, seen)
    engine = partial(quickest_engine, False)  # the user may have asked that f see only plain numbers
    job = Job(engine, _SHORT_RUN, open_ended=False, careful=True, rng=np.random.default_rng(0), show=False)
    return sample(with_rows(posterior.problem, seen), job)


def with_rows(problem: Problem, seen: Mask) -> Problem:
    """The problem in which the other rows of y are gaps."""
    y = replace(problem.y, values=np.where(seen[:, None], problem.y.values, np.nan))
    noises = []
    for output, transform in zip(problem.outputs, problem.transforms, strict=True):
        if not seen[output.measured.rows].any():
            raise ValueError(f"{y.title(output.column)} has no measurement in those rows.")
        measured = Measurements.of(
            y.values[:, output.column], problem.sites, transform, output.noise.discrete
        )
        noises.append(output.noise.anew(measured))
        if len(problem.layout.integrated):
            problem.trend.orthogonalised(problem.sites.rows[measured.sites])
    if problem.between_outputs.size:
        noises = _tied_anew(problem, noises)
    sites = _narrowed(problem.sites, ~np.isnan(y.values).all(axis=1))
    processes = build_processes(problem.discrepancy, sites, tuple(noises))
    fewer = replace(problem, y=y, sites=sites, noises=tuple(noises), processes=processes)
    return replace(fewer, priors=_priors(problem, fewer))


def _narrowed(sites: Sites, seen: Mask) -> Sites:
    """With the ranges of the seen rows. A column that does not vary there keeps its own, and so its θ."""
    rows = sites.rows[sites.of_row[seen]][:, sites.active]
    span = np.ptp(rows, axis=0)
    kept = sites.categorical | (span == 0)
    return replace(
        sites, low=np.where(kept, sites.low, rows.min(axis=0)), span=np.where(kept, sites.span, span)
    )


def _tied_anew(problem: Problem, noises: list[Noise]) -> list[Noise]:
    """A known covariance between outputs has a column for each of their sites, so it must lose the hidden ones."""
    kept: list[Index] = [
        np.searchsorted(old.measured.sites, new.measured.sites)
        for old, new in zip(problem.noises, noises, strict=True)
    ]
    tied = [(k, one) for k, one in enumerate(noises) if isinstance(one, KnownCovariance)]
    columns = np.concatenate([one.offset + kept[k] for k, one in tied])
    found = list(noises)
    for k, one in tied:
        found[k] = replace(
            one,
            sites=one.measured.sites,
            means=one.site_means,
            covariance=one.covariance[np.ix_(kept[k], columns)],
            offset=np.searchsorted(columns, one.offset),
        )
    return found


def _priors(problem: Problem, fewer: Problem) -> Joint:
    """η's lose any cut to a basin, and the default ones take their sizes from the rows that are left."""
    each = list(problem.priors.each)
    each[problem.layout.eta] = problem.parameters.priors.each
    before, after = _default_priors(problem), _default_priors(fewer)
    for i in after:
        if _alike(each[i], before[i]):
            each[i] = after[i]
    return replace(problem.priors, each=tuple(each))


def _default_priors(problem: Problem) -> dict[int, Prior]:
    """Those that follow the data, by index in v. A prior that equals one is taken for a default."""
    found: dict[int, Prior] = {}
    for output in problem.outputs:
        indices, noise = output.indices, output.noise
        (amplitude,) = read_amplitude(None, "", "", output.measured.scale).each
        for i in (indices.tau, *indices.noise.tolist()):
            found.setdefault(i, amplitude)  # a shared σ follows the first output
        if problem.x is not None and problem.processes:
            lengths = read_lengths(None, problem.x.names, problem.sites).each
            found.update(zip(indices.theta.tolist(), lengths, strict=True))
        if isinstance(noise, CorrelatedNoise) and np.ptp(output.measured.inputs[:, noise.along]):
            found[indices.of_noise("length")] = noise.default_length
    return found


def _alike(a: Prior, b: Prior) -> bool:
    return (a.family, a.median, a.low, a.high) == (b.family, b.median, b.low, b.high)


def on_all_rows(refit: Posterior, problem: Problem) -> Posterior:
    """A refit's draws, with the data of the whole `problem`, whose hidden rows they can then be asked about."""
    processes, own_sites = dict(problem.processes), refit.problem.sites
    for column, own in refit.problem.processes.items():
        nodes = own_sites.low + own.points[own.n_sites :] * own_sites.span  # of an orthogonal constraint
        points = processes[column].points[: processes[column].n_sites]
        points = np.vstack([points, (nodes - problem.sites.low) / problem.sites.span])
        processes[column] = replace(processes[column], points=points, constraint=own.constraint)
    whole = replace(problem, processes=processes)
    if isinstance(refit, Approximate):
        noises = [
            output.noise.suited_like(own, refit.normal.values[output.stacked])
            for output, own in zip(problem.outputs, refit.problem.noises, strict=True)
        ]
        return replace(refit, problem=replace(whole, noises=tuple(noises)))
    assert isinstance(refit, Sampled)
    draws = refit.draws
    if problem.latent:
        draws = replace(draws, means=np.where(refit.problem.observed, draws.means, problem.means))
    return replace(refit, problem=whole, draws=draws)
