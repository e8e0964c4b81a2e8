"""A variable that holds pooled levels, and coordinates for it in which there is no funnel.

The variable and its density are the plain, centred ones. Only its transform is special. On its population's scale a
level is N(c, s²), and its data act about as the factor exp(hu − Iu²/2). Given c and s it is then normal, with the mean
(c + s²h) / (1 + s²I) and the variance s² / (1 + s²I), and the sampler moves its standard score. That is the non-centred
form where the data are few or s is small, and the centred form otherwise. The model is the same for any I and h.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from rkcal.core import Array, Index
from rkcal.graph.joint import Ranges, constrained, core_dims, draw, log_density, starting_point, unconstrained
from rkcal.model.covariance import Whitener
from rkcal.model.groups import Population
from rkcal.model.noise.by_level import NoiseByLevel
from rkcal.model.problem import Problem
from rkcal.model.variables import Labelled
from rkcal.priors.groups import Scale
from rkcal.priors.joint import Joint
from rkcal.priors.prior import Prior
from rkcal.simulators.differences import Differences


class Evidence(NamedTuple):
    """What the data say of each pooled level, on its population's scale. Both are as long as v."""

    information: Array  # I
    pull: Array  # h

    @classmethod
    def none(cls, problem: Problem) -> "Evidence":
        return cls(*np.zeros((2, problem.layout.size)))

    @classmethod
    def at(cls, problem: Problem, v: Array) -> "Evidence":
        """From the likelihood's slope and curvature near the mode v."""
        evidence = cls.none(problem)
        if not problem.populations:
            return evidence
        curvature, slope = _in_own_units(problem.fresh(), v)
        for one in problem.populations:
            u = one.scale.forward(v[one.levels])
            stretch = np.exp(one.scale.log_slope(u))
            information = curvature[one.levels] * stretch**2
            pull = information * u + slope[one.levels] * stretch
            usable = np.isfinite(pull)
            evidence.information[one.levels[usable]] = information[usable]
            evidence.pull[one.levels[usable]] = pull[usable]
        return evidence


def _in_own_units(problem: Problem, v: Array) -> tuple[Array, Array]:
    """The log likelihood's expected curvature in each η and each level's σ, and its slope in each η."""
    layout = problem.layout
    curvature, slope = np.zeros((2, layout.size))
    values = problem.f(v)
    if values is not None and len(layout.free_eta):
        whiten = Whitener.at(problem, v, integrate=False, values=values)
        differences = Differences.untuned(problem.parameters.priors)
        J = whiten(np.nan_to_num(problem.response.jacobian(v[layout.eta], values, differences)))
        curvature[layout.free_eta] = np.sum(J**2, axis=0)
        slope[layout.free_eta] = whiten(problem.residual(v, values)) @ J
    for output in problem.outputs:
        if isinstance(output.noise, NoiseByLevel) and output.noise.pooled[0]:
            levels = output.indices.noise[: len(output.noise.codes)]
            curvature[levels] = 2 * output.noise.counts / v[levels] ** 2
    return curvature, slope


