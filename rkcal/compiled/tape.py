"""Run a tape from `rkcal.simulators.tracing`, forwards for f and backwards for its gradient."""

import math

import numpy as np

from rkcal.compiled import compiled
from rkcal.compiled.lapack import filled
from rkcal.core import Array, Index


@compiled
def _step(operation: int, a: float, b: float) -> tuple[float, float, float]:
    """A value and its two partial derivatives. The numbers are places in `tracing.OPERATIONS`."""
    if operation == 1:
        return a + b, 1.0, 1.0
    if operation == 2:
        return a - b, 1.0, -1.0
    if operation == 3:
        return a * b, b, a
    if operation == 4:
        return a / b, 1 / b, -a / (b * b)
    if operation == 5:
        value = a**b
        return value, b * value / a if a else 1.0 * (b == 1), value * math.log(a) if a > 0 else 0.0
    if operation == 6 or operation == 7:
        first = math.isnan(a) or (a >= b if operation == 6 else a <= b)
        return (a, 1.0, 0.0) if first else (b, 0.0, 1.0)
    if operation == 8:
        value = math.exp(a)
        return value, value, 0.0
    if operation == 9:
        return math.log(a), 1 / a, 0.0
    if operation == 10:
        value = math.sqrt(a)
        return value, 0.5 / value, 0.0
    if operation == 11:
        return math.sin(a), math.cos(a), 0.0
    if operation == 12:
        return math.cos(a), -math.sin(a), 0.0
    if operation == 13:
        value = math.tanh(a)
        return value, 1 - value * value, 0.0
    if operation == 14:
        return math.atan(a), 1 / (1 + a * a), 0.0
    if operation == 15:
        return abs(a), math.copysign(1.0, a), 0.0
    if operation == 16:
        return math.erf(a), 2 / math.sqrt(math.pi) * math.exp(-a * a), 0.0
    if operation == 17:
        return math.expm1(a), math.exp(a), 0.0
    return math.log1p(a), 1 / (1 + a), 0.0


@compiled
def forward(steps: Index, constants: Array, eta: Array) -> Array:
    """Every step's value and partial derivatives."""
    trace = np.empty((len(steps), 3))
    for i in range(len(steps)):
        if steps[i, 0]:
            trace[i, 0], trace[i, 1], trace[i, 2] = _step(
                steps[i, 0], trace[steps[i, 1], 0], trace[steps[i, 2], 0]
            )
        else:
            trace[i, 0] = eta[i] if i < len(eta) else constants[i]
    return trace


@compiled
def backward(steps: Index, trace: Array, results: Index, results_bar: Array) -> Array:
    """The gradient with respect to every step, of which the first are η."""
    bar = filled(len(steps), 0.0)
    for i in range(len(results)):
        bar[results[i]] += results_bar[i]
    for i in range(len(steps) - 1, -1, -1):
        if steps[i, 0] and bar[i]:
            for side in range(1, 3):
                # √(ηx) and η/x at x = 0 have infinite partials on paths that carry nothing.
                if math.isfinite(trace[i, side]):
                    bar[steps[i, side]] += bar[i] * trace[i, side]
    return bar
