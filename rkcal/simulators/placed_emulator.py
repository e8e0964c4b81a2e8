"""The `Emulator` that `emulate` returns."""

import numpy as np
import pandas as pd

from rkcal._feedback import listing, warn
from rkcal._tables import Table
from rkcal.core import Array
from rkcal.core.sites import Sites
from rkcal.priors.reading import Parameters
from rkcal.simulators.emulator import Emulator
from rkcal.simulators.fitted_emulator import Domain, LeaveOneOut
from rkcal.simulators.matching import Matching
from rkcal.simulators.patchwork import Patchwork
from rkcal.simulators.placed import PlacedSimulator


class PlacedEmulator(Emulator):
    """It is accurate where the posterior lies, so `loo` scores only the runs there."""

    def __init__(self, patchwork: Patchwork) -> None:
        self._patchwork = patchwork

    @property
    def runs(self) -> pd.DataFrame:
        """A row for each run: its free parameters, its `batch`, and whether it `failed`.

        `error` is how far it was from its prediction before it was made, and `expected_error` how far the emulator
        then expected. Both are lengths over all the data, in units of the noise and the discrepancy together.
        They matter only for the runs that are `near` the posterior, since the others looked for further modes.
        """
        return history_table(self._patchwork)

    def __repr__(self) -> str:
        history, domain, modes = self._patchwork.history, self._domain, len(self._patchwork.pieces) - 1
        failures = f", of which {history.failed.sum()} failed" if history.failed.any() else ""
        lines = [
            f"Emulator of {listing(domain.outputs)} from {len(history.batch)} runs in {history.batch[-1] + 1} "
            f"batches{failures}, placed around {modes} mode{'s' * (modes > 1)} of {listing(domain.parameters)}."
        ]
        return "\n".join([*lines, *(f"Warning: {doubt}" for doubt in self._patchwork.doubts)])

    @property
    def _domain(self) -> Domain:
        return self._patchwork.domain

    def _moments(self, rows: Array, eta: Array) -> tuple[Array, Array]:
        patchwork = self._patchwork
        fixed = np.setdiff1d(np.arange(len(eta)), patchwork.free)
        if not np.array_equal(eta[fixed], patchwork.eta[fixed]):
            names = listing(self._domain.parameters[j] for j in fixed)
            raise ValueError(
                f"The emulator's runs all have {names} = {listing(patchwork.eta[fixed].tolist())}."
            )
        simulator = PlacedSimulator(patchwork, Matching.identity(self._domain), rules_out=False)
        if simulator.evaluated(eta[None])[0][0] == len(patchwork.pieces) - 1:
            warn(
                "This eta is far from the posterior, where emulate() placed its runs, so the prediction is rough."
            )
        size = len(rows) * len(self._domain.outputs)
        return simulator.at(rows).values_at_each(eta[None], size)[0], simulator.variance(eta, rows)

    def _leave_one_out(self) -> LeaveOneOut:
        return self._patchwork.leave_one_out()

    def _bind(
        self, parameters: Parameters, x: Table | None, y: Table, sites: Sites, quiet: bool = False
    ) -> PlacedSimulator:
        return PlacedSimulator.bind(self._patchwork, parameters, x, y, sites, quiet)


def history_table(patchwork: Patchwork) -> pd.DataFrame:
    etas, *others = patchwork.history
    parameters = pd.DataFrame(etas, columns=[patchwork.domain.parameters[j] for j in patchwork.free])
    record = pd.DataFrame(dict(zip(patchwork.history._fields[1:], others, strict=True)))
    near = ~patchwork.history.failed
    near[near] = patchwork.near
    return pd.concat([parameters, record.assign(near=near)], axis=1).rename_axis("run")
