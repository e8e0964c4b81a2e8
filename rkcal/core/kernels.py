"""Correlation functions of the squared scaled distance, d² = Σ (hⱼ/θⱼ)²."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from rkcal._feedback import check_choice
from rkcal.core import Array

# Far from the data the rational prior's sd passes any float. It is held here, and reported as inf.
LOG_HUGE = 300.0
BLOCK_ROWS = 128  # of a large matrix, computed at a time so that the temporary arrays stay small

_RELATIVE_STEP = 1e-5  # about the cube root of rounding, as central differences want
# A user's kernel is checked on these points of a line: closely where it bends, and far into its tail.
_CHECK_POINTS = np.concatenate([np.linspace(0, 3, 25), [4, 6, 10, 30]])
_UNIT_TOLERANCE = 1e-9  # on R(0) = 1
_EIGENVALUE_TOLERANCE = 1e-8  # a negative eigenvalue smaller than this is rounding


@dataclass(frozen=True)
class Kernel:
    """A correlation function. Each of its forms works entry by entry on an array of d²."""

    name: str
    value: Callable[[Array], Array]  # R(d²); the built-in ones take PyTensor variables too
    slope: Callable[[Array, Array], Array]  # dR/d(d²), given d² and R; any finite number at d = 0
    log: Callable[[Array], Array]  # log R(d²), which does not underflow far from the data

    def __reduce__(self) -> tuple[Callable[[object], "Kernel"], tuple[object]]:
        """Pickle what `get_kernel` was given, so that a built-in kernel comes back as the same object."""
        source = self.value.function if isinstance(self.value, _UserKernel) else self.name
        return get_kernel, (source,)


def _matern(
    name: str, order: int, factor: Callable[[Array], Array | float], slope: Callable[[Array], Array]
) -> Kernel:
    """R = factor(t) exp(−t) and dR/d(d²) = slope(t) R, with t = √order d."""

    def value(d2: Array) -> Array:
        t = np.sqrt(order * d2)
        return factor(t) * np.exp(-t)

    def log(d2: Array) -> Array:
        t = np.sqrt(order * d2)
        return np.log(factor(t)) - t

    return Kernel(name, value, lambda d2, R: slope(np.sqrt(order * d2)) * R, log)


KERNELS = {
    kernel.name: kernel
    for kernel in (
        Kernel("gaussian", lambda d2: np.exp(-d2), lambda d2, R: -R, np.negative),
        Kernel("rational_quadratic", lambda d2: 1 / (1 + d2), lambda d2, R: -R * R, lambda d2: -np.log1p(d2)),
        _matern("exponential", 1, lambda t: 1.0, lambda t: -0.5 / np.where(t > 0, t, np.inf)),
        _matern("matern32", 3, lambda t: 1 + t, lambda t: -1.5 / (1 + t)),
        _matern("matern52", 5, lambda t: 1 + t + t * t / 3, lambda t: -2.5 * (1 + t) / (3 + t * (3 + t))),
    )
}


class _UserKernel:
    """The user's R(d), with a slope by central differences."""

    def __init__(self, function: Callable[[Array], object]) -> None:
        self.function = function

    def __call__(self, d2: Array) -> Array:
        values = self.function(np.sqrt(d2))
        if hasattr(values, "eval"):  # the user wrote it with PyTensor's functions
            values = values.eval(mode="FAST_COMPILE")
        return np.array(values, dtype=float)

    def slope(self, d2: Array, R: Array) -> Array:
        step = _RELATIVE_STEP * d2
        return (self(d2 + step) - self(d2 - step)) / np.where(d2 > 0, 2 * step, np.inf)

    def log(self, d2: Array) -> Array:
        return np.log(np.maximum(self(d2), np.finfo(float).tiny))


def get_kernel(kernel: object) -> Kernel:
    """A built-in kernel by name, or the user's function R(d) after checking that it is a correlation."""
    if not callable(kernel):
        check_choice("kernel", kernel, KERNELS, also="a function R(d) of the scaled distance")
        return KERNELS[str(kernel)]
    user = _UserKernel(kernel)
    _check_correlation(user)
    return Kernel(getattr(kernel, "__name__", "custom"), user, user.slope, user.log)


def _check_correlation(user: _UserKernel) -> None:
    """Raise `ValueError` unless the function gives a non-negative correlation matrix on a line."""
    d2 = np.subtract.outer(_CHECK_POINTS, _CHECK_POINTS) ** 2
    try:
        R = user(d2)
    except Exception as error:
        raise ValueError(f"kernel must take an array of scaled distances, but raised {error!r}.") from error
    if R.shape != d2.shape:
        raise ValueError(f"kernel must return one value per distance: got shape {R.shape} for {d2.shape}.")
    if not abs(R[0, 0] - 1) < _UNIT_TOLERANCE:
        raise ValueError(f"kernel must have R(0) = 1, not {R[0, 0]:g}.")
    if not (np.isfinite(R).all() and R.min() >= 0):
        raise ValueError("kernel must be finite and non-negative at every distance.")
    if np.linalg.eigvalsh(R)[0] < -_EIGENVALUE_TOLERANCE:
        raise ValueError("kernel is not positive definite, so it is not a correlation function.")


def squared_distances(a: Array, b: Array, theta: Array) -> Array:
    """d² between each row of `a` and each row of `b`, as a (len(a), len(b)) matrix."""
    return cdist(a / theta, b / theta, "sqeuclidean")


def correlation_matrix(kernel: Kernel, points: Array, theta: Array, nugget: float) -> Array:
    """R with the nugget on its diagonal, built in blocks so that it is the only large array."""
    n = len(points)
    R = np.empty((n, n))
    for start in range(0, n, BLOCK_ROWS):
        end = start + BLOCK_ROWS
        block = kernel.value(squared_distances(points[start:end], points[:end], theta))
        R[start:end, :end] = block
        R[:start, start:end] = block[:, :start].T
    R.flat[:: n + 1] += nugget
    return R


def log_theta_gradient(points: Array, theta: Array, d2_bar: Array) -> Array:
    """Carry a gradient with respect to the points' squared distances back to log θ."""
    # ∂d²ᵢₖ/∂log θⱼ = −2(zᵢⱼ − zₖⱼ)². Expanding the square spares an n × n array for each input.
    z = (points - points.mean(axis=0)) / theta
    totals = d2_bar.sum(axis=0) + d2_bar.sum(axis=1)
    return -2 * (totals @ z**2 - 2 * np.sum(z * (d2_bar @ z), axis=0))
