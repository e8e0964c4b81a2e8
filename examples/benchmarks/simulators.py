"""Simulators of 2 to 8 parameters, with made-up data, on which to try designs of runs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from scipy.integrate import odeint

import rkcal

TIGHT = {"rtol": 1e-7, "atol": 1e-10, "mxstep": 5000}


def epidemic(t: Any, infection: float, recovery: float) -> Any:
    def rates(state: Any, _: float) -> Any:
        infected = infection * state[0] * state[1]
        return -infected, infected - recovery * state[1]

    return odeint(rates, [0.99, 0.01], np.append(0, t), **TIGHT)[1:, 1]


def logistic(t: Any, start: float, rate: float, capacity: float) -> Any:
    return odeint(lambda y, _: rate * y * (1 - y / capacity), [start], np.append(0, t), **TIGHT)[1:, 0]


def robertson(log_t: Any, slow: float, fast: float, middling: float) -> Any:
    """Robertson's (1966) stiff reactions."""

    def rates(y: Any, _: float) -> Any:
        first, second = slow * y[0] - middling * y[1] * y[2], fast * y[1] ** 2
        return -first, first - second, second

    solved = odeint(rates, [1, 0, 0], np.append(0, 10**log_t), rtol=1e-6, atol=1e-12, mxstep=5000)[1:]
    return {"a": solved[:, 0], "b": 1e4 * solved[:, 1]}


def oral_dose(t: Any, absorption: float, elimination: float, volume: float) -> Any:
    """The rates can change places, so it has two modes."""
    rates = absorption - elimination
    return 10 * absorption / (volume * rates) * (np.exp(-elimination * t) - np.exp(-absorption * t))


def pendulum(t: Any, frequency: float, damping: float, angle: float, speed: float) -> Any:
    def rates(state: Any, _: float) -> Any:
        return state[1], -damping * state[1] - frequency**2 * np.sin(state[0])

    return odeint(rates, [angle, speed], np.append(0, t), **TIGHT)[1:, 0]


def pelts(
    year: Any, alpha: float, beta: float, gamma: float, delta: float, hares: float, lynxes: float
) -> Any:
    """Lotka and Volterra's, from 1900."""

    def rates(state: Any, _: float) -> Any:
        hare, lynx = state
        return (alpha - beta * lynx) * hare, (delta * hare - gamma) * lynx

    solved = odeint(rates, [hares, lynxes], np.append(1900, year), rtol=1e-6, atol=1e-6)[1:]
    return {"hare": solved[:, 0], "lynx": solved[:, 1]}


def spectrum(x: Any, eta: Any) -> Any:
    """Two lines, each with a height, a place and a width, on a decaying background."""
    lines = sum(
        height / (1 + ((x - place) / width) ** 2) for height, place, width in np.reshape(eta[:6], (2, 3))
    )
    return lines + eta[6] * np.exp(-eta[7] * x)


class Case(NamedTuple):
    f: Callable[..., Any]
    x: Any
    priors: Any
    truth: list[float]
    noise: float
    options: dict[str, Any] = {}  # noqa: RUF012

    def model(self, data_set: int, discrepancy: bool, **options: Any) -> rkcal.Calibration:
        """With a discrepancy, reality differs from f by a slow wave of twice the noise's size."""
        rng, named = np.random.default_rng(data_set), isinstance(self.priors, dict)
        y = pd.DataFrame(self.f(self.x, *self.truth) if named else self.f(self.x, np.array(self.truth)))
        phases = 5 * (self.x - self.x[0]) / np.ptp(self.x)
        wave = 2 * discrepancy * np.sin(phases[:, None] + rng.uniform(0, 2 * np.pi, y.shape[1]))
        errors = self.noise * (wave + rng.standard_normal(y.shape))
        y = y * np.exp(errors) if self.options.get("transform") else y + errors
        options = self.options | {"discrepancy": "rational" if discrepancy else None} | options
        return rkcal.Calibration(
            self.f, self.x, y.iloc[:, 0] if y.shape[1] == 1 else y, self.priors, **options
        )


def _around(median: float, sd: float = 1) -> Any:
    return pm.LogNormal.dist(np.log(median), sd)


_RATE, _COUPLING = (pm.TruncatedNormal.dist(mean, sd, lower=0) for mean, sd in [(1, 0.5), (0.05, 0.05)])
CASES = {
    "epidemic": Case(
        epidemic, np.linspace(1, 30, 25), {"infection": (0.2, 3), "recovery": (0.05, 1)}, [0.9, 0.25], 0.01
    ),
    "logistic": Case(
        logistic,
        np.linspace(0.5, 10, 20),
        {"start": (0.1, 2), "rate": (0.3, 2), "capacity": (5, 15)},
        [0.5, 0.9, 10],
        0.1,
    ),
    "stiff": Case(
        robertson,
        np.linspace(-3, 3, 16),
        {"slow": _around(0.1), "fast": _around(1e7), "middling": _around(3e4)},
        [0.04, 3e7, 1e4],
        0.008,
    ),
    "two modes": Case(
        oral_dose,
        np.geomspace(0.2, 12, 18),
        {"absorption": (0.1, 2), "elimination": (0.1, 2), "volume": (0.3, 4)},
        [1.1, 0.45, 2],
        0.05,
    ),
    "pendulum": Case(
        pendulum,
        np.linspace(0.2, 8, 35),
        {"frequency": (1, 3), "damping": (0.02, 1), "angle": (0.2, 2), "speed": (-1, 1)},
        [2.2, 0.25, 1.3, 0.3],
        0.04,
    ),
    "lynx and hare": Case(
        pelts,
        np.arange(1900.0, 1921),
        {"alpha": _RATE, "beta": _COUPLING, "gamma": _RATE, "delta": _COUPLING}
        | {"hares": _around(10), "lynxes": _around(10)},
        [0.547, 0.0277, 0.8, 0.0241, 34, 5.94],
        0.15,
        {"transform": "log", "sigma": _around(np.exp(-1))},
    ),
    "spectrum": Case(
        spectrum,
        np.linspace(0, 10, 60),
        [(1, 6), (2, 4.5), (0.2, 1.5), (1, 6), (5.5, 8), (0.2, 1.5), (0, 5), (0.05, 1)],
        [3, 3.6, 0.5, 4, 6.3, 0.8, 2, 0.3],
        0.08,
    ),
}
