"""Read a PyMC distribution into plain priors."""

import math
import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from rkcal import _compat
from rkcal.priors.families import FAMILIES
from rkcal.priors.joint import Joint
from rkcal.priors.prior import Prior

Density = Callable[[float], tuple[float, float]]


def read_distribution(dist: Any, name: str) -> tuple[Joint, tuple[int, ...]]:
    if not _compat.is_distribution(dist):
        raise TypeError(
            f"{name} is a PyTensor expression, not a distribution. Give one such as pm.Normal.dist(0, 1), "
            "and transform the parameter inside f."
        )
    if not dist.dtype.startswith("float"):
        raise TypeError(f"{name} has a discrete prior, but calibration needs continuous parameters.")
    op = dist.owner.op
    shape = tuple(map(int, _compat.evaluate(dist.shape))) if None in dist.type.shape else dist.type.shape
    if op.name not in (*FAMILIES, "multivariate_normal"):
        if shape:
            raise ValueError(
                f"{name} has shape {shape}. For this distribution, give a list of single priors."
            )
        return Joint.of([_other(dist, name)]), shape
    given = op.dist_params(dist.owner)
    if _compat.is_random(given):
        raise ValueError(f"The prior of {name} depends on another random variable. For that, use to_pymc().")
    values = [np.asarray(_compat.evaluate(value), dtype=float) for value in given]
    if op.name == "multivariate_normal":
        mean, cov = np.broadcast_to(values[0], shape), values[1]
        if len(shape) != 1 or not np.linalg.eigvalsh(cov)[0] > 0:
            raise ValueError(
                f"The MvNormal of {name} must be one vector, with a positive definite covariance."
            )
        sd = np.sqrt(cov.diagonal())
        correlation = cov / np.outer(sd, sd)
        np.fill_diagonal(correlation, 1)
        return Joint(
            tuple(Prior.of("normal", *pair) for pair in zip(mean, sd, strict=True)), correlation
        ), shape
    values = [np.broadcast_to(value, shape) for value in values]
    each = [Prior.of(op.name, *(float(value[index]) for value in values)) for index in np.ndindex(shape)]
    for prior in each:
        if not (prior.low < prior.high and prior.spread > 0):
            raise ValueError(f"The prior of {name}, {prior}, has parameters outside their range.")
    return Joint.of(each), shape


def _other(dist: Any, name: str) -> Prior:
    """Any other distribution: its density from PyMC, its quantiles from draws."""
    title = _compat.distribution_title(dist)
    value = pt.dscalar()
    try:
        logp = pm.logp(dist, value)
        function = _compat.interpreted([value], [logp, pt.grad(logp, value, disconnected_inputs="ignore")])
        low, high = _compat.support(dist)
        draws = pm.draw(_compat.resized(dist, (20_000,)), random_seed=0, mode=_compat.python_mode())
    except Exception as error:
        raise ValueError(
            f"The prior of {name}, {title}, must give a log density and draws: {error!r}"
        ) from error
    lock = threading.Lock()  # a PyTensor function has one set of buffers, and chains run in threads

    def density(v: float) -> tuple[float, float]:
        with lock:
            logp, slope = function(v)
            return float(logp), float(slope)

    quantiles = np.quantile(draws, np.linspace(0, 1, 201)).tolist()
    quick = _tabulated(density, quantiles[100], (quantiles[150] - quantiles[50]) / 40)
    return Prior("other", tuple(quantiles), low, high, title, dist, quick)


def _tabulated(exact: Density, origin: float, width: float) -> Density:
    """The same to 1e-8, from a cubic on each cell of a grid: PyTensor's interpreter takes milliseconds.

    Cells are made on demand. One whose cubic misses at its middle, as at a kink or a bound, stays exact.
    """

    @lru_cache(10_000)
    def cubic(cell: int) -> tuple[float, ...] | None:
        with np.errstate(all="ignore"):
            (a, da), (middle, dm), (b, db) = (exact(origin + width * (cell + t)) for t in (0, 0.5, 1))
        da, dm, db = da * width, dm * width, db * width
        errors = (a + b) / 2 + (da - db) / 8 - middle, 1.5 * (b - a) - (da + db) / 4 - dm
        fits = all(abs(error) < 1e-8 for error in errors)
        return (a, da, 3 * (b - a) - 2 * da - db, 2 * (a - b) + da + db) if fits else None

    def density(v: float) -> tuple[float, float]:
        cell, t = divmod((v - origin) / width, 1) if width and math.isfinite(v) else (math.inf, 0)
        if not abs(cell) < 5_000 or (terms := cubic(int(cell))) is None:
            return exact(v)
        a, b, c, d = terms
        return a + t * (b + t * (c + t * d)), (b + t * (2 * c + 3 * t * d)) / width

    return density
