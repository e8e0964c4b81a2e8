"""The discrepancy's correlation matrix."""

import math

from rkcal.compiled import compiled
from rkcal.core import Array, Mask

# A kernel's code is the position of its name.
KERNELS = ("gaussian", "rational_quadratic", "exponential", "matern32", "matern52")
GAUSSIAN, RATIONAL_QUADRATIC, EXPONENTIAL, MATERN32, MATERN52 = range(len(KERNELS))

# Beyond this, exp(−t) is taken as zero: products of such numbers are subnormal, and those are slow.
_LARGEST_EXPONENT = 200


@compiled
def correlation(kernel: int, inputs: Array, categorical: Mask, theta: Array, nugget: float, R: Array) -> None:
    """Write the correlations at d² = Σₖ (Δxₖ/θₖ)² into R. `inputs` is inputs × points."""
    twice_smoothness = 1.0 if kernel == EXPONENTIAL else 3.0 if kernel == MATERN32 else 5.0  # if a Matérn
    for i in range(len(R)):
        row = R[i]  # holds d² first, and then the correlation
        for j in range(i):
            row[j] = 0.0
        for k in range(len(theta)):
            x = inputs[k]
            x_i = x[i]
            weight = 1 / (theta[k] * theta[k])
            if categorical[k]:
                for j in range(i):
                    row[j] += weight if x_i != x[j] else 0.0
            else:
                for j in range(i):
                    row[j] += weight * (x_i - x[j]) * (x_i - x[j])
        for j in range(i):
            if kernel == GAUSSIAN:
                row[j] = math.exp(-row[j]) if row[j] < _LARGEST_EXPONENT else 0.0
            elif kernel == RATIONAL_QUADRATIC:
                row[j] = 1 / (1 + row[j])
            else:
                t = math.sqrt(twice_smoothness * row[j])
                row[j] = math.exp(-t) if t < _LARGEST_EXPONENT else 0.0
                if kernel == MATERN32:
                    row[j] *= 1 + t
                elif kernel == MATERN52:
                    row[j] *= 1 + t + t * t / 3
        row[i] = 1 + nugget
