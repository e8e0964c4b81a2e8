"""Each structure against the dense matrix that it stands for, with uneven spacing, gaps and near repeats."""

import dense
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from rkcal.core.kernels import KERNELS, get_kernel
from rkcal.solvers.banded import Banded, bandwidth
from rkcal.solvers.choice import cheapest_correlation
from rkcal.solvers.low_rank import LowRank
from rkcal.solvers.reordered import Reordered
from rkcal.solvers.state_space import MATERN, StateSpace
from rkcal.solvers.structured import TOLERANCE
from rkcal.solvers.updated import Updated
from rkcal.solvers.weights import structured_c_hat

NUGGET = 1e-6


def banded(name):
    return lambda t: Banded.of(KERNELS[name], t, bandwidth(KERNELS[name], t))


def pivoted(name):
    return lambda t: LowRank.pivoted(KERNELS[name], t[:, None], len(t) + 1)


STRUCTURES = {
    **{f"state space {name}": (name, lambda t, name=name: StateSpace.matern(name, t)) for name in MATERN},
    "local basis": ("gaussian", LowRank.gaussian),
    **{f"banded {name}": (name, banded(name)) for name in ("gaussian", "exponential")},
    **{f"pivoted {name}": (name, pivoted(name)) for name in ("gaussian", "rational_quadratic")},
}
each_structure = pytest.mark.parametrize(("kernel", "build"), STRUCTURES.values(), ids=STRUCTURES)
quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)


@st.composite
def times(draw):
    """In units of θ, which is from a thousandth to thirty times their range."""
    rng, n = np.random.default_rng(draw(st.integers(0, 999))), draw(st.integers(2, 70))
    steps = rng.lognormal(0, draw(st.sampled_from([0, 1, 3])), n)
    steps[rng.random(n) < draw(st.sampled_from([0, 0.1]))] *= 50
    t = np.cumsum(steps)
    return (t / np.ptp(t) + draw(st.floats(-3, 3))) / 10 ** draw(st.floats(-3, 1.5))


@each_structure
@quick
@given(t=times())
def test_a_structure_is_its_kernel(kernel, build, t):
    assert np.abs(build(t) @ np.eye(len(t)) - dense.correlation(t, t, 1, kernel)).max() <= 1.01 * TOLERANCE


@each_structure
@quick
@given(t=times())
def test_a_solver_is_the_dense_one(kernel, build, t):
    rng = np.random.default_rng(0)
    sd, noise, y = rng.uniform(0.5, 2, len(t)), rng.uniform(0.01, 0.1, len(t)), rng.normal(size=(len(t), 2))
    C = dense.correlation(t, t, 1, kernel) * np.outer(sd, sd) + np.diag(noise)
    L, solver = np.linalg.cholesky(C), build(t).scaled(sd).plus_diagonal(noise).solver()
    close = {"rtol": 1e-7, "atol": 1e-6}
    assert_allclose(solver.log_determinant, np.linalg.slogdet(C)[1], **close)
    assert_allclose(solver.inverse_diagonal(), np.linalg.inv(C).diagonal(), **close)
    for vectors in (y, y[:, 0], y[:, :0]):
        assert_allclose(solver.whiten(vectors), np.linalg.solve(L, vectors), **close)
        assert_allclose(solver.back_substitute(vectors), np.linalg.solve(L.T, vectors), **close)
        assert_allclose(solver.colour(vectors), L @ vectors, **close)
    order = rng.permutation(len(t))
    shuffled = C[np.ix_(np.argsort(order), np.argsort(order))]
    assert_allclose(Reordered(solver, order).solve(y), np.linalg.solve(shuffled, y), **close)
    assert_allclose(Reordered(solver, order).inverse_diagonal(), np.linalg.inv(shuffled).diagonal(), **close)


@each_structure
@quick
@given(t=times())
def test_c_hat_gives_the_dense_scaling(kernel, build, t):
    R = dense.correlation(t, t, 1, kernel) + NUGGET * np.eye(len(t))
    assert_allclose(R @ structured_c_hat(build(t), NUGGET).c, R @ dense.c_hat(R)[0], rtol=1e-6)


@pytest.mark.parametrize("name", ["state space matern52", "local basis", "pivoted gaussian"])
@quick
@given(t=times())
def test_a_sum_gives_conditional_variances(name, t):
    kernel, build = STRUCTURES[name]
    observed = np.random.default_rng(0).random(len(t)) < 0.7
    chain = StateSpace.autoregressive(np.full(len(t), 0.3), np.exp(-7 * np.diff(t, prepend=t[0])))
    C = dense.correlation(t, t, 1, kernel) + 0.09 * dense.correlation(t, t, 1 / 7, "exponential")
    C += 0.01 * np.eye(len(t))
    expected = dense.conditional(C, np.flatnonzero(observed), t[observed])[1].diagonal()
    found = (chain + build(t)).plus_diagonal(np.full(len(t), 0.01)).variances_given(observed)
    assert_allclose(found[~observed], expected, atol=1e-7)


@each_structure
def test_an_indefinite_matrix_is_refused(kernel, build):
    with pytest.raises(np.linalg.LinAlgError):
        build(np.linspace(0, 1, 20)).plus_diagonal(np.full(20, -0.9)).solver()


@pytest.mark.parametrize(
    ("kernel", "inputs", "theta", "expected"),
    [
        ("matern32", 1, 0.01, StateSpace),
        ("gaussian", 1, 0.05, LowRank),
        ("gaussian", 1, 0.0005, Banded),
        ("gaussian", 2, 0.7, LowRank),
        ("gaussian", 2, 0.05, type(None)),
        ("gaussian", 3, 9, type(None)),
        ("matern52", 2, 0.7, type(None)),
        ("rational_quadratic", 1, 0.2, LowRank),
        (lambda d: np.maximum(1 - d, 0), 1, 0.01, Banded),
    ],
)
def test_the_choice_follows_theta(kernel, inputs, theta, expected):
    points = np.random.default_rng(0).random((1000, inputs))
    assert (
        type(cheapest_correlation(get_kernel(kernel), points[np.argsort(points[:, 0])] / theta)) is expected
    )


def test_a_low_rank_update_is_the_dense_sum():
    t, rng = np.linspace(0, 5, 30), np.random.default_rng(0)
    U, y = rng.normal(size=(30, 3)) @ rng.normal(size=(3, 4)), rng.normal(size=(30, 2))
    C = dense.correlation(t, t, 1, "exponential") + U @ U.T
    solver = Updated(StateSpace.matern("exponential", t).solver(), U)
    assert solver.log_determinant == pytest.approx(np.linalg.slogdet(C)[1])
    assert_allclose(solver.inverse_diagonal(), np.linalg.inv(C).diagonal())
    for vectors in (y, y[:, 0]):
        assert_allclose(solver.solve(vectors), np.linalg.solve(C, vectors))
        assert_allclose(solver.colour(solver.whiten(vectors)), vectors)
