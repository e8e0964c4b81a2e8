"""Read a PyMC distribution into plain priors."""

import threading

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from rkcal import _compat
from rkcal.core import Array
from rkcal.priors.distributions import FromPyMC, LogDensity
from rkcal.priors.families import FAMILIES
from rkcal.priors.interpolation import interpolated
from rkcal.priors.joint import Joint
from rkcal.priors.parameters import Shape
from rkcal.priors.prior import Prior

# For a distribution outside `FAMILIES`:
_DRAWS = 20_000  # a hundred between neighbouring quantiles
_LEVELS = np.linspace(0, 1, 201)  # of the quantiles that are kept: every half per cent
_CELLS_PER_INTERQUARTILE_RANGE = 40  # fine enough for a cubic to match a smooth log density


def read_distribution(dist: pt.TensorVariable, name: str) -> tuple[Joint, Shape]:
    """The prior of a `.dist()`'s flattened elements, and its shape. `name` is for messages."""
    if not _compat.is_distribution(dist):
        raise TypeError(
            f"{name} is a PyTensor expression, not a distribution. Give one such as pm.Normal.dist(0, 1), "
            "and transform the parameter inside f."
        )
    if not dist.dtype.startswith("float"):
        raise TypeError(f"{name} has a discrete prior, but calibration needs continuous parameters.")
    family = dist.owner.op.name
    shape = _shape(dist)
    if family in FAMILIES:
        return _built_in(family, _parameters(dist, name), shape, name), shape
    if family == "multivariate_normal":
        mean, covariance = _parameters(dist, name)
        return _multivariate_normal(np.broadcast_to(mean, shape), covariance, name), shape
    if shape:
        raise ValueError(f"{name} has shape {shape}. For this distribution, give a list of single priors.")
    return Joint.of([_other(dist, name)]), shape


def _shape(dist: pt.TensorVariable) -> Shape:
    """The shape of one draw, evaluated only if the variable's type does not give it."""
    if None in dist.type.shape:
        return tuple(map(int, _compat.evaluate(dist.shape)))
    return dist.type.shape


def _parameters(dist: pt.TensorVariable, name: str) -> list[Array]:
    """The values of the random variable's parameters, which must not be random themselves."""
    symbols = _compat.distribution_parameters(dist)
    if _compat.is_random(symbols):
        raise ValueError(f"The prior of {name} depends on another random variable. For that, use to_pymc().")
    return [np.asarray(_compat.evaluate(symbol), dtype=float) for symbol in symbols]


def _built_in(family: str, parameters: list[Array], shape: Shape, name: str) -> Joint:
    """Independent priors from one of `FAMILIES`, with the parameters broadcast to `shape`."""
    parameters = [np.broadcast_to(parameter, shape) for parameter in parameters]
    each = []
    for index in np.ndindex(shape):
        prior = Prior.of(family, *(float(parameter[index]) for parameter in parameters))
        if not (prior.low < prior.high and prior.spread > 0):  # SciPy gives NaN for bad parameters
            raise ValueError(f"The prior of {name}, {prior}, has parameters outside their range.")
        each.append(prior)
    return Joint.of(each)


def _multivariate_normal(mean: Array, covariance: Array, name: str) -> Joint:
    """A multivariate normal as its marginal normals and their correlations."""
    if mean.ndim != 1 or not np.linalg.eigvalsh(covariance)[0] > 0:
        raise ValueError(f"The MvNormal of {name} must be one vector, with a positive definite covariance.")
    sd = np.sqrt(covariance.diagonal())
    correlation = covariance / np.outer(sd, sd)
    np.fill_diagonal(correlation, 1)  # exactly, since `Joint.correlated` compares with the identity
    marginals = tuple(Prior.of("normal", mu, sigma) for mu, sigma in zip(mean, sd, strict=True))
    return Joint(marginals, correlation)


def _other(dist: pt.TensorVariable, name: str) -> Prior:
    """Any other scalar distribution: its density from PyMC, its quantiles from draws."""
    title = _compat.distribution_title(dist)
    try:
        exact = _exact_log_density(dist)
        support = _compat.support(dist)
        draws = pm.draw(_compat.resized(dist, (_DRAWS,)), random_seed=0, mode=_compat.python_mode())
    except Exception as error:
        raise ValueError(
            f"The prior of {name}, {title}, must give a log density and draws: {error!r}"
        ) from error
    quantiles = tuple(np.quantile(draws, _LEVELS).tolist())
    lower_quartile, median, upper_quartile = np.quantile(draws, [0.25, 0.5, 0.75]).tolist()
    cell_width = (upper_quartile - lower_quartile) / _CELLS_PER_INTERQUARTILE_RANGE
    log_density = interpolated(exact, median, cell_width)
    return Prior.uncut(FromPyMC("other", quantiles, title, support, dist, log_density))


def _exact_log_density(dist: pt.TensorVariable) -> LogDensity:
    """PyMC's `logp` and its derivative, run by PyTensor's interpreter so that nothing is compiled."""
    symbol = pt.dscalar()
    logp = pm.logp(dist, symbol)
    function = _compat.interpreted([symbol], [logp, pt.grad(logp, symbol, disconnected_inputs="ignore")])
    lock = threading.Lock()  # a PyTensor function has one set of buffers, and chains run in threads

    def log_density(v: float) -> tuple[float, float]:
        with lock:
            value, slope = function(v)
            return float(value), float(slope)

    return log_density
