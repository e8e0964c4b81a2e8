"""ĉ = [(1 − γ̂)R + γ̂I]⁻¹1 and its gradient (Joseph, "Rational Kriging", §2.2).

γ̂ is the least γ in [0, 1] that keeps every weight at or above Δ = λ₁/n. The code works with
ε = 1 − γ, which keeps its precision when γ̂ is close to 1, so A = I + ε(R − I).
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from rkcal.core import Array

TOLERANCE = 1e-12  # on the residual of Aĉ = 1, at which Lanczos steps stop
_DENSE = 40  # up to this many sites, one eigendecomposition beats Lanczos steps driven from Python
_FIRST_CAPACITY = 64  # Lanczos vectors, which are usually enough
_FIRST_CHECK = 8  # convergence is checked at ever wider intervals, since a check costs more than a step
_ROUNDING = 1e-14  # an eigenvalue, or a relative length, below this is rounding
_EIGENVECTOR_WEIGHT = 1e-2  # λ₁ converges faster than its eigenvector, whose residual so counts for less
_SOLVE_TOLERANCE = 1e-22  # on the squared relative residual of conjugate gradients
_MOST_NEWTON_STEPS = 100  # enough for bisection alone to reach rounding
_WEIGHT_TOLERANCE = 2e-15  # a few roundings of a weight near 1
_BRACKET_TOLERANCE = 1e-15  # a few roundings of ε


@dataclass(frozen=True, eq=False)
class CHat:
    """The weights `c`, with what their gradient needs."""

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
        n = len(self.c)
        epsilon = self.epsilon
        right = np.column_stack([self.c, self.top])
        if epsilon == 0:  # Δ is capped at 1, so ĉ = 1 whatever R does
            return np.zeros((n, 2)), right
        # With ε fixed, dĉ = −εA⁻¹ dR ĉ.
        target = -c_bar
        floor_bar = 0.0
        if epsilon < 1:  # ε moves too, so that the least weight stays at Δ, and dΔ = topᵀ dR top / n
            least = self.c.argmin()
            spectrum = (self.values - 1) / (1 + epsilon * (self.values - 1)) ** 2
            fall = self.vectors @ (spectrum * self.vectors.sum(axis=0))  # −dĉ/dε
            floor_bar = float(c_bar @ fall / fall[least])
            target[least] += floor_bar
        left = np.column_stack([epsilon * self._solve(target), floor_bar / n * self.top])
        return left, right

    def _solve(self, b: Array) -> Array:
        """A⁻¹b: from the eigenvectors where they are all known, else by conjugate gradients."""
        if len(self.values) == len(b):
            return self.vectors @ (b @ self.vectors / (1 + self.epsilon * (self.values - 1)))
        x = np.zeros_like(b)
        residual = b.copy()
        direction = b.copy()
        squares = b @ b
        small_enough = _SOLVE_TOLERANCE * squares
        for _ in range(10 * len(b)):
            if squares <= small_enough:
                break
            image = self.gamma * direction + self.epsilon * (self.R @ direction)
            step = squares / (direction @ image)
            x += step * direction
            residual -= step * image
            previous = squares
            squares = residual @ residual
            direction = residual + squares / previous * direction
        return x


def c_hat(R: Array) -> CHat:
    """Solve for ĉ. `R` is the correlation matrix of distinct sites, nugget included."""
    if len(R) <= _DENSE:
        return _from_spectrum(R, *np.linalg.eigh(R))
    return _by_lanczos(R)


def _by_lanczos(R: Array) -> CHat:
    """One Lanczos run from the vector 1 gives λ₁, its eigenvector, and c(γ) for every γ, at O(n²) a step."""
    n = len(R)
    basis = np.empty((min(n, _FIRST_CAPACITY), n))
    basis[0] = n**-0.5
    diagonal = np.empty(n)
    off_diagonal = np.empty(n)
    next_check = _FIRST_CHECK
    for k in range(1, n + 1):
        known = basis[:k]
        w = R @ known[-1]
        overlap = known @ w
        w -= overlap @ known
        w -= (known @ w) @ known  # a second pass restores the orthogonality that rounding loses
        length = np.sqrt(w @ w)
        diagonal[k - 1] = overlap[-1]
        off_diagonal[k - 1] = length
        exhausted = k == n or length < _ROUNDING * diagonal[0]
        if exhausted or k == next_check:
            values, rotation, _ = lapack.dstev(diagonal[:k], off_diagonal[: max(k - 1, 1)])
            found = _from_spectrum(R, values, known.T @ rotation)
            # A vector's residual is its coordinate on the last Lanczos vector, times `length`.
            first, last = rotation[0], rotation[-1]
            error = found.epsilon * abs(last @ (first / (1 + found.epsilon * (values - 1))))
            if found.epsilon < 1:
                error = max(error, abs(last[-1]) / values[-1] * _EIGENVECTOR_WEIGHT)
            if exhausted or error * length < TOLERANCE:
                break
            next_check += next_check // 2
        if k == len(basis):
            basis = np.concatenate([basis, np.empty_like(basis)])
        basis[k] = w / length
    return found


def _from_spectrum(R: Array, values: Array, vectors: Array) -> CHat:
    """ĉ from R's eigenvalues, in increasing order, and eigenvectors, on a space that holds 1."""
    values = np.maximum(values, _ROUNDING)  # R may have no nugget
    top = vectors[:, -1]
    floor = values[-1] / len(R)
    if floor >= 1:
        return CHat(R, np.ones(len(R)), 0.0, top, values, vectors)
    ones = vectors.sum(axis=0)  # the vector 1, in the eigenvectors' coordinates
    c = vectors @ (ones / values)
    epsilon = 1.0
    if c.min() < floor:
        c, epsilon = _raise_to_floor(values - 1, vectors, ones, floor)
    return CHat(R, c, epsilon, top, values, vectors)


def _raise_to_floor(excess: Array, vectors: Array, ones: Array, floor: float) -> tuple[Array, float]:
    """c and ε at which the least weight is `floor`, given the eigenvalues `excess` of R − I.

    It is Newton's method on 1/min c, which is nearly linear in ε, inside a bracket.
    """
    low, high = 0.0, 1.0
    # This start is the answer if 1 is the top eigenvector.
    epsilon = min((1 / floor - 1) / max(excess[-1], 1e-300), 0.5)
    for _ in range(_MOST_NEWTON_STEPS):
        inverse = 1 / (1 + epsilon * excess)
        coordinates = ones * inverse
        c = vectors @ coordinates
        k = c.argmin()
        least = float(c[k])
        if least >= floor:
            low = epsilon
        else:
            high = epsilon
        if abs(least - floor) < _WEIGHT_TOLERANCE or high - low < _BRACKET_TOLERANCE * high:
            break
        fall = float(vectors[k] @ (coordinates * inverse * excess))  # −d(least)/dε
        newton = epsilon + (least - floor) / fall * least / floor if fall > 0 and least > 0 else np.nan
        epsilon = newton if low < newton < high else (low + high) / 2
    return c, epsilon
