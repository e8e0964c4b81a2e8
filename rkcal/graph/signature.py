"""A few numbers that travel with a model's draws, so that draws of another model can be told from its own."""

import zlib

import numpy as np

from rkcal.core import Array
from rkcal.model.problem import Problem
from rkcal.simulators.probing import trial_values

SIGNATURE = "rkcal_signature"  # a `pm.Data`, which samplers copy into the group `constant_data`

_DISTANCES = np.array([0.1, 1.0, 3.0])  # squared; where the kernel is sampled
_TRIALS = 4  # values of η, of which the first that works stands for f


def signature(problem: Problem) -> dict[str, float]:
    """One number for each part of the model, which changes if that part does."""
    options = problem.discrepancy
    quantiles = [prior.quantile([0.25, 0.75]) for prior in problem.priors.each]
    errors = [np.ravel(array) for noise in problem.noises for array in noise.given().values()]
    categories = {} if problem.x is None else problem.x.categories
    clocks = {} if problem.x is None else problem.x.clocks
    groupings = [(one.element, one.column, one.pooled) for one in problem.parameters.groupings]
    return {
        "x": _digest(problem.sites.rows),
        "y": _digest(problem.y.values),
        "discrepancy": zlib.crc32(repr(options.form).encode()),
        "constraint": zlib.crc32(repr(options.constraint).encode()),
        "kernel": _digest(options.kernel.value(_DISTANCES)) if problem.processes else 0.0,
        "trend": _digest(problem.trend.raw(problem.sites.rows)),
        "sigma": _digest(np.concatenate([np.empty(0), *errors])),
        "priors": _digest(np.log(np.abs(quantiles) + np.finfo(float).tiny)),
        "f": f_digest(problem),
        "noise": zlib.crc32(repr([noise.law for noise in problem.noises]).encode()),
        "transform": zlib.crc32(repr([one.name for one in problem.transforms]).encode()),
        "censored": _digest(np.concatenate([noise.censored for noise in problem.noises]).astype(float)),
        "discrepancy_inputs": zlib.crc32(
            repr(problem.sites.active.tolist() if problem.processes else []).encode()
        ),
        "categories": zlib.crc32(repr([(j, one.texts) for j, one in categories.items()]).encode()),
        "dates": zlib.crc32(repr([(j, one.origin, one.noun) for j, one in clocks.items()]).encode()),
        "series": float(problem.sites.series),
        "use of per and pooled": zlib.crc32(repr(groupings).encode()),
    }


def f_digest(problem: Problem) -> float:
    for eta in trial_values(problem.parameters, _TRIALS)[1:]:
        values = problem.fresh().response.values(eta)
        if values is not None:
            return _digest(values[problem.observed])
    return 0.0


def _digest(values: Array) -> float:
    """An uneven weighted sum. Unlike a hash, it hardly changes with another machine's rounding."""
    flat = np.nan_to_num(np.ravel(values))
    return float(flat @ (2 + np.sin(np.arange(len(flat)))))
