"""Make the discrepancy orthogonal to ∂f/∂η and to the trend (Plumlee 2017)."""

from dataclasses import replace
from itertools import product

import numpy as np

from rkcal.calibration.problem import Problem
from rkcal.calibration.search import Surface, plain_metric, slopes
from rkcal.core import Array
from rkcal.core.sequence import sobol
from rkcal.priors.joint import Joint

_ORDERS = {1: 32, 2: 10, 3: 5}  # Gauss–Legendre nodes per input
_MOST = 256


def quadrature(p: int) -> tuple[Array, Array]:
    """Sorted nodes in the unit cube, and their weights."""
    if p not in _ORDERS:
        return np.unique(sobol(128, p), axis=0), np.full(128, 1 / 128)
    nodes, weights = np.polynomial.legendre.leggauss(_ORDERS[p])
    return np.array([*product((nodes + 1) / 2, repeat=p)]), np.prod([*product(weights / 2, repeat=p)], axis=1)


def constrained(surface: Surface, v: Array, value: Array) -> Problem:
    """The problem with its constraint fixed at the least-squares optimum v, and η kept to that basin."""
    problem, sites = surface.problem, surface.problem.sites
    nodes, weights = quadrature(len(sites.active))
    rows = np.tile(sites.rows[0], (len(nodes), 1))
    rows[:, sites.active] = sites.low + nodes * sites.span
    try:
        f = problem.fresh().f_at(rows)
        there, basis = f(v[: problem.q]), problem.trend.basis(rows)
    except ValueError:
        there = None
    if there is None:  # f is known only on the sites, so they are the nodes
        chosen = np.unique(np.linspace(0, len(sites.rows) - 1, _MOST).round().astype(int))
        nodes, weights = sites.scaled(sites.rows[chosen]), np.full(len(chosen), 1 / len(chosen))
        J = slopes(problem, problem.f, v, value, surface.steps).reshape(
            len(problem.outputs), len(sites.rows), -1
        )
        J, basis = np.nan_to_num(J[:, chosen]), problem.basis[chosen]
    else:
        J = slopes(problem, f, v, there, surface.steps).reshape(len(problem.outputs), len(rows), -1)
    spread, root = np.array([problem.priors.each[j].spread for j in surface.free]), np.sqrt(weights)[:, None]
    outputs = []
    for output, gradients in zip(problem.outputs, J, strict=True):
        felt = np.linalg.norm(root * gradients, axis=0) * spread > 1e-7 * output.scale
        g = root * np.hstack([gradients[:, felt], basis[:, basis.any(axis=0)]])
        if g.size and output.process:
            # An orthonormal basis of their span keeps H sound when gradients are collinear.
            U, singular, _ = np.linalg.svd(g / np.linalg.norm(g, axis=0), full_matrices=False)
            directions = np.ascontiguousarray(root * U[:, singular > (1e-6 if surface.smooth else 1e-3)])
            points = np.vstack([output.process.points, nodes])
            process = replace(output.process, points=points, constraint="orthogonal", directions=directions)
            output = replace(output, process=process)
        outputs.append(output)
    return replace(problem, outputs=tuple(outputs), priors=_basin(surface, v, value))


def _basin(surface: Surface, v: Array, value: Array) -> Joint:
    """Cut each η's prior at the first ridge of the sum of squares: the constraint has false roots beyond."""
    problem, metric = surface.problem, plain_metric(surface.problem)
    each, least = list(problem.priors.each), np.sum(metric(surface.residual(v, value)) ** 2)
    for j in surface.free:
        grid, ends = each[j].quantile(np.linspace(0.001, 0.999, 49)), [-np.inf, np.inf]
        for side, points in enumerate([grid[grid < v[j]][::-1], grid[grid > v[j]]]):
            moved, peak, summit = v.copy(), least, v[j]
            for moved[j] in points:
                if (found := surface.f(moved[: problem.q])) is None:
                    break
                cost = np.sum(metric(surface.residual(moved, found)) ** 2)
                if cost > peak:
                    peak, summit = cost, moved[j]
                elif peak - cost > 0.02 * peak > 0 and summit != v[j]:
                    ends[side] = summit
                    break
        each[j] = each[j].within(*ends)
    return replace(problem.priors, each=tuple(each))
