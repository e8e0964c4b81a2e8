import dense
import numpy as np
import problems
import pymc as pm
import pytensor
import pytest
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from scipy import stats

from rkcal import _compat
from rkcal.inference.modes import find_modes
from rkcal.model.covariance import Whitener
from rkcal.model.variables import variables


def evaluated(model, outputs, point):
    """Expressions in the model's random variables, by PyTensor's interpreter."""
    graphs = clone_replace(outputs, {rv: model.rvs_to_values[rv] for rv in model.free_RVs})
    return _compat.interpreted(model.value_vars, graphs)(*(point[value.name] for value in model.value_vars))


def untransformed(model):
    return pm.model.transform.conditioning.remove_value_transforms(model.to_pymc())


def test_log_density_is_the_dense_formula_with_c_hat_inside():
    (t, y), model = problems.decay_data(), untransformed(problems.decaying(trend="constant"))
    point = {"eta": np.array([3.0, 1.1]), "mu": 0.1, "theta": np.array([0.9]), "tau": 0.2, "sigma": 0.06}
    C = dense.rows_covariance(t, [], 0.9, 0.2) + 0.06**2 * np.eye(24)
    expected = dense.log_normal(y - problems.decay(t, 3, 1.1) - 0.1, C) - np.log(5 * 2.8)
    expected += (
        stats.lognorm.logpdf(0.9, 1, scale=np.ptp(t) / 2)
        + stats.halfnorm.logpdf([0.2, 0.06], scale=y.std()).sum()
    )
    assert evaluated(model, [model.logp()], point)[0] == pytest.approx(expected, rel=1e-6)
    kinds = {type(variable.owner.op).__name__ for variable in ancestors([model.logp()]) if variable.owner}
    assert "_CHat" in kinds
    assert "Wrapped" not in kinds


MODELS = {
    "scaled": lambda: problems.decaying(constraint="scaled", kernel="exponential"),
    "orthogonal": lambda: problems.decaying(constraint="orthogonal", kernel="matern32"),
    "outputs": lambda: problems.two_outputs(discrepancy="stationary"),
    "no discrepancy": lambda: problems.decaying(discrepancy=None, sigma=np.linspace(0.03, 0.1, 24)),
    "inputs": problems.three_inputs,
    "black box": lambda: problems.decaying(kernel=lambda d: np.exp(-(d**1.5))).replace(
        f=problems.hidden(problems.decay)
    ),
    "emulator": problems.emulated,
}


@pytest.mark.parametrize("name", MODELS)
def test_the_graph_agrees_with_the_fast_form(name):
    calibration = MODELS[name]()
    model, (problem, modes, *_) = untransformed(calibration), find_modes(calibration._problem)
    free = problem.priors.free

    def fast(v):
        whitener = Whitener.at(problem, v)
        squares = whitener.squares(problem.residual(v, problem.f(v)))
        return whitener.log_normaliser - squares / 2 + problem.priors.log_density(v)[0]

    def point(v):
        return {key: one.values for key, one in variables(problem, v, np.ones(len(problem.outputs))).items()}

    v, logp = modes[0].v, model.logp()
    moved = v.copy()
    moved[free] *= np.random.default_rng(0).uniform(0.97, 1.03, len(free))
    outputs = [
        logp,
        pytensor.grad(logp, model.rvs_to_values[model["eta"]]),
        pytensor.grad(logp, model.value_vars[-1]),
    ]
    (here, *_), (there, eta_bar, last_bar) = (evaluated(model, outputs, point(at)) for at in (v, moved))
    assert there - here == pytest.approx(fast(moved) - fast(v), abs=1e-5)
    slopes = point(
        dense.gradient(lambda logs: fast(moved * np.exp(logs)), np.zeros(len(v)), 1e-5)
        / np.where(moved, moved, 1)
    )
    np.testing.assert_allclose(eta_bar, slopes["eta"], rtol=1e-3)
    np.testing.assert_allclose(last_bar, slopes[model.value_vars[-1].name], rtol=1e-3, atol=1e-5)


def test_mixed_priors_still_give_one_eta():
    model = problems.decaying(eta={"a": pm.Rice.dist(nu=3, sigma=1), "k": (0.2, 3)}, tau=0.2).to_pymc()
    assert model.coords["parameter"] == ("a", "k")
    assert {rv.name for rv in model.free_RVs} == {"eta", "theta", "sigma"}
    assert {one.name for one in model.deterministics} == {"eta_0", "eta_1", "nu"}
