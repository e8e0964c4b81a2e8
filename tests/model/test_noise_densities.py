"""Each noise with free parameters: the graph's density against SciPy's, and gradients against differences."""

import dense
import numpy as np
import pandas as pd
import problems
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import clone_replace
from scipy import stats

import rkcal
from rkcal import _compat, noise
from rkcal.model.covariance import Whitener
from rkcal.model.noise import tails
from rkcal.samplers.importing import prepared

SITES = np.linspace(0.2, 2, 6)
ROWS = np.array([3, 0, 1, 4, 1, 2, 5, 4, 4])  # of `SITES`: unsorted, and with replicates
T = SITES[ROWS]
K, THETA, TAU, SIGMA = 0.8, 0.4, 0.07, 0.06
UNIT = (0.01, 1.01)  # a prior whose density is 1
SIDES = np.array([0, 1, 0, -1, 0, 0, -1, 0, 0])
ERRORS = np.linspace(0.03, 0.08, len(T))
Y = np.exp(-0.9 * T + 0.1 * np.random.default_rng(0).standard_normal(len(T)))
COUNTS = np.floor(12 * Y) - 1


def decay(t, k):
    return np.exp(-k * t)


def counted(t, k):
    return 12 * np.exp(-k * t)


def both(t, k):
    return {"a": np.exp(-k * t), "b": np.exp(-k * t / 2)}


def calibration(f=decay, t=T, y=Y, **options):
    return rkcal.Calibration(f, t, y, {"k": UNIT}, **{"theta": UNIT, "tau": UNIT} | options)


class Graph:
    """`to_pymc()` on the parameters' own scales, by PyTensor's interpreter."""

    def __init__(self, model):
        self.model = pm.model.transform.conditioning.remove_value_transforms(model.to_pymc())
        self.names = [variable.name for variable in self.model.value_vars]
        shapes = _compat.interpreted([], [variable.shape for variable in self.model.free_RVs])()
        self.shapes = dict(zip(self.names, map(tuple, shapes), strict=True))
        self.logp = self.function(self.model.logp())

    def function(self, expression):
        values = {variable: self.model.rvs_to_values[variable] for variable in self.model.free_RVs}
        interpreted = _compat.interpreted(self.model.value_vars, clone_replace([expression], values))

        def evaluate(**point):
            point = {"eta": K, "theta": THETA, "tau": TAU, "sigma": SIGMA} | point
            return interpreted(*(np.full(self.shapes[name], point[name], float) for name in self.names))[0]

        return evaluate


def discrepancy(t):
    return dense.rows_covariance(t, [], THETA, TAU)


def some_covariance(size):
    factor = np.random.default_rng(1).normal(0, 0.02, (size, size))
    return factor @ factor.T + 0.02**2 * np.eye(size)


def test_proportional():
    graph = Graph(calibration(noise=noise.Proportional(UNIT), sigma=UNIT))
    C = discrepancy(T) + np.diag(SIGMA**2 + (0.15 * decay(T, K)) ** 2)
    assert graph.logp(kappa=0.15) == pytest.approx(dense.log_normal(Y - decay(T, K), C))


def test_correlated_under_a_transform():
    t, y = T[[0, 1, 2, 3, 5, 6]], Y[[0, 1, 2, 3, 5, 6]]
    graph = Graph(calibration(t=t, y=y, noise=noise.Correlated(UNIT), sigma=UNIT, transform="log"))
    C = discrepancy(t) + SIGMA**2 * np.exp(-np.abs(t - t[:, None]) / 0.7)
    assert graph.logp(length=0.7) == pytest.approx(dense.log_normal(np.log(y) + K * t, C))


def test_known_with_replicates():
    covariance = some_covariance(len(T))
    graph = Graph(calibration(noise=noise.Known(covariance)))
    assert graph.logp() == pytest.approx(dense.log_normal(Y - decay(T, K), discrepancy(T) + covariance))


def two_outputs():
    """Only the first has replicates. Also each measured value's residual and τ²K, row by row."""
    y = pd.DataFrame({"a": Y, "b": np.sqrt(Y[::-1] * Y)})
    y.loc[[4, 7, 8], "b"] = np.nan
    row, column = np.nonzero(y.notna().to_numpy())
    residual = (y - pd.DataFrame(both(T, K))).to_numpy()[row, column]
    return y, residual, discrepancy(T)[np.ix_(row, row)] * (column == column[:, None])


def test_known_across_two_outputs():
    y, residual, C = two_outputs()
    covariance = some_covariance(len(residual))
    graph = Graph(calibration(both, y=y, noise=noise.Known(covariance)))
    assert graph.logp() == pytest.approx(dense.log_normal(residual, C + covariance))


