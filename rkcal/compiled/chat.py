"""ĉ and its gradient from one Lanczos run, as in `rkcal.core.chat`, but with only tridiagonal solves.

The run gives an orthonormal basis V, whose first row is 1/√n, and a tridiagonal T = VRVᵀ.
"""

import math

import numpy as np

from rkcal.compiled import compiled
from rkcal.compiled.lapack import add, dot, filled, symmetric_product
from rkcal.core import Array

TOLERANCE = 1e-10


@compiled
def _solve(T: Array, shift: float, factor: float, y: Array) -> None:
    """y ← (shift I + factor T)⁻¹y. The rows of T are its diagonal, the one beside it, and scratch."""
    ratio = T[2]
    inverse = 1 / (shift + factor * T[0, 0])
    y[0] *= inverse
    for i in range(1, len(y)):
        beside = factor * T[1, i - 1]
        ratio[i - 1] = beside * inverse
        inverse = 1 / (shift + factor * T[0, i] - beside * ratio[i - 1])
        y[i] = (y[i] - beside * y[i - 1]) * inverse
    for i in range(len(y) - 2, -1, -1):
        y[i] -= ratio[i] * y[i + 1]


@compiled
def _expand(V: Array, y: Array) -> Array:
    out = filled(V.shape[1], 0.0)
    for i in range(len(y)):
        add(out, y[i], V[i])
    return out


@compiled
def _largest(T: Array, k: int) -> tuple[float, Array]:
    """T's top eigenpair, by Noda's iteration: its shifts fall to λ₁ from above, quadratically."""
    y, shift = filled(k, 1.0), 0.0
    for i in range(k):
        shift = max(shift, 1.000001 * (T[0, i] + T[1, i] + (T[1, i - 1] if i else 0.0)))
    value = shift
    for _ in range(60):
        z = filled(k, 0.0)
        add(z, 1.0, y)
        _solve(T, shift, -1.0, z)
        squared, least = dot(z, z), math.inf
        previous, value = value, shift - dot(y, z) / squared
        for i in range(k):
            least = min(least, y[i] / z[i])
            y[i] = z[i] / math.sqrt(squared)
        if abs(value - previous) < 1e-14 * value and shift - value < 1e-6 * value:
            break
        shift = max(shift - least, value * (1 + 1e-12))
    return value, y


@compiled
def _weights(V: Array, T: Array, k: int, epsilon: float) -> tuple[Array, Array, Array, int]:
    """c(ε), its coordinates in V, those of ε(−dc/dε) = c − A⁻¹c, and the place of its least element."""
    y = filled(k, 0.0)
    y[0] = math.sqrt(V.shape[1])
    _solve(T, 1 - epsilon, epsilon, y)
    c, fall = _expand(V, y), filled(k, 0.0)
    add(fall, -1.0, y)
    _solve(T, 1 - epsilon, epsilon, fall)
    add(fall, 1.0, y)
    least = 0
    for i in range(len(c)):
        if c[i] < c[least]:
            least = i
    return c, y, fall, least


@compiled
def c_hat(R: Array, n: int) -> tuple[Array, float, Array, Array, int]:
    """For R's leading n × n block: ĉ, ε = 1 − γ̂, the top eigenvector, −ε dc/dε, and argmin ĉ."""
    V, T, w = np.empty((n, n)), np.empty((3, n)), np.empty(n)
    for i in range(n):
        V[0, i] = 1 / math.sqrt(n)
    k, check, epsilon = 0, 10, -1.0
    while True:
        symmetric_product(R, V[k], w)
        T[0, k] = dot(V[k], w)
        add(w, -T[0, k], V[k])
        for j in range(k, -1, -1):
            add(w, -dot(V[j], w), V[j])
        T[1, k] = beside = math.sqrt(dot(w, w))
        k += 1
        exhausted = k == n or not beside > 1e-13 * T[0, 0]
        if exhausted or k == check:
            largest, top = _largest(T, k)
            floor = largest / n
            if not floor < 1:
                return filled(n, 1.0 if floor >= 1 else math.nan), 0.0, w, w, 0
            if epsilon < 0:
                epsilon = min((1 / floor - 1) / max(largest - 1, 1e-300), 1.0)
            low, high = 0.0, 2.0  # ε = 1 is tried only once Newton's method asks for more
            for _ in range(100):
                c, y, fall, least = _weights(V, T, k, epsilon)
                gap = c[least] - floor
                low, high = (epsilon, high) if gap >= 0 else (low, epsilon)
                error = epsilon * abs(y[k - 1]) * beside / math.sqrt(n)
                rough = not exhausted and error > TOLERANCE and abs(gap) < max(error, 1e-3 * floor)
                if abs(gap) < 1e-13 or low == 1 or high - low < 1e-15 * high or rough:
                    break
                slope = 0.0
                for i in range(k):
                    slope += V[i, least] * fall[i] / epsilon
                guess = epsilon + gap / slope * c[least] / floor if slope > 0 and c[least] > 0 else -1.0
                epsilon = min(guess if low < guess < high else (low + high) / 2, 1.0)
            if epsilon < 1:
                error = max(error, abs(top[k - 1]) * beside / largest * 1e-2)
            if exhausted or error < TOLERANCE:
                return c, epsilon, _expand(V, top), _expand(V, fall), least
            # The error falls at least geometrically, which tells how many more steps are worth taking.
            check += max(2, min(k, int(0.7 * k * (math.log(TOLERANCE) / math.log(min(error, 0.1)) - 1)) + 1))
        for i in range(n):
            V[k, i] = w[i] / beside


@compiled
def pullback(R: Array, epsilon: float, fall: Array, least: int, c_bar: Array) -> tuple[Array, float]:
    """x and s, such that the gradient with respect to R is x ĉᵀ + s v vᵀ."""
    n = len(c_bar)
    x, residual, direction, image = filled(n, 0.0), filled(n, 0.0), filled(n, 0.0), np.empty(n)
    if epsilon == 0:
        return x, 0.0
    shift = dot(c_bar, fall) / fall[least] if epsilon < 1 else 0.0
    add(residual, -epsilon, c_bar)
    residual[least] += epsilon * shift
    add(direction, 1.0, residual)
    norm = start = dot(residual, residual)
    for _ in range(10 * n):  # conjugate gradients on A
        if not norm > 1e-14 * start:
            break
        symmetric_product(R, direction, image)
        for i in range(n):
            image[i] = (1 - epsilon) * direction[i] + epsilon * image[i]
        step = norm / dot(direction, image)
        add(x, step, direction)
        add(residual, -step, image)
        norm, previous = dot(residual, residual), norm
        for i in range(n):
            direction[i] = residual[i] + norm / previous * direction[i]
    return x, shift / n
