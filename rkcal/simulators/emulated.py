"""The simulator that an emulator stands in for."""

from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np

from rkcal._tables import Table
from rkcal.core import Array, Mask
from rkcal.core.sites import Sites
from rkcal.priors.reading import Parameters
from rkcal.simulators.emulated_response import EmulatedResponse, Stacking
from rkcal.simulators.fitted_emulator import LARGEST_SD, FittedEmulator, locate
from rkcal.simulators.interface import Simulator, Tally
from rkcal.simulators.matching import Matching, match_design

# A cross-covariance is cut out of joint ones, whose size is squared, so new rows are taken in blocks.
_LEAST_BLOCK = 200


@dataclass(frozen=True, eq=False)
class EmulatedSimulator(Simulator):
    """A fitted emulator, tied to one calibration's inputs, parameters and outputs. It never fails."""

    kind: ClassVar[str | None] = "emulator"
    symbol: ClassVar[str] = "emulator(x; η)"
    uncertain: ClassVar[bool] = True

    emulator: FittedEmulator
    matching: Matching
    tally: Tally = field(default_factory=Tally)
    _latest_sds: dict[bytes, Array] = field(default_factory=dict)

    @classmethod
    def bind(
        cls,
        emulator: FittedEmulator,
        parameters: Parameters,
        x: Table | None,
        y: Table,
        sites: Sites,
        quiet: bool,
    ) -> Self:
        """Refuse columns or rows that the emulator lacks. Unless `quiet`, warn of extrapolation."""
        return cls(emulator, match_design(emulator.domain, parameters, x, y, sites, quiet))

    def fresh(self) -> Self:
        return self

    def at(self, rows: Array, needed: Mask | bool = True) -> EmulatedResponse:
        return EmulatedResponse(self.emulator, self._stacking(rows), self.matching.parameters)

    def variance(self, eta: Array, rows: Array) -> Array:
        stacking = self._stacking(rows)
        components = self.emulator.components
        sds = self._score_sds(stacking, eta)[:, stacking.row] * components.loadings[:, stacking.column]
        return np.sum(sds**2, axis=0) + components.leftover[stacking.column]

    def cross_covariance(self, eta: Array, left: Array, right: Array) -> Array:
        if self.emulator.domain.rows is None:
            return self._cross_covariance_in_blocks(eta, left, right)
        # Every row shares the same few scores, so the covariance has a short factor.
        components = self.emulator.components
        stacking = self._stacking(left)
        first = stacking.column
        second = self._stacking(right).column
        factor = np.vstack([self._score_sds(stacking, eta) * components.loadings, components.cut])
        return factor[:, first].T @ factor[:, second] + components.unseen[second] * (first[:, None] == second)

    def state(self) -> dict[str, object]:
        return {"symbolic": False, "emulator": self.emulator.state()}

    def _stacking(self, rows: Array) -> Stacking:
        known = self.emulator.domain.rows
        outputs = self.matching.outputs
        rows = self.matching.own_rows(rows)
        if known is None:
            return Stacking(rows, np.tile(np.arange(len(rows)), len(outputs)), np.repeat(outputs, len(rows)))
        column = (outputs[:, None] * len(known) + locate(known, rows)).ravel()
        return Stacking(np.empty((1, 0)), np.zeros(len(column), np.intp), column)

    def _score_sds(self, stacking: Stacking, eta: Array) -> Array:
        """As (component, kriging row). The latest are kept, since a prediction needs them twice."""
        points = stacking.points(eta[self.matching.parameters])
        key = points.tobytes()
        sds = self._latest_sds.get(key)
        if sds is None:
            sds = np.minimum([model.predict(points)[1] for model in self.emulator.models], LARGEST_SD)
            self._latest_sds.clear()
            self._latest_sds[key] = sds
        return sds

    def _cross_covariance_in_blocks(self, eta: Array, left: Array, right: Array) -> Array:
        n_outputs = len(self.matching.outputs)
        n_left = len(left)
        step = max(n_left, _LEAST_BLOCK)
        blocks = [np.empty((n_outputs, n_left, n_outputs, 0))]
        for start in range(0, len(right), step):
            both = np.vstack([left, right[start : start + step]])
            joint = self.at(both).covariance(eta).reshape(n_outputs, len(both), n_outputs, len(both))
            blocks.append(joint[:, :n_left, :, n_left:])
        return np.concatenate(blocks, axis=3).reshape(n_outputs * n_left, -1)