def test_a_shared_sigma():
    y, residual, C = two_outputs()
    graph = Graph(calibration(both, y=y, sigma=rkcal.shared(UNIT)))
    assert graph.shapes["sigma"] == ()
    assert graph.logp() == pytest.approx(dense.log_normal(residual, C + SIGMA**2 * np.eye(len(C))))


def test_an_emulator_under_a_transform():
    with problems.unchecked():
        emulator = rkcal.Emulator.from_simulator(decay, SITES, {"k": UNIT}, 4, **problems.QUIET)
    model = calibration(emulator, transform="log", sigma=UNIT)
    plain = model.replace(transform=None)._problem.response
    f, covariance = plain.values(np.array([K]))[ROWS], plain.covariance(np.array([K]))[np.ix_(ROWS, ROWS)]
    C = discrepancy(T) + covariance / np.outer(f, f) + SIGMA**2 * np.eye(len(T))
    assert Graph(model).logp() == pytest.approx(dense.log_normal(np.log(Y / f), C), abs=1e-8)


def log_censored(rows, y, sides):
    """The log likelihood under a SciPy distribution."""
    if hasattr(rows.dist, "pmf"):
        return np.choose(sides + 1, [rows.logcdf(y), rows.logpmf(y), rows.logsf(y - 1)]).sum()
    return np.choose(sides + 1, [rows.logcdf(y), rows.logpdf(y), rows.logsf(y)]).sum()


LATENT = {
    "normal": ({"sigma": UNIT}, {}, lambda r: stats.norm(r, SIGMA)),
    "known errors": ({"sigma": ERRORS}, {}, lambda r: stats.norm(r, ERRORS)),
    "student": (
        {"noise": noise.StudentT((3, 4)), "sigma": UNIT},
        {"df": 3.3},
        lambda r: stats.t(3.3, r, SIGMA),
    ),
    "poisson": ({"noise": "poisson", "f": counted, "y": COUNTS}, {}, lambda r: stats.poisson(np.exp(r))),
    "negative binomial": (
        {"noise": noise.NegativeBinomial((6, 7)), "f": counted, "y": COUNTS},
        {"dispersion": 6.4},
        lambda r: stats.nbinom(6.4, 6.4 / (6.4 + np.exp(r))),
    ),
}


def reality_and_log_density(graph, suffix="", **point):
    """Some value of reality, and the graph's log density as one of reality, which is linear in its white form."""
    name, reality = f"reality_white{suffix}", graph.function(graph.model[f"reality{suffix}"])
    white = np.random.default_rng(2).standard_normal(graph.shapes[name])
    jacobian = dense.gradient(lambda at: reality(**point, **{name: at}), white, 1)
    point[name] = white
    return reality(**point), graph.logp(**point) - np.linalg.slogdet(jacobian)[1]


@pytest.mark.parametrize("name", LATENT)
def test_censored_rows_and_the_density_of_reality(name):
    options, point, rows = LATENT[name]
    reality, found = reality_and_log_density(Graph(calibration(censored=SIDES, **options)), **point)
    f = np.log(counted(SITES, K)) if "f" in options else decay(SITES, K)
    expected = dense.log_normal(reality - f, discrepancy(SITES))
    assert found == pytest.approx(expected + log_censored(rows(reality[ROWS]), options.get("y", Y), SIDES))


@pytest.mark.parametrize("side", [-1, 1])
def test_the_graphs_tails_far_and_near(side):
    def check(found, expected):
        np.testing.assert_allclose(_compat.evaluate(found), expected, rtol=1e-6, atol=1e-7)

    def grid(*axes):
        return (one.ravel() for one in np.meshgrid(*axes))

    z, df = grid([-30.0, -3, -0.2, 0, 1, 8, 25], [0.3, 1, 4, 50, 1e4])
    check(tails.student_tail(pt.as_tensor(z), pt.as_tensor(df), side), stats.t.logcdf(-side * z, df))
    y, ratio, size = grid([0.0, 1, 7, 100], [0.05, 0.9, 1.01, 4], [0.05, 1, 30, 1e5])
    y, ratio = np.append(y, [1e6, 1e6]), np.append(ratio, [0.997, 1.001])
    mean, size = ratio * (y + 1), np.append(size, [5, 1e5])
    for found, rows in [
        (tails.log_gamma_tail(pt.log(mean), y + 1, -side), stats.poisson(mean)),
        (
            tails.logit_beta_tail(pt.log(size / mean), pt.as_tensor(size), y + 1, side),
            stats.nbinom(size, size / (size + mean)),
        ),
    ]:
        check(found, rows.logcdf(y) if side < 0 else rows.logsf(y))


