"""The searched parameters as a vector w, and their prior there."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from rkcal.core import Array, Index
from rkcal.model.problem import Problem
from rkcal.priors.groups import Scale
from rkcal.priors.prior import Prior

_STEP = 1e-4  # for differences: of a prior's width, or of the distance to a bound
_FEW = 8  # elements, whose densities are quicker one at a time than as an array


class _Alike(NamedTuple):
    """Elements of w with one prior and one scale."""

    positions: Index
    prior: Prior
    scale: Scale
    pooled: bool  # whether they are a population's levels, for which `prior` only gives the range

    def log_density(self, w: Array) -> Array:
        """Up to a constant."""
        log_slope = self.scale.log_slope(w)
        if self.prior.family == "uniform":
            return log_slope
        values = np.clip(
            self.scale.inverse(w),
            np.nextafter(self.prior.low, np.inf),
            np.nextafter(self.prior.high, -np.inf),
        )
        if len(self.positions) > _FEW:
            return self.prior.log_pdf(values) + log_slope
        each = [self.prior.log_density(value)[0] for value in values.ravel().tolist()]
        return np.reshape(each, w.shape) + log_slope

    def slopes(self, w: Array) -> Array:
        """Of `log_density`, at one vector."""
        of_values = [self.prior.log_density(value)[1] for value in self.scale.inverse(w).tolist()]
        of_scale = (self.scale.log_slope(w + _STEP) - self.scale.log_slope(w - _STEP)) / (2 * _STEP)
        return of_values * np.exp(self.scale.log_slope(w)) + of_scale


class Factor(NamedTuple):
    """A column of x that parameters vary with."""

    positions: Index  # of their free values in w, as (level, parameter)
    level_of_value: Index  # for each stacked value
    members: csr_array  # (level, stacked value): 1 where that is measured, and of that level


class Coordinates:
    """Pooled values and their centres are on their population's scale.

    If `unbounded`, all others are on their own priors' scales too. Otherwise they keep their units and bounds.
    Arrays may have leading axes.
    """

    def __init__(self, problem: Problem, unbounded: bool = False) -> None:
        self.problem = problem
        self.indices = problem.layout.searched
        self.size = len(self.indices)
        self.priors = problem.priors.take(self.indices)
        self.position = np.full(problem.layout.size, -1)  # in w, of each element of v
        self.position[self.indices] = np.arange(self.size)
        self.populations = [one for one in problem.populations if self.position[one.levels[0]] >= 0]
        self._alike = self._grouped_alike(unbounded)
        self._linked = [one for one in self._alike if one.scale.name]
        self.low, self.high = (bound.copy() for bound in self.priors.bounds)
        self.widths = np.empty(self.size)  # each prior's sd, in w
        for one in self._alike:
            self.widths[one.positions] = one.scale.sd(one.prior) if one.prior.proper else one.prior.sd
        for one in self._linked:
            self.low[one.positions], self.high[one.positions] = -np.inf, np.inf
        # A row for each pooled level.
        none = np.empty(0, np.intp)
        self.pooled = np.concatenate([none, *(self.position[one.levels] for one in self.populations)])
        counts = [len(one.levels) for one in self.populations]
        self.centres = np.repeat([self.position[one.centre] for one in self.populations], counts).astype(
            np.intp
        )
        self.spreads = np.repeat([one.spread for one in self.populations], counts).astype(np.intp)  # in v
        self._fixed_centres = np.repeat([problem.start[one.centre] for one in self.populations], counts)
        self.factors = self._factors()

    def _grouped_alike(self, unbounded: bool) -> list[_Alike]:
        pooled = {int(i) for one in self.populations for i in one.levels}
        linked = pooled | {one.centre for one in self.populations}
        found: dict[tuple[Prior, Scale, bool], list[int]] = {}
        for position, (index, prior) in enumerate(zip(self.indices.tolist(), self.priors.each, strict=True)):
            scale = Scale.of(prior) if unbounded or index in linked else Scale()
            found.setdefault((prior, scale, index in pooled), []).append(position)
        return [_Alike(np.array(positions), *key) for key, positions in found.items()]

    def _factors(self) -> list[Factor]:
        """The one with the most values comes first."""
        problem, by_column = self.problem, {}  # type: ignore[var-annotated]
        for grouping in problem.parameters.groupings:
            if self.position[grouping.levels[0]] >= 0:
                by_column.setdefault(grouping.column, []).append(self.position[grouping.levels])
        factors = [factor_of(problem, column, np.transpose(own)) for column, own in by_column.items()]
        return sorted(factors, key=lambda factor: -factor.positions.size)

    def of(self, v: Array) -> Array:
        w = v[..., self.indices]
        for one in self._linked:
            w[..., one.positions] = one.scale.forward(w[..., one.positions])
        return w

    def put(self, w: Array, v: Array) -> Array:
        """A copy of v with these coordinates."""
        values = w.copy()
        for one in self._linked:
            values[..., one.positions] = one.scale.inverse(w[..., one.positions])
        v = np.array(np.broadcast_to(v, (*w.shape[:-1], v.shape[-1])))
        v[..., self.indices] = np.clip(values, *self.priors.bounds)
        return v

    def stretch(self, w: Array) -> Array:
        """dv/dw."""
        slopes = np.ones(w.shape)
        for one in self._linked:
            slopes[..., one.positions] = np.exp(one.scale.log_slope(w[..., one.positions]))
        return slopes

    def offsets(self, w: Array) -> Array:
        """Of each pooled level from its centre."""
        return w[..., self.pooled] - np.where(self.centres >= 0, w[..., self.centres], self._fixed_centres)

    def log_priors(self, w: Array, v: Array) -> Array:
        """Each element's, up to a constant, with v's spreads. A level's is given its centre."""
        found = np.empty(w.shape)
        for one in self._alike:
            if not one.pooled:
                found[..., one.positions] = one.log_density(w[..., one.positions])
        spreads = v[..., self.spreads]
        found[..., self.pooled] = -((self.offsets(w) / spreads) ** 2) / 2 - np.log(spreads)
        if self.priors.coupling is not None:
            offsets = w - self.priors.median
            found -= offsets @ self.priors.coupling * offsets / 2
        return found

    def own_derivatives(self, w: Array) -> tuple[Array, Array]:
        """The slope and curvature of the log priors other than the populations', at one w.

        A prior that is flatter than a normal one of its own sd counts as that, so the data may leave w free.
        """
        slopes, curvatures = np.zeros((2, self.size))
        steps = _STEP * np.minimum(self.widths, np.minimum(w - self.low, self.high - w))
        for one in self._alike:
            own, step = w[one.positions], steps[one.positions]
            if one.pooled:
                continue
            if one.scale.name or one.prior.family != "uniform":
                slopes[one.positions] = one.slopes(own)
                fall = one.slopes(own - step) - one.slopes(own + step)
                curvatures[one.positions] = np.divide(fall, 2 * step, np.zeros(len(own)), where=step > 0)
            floor = self.widths[one.positions] ** -2.0
            kept = floor if one.prior.distribution.kinked else np.fmax(curvatures[one.positions], floor)
            curvatures[one.positions] = kept
        if self.priors.coupling is not None:
            slopes -= self.priors.coupling @ (w - self.priors.median)
        return slopes, curvatures


def factor_of(problem: Problem, column: int, positions: Index) -> Factor:
    assert problem.x is not None
    level = np.tile(problem.x.categories[column].levels(problem.sites.rows[:, column]), len(problem.outputs))
    measured = np.flatnonzero(problem.observed)
    members = csr_array((np.ones(len(measured)), (level[measured], measured)), (len(positions), len(level)))
    return Factor(positions, level, members)
