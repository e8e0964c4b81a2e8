"""What either path of inference finds, as plain arrays, and its labelled form."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from rkcal.calibration.empirical import Mode
from rkcal.calibration.errors import Metric
from rkcal.calibration.problem import Problem
from rkcal.core import Array, Index

SHAPE = (4, 1000)  # chains and draws from a normal approximation


@dataclass(frozen=True, eq=False)
class Normal:
    """The approximation from `fit()`: the `places` of v, which are the free η and β, are jointly normal."""

    v: Array
    places: Index
    root: Array  # of their covariance
    value: Array  # f on the sites at v
    slopes: Array  # its derivative in the free η
    steps: Array
    geomean: Array  # ν/τ for each output

    @classmethod
    def at(cls, problem: Problem, mode: Mode) -> "Normal":
        v, d = mode.v.copy(), len(problem.searched)
        places = np.concatenate([problem.searched, problem.integrated])
        metric, root = Metric(problem, v, problem.extra(v)), np.zeros((len(places),) * 2)
        root[:d, :d] = mode.root
        for errors in metric.errors if len(problem.integrated) else ():
            normal, block = errors.normal, errors.block
            rows = np.searchsorted(problem.integrated, block.beta) + d
            v[block.beta] = normal.coefficients((problem.means - mode.value)[block.index])
            root[rows, :d] = -normal.coefficients(mode.jacobian[block.index] @ mode.root)
            root[np.ix_(rows, rows)] = np.linalg.inv(normal.M_root)
        slopes = mode.jacobian[:, : len(problem.parameters.priors.free)]
        return cls(v, places, root, mode.value, slopes, mode.steps, np.array(metric.geomeans))

    def draws(self, problem: Problem) -> Array:
        """Cut to the priors' support: by rejection, and by Gibbs sweeps for what that leaves."""
        rng, root = np.random.default_rng(0), self.root
        low, high = (bound[self.places] - self.v[self.places] for bound in problem.priors.bounds)
        z, outside = np.zeros((np.prod(SHAPE), len(root))), np.arange(np.prod(SHAPE))
        for _ in range(30):
            z[outside] = rng.standard_normal((len(outside), len(root)))
            moves = z[outside] @ root.T
            outside = outside[((moves < low) | (moves > high)).any(axis=1)]
        if len(outside):
            room = np.minimum(np.linalg.norm(root, axis=1) / 100, (high - low) / 2)
            rest = np.tile(np.linalg.solve(root, np.clip(0, low + room, high - room)), (len(outside), 1))
            for j in list(range(len(root))) * 30:
                rest[:, j], felt = 0, root[:, j] != 0
                ends = np.sort((np.array([low, high])[:, None] - rest @ root.T)[..., felt] / root[felt, j], 0)
                a, b = ndtr(ends[0].max(axis=1).clip(-8, 8)), ndtr(ends[1].min(axis=1).clip(-8, 8))
                rest[:, j] = ndtri(a + (b - a) * rng.random(len(rest)))
            z[outside] = rest
        v = np.tile(self.v, (len(z), 1))
        v[:, self.places] += np.clip(z @ root.T, low, high)
        return v.reshape(*SHAPE, -1)


