"""A noise that rkcal does not have, added as the architecture page says: one class, and the place that chooses it."""

from dataclasses import dataclass

import dense
import numpy as np
import problems
import pymc as pm
import pytensor.tensor as pt
import pytest
from problems import X, Y
from scipy import stats

import rkcal
from rkcal import _compat
from rkcal.model.noise import choice
from rkcal.model.noise.interface import GraphTerm, HeldOut, Noise, NoiseParameter, WorkingForm
from rkcal.model.noise.normal import log_normal
from rkcal.priors.joint import Joint
from rkcal.priors.prior import Prior


@dataclass(frozen=True, eq=False)
class SharedOffset(Noise):
    """Independent errors, and one more that all rows share. It knows no replicates."""

    kind = "shared offset"
    law = "ε ~ N(0, σ²I + ω²11ᵀ)"

    @property
    def parameters(self):
        scale = self.measured.scale
        return NoiseParameter("sigma", "size of the noise", scale), NoiseParameter(
            "omega", "its offset", scale
        )

    def first_guess(self, size):
        return np.array([size, size])

    @property
    def site_means(self):
        return self.measured.site_sums(self.measured.values)

    def working_form(self, values, level=None):
        return WorkingForm(values[0] ** 2 * np.eye(len(self.site_means)) + values[1] ** 2, 0.0)

    def pullback(self, values, covariance_bar):
        return 2 * values * [np.trace(covariance_bar), covariance_bar.sum()]

    def graph_term(self, values, level):
        return GraphTerm(pt.as_tensor(self.working_form(values).covariance), [])

    def held_out(self, draws, sites, rows, whole_sites):
        site = self.measured.site_of_row[rows]
        mean, variance = sites.mean[:, site], sites.variance[:, site]
        return HeldOut(mean, variance**0.5, log_normal(self.measured.values[rows] - mean, variance))

    def sd_at_data(self, draws, rows):
        return np.tile(self.sd_at_new(draws)[:, None], len(rows))

    def sd_at_new(self, draws):
        return np.linalg.norm(draws, axis=1)

    def standard_errors(self, draws, inputs, rows, rng):
        sigma, omega = draws.T[..., None]
        return (rng.normal(0, sigma, (len(draws), len(inputs))) + rng.normal(0, omega)) / np.hypot(
            sigma, omega
        )


@pytest.fixture(autouse=True)
def _chosen(monkeypatch):
    def bind(self, data):
        return choice.ChosenNoise(SharedOffset(data.measured), Joint.of([Prior.of("uniform", 0.01, 1)] * 2))

    monkeypatch.setattr(choice.Normal, "_bind", bind)
    monkeypatch.setitem(choice.NOISES, SharedOffset.kind, SharedOffset)


@problems.misses_the_shape
def test_it_is_sampled_exactly():
    slopes, sizes = np.linspace(2, 6, 81), np.linspace(0.01, 1, 34)
    weights = np.zeros(len(slopes))
    for sigma in sizes:
        for omega in sizes:
            normal = stats.multivariate_normal(Y, sigma**2 * np.eye(17) + omega**2)
            weights += normal.pdf(np.outer(slopes, X))
    mean = np.average(slopes, weights=weights)
    result = problems.plumlee(discrepancy=None).sample(tune=400, **problems.QUIET)
    problems.assert_posterior(result, mean, np.average((slopes - mean) ** 2, weights=weights) ** 0.5)


def test_it_is_in_the_graph():
    graph = pm.model.transform.conditioning.remove_value_transforms(
        problems.plumlee(theta=0.3, tau=0.2).to_pymc()
    )
    point = {"eta": np.array([3.9]), "sigma": 0.05, "omega": 0.1}
    (found,) = _compat.interpreted(graph.value_vars, [graph.datalogp])(
        *(point[one.name] for one in graph.value_vars)
    )
    C = dense.rows_covariance(X, [], 0.3, 0.2) + 0.05**2 * np.eye(17) + 0.1**2
    assert found == pytest.approx(dense.log_normal(Y - 3.9 * X, C))


def test_it_is_fitted_printed_compared_and_stored(tmp_path):
    model = problems.plumlee()
    assert "ω²11ᵀ" in repr(model)
    with problems.unchecked():
        result = model.fit()
        assert np.isfinite(rkcal.compare({"offset": result})["elpd_loo"]).all()
    assert list(result.summary().index[-2:]) == ["sigma", "omega"]
    result.save(tmp_path / "offset.nc")
    loaded = rkcal.load(tmp_path / "offset.nc", f=problems.line)
    noise = loaded.predict([0.3], of="observation")["sd"] ** 2 - result.predict([0.3])["sd"] ** 2
    assert noise.item() == pytest.approx(np.sum(result.summary()["mean"].iloc[-2:] ** 2))


def test_new_measurements_share_its_offset():
    with problems.unchecked():
        result = problems.plumlee(discrepancy=None, eta=[(3.999, 4.001)]).fit()
    sigma, omega = result.summary()["mean"].iloc[-2:]
    drawn = result.draw([0.1, 0.9], of="observation", size=4000, random_seed=0).values
    repeated = result.to_arviz("posterior_predictive").posterior_predictive["y"].values.reshape(-1, 17)[:, :2]
    for pairs in (drawn, repeated):
        assert np.corrcoef(pairs.T)[0, 1] == pytest.approx(omega**2 / (omega**2 + sigma**2), abs=0.05)
