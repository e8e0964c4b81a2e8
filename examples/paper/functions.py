"""The paper's test functions, each on the unit cube, with one row per point.

The formulas and ranges of the last three are those of Surjanovic and Bingham's Virtual Library of Simulation
Experiments, to which the paper refers.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from rkcal.core import Array


def _stretch(u: Array, *ranges: tuple[float, float]) -> Array:
    """One row per input, on its own range."""
    low, high = np.transpose(ranges)
    return (low + (high - low) * u).T


def beam(u: Array) -> Array:
    x = u[:, 0]
    return -x * (1 - 2 * x**2 + x**3)


def sine(u: Array) -> Array:
    return np.sin(2 * u[:, 0])


def xiong(u: Array) -> Array:
    x = u[:, 0] - 0.9
    return np.sin(30 * x**4) * np.cos(2 * x) + x / 2


def gramacy_lee(u: Array) -> Array:
    (x,) = _stretch(u, (0.5, 2.5))
    return np.sin(10 * np.pi * x) / (2 * x) + (x - 1) ** 4


def buhmann(u: Array) -> Array:
    (x,) = _stretch(u, (-1, 1))
    return x**8 / (np.tan(1 + x**2) + 0.5)


def borehole(u: Array) -> Array:
    ranges = (0.05, 0.15), (100, 50_000), (63_070, 115_600), (990, 1110), (63.1, 116), (700, 820)
    rw, r, Tu, Hu, Tl, Hl, L, Kw = _stretch(u, *ranges, (1120, 1680), (9855, 12_045))
    log = np.log(r / rw)
    return 2 * np.pi * Tu * (Hu - Hl) / (log * (1 + 2 * L * Tu / (log * rw**2 * Kw) + Tu / Tl))


def dette_pepelyshev(u: Array) -> Array:
    a, b, c = u.T[:3]
    tail = np.log1p(np.cumsum(u[:, 2:], axis=1)[:, 1:]) @ np.arange(4, 9)
    return (
        4 * (a - 2 + 8 * b - 8 * b**2) ** 2 + (3 - 4 * b) ** 2 + 16 * np.sqrt(c + 1) * (2 * c - 1) ** 2 + tail
    )


def piston(u: Array) -> Array:
    ranges = (30, 60), (0.005, 0.02), (0.002, 0.01), (1000, 5000), (90_000, 110_000), (290, 296), (340, 360)
    M, S, V0, k, P0, Ta, T0 = _stretch(u, *ranges)
    A = P0 * S + 19.62 * M - k * V0 / S
    gas = P0 * V0 * Ta / T0
    V = S / (2 * k) * (np.sqrt(A**2 + 4 * k * gas) - A)
    return 2 * np.pi * np.sqrt(M / (k + S**2 * gas / V**2))


def otl_circuit(u: Array) -> Array:
    Rb1, Rb2, Rf, Rc1, Rc2, beta = _stretch(
        u, (50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)
    )
    base = 12 * Rb2 / (Rb1 + Rb2)
    gain = beta * (Rc2 + 9)
    return ((base + 0.74) * gain + 11.35 * Rf + 0.74 * Rf * gain / Rc1) / (gain + Rf)


class Function(NamedTuple):
    f: Callable[[Array], Array]
    p: int  # inputs
    n: int  # points in the paper's designs

    def design(self, seed: int) -> Array:
        """Uniform random points. With one input they are stretched to reach both ends, as in the paper."""
        u = np.random.default_rng(seed).random((self.n, self.p))
        return (u - u.min()) / np.ptp(u) if self.p == 1 else u

    def test_points(self) -> Array:
        if self.p == 1:
            return np.linspace(0, 1, 1001)[:, None]
        return np.random.default_rng(1001).random((1001, self.p))

    def mean(self) -> float:
        return float(self.f(qmc.Sobol(self.p, rng=0).random(2**16)).mean())


FUNCTIONS = {
    "beam": Function(beam, 1, 11),
    "sin 2x": Function(sine, 1, 30),
    "Xiong": Function(xiong, 1, 30),
    "Gramacy–Lee": Function(gramacy_lee, 1, 30),
    "Buhmann": Function(buhmann, 1, 30),
    "borehole": Function(borehole, 8, 80),
    "Dette–Pepelyshev": Function(dette_pepelyshev, 8, 80),
    "piston": Function(piston, 7, 70),
    "OTL circuit": Function(otl_circuit, 6, 60),
}
