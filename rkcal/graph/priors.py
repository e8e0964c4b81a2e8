"""Priors as random variables of the `pm.Model` that is being built."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from rkcal import _compat
from rkcal.model.variables import Coords
from rkcal.priors.families import FAMILIES
from rkcal.priors.joint import Joint
from rkcal.priors.prior import Prior


def random_vector(name: str, joint: Joint, coords: Coords) -> TensorVariable:
    """A flat vector with these priors, which the model knows under `name`, in the shape of `coords`.

    It is one random variable where the priors share a family, and is else stacked from `name_0`, `name_1`, …
    """
    if not len(joint.free):
        return pt.as_tensor(joint.median)
    model = pm.modelcontext(None)
    model.add_coords({dim: labels for dim, labels in coords.items() if dim not in model.coords})
    shape = tuple(map(len, coords.values()))
    dims = tuple(coords) if coords else None
    family = joint.each[0].family
    if family in FAMILIES and all(prior.family == family for prior in joint.each):
        keywords = [_keywords(prior) for prior in joint.each]
        stacked = {key: np.reshape([one[key] for one in keywords], shape) for key in keywords[0]}
        values = getattr(pm, FAMILIES[family].title)(name, **stacked, dims=dims).ravel()
    else:
        values = pt.stack([_random_scalar(f"{name}_{i}", prior) for i, prior in enumerate(joint.each)])
        pm.Deterministic(name, values.reshape(shape), dims=dims)
    if joint.coupling is not None:
        offset = values - joint.median
        log_determinant = np.linalg.slogdet(joint.correlation)[1]
        pm.Potential(f"{name}_correlation", -(offset @ joint.coupling @ offset + log_determinant) / 2)
    return values


def above_floors(values: TensorVariable, joint: Joint) -> TensorVariable:
    """Hold each value at its prior's lower end, which for τ and σ is a floor just above zero."""
    low = np.array([prior.low for prior in joint.each])
    return pt.maximum(values, low) if (low > 0).any() else values


def keep_to_basin(values: TensorVariable, joint: Joint, original: Joint) -> None:
    """Rule out what an orthogonal constraint has cut from η's `original` priors. A uniform one is built cut."""
    cut = [
        prior.family != "uniform" and (prior.low, prior.high) != (whole.low, whole.high)
        for prior, whole in zip(joint.each, original.each, strict=True)
    ]
    if any(cut):
        low, high = np.array([(prior.low, prior.high) for prior in joint.each]).T
        pm.Potential("basin", pt.switch(pt.all((low <= values) & (values <= high)), 0, -np.inf))


def _keywords(prior: Prior) -> dict[str, float]:
    if prior.family == "uniform":
        return {"lower": prior.low, "upper": prior.high}
    return FAMILIES[prior.family].keywords(*prior.parameters)


def _random_scalar(name: str, prior: Prior) -> TensorVariable:
    if prior.fixed:
        return pt.constant(prior.median, dtype="float64")
    if prior.family == "other":
        return pm.modelcontext(None).register_rv(_compat.resized(prior.dist, ()), name)
    return getattr(pm, FAMILIES[prior.family].title)(name, **_keywords(prior))
