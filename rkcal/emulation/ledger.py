"""The runs as they come back: on the model's scale, and with the patch that predicted each."""

from typing import NamedTuple

import numpy as np

from rkcal.core import Array, Mask
from rkcal.core.transforms import by_output
from rkcal.emulation.evidence import Evidence, Setting, Yardstick
from rkcal.simulators.patch import Patch
from rkcal.simulators.patchwork import History
from rkcal.simulators.store import Run


class Entry(NamedTuple):
    eta: Array  # the free elements
    batch: int
    values: Array | None  # stacked over all the rows that f is run on, in the user's units; None if it failed
    predictor: Patch | None


class Ledger:
    """The sites are the first of the `n_rows` that f is run on."""

    def __init__(self, setting: Setting, n_rows: int) -> None:
        self.setting = setting
        self.problem = problem = setting.problem
        self.entries: list[Entry] = []
        self.of_sites = (
            n_rows * np.arange(len(problem.outputs))[:, None] + np.arange(problem.stacking.rows)
        ).ravel()

    def __len__(self) -> int:
        return len(self.entries)

    def add(self, run: Run, batch: int, predictor: Patch | None = None) -> float:
        """Returns its misfit. One that leaves a transform's domain at the data counts as failed."""
        problem = self.problem
        eta = np.array([run.eta[name] for name in problem.parameters.names])[problem.layout.free_eta]
        values, misfit = None if run.values is None else run.values.T.ravel(), np.inf
        if values is not None:
            misfit = float(np.linalg.norm(self.setting.ordinary.of_residuals(self._on_sites(values[None]))))
        works = np.isfinite(misfit)
        self.entries.append(Entry(eta, batch, values if works else None, predictor))
        return misfit if works else np.inf

    @property
    def failed(self) -> Mask:
        return np.array([entry.values is None for entry in self.entries])

    @property
    def values(self) -> Array:
        """Of the runs that worked."""
        return np.array([entry.values for entry in self.entries if entry.values is not None])

    def on_model_scale(self, values: Array) -> Array:
        return by_output([one.forward for one in self.problem.transforms], values)

    def _on_sites(self, values: Array) -> Array:
        return np.where(self.problem.observed, self.on_model_scale(values)[:, self.of_sites], 0)

    def evidence(self) -> Evidence:
        etas, failed = np.array([entry.eta for entry in self.entries]), self.failed
        return Evidence(self.setting, etas[~failed], self._on_sites(self.values), etas[failed])

    def history(self, yardstick: Yardstick) -> History:
        white = yardstick.of_residuals(self.evidence().values)
        errors, failed = np.full((2, len(self)), np.nan), self.failed
        for number, own in zip(np.flatnonzero(~failed), white, strict=True):
            eta, _, _, patch = self.entries[number]
            if patch is not None:
                earlier = white[: len(patch.etas)]
                errors[0, number] = np.linalg.norm(
                    patch.features(eta[None]) @ patch.coefficients(earlier) - own
                )
                errors[1, number] = patch.variances(eta[None])[0] ** 0.5 * np.linalg.norm(
                    patch.error_factor(earlier)
                )
        etas, batches = (np.array(column) for column in list(zip(*self.entries, strict=True))[:2])
        return History(etas, batches, failed, *errors)
