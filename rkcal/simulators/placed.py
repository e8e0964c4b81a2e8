"""The simulator that an emulator from placed runs stands in for. It rules out the η that lie far from them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy.spatial.distance import cdist

from rkcal._feedback import warn
from rkcal._tables import Table
from rkcal.core import Array, Index, Mask
from rkcal.core.sites import Sites
from rkcal.priors.reading import Parameters
from rkcal.simulators.differences import Differences
from rkcal.simulators.fitted_emulator import locate
from rkcal.simulators.interface import DifferentiableResponse, Moments, Simulator, Tally
from rkcal.simulators.matching import Matching, match_columns, match_design
from rkcal.simulators.patchwork import Patchwork

RULED_OUT = "the emulator's runs are all far away, since emulate() placed them for other data or priors"
_NEAR_EDGE = 0.3  # of a piece's reach
_MANY_AT_EDGE, _MANY_BY_FAILURES = 0.02, 0.05  # shares of the posterior
_REMEMBERED = 5_000  # points, which is more than a sampler's batch usually has
_STEP = 1e-3  # of a patch's region, for the slope of its variance


@dataclass(frozen=True, eq=False)
class PlacedSimulator(Simulator):
    """A patchwork, tied to one calibration. Unless it `rules_out`, the prior's piece serves far from the runs."""

    kind: ClassVar[str | None] = "emulator"
    symbol: ClassVar[str] = "emulator(x; η)"
    uncertain: ClassVar[bool] = True
    placed: ClassVar[bool] = True

    patchwork: Patchwork
    matching: Matching
    rules_out: bool = True
    tally: Tally = field(default_factory=lambda: Tally(first=RULED_OUT))
    _latest: dict[bytes, tuple[int, float, Array]] = field(
        default_factory=dict
    )  # a sampler asks several times

    @classmethod
    def bind(
        cls,
        patchwork: Patchwork,
        parameters: Parameters,
        x: Table | None,
        y: Table,
        sites: Sites,
        quiet: bool,
    ) -> Self:
        """Refuse columns, rows or parameters that it lacks. Unless `quiet`, warn of wider priors."""
        matching = match_columns(patchwork.domain, parameters, x, y)
        for j in np.setdiff1d(np.arange(len(patchwork.eta)), patchwork.free):
            prior = parameters.priors.each[matching.parameters[j]]
            if not (prior.fixed and prior.median == patchwork.eta[j]):
                raise ValueError(
                    f"The emulator's runs all have {patchwork.domain.parameters[j]} = {patchwork.eta[j]:g}, so its "
                    "prior must be that number. To vary it, call emulate() again."
                )
        return cls(patchwork, match_design(patchwork.domain, parameters, x, y, sites, quiet))

    @cached_property
    def free(self) -> Index:
        """The indices in η of the parameters that the runs varied."""
        return self.matching.parameters[self.patchwork.free]

    def fresh(self) -> Self:
        return self

    def everywhere(self) -> Self:
        warn(
            "The runs of emulate() lie where the data put η, so over the rest of the prior its emulator is rough. "
            "Emulator.from_simulator spreads its runs over all of it."
        )
        return replace(self, rules_out=False)

    def starts(self, eta: Array) -> Array:
        free = np.vstack([piece.starts for piece in self.patchwork.pieces])
        starts = np.tile(eta, (len(free), 1))
        starts[:, self.free] = free
        return starts

    def at(self, rows: Array, needed: Mask | bool = True) -> "PlacedResponse":
        return PlacedResponse(self, self._columns(rows), needed)

    def _columns(self, rows: Array) -> Index:
        known = self.patchwork.domain.rows
        assert known is not None
        return (
            self.matching.outputs[:, None] * len(known) + locate(known, self.matching.own_rows(rows))
        ).ravel()

    def evaluated(self, etas: Array) -> list[tuple[int, float, Array]]:
        """For each η: the piece that serves it, that piece's v, and the means of all columns."""
        keys = [eta.tobytes() for eta in etas]
        found = [self._latest.get(key) for key in keys]
        if all(found):
            return [one for one in found if one]
        piece, variance = self.patchwork.locate(etas[:, self.free])
        means = self.patchwork.means(etas[:, self.free], piece)
        evaluated = list(zip(piece.tolist(), variance.tolist(), means, strict=True))
        if len(etas) > 1 or len(self._latest) > _REMEMBERED:
            self._latest.clear()
        self._latest.update(zip(keys, evaluated, strict=True))
        return evaluated

    def factor(self, eta: Array, columns: Index) -> Array:
        """B, where its error in these columns has the covariance BᵀB."""
        ((piece, variance, means),) = self.evaluated(eta[None])
        scales = variance**0.5 * np.nan_to_num(self.patchwork.stretch(means)[columns])
        return self.patchwork.error_factors[piece][:, columns] * scales

    def variance(self, eta: Array, rows: Array) -> Array:
        return np.sum(self.factor(eta, self._columns(rows)) ** 2, axis=0)

    def cross_covariance(self, eta: Array, left: Array, right: Array) -> Array:
        return self.factor(eta, self._columns(left)).T @ self.factor(eta, self._columns(right))

    def doubts(self, etas: Array) -> list[str]:
        patchwork, etas, found = self.patchwork, etas[:, self.free], list(self.patchwork.doubts)
        piece, variance = patchwork.locate(etas)
        at_edge = np.mean(variance > _NEAR_EDGE * np.array([one.reach for one in patchwork.pieces])[piece])
        if at_edge > _MANY_AT_EDGE:
            found.append(
                f"{at_edge:.0%} of the posterior lies at the edge of the emulator's runs, beyond which η is ruled out, "
                "so it may be cut short. Call emulate() on this very model, with a larger n_runs."
            )
        history, frame = patchwork.history, patchwork.pieces[0].patch.frame
        distances = cdist(*(frame.offsets(one) @ frame.extent for one in (etas, history.etas)))
        by_failures = np.mean(history.failed[distances.argmin(axis=1)])
        if by_failures > _MANY_BY_FAILURES:
            found.append(
                f"For {by_failures:.0%} of the posterior the nearest run is one that failed. The emulator fills in "
                "for f there, which is right only if those failures were accidents."
            )
        return found

    def state(self) -> dict[str, object]:
        return {"symbolic": False, "emulator": {"placed": self.patchwork.state()}}


