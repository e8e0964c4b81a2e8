"""The normal log density of a residual, with a linear trend integrated out under a flat prior."""

import math

from rkcal.compiled import compiled
from rkcal.compiled.arrays import add, dot
from rkcal.compiled.lapack import BY_FACTOR, BY_TRANSPOSE, cholesky, invert, solve_rows
from rkcal.core import Array


@compiled
def _solve(L: Array, noise: Array, rows: Array, by: float) -> None:
    """`solve_rows` with the covariance's factor, which is L, or diag(√noise) if L is empty."""
    if len(L) > 0:
        solve_rows(L, rows, by)
    else:
        for i in range(len(noise)):
            for k in range(len(rows)):
                rows[k, i] /= math.sqrt(noise[i])


@compiled
def log_normal(C: Array, noise: Array, rows: Array, trend_factor: Array) -> float:
    """The log density, up to a constant, under the covariance C + diag(noise). An empty C is zero.

    `rows` holds the trend's basis, a row for each term, and then the residual. The result is −inf if the
    covariance cannot be factorised. Otherwise the arguments are overwritten with fields of `OutputTerm`:
    C with `covariance_bar`, `noise` with its diagonal, the last row with `alpha`, and `trend_factor`.
    """
    n = len(noise)
    terms = len(rows) - 1
    dense = len(C) > 0
    for i in range(len(C)):
        C[i, i] += noise[i]
    if dense and not cholesky(C):
        return -math.inf
    value = 0.0
    for i in range(n):
        value -= math.log(C[i, i]) if dense else math.log(noise[i]) / 2

    # Gram–Schmidt on the whitened rows makes the basis orthonormal, and takes the trend out of the residual.
    _solve(C, noise, rows, BY_FACTOR)
    for k in range(terms + 1):
        row = rows[k]
        for j in range(k):
            trend_factor[j, k] = dot(rows[j], row)
            trend_factor[k, j] = 0.0
            add(row, -trend_factor[j, k], rows[j])
        length = math.sqrt(dot(row, row))
        trend_factor[k, k] = length
        if k < terms:
            value -= math.log(length)
            for i in range(n):
                row[i] /= length
        else:
            value -= length * length / 2

    # The gradient with respect to the covariance is half of: Σₖ rowₖ rowₖᵀ, less the precision.
    _solve(C, noise, rows, BY_TRANSPOSE)
    if dense:
        invert(C)
    for i in range(n):
        if dense:
            row = C[i, : i + 1]
            for j in range(i + 1):
                row[j] *= -0.5
            for k in range(terms + 1):
                add(row, rows[k, i] / 2, rows[k])
            noise[i] = row[i]
        else:
            noise[i] = -0.5 / noise[i]
            for k in range(terms + 1):
                noise[i] += rows[k, i] * rows[k, i] / 2
    return value
