"""A store of runs that were made batch by batch, and of the plans that placed them.

The runs are numbered through all batches. The first batch is the start of a Sobol design, so its runs lie in the top
folder, as any `Store`'s do. All else is in the subfolder `batches`, which has a format of its own:

- `batches.json` has the size of the first batch, and the units of the outputs.
- `plan-00012.json` has the parameters of the batch that starts with run 12.
- The files of runs are as in the top folder, but a value may be null. So a run of the first batch is here too, if
  f gave it a NaN that does not matter.
"""

import json
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rkcal.simulators.store import Run, Store, indices_in, path_of, read_run, write_json, write_run

FORMAT = "rkcal-batches"
VERSION = 1

Plan = list[dict[str, float]]  # each run's η by name


@dataclass
class Plans:
    """What has been decided about a campaign's runs."""

    first_size: int | None = None  # as it was first asked for
    later: dict[int, Plan] = field(default_factory=dict)  # under the index of each batch's first run

    @property
    def first_end(self) -> int | None:
        """The first batch may grow until the second is planned. This is its size from then on."""
        return min(self.later, default=None)


class BatchStore(Store):
    """`plans` are written to it, and those that it already has are added to them. `units` are the outputs'."""

    def __init__(
        self,
        folder: object,
        purpose: dict[str, object],
        seed: int,
        seed_is_chosen: bool,
        *,
        plans: Plans,
        units: list[str],
    ) -> None:
        super().__init__(folder, purpose, seed, seed_is_chosen)
        self._batches = self.folder / "batches"
        self._header = self._batches / "batches.json"
        self._made_for: dict[str, object] = {"units": units}
        self._plans = plans
        if self._header.exists():
            plans.first_size = self._read_header(self._header, FORMAT, VERSION, "first_size", self._made_for)
            plans.later |= {start: self._read_plan(start) for start in indices_in(self._batches, "plan")}
        elif any(self._batches.glob("*.json")):
            raise self._refusal("holds batches but no batches.json to say what they were made for")
        self._check_plans()
        self.write_plans()

    @property
    def place(self) -> str:
        return f"{self.folder} or its subfolder batches"

    def _read_plan(self, start: int) -> Plan:
        path = path_of(self._batches, "plan", start)
        try:
            etas = json.loads(path.read_text(encoding="utf-8"))["etas"]
            return [{name: float(value) for name, value in eta.items()} for eta in etas]
        except (ValueError, KeyError, TypeError, AttributeError):
            raise self._refusal(f"has a {path.name} that is damaged") from None

    def _check_plans(self) -> None:
        """Refuse a store that has lost a plan, since a new one would be mixed with the runs of the old."""
        end = self._plans.first_end
        if end is None:
            return
        for start, plan in sorted(self._plans.later.items()):
            if start != end:
                break
            end += len(plan)
        if max([*self._plans.later, *self._made(self._batches)]) >= end:
            raise self._refusal(f"has lost its {path_of(self._batches, 'plan', end).name}")

    def write_plans(self) -> None:
        """Write those of the plans that are new."""
        if self._plans.first_size is None:
            return
        if not self._header.exists():
            self._batches.mkdir(exist_ok=True)
            header = {"format": FORMAT, "version": VERSION, "first_size": self._plans.first_size}
            write_json(self._header, header | {"made_for": self._made_for})
        for start, plan in self._plans.later.items():
            path = path_of(self._batches, "plan", start)
            if not path.exists():
                write_json(path, {"etas": plan})

    def extent(self) -> int:
        """One more than the highest index of any run, failed or not."""
        return max([*self._made(self.folder), *self._made(self._batches)], default=-1) + 1

    def forget_if_all_failed(self) -> None:
        """If nothing worked last time, f has presumably been mended since."""
        if not (indices_in(self.folder, "run") or indices_in(self._batches, "run")):
            for index in indices_in(self.folder, "failed"):
                path_of(self.folder, "failed", index).unlink()

    @staticmethod
    def _made(folder: Path) -> list[int]:
        return indices_in(folder, "run") + indices_in(folder, "failed")

    def _home(self, index: int) -> Path:
        end = self._plans.first_end
        return self.folder if end is None or index < end else self._batches

    def read(self, index: int) -> Run | None:
        run = read_run(self._batches, index, gaps=True)
        return super().read(index) if run is None and self._home(index) == self.folder else run

    def write(self, run: Run) -> None:
        has_gaps = run.values is not None and not np.isfinite(run.values).all()
        write_run(self._batches if has_gaps else self._home(run.index), run)
        self._started(run.index).unlink(missing_ok=True)

    def _started(self, index: int) -> Path:
        return path_of(self._home(index), "started", index)
