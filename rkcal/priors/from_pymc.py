"""Read a PyMC distribution into plain priors."""

import threading
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from rkcal import _compat
from rkcal.priors.families import FAMILIES
from rkcal.priors.joint import Joint
from rkcal.priors.prior import Prior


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

    return Prior(
        "other", tuple(np.quantile(draws, np.linspace(0, 1, 201)).tolist()), low, high, title, dist, density
    )
