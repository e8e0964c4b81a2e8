"""Independent normal errors with a σ for each level of a category."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from rkcal.core import Array, Index
from rkcal.model.groups import grouping_column
from rkcal.model.hyperpriors import FLOOR
from rkcal.model.noise.interface import (
    NO_LEVEL,
    GraphTerm,
    HeldOut,
    NoiseParameter,
    RowErrors,
    SitePredictions,
    WorkingForm,
    WorkingForms,
)
from rkcal.model.noise.normal import NormalNoise
from rkcal.model.noise.request import ChosenNoise, OutputData
from rkcal.priors.groups import Per, Pooled, Scale
from rkcal.priors.joint import Joint
from rkcal.priors.prior import Prior
from rkcal.priors.reading import read_spreads

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

CENTRE, SPREAD = "sigma_centre", "sigma_spread"


@dataclass(frozen=True, eq=False)
class NoiseByLevel(NormalNoise):
    """Its parameters are each level's σ, and then, if those are pooled, their centre and spread."""

    column: Index  # of x, alone
    codes: Array  # of that column's levels
    level_of_row: Index  # for every row of y
    pooled: Index  # 1 or 0, alone

    kind = "normal by level"
    law = "ε ~ N(0, σ²), with a σ for each level"

    @classmethod
    def of(cls, data: OutputData) -> ChosenNoise:
        request: Per = data.sigma
        pooled = isinstance(request, Pooled)
        column = grouping_column(data.x, request.column, pooled, "sigma")
        assert data.x is not None
        category = data.x.categories[column]
        (level,) = (centre,) = data._replace(sigma=request.prior).sigma_prior().each
        spreads = read_spreads(request, centre, Scale(0) if centre.fixed else Scale.of(centre), "sigma")
        if pooled and centre.fixed:
            level = Prior.of("lognormal", np.log(centre.median), spreads[0].median).within(
                FLOOR * centre.median
            )
        level_of_row = category.levels(data.x.values[:, column])
        noise = cls(
            data.measured, np.array([column]), np.array(category.codes), level_of_row, np.array([int(pooled)])
        )
        return ChosenNoise(
            noise, Joint.of([*[level] * len(category), *([centre, *spreads] if pooled else [])])
        )

    @cached_property
    def level_of_site(self) -> Index:
        return np.searchsorted(self.codes, self.measured.inputs[:, self.column[0]])

    def _by_level(self, by_site: Array) -> Array:
        return np.bincount(self.level_of_site, by_site, len(self.codes)).astype(float)

    @cached_property
    def counts(self) -> Array:
        """The measurements of each level."""
        return self._by_level(self.replicates.weight)

    @cached_property
    def _pure_error(self) -> tuple[Array, Array]:
        """Each level's degrees of freedom and sum of squares."""
        return self._by_level(self.replicates.weight - 1), self._by_level(self.replicates.squares)

    @cached_property
    def parameters(self) -> tuple[NoiseParameter, ...]:  # type: ignore[override]
        (sigma,) = super().parameters
        levels = [sigma._replace(name=f"sigma[{level}]") for level in range(len(self.codes))]
        population = [sigma._replace(name=CENTRE), NoiseParameter(SPREAD, "its spread between levels", 1.0)]
        return (*levels, *(population if self.pooled[0] else []))

    def first_guess(self, size: float) -> Array:
        guess = np.full(len(self.parameters), super().first_guess(size)[0])
        if self.pooled[0]:
            guess[-1] = 1
        return guess

    def _variances(self, draws: Array, level: Array) -> Array:
        return draws[..., self.level_of_site] ** 2

    def working_form(self, values: Array, level: Array = NO_LEVEL) -> WorkingForm:
        covariance, within_sites = self.working_forms(values)
        return WorkingForm(covariance, float(within_sites))

    def working_forms(self, draws: Array, level: Array = NO_LEVEL) -> WorkingForms:
        freedom, squares = self._pure_error
        sigma = draws[..., : len(self.codes)]
        within_sites = -np.log(sigma) @ freedom - sigma**-2.0 @ squares / 2
        return WorkingForms(self._variances(draws, level) / self.replicates.weight, within_sites)

    def pullback(self, values: Array, covariance_bar: Array) -> Array:
        freedom, squares = self._pure_error
        sigma = values[: len(self.codes)]
        between_sites = 2 * sigma * self._by_level(covariance_bar / self.replicates.weight)
        return np.pad(between_sites + (squares / sigma**2 - freedom) / sigma, (0, len(values) - len(sigma)))

    def graph_term(self, values: "TensorVariable", level: "TensorVariable") -> GraphTerm:
        import pytensor.tensor as pt

        freedom, squares = self._pure_error
        by_level = values[: len(self.codes)] ** 2
        terms = freedom * pt.log(2 * np.pi * by_level) + squares / by_level
        within_sites = -(terms.sum() + np.log(self.replicates.weight).sum()) / 2
        return GraphTerm(
            by_level[self.level_of_site] / self.replicates.weight, [within_sites] if freedom.any() else []
        )

    def held_out(self, draws: Array, sites: SitePredictions, rows: slice, whole_sites: bool) -> HeldOut:
        return self._held_out(self.sd_at_data(draws, self.measured.rows[rows]) ** 2, sites, rows, whole_sites)

    def sd_at_data(self, draws: Array, rows: Index) -> Array:
        return draws[:, self.level_of_row[rows]]

    def sd_at_new(self, draws: Array) -> Array:
        raise ValueError("sigma differs between levels, so a new observation needs a level.")

    def row_errors(self, values: Array) -> RowErrors:
        rows = self.measured.rows
        return RowErrors(rows, self.measured.values, values[self.level_of_row[rows]])

    def doubts(self, values: Array, priors: Joint, suffix: str) -> list[str]:
        return []

    def given(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in ("column", "codes", "level_of_row", "pooled")}
