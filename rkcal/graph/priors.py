"""Priors as random variables of the `pm.Model` that is being built."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from rkcal.graph.joint import joint_variable, pymc_keywords
from rkcal.model.variables import Coords, Labelled
from rkcal.priors.families import FAMILIES
from rkcal.priors.joint import Joint


def random_vector(name: str, joint: Joint, coords: Coords, name_each: bool = True) -> TensorVariable:
    """A flat vector with these priors, whose elements `coords` labels. The model knows it under `name`.

    The model's variable is free, and has the shape that it has in a result, because PyMC takes only such
    variables from a posterior and draws the rest again. Where the priors do not share a family, `name_0`,
    `name_1`, … also name the free elements, if `name_each`.
    """
    values = pt.as_tensor(joint.median)
    if not len(joint.free):
        return values
    kept, kept_coords = _without_fixed_labels(joint, coords)
    variable = _free_variable(name, joint.take(kept), kept_coords).ravel()
    values = variable if len(kept) == len(joint) else pt.set_subtensor(values[kept], variable)
    if name_each and not _share_a_family(joint):
        for i in joint.free:
            pm.Deterministic(f"{name}_{i}", values[i])
    return values


def _without_fixed_labels(joint: Joint, coords: Coords) -> Labelled:
    """The flat indices and labels that remain without the terms or inputs that are fixed in every output."""
    indices = np.arange(len(joint))
    if not set(coords) - {"output"}:
        return Labelled(indices, coords)
    inner, labels = list(coords.items())[-1]
    columns = np.unique(joint.free % len(labels))
    kept = indices.reshape(-1, len(labels))[:, columns].ravel()
    return Labelled(kept, coords | {inner: [labels[i] for i in columns]})


def _share_a_family(joint: Joint) -> bool:
    family = joint.each[0].family
    return family in FAMILIES and all(prior.family == family for prior in joint.each)


def _free_variable(name: str, joint: Joint, coords: Coords) -> TensorVariable:
    """Add one variable in the shape of `coords`, of a standard PyMC class if one will do."""
    model = pm.modelcontext(None)
    model.add_coords({dim: labels for dim, labels in coords.items() if dim not in model.coords})
    shape = tuple(map(len, coords.values()))
    dims = tuple(coords) if coords else None
    if joint.correlated or not _share_a_family(joint):
        return joint_variable(name, joint, shape, dims)
    keywords = [pymc_keywords(prior) for prior in joint.each]
    stacked = {key: np.reshape([one[key] for one in keywords], shape) for key in keywords[0]}
    return getattr(pm, FAMILIES[joint.each[0].family].title)(name, **stacked, dims=dims)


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