@pytest.mark.parametrize("mode", ["JAX", problems.slow("NUMBA")])
@pytest.mark.parametrize("name", ["student", problems.slow("poisson"), problems.slow("negative binomial")])
def test_the_backends_compile_the_gradient_of_censored_rows(name, mode):
    pytest.importorskip(mode.lower())
    graph = calibration(censored=SIDES, discrepancy=None, **LATENT[name][0]).to_pymc()
    logp, point = graph.logp(), [np.full([1] * value.ndim, 0.3) for value in graph.value_vars]
    found = pytensor.function(graph.value_vars, pytensor.grad(logp, graph.value_vars), mode=mode)(*point)
    interpreted = _compat.interpreted(graph.value_vars, [logp])
    expected = dense.gradient(
        lambda steps: interpreted(*(one + step for one, step in zip(point, steps, strict=True)))[0],
        np.zeros(len(point)),
    )
    np.testing.assert_allclose(np.hstack(found), expected, rtol=1e-5, atol=1e-6)


def test_another_noise_and_transform_in_each_output():
    y = two_outputs()[0]
    noises = {"a": noise.StudentT((3, 4)), "b": noise.Proportional(UNIT)}
    graph = Graph(calibration(both, y=y, noise=noises, transform={"a": "log", "b": None}, sigma=UNIT))
    reality, found = reality_and_log_density(graph, "_0", df=3.3, kappa=0.15, sigma=[SIGMA, 0.1])
    expected = dense.log_normal(reality + K * SITES, discrepancy(SITES))
    expected += stats.t.logpdf(np.log(Y), 3.3, reality[ROWS], SIGMA).sum()
    t = T[y["b"].notna()]
    f = both(t, K)["b"]
    expected += dense.log_normal(y["b"].dropna() - f, discrepancy(t) + np.diag(0.1**2 + (0.15 * f) ** 2))
    assert found == pytest.approx(expected)


def test_a_root_has_a_gradient_where_f_is_always_zero():
    t = np.linspace(0, 1, 5)
    graph = Graph(
        calibration(problems.hidden(lambda t, k: k * t), t, 0.7 * t**1.1, transform="sqrt", sigma=UNIT)
    )
    slope = graph.function(pytensor.grad(graph.model.logp(), graph.model.rvs_to_values[graph.model["eta"]]))
    assert slope() == pytest.approx(dense.gradient(lambda k: graph.logp(eta=k), [K]), rel=1e-5)


FREE = {
    "proportional": lambda: calibration(noise="proportional"),
    "correlated": lambda: calibration(t=np.sqrt(np.arange(9)), noise="correlated"),
    "student": lambda: calibration(noise="student", censored=SIDES),
    "censored": lambda: calibration(censored=SIDES, transform="sqrt"),
    "negative binomial": lambda: calibration(counted, y=COUNTS, noise="negative_binomial", censored=SIDES),
    "shared": lambda: calibration(
        both, y=two_outputs()[0], noise={"a": "student", "b": "proportional"}, sigma=rkcal.shared()
    ),
}


@pytest.mark.parametrize("name", FREE)
def test_the_gradient_that_fit_follows(name):
    problem = prepared(FREE[name]()._problem)
    hyper, v = problem.layout.hyper, problem.start
    residual = problem.residual(v, problem.f(v))

    def log_likelihood(logs):
        moved = v.copy()
        moved[hyper] = np.exp(logs)
        whitener = Whitener(problem, moved)
        return whitener.log_normaliser - whitener.squares(residual) / 2

    v_bar = np.zeros(len(v))
    for covariance in Whitener(problem, v).blocks:
        alpha = covariance.solver.solve(residual[covariance.block.stacked])[:, None]
        covariance.pullback(*covariance.gls.with_trend(alpha, alpha), v_bar)
    expected = dense.gradient(log_likelihood, np.log(v[hyper]), 1e-5)
    np.testing.assert_allclose((v_bar * v)[hyper], expected, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_a_result_from_draws_of_the_graph():
    model = calibration(noise=noise.StudentT(4), sigma=SIGMA, theta=THETA, tau=TAU, transform="log")
    with model.to_pymc():
        idata = pm.sample(200, tune=200, chains=2, cores=1, nuts_sampler="nutpie", **problems.QUIET)
    with problems.unchecked():
        result = model.result(idata)
    assert list(result.to_dataframe()) == ["k"]
    # Given the draws of reality there is nothing left to infer at the sites.
    drawn = idata.posterior["reality"].values.reshape(-1, len(SITES))
    np.testing.assert_allclose(np.log(result.predict(SITES)["mean"]), drawn.mean(axis=0), atol=0.01)
    for name, other in {"noise": "normal", "transform": "sqrt", "censored": SIDES}.items():
        with pytest.raises(ValueError, match=f"differs in its {name}"):
            model.replace(**{name: other}).result(idata)
