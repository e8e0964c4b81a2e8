import math

import dense
import numpy as np
import pandas as pd
import problems
import pymc as pm
import pytest
from scipy import special

import rkcal
from rkcal.compiled import tape as compiled_tape
from rkcal.simulators.recording import record
from rkcal.simulators.tracing import OPERATIONS

X = np.linspace(0, 0.8, 5)


def taped(f, x=X, y=X):
    problem = rkcal.Calibration(f, x, y, [(0.3, 1), (0.5, 1.1)])._problem
    return problem, record(problem.simulator.function, problem.sites.rows)


def accumulate(x, b):
    total = b[0] * x
    total += b[1]
    return total


UNARY = [
    np.exp,
    np.log,
    np.sqrt,
    np.sin,
    np.cos,
    np.tan,
    np.tanh,
    np.sinh,
    np.cosh,
    np.arctan,
    np.arcsin,
    np.arccos,
]
UNARY += [
    np.expm1,
    np.log1p,
    np.log10,
    np.log2,
    np.exp2,
    np.square,
    np.reciprocal,
    np.radians,
    special.erf,
    special.expit,
]
TRACEABLE = [
    *(lambda x, b, g=g: g(b[0] * x + 0.1 * b[1]) for g in UNARY),
    lambda x, b: np.sqrt(b[0] * x) - x ** b[1] + np.power(b[0], x) / b[1] ** 2,
    lambda x, b: np.abs(x - b[0]) + np.maximum(x, b[1]) * np.minimum(b[0], x) - np.hypot(x, b[1]),
    lambda x, b: np.where(x > 0.3, b[0], -b[1] * x) + np.clip(b[1] * x, 0.1, None),
    lambda x, b: np.column_stack([x, x * x]) @ b + np.sum(b) + np.dot(b, b),
    lambda x, b: np.polyval(b, x) + (b * x[:, None]).sum(axis=1),
    lambda x, b: np.array([b[0] * one + b[1] for one in x]),
    lambda x, b: pd.Series(x) * b[0] + np.exp(b[1] * pd.Series(x)),
    lambda x, b: pm.math.exp(-b[0] * x) * b[1] + pm.math.sum(b**2) + pm.math.dot(np.outer(x, [1, 2]), b),
    lambda x, b: pm.math.stack([b[0] * x, pm.math.sqrt(b[1]) * x]).sum(axis=0) + pm.math.sigmoid(b[0]),
    accumulate,
]


@pytest.mark.parametrize("f", TRACEABLE)
def test_a_tape_has_the_values_and_gradient_of_f(f):
    (problem, tape), eta, bar = taped(f), np.array([0.55, 0.7]), np.arange(1.0, 6)
    assert tape is not None
    value, _, pullback = problem.simulator.differentiated(problem.sites.rows).moments(eta)
    np.testing.assert_allclose(value, problem.response.values(eta), rtol=1e-12)
    np.testing.assert_allclose(
        pullback(bar, None), dense.gradient(lambda at: problem.response.values(at) @ bar, eta), rtol=1e-6
    )


def swallows(x, b):
    try:
        return math.exp(b[0]) * x
    except TypeError:
        return b[0] * x


@pytest.mark.parametrize(
    "f",
    [
        lambda x, b: math.exp(b[0]) * x,
        lambda x, b: b[0] * x if b[1] > 0.6 else x,
        lambda x, b: np.where(x > b[0], x, b[1]),
        lambda x, b: special.gamma(b[0]) * x,
        swallows,
    ],
)
def test_anything_else_is_a_black_box(f):
    assert taped(f)[1] is None


def test_an_f_in_pytensor_gives_the_same_results():
    plain = problems.decaying()
    symbolic = plain.replace(f=lambda t, a, k: a * pm.math.exp(-k * t))
    np.testing.assert_allclose(
        symbolic.fit().predict([1.0]).to_dataarray(), plain.fit().predict([1.0]).to_dataarray(), 1e-5
    )
    found, expected = (model.sample(**problems.QUIET).summary().iloc[0] for model in (symbolic, plain))
    assert found["mean"] == pytest.approx(expected["mean"], abs=0.2 * expected["sd"])


def test_the_recorder_and_the_compiled_tape_number_the_operations_alike():
    assert [getattr(compiled_tape, name.upper()) for name in OPERATIONS] == list(range(len(OPERATIONS)))
