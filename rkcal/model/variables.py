"""The elements of v as users know them: named arrays with labelled axes."""

from collections.abc import Container
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rkcal._labelled import storable
from rkcal.core import Array, Index, Mask
from rkcal.model.noise.by_level import CENTRE, NoiseByLevel
from rkcal.model.problem import Problem

Coords = dict[str, list[str | int]]  # the labels of each axis, by its name

# Those of a posterior's own variables and axes.
RESERVED_NAMES = frozenset(
    [
        *("chain", "draw", "parameter", "output", "input", "term", "pooled"),
        *("eta", "mu", "beta", "nu", "tau", "theta", "spread"),
        *("sigma", CENTRE, "kappa", "df", "length", "dispersion"),
        *("y", "reality", "replicates"),  # of the graph
    ]
)


class Labelled(NamedTuple):
    """Indices in v, with an axis for each entry of `coords`."""

    indices: Index
    coords: Coords


@dataclass(frozen=True, eq=False)
class Variable:
    values: Array  # any leading axes, then those of `coords`
    coords: Coords
    free: Mask  # which of its own elements are not fixed

    def columns(self, name: str) -> dict[str, Array]:
        """The values of each free element, under the label that ArviZ gives it."""
        found = {}
        name = "sigma" if name == CENTRE else name
        for position in np.ndindex(self.free.shape):
            if self.free[position]:
                labels = [str(axis[i]) for axis, i in zip(self.coords.values(), position, strict=True)]
                found[f"{name}[{', '.join(labels)}]" if labels else name] = self.values[..., *position]
        return found


def eta_labels(problem: Problem) -> list[str | int]:
    names = problem.parameters.names
    return (
        list(names) if problem.parameters.named or problem.parameters.groupings else list(range(len(names)))
    )


def distinct_name(name: str, taken: Container[str], suffix: str) -> str:
    """The nearest name that a file can hold, and that is not taken."""
    name = storable(name)
    while name in taken:
        name += suffix
    return name


def level_coords(problem: Problem, column: int) -> Coords:
    """The axis of a category's levels. It has the column's name, unless a file or a posterior cannot hold that."""
    assert problem.x is not None
    category = problem.x.categories[column]
    taken = {*RESERVED_NAMES, *map(storable, [*problem.parameters.single.names, *problem.x.names[:column]])}
    dimension = distinct_name(problem.x.names[column], taken, "_level")
    whole = category.numeric and not category.boolean and all(isinstance(one, int) for one in category.labels)
    return {dimension: list(category.labels if whole else category.texts)}  # type: ignore[arg-type]


def grouped_eta(problem: Problem) -> dict[str, Labelled]:
    """Each grouped η again, under its own name and over its levels. These are views of `eta`."""
    single, groupings = problem.parameters.single, problem.parameters.groupings
    coords = [level_coords(problem, grouping.column) for grouping in groupings]
    taken = {*RESERVED_NAMES, *(dimension for one in coords for dimension in one)}
    found: dict[str, Labelled] = {}
    for grouping, own in zip(groupings, coords, strict=True):
        name = single.names[grouping.element]
        if problem.layout.is_free[grouping.levels].any():
            name = distinct_name(name if single.named else f"eta{name}", {*taken, *found}, "_")
            found[name] = Labelled(grouping.levels, own)
    return found


def spread_labels(problem: Problem) -> list[str]:
    """One for each population. If an η is called sigma, the noise gives way."""
    labels: list[str] = []
    for population in problem.populations:
        labels.append(population.name + "_" * (population.name in labels))
    return labels


def labelled_indices(problem: Problem) -> dict[str, Labelled]:
    """Every variable of the model. `eta` has only its free elements, and the others have all."""
    layout, trend = problem.layout, problem.trend

    def by_output(indices: Index, inner: Coords) -> Labelled:
        if len(problem.outputs) == 1:
            return Labelled(indices[0, ...], inner)
        return Labelled(indices, {"output": list(problem.y.names), **inner})

    labels = eta_labels(problem)
    found = {"eta": Labelled(layout.free_eta, {"parameter": [labels[i] for i in layout.free_eta]})}
    if trend.name == "mu":
        found["mu"] = by_output(layout.beta[:, 0], {})
    else:
        found["beta"] = by_output(layout.beta, {"term": trend.terms})
    found["tau"] = by_output(layout.tau, {})
    found["theta"] = by_output(layout.theta, {"input": list(problem.inputs)})
    noise = problem.noises[0]
    if isinstance(noise, NoiseByLevel):
        levels = np.array([output.indices.noise[: len(noise.codes)] for output in problem.outputs])
        found["sigma"] = by_output(levels, level_coords(problem, int(noise.column[0])))
        if noise.pooled[0]:
            found[CENTRE] = by_output(layout.noise[CENTRE], {})
    else:
        found |= {name: by_output(indices, {}) for name, indices in layout.noise.items()}
    if problem.populations:
        spreads = np.array([one.spread for one in problem.populations])
        found["spread"] = Labelled(spreads, {"pooled": list(spread_labels(problem))})
    if problem.shares_sigma:
        found["sigma"] = Labelled(layout.noise["sigma"][0, ...], {})
    return found


def free_indices(problem: Problem) -> dict[str, Labelled]:
    """The variables that have a free element, without the terms or inputs that are fixed in every output."""
    found = {}
    for name, (indices, coords) in labelled_indices(problem).items():
        free = problem.layout.is_free[indices]
        if not free.any():
            continue
        if set(coords) - {"output"}:
            inner, labels = list(coords.items())[-1]
            keep = np.flatnonzero(free.reshape(-1, len(labels)).any(axis=0))
            found[name] = Labelled(indices[..., keep], coords | {inner: [labels[i] for i in keep]})
        else:
            found[name] = Labelled(indices, coords)
    return found


def to_user_basis(problem: Problem, v: Array) -> Array:
    """A copy of any array of v, along its last axis, with β on the user's own basis."""
    converted = v.copy()
    converted[..., problem.layout.beta] = v[..., problem.layout.beta] @ problem.trend.to_user.T
    return converted


def to_working_basis(problem: Problem, v: Array) -> Array:
    """The inverse of `to_user_basis`."""
    converted = v.copy()
    converted[..., problem.layout.beta] = v[..., problem.layout.beta] @ np.linalg.inv(problem.trend.to_user).T
    return converted


def variables(problem: Problem, v: Array, geomean: Array) -> dict[str, Variable]:
    """The free variables and ν, from any array of v along its last axis and ν/τ for each output."""
    user = to_user_basis(problem, v)
    found = {
        name: Variable(user[..., indices], coords, np.asarray(problem.layout.is_free[indices]))
        for name, (indices, coords) in free_indices(problem).items()
    }
    nu = _nu(problem, v, geomean)
    first = {name: found[name] for name in ("eta", "mu", "beta") if name in found}
    return first | ({"nu": nu} if nu.free.any() else {}) | found


def _nu(problem: Problem, v: Array, geomean: Array) -> Variable:
    layout = problem.layout
    free = layout.is_free[layout.tau]
    if problem.discrepancy.form == "rational":
        free = free | layout.is_free[layout.theta].any(axis=1)
    values = v[..., layout.tau] * geomean
    if len(problem.outputs) == 1:
        return Variable(values[..., 0], {}, free[0, ...])
    return Variable(values, {"output": list(problem.y.names)}, free)


def columns(problem: Problem, v: Array, geomean: Array) -> dict[str, Array]:
    """The same, one free number at a time."""
    found: dict[str, Array] = {}
    for name, variable in variables(problem, v, geomean).items():
        found |= variable.columns(name)
    return found
