"""ĉ and its gradient in JAX. This module is imported only when PyTensor hands a graph to JAX.

As in `rkcal.core.chat`, ε = 1 − γ and c(ε) = A⁻¹1 with A = I + ε(R − I). ĉ is c at the greatest ε in [0, 1]
that keeps every weight at or above Δ = λ₁/n. One eigendecomposition of R gives c for every ε.

Every shape is fixed and no Python branch depends on a value, so it all works under `jit`, `vmap` and `pmap`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

# Without a nugget, rounding can leave R's eigenvalues at or below zero, and A must stay invertible at ε = 1.
_LEAST_EIGENVALUE = 1e-14
# The search stops at a few rounding errors. Any sooner, and the log density would be a staircase.
_WEIGHT_TOLERANCE = 2e-15
_BRACKET_TOLERANCE = 1e-15
# Newton's method needs under ten steps. This many lets bisection alone reach the tolerance.
_MOST_STEPS = 100


class Solution(NamedTuple):
    """ĉ, with what its gradient needs."""

    c: jax.Array
    epsilon: jax.Array
    eigenvalues: jax.Array  # of R, in increasing order
    eigenvectors: jax.Array  # in columns


class _Search(NamedTuple):
    """The state of the search for ε, which lies between `low` and `high`."""

    epsilon: jax.Array
    low: jax.Array
    high: jax.Array
    steps: jax.Array
    done: jax.Array


def solve(R: jax.Array) -> Solution:
    """Find ĉ for a symmetric R. If R is not finite, ĉ is NaN."""
    n = len(R)
    finite = jnp.isfinite(R).all()
    # LAPACK promises nothing about NaN, not even to stop, so it gets the identity instead.
    eigenvalues, eigenvectors = jnp.linalg.eigh(jnp.where(finite, R, jnp.eye(n)))
    eigenvalues = jnp.maximum(eigenvalues, _LEAST_EIGENVALUE)
    epsilon = _find_epsilon(eigenvalues, eigenvectors)
    c, _ = _weights_and_slope(eigenvalues, eigenvectors, epsilon)
    c = jnp.where(epsilon == 0, 1.0, c)
    return Solution(jnp.where(finite, c, jnp.nan), epsilon, eigenvalues, eigenvectors)


def pullback(solution: Solution, c_bar: jax.Array) -> jax.Array:
    """The gradient with respect to R, given `c_bar`, the gradient with respect to ĉ.

    At fixed ε, dĉ = −ε A⁻¹ dR ĉ. But for 0 < ε < 1 the least weight ĉₖ equals Δ, which changes by vᵀ dR v / n
    for the top eigenvector v, and ε moves to keep them equal. Eliminating dε gives

        R̄ = ε A⁻¹(s eₖ − c̄) ĉᵀ + (s/n) v vᵀ,   where s = c̄ᵀu / uₖ and u = dc/dε.

    At either end of its range ε stays put, and s = 0. Where symmetry ties several weights for the least,
    any of them gives the right derivative along changes that keep the symmetry.
    """
    c, epsilon, eigenvalues, eigenvectors = solution
    _, slope = _weights_and_slope(eigenvalues, eigenvectors, epsilon)
    k = jnp.argmin(c)
    interior = (epsilon > 0) & (epsilon < 1)
    s = jnp.where(interior, c_bar @ slope / slope[k], 0.0)
    right_side = (-c_bar).at[k].add(s)
    solved = eigenvectors @ (right_side @ eigenvectors / _eigenvalues_of_A(eigenvalues, epsilon))
    top_vector = eigenvectors[:, -1]
    return epsilon * jnp.outer(solved, c) + s / len(c) * jnp.outer(top_vector, top_vector)


@jax.custom_vjp
def c_hat(R: jax.Array) -> jax.Array:
    """ĉ for a symmetric R. `jax.grad` cannot go through the search for ε, so it is given `pullback`."""
    return solve(R).c


def _c_hat_with_solution(R: jax.Array) -> tuple[jax.Array, Solution]:
    solution = solve(R)
    return solution.c, solution


c_hat.defvjp(_c_hat_with_solution, lambda solution, c_bar: (pullback(solution, c_bar),))


def _eigenvalues_of_A(eigenvalues: jax.Array, epsilon: jax.Array) -> jax.Array:
    # Written as a sum of positive terms, so that R's small eigenvalues keep their precision at ε = 1.
    return (1 - epsilon) + epsilon * eigenvalues


def _weights_and_slope(
    eigenvalues: jax.Array, eigenvectors: jax.Array, epsilon: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """c(ε) and dc/dε = A⁻¹(I − R)c."""
    of_A = _eigenvalues_of_A(eigenvalues, epsilon)
    coordinates = eigenvectors.sum(axis=0) / of_A
    return eigenvectors @ coordinates, eigenvectors @ (coordinates * (1 - eigenvalues) / of_A)


def _find_epsilon(eigenvalues: jax.Array, eigenvectors: jax.Array) -> jax.Array:
    """Solve min c(ε) = Δ by Newton's method on 1/min c, which is nearly linear, inside a bracket."""
    delta = eigenvalues[-1] / len(eigenvalues)

    def step(search: _Search) -> _Search:
        c, slope = _weights_and_slope(eigenvalues, eigenvectors, search.epsilon)
        k = jnp.argmin(c)
        surplus = c[k] - delta
        low = jnp.where(surplus >= 0, search.epsilon, search.low)
        high = jnp.where(surplus >= 0, search.high, search.epsilon)
        done = (abs(surplus) < _WEIGHT_TOLERANCE) | (high - low < _BRACKET_TOLERANCE * high)
        newton = search.epsilon - surplus / slope[k] * c[k] / delta
        trusted = (slope[k] < 0) & (c[k] > 0) & (low < newton) & (newton < high)
        proposal = jnp.where(trusted, newton, (low + high) / 2)
        return _Search(jnp.where(done, search.epsilon, proposal), low, high, search.steps + 1, done)

    def unfinished(search: _Search) -> jax.Array:
        return ~search.done & (search.steps < _MOST_STEPS)

    zero = jnp.zeros_like(delta)
    one = jnp.ones_like(delta)
    capped = delta >= 1  # Δ is capped at 1, which only c(0) = 1 reaches
    unshrunk, _ = _weights_and_slope(eigenvalues, eigenvectors, one)
    feasible_at_one = unshrunk.min() >= delta
    # If 1 were the top eigenvector, every weight would be 1 / (1 + ε(λ₁ − 1)), and this would be the root.
    estimate = (1 / delta - 1) / (eigenvalues[-1] - 1)
    first = jnp.where((estimate > 0) & (estimate < 0.5), estimate, 0.5)
    start = _Search(first, low=zero, high=one, steps=jnp.asarray(0), done=capped | feasible_at_one)
    root = jax.lax.while_loop(unfinished, step, start).epsilon
    return jnp.select([capped, feasible_at_one], [zero, one], root)
