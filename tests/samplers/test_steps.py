"""Each Metropolis step on its own, against distributions that are known exactly."""

import numpy as np
import pytest
from scipy import stats

from rkcal.samplers.steps import BroadNormal, hamiltonian_step, independence_step


def log_gamma(z):
    """The log of a Gamma(2) variable, which is skewed, beside a narrow normal."""
    return 2 * z[0] - np.exp(z[0]) - z[1] ** 2 / 0.02, np.array([2 - np.exp(z[0]), -z[1] / 0.01])


def exact_draws(rng, n):
    return np.column_stack([np.log(rng.gamma(2, size=n)), rng.normal(0, 0.1, n)])


def assert_still_exact(steps):
    """Steps from exact draws must end at exact draws."""
    ends = np.array([step.z for step in steps])
    assert stats.kstest(np.exp(ends[:, 0]), stats.gamma(2).cdf).pvalue > 1e-3
    assert stats.kstest(ends[:, 1], stats.norm(0, 0.1).cdf).pvalue > 1e-3


@pytest.mark.parametrize("step_size", [0.5, 1.5, 2.6])
@np.errstate(over="ignore")
def test_a_hamiltonian_step_keeps_its_target(step_size):
    rng, scales = np.random.default_rng(0), np.diag([0.8, 0.1])
    starts = exact_draws(rng, 1500)
    steps = [hamiltonian_step(log_gamma, z, scales, step_size, 2.0, rng) for z in starts]
    assert_still_exact(steps)
    assert np.mean([step.moved for step in steps]) > 0.1
    gains = [log_gamma(step.z)[0] - log_gamma(z)[0] for z, step in zip(starts, steps, strict=True)]
    np.testing.assert_allclose([step.gain for step in steps], gains, atol=1e-9)


def test_a_hamiltonian_step_moves_only_along_its_directions():
    rng, start = np.random.default_rng(0), np.array([0.3, 0.05])
    ends = np.array(
        [hamiltonian_step(log_gamma, start, np.array([[0], [0.1]]), 0.3, 1, rng).z for _ in range(20)]
    )
    assert np.all(ends[:, 0] == 0.3)
    assert np.ptp(ends[:, 1]) > 0.1


def test_a_trajectory_into_a_wall_diverges_and_stays():
    def walled(z):
        return (0.0 if abs(z[0]) < 1e-9 else -np.inf), np.zeros(1)

    step = hamiltonian_step(walled, np.zeros(1), np.eye(1), 0.5, 1, np.random.default_rng(0))
    assert (step.diverged, step.moved, step.z[0]) == (True, False, 0)


def test_an_independence_step_keeps_its_target_under_a_poor_proposal():
    rng, proposal = np.random.default_rng(0), BroadNormal(np.array([-1.0]), np.array([[1.2]]))
    steps = [independence_step(log_gamma, z, proposal, rng) for z in exact_draws(rng, 1500)]
    assert_still_exact(steps)
    assert np.mean([step.moved for step in steps]) > 0.5
