"""Sobol indices of very many values, from runs that are seen a chunk at a time and may have failed."""

from typing import NamedTuple, Self

import numpy as np
from scipy.stats import sobol_indices

from rkcal.core import Array


class SobolSums(NamedTuple):
    """The sums behind SciPy's estimator (Saltelli et al. 2010), which add up over chunks as its indices do not.

    A *sample* is f at two independent points A and B, and at each AB, which is A with one parameter from B. A and B
    stand for f less a `centre`, which must be the same in all chunks. The last axis runs over f's values.
    """

    samples: Array  # those in which all is finite. No others are summed.
    level: Array  # Σ (A + B) / 2
    squares: Array  # Σ (A² + B²) / 2
    # These have a row for each parameter.
    change: Array  # Σ (AB − A)
    first: Array  # Σ B (AB − A)
    total: Array  # Σ (AB − A)² / 2

    @classmethod
    def of(cls, values: Array, centre: Array) -> Self:
        """`values` holds A, B and then each AB, as (point, value, sample). SciPy wants 2ᵏ samples."""
        n = values.shape[-1]
        works = np.isfinite(values).all(axis=0)
        samples = works.sum(axis=-1).astype(float)
        values = np.where(works, values - centre[:, None], 0)
        level = values[:2].sum(axis=(0, -1)) / 2
        squares = np.square(values[:2]).sum(axis=(0, -1)) / 2
        change = (values[2:] - values[0]).sum(axis=-1)
        found = _indices(values)
        # SciPy takes off the chunk's own mean, and divides by its variance. Both are undone.
        scatter = n * values[:2].var(axis=(0, -1))
        return cls(
            samples, level, squares, change, found[0] * scatter + level / n * change, found[1] * scatter
        )

    def plus(self, other: Self) -> Self:
        return type(self)(*map(np.add, self, other))

    @property
    def mean(self) -> Array:
        """Of f less the centre."""
        return self.level / self.samples

    @property
    def variance(self) -> Array:
        return np.maximum(self.squares / self.samples - self.mean**2, 0)

    @property
    def indices(self) -> Array:
        """The first-order ones and then the total ones, each as (parameter, value)."""
        return np.array([self.first - self.mean * self.change, self.total]) / (self.samples * self.variance)


def _indices(values: Array) -> Array:
    """SciPy's, in the shape of `SobolSums.indices`."""
    n_parameters, n_values = len(values) - 2, values.shape[1]
    if n_values == 1:  # SciPy squeezes its result, and then fails if that is a single number
        return _indices(np.repeat(values, 2, axis=1))[..., :1]
    found = sobol_indices(func={"f_A": values[0], "f_B": values[1], "f_AB": values[2:]}, n=values.shape[-1])
    return np.reshape([found.first_order, found.total_order], (2, n_values, n_parameters)).mT
