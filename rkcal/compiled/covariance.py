"""Covariance matrices for many values of the hyperparameters: building, factorising and solving with them.

Each array has an entry for each value along its first axis.
"""

import math

from rkcal.compiled import inlined
from rkcal.compiled.chat import c_hat
from rkcal.compiled.kernels import correlation
from rkcal.compiled.lapack import cholesky, solve_rows
from rkcal.compiled.rational import rational_amplitudes
from rkcal.core import Array, Mask


@inlined
def discrepancies(
    kernel: int,
    rational: bool,
    nugget: float,
    inputs: Array,
    categorical: Mask,
    n: int,
    thetas: Array,
    taus: Array,
    out: Array,
    geomeans: Array,
) -> None:
    """Write τ²K into `out`, and ν/τ into `geomeans`. `inputs` is inputs × points, of which the first n are sites."""
    for m in range(len(out)):
        K = out[m]
        correlation(kernel, inputs, categorical, thetas[m], nugget, K)
        weights = c_hat(K, n).c if rational else thetas[m, :0]
        amplitudes, geomeans[m] = rational_amplitudes(K, weights)
        for i in range(len(K)):
            row = K[i]
            factor = taus[m] * taus[m] * amplitudes[i]
            for j in range(i + 1):
                row[j] *= factor * amplitudes[j]


@inlined
def factorise(covariances: Array, variances: Array, half_log_determinants: Array) -> None:
    """Add `variances` to each diagonal, and replace the matrix by its factor. Failure gives an infinite determinant."""
    for m in range(len(covariances)):
        C = covariances[m]
        for i in range(len(C)):
            C[i, i] += variances[m, i]
        total = 0.0 if cholesky(C) else math.inf
        for i in range(len(C)):
            total += math.log(C[i, i])
        half_log_determinants[m] = total if math.isfinite(total) else math.inf


@inlined
def substitute(transposed: bool, factors: Array, rows: Array) -> None:
    """`solve_rows` for each factor and its own rows."""
    for m in range(len(factors)):
        solve_rows(factors[m], rows[m], transposed)