class PlacedResponse(DifferentiableResponse):
    """Where η is ruled out it fails, but that is no fault of f, so it is not counted."""

    def __init__(self, simulator: PlacedSimulator, columns: Index, needed: Mask | bool) -> None:
        self._simulator = simulator
        self._patchwork = simulator.patchwork
        self._columns = columns
        self._rules_out = simulator.rules_out and needed is not False

    def values_at_each(self, etas: Array, size: int) -> Array:
        found, survey = np.full((len(etas), size), np.nan), len(self._patchwork.pieces) - 1
        for row, (piece, _, means) in zip(found, self._simulator.evaluated(etas), strict=True):
            if not (self._rules_out and piece == survey):
                row[:] = means[self._columns]
        return found

    def values(self, eta: Array) -> Array | None:
        values = self.values_at_each(eta[None], len(self._columns))[0]
        return None if np.isnan(values).all() else values

    def error_factor(self, eta: Array) -> Array:
        return self._simulator.factor(eta, self._columns)

    def covariance(self, eta: Array) -> Array:
        factor = self.error_factor(eta)
        return factor.T @ factor

    def _slopes(self, eta: Array) -> Array:
        """As (stacked value, η)."""
        ((piece, _, means),), free = self._simulator.evaluated(eta[None]), self._simulator.free
        of_features = self._patchwork.pieces[piece].patch.feature_slopes(eta[free])
        slopes = np.zeros((len(self._columns), len(eta)))
        on_own_scale = of_features @ self._patchwork.coefficients[piece][:, self._columns]
        slopes[:, free] = (on_own_scale * self._patchwork.stretch(means)[self._columns]).T
        return slopes

    def jacobian(self, eta: Array, values: Array, differences: Differences) -> Array:
        return self._slopes(eta)[:, differences.priors.free]

    def moments(self, eta: Array) -> Moments | None:
        values = self.values(eta)
        if values is None:
            return None

        def pullback(values_bar: Array, covariance_bar: Array) -> Array:
            """The covariance's share is small, and takes differences."""
            eta_bar = values_bar @ np.nan_to_num(self._slopes(eta))
            frame = self._patchwork.pieces[self._simulator.evaluated(eta[None])[0][0]].patch.frame
            steps = _STEP * frame.units / np.linalg.norm(frame.extent, axis=1)
            for index, size in zip(self._simulator.free, steps, strict=True):
                step = size * (np.arange(len(eta)) == index)
                change = self.covariance(eta + step) - self.covariance(eta - step)
                eta_bar[index] += np.sum(covariance_bar * change) / (2 * size)
            return eta_bar

        return Moments(values, self.covariance(eta), pullback)
