"""Results follow a change of units, and ignore the order of rows, columns and parameters."""

from functools import cache

import numpy as np
import problems
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rkcal

# The orthogonal constraint is tried on a curved f, and is rightly doubted.
pytestmark = pytest.mark.filterwarnings("ignore:f is too curved in eta")

factors = st.floats(-9, 9).map(lambda power: 10.0**power)
T, Y = problems.decay_data()
NEW = np.array([0.5, 1.7])


def in_units(fx=1.0, fy=1.0, fk=1.0, shift=0.0, **options):
    def f(t, a, k):
        return fy * problems.decay((t - shift * fx) / fx, a, k / fk)

    return rkcal.Calibration(f, (T + shift) * fx, Y * fy, {"a": (1, 6), "k": (0.2 * fk, 3 * fk)}, **options)


@cache
def plain(constraint):
    return in_units(constraint=constraint).fit()


@settings(max_examples=10)
@given(
    factors, factors, factors, st.sampled_from([0, 1.7e6]), st.sampled_from([None, "scaled", "orthogonal"])
)
def test_fit_follows_the_units(fx, fy, fk, shift, constraint):
    result = in_units(fx, fy, fk, shift, constraint=constraint).fit()
    units = np.array([1, fk, fy, fy, fx, fy])[:, None]
    np.testing.assert_allclose(result.summary() / units, plain(constraint).summary(), rtol=2e-3)
    found = result.predict((NEW + shift) * fx).to_dataarray() / fy
    np.testing.assert_allclose(found, plain(constraint).predict(NEW).to_dataarray(), rtol=2e-3)


@cache
def sampled(*units):
    return problems.brief(in_units(*units), 1000).summary()


@settings(max_examples=2)
@given(factors, factors, factors)
def test_sample_follows_the_units(fx, fy, fk):
    found, expected = sampled(fx, fy, fk), sampled()
    error = expected["sd"] * np.sqrt(1 / found["ess"] + 1 / expected["ess"])
    assert np.all(abs(found["mean"] / [1, fk, fy, fy, fx, fy] - expected["mean"]) < 4.5 * error)


def test_a_linear_trend_in_unix_time():
    hours = 3600 * np.round(T, 3)
    now, then = (rkcal.Calibration(None, hours + shift, Y, trend="linear").fit() for shift in (1.7e9, 0))
    np.testing.assert_allclose(now.summary().iloc[1:], then.summary().iloc[1:], rtol=1e-3)
    np.testing.assert_allclose(now.predict([1.7e9 + 999])["mean"], then.predict([999])["mean"], rtol=1e-5)


@settings(max_examples=3)
@given(st.permutations(range(30)), st.permutations(["load", "speed", "angle"]), st.permutations(["a", "b"]))
def test_order_does_not_matter(rows, columns, names):
    (x, y), priors = problems.surface_data(), {"a": (0, 5), "b": (0.2, 2.5)}
    expected = problems.three_inputs().fit().summary()
    model = rkcal.Calibration(
        problems.surface, x.loc[rows, columns], y[rows], {name: priors[name] for name in names}
    )
    np.testing.assert_allclose(model.fit().summary().loc[expected.index], expected, rtol=2e-3)


@pytest.fixture(scope="module")
def results():
    return [plain(None), plain("orthogonal"), problems.brief(in_units())]


@settings(max_examples=8)
@given(others=st.lists(st.floats(-1, 50), max_size=6))
def test_a_prediction_ignores_the_other_points(results, others):
    for result in results:
        alone, among = (result.predict([*more, 1.3]).isel(point=-1).to_dataarray() for more in ([], others))
        np.testing.assert_allclose(among, alone, rtol=1e-7)


@settings(max_examples=10)
@given(factors, st.floats(0.01, 0.3))
def test_an_observation_adds_the_known_noise(fy, sigma):
    result = rkcal.Calibration(
        problems.line, problems.X, fy * problems.Y, (0, 8 * fy), sigma=sigma * fy
    ).fit()
    reality, observation = (
        result.predict([0.1, 0.85], of=of)["sd"] ** 2 for of in ("reality", "observation")
    )
    np.testing.assert_allclose(observation, reality + (sigma * fy) ** 2, rtol=1e-9)


@settings(max_examples=8)
@given(factors, factors, st.permutations(range(3)), st.permutations(range(30)))
def test_kriging_and_emulators_follow_units_and_order(fx, fy, columns, rows):
    x, y = problems.surface_data()
    y, new = problems.surface(x, 2, 4), np.array([[0.3, 0.5, 0.9]])
    expected = np.ravel(rkcal.RationalKriging().fit(x, y).predict(new, return_std=True))
    moved = (x * [fx, 1, 1] + [0, 1e6, 0]).iloc[rows, columns]
    point = type(x)(new * [fx, 1, 1] + [0, 1e6, 0], columns=x.columns)
    found = rkcal.RationalKriging().fit(moved, fy * y[rows]).predict(point, return_std=True)
    np.testing.assert_allclose(np.ravel(found) / fy, expected, rtol=0.01)
    emulator = rkcal.Emulator(moved.assign(out=fy * y), ["angle", "speed"], "load", "out")
    np.testing.assert_allclose(
        emulator.predict(point, point["load"].item())[["mean", "sd"]].to_dataarray()[:, 0] / fy,
        expected,
        rtol=0.01,
    )
