"""A calibration after input validation: the data reduced to sites, and every unknown in one vector v."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from rkcal._tables import Table
from rkcal.core import Array, Index, Mask
from rkcal.core.kernels import Kernel
from rkcal.core.sites import Sites, find_sites
from rkcal.core.transforms import Transform, by_output
from rkcal.model.constraints import Constraint, Scaled
from rkcal.model.discrepancy import Process
from rkcal.model.groups import Population
from rkcal.model.layout import Layout, OutputIndices, Stacking, spans
from rkcal.model.measurements import Measurements
from rkcal.model.noise.by_level import NoiseByLevel
from rkcal.model.noise.interface import NO_LEVEL, Noise
from rkcal.model.structured import Structure, is_extensible
from rkcal.model.trend import Trend
from rkcal.priors.groups import Scale
from rkcal.priors.joint import Joint
from rkcal.priors.reading import Parameters
from rkcal.simulators.interface import NO_COVARIANCE, Probes, Response, Simulator
from rkcal.solvers.choice import FEW_SITES

_EXACT_DATA_SD = 1e-4  # of an output's sd: it stands for the noise of data that have none


class DiscrepancyOptions(NamedTuple):
    """The user's arguments about the discrepancy."""

    form: str | None  # "rational", "stationary" or None
    constraint: str | None
    kernel: Kernel
    nugget: float
    floor: float


@dataclass(frozen=True, eq=False)
class Output:
    """One column of y."""

    column: int
    name: str
    noise: Noise
    indices: OutputIndices  # of its parameters in v
    stacked: Index  # of its sites in a stacked vector

    @property
    def measured(self) -> Measurements:
        return self.noise.measured

    def level(self, values: Array) -> Array:
        """Its part of f's stacked values, along the last axis, if they are given and its noise uses them."""
        return values[..., self.stacked] if values.size and self.noise.uses_level else NO_LEVEL


