"""Many outputs as a few principal components."""

from dataclasses import dataclass

import numpy as np

from rkcal.core import Array

_MOST_COMPONENTS = 16  # each needs a kriging model of its own
_NEGLIGIBLE = 1e-7  # share of the variance that may be cut off
_ROUNDING = 1e-10  # a smaller share of the largest singular value counts as zero


@dataclass(frozen=True, eq=False)
class Components:
    """outputs ≈ centre + scores @ loadings, with an error of covariance cutᵀcut + diag(unseen)."""

    centre: Array
    loadings: Array  # (component, output), for scores of unit variance
    cut: Array  # the loadings of the components that are not emulated
    unseen: Array  # each output's variance in directions that no run has shown

    @property
    def leftover(self) -> Array:
        """Each output's variance that the components miss."""
        return np.sum(self.cut**2, axis=0) + self.unseen


def decompose(values: Array, scale: Array) -> tuple[Components, Array]:
    """The components of runs in rows, with each column measured in `scale`, and the runs' scores."""
    runs, width = values.shape
    if width == 1:
        return Components(np.zeros(1), np.ones((1, 1)), np.empty((0, 1)), np.zeros(1)), values
    centre = values.mean(axis=0)
    U, singular, axes = np.linalg.svd((values - centre) / scale, full_matrices=False)
    rank = int(np.sum(singular > _ROUNDING * singular[0]))
    tail_variance = np.cumsum(singular[::-1] ** 2)[::-1]
    kept = int(np.clip(np.sum(tail_variance > _NEGLIGIBLE * tail_variance[0]), 1, _MOST_COMPONENTS))
    unseen = np.zeros(width)
    if rank == runs - 1 < width:
        # So few runs span only some directions. A new one leaves them as far as each run leaves the others'.
        normals = U[:, :rank] / singular[:rank] @ axes[:rank]
        unseen = np.mean((normals / np.sum(normals**2, axis=1, keepdims=True)) ** 2, axis=0) * scale**2
    loadings = singular[:, None] * axes * scale / runs**0.5
    return Components(centre, loadings[:kept], loadings[kept:rank], unseen), U[:, :kept] * runs**0.5
