"""Errors that are not normal, or not fully seen, so that reality at the sites cannot be integrated out exactly.

A subclass gives the distribution of one row. The working form stands in for a site's rows with one normal
*pseudo-observation*, which has their slope and curvature near the fitted reality. `fit()` iterates that to a fixed
point, and `sample()` removes its error with `log_correction`.

`values` may have leading axes here, and `reality` is on the scale of the transform, with the rows last.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy.special import logsumexp, ndtri

from rkcal.core import Array, Index, Mask
from rkcal.model.measurements import Measurements
from rkcal.model.noise.interface import (
    NO_LEVEL,
    GraphTerm,
    HeldOut,
    Noise,
    RowErrors,
    SiteFit,
    SitePredictions,
    WorkingForm,
    WorkingForms,
)

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

# The rows of `LatentNoise.working`. Each has a number for each site.
_PSEUDO, _PRECISION, _MEAN, _SD, _SIGMA = range(5)

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_WEIGHTS /= _WEIGHTS.sum()
# For leaving out, where reality may be far less certain than one row: nodes in its own sds, and in the rows'.
_ABOUT_PREDICTION, _ABOUT_ROWS = np.linspace(-7, 7, 29), np.sinh(np.linspace(-4, 4, 33))
_NARROW = 0.4  # of the rows' width: a prediction that is no wider needs only `_NODES`
_EVEN_NODES = ndtri((np.arange(21) + 0.5) / 21)

_STEP, _RELATIVE_STEP = 0.02, 1e-4  # for differences: in reality, by a row's width; and in the parameters
_LEAST_CURVATURE = (
    1e-3  # over a row's squared width: a row that is censored far from reality has next to none
)
_RESOLVED = 1e-10  # of the working variance: what stands for none, once reality is given
_LEAST_TAIL = 1e-15
_BATCH_VALUES = 2_000_000


class Stage(Enum):
    """What the working form's variances are."""

    FIRST = auto()  # those of normal errors, with which the fit starts
    FITTED = auto()  # fixed at the last fit's. The parameters then enter only through the rows, as in EM.
    FOLLOWING = auto()  # the same, but in proportion to σ², which makes the better importance sampler
    RESOLVED = auto()  # next to none: the sites' means are replaced by draws of reality itself


