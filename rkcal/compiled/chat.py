"""ĉ and its gradient from one Lanczos run, as in `rkcal.core.chat`, but with only tridiagonal solves.

With ε = 1 − γ and A = (1 − ε)I + εR, the weights are c(ε) = A⁻¹1. Then ĉ is c at the greatest ε in [0, 1]
that keeps every weight at or above the floor λ₁/n, where λ₁ is R's largest eigenvalue.

After k steps the run has k orthonormal rows V, the first of which is 1/√n, and a tridiagonal T = VRVᵀ.
These give λ₁, and c for every ε.
"""

import math
from typing import NamedTuple

import numpy as np

from rkcal.compiled import compiled, inlined
from rkcal.compiled.arrays import add, dot, filled
from rkcal.compiled.lapack import symmetric_product
from rkcal.core import Array

# The rows of the array that holds T. The third is working space for `_solve`.
_DIAGONAL, _OFF_DIAGONAL, _SCRATCH = range(3)

# The Lanczos run.
TOLERANCE = 1e-10  # on the relative residual of Ac = 1
_FIRST_CHECK = 10  # steps before the first test of convergence, which costs as much as several steps
_BREAKDOWN = 1e-13  # a new direction this short, relative to T₁₁, is rounding error
_EIGENVECTOR_WEIGHT = 1e-2  # the top eigenvector enters only the gradient, so its residual counts for less
_CAUTION = 0.7  # the share of the steps predicted to remain that are taken before the next test
_SLOWEST_FALL = 0.1  # a greater error than this says nothing of the rate of convergence

# Noda's iteration for λ₁.
_NODA_STEPS = 60  # only a safeguard, as convergence is quadratic
_FIRST_MARGIN = 1.000001  # these two keep the shift above λ₁, so that the shifted matrix stays definite
_LEAST_MARGIN = 1 + 1e-12
_EIGENVALUE_TOLERANCE = 1e-14  # on the relative change in λ₁
_SHIFT_TOLERANCE = 1e-6  # the shift bounds λ₁ above, so a close one rules out a stall at a lower eigenvalue

# The search for ε.
_SEARCH_STEPS = 100  # enough for bisection alone to reach the precision of a double
_GAP_TOLERANCE = 1e-13  # on the least weight's distance from the floor
_BRACKET_TOLERANCE = 1e-15  # a bracket of this relative width is a few doubles wide
_ROUGH_GAP = 1e-3  # relative to the floor: close enough while c itself has not converged
_OPEN_BRACKET = 2.0  # an upper end beyond 1, so that ε = 1 is tried only once a step asks for as much
_UNSET = -1.0  # outside every bracket
_TINY = 1e-300  # guards a division

# Conjugate gradients in `pullback`.
_SQUARED_TOLERANCE = 1e-14  # on the squared relative residual: ample for a gradient that steers a sampler
_STEPS_PER_SITE = 10  # n steps would do in exact arithmetic


class CHat(NamedTuple):
    """ĉ, and what its gradient needs. Where ε = 0, the last three fields mean nothing."""

    c: Array
    epsilon: float  # 1 − γ̂
    top: Array  # R's unit top eigenvector
    fall: Array  # −ε dc/dε
    least: int  # the position of the least weight


class _Weights(NamedTuple):
    """c at one ε, from the Lanczos steps taken so far."""

    c: Array
    coordinates: Array  # of c, in the rows of V
    fall_coordinates: Array  # of −ε dc/dε = c − A⁻¹c
    least: int  # the position of the least weight


class _Search(NamedTuple):
    """Where a search for ε ended."""

    epsilon: float
    weights: _Weights
    error: float  # the relative residual of Ac = 1