@dataclass(frozen=True, eq=False)
class Sampled:
    v: Array  # (chain, draw, place)
    geomean: Array  # (chain, draw, output)
    values: Array | None  # f on the sites at each draw, unless that is too large to keep
    statistics: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Posterior:
    problem: Problem
    found: Normal | Sampled
    witness: tuple[Array, Array]  # some η, and f on the sites there, to notice an f that has changed
    notes: list[str] = field(default_factory=list)  # the warnings that it came with
    drawn: Array | None = None  # a loaded fit's draws, which another NumPy might not repeat

    @property
    def sampled(self) -> bool:
        return isinstance(self.found, Sampled)

    @cached_property
    def v(self) -> Array:
        if isinstance(self.found, Sampled):
            return self.found.v
        return self.found.draws(self.problem) if self.drawn is None else self.drawn

    @property
    def flat(self) -> Array:
        return self.v.reshape(-1, self.v.shape[-1])

    @property
    def centre(self) -> Array:
        return self.found.v if isinstance(self.found, Normal) else self.flat.mean(axis=0)

    def value(self, i: Any) -> Array:
        """f on the sites at a draw. After `fit()` it is f's tangent, and `i` may pick many."""
        found, problem = self.found, self.problem
        if isinstance(found, Normal):
            free = problem.parameters.priors.free
            return found.value + (self.flat[i] - found.v)[..., free] @ found.slopes.T
        if found.values is None:
            if (value := problem.f(self.flat[i, : problem.q])) is None:
                raise ValueError(
                    f"f now fails where it did not while sampling: {problem.simulator.tally.first}."
                )
            return value
        return found.values.reshape(len(self.flat), -1)[i]

    @cached_property
    def metric(self) -> Metric:
        """After `fit()`, the one factorisation that every prediction uses."""
        return Metric(self.problem, self.centre, self.problem.extra(self.centre), integrate=False)


@dataclass(frozen=True, eq=False)
class Variable:
    values: Array  # the leading axes of v, then its own
    coords: dict[str, list[Any]]
    free: Any  # which of its own elements are not fixed

    def labels(self, name: str) -> list[str]:
        axes = list(self.coords.values())
        return [
            f"{name}[{', '.join(str(axis[i]) for axis, i in zip(axes, index, strict=True))}]"
            if index
            else name
            for index in np.ndindex(self.free.shape)
        ]


def eta_labels(problem: Problem) -> list[Any]:
    return problem.parameters.names if problem.parameters.named else list(range(problem.q))


def variables(problem: Problem, v: Array, geomean: Array) -> dict[str, Variable]:
    """The model's free variables as users know them, from any array of v along its last axis."""
    free = np.isin(np.arange(v.shape[-1]), problem.priors.free)
    outputs, trend, chosen = problem.outputs, problem.trend, problem.parameters.priors.free
    found = {
        "eta": Variable(v[..., chosen], {"parameter": [eta_labels(problem)[i] for i in chosen]}, free[chosen])
    }

    def add(name: str, values: Array, is_free: Any, inner: str = "", labels: Any = ()) -> None:
        coords = {"output": problem.y.names}
        if inner:
            keep = np.flatnonzero(is_free.any(axis=0))
            values, is_free, coords[inner] = values[..., keep], is_free[:, keep], [labels[i] for i in keep]
        if len(outputs) == 1:
            values, is_free = values[..., 0, :] if inner else values[..., 0], np.asarray(is_free[0])
            del coords["output"]
        found[name] = Variable(values, coords, is_free)

    beta, theta = (np.array([np.r_[getattr(o, name)] for o in outputs], int) for name in ("beta", "theta"))
    tau, sigma = [o.tau for o in outputs], [o.sigma for o in outputs]
    if trend.kind == "constant":
        add("mu", v[..., beta[:, 0]] * trend.to_user[0, 0], free[beta[:, 0]])
    else:
        add("beta", v[..., beta] @ trend.to_user.T, free[beta], "term", trend.terms)
    add(
        "nu",
        v[..., tau] * geomean,
        free[tau] | (free[theta].any(axis=1) & (problem.discrepancy == "rational")),
    )
    add("tau", v[..., tau], free[tau])
    add("theta", v[..., theta], free[theta], "input", problem.inputs)
    add("sigma", v[..., sigma], free[sigma])
    return {name: variable for name, variable in found.items() if variable.free.any()}


def columns(problem: Problem, v: Array, geomean: Array) -> dict[str, Array]:
    """The same, one free number at a time, labelled as ArviZ labels them."""
    return {
        label: variable.values.reshape(*v.shape[:-1], variable.free.size)[..., i]
        for name, variable in variables(problem, v, geomean).items()
        for i, label in enumerate(variable.labels(name))
        if variable.free.ravel()[i]
    }
