"""One PyMC random variable whose elements have priors of different kinds, or are correlated, or fixed."""

from collections.abc import Iterator
from itertools import groupby

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph import Variable, vectorize_graph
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
    dist = pm.CustomDist.dist(
        dist=lambda size: draw(joint).reshape(shape),
        logp=lambda value: log_density(joint, value.ravel()),
        support_point=lambda *_: starting_point(joint).reshape(shape),
        signature=f"->({core_dims(shape)})",
        class_name="JointPrior",
    )
    return pm.modelcontext(None).register_rv(dist, name, dims=dims, default_transform=Ranges(joint, shape))


def core_dims(shape: Shape) -> str:
    return ",".join(f"n{axis}" for axis in range(len(shape)))


def starting_point(joint: Joint) -> TensorVariable:
    return pt.as_tensor(np.array([_start(prior) for prior in joint.each]))


def _runs(joint: Joint) -> list[tuple[Prior, slice]]:
    """Neighbours that have one and the same prior, as levels do. Each run is one node of a graph."""
    runs, start = [], 0
    for _, members in groupby(joint.each, lambda prior: prior.median if prior.fixed else (id(prior),)):
        stop = start + len(list(members))
        runs.append((joint.each[start], slice(start, stop)))
        start = stop
    return runs


class Ranges(Transform):
    """Between an array and a real number for each of its free elements, by PyMC's usual map for each range."""

    name = "ranges"

    def __init__(self, joint: Joint, shape: Shape) -> None:
        self.shape = shape
        self.joint = joint
        self.runs = _runs(joint)

    def forward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        flat = pt.as_tensor(value).ravel()
        parts = [
            unconstrained(flat[run], prior.low, prior.high) for prior, run in self.runs if not prior.fixed
        ]
        return pt.concatenate(parts) if parts else pt.zeros(0)

    def backward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        return pt.concatenate([values for values, _ in self._parts(value)]).reshape(self.shape)

    def log_jac_det(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        return pt.stack([log_slopes.sum() for _, log_slopes in self._parts(value)]).sum()

    def _parts(self, value: TensorVariable) -> Iterator[tuple[TensorVariable, TensorVariable]]:
        for prior, run in self.runs:
            if prior.fixed:
                yield pt.as_tensor(self.joint.median[run].astype(float)), pt.zeros(())
            else:
                start, stop = np.searchsorted(self.joint.free, [run.start, run.stop]).tolist()
                yield constrained(value[start:stop], prior.low, prior.high)


def unconstrained(v: TensorVariable, low: float, high: float) -> TensorVariable:
    """The inverse of `constrained`."""
    if np.isfinite(low) and np.isfinite(high):
        return pt.log(v - low) - pt.log(high - v)
    if np.isfinite(low):
        return pt.log(v - low)
    if np.isfinite(high):
        return pt.log(high - v)
    return v


def constrained(u: TensorVariable, low: float, high: float) -> tuple[TensorVariable, TensorVariable]:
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


def log_density(joint: Joint, values: TensorVariable) -> TensorVariable:
    """The normalised log density of a flat vector. Fixed elements add nothing."""
    total = pt.zeros(())
    for prior, run in _runs(joint):
        if not prior.fixed:
            total += _run_log_density(prior, values, run)
    if joint.coupling is not None:
        offset = values - joint.median
        log_determinant = np.linalg.slogdet(joint.correlation)[1]
        total -= (offset @ joint.coupling @ offset + log_determinant) / 2
    return total


def _run_log_density(prior: Prior, values: TensorVariable, run: slice) -> TensorVariable:
    if run.stop - run.start == 1:
        return _scalar_log_density(prior, values[run.start])
    scalar = pt.dscalar()
    return vectorize_graph(_scalar_log_density(prior, scalar), {scalar: values[run]}).sum()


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


def draw(joint: Joint) -> TensorVariable:
    """One draw of the flat vector."""
    values = pt.concatenate([_draws(prior, run.stop - run.start) for prior, run in _runs(joint)])
    if joint.coupling is not None:
        coupled = np.flatnonzero(joint.coupling.any(axis=0))
        factor = joint.sd[coupled, None] * np.linalg.cholesky(joint.correlation[np.ix_(coupled, coupled)])
        normals = joint.median[coupled] + pt.dot(factor, pm.Normal.dist(size=len(coupled)))
        values = pt.set_subtensor(values[coupled], normals)
    return values


def _draws(prior: Prior, size: int) -> TensorVariable:
    distribution = prior.distribution
    if prior.fixed:
        return pt.as_tensor(np.full(size, float(prior.median)))
    if isinstance(distribution, FromPyMC):
        return _some_of(distribution.draws, size)
    if isinstance(distribution, Truncated):
        return _some_of(prior.quantile((np.arange(_TABLE_SIZE) + 0.5) / _TABLE_SIZE), size)
    return _standard(prior, size)


def _some_of(values: Array, size: int) -> TensorVariable:
    return pt.as_tensor(values)[pm.DiscreteUniform.dist(0, len(values) - 1, size=size)]


def pymc_keywords(prior: Prior) -> dict[str, float]:
    """The arguments of PyMC's class for a prior from `FAMILIES`. A uniform one is built cut."""
    if prior.family == "uniform":
        return {"lower": prior.low, "upper": prior.high}
    return FAMILIES[prior.family].keywords(*prior.parameters)


def _standard(prior: Prior, size: int | None = None) -> TensorVariable:
    """The `.dist()` of a prior from `FAMILIES`."""
    if not isinstance(prior.distribution, BuiltIn):
        raise ValueError(f"The {prior} prior was loaded from a file, where its density is not stored.")
    keywords = {key: np.float64(value) for key, value in pymc_keywords(prior).items()}
    return getattr(pm, FAMILIES[prior.family].title).dist(**keywords, size=size)
