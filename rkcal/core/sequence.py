"""Evenly spread points in the unit cube."""

from typing import Any

import numpy as np
from scipy.stats import qmc

from rkcal.core import Array


def sobol(n: int, dimensions: int, seed: Any = 0) -> Array:
    """The start of one scrambled Sobol sequence, so a longer design begins with the shorter one."""
    if not dimensions:
        return np.empty((n, 0))
    return qmc.Sobol(dimensions, rng=seed).random_base2((int(n) - 1).bit_length())[:n]
