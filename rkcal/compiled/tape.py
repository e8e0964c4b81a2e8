"""Run a tape from `rkcal.simulators.tracing`, forwards for f and backwards for its gradient.

A tape is a list of scalar steps, each an operation on up to two earlier steps. The first steps are η.
"""

import math

import numpy as np

from rkcal.compiled import compiled
from rkcal.compiled.arrays import filled
from rkcal.core import Array, Index

# The operations' codes, in the order of `rkcal.simulators.tracing.OPERATIONS`.
CONSTANT, ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, MAXIMUM, MINIMUM = range(8)
EXP, LOG, SQRT, SIN, COS, TANH, ARCTAN, ABSOLUTE, ERF, EXPM1, LOG1P = range(8, 19)
TAN, SINH, COSH, ARCSIN, ARCCOS, HYPOT, EXPIT = range(19, 26)

_SATURATED = 0.99  # beyond this tanh, 1 − tanh² loses more than two digits

# The columns of `steps` are the operation and the positions of its two operands. Those of a trace are the
# value and its partial derivatives, each in the same column as its operand.
COLUMNS = 3
OPERATION = 0
VALUE = 0
LEFT = 1
RIGHT = 2


@compiled
def _step(operation: int, a: float, b: float) -> tuple[float, float, float]:
    """A row of a trace: an operation's value, and its derivatives in a and b. Unary operations ignore b."""
    if operation == ADD:
        return a + b, 1.0, 1.0
    if operation == SUBTRACT:
        return a - b, 1.0, -1.0
    if operation == MULTIPLY:
        return a * b, b, a
    if operation == DIVIDE:
        value = a / b
        return value, 1 / b, -value / b  # b² may overflow or underflow where the derivative does not
    if operation == POWER:
        value = a**b
        if a == 0:
            return value, 1.0 if b == 1 else 0.0, 0.0
        return value, b * value / a, value * math.log(a) if a > 0 else 0.0
    if operation == MAXIMUM or operation == MINIMUM:  # noqa: SIM109 (`in` is slow to compile)
        a_wins = a >= b if operation == MAXIMUM else a <= b
        if a_wins or math.isnan(a):  # a NaN on either side is passed on, as in NumPy
            return a, 1.0, 0.0
        return b, 0.0, 1.0
    if operation == EXP:
        value = math.exp(a)
        return value, value, 0.0
    if operation == LOG:
        return math.log(a), 1 / a, 0.0
    if operation == SQRT:
        value = math.sqrt(a)
        return value, 0.5 / value, 0.0
    if operation == SIN:
        return math.sin(a), math.cos(a), 0.0
    if operation == COS:
        return math.cos(a), -math.sin(a), 0.0
    if operation == TANH:
        value = math.tanh(a)
        return value, 1 - value * value if abs(value) < _SATURATED else (1 / math.cosh(a)) ** 2, 0.0
    if operation == ARCTAN:
        return math.atan(a), 1 / (1 + a * a), 0.0
    if operation == ABSOLUTE:
        return abs(a), math.copysign(1.0, a), 0.0
    if operation == ERF:
        return math.erf(a), 2 / math.sqrt(math.pi) * math.exp(-a * a), 0.0
    if operation == EXPM1:
        return math.expm1(a), math.exp(a), 0.0
    if operation == LOG1P:
        return math.log1p(a), 1 / (1 + a), 0.0
    if operation == TAN:
        value = math.tan(a)
        return value, 1 + value * value, 0.0
    if operation == SINH:
        return math.sinh(a), math.cosh(a), 0.0
    if operation == COSH:
        return math.cosh(a), math.sinh(a), 0.0
    if operation == ARCSIN:
        return math.asin(a), 1 / math.sqrt((1 - a) * (1 + a)), 0.0
    if operation == ARCCOS:
        return math.acos(a), -1 / math.sqrt((1 - a) * (1 + a)), 0.0
    if operation == HYPOT:
        value = math.hypot(a, b)
        return value, a / value, b / value
    # EXPIT, from an exponential that cannot overflow.
    small = math.exp(-abs(a))
    larger_share = 1 / (1 + small)
    smaller_share = small * larger_share
    return larger_share if a >= 0 else smaller_share, larger_share * smaller_share, 0.0


@compiled
def forward(steps: Index, constants: Array, eta: Array) -> Array:
    """The trace at η: a row for each step, with its value and, unless it is constant, its derivatives."""
    trace = np.empty((len(steps), COLUMNS))
    for i in range(len(steps)):
        operation = steps[i, OPERATION]
        if operation == CONSTANT:
            trace[i, VALUE] = eta[i] if i < len(eta) else constants[i]
        else:
            a = trace[steps[i, LEFT], VALUE]
            b = trace[steps[i, RIGHT], VALUE]
            trace[i, VALUE], trace[i, LEFT], trace[i, RIGHT] = _step(operation, a, b)
    return trace


@compiled
def backward(steps: Index, trace: Array, results: Index, results_bar: Array) -> Array:
    """The gradient with respect to every step, η first, given that with respect to the steps `results`."""
    steps_bar = filled(len(steps), 0.0)
    for i in range(len(results)):
        steps_bar[results[i]] += results_bar[i]
    for i in range(len(steps) - 1, -1, -1):
        if steps[i, OPERATION] != CONSTANT and steps_bar[i] != 0:
            for operand in range(LEFT, RIGHT + 1):
                # √(ηx) and η/x at x = 0 have infinite partials on paths that carry nothing.
                if math.isfinite(trace[i, operand]):
                    steps_bar[steps[i, operand]] += steps_bar[i] * trace[i, operand]
    return steps_bar
