"""The paper's theorems, on random designs."""

import dense
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from rkcal import LimitKriging, OrdinaryKriging, RationalKriging

kernels, thetas = st.sampled_from(list(dense.KERNELS)), st.floats(0.03, 3)


@st.composite
def data(draw):
    rng, n, p = (
        np.random.default_rng(draw(st.integers(0, 999))),
        draw(st.integers(4, 14)),
        draw(st.integers(1, 3)),
    )
    return rng.random((n, p)), rng.standard_normal(n)


def R(X, theta, kernel):
    return dense.correlation(X, X, theta, kernel) + 1e-6 * np.eye(len(X))


@given(data(), kernels, thetas)
def test_weights_and_mean_are_bounded(data, kernel, theta):
    (X, y), model = data, RationalKriging(kernel, theta=theta).fit(*data)
    assert model.c_.min() >= min(np.linalg.eigvalsh(R(X, theta, kernel))[-1] / len(X), 1) - 1e-10
    assert y.min() <= model.mu_ <= y.max()


@given(data(), kernels, thetas)
def test_the_predictor_misses_the_data_only_by_the_nuggets_term(data, kernel, theta):
    (X, y), model = data, RationalKriging(kernel, theta=theta).fit(*data)
    s = R(X, theta, kernel) @ model.c_
    miss = 1e-6 * np.linalg.solve(R(X, theta, kernel), s * (y - model.mu_)) / s
    np.testing.assert_allclose(y - model.predict(X), miss, atol=1e-5)


@given(data())
def test_tiny_theta_gives_the_nearest_neighbour_or_inverse_distance_weights(data):
    (X, y), new = data, np.random.default_rng(1000).random((5, data[0].shape[1]))
    distances = cdist(new, X)
    np.testing.assert_allclose(
        RationalKriging(theta=1e-8).fit(X, y).predict(new), y[distances.argmin(axis=1)], atol=1e-6
    )
    weighted = distances**-2 @ y / (distances**-2).sum(axis=1)
    np.testing.assert_allclose(
        RationalKriging("rational_quadratic", theta=1e-8).fit(X, y).predict(new), weighted, atol=1e-5
    )


@settings(max_examples=40)
@given(
    data(),
    kernels,
    st.floats(0.1, 0.6),
    st.sampled_from([RationalKriging, OrdinaryKriging]),
    st.sampled_from([0, 0.3]),
)
def test_loo_is_a_refit_of_beta_alone(data, kernel, theta, kind, sigma):
    (X, y), model = data, kind(kernel, theta=theta, sigma=sigma).fit(*data)
    s = R(X, theta, kernel) @ model.c_ if kind is RationalKriging else np.ones(len(y))
    for i, (mean, sd) in enumerate(zip(*model.loo(), strict=True)):
        rest = np.delete(np.arange(len(y)), i)
        held = dense.kriging(
            X[rest], y[rest], X[[i]], theta, kernel, noise=(sigma / model.nu_) ** 2, s=s[[*rest, i]]
        )
        variance = model.nu_**2 * (held[4].item() + 1e-6 / s[i] ** 2) + sigma**2
        np.testing.assert_allclose([mean, sd**2], [held[3].item(), variance], rtol=1e-5, atol=1e-7)


@settings(max_examples=30)
@given(data(), kernels, st.floats(0.1, 0.6))
def test_limit_loo_recomputes_its_denominator(data, kernel, theta):
    (X, y), model = data, LimitKriging(kernel, theta=theta).fit(*data)
    refits = [
        LimitKriging(kernel, theta=theta).fit(np.delete(X, i, 0), np.delete(y, i)).predict(X[[i]])
        for i in range(len(y))
    ]
    np.testing.assert_allclose(model.loo()[0], np.ravel(refits), rtol=1e-5, atol=1e-7)
