"""A first guess at the discrepancy of a long series, whose length scale may be any fraction of its range."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from rkcal.core import Array

_LEAST_SHARE = 0.01  # of the variance, for either part


class Split(NamedTuple):
    length: float  # of the correlated part, in the times' unit
    correlated: float  # its share of the variance


def split_by_autocorrelation(times: Array, residual: Array) -> Split:
    """Neighbours share the correlated part. Its length is the lag at which their correlation has fallen by e."""
    order = np.argsort(times, kind="stable")
    centred, n = residual[order] - residual.mean(), len(times)
    covariances = fft.irfft(np.abs(fft.rfft(centred, 2 * n)) ** 2)[:n]
    correlations = covariances[1:] / max(covariances[0], 1e-300)
    lag = 1 + int(np.argmax(correlations <= correlations[0] / np.e))
    length = np.median(times[order][lag:] - times[order][:-lag]) or np.ptp(times) / n
    return Split(float(length), float(np.clip(correlations[0], _LEAST_SHARE, 1 - _LEAST_SHARE)))
