"""A calibration after the door: data reduced to sites, and every unknown in one vector.

That vector, v, holds η and then, for each output, β, θ, τ and σ, all in the user's units and fixed ones
included. Values of f on the sites travel as one flat vector too, output after output.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from rkcal._tables import Table
from rkcal.calibration.trend import Trend
from rkcal.core import Array, Index
from rkcal.core.kernels import Kernel
from rkcal.core.process import Process
from rkcal.core.sites import Sites
from rkcal.priors.joint import Joint
from rkcal.priors.reading import Parameters


@dataclass(frozen=True, eq=False)
class Output:
    """One column of y. Each row's noise variance is σ²/weight, so known errors have σ = 1."""

    column: int
    rows: Index  # where it was measured
    weight: Array
    sites: Index  # the sites of those rows
    of_row: Index  # each row's place among these sites
    means: Array
    site_weight: Array
    spare: float  # rows less sites
    scatter: float  # the weighted sum of squares about the sites' means
    scale: float
    process: Process | None
    beta: slice  # places in v
    theta: slice

    @property
    def tau(self) -> int:
        return self.theta.stop

    @property
    def sigma(self) -> int:
        return self.theta.stop + 1

    def replicates(self, sigma: float) -> tuple[float, float]:
        """The log density of the scatter about the sites' means, and its slope in σ."""
        if sigma == 0:
            return 0.0, 0.0
        ratio = self.scatter / sigma**2
        return -self.spare * np.log(sigma) - ratio / 2, (ratio - self.spare) / sigma


@dataclass(frozen=True, eq=False)
class Block:
    """Outputs whose errors are correlated: all of them under an emulator, else each alone."""

    outputs: tuple[Output, ...]
    index: Index  # their observed places in the flat vector
    basis: Array  # of the trend that is integrated out, if any
    beta: Index  # its places in v

    @cached_property
    def square(self) -> Any:
        """Its places in a covariance of the flat vector."""
        return np.ix_(self.index, self.index)


