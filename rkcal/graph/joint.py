"""One PyMC random variable whose elements have priors of different kinds, or are correlated, or fixed."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from rkcal.core import Array
from rkcal.priors.distributions import BuiltIn, FromPyMC, Truncated
from rkcal.priors.families import FAMILIES
from rkcal.priors.joint import Joint
from rkcal.priors.parameters import Shape
from rkcal.priors.prior import Prior

_TABLE_SIZE = 20_000  # quantiles from which a truncated prior is drawn: far more than a prior predictive uses


def joint_variable(name: str, joint: Joint, shape: Shape, dims: tuple[str, ...] | None) -> TensorVariable:
    """Add a free variable of this shape to the model. `joint` is the prior of its flattened elements."""
    start = np.array([_start(prior) for prior in joint.each]).reshape(shape)
    core_dims = ",".join(f"n{axis}" for axis in range(len(shape)))
    dist = pm.CustomDist.dist(
        dist=lambda size: _draw(joint).reshape(shape),
        logp=lambda value: _log_density(joint, value.ravel()),
        support_point=lambda *_: pt.as_tensor(start),
        signature=f"->({core_dims})",
        class_name="JointPrior",
    )
    return pm.modelcontext(None).register_rv(dist, name, dims=dims, default_transform=Ranges(joint, shape))


class Ranges(Transform):
    """Between an array and a real number for each of its free elements, by PyMC's usual map for each range."""

    name = "ranges"

    def __init__(self, joint: Joint, shape: Shape) -> None:
        self.shape = shape
        self.medians = joint.median.tolist()
        self.ranges = {int(i): (joint.each[i].low, joint.each[i].high) for i in joint.free}

    def forward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        flat = pt.as_tensor(value).ravel()
        return pt.stack([_unconstrained(flat[i], low, high) for i, (low, high) in self.ranges.items()])

    def backward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        elements = [pt.constant(median, dtype="float64") for median in self.medians]
        for position, (i, (low, high)) in enumerate(self.ranges.items()):
            elements[i], _ = _constrained(value[position], low, high)
        return pt.stack(elements).reshape(self.shape)

    def log_jac_det(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        terms = [_constrained(value[i], low, high)[1] for i, (low, high) in enumerate(self.ranges.values())]
        return pt.stack(terms).sum()


def _unconstrained(v: TensorVariable, low: float, high: float) -> TensorVariable:
    """The inverse of `_constrained`."""
    if np.isfinite(low) and np.isfinite(high):
        return pt.log(v - low) - pt.log(high - v)
    if np.isfinite(low):
        return pt.log(v - low)
    if np.isfinite(high):
        return pt.log(high - v)
    return v


def _constrained(u: TensorVariable, low: float, high: float) -> tuple[TensorVariable, TensorVariable]:
    """The value between `low` and `high` that a real number stands for, and the log Jacobian."""
    if np.isfinite(low) and np.isfinite(high):
        share = pt.sigmoid(u)
        return share * high + (1 - share) * low, np.log(high - low) - pt.softplus(u) - pt.softplus(-u)
    if np.isfinite(low):
        return low + pt.exp(u), u
    if np.isfinite(high):
        return high - pt.exp(u), u
    return u, pt.zeros_like(u)


def _start(prior: Prior) -> float:
    """Where chains start: the median, unless a cut has put it out of range."""
    if prior.fixed or prior.low < prior.median < prior.high:
        return prior.median
    step = min(prior.spread, (prior.high - prior.low) / 2)
    return prior.low + step if prior.median <= prior.low else prior.high - step


def _log_density(joint: Joint, values: TensorVariable) -> TensorVariable:
    """The normalised log density of a flat vector. Fixed elements add nothing."""
    total = pt.stack([_scalar_log_density(joint.each[i], values[i]) for i in joint.free]).sum()
    if joint.coupling is not None:
        offset = values - joint.median
        log_determinant = np.linalg.slogdet(joint.correlation)[1]
        total -= (offset @ joint.coupling @ offset + log_determinant) / 2
    return total


def _scalar_log_density(prior: Prior, value: TensorVariable) -> TensorVariable:
    distribution = prior.distribution
    if isinstance(distribution, FromPyMC):
        inside = distribution.density.graph(value)
    elif isinstance(distribution, Truncated):
        median = np.array(prior.median)
        log_mass = float(distribution.base.log_pdf(median) - distribution.log_pdf(median))
        inside = pm.logp(_standard(Prior.uncut(distribution.base)), value) - log_mass
    else:
        return pm.logp(_standard(prior), value)
    low, high = distribution.support()
    return pt.switch((value < low) | (value > high), -np.inf, inside)


def _draw(joint: Joint) -> TensorVariable:
    """One draw of the flat vector."""
    elements = [_scalar_draw(prior) for prior in joint.each]
    if joint.coupling is not None:
        coupled = np.flatnonzero(joint.coupling.any(axis=0))
        factor = joint.sd[coupled, None] * np.linalg.cholesky(joint.correlation[np.ix_(coupled, coupled)])
        normals = joint.median[coupled] + pt.dot(factor, pm.Normal.dist(size=len(coupled)))
        for position, i in enumerate(coupled):
            elements[i] = normals[position]
    return pt.stack(elements)


def _scalar_draw(prior: Prior) -> TensorVariable:
    distribution = prior.distribution
    if prior.fixed:
        return pt.constant(prior.median, dtype="float64")
    if isinstance(distribution, FromPyMC):
        return _one_of(distribution.draws)
    if isinstance(distribution, Truncated):
        return _one_of(prior.quantile((np.arange(_TABLE_SIZE) + 0.5) / _TABLE_SIZE))
    return _standard(prior)


def _one_of(values: Array) -> TensorVariable:
    return pt.as_tensor(values)[pm.DiscreteUniform.dist(0, len(values) - 1)]


def pymc_keywords(prior: Prior) -> dict[str, float]:
    """The arguments of PyMC's class for a prior from `FAMILIES`. A uniform one is built cut."""
    if prior.family == "uniform":
        return {"lower": prior.low, "upper": prior.high}
    return FAMILIES[prior.family].keywords(*prior.parameters)


def _standard(prior: Prior) -> TensorVariable:
    """The `.dist()` of a prior from `FAMILIES`."""
    if not isinstance(prior.distribution, BuiltIn):
        raise ValueError(f"The {prior} prior was loaded from a file, where its density is not stored.")
    keywords = {key: np.float64(value) for key, value in pymc_keywords(prior).items()}
    return getattr(pm, FAMILIES[prior.family].title).dist(**keywords)
