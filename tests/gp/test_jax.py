"""The JAX forms, against the dense formulas and PyTensor's interpreter."""

import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import cloudpickle
import dense
import numpy as np
import problems
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import rkcal
from rkcal import _compat
from rkcal.gp.wrapped import Wrapped

pytestmark = [
    pytest.mark.skipif(
        find_spec("jax") is None or find_spec("numpyro") is None,
        reason="needs the jax extra, which `make jax` installs",
    ),
    pytest.mark.filterwarnings("ignore:Skipping .* as JAX tracing would remove it"),
]

DESIGNS = {
    "uneven": np.array([0, 0.07, 0.3, 0.42, 0.6, 0.8, 1]),
    "symmetric": np.linspace(0, 1, 7),
    "clustered": np.array([0, 0.3, 0.32, 0.35, 0.7, 0.9, 1]),
}
WEIGHTS = np.random.default_rng(0).standard_normal(7)


def jaxified(inputs, outputs):
    """A JAX function of the graph, made as PyMC's JAX samplers make theirs."""
    from pymc.sampling.jax import get_jaxified_graph

    return get_jaxified_graph(inputs, outputs)


@pytest.fixture(scope="module", params=["jax.grad", "pytensor.grad"])
def weighted(request):
    """ĉ, and the gradient of a weighted sum of it with respect to R, for a stack of matrices."""
    import jax

    R = pt.dmatrix()
    c = rkcal.gp.c_hat(R)
    if request.param == "pytensor.grad":
        return jax.jit(jax.vmap(jaxified([R], [c, pt.grad(c @ WEIGHTS, R)])))
    weights = jaxified([R], [c])
    gradient = jax.grad(lambda matrix: weights(matrix)[0] @ WEIGHTS)
    return jax.jit(jax.vmap(lambda matrix: (weights(matrix)[0], gradient(matrix))))


@pytest.mark.parametrize("kernel", dense.KERNELS)
@pytest.mark.parametrize("design", DESIGNS)
def test_c_hat_and_its_gradient_from_tiny_to_huge_theta(weighted, design, kernel):
    x = DESIGNS[design]

    def R(log_theta):
        return dense.correlation(x, x, np.exp(log_theta), kernel) + 1e-6 * np.eye(len(x))

    log_thetas = np.log([[1e-4], [0.012], [0.05], [0.3], [2.0], [30.0], [1e8]])
    all_c, all_R_bar = weighted(np.stack([R(at) for at in log_thetas]))
    gammas = []
    for at, c, R_bar in zip(log_thetas, np.asarray(all_c), np.asarray(all_R_bar), strict=True):
        expected, gamma = dense.c_hat(R(at))
        np.testing.assert_allclose(c, expected, rtol=1e-8)
        slope = dense.gradient(lambda point: dense.c_hat(R(point))[0] @ WEIGHTS, at, 1e-5)
        assert np.sum(R_bar * dense.gradient(R, at)[0]) == pytest.approx(slope.item(), rel=1e-5, abs=1e-7)
        gammas.append(gamma)
    assert gammas[0] == 0
    assert 0 < gammas[4] < 1
    assert gammas[-1] == pytest.approx(1)


def test_nan_gives_nan_and_spares_the_rest_of_the_batch(weighted):
    matrices = np.stack([np.eye(7)] * 7)
    matrices[0, 1, 2] = np.nan
    matrices[1, 0, 0] = np.inf
    for result in map(np.asarray, weighted(matrices)):
        assert np.isnan(result[:2]).all()
        assert np.isfinite(result[2:]).all()


def stretched_exponential(d):
    return np.exp(-(d**1.5))


MODELS = {
    "rational, with a trend and replicates": lambda: problems.decaying(trend="constant"),
    "stationary, with two outputs": lambda: problems.two_outputs(discrepancy="stationary"),
    "scaled": lambda: problems.decaying(constraint="scaled", kernel="matern52"),
    "orthogonal": lambda: problems.decaying(constraint="orthogonal", kernel="matern32"),
    "black box and a user's kernel": lambda: problems.decaying(kernel=stretched_exponential).replace(
        f=problems.hidden(problems.decay)
    ),
    "emulator": problems.emulated,
}


@pytest.mark.parametrize("name", MODELS)
def test_log_density_and_gradient_agree_with_the_interpreter(name):
    import jax

    model = MODELS[name]().to_pymc()
    inputs = model.value_vars
    logp = model.logp()
    rng = np.random.default_rng(0)
    shapes = [
        [len(model.coords[dim]) for dim in model.named_vars_to_dims.get(rv.name, ())] for rv in model.free_RVs
    ]
    point = [rng.uniform(-0.7, 0.3, shape) for shape in shapes]
    expected, *expected_gradients = _compat.interpreted(inputs, [logp, *pt.grad(logp, inputs)])(*point)
    function = jaxified(inputs, [logp])
    value_and_gradient = jax.jit(jax.value_and_grad(lambda values: function(*values)[0]))
    value, gradients = value_and_gradient(point)
    assert np.isfinite(expected)
    assert float(value) == pytest.approx(expected, rel=1e-8)
    for gradient, expected_gradient in zip(gradients, expected_gradients, strict=True):
        np.testing.assert_allclose(gradient, expected_gradient, rtol=1e-6, atol=1e-7)
    # A diverging trajectory must be rejected, not end the run.
    assert not np.isfinite(value_and_gradient([np.full_like(one, np.nan) for one in point])[0])