@dataclass(frozen=True, eq=False)
class Problem:
    x: Table | None
    y: Table
    errors: Array | None  # known errors, in the shape of y; NaN for outputs without
    sites: Sites
    parameters: Parameters
    simulator: Any  # a `Function`, an `Emulated`, or None
    trend: Trend
    basis: Array  # the trend's, on the sites
    discrepancy: str | None
    constraint: str | None
    kernel: Kernel
    nugget: float
    priors: Joint
    outputs: tuple[Output, ...]

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def fresh(self) -> "Problem":
        """A copy that remembers nothing of f, whose globals may have changed."""
        return replace(self, simulator=self.simulator and self.simulator.fresh())

    @property
    def q(self) -> int:
        return len(self.parameters.priors)

    @property
    def emulated(self) -> bool:
        return hasattr(self.simulator, "moments")

    @property
    def size(self) -> int:
        """The side of the largest matrix to factorise."""
        return max(len(block.index) for block in self.blocks) if self.discrepancy or self.emulated else 0

    @property
    def inputs(self) -> list[str]:
        """The names of the inputs that vary."""
        return [self.x.names[j] for j in self.sites.active] if self.x else []

    @cached_property
    def integrated(self) -> Index:
        """The places in v of β, if its prior is flat."""
        beta = np.r_[tuple(output.beta for output in self.outputs)].astype(np.intp)
        return beta if all(self.priors.each[i].family == "flat" for i in beta) else beta[:0]

    @cached_property
    def hyper(self) -> Index:
        """The places of the free θ, τ and σ."""
        places = np.r_[tuple(slice(output.theta.start, output.sigma + 1) for output in self.outputs)]
        return np.intersect1d(self.priors.free, places)

    @cached_property
    def searched(self) -> Index:
        """The places of the free η, and of any free β that is not integrated out."""
        return np.setdiff1d(self.priors.free, np.concatenate([self.hyper, self.integrated]))

    @cached_property
    def start(self) -> Array:
        v = self.priors.median.copy()
        v[self.integrated] = 0
        return np.clip(v, *self.priors.bounds)

    @cached_property
    def blocks(self) -> list[Block]:
        n, terms = len(self.sites.rows), self.basis.shape[1] if len(self.integrated) else 0
        groups = [self.outputs] if self.emulated else [(output,) for output in self.outputs]
        return [
            Block(
                group,
                np.concatenate([output.column * n + output.sites for output in group]),
                block_diag(*(self.basis[output.sites, :terms] for output in group)),
                np.concatenate([output.beta.start + np.arange(terms) for output in group]),
            )
            for group in groups
        ]

    @cached_property
    def means(self) -> Array:
        """The sites' means as a flat vector, NaN where nothing was measured."""
        means = np.full((len(self.outputs), len(self.sites.rows)), np.nan)
        for output in self.outputs:
            means[output.column, output.sites] = output.means
        return means.ravel()

    @cached_property
    def f(self) -> Callable[[Array], Array | None]:
        """f on the sites."""
        if self.emulated:
            return lambda eta: self.moments.tangent(eta)[0]
        return self.f_at(self.sites.rows, np.isfinite(self.means).reshape(len(self.outputs), -1).T)

    @cached_property
    def moments(self) -> Any:
        """An emulator's `Moments` on the sites."""
        return self.simulator.moments(self.sites.rows)

    def extra(self, v: Array) -> Array | None:
        """The covariance that an emulator adds to the flat vector."""
        return self.moments(v[: self.q], reverse=False)[1] if self.emulated else None

    def f_at(self, rows: Array, needed: Any = ...) -> Callable[[Array], Array | None]:
        """From η to a flat vector of f's values on these rows, or None where f fails."""
        if self.simulator is None:
            return lambda eta: np.zeros(len(self.outputs) * len(rows))
        call = self.simulator.at(rows, needed)
        return lambda eta: None if (values := call(eta)) is None else values.T.ravel()

    def trend_at(self, basis: Array, v: Array) -> Array:
        return np.concatenate([basis @ v[output.beta] for output in self.outputs])

    def trend_slopes(self, basis: Array, places: Index) -> Array:
        """The derivative of a flat vector of the trend with respect to these places in v."""
        return np.column_stack(
            [np.empty((len(self.outputs) * len(basis), 0))]
            + [self.trend_at(basis, np.eye(1, len(self.priors), i)[0]) for i in places]
        )

    def thinned(self, most: int) -> "Problem":
        """A random subset of the sites. Unlike an even one, it keeps the close pairs that tell σ from δ."""
        outputs = []
        for output in self.outputs:
            process, n = output.process, len(output.sites)
            if process is not None and n > most:
                keep = np.sort(np.random.default_rng(0).choice(n, most, replace=False))
                points = np.concatenate([process.points[keep], process.points[n:]])
                kept = {name: getattr(output, name)[keep] for name in ("sites", "means", "site_weight")}
                output = replace(output, process=replace(process, points=points, n=most), **kept)
            outputs.append(output)
        return replace(self, outputs=tuple(outputs))

    def title(self) -> str:
        name = {"rational": "RK-KOH", "stationary": "KOH", None: "No discrepancy"}[self.discrepancy]
        if self.simulator is None and self.discrepancy:
            name = "Rational kriging" if self.discrepancy == "rational" else "Ordinary kriging"
        return f"{name}, {self.constraint}" if self.constraint else name


def scale_of(values: Array) -> float:
    """sd(y); where that is zero but for rounding, |y|, or 1."""
    size = float(np.abs(values).max())
    sd = float(np.std(values))
    return sd if sd > 1e-14 * size else size or 1.0


def reduce_outputs(
    y: Table, errors: Array | None, sites: Sites, q: int, terms: int, process: Process | None
) -> tuple[Output, ...]:
    """Reduce each column to its sites. `process` is the discrepancy on all of them."""
    outputs, start = [], q
    p = 0 if process is None else len(sites.active)
    for column, values in enumerate(y.values.T):
        rows = np.flatnonzero(~np.isnan(values))
        values, scale = values[rows], scale_of(values[rows])
        weight = np.ones(len(rows))
        if errors is not None and not np.isnan(errors[rows, column]).any():
            weight = np.maximum(errors[rows, column], 1e-9 * scale) ** -2.0
        seen, first, of_row = np.unique(sites.of_row[rows], return_index=True, return_inverse=True)
        total = np.bincount(of_row, weight).astype(float)
        means = values[first] + np.bincount(of_row, weight * (values - values[first][of_row])) / total
        scatter = float(weight @ (values - means[of_row]) ** 2)
        own = process and replace(process, points=process.points[seen], n=len(seen))
        beta, theta = slice(start, start + terms), slice(start + terms, start + terms + p)
        spare = float(len(rows) - len(seen))
        outputs.append(
            Output(column, rows, weight, seen, of_row, means, total, spare, scatter, scale, own, beta, theta)
        )
        start = theta.stop + 2
    return tuple(outputs)
