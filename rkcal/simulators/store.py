"""A folder of finished simulator runs: plain JSON, one file to a run, each whole or absent.

`store.json` says what the runs were made for. `run-00007.json` holds the parameters and outputs of the
design's run 7, and `failed-00007.json` its parameters and error. While the calling process itself is making
that run, `started-00007.json` counts the attempts at it, so one that is left behind shows where the process died.
"""

import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rkcal.core import Array

FORMAT = "rkcal-runs"
VERSION = 1
_LAST_DIGITS = 1e-15  # relative


@dataclass(frozen=True, eq=False)
class Run:
    """One call of f: its outputs, or else its error."""

    index: int
    eta: dict[str, float]
    values: Array | None = None  # (rows, outputs)
    outputs: list[str] | None = None  # their names, if f gave any
    error: str | None = None
    signalled: bool = False  # whether the error is that f's program was told to stop


class Store:
    """Opens the folder, or starts it. `purpose` is whatever must agree for two calls to share runs.

    `seed` is the design's. Unless the user chose it, that of the stored runs wins.
    """

    def __init__(self, folder: object, purpose: dict[str, object], seed: int, seed_is_chosen: bool) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise TypeError(f"store must be the path of a folder, not {folder!r}.")
        self.folder = Path(folder).expanduser().absolute()  # f may change the working directory
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"store={str(folder)!r} is a file. Give the path of a folder.")
        self.folder.mkdir(parents=True, exist_ok=True)
        path = self.folder / "store.json"
        if not path.exists():
            if any(self.folder.glob("run-?????.json")):
                raise self._refusal("holds runs but no store.json to say what they were made for")
            write_json(path, {"format": FORMAT, "version": VERSION, "seed": seed, "made_for": purpose})
        self.seed = self._read_header(path, FORMAT, VERSION, "seed", purpose)
        if seed_is_chosen and seed != self.seed:
            raise self._refusal(f"was made with random_seed={self.seed}, not {seed}")

    @property
    def place(self) -> str:
        """Where its runs are, for a message."""
        return str(self.folder)

    def _read_header(self, path: Path, kind: str, version: int, key: str, purpose: dict[str, object]) -> int:
        """The whole number under `key`, from a header of this `kind`, `version` or older, and `purpose`."""
        try:
            header = json.loads(path.read_text(encoding="utf-8"))
            if header["format"] != kind:
                raise ValueError
            is_newer = header["version"] > version
            if not is_newer:
                number, made_for = int(header[key]), dict(header["made_for"])
        except (ValueError, KeyError, TypeError):
            raise self._refusal(f"has a {path.name} that is damaged, or is not rkcal's") from None
        if is_newer:
            raise self._refusal(f"has the newer format version {header['version']}; upgrade rkcal")
        for name, value in json.loads(json.dumps(purpose)).items():
            if not _same(made_for.get(name), value):
                raise self._refusal(
                    f"was made for other {name}, which its {path.name} lists. Give the same again"
                )
        return number

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f"The store {self.folder} {reason}. To start afresh, give store= another folder.")

    def read(self, index: int) -> Run | None:
        """The design's run of this index; None if it has not been made."""
        return read_run(self.folder, index)

    def write(self, run: Run) -> None:
        write_run(self.folder, run)
        self._started(run.index).unlink(missing_ok=True)

    def _started(self, index: int) -> Path:
        return path_of(self.folder, "started", index)

    def deaths(self, index: int) -> int:
        """How many times in a row the calling process has died while it made this run."""
        try:
            return int(json.loads(self._started(index).read_text(encoding="utf-8"))["attempts"])
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return 0

    @contextmanager
    def attempting(self, index: int) -> Iterator[None]:
        """A block that adds one to the run's `deaths` if the process dies in it."""
        write_json(self._started(index), {"attempts": self.deaths(index) + 1})
        try:
            yield
        finally:
            self._started(index).unlink(missing_ok=True)


def path_of(folder: Path, kind: str, index: int) -> Path:
    return folder / f"{kind}-{index:05}.json"


def indices_in(folder: Path, kind: str) -> list[int]:
    """Those of the folder's files of this kind, in order."""
    return sorted(int(path.stem[-5:]) for path in folder.glob(f"{kind}-{'[0-9]' * 5}.json"))


def read_run(folder: Path, index: int, gaps: bool = False) -> Run | None:
    """The folder's run of this index, if it has one. Only with `gaps` may a value be null, which is NaN."""
    path = next(filter(Path.exists, (path_of(folder, kind, index) for kind in ("run", "failed"))), None)
    if path is None:
        return None
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        eta = {name: float(value) for name, value in record["eta"].items()}
        if "error" in record:
            return Run(index, eta, error=str(record["error"]))
        values = np.array(record["values"], dtype=float)
        if values.ndim != 2 or not (gaps or np.isfinite(values).all()):
            raise ValueError
        return Run(index, eta, values, record["outputs"])
    except (ValueError, KeyError, TypeError, AttributeError):
        raise ValueError(f"{path} in the store is damaged. Delete it to have that run made again.") from None


def write_run(folder: Path, run: Run) -> None:
    failed = path_of(folder, "failed", run.index)
    if run.values is None:
        write_json(failed, {"eta": run.eta, "error": run.error})
        return
    values = np.where(np.isfinite(run.values), run.values.astype(object), np.array(None)).tolist()
    write_json(path_of(folder, "run", run.index), {"eta": run.eta, "outputs": run.outputs, "values": values})
    failed.unlink(missing_ok=True)


def _same(a: object, b: object) -> bool:
    """Equal, but for the last digits, in which another machine's `np.geomspace` or `log` may differ."""
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if isinstance(a, float) and isinstance(b, float):
        return a == b or abs(a - b) < _LAST_DIGITS * abs(a)
    return a == b


def write_json(path: Path, record: dict[str, object]) -> None:
    """Write the whole file or nothing, even if the process is killed."""
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("w", encoding="utf-8") as file:
            file.write(json.dumps(record) + "\n")
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
