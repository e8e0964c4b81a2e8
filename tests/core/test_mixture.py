import numpy as np
import pytest
from scipy import optimize, stats

from rkcal.core.mixture import mixture_quantiles


@pytest.mark.parametrize("orders", [0.3, 3, 40])
def test_mixture_quantiles_match_a_root_finder(orders):
    rng, levels = np.random.default_rng(0), np.array([0.001, 0.16, 0.5, 0.975])
    mean, sd = rng.standard_normal((200, 5)) * 3, 10 ** (orders * rng.random((200, 5)) - 0.2)
    found = mixture_quantiles(mean, sd, levels)
    for j in range(5):
        reached = stats.norm.cdf(found[:, j, None], mean[:, j], sd[:, j]).mean(axis=1)
        np.testing.assert_allclose(reached, levels, rtol=1e-3 if orders > 1 else 1e-5)
    median = optimize.brentq(lambda t: stats.norm.cdf(t, mean[:, 0], sd[:, 0]).mean() - 0.5, -20, 20)
    assert found[2, 0] == pytest.approx(median, abs=1e-3)
