import dense
import numpy as np
import pytest

from rkcal.core.kernels import KERNELS
from rkcal.model.constraints import CONSTRAINTS
from rkcal.model.discrepancy import Process, ProcessCovariance


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("rational", [True, False])
@pytest.mark.parametrize("constraint", [None, "scaled", "orthogonal"])
def test_covariance_and_its_gradient_match_the_dense_formulas(kernel, rational, constraint):
    rng, theta = np.random.default_rng(0), np.array([0.3, 0.6])
    sites, new, nodes = rng.random((9, 2)), rng.random((4, 2)), rng.random((12, 2)) * 1.4
    G = rng.standard_normal((12, 2)) / 12
    quadrature = (nodes, G) if constraint == "orthogonal" else None
    points = np.vstack([sites, nodes]) if quadrature else sites
    found = ProcessCovariance(
        Process(
            KERNELS[kernel],
            points,
            9,
            np.arange(9),
            rational,
            1e-6,
            CONSTRAINTS[constraint](G),
            np.zeros(points.shape[1], bool),
        ),
        theta,
    )

    def expected(theta):
        return dense.covariance(sites, new, theta, kernel, rational, constraint, quadrature)[0]

    cross, own = found.towards(new, joint=True)
    np.testing.assert_allclose(np.block([[found.K, cross], [cross.T, own]]), expected(theta), atol=1e-9)
    np.testing.assert_allclose(found.towards(new)[1], own.diagonal(), atol=1e-12)
    bar = np.cov(rng.standard_normal((9, 5)))
    slope = dense.gradient(lambda logs: np.sum(bar * expected(np.exp(logs))[:9, :9]), np.log(theta))
    np.testing.assert_allclose(found.pullback(bar), slope, rtol=1e-5, atol=1e-7)
