import dense
import numpy as np
import pytest

from rkcal.core.chat import c_hat
from rkcal.core.sites import find_sites


@pytest.mark.parametrize("kernel", dense.KERNELS)
@pytest.mark.parametrize(("n", "p"), [(1, 1), (2, 1), (17, 1), (30, 3), (90, 1), (120, 4)])
def test_c_hat_matches_bisection(kernel, n, p):
    x = np.random.default_rng(n).random((n, p))
    for theta in (1e-4, 0.02, 0.2, 1.0, 30.0, 1e5):
        R = dense.correlation(x, x, theta, kernel) + 1e-6 * np.eye(n)
        expected, gamma = dense.c_hat(R)
        found = c_hat(R)
        np.testing.assert_allclose(found.c, expected, atol=1e-8)
        assert found.gamma == pytest.approx(gamma, abs=1e-8)


def test_sites_merge_rounding_and_ignore_row_order():
    x = np.array([[1.0, 0.3, 5], [0, 0.1 + 0.2, 7], [1 + 1e-12, 0.3, 5], [1e-12, 0.3, 6], [1 + 1e-6, 0.3, 5]])
    sites = find_sites(x)
    assert sites.of_row.tolist() == [2, 1, 2, 0, 3]
    assert sites.active.tolist() == [0, 2]
    np.testing.assert_array_equal(find_sites(x[::-1]).rows, sites.rows)
