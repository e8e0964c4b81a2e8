"""Coordinates in which the searched parameters are nearly independent of the hyperparameters.

Each chart replaces f by its tangent at one mode. Given the hyperparameters, the searched parameters are then
normal, and the chart's z is them standardised by that normal. This removes the funnel between τ and η.

A tangent in the unconstrained parameters u suits a skewed posterior, or one that is pressed against a bound. A
tangent in the parameters themselves suits one that a bound only cuts off. So a mode gets a chart of each kind.
A third kind follows a `Bend` of the best mode.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rkcal.core import Array, Index
from rkcal.inference.bend import Bend
from rkcal.inference.marginal import Mode
from rkcal.inference.space import Space
from rkcal.model.batch import WhitenerBatch

_LINKED, _PLAIN, _BENT = range(3)
_STEP = 1e-4  # of a chart's own unit, for the prior's slope
_RIDGE = 1e-10  # relative; it keeps a precision positive definite whatever the hyperparameters are


class _Chart(NamedTuple):
    """The variables of its `kind` are `centre` + `factor` t. In t, everything is well conditioned."""

    mode: Index  # its number; the prior's chart has one beyond the last
    kind: Index
    centre: Array
    factor: Array
    tangent: Array  # stacked vectors: the slope of f and the trend in each t, and then the residual at t = 0
    prior_precision: Array
    prior_slope: Array


class Placed(NamedTuple):
    """Points in every chart."""

    values: Array
    log_prior: Array  # −inf outside the support
    z: Array  # (point, chart, coordinate)
    log_jacobian: Array  # log |dz/dv|, as (point, chart)


class Charts:
    """Those of the modes, and a last one that standardises u by the prior alone."""

    def __init__(self, space: Space, modes: Sequence[Mode], bends: Sequence[Bend]) -> None:
        self.space = space
        self.bends = bends
        wide, size = space.as_wide_as_the_priors(), len(space.indices)
        self._wide_precision = np.linalg.inv(wide.factors[0]) ** 2
        charts = [chart for number, mode in enumerate(modes) for chart in self._at(number, mode)]
        nothing = np.zeros((size + 1, space.problem.stacking.size))
        charts.append(
            (len(modes), _LINKED, wide.centres[0], wide.factors[0], nothing, np.eye(size), np.zeros(size))
        )
        self.each = _Chart(*map(np.array, zip(*charts, strict=True)))
        self._inverses = np.linalg.inv(self.each.factor)
        self._log_volumes = np.linalg.slogdet(self.each.factor)[1]

    def __len__(self) -> int:
        return len(self.each.mode)

    def _at(self, number: int, mode: Mode) -> list[tuple[object, ...]]:
        """The fields of a mode's charts."""
        space, priors = self.space, self.space.priors
        around = space.around(mode)
        centre, factor = around.centres[0], around.factors[0]
        values = space.constrained(centre[None]).values[0]
        dv_dt = space.stretch(centre)[:, None] * factor
        residual = space.problem.residual(*mode.point) - mode.jacobian @ (values - mode.v[space.indices])
        tangent = np.nan_to_num(np.vstack([(mode.jacobian @ dv_dt).T, residual]))
        curvature = priors.curvature_root(values) @ dv_dt
        precision = factor.T @ self._wide_precision @ factor
        if priors.correlated:
            precision = precision / 4 + curvature.T @ curvature
        above, below = (space.log_density(centre + step * factor.T)[1] for step in (_STEP, -_STEP))
        in_u = (
            number,
            _LINKED,
            centre,
            factor,
            tangent,
            precision,
            np.nan_to_num((above - below) / (2 * _STEP)),
        )
        kinds = [_PLAIN] if np.isfinite(priors.bounds).any() else []
        kinds += [_BENT] if self.bends and not number else []
        slope = priors.log_density(values)[1] @ dv_dt
        return [in_u, *((number, kind, values, dv_dt, tangent, precision, slope) for kind in kinds)]

    def place(self, whitener: WhitenerBatch, chart: Index, z: Array) -> Placed:
        """Find the points that have these coordinates in these charts, each under its own hyperparameters."""
        each, space, (count, size) = self.each, self.space, z.shape
        of_modes = each.tangent[:-1][each.kind[:-1] == _LINKED]
        white = whitener(of_modes.reshape(-1, of_modes.shape[-1])).reshape(count, len(of_modes), size + 1, -1)
        products = np.zeros((count, len(of_modes) + 1, size, size + 1))
        products[:, :-1] = white[:, :, :-1] @ white.mT
        products[~np.isfinite(products.sum(axis=(1, 2, 3)) + whitener.log_normaliser)] = 0
        precision = products[..., :-1] + each.prior_precision[each.kind == _LINKED]
        root = np.linalg.cholesky(precision * (1 + _RIDGE * np.eye(size)))[:, each.mode]
        # With the precision LLᵀ and the gradient g at t = 0, z = Lᵀt − L⁻¹g.
        shift = np.linalg.solve(root, (products[..., -1][:, each.mode] + each.prior_slope)[..., None])
        own = (np.arange(count), chart)
        t = np.linalg.solve(root[own].mT, z[..., None] + shift[own])
        point = each.centre[chart] + (each.factor[chart] @ t)[..., 0]
        for bend in self.bends:
            point = np.where(each.kind[chart, None] == _BENT, bend.bent(point), point)
        linked = each.kind[chart, None] == _LINKED
        inside = np.all(
            linked | (space.priors.bounds.low < point) & (point < space.priors.bounds.high), axis=1
        )
        u = np.where(linked, point, space.unconstrained(point))
        values, log_stretch = space.constrained(u)
        by_kind = [(u, -log_stretch.sum(axis=1)), (values, np.zeros(count))]
        by_kind += [bend.straightened(values) for bend in self.bends]
        variables, log_slopes = (
            np.stack(parts, axis=1)[:, each.kind] for parts in zip(*by_kind, strict=True)
        )
        offsets = variables - each.centre
        every_z = (root.mT @ (self._inverses @ offsets[..., None]) - shift)[..., 0]
        every_z[own] = z
        log_jacobian = np.log(np.einsum("mkii->mki", root)).sum(axis=2) - self._log_volumes
        log_jacobian += log_slopes
        return Placed(values, np.where(inside, space.log_prior(values), -np.inf), every_z, log_jacobian)