@dataclass(frozen=True, eq=False)
class Block:
    """Outputs whose errors are correlated: all of them if the problem is `coupled`, else each alone."""

    outputs: tuple[Output, ...]
    spans: list[slice]  # where each output lies in the block
    stacked: Index  # where the block lies in a stacked vector
    basis: Array  # of the trend that is integrated out, if any
    beta: Index  # that trend's indices in v

    def square(self, covariance: Array) -> Array:
        """The block's part of the covariance of a stacked vector."""
        return covariance[np.ix_(self.stacked, self.stacked)]


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything that defines a posterior. It never changes, so all that follows from it is cached."""

    x: Table | None
    y: Table
    sites: Sites
    parameters: Parameters
    simulator: Simulator
    trend: Trend
    discrepancy: DiscrepancyOptions
    processes: dict[int, Process]  # by column; empty without a discrepancy
    noises: tuple[Noise, ...]
    priors: Joint  # of v
    transforms: tuple[Transform, ...]  # of each output. All values but those of `y` are on their scales.
    shares_sigma: bool

    def __getstate__(self) -> dict[str, object]:
        """Leave out what is cached, which may hold closures."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def fresh(self) -> Self:
        """A copy that remembers nothing of f, whose globals may have changed."""
        return replace(self, simulator=self.simulator.fresh())

    @cached_property
    def layout(self) -> Layout:
        return Layout.of(
            self.priors,
            n_eta=len(self.parameters.priors),
            n_terms=len(self.trend.terms),
            n_lengths=len(self.sites.active) if self.processes else 0,
            noise_names=[noise.names for noise in self.noises],
            shares_sigma=self.shares_sigma,
            integrate=not self.grouped,
        )

    @property
    def grouped(self) -> bool:
        """Whether η or σ has a value for each level of some column."""
        return bool(self.parameters.groupings) or isinstance(self.noises[0], NoiseByLevel)

    @cached_property
    def populations(self) -> list[Population]:
        """Those of the pooled η, and then those of each output's pooled σ."""
        names, each = self.parameters.names, self.priors.each
        pooled = [grouping for grouping in self.parameters.groupings if grouping.pooled]
        found = [
            Population(
                names[one.centre], one.column, one.levels, one.centre, spread, Scale.of(each[one.levels[0]])
            )
            for one, spread in zip(pooled, self.layout.spreads.tolist(), strict=True)
        ]
        for output in self.outputs:
            if isinstance(output.noise, NoiseByLevel) and output.noise.pooled[0]:
                name = f"sigma[{output.name}]" if len(self.outputs) > 1 else "sigma"
                levels, (centre, spread) = output.indices.noise[:-2], output.indices.noise[-2:].tolist()
                column = int(output.noise.column[0])
                found.append(Population(name, column, levels, centre, spread, Scale.of(each[levels[0]])))
        return found

    @cached_property
    def stacking(self) -> Stacking:
        """The order of values on the sites."""
        return Stacking(len(self.noises), len(self.sites.rows))

    @cached_property
    def outputs(self) -> tuple[Output, ...]:
        return tuple(
            Output(column, name, noise, indices, self.stacking.of(column, noise.measured.sites))
            for column, (name, noise, indices) in enumerate(
                zip(self.y.names, self.noises, self.layout.outputs, strict=True)
            )
        )

    @cached_property
    def between_outputs(self) -> Array:
        """The covariance of the noise between different outputs, over stacked values; of size 0 if there is none."""
        parts = [noise.with_other_outputs for noise in self.noises]
        if not any(part.size for part in parts):
            return NO_COVARIANCE
        covariance, measured = np.zeros((self.stacking.size,) * 2), np.flatnonzero(self.observed)
        for output, part in zip(self.outputs, parts, strict=True):
            if part.size:
                covariance[np.ix_(output.stacked, measured)] = part
        return covariance

    @property
    def coupled(self) -> bool:
        """Whether an emulator's error, or a known covariance, ties the outputs together."""
        return self.simulator.uncertain or self.between_outputs.size > 0

    @cached_property
    def uses_level(self) -> bool:
        return any(noise.uses_level for noise in self.noises)

    @property
    def varies_with_eta(self) -> bool:
        """Whether the covariance of the data does."""
        return self.simulator.uncertain or self.uses_level

    @cached_property
    def latent(self) -> bool:
        return any(noise.latent for noise in self.noises)

    @property
    def refines_noise(self) -> bool:
        """Whether a noise's working form depends on the fit."""
        return self.latent or self.uses_level

    @cached_property
    def given_reality(self) -> Self:
        """The problem in which the latent outputs' `means` stand for exact draws of reality."""
        return (
            replace(self, noises=tuple(noise.given_reality() for noise in self.noises))
            if self.latent
            else self
        )

    @cached_property
    def following_sigma(self) -> Self:
        return replace(self, noises=tuple(noise.following_sigma() for noise in self.noises))

    @cached_property
    def blocks(self) -> list[Block]:
        groups = [self.outputs] if self.coupled else [(output,) for output in self.outputs]
        terms = slice(None if len(self.layout.integrated) else 0)
        return [
            Block(
                outputs=group,
                spans=spans(len(output.stacked) for output in group),
                stacked=np.concatenate([output.stacked for output in group]),
                basis=block_diag(*(self.basis[output.measured.sites, terms] for output in group)),
                beta=np.concatenate([output.indices.beta[terms] for output in group]),
            )
            for group in groups
        ]

    @property
    def matrix_size(self) -> int:
        """The side of the largest matrix to factorise."""
        dense = self.processes or self.coupled or not all(noise.independent for noise in self.noises)
        return max(len(block.stacked) for block in self.blocks) if dense else 0

    @cached_property
    def structure(self) -> Structure:
        """That which all the outputs have, if there are enough sites for it to matter."""
        if self.matrix_size <= FEW_SITES:
            return Structure.NEVER
        found = min(
            Structure.of(self.processes.get(one.column), one.noise, self.sites) for one in self.outputs
        )
        if not self.coupled:
            return found
        of_low_rank = self.simulator.untransformed.placed and len(self.outputs) == 1
        return found if of_low_rank and found is Structure.ALWAYS else Structure.NEVER

    @property
    def extends_cheaply(self) -> bool:
        """Whether predictions need no matrix between the sites and the new rows."""
        if self.simulator.uncertain:
            return False
        always = self.structure is Structure.ALWAYS
        return not self.processes or (always and all(map(is_extensible, self.processes.values())))

    @property
    def inputs(self) -> list[str]:
        """The names of the inputs that the discrepancy varies with."""
        return [] if self.x is None else [self.x.names[j] for j in self.sites.active]

    @cached_property
    def start(self) -> Array:
        """v at the priors' medians, with any β that is integrated out at zero."""
        v = self.priors.median.copy()
        v[self.layout.integrated] = 0
        return np.clip(v, *self.priors.bounds)

    @cached_property
    def means(self) -> Array:
        """The sites' mean measurements, stacked; NaN where nothing was measured."""
        means = np.full(self.stacking.size, np.nan)
        for output in self.outputs:
            means[output.stacked] = output.noise.site_means
        return means

    @cached_property
    def observed(self) -> Mask:
        return np.isfinite(self.means)

    @cached_property
    def scales(self) -> list[float]:
        """Each output's sd."""
        return [noise.measured.scale for noise in self.noises]

    @cached_property
    def response(self) -> Response:
        """f on the sites."""
        return self.simulator.at(self.sites.rows, self.observed)

    def f(self, v: Array) -> Array | None:
        """f's stacked values on the sites at v's η; None where it fails."""
        return self.response.values(v[self.layout.eta])

    def f_covariance(self, v: Array) -> Array:
        """The covariance of f's own error, plus the noise's between outputs. Its size is 0 unless `coupled`.

        Where there is a `structure`, it is not the matrix but its factor B, of BᵀB.
        """
        if self.structure and self.coupled:
            return self.response.error_factor(v[self.layout.eta])
        own, between = self.response.covariance(v[self.layout.eta]), self.between_outputs
        return own + between if own.size and between.size else max(own, between, key=np.size)

    @cached_property
    def basis(self) -> Array:
        """The trend's working basis on the sites."""
        return self.trend.basis(self.sites.rows)

    def trend_at(self, basis: Array, v: Array) -> Array:
        """The stacked trend on the rows of `basis`. v may have leading axes."""
        return (v[..., self.layout.beta] @ basis.T).reshape(*v.shape[:-1], len(self.outputs) * len(basis))

    def trend_slopes(self, basis: Array, indices: Index) -> Array:
        """The derivative of that with respect to these elements of v, with a column for each."""
        columns = [self.trend_at(basis, unit) for unit in np.eye(self.layout.size)[indices]]
        return np.reshape(columns, (len(indices), len(self.outputs) * len(basis))).T

    def residual(self, v: Array, values: Array) -> Array:
        """The sites' means less f's `values` and v's trend. Both may have leading axes."""
        residual = self.means - values
        if self.trend.terms:
            residual -= self.trend_at(self.basis, v)
        return residual

    def probes(self, etas: Array, v: Array) -> Probes:
        """The distinct `etas`, with the noise that the parameters `v` give."""
        noise_sd = np.full(self.stacking.size, np.nan)
        for output in self.outputs:
            sd = np.sqrt(output.noise.working_form(v[output.indices.noise]).variances)
            noise_sd[output.stacked] = np.where(sd > 0, sd, _EXACT_DATA_SD * output.measured.scale)
        measured = by_output([one.inverse for one in self.transforms], self.means)
        noise_sd /= by_output([one.slope for one in self.transforms], measured)
        return Probes(np.unique(etas, axis=0), measured, noise_sd)

    def thinned(self, most: int) -> Self:
        """A random subset of the sites. Unlike an even one, it keeps the close pairs that tell σ from δ."""
        if self.between_outputs.size:
            return self
        noises, processes = list(self.noises), dict(self.processes)
        for column, process in self.processes.items():
            count = len(process.site_of_value)
            if count > most:
                keep = np.sort(np.random.default_rng(0).choice(count, most, replace=False))
                processes[column] = process.for_values(keep)
                noises[column] = replace(noises[column], measured=noises[column].measured.at_sites(keep))
        return replace(self, noises=tuple(noises), processes=processes)

    def title(self) -> str:
        form, constraint = self.discrepancy.form, self.discrepancy.constraint
        if form is None:
            return "No discrepancy"
        if self.simulator.kind is None:
            name = "Rational kriging" if form == "rational" else "Ordinary kriging"
        else:
            name = "RK-KOH" if form == "rational" else "KOH"
        return f"{name}, {constraint}" if constraint else name


def build_processes(
    options: DiscrepancyOptions, sites: Sites, noises: tuple[Noise, ...]
) -> dict[int, Process]:
    """Each output's discrepancy. An orthogonal constraint depends on η, so it is set when inference starts."""
    if options.form is None:
        return {}
    own = find_sites(sites.rows[:, sites.active], categorical=sites.categorical, exact=sites.exact)
    whole = Process(
        kernel=options.kernel,
        points=(own.rows - sites.low) / sites.span,
        categorical=sites.categorical,
        n_sites=len(own.rows),
        site_of_value=own.of_row,
        floor=options.floor,
        rational=options.form == "rational",
        nugget=options.nugget,
        constraint=Scaled() if options.constraint == "scaled" else Constraint(),
    )
    return {column: whole.for_values(noise.measured.sites) for column, noise in enumerate(noises)}
