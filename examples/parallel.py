"""What the long studies share: a map over all cores with a progress bar, and Markdown tables."""

import multiprocessing
import os
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import pandas as pd
from tqdm import tqdm

import rkcal


def spread(work: Callable[[Any], Any], cases: Sequence[Any], title: str) -> list[Any]:
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # the workers inherit it
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        return list(tqdm(pool.map(work, cases), title, len(cases), mininterval=1))


def counting_warnings(run: Callable[[], Any]) -> tuple[Any, bool]:
    """A result, and whether rkcal warned about it. A study reports the share instead of each warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = run()
    return result, any(one.category is rkcal.CalibrationWarning for one in caught)


def markdown(table: pd.DataFrame) -> str:
    table = table.reset_index()
    rows = [
        [f"{c:.3g}" if isinstance(c, float) else str(c) for c in row] for row in table.to_numpy(dtype=object)
    ]
    return "\n".join(
        "| " + " | ".join(row) + " |" for row in [[*map(str, table)], ["---"] * table.shape[1], *rows]
    )
