"""The discrepancy's correlation matrix, and the gradient with respect to its length scales θ."""

import math

import numpy as np

from rkcal.compiled import compiled
from rkcal.compiled.records import EXPONENTIAL, GAUSSIAN, MATERN32, RATIONAL_QUADRATIC
from rkcal.core import Array, Index

# Beyond this, exp(−t) is taken as zero: products of such numbers are subnormal, and those are slow.
_LARGEST_EXPONENT = 200


@compiled
def correlation(kernel: int, inputs: Array, theta: Array, nugget: float) -> tuple[Array, Array]:
    """R, and below its diagonal dR/d(d²), where d² = Σₖ (Δxₖ/θₖ)². `inputs` is inputs × points."""
    size = inputs.shape[1]
    R = np.empty((size, size))
    slopes = np.empty((size, size))
    twice_smoothness = 1.0 if kernel == EXPONENTIAL else 3.0 if kernel == MATERN32 else 5.0  # if a Matérn
    for i in range(size):
        row = R[i]  # holds d² first, and then the correlation
        slope = slopes[i]
        for j in range(i):
            row[j] = 0.0
        for k in range(len(theta)):
            x = inputs[k]
            x_i = x[i]
            weight = 1 / (theta[k] * theta[k])
            for j in range(i):
                row[j] += weight * (x_i - x[j]) * (x_i - x[j])
        for j in range(i):
            if kernel == GAUSSIAN:
                row[j] = math.exp(-row[j]) if row[j] < _LARGEST_EXPONENT else 0.0
                slope[j] = -row[j]
            elif kernel == RATIONAL_QUADRATIC:
                row[j] = 1 / (1 + row[j])
                slope[j] = -row[j] * row[j]
            else:
                t = math.sqrt(twice_smoothness * row[j])
                decay = math.exp(-t) if t < _LARGEST_EXPONENT else 0.0
                if kernel == EXPONENTIAL:
                    row[j] = decay
                    slope[j] = -0.5 * decay / t if t > 0 else 0.0
                elif kernel == MATERN32:
                    row[j] = (1 + t) * decay
                    slope[j] = -1.5 * decay
                else:  # MATERN52
                    row[j] = (1 + t + t * t / 3) * decay
                    slope[j] = -2.5 / 3 * (1 + t) * decay
        row[i] = 1 + nugget
    return R, slopes


@compiled
def correlation_pullback(
    R_bar: Array, factor: float, slopes: Array, inputs: Array, theta: Array, positions: Index, v_bar: Array
) -> None:
    """Add θ's gradient to `v_bar` at `positions`, given that R's is `factor` × `R_bar`."""
    for k in range(len(theta)):
        x = inputs[k]
        total = 0.0
        for i in range(len(R_bar)):
            row = R_bar[i]
            slope = slopes[i]
            x_i = x[i]
            for j in range(i):
                total += row[j] * slope[j] * (x_i - x[j]) * (x_i - x[j])
        # d(d²)/dθₖ = −2Δxₖ²/θₖ³, and each pair of points appears twice in R.
        v_bar[positions[k]] += -4 * factor * total / (theta[k] * theta[k] * theta[k])