class _Pool(NamedTuple):
    """One population. Its positions are in the flat variable, followed by the values that it is given."""

    levels: slice
    centre: int
    spread: int
    scale: Scale
    information: Array
    pull: Array

    @property
    def size(self) -> int:
        return len(self.pull)

    @property
    def _sign(self) -> int:
        """PyMC's map runs backwards where there is only an upper bound."""
        return -1 if np.isinf(self.scale.low) and np.isfinite(self.scale.high) else 1

    def to_scale(self, values: TensorVariable) -> TensorVariable:
        return self._sign * unconstrained(values, *self.scale)

    def from_scale(self, u: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        """The values, and the log slopes of that map."""
        return constrained(self._sign * u, *self.scale)

    def prior(self, known: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        """A level's mean and sd on the scale."""
        return self.to_scale(known[self.centre]), known[self.spread]

    def given_data(self, known: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        centre, spread = self.prior(known)
        gain = 1 + spread**2 * self.information
        return (centre + spread**2 * self.pull) / gain, spread / pt.sqrt(gain)


class _Scores(Transform):
    """`Ranges` for the other elements, and then the standard score of each level."""

    name = "scores"

    def __init__(self, others: Joint, shape: tuple[int, ...], pools: list[_Pool]) -> None:
        self.ranges = Ranges(others, (len(others),))
        self.n_others = len(others.free)
        self.shape = shape
        self.pools = pools

    def forward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        flat = pt.as_tensor(value).ravel()
        known = pt.concatenate([flat, _given_among(inputs)])
        parts = [self.ranges.forward(flat)]
        for pool in self.pools:
            mean, sd = pool.given_data(known)
            parts.append((pool.to_scale(flat[pool.levels]) - mean) / sd)
        return pt.concatenate(parts)

    def backward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        return self._with_log_jacobian(value, _given_among(inputs))[0].reshape(self.shape)

    def log_jac_det(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        return self._with_log_jacobian(value, _given_among(inputs))[1]

    def _with_log_jacobian(
        self, value: TensorVariable, given: TensorVariable
    ) -> tuple[TensorVariable, TensorVariable]:
        flat, log_jacobian = self.ranges.backward(value), self.ranges.log_jac_det(value)
        known, start = pt.concatenate([flat, given]), self.n_others
        for pool in self.pools:
            mean, sd = pool.given_data(known)
            levels, log_slopes = pool.from_scale(mean + sd * value[start : start + pool.size])
            flat = pt.set_subtensor(flat[pool.levels], levels)
            log_jacobian += (pt.log(sd) + log_slopes).sum()
            start += pool.size
        return flat, log_jacobian


def _given_among(inputs: tuple[Variable, ...]) -> TensorVariable:
    """A random variable's inputs also have its size and its generators, in an order that PyMC may change."""
    return next(one for one in inputs if isinstance(one, TensorVariable) and one.dtype.startswith("float"))


def pooled_variable(
    name: str, problem: Problem, labelled: Labelled, outside: dict[int, TensorVariable], evidence: Evidence
) -> TensorVariable:
    """Add a free variable that holds pooled levels. `outside` has their spreads and centres, by index in v."""
    indices, shape = labelled.indices.ravel(), labelled.indices.shape
    populations = [one for one in problem.populations if one.levels[0] in indices]
    needed = [i for one in populations for i in (one.centre, one.spread) if i not in indices]
    pools = [_pool(one, np.concatenate([indices, needed]), evidence) for one in populations]
    joint = problem.priors.take(indices)
    each = list(joint.each)
    for pool in pools:
        each[pool.levels] = [Prior.of("fixed", 0)] * pool.size
    others = Joint(tuple(each), joint.correlation)

    def drawn(given: TensorVariable, size: object) -> TensorVariable:
        flat = draw(others)
        known = pt.concatenate([flat, given])
        for pool in pools:
            u = pm.Normal.dist(*pool.prior(known), size=pool.size)
            flat = pt.set_subtensor(flat[pool.levels], pool.from_scale(u)[0])
        return flat.reshape(shape)

    def logp(value: TensorVariable, given: TensorVariable) -> TensorVariable:
        flat = value.ravel()
        known, total = pt.concatenate([flat, given]), log_density(others, flat)
        for pool in pools:
            u = pool.to_scale(flat[pool.levels])
            terms = pm.logp(pm.Normal.dist(*pool.prior(known)), u) - pool.from_scale(u)[1]
            total += pt.switch(pt.isnan(terms), -np.inf, terms).sum()
        return total

    dist = pm.CustomDist.dist(
        pt.stack([outside[i] for i in needed]),
        dist=drawn,
        logp=logp,
        support_point=lambda *_: starting_point(joint).reshape(shape),
        signature=f"(k)->({core_dims(shape)})",
        class_name="Population",
    )
    model = pm.modelcontext(None)
    model.add_coords({dim: labels for dim, labels in labelled.coords.items() if dim not in model.coords})
    return model.register_rv(
        dist, name, dims=tuple(labelled.coords), default_transform=_Scores(others, shape, pools)
    )


def _pool(population: Population, known: Index, evidence: Evidence) -> _Pool:
    """`known` has the indices in v that the positions refer to."""
    position = known.tolist().index
    levels, first = population.levels, position(population.levels[0])
    return _Pool(
        slice(first, first + len(levels)),
        position(population.centre),
        position(population.spread),
        population.scale,
        evidence.information[levels],
        evidence.pull[levels],
    )
