"""Read a PyMC distribution into plain priors."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from rkcal import _compat
from rkcal.core import Array
from rkcal.priors import support
from rkcal.priors.distributions import TRUNCATED, FromPyMC
from rkcal.priors.families import FAMILIES, IMPROPER_FAMILIES
from rkcal.priors.joint import Joint
from rkcal.priors.parameters import Shape
from rkcal.priors.prior import Prior
from rkcal.priors.pymc_density import PyMCDensity

# For a distribution outside `FAMILIES`:
_DRAWS = 20_000  # a hundred between neighbouring quantiles
_OFFERED_DRAWS = 20 * _DRAWS  # enough for a truncation that keeps 5% of its base
_LEVELS = np.linspace(0, 1, 201)  # of the quantiles that are kept: every half per cent
_CELLS_PER_INTERQUARTILE_RANGE = 40  # fine enough for a cubic to match a smooth log density


def read_distribution(dist: pt.TensorVariable, name: str) -> tuple[Joint, Shape]:
    """The prior of a `.dist()`'s flattened elements, and its shape. `name` is for messages.

    Parameters that are expressions or shared variables are read once, at their present values.
    """
    if not _compat.is_distribution(dist):
        raise TypeError(
            f"{name} is a PyTensor expression, not a distribution. Give one such as pm.Normal.dist(0, 1), "
            "and transform the parameter inside f."
        )
    title = _compat.distribution_title(dist)
    _refuse_unusable(dist, name, title)
    family = dist.owner.op.name
    shape = _shape(dist)
    if family in FAMILIES:
        return _built_in(family, _parameters(dist), shape, name), shape
    if family == "multivariate_normal":
        mean, covariance = _parameters(dist)
        return _multivariate_normal(np.broadcast_to(mean, shape), covariance, name), shape
    truncation = _compat.truncation(dist)
    if truncation is not None and truncation.base.owner.op.name in FAMILIES:
        return _truncated(truncation, shape, name), shape
    if shape:
        raise ValueError(
            f"The prior of {name}, {title}, has shape {shape}. For this distribution, give each number a "
            "prior of its own: in a list, or under a name of its own."
        )
    with _compat.without_compiler():
        return Joint.of([_other(dist, name, title)]), shape


def _refuse_unusable(dist: pt.TensorVariable, name: str, title: str) -> None:
    """Refuse a distribution, or a mixture with a component, that is not one continuous density."""
    if _compat.has_point_mass(dist):
        raise _point_mass(name, title)
    if not dist.dtype.startswith("float"):
        raise TypeError(f"{name} has a discrete prior, {title}, but calibration needs continuous parameters.")
    components = _compat.components(dist)
    for component in components:
        _refuse_unusable(component, name, title)
    if _compat.is_random([symbol for symbol in dist.owner.inputs if symbol not in components]):
        raise _random_parent(name, title)


def _point_mass(name: str, title: str) -> ValueError:
    return ValueError(
        f"The prior of {name}, {title}, has a point mass, but calibration needs a continuous density. To bound "
        "a parameter, use pm.Truncated.dist. To hold it fixed, give one number."
    )


def _random_parent(name: str, title: str) -> ValueError:
    return ValueError(
        f"The prior of {name}, {title}, depends on another random variable. For that, use to_pymc()."
    )


def _shape(dist: pt.TensorVariable) -> Shape:
    """The shape of one draw, evaluated only if the variable's type does not give it."""
    if None in dist.type.shape:
        return tuple(map(int, _compat.evaluate(dist.shape)))
    return dist.type.shape


def _value(symbol: pt.TensorVariable) -> Array:
    return np.asarray(_compat.evaluate(symbol), dtype=float)


def _parameters(dist: pt.TensorVariable) -> list[Array]:
    """The values of the random variable's parameters."""
    return [_value(symbol) for symbol in _compat.distribution_parameters(dist)]


