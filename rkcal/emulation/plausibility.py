"""The likelihood of η under a patch, with the patch's own error in the covariance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rkcal.core import Array
from rkcal.simulators.patch import Patch

_MOST_VALUES = 200  # up to which a search keeps each as a direction of its own
# Few runs understate the error in most directions, so a search moves this share of Σ to its diagonal.
_SHRINKAGE = 0.1
_UNEXPLAINED = 3  # sds of a whitened residual


class Assessed(NamedTuple):
    """With an entry for each point."""

    log_likelihood: Array
    variance: Array  # v(η)
    misfit: Array  # the length of the predicted whitened residual
    error: Array  # the expected length of that prediction's error, as far as it matters


class _Axes(NamedTuple):
    """The whitened residuals along the principal axes of the patch's error."""

    coefficients: Array
    sizes: Array  # Σ's eigenvalues

    @classmethod
    def of(cls, patch: Patch, white: Array, shrinkage: float) -> "_Axes":
        """All predicted residuals lie in the span of the runs' own, which is quicker if there are many values."""
        factor, size = patch.error_factor(white), white.shape[1]
        whole = size <= (_MOST_VALUES if shrinkage else len(white))
        basis = np.eye(size) if whole else np.linalg.qr(white.T)[0]
        spanned, diagonal = factor @ basis, basis.T * np.sum(factor**2, axis=0) @ basis
        sizes, axes = np.linalg.eigh((1 - shrinkage) * spanned.T @ spanned + shrinkage * diagonal)
        return cls(patch.coefficients(white @ basis @ axes), np.maximum(sizes, 0))


class Plausibility:
    """Points take the `axes` in turn. The whitened residuals have the sd `noise`."""

    def __init__(self, patch: Patch, axes: Sequence[_Axes], noise: float, of_posterior: bool = False) -> None:
        self.patch = patch
        self.axes = axes
        self.noise = noise
        self.of_posterior = of_posterior

    @classmethod
    def for_search(cls, patch: Patch, white: Array, hoped_misfit: float) -> "Plausibility":
        """Least squares, in which the values that the patch predicts best count most, as in history matching."""
        return cls(
            patch, [_Axes.of(patch, white, _SHRINKAGE)], max(hoped_misfit, 1e-100) / white.shape[1] ** 0.5
        )

    @classmethod
    def for_posterior(cls, patch: Patch, whites: Sequence[Array]) -> "Plausibility":
        """With the runs' whitened residuals at each of some draws of the hyperparameters."""
        return cls(patch, [_Axes.of(patch, one, 0.0) for one in whites], 1.0, of_posterior=True)

    def __call__(self, etas: Array, variance: float | None = None) -> Assessed:
        """With one `variance` in place of each point's own, if it is given, so that ignorance is no attraction."""
        features = self.patch.features(etas)
        variances = self.patch.variances(etas, features) if variance is None else np.full(len(etas), variance)
        log_likelihood, misfit, error = np.empty((3, len(etas)))
        for turn, (coefficients, sizes) in enumerate(self.axes):
            own = slice(turn, None, len(self.axes))
            squares = (features[own] @ coefficients) ** 2
            total = self.noise**2 + (variances[own, None] if variance is None else variance) * sizes
            log_likelihood[own] = -np.sum(squares / total + np.log(total), axis=1) / 2
            # An error changes the likelihood most along a residual that the model cannot explain.
            leverage = np.maximum(squares / _UNEXPLAINED**2, 1) if self.of_posterior else 1
            misfit[own] = np.sqrt(squares.sum(axis=1))
            error[own] = np.sqrt(variances[own] * np.sum(sizes * leverage, axis=-1))
        return Assessed(np.fmax(log_likelihood, -np.inf), variances, misfit, error)