@compiled
def _solve(T: Array, shift: float, factor: float, y: Array) -> None:
    """Replace y by (shift I + factor T)⁻¹y, for the leading block of T that fits y (Thomas's algorithm)."""
    ratio = T[_SCRATCH]
    inverse_pivot = 1 / (shift + factor * T[_DIAGONAL, 0])
    y[0] *= inverse_pivot
    for i in range(1, len(y)):
        off_diagonal = factor * T[_OFF_DIAGONAL, i - 1]
        ratio[i - 1] = off_diagonal * inverse_pivot
        inverse_pivot = 1 / (shift + factor * T[_DIAGONAL, i] - off_diagonal * ratio[i - 1])
        y[i] = (y[i] - off_diagonal * y[i - 1]) * inverse_pivot
    for i in range(len(y) - 2, -1, -1):
        y[i] -= ratio[i] * y[i + 1]


@compiled
def _expand(V: Array, coordinates: Array) -> Array:
    """The vector that has these coordinates in the leading rows of V."""
    out = filled(V.shape[1], 0.0)
    for i in range(len(coordinates)):
        add(out, coordinates[i], V[i])
    return out


@compiled
def _top_eigenpair(T: Array, k: int) -> tuple[float, Array]:
    """The largest eigenvalue of T's leading k × k block, and its unit eigenvector.

    Noda's iteration is inverse iteration for a nonnegative matrix, with shifts that fall to λ₁ from above.
    """
    shift = 0.0
    for i in range(k):  # the greatest row sum bounds λ₁
        row_sum = T[_DIAGONAL, i] + T[_OFF_DIAGONAL, i] + (T[_OFF_DIAGONAL, i - 1] if i > 0 else 0.0)
        shift = max(shift, _FIRST_MARGIN * row_sum)
    value = shift
    vector = filled(k, 1.0)
    for _ in range(_NODA_STEPS):
        image = filled(k, 0.0)
        add(image, 1.0, vector)
        _solve(T, shift, -1.0, image)
        squared_length = dot(image, image)
        previous = value
        value = shift - dot(vector, image) / squared_length
        least_ratio = math.inf
        for i in range(k):
            least_ratio = min(least_ratio, vector[i] / image[i])
            vector[i] = image[i] / math.sqrt(squared_length)
        if abs(value - previous) < _EIGENVALUE_TOLERANCE * value and shift - value < _SHIFT_TOLERANCE * value:
            break
        shift = max(shift - least_ratio, value * _LEAST_MARGIN)
    return value, vector


@compiled
def _weights(V: Array, T: Array, k: int, epsilon: float) -> _Weights:
    """c(ε) from the first k Lanczos steps."""
    coordinates = filled(k, 0.0)
    coordinates[0] = math.sqrt(V.shape[1])  # the vector of ones
    _solve(T, 1 - epsilon, epsilon, coordinates)
    c = _expand(V, coordinates)
    fall = filled(k, 0.0)
    add(fall, -1.0, coordinates)
    _solve(T, 1 - epsilon, epsilon, fall)
    add(fall, 1.0, coordinates)
    least = 0
    for i in range(len(c)):
        if c[i] < c[least]:
            least = i
    return _Weights(c, coordinates, fall, least)


@inlined
def _search(V: Array, T: Array, k: int, floor: float, start: float, exhausted: bool) -> _Search:
    """Find the ε ≤ 1 at which the least weight meets `floor`, from `start` and the first k Lanczos steps.

    This is Newton's method on the least weight's reciprocal, which is nearly linear in ε, within a bracket.
    Unless the run is `exhausted`, it stops early when more Lanczos steps will be needed anyway.
    """
    epsilon = start
    low = 0.0
    high = _OPEN_BRACKET
    for _ in range(_SEARCH_STEPS):
        weights = _weights(V, T, k, epsilon)
        least_weight = weights.c[weights.least]
        gap = least_weight - floor
        if gap >= 0:
            low = epsilon
        else:
            high = epsilon
        error = epsilon * abs(weights.coordinates[k - 1]) * T[_OFF_DIAGONAL, k - 1] / math.sqrt(len(V))
        if abs(gap) < _GAP_TOLERANCE or low == 1 or high - low < _BRACKET_TOLERANCE * high:
            break
        if not exhausted and error > TOLERANCE and abs(gap) < max(error, _ROUGH_GAP * floor):
            break
        descent = 0.0  # −d(least weight)/dε
        for i in range(k):
            descent += V[i, weights.least] * weights.fall_coordinates[i] / epsilon
        guess = _UNSET
        if descent > 0 and least_weight > 0:
            guess = epsilon + gap / descent * least_weight / floor
        epsilon = min(guess if low < guess < high else (low + high) / 2, 1.0)
    return _Search(epsilon, weights, error)


