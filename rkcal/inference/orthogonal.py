"""Make the discrepancy orthogonal to ∂f/∂η and to the trend (Plumlee 2017)."""

from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from rkcal.core import Array
from rkcal.core.sequence import sobol
from rkcal.core.sites import Sites
from rkcal.inference.least_squares import LeastSquaresProblem, Point, ordinary_criterion
from rkcal.inference.search import Search
from rkcal.model.constraints import Orthogonal
from rkcal.model.layout import Stacking
from rkcal.model.problem import Problem
from rkcal.priors.joint import Joint

_GAUSS_NODES = {1: 32, 2: 10, 3: 5}  # for each input, by the number of inputs
_SOBOL_NODES = 128  # for more inputs
_MOST_SITE_NODES = 256

_NO_EFFECT = 1e-7  # of sd(y): an η that moves f by less over its prior gives no direction
# Directions whose singular value is below this are collinear, to within the error of the derivatives.
_COLLINEAR_SMOOTH, _COLLINEAR_NOISY = 1e-6, 1e-3

_BASIN_SCAN = np.linspace(0.001, 0.999, 49)  # quantiles of the prior
_RIDGE_DROP = 0.02  # the sum of squares has passed a ridge once it falls by this share


class Quadrature(NamedTuple):
    """A rule for integrals over the sites' bounding box."""

    nodes: Array  # in the unit cube, sorted
    weights: Array

    @classmethod
    def of(cls, inputs: int) -> "Quadrature":
        if inputs not in _GAUSS_NODES:
            return cls(
                np.unique(sobol(_SOBOL_NODES, inputs), axis=0), np.full(_SOBOL_NODES, 1 / _SOBOL_NODES)
            )
        nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_NODES[inputs])
        grid = np.array(list(product((nodes + 1) / 2, repeat=inputs)))
        return cls(grid, np.prod(list(product(weights / 2, repeat=inputs)), axis=1))

    def rows(self, sites: Sites) -> Array:
        """The nodes as rows of x."""
        rows = np.tile(sites.rows[0], (len(self.nodes), 1))
        rows[:, sites.active] = sites.low + self.nodes * sites.span
        return rows


class _Tangents(NamedTuple):
    """The functions that δ must be orthogonal to, at the nodes of a quadrature."""

    quadrature: Quadrature
    slopes: Array  # ∂f/∂η as (η, output, node)
    basis: Array  # the trend's, as (node, term)


def with_constraint(problem: Problem) -> Problem:
    """The problem with its orthogonal constraint in place, if it has one."""
    if problem.discrepancy.constraint != "orthogonal":
        return problem
    fitting = LeastSquaresProblem(problem)
    with np.errstate(all="ignore"):
        return constrained_at(fitting, Search(fitting).ordinary_optima()[0].point)


def constrained_at(fitting: LeastSquaresProblem, optimum: Point) -> Problem:
    """The problem with its constraint fixed at the least-squares optimum, and η kept to that basin."""
    problem = fitting.problem
    tangents = _tangents(fitting, optimum)
    spread = np.array([problem.priors.each[i].spread for i in problem.layout.free_eta])
    root_weights = np.sqrt(tangents.quadrature.weights)[:, None]
    collinear = _COLLINEAR_SMOOTH if fitting.differences.smooth else _COLLINEAR_NOISY
    processes = dict(problem.processes)
    for column, process in problem.processes.items():
        slopes = root_weights * tangents.slopes[:, column].T
        effective = np.linalg.norm(slopes, axis=0) * spread > _NO_EFFECT * problem.scales[column]
        g = np.hstack([slopes[:, effective], root_weights * tangents.basis[:, tangents.basis.any(axis=0)]])
        if g.size:
            # An orthonormal basis of their span keeps H sound when gradients are collinear.
            U, singular, _ = np.linalg.svd(g / np.linalg.norm(g, axis=0), full_matrices=False)
            directions = np.ascontiguousarray(root_weights * U[:, singular > collinear])
            points = np.vstack([process.points, tangents.quadrature.nodes])
            processes[column] = replace(process, points=points, constraint=Orthogonal(directions))
    return replace(problem, processes=processes, priors=_cut_to_basin(fitting, optimum))


def _tangents(fitting: LeastSquaresProblem, optimum: Point) -> _Tangents:
    problem, sites = fitting.problem, fitting.problem.sites
    eta = optimum.v[problem.layout.eta]
    if sites.span_a_box:
        quadrature = Quadrature.of(len(sites.active))
        rows = quadrature.rows(sites)
        with suppress(ValueError):
            response = problem.simulator.fresh().at(rows)
            values = response.values(eta)
            basis = problem.trend.basis(rows)
            if values is not None:
                slopes = response.jacobian(eta, values, fitting.differences).T
                return _Tangents(quadrature, Stacking(len(problem.outputs), len(rows)).split(slopes), basis)
    # f is known only on the sites, so they are the nodes.
    chosen = np.unique(np.linspace(0, len(sites.rows) - 1, _MOST_SITE_NODES).round().astype(int))
    quadrature = Quadrature(sites.scaled(sites.rows[chosen]), np.full(len(chosen), 1 / len(chosen)))
    slopes = problem.stacking.split(problem.response.jacobian(eta, optimum.values, fitting.differences).T)
    return _Tangents(quadrature, np.nan_to_num(slopes[..., chosen]), problem.basis[chosen])


def _cut_to_basin(fitting: LeastSquaresProblem, optimum: Point) -> Joint:
    """Cut each η's prior at the first ridge of the sum of squares: the constraint has false roots beyond."""
    problem = fitting.problem
    each = list(problem.priors.each)
    for index in problem.layout.free_eta:
        grid = each[index].quantile(_BASIN_SCAN)
        below = _first_ridge(fitting, optimum, index, grid[grid < optimum.v[index]][::-1], -np.inf)
        above = _first_ridge(fitting, optimum, index, grid[grid > optimum.v[index]], np.inf)
        each[index] = each[index].within(below, above)
    return replace(problem.priors, each=tuple(each))


def _first_ridge(
    fitting: LeastSquaresProblem, optimum: Point, index: int, path: Array, otherwise: float
) -> float:
    """The value on `path` at which the sum of squares first peaks, as one η walks away from the optimum."""
    criterion = ordinary_criterion(fitting.problem)
    peak = fitting.cost(optimum, criterion)
    summit = otherwise
    for value in path:
        v = optimum.v.copy()
        v[index] = value
        point = fitting.at(v)
        if point is None:
            break
        cost = fitting.cost(point, criterion)
        if cost > peak:
            peak = cost
            summit = value
        elif peak - cost > _RIDGE_DROP * peak > 0 and np.isfinite(summit):
            return summit
    return otherwise
