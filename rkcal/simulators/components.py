"""Many outputs as a few principal components."""

from dataclasses import dataclass

import numpy as np

from rkcal.core import Array
from rkcal.core.chat import c_hat
from rkcal.core.kernels import correlation_matrix, squared_distances
from rkcal.kriging.posterior import Posterior

MOST = 16
NEGLIGIBLE = 1e-7  # share of the variance that may be cut off


@dataclass(frozen=True, eq=False)
class Components:
    """outputs ≈ centre + scores @ loadings, with an error of covariance cutᵀcut + diag(unseen)."""

    centre: Array
    loadings: Array
    cut: Array
    unseen: Array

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
    rank = int(np.sum(singular > 1e-10 * singular[0]))
    remaining = np.cumsum(singular[::-1] ** 2)[::-1]
    kept = int(np.clip(np.sum(remaining > NEGLIGIBLE * remaining[0]), 1, MOST))
    unseen = np.zeros(width)
    if rank == runs - 1 < width:
        # So few runs span only some directions. A new one leaves them as far as each run leaves the others'.
        normals = U[:, :rank] / singular[:rank] @ axes[:rank]
        unseen = np.mean((normals / np.sum(normals**2, axis=1, keepdims=True)) ** 2, axis=0) * scale**2
    loadings = singular[:, None] * axes * scale / runs**0.5
    return Components(centre, loadings[:kept], loadings[kept:rank], unseen), U[:, :kept] * runs**0.5


def bridging_theta(model: Posterior, probes: Array) -> Array | None:
    """A longer θ, if at the fitted one a rational model's variance explodes between the runs.

    That happens when few runs make a component look like noise. log|C| would then pin η to the runs.
    """
    sites, least, theta = model.sites, 0.0, model.theta
    for _ in range(40):
        R = correlation_matrix(model.kernel, model.points, theta, model.nugget)
        c = c_hat(R).c
        between = c @ model.kernel.value(squared_distances(model.points, sites.scaled(probes), theta))
        if np.quantile(between, 0.05) > (R @ c).min() / 3:
            break
        least = 1.25 * theta.min()
        theta = np.maximum(theta, least)
    whole = np.ones(probes.shape[1])
    whole[sites.active] = theta * sites.span
    return whole if least else None