@dataclass(frozen=True, eq=False)
class LatentNoise(Noise, ABC):
    """Its first parameter is σ, which is fixed at 1 if the noise has none."""

    # By row of y: −1 or +1 where the true reading is at or beyond the given one; and what multiplies σ.
    censoring: Index
    errors: Array
    # By site: the pseudo-observation and its precision, reality's fitted mean and sd, and that fit's σ.
    working: Array
    stage: Stage = Stage.FITTED

    independent = True
    latent = True

    @abstractmethod
    def log_pdf(self, y: Array, reality: Array, values: Array, errors: Array) -> Array: ...

    @abstractmethod
    def log_tail(self, y: Array, reality: Array, values: Array, errors: Array, side: Index) -> Array:
        """The log probability of y or anything beyond it, on the side −1 or +1."""

    @abstractmethod
    def distribution(
        self, reality: "TensorVariable", values: "TensorVariable", errors: Array
    ) -> "TensorVariable":
        """The PyMC distribution of rows."""

    @classmethod
    def started(cls, measured: Measurements, censoring: Index, errors: Array) -> Self:
        """From the measured rows' censoring and errors, with each site's weighted mean as its pseudo-observation."""
        by_row = np.zeros((2, measured.rows.max() + 1))
        by_row[:, measured.rows] = censoring, errors
        blank = cls(
            measured,
            by_row[0].astype(np.intp),
            by_row[1],
            np.zeros((5, measured.sites.max() + 1)),
            Stage.FIRST,
        )
        means, precisions = blank._naive
        blank.working[:, measured.sites] = means, precisions, means, 0 * means, 0 * means + 1
        return blank

    @property
    def observed(self) -> Array:
        """What `log_pdf` takes as y."""
        return self.measured.values

    @cached_property
    def widths(self) -> Array:
        """Roughly, how far reality can move before a row objects, if σ = 1."""
        return self.errors[self.measured.rows]

    @cached_property
    def _naive(self) -> tuple[Array, Array]:
        measured = self.measured
        precisions = measured.site_sums(self.widths**-2.0)
        return measured.site_sums(measured.values / self.widths**2) / precisions, precisions

    @cached_property
    def _own(self) -> Array:
        return self.working[:, self.measured.sites]

    @property
    def site_means(self) -> Array:
        return self._own[_PSEUDO]

    @property
    def censored(self) -> Index:
        return self.censoring[self.measured.rows]

    def log_rows(self, reality: Array, values: Array, rows: slice | Index = slice(None)) -> Array:
        """The log likelihood of each of these measured rows, given reality at each."""
        y, errors, side = self.observed[rows], self.errors[self.measured.rows[rows]], self.censored[rows]
        found = self.log_pdf(y, reality, values, errors)
        if side.any():
            cut = np.flatnonzero(side)
            at_cut = np.broadcast_to(reality, (*reality.shape[:-1], len(y)))[..., cut]
            found[..., cut] = self.log_tail(y[cut], at_cut, values, errors[cut], side[cut])
        return found

    def log_sites(self, reality: Array, draws: Array, level: Array) -> Array:
        by_row = self.log_rows(reality[:, self.measured.site_of_row], draws)
        return np.array([self.measured.site_sums(one) for one in by_row])

    def log_correction(self, reality: Array, draws: Array) -> Array:
        """The rows' log likelihood less the pseudo-observations', for reality as (draw or 1, trial, site)."""
        site, found = self.measured.site_of_row, np.empty((len(draws), reality.shape[1]))
        step = max(_BATCH_VALUES // (reality.shape[1] * len(site)), 1)
        for start in range(0, len(draws), step):
            part = slice(start, start + step)
            own, variances = reality[part] if len(reality) > 1 else reality, self.variances(draws[part])
            squares = np.einsum("...ts,...s->...t", (own - self.site_means) ** 2, 1 / variances)
            pseudo = -(np.log(variances).sum(axis=1, keepdims=True) + squares) / 2
            found[part] = self.log_rows(own[..., site], draws[part, None]).sum(axis=2) - pseudo
        return found

    def _within_sites(self, draws: Array) -> Array:
        if (
            self.stage is Stage.FITTED
        ):  # the mean correction, which makes the working form right to first order
            nodes = self._own[_MEAN] + np.outer(_NODES, self._own[_SD])
            return self.log_correction(nodes[None], draws) @ _WEIGHTS
        if self.stage is not Stage.FIRST:
            return np.zeros(len(draws))
        measured, sigma = self.measured, draws[:, 0]
        scatter = (measured.values - self.site_means[measured.site_of_row]) / self.widths
        return (len(measured.sites) - len(scatter)) * np.log(sigma) - scatter @ scatter / (2 * sigma**2)

    def variances(self, draws: Array) -> Array:
        """Of the sites' means."""
        ratio = draws[:, :1] / self._own[_SIGMA]
        factor = {Stage.FITTED: ratio**0, Stage.RESOLVED: _RESOLVED * ratio**0}.get(self.stage, ratio**2)
        return factor / self._own[_PRECISION]

    def working_form(self, values: Array, level: Array = NO_LEVEL) -> WorkingForm:
        covariance, within_sites = self.working_forms(values[None])
        return WorkingForm(covariance[0], float(within_sites[0]))

    def working_forms(self, draws: Array, level: Array = NO_LEVEL) -> WorkingForms:
        return WorkingForms(self.variances(draws), self._within_sites(draws))

    def pullback(self, values: Array, covariance_bar: Array) -> Array:
        steps = _RELATIVE_STEP * np.diag(values)
        variances, within_sites = self.working_forms(np.vstack([values + steps, values - steps]))
        above, below = np.split(variances @ covariance_bar + within_sites, 2)
        return (above - below) / (2 * steps.diagonal())

    def _slopes_and_curvatures(self, values: Array, mean: Array, sd: Array) -> tuple[Array, Array]:
        """Of each row's log likelihood, averaged over a reality with this mean and sd at each site."""
        widths = values[0] * self.widths
        nodes = (mean + np.outer(_NODES, sd))[:, self.measured.site_of_row]
        below, at, above = (self.log_rows(nodes + side * _STEP * widths, values) for side in (-1, 0, 1))
        slopes = (above - below) / (2 * _STEP * widths)
        curvatures = self.curvatures((2 * at - above - below) / (_STEP * widths) ** 2, nodes, values)
        return _WEIGHTS @ slopes, np.fmax(_WEIGHTS @ curvatures, _LEAST_CURVATURE / widths**2)

    def curvatures(self, exact: Array, reality: Array, values: Array) -> Array:
        """The precision that each row gets. A noise whose `exact` curvature can be negative must override this."""
        return exact

    def refined(self, values: Array, fit: SiteFit) -> Self:
        mean, sd = fit.mean, np.sqrt(fit.variance)
        slopes, precisions = map(self.measured.site_sums, self._slopes_and_curvatures(values, mean, sd))
        working = self.working.copy()
        working[:, self.measured.sites] = mean + slopes / precisions, precisions, mean, sd, 0 * sd + values[0]
        return replace(self, working=working, stage=Stage.FITTED)

    def anew(self, measured: Measurements) -> Self:
        started = self.started(measured, self.censoring[measured.rows], self.errors[measured.rows])
        return replace(started, censoring=self.censoring, errors=self.errors)

    def suited_like(self, other: Self, level: Array) -> Self:
        working = self.working.copy()
        working[:, other.measured.sites] = other._own
        return replace(self, working=working)

    def given_reality(self) -> Self:
        return replace(self, stage=Stage.RESOLVED)

    def following_sigma(self) -> Self:
        return replace(self, stage=Stage.FOLLOWING)

    def graph_term(self, values: "TensorVariable", level: "TensorVariable") -> GraphTerm:
        return GraphTerm((values[0] / self._own[_SIGMA]) ** 2 / self._own[_PRECISION], [])

    def observe(self, name: str, reality: "TensorVariable", values: "TensorVariable") -> None:
        """Add the rows to the `pm.Model` that is being built, given reality at the sites."""
        import pymc as pm

        measured, y = self.measured, self.observed

        def of_rows(side: int) -> tuple[Array, "TensorVariable", "TensorVariable", Array]:
            rows = np.flatnonzero(self.censored == side)
            return y[rows], reality[measured.site_of_row[rows]], values, self.errors[measured.rows[rows]]

        observed, at_rows, _, errors = of_rows(0)
        pm.modelcontext(None).register_rv(self.distribution(at_rows, values, errors), name, observed=observed)
        tails = [self.graph_tail(*of_rows(side), side).sum() for side in (-1, 1) if side in self.censored]
        if tails:
            pm.Potential(f"{name}_censored", sum(tails))

    @abstractmethod
    def graph_tail(
        self, y: Array, reality: "TensorVariable", values: "TensorVariable", errors: Array, side: int
    ) -> "TensorVariable":
        """`log_tail` in PyTensor."""

    def held_out(self, draws: Array, sites: SitePredictions, rows: slice, whole_sites: bool) -> HeldOut:
        """Its `mean` and `sd` are reality's."""
        measured = self.measured
        wanted = np.arange(len(measured.rows))[rows]
        of_row, counts = measured.site_of_row[wanted], np.bincount(measured.site_of_row)
        mean = sites.mean[:, of_row]
        sd = np.sqrt(np.maximum(sites.variance[:, of_row] - self.variances(draws)[:, of_row], 0))
        log_density, alone = np.empty(mean.shape), counts[of_row] == 1
        log_density[:, alone] = self.log_predictive(draws, mean[:, alone], sd[:, alone], wanted[alone])
        by_site, ends = np.argsort(measured.site_of_row, kind="stable"), np.cumsum(counts)
        for site, first in zip(*np.unique(of_row, return_index=True), strict=True):
            if counts[site] == 1:
                continue
            own = by_site[ends[site] - counts[site] : ends[site]]
            narrow = self._is_narrow(draws, sd[:, [first]], own[:1])[0]
            rule = self._quadrature(draws, mean[:, [first]], sd[:, [first]], own[:1], narrow)
            nodes, log_weights = (one[..., 0] for one in rule)
            of_all = log_weights + sum(
                self.log_rows(nodes[..., None], draws[:, None], own[[i]])[..., 0] for i in range(len(own))
            )
            for row in own[(own >= wanted[0]) & (own <= wanted[-1])]:
                of_rest = log_weights
                if not whole_sites:
                    of_rest = (
                        of_all - self.log_rows(nodes[..., None], draws[:, None], np.array([row]))[..., 0]
                    )
                total = logsumexp(of_rest, axis=1)
                weights, column = np.exp(of_rest - total[:, None]), row - wanted[0]
                mean[:, column] = np.sum(weights * nodes, axis=1)
                sd[:, column] = np.sqrt(np.sum(weights * (nodes - mean[:, [column]]) ** 2, axis=1))
                log_density[:, column] = logsumexp(of_all, axis=1) - total
        return HeldOut(mean, sd, log_density, self.sd_at_data(draws, measured.rows[rows]))

    def log_predictive(self, draws: Array, mean: Array, sd: Array, rows: Index) -> Array:
        """The log likelihood of each of these measured rows, as (draw, row), where reality is normal."""
        found = np.empty(mean.shape)
        is_narrow = self._is_narrow(draws, sd, rows)
        for narrow, count in ((True, len(_NODES)), (False, len(_ABOUT_PREDICTION) + len(_ABOUT_ROWS))):
            alike, step = np.flatnonzero(is_narrow == narrow), max(_BATCH_VALUES // (count * len(draws)), 1)
            for part in (alike[start : start + step] for start in range(0, len(alike), step)):
                nodes, log_weights = self._quadrature(draws, mean[:, part], sd[:, part], rows[part], narrow)
                terms = log_weights + self.log_rows(nodes, draws[:, None], rows[part])
                found[:, part] = logsumexp(terms, axis=1) - logsumexp(log_weights, axis=1)
        return found

    def _site_widths(self, draws: Array, rows: Index) -> Array:
        return draws[:, :1] * self._naive[1][self.measured.site_of_row[rows]] ** -0.5

    def _is_narrow(self, draws: Array, sd: Array, rows: Index) -> Mask:
        return np.quantile(sd / self._site_widths(draws, rows), 0.99, axis=0) < _NARROW

    def _quadrature(
        self, draws: Array, mean: Array, sd: Array, rows: Index, narrow: bool
    ) -> tuple[Array, Array]:
        """Nodes and log weights that broadcast to (draw, node, row), for a normal reality at each row's site."""
        mean, sd = mean[:, None], sd[:, None]
        if narrow:
            return mean + sd * _NODES[:, None], np.log(_WEIGHTS)[None, :, None]
        width = self._site_widths(draws, rows)[:, None]
        sd = np.maximum(sd, _STEP * width)
        about_rows = self._naive[0][self.measured.site_of_row[rows]] + width * _ABOUT_ROWS[:, None]
        nodes = np.sort(np.hstack([mean + sd * _ABOUT_PREDICTION[:, None], about_rows]), axis=1)
        spacing = np.maximum(np.gradient(nodes, axis=1), np.finfo(float).tiny)
        return nodes, np.log(spacing) - ((nodes - mean) / sd) ** 2 / 2

    def _below(self, reality: Array, values: Array, rows: slice | Index, share: Array | float) -> Array:
        """The probability of a lower reading, plus this `share` of that of the reading itself, or of its tail."""
        y, errors, side = self.observed[rows], self.errors[self.measured.rows[rows]], self.censored[rows]
        at_most, at_least = (
            np.exp(self.log_tail(y, reality, values, errors, 0 * side + one)) for one in (-1, 1)
        )
        lowest, highest = np.where(side < 0, 0, 1 - at_least), np.where(side > 0, 1, at_most)
        return lowest + share * (highest - lowest)

    def below(self, held_out: HeldOut, draws: Array, rows: slice | Index) -> Array:
        each = (self._below(held_out.mean + node * held_out.sd, draws, rows, 0.5) for node in _EVEN_NODES)
        return sum(each, np.zeros(1)) / len(_EVEN_NODES)

    def row_errors(self, values: Array) -> RowErrors:
        """Randomised quantile residuals about the fitted reality (Dunn and Smyth 1996), as normal measurements."""
        site, fitted = self.measured.site_of_row, self._own[_MEAN]
        curvatures = self._slopes_and_curvatures(values, fitted, self._own[_SD])[1]
        # The rows of a site share its working precision, so that they agree with the covariance.
        sd = np.sqrt(
            (self.measured.site_sums(curvatures) * self.variances(values[None])[0])[site] / curvatures
        )
        shares = np.random.default_rng(0).random(len(site))
        below = np.clip(self._below(fitted[site], values, slice(None), shares), _LEAST_TAIL, 1 - _LEAST_TAIL)
        return RowErrors(self.measured.rows, fitted[site] + sd * ndtri(below), sd)

    def given(self) -> dict[str, Array]:
        return {"censoring": self.censoring, "errors": self.errors}  # type: ignore[dict-item]

    def state(self) -> dict[str, Array]:
        return self.given() | {"working": self.working}
