"""Evenly spread points in the unit cube."""

import numpy as np
from scipy.stats import qmc

from rkcal.core import Array


def sobol(n: int, dimensions: int, seed: int | np.random.Generator | None = 0) -> Array:
    """The start of one scrambled Sobol sequence, so a longer design begins with the shorter one."""
    if not dimensions:
        return np.empty((n, 0))
    exponent = (int(n) - 1).bit_length()  # SciPy warns unless it draws a power of 2
    return qmc.Sobol(dimensions, rng=seed).random_base2(exponent)[:n]