@compiled
def c_hat(R: Array, n: int) -> CHat:
    """ĉ for the leading n × n block of the correlation matrix R. It is NaN if that block is."""
    V = np.empty((n, n))
    T = np.empty((_SCRATCH + 1, n))
    direction = np.empty(n)
    for i in range(n):
        V[0, i] = 1 / math.sqrt(n)
    k = 0
    next_check = _FIRST_CHECK
    epsilon = _UNSET
    while True:
        # One Lanczos step, orthogonalised against all the earlier ones.
        symmetric_product(R, V[k], direction)
        T[_DIAGONAL, k] = dot(V[k], direction)
        add(direction, -T[_DIAGONAL, k], V[k])
        for j in range(k, -1, -1):
            add(direction, -dot(V[j], direction), V[j])
        length = math.sqrt(dot(direction, direction))
        T[_OFF_DIAGONAL, k] = length
        k += 1

        exhausted = k == n or not length > _BREAKDOWN * T[_DIAGONAL, 0]  # true of a NaN too
        if exhausted or k == next_check:
            largest, top = _top_eigenpair(T, k)
            floor = largest / n
            if not floor < 1:  # the floor is capped at 1, which only ε = 0 meets
                return CHat(filled(n, 1.0 if floor >= 1 else math.nan), 0.0, direction, direction, 0)
            if epsilon == _UNSET:  # start from the answer for an R whose top eigenvector is constant
                epsilon = min((1 / floor - 1) / max(largest - 1, _TINY), 1.0)
            epsilon, weights, error = _search(V, T, k, floor, epsilon, exhausted)
            if epsilon < 1:  # only then does ĉ depend on λ₁
                error = max(error, abs(top[k - 1]) * length / largest * _EIGENVECTOR_WEIGHT)
            if exhausted or error < TOLERANCE:
                fall = _expand(V, weights.fall_coordinates)
                return CHat(weights.c, epsilon, _expand(V, top), fall, weights.least)
            # The error falls at least geometrically, which tells how many more steps are worth taking.
            growth = math.log(TOLERANCE) / math.log(min(error, _SLOWEST_FALL)) - 1
            next_check += max(2, min(k, int(_CAUTION * k * growth) + 1))

        for i in range(n):
            V[k, i] = direction[i] / length


@compiled
def pullback(R: Array, epsilon: float, fall: Array, least: int, c_bar: Array) -> tuple[Array, float]:
    """From fields of a `CHat` and the gradient with respect to ĉ, that with respect to R.

    Returns a vector x and a number s. The gradient is x ĉᵀ + s top topᵀ.
    """
    n = len(c_bar)
    x = filled(n, 0.0)
    if epsilon == 0:  # ĉ = 1 whatever R does
        return x, 0.0
    # Below 1, ε moves with R so that the least weight stays on the floor.
    floor_bar = dot(c_bar, fall) / fall[least] if epsilon < 1 else 0.0

    # Solve Ax = ε(floor_bar · e_least − c_bar) by conjugate gradients.
    residual = filled(n, 0.0)
    add(residual, -epsilon, c_bar)
    residual[least] += epsilon * floor_bar
    direction = filled(n, 0.0)
    add(direction, 1.0, residual)
    image = np.empty(n)
    squared_norm = dot(residual, residual)
    target = _SQUARED_TOLERANCE * squared_norm
    for _ in range(_STEPS_PER_SITE * n):
        if not squared_norm > target:
            break
        symmetric_product(R, direction, image)
        for i in range(n):
            image[i] = (1 - epsilon) * direction[i] + epsilon * image[i]
        step = squared_norm / dot(direction, image)
        add(x, step, direction)
        add(residual, -step, image)
        previous = squared_norm
        squared_norm = dot(residual, residual)
        for i in range(n):
            direction[i] = residual[i] + squared_norm / previous * direction[i]
    return x, floor_bar / n
