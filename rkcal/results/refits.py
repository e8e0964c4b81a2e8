"""The same model, calibrated again with some rows of y hidden.

x keeps every row, so f gets the same table and v keeps its layout. Nothing that was learnt from a hidden row stays.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from rkcal.core import Index, Mask
from rkcal.inference.fitting import fit
from rkcal.inference.posterior import IMPORTED, Approximate, Posterior, Sampled
from rkcal.model.hyperpriors import read_amplitude
from rkcal.model.measurements import Measurements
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
    """`fit()` on the `seen` rows of y. Raises `ValueError` if they cannot determine the model."""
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
    processes = build_processes(problem.discrepancy, problem.sites, tuple(noises))
    return replace(problem, y=y, noises=tuple(noises), processes=processes, priors=_priors(problem, noises))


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


def _priors(problem: Problem, noises: list[Noise]) -> Joint:
    """η's lose any cut to a basin, and the default ones of τ and σ take their size from the rows that are left."""
    each = list(problem.priors.each)
    each[problem.layout.eta] = problem.parameters.priors.each
    for output, noise in zip(problem.outputs, noises, strict=True):
        before, after = (read_amplitude(None, "", "", one.measured.scale).each[0] for one in (output, noise))
        for i in (output.indices.tau, *output.indices.noise):
            if _alike(each[i], before):
                each[i] = after
    return replace(problem.priors, each=tuple(each))


def _alike(a: Prior, b: Prior) -> bool:
    return (a.family, a.median, a.low, a.high) == (b.family, b.median, b.low, b.high)


def on_all_rows(refit: Posterior, problem: Problem) -> Posterior:
    """A refit's draws, with the data of the whole `problem`, whose hidden rows they can then be asked about."""
    processes = {
        column: replace(
            problem.processes[column],
            points=np.vstack(
                [
                    problem.processes[column].points[: problem.processes[column].n_sites],
                    one.points[one.n_sites :],
                ]
            ),
            constraint=one.constraint,
        )
        for column, one in refit.problem.processes.items()
    }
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
