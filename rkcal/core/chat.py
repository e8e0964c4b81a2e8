"""ĉ = [(1 − γ̂)R + γ̂I]⁻¹1 and its gradient (Joseph, "Rational Kriging", §2.2).

γ̂ is the least γ in [0, 1] that keeps every weight at or above Δ = λ₁/n. The code works with
ε = 1 − γ, which keeps its precision when γ̂ is close to 1, so A = I + ε(R − I).
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from rkcal.core import Array

TOLERANCE = 1e-12
_DENSE = 40  # up to this many sites, one eigendecomposition beats Lanczos steps driven from Python


@dataclass(frozen=True, eq=False)
class CHat:
    R: Array
    c: Array
    epsilon: float
    top: Array  # the unit top eigenvector, once converged: γ̂ = 0 does not need it
    values: Array  # R = vectors diag(values) vectorsᵀ on a space that holds 1 and ĉ
    vectors: Array

    @property
    def gamma(self) -> float:
        return 1 - self.epsilon

    def pullback(self, c_bar: Array) -> tuple[Array, Array]:
        """The gradient with respect to R, given that with respect to ĉ, as `left @ right.T` of rank 2."""
        n, epsilon = len(self.c), self.epsilon
        right = np.column_stack([self.c, self.top])
        if epsilon == 0:  # Δ is capped at 1, so ĉ = 1 whatever R does
            return np.zeros((n, 2)), right
        target, shift = -c_bar, 0.0
        if epsilon < 1:  # γ̂ moves so that the least weight stays at Δ
            k = self.c.argmin()
            weights = (self.values - 1) / (1 + epsilon * (self.values - 1)) ** 2
            u = self.vectors @ (weights * self.vectors.sum(axis=0))
            shift = float(c_bar @ u / u[k])
            target[k] += shift
        return np.column_stack([epsilon * self._solve(target), shift / n * self.top]), right

    def _solve(self, b: Array) -> Array:
        """A⁻¹b: from the eigenvectors where they are all known, else by conjugate gradients."""
        if len(self.values) == len(b):
            return self.vectors @ (b @ self.vectors / (1 + self.epsilon * (self.values - 1)))
        x, residual, direction = np.zeros_like(b), b.copy(), b.copy()
        norm = start = b @ b
        for _ in range(10 * len(b)):
            if norm <= 1e-22 * start:
                break
            image = self.gamma * direction + self.epsilon * (self.R @ direction)
            step = norm / (direction @ image)
            x += step * direction
            residual -= step * image
            norm, previous = residual @ residual, norm
            direction = residual + norm / previous * direction
        return x


def c_hat(R: Array) -> CHat:
    """Solve for ĉ. `R` is the correlation matrix of distinct sites, nugget included."""
    n = len(R)
    if n <= _DENSE:
        return _from_spectrum(R, *np.linalg.eigh(R))
    # One Lanczos run from the vector 1 gives λ₁, its eigenvector, and c(γ) for every γ.
    basis = np.empty((min(n, 64), n))
    basis[0] = n**-0.5
    diagonal, beside = np.empty(n), np.empty(n)
    check = 8
    for k in range(1, n + 1):
        known = basis[:k]
        w = R @ known[-1]
        overlap = known @ w
        w -= overlap @ known
        w -= (known @ w) @ known
        diagonal[k - 1], beside[k - 1] = overlap[-1], np.sqrt(w @ w)
        exhausted = k == n or beside[k - 1] < 1e-14 * diagonal[0]
        if exhausted or k == check:
            values, small, _ = lapack.dstev(diagonal[:k], beside[: max(k - 1, 1)])
            found = _from_spectrum(R, values, known.T @ small)
            error = found.epsilon * abs(small[-1] @ (small[0] / (1 + found.epsilon * (values - 1))))
            if found.epsilon < 1:
                error = max(error, abs(small[-1, -1]) / values[-1] * 1e-2)
            if exhausted or error * beside[k - 1] < TOLERANCE:
                break
            check += check // 2
        if k == len(basis):
            basis = np.concatenate([basis, np.empty_like(basis)])
        basis[k] = w / beside[k - 1]
    return found


def _from_spectrum(R: Array, values: Array, vectors: Array) -> CHat:
    """Find ε by Newton's method on 1/min c, which is nearly linear, inside a bracket."""
    values = np.maximum(values, 1e-14)  # rounding, where R has no nugget
    floor = values[-1] / len(R)
    ones, excess = vectors.sum(axis=0), values - 1
    if floor >= 1:
        return CHat(R, np.ones(len(R)), 0.0, vectors[:, -1], values, vectors)
    c = vectors @ (ones / values)
    low, high, epsilon = 0.0, 1.0, 1.0
    if c.min() < floor:
        epsilon = min((1 / floor - 1) / max(excess[-1], 1e-300), 0.5)
        for _ in range(100):
            inverse = 1 / (1 + epsilon * excess)
            weights = ones * inverse
            c = vectors @ weights
            k = c.argmin()
            least = float(c[k])
            low, high = (epsilon, high) if least >= floor else (low, epsilon)
            if abs(least - floor) < 2e-15 or high - low < 1e-15 * high:
                break
            fall = float(vectors[k] @ (weights * inverse * excess))
            guess = epsilon + (least - floor) / fall * least / floor if fall > 0 and least > 0 else -1.0
            epsilon = guess if low < guess < high else (low + high) / 2
    return CHat(R, c, epsilon, vectors[:, -1], values, vectors)