def _built_in(family: str, parameters: list[Array], shape: Shape, name: str) -> Joint:
    """Independent priors from one of `FAMILIES`, with the parameters broadcast to `shape`."""
    parameters = [np.broadcast_to(parameter, shape) for parameter in parameters]
    each = []
    for index in np.ndindex(shape):
        prior = Prior.of(family, *(float(parameter[index]) for parameter in parameters))
        with np.errstate(all="ignore"):  # the quantiles of a diffuse prior may overflow
            valid = prior.low < prior.high and prior.spread > 0  # SciPy gives NaN for bad parameters
        if not valid:
            raise ValueError(f"The prior of {name}, {prior}, has parameters outside their range.")
        each.append(prior)
    return Joint.of(each)


def _truncated(truncation: _compat.Truncation, shape: Shape, name: str) -> Joint:
    """Independent priors from one of `FAMILIES`, each cut to the part of its support between the bounds."""
    family = truncation.base.owner.op.name
    if family in IMPROPER_FAMILIES:
        raise ValueError(
            f"The prior of {name} is a truncated {FAMILIES[family].title}, which PyMC cannot normalise. "
            "For a flat prior between two bounds, write the tuple (low, high)."
        )
    bases = _built_in(family, _parameters(truncation.base), shape, name).each
    lowers = np.broadcast_to(_value(truncation.lower), shape).ravel()
    uppers = np.broadcast_to(_value(truncation.upper), shape).ravel()
    each = []
    for base, lower, upper in zip(bases, lowers, uppers, strict=True):
        low = max(lower, base.low)
        high = min(upper, base.high)
        if family == "uniform":
            prior = Prior.of(family, low, high)
        else:
            prior = Prior.of(TRUNCATED + family, *base.parameters, low, high)
        if not (low < high and np.isfinite(prior.median) and prior.spread > 0):
            raise ValueError(
                f"The prior of {name} truncates {base} to ({lower:g}, {upper:g}), where it has no mass."
            )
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


def _other(dist: pt.TensorVariable, name: str, title: str) -> Prior:
    """Any other scalar distribution: its density from PyMC, its quantiles from draws."""
    try:
        draws = _draws(dist)
        lower_quartile, median, upper_quartile = np.quantile(draws, [0.25, 0.5, 0.75]).tolist()
        cell_width = (upper_quartile - lower_quartile) / _CELLS_PER_INTERQUARTILE_RANGE
        value = pt.dscalar()
        logp = _compat.stabilised(_compat.frozen(pm.logp(dist, value, warn_rvs=False)))
        density = PyMCDensity(value, logp, median, cell_width)
        density.with_slope(median)  # PyMC checks the parameters only when it evaluates the density
    except Exception as error:
        raise ValueError(
            f"The prior of {name}, {title}, must give draws, and a log density with a gradient: {error!r}"
        ) from error
    if _compat.is_random([logp]):
        raise _random_parent(name, title)
    quantiles = np.quantile(draws, _LEVELS)
    ends = _declared_support(dist)
    if ends is None:
        if support.has_ties(draws):
            raise _point_mass(name, title)
        support.check_density(density.at, quantiles, f"The prior of {name}, {title},")
        ends = support.find_ends(density.at, quantiles)
    return Prior.uncut(FromPyMC("other", tuple(quantiles.tolist()), title, ends, draws, density))


def _draws(dist: pt.TensorVariable) -> Array:
    """Independent draws, which are the same at every call."""
    truncation = _compat.truncation(dist)
    if truncation is not None:  # PyMC rejects draws in a loop, which takes seconds to compile
        offered = _compat.draw(truncation.base, _OFFERED_DRAWS)
        kept = offered[(_value(truncation.lower) <= offered) & (offered <= _value(truncation.upper))]
        if len(kept) >= _DRAWS:
            return kept[:_DRAWS]
    draws = _compat.draw(dist, _DRAWS)
    if draws.shape != (_DRAWS,) or not np.isfinite(draws).all():
        raise ValueError("its draws are not finite numbers of the size asked for")
    return draws


def _declared_support(dist: pt.TensorVariable) -> tuple[float, float] | None:
    """The ends of the support, if PyMC's classes and any truncation determine them."""
    truncation = _compat.truncation(dist)
    if truncation is None:
        return _compat.declared_support(dist)
    ends = _declared_support(truncation.base)
    if ends is None:
        return None
    low, high = ends
    return max(low, _value(truncation.lower).item()), min(high, _value(truncation.upper).item())