def test_pytensor_differentiates_a_black_box_for_jax():
    x = pt.dvector()
    squares = Wrapped(np.square, (3,), lambda at, gradient: 2 * at * gradient)(x)
    gradient = pytensor.function([x], pt.grad(squares @ squares, x), mode="JAX")
    np.testing.assert_allclose(gradient(np.arange(3.0)), 4 * np.arange(3.0) ** 3)


def test_a_black_box_of_unknown_shape_is_refused():
    x = pt.dvector()
    with pytest.raises(NotImplementedError, match="black box"):
        pytensor.function([x], Wrapped(np.square, (None,))(x), mode="JAX")(np.ones(3))


X = np.array([[0.0], [0.15], [0.3], [0.3], [0.55], [0.8], [1.0]])
Y = np.sin(4 * X[:, 0])


def rational_process():
    with pm.Model() as model:
        design = pm.Data("X", X)
        length = pm.LogNormal("length", -1, 0.5)
        kernel = rkcal.gp.Rational(pm.gp.cov.Matern52(1, ls=length), design, normalize=True)
        pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", design, Y, sigma=0.1)
    return model


def test_rounding_between_identical_points_does_not_reach_the_gradient():
    import jax

    model = rational_process()
    logp = model.logp()
    expected = _compat.interpreted(model.value_vars, pt.grad(logp, model.value_vars))
    function = jaxified(model.value_vars, [logp])
    value_and_gradient = jax.jit(jax.value_and_grad(lambda value: function(value)[0]))
    for log_length in np.linspace(-2, 0.5, 11):
        assert float(value_and_gradient(log_length)[1]) == pytest.approx(expected(log_length)[0], rel=1e-6)


def test_numpyro_samples_a_rational_process_on_pm_data():
    with rational_process():
        idata = pm.sample(
            400,
            tune=200,
            chains=1,
            nuts_sampler="numpyro",
            compute_convergence_checks=False,
            **problems.QUIET,
        )
    # The exact posterior mean of log(length), by quadrature. PyMC's Matérn kernel is the dense one.
    grid = np.linspace(-3, 1, 41)
    covariances = [dense.rows_covariance(X, [], np.exp(at), 1, kernel="matern52") for at in grid]
    log_likelihood = np.array([dense.log_normal(Y, K + 0.01 * np.eye(len(X))) for K in covariances])
    density = np.exp(log_likelihood - ((grid + 1) / 0.5) ** 2 / 2)
    draws = np.log(idata.posterior["length"].values)
    assert draws.mean() == pytest.approx(np.average(grid, weights=density), abs=0.12)


def test_a_design_that_can_change_is_refused_by_name():
    kernel = rkcal.gp.Rational(pm.gp.cov.Matern52(1, ls=0.4), pytensor.shared(X))
    with pytest.raises(NotImplementedError, match="Rational needs a constant X"):
        pytensor.function([], kernel(X), mode="JAX")()


PARALLEL_CHAINS = """
import pickle, sys
import numpy as np

x, total, overlaps = pickle.load(sys.stdin.buffer)
assert "jax" not in sys.modules, "rkcal.gp imported JAX"
from pymc.sampling.jax import get_jaxified_graph
import jax

function = get_jaxified_graph([x], [total])
gradient = jax.grad(lambda value: function(value)[0])
starts = np.stack([np.eye(7) + 0.1 * chain for chain in range(4)])

def descend(start):
    return jax.lax.fori_loop(0, 10, lambda _, value: value - 1e-3 * gradient(value), start)

parallel = np.asarray(jax.pmap(descend)(starts))
assert np.isfinite(parallel).all()
np.testing.assert_allclose(parallel, jax.vmap(descend)(starts), atol=1e-10)
assert len(overlaps) > 100 and not any(overlaps), "two chains were in the black box at once"
"""


def test_an_unpickled_graph_runs_in_parallel_chains_one_call_at_a_time():
    running = []
    overlaps = []

    def unsafe_sine(value):
        import time

        overlaps.append(bool(running))
        running.append(True)
        time.sleep(0.002)  # lets another thread in, if nothing keeps it out
        running.pop()
        return np.sin(value)

    x = pt.tensor(dtype="float64", shape=(7, 7))
    box = Wrapped(unsafe_sine, (7, 7), lambda at, gradient: gradient * unsafe_sine(at + np.pi / 2))
    pickled = cloudpickle.dumps((x, rkcal.gp.c_hat(box(x)) @ WEIGHTS, overlaps))
    # A new process has no JAX loaded, and has yet to fix its number of devices. A deadlock ends in the timeout.
    done = subprocess.run(
        [sys.executable, "-c", PARALLEL_CHAINS],
        input=pickled,
        cwd=Path(rkcal.__file__).parents[1],
        capture_output=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr.decode()
