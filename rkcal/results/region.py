"""The rows of x on which f is compared with reality, and the weight of each value there."""

from contextlib import suppress
from typing import NamedTuple, Self

import numpy as np

from rkcal.core import Array, Mask
from rkcal.inference.orthogonal import Quadrature
from rkcal.model.problem import Problem
from rkcal.simulators.series import numbered

# In one input the rule is repeated on equal panels, so that it resolves whatever the sites can.
_SITES_PER_PANEL = 24
_MOST_PANELS = 8
_MOST_SITES = 512  # of each output; a joint draw of reality costs the cube of their number


class Region(NamedTuple):
    """A rule for the mean of (reality − f)², summed over the outputs, each in units of the sd of its y."""

    rows: Array  # distinct and sorted; numbered, if they are part of a series
    weights: Array  # stacked; zero for a value that does not count
    series: Array | None = None  # the numbered table that f steps through

    @classmethod
    def of(cls, problem: Problem, rows: list[Array], weights: list[Array]) -> Self:
        """From each output's own rows and their weights, on any scale. Repeated rows add up."""
        distinct, position = np.unique(np.vstack(rows), axis=0, return_inverse=True)
        positions = np.split(position, np.cumsum([len(own) for own in rows])[:-1])
        stacked = [
            np.bincount(where, own / own.sum(), len(distinct)) / scale**2
            for where, own, scale in zip(positions, weights, problem.scales, strict=True)
        ]
        return cls(distinct, np.concatenate(stacked))

    @property
    def counted(self) -> Mask:
        return self.weights > 0


def on_rows(problem: Problem, rows: Array) -> Region:
    """These rows with equal weights, for every output. Those of a series are a whole numbered table."""
    count = len(problem.outputs)
    region = Region.of(problem, [rows] * count, [np.ones(len(rows))] * count)
    return region._replace(series=rows) if problem.sites.series else region


def on_sites(problem: Problem) -> Region:
    """The sites at which each output was measured, with equal weights."""
    series = numbered(problem.sites.rows) if problem.sites.series else None
    table = problem.sites.rows if series is None else series
    rows = []
    for output in problem.outputs:
        sites = output.measured.sites
        if len(sites) > _MOST_SITES:  # at random, since every k-th row of a grid may all lie on one line
            sites = np.random.default_rng(0).choice(sites, _MOST_SITES, replace=False)
        rows.append(table[sites])
    return Region.of(problem, rows, [np.ones(len(own)) for own in rows])._replace(series=series)


def over_range(problem: Problem, eta: Array) -> Region:
    """The box that each output's measurements span; or the sites, if there is none or f at `eta` fails in it."""
    sites = problem.sites
    if not (len(sites.active) and sites.span_a_box):
        return on_sites(problem)
    rows, weights = [], []
    for output in problem.outputs:
        measured = sites.rows[output.measured.sites]
        rule = _rule(len(sites.active), len(measured))
        own = np.tile(sites.rows[0], (len(rule.nodes), 1))
        inputs = measured[:, sites.active]
        own[:, sites.active] = inputs.min(axis=0) + rule.nodes * np.ptp(inputs, axis=0)
        rows.append(own)
        weights.append(rule.weights)
    region = Region.of(problem, rows, weights)
    with suppress(ValueError):  # from an emulator or a trend that knows only some rows
        problem.trend.basis(region.rows)
        if _known_between_sites(problem, region, eta):
            return region
    return on_sites(problem)


def _rule(inputs: int, n_sites: int) -> Quadrature:
    rule = Quadrature.of(inputs)
    if inputs > 1:
        return rule
    panels = min(-(-n_sites // _SITES_PER_PANEL), _MOST_PANELS)
    nodes = np.vstack([(panel + rule.nodes) / panels for panel in range(panels)])
    return Quadrature(nodes, np.tile(rule.weights, panels) / panels)


def _known_between_sites(problem: Problem, region: Region, eta: Array) -> bool:
    simulator, sites = problem.simulator.fresh(), problem.sites
    values = simulator.at(region.rows, region.counted).values(eta)
    # An f that ignores x may happen to return as many values as there are nodes, so try another number.
    if values is None or simulator.at(region.rows[1:], False).values(eta) is None:
        return False
    for column, span in zip(sites.active, sites.span, strict=True):
        if np.any(sites.rows[:, column] % 1):
            continue
        is_indicator = span == 1
        if is_indicator or _in_steps(problem, region, eta, column, values):
            return False
    return True


def _in_steps(problem: Problem, region: Region, eta: Array, column: int, values: Array) -> bool:
    """Whether f depends on an input through a whole number alone, as an index into a table does."""

    def with_input(moved: Array) -> Array | None:
        rows = region.rows.copy()
        rows[:, column] = moved
        distinct, position = np.unique(rows, axis=0, return_inverse=True)
        found = problem.simulator.fresh().at(distinct, False).values(eta)
        return None if found is None else found.reshape(-1, len(distinct))[:, position].ravel()

    def unchanged(moved: Array) -> bool:
        found = with_input(moved)
        return found is not None and np.array_equal(found, values, equal_nan=True)

    given = region.rows[:, column]
    ignored = unchanged(np.full(len(given), given.min()))
    return not ignored and any(unchanged(whole(given)) for whole in (np.trunc, np.floor, np.round))
