import dense
import numpy as np
import problems
from scipy import stats

from rkcal.inference.modes import find_modes
from rkcal.samplers.density import Density
from rkcal.samplers.surrogate import Surrogate
from rkcal.samplers.transition import SurrogateTransition
from rkcal.simulators.interface import NO_COVARIANCE, Moments

T = np.linspace(0, 3, 7)
FREE = np.array([0, 2])


def design(n, seed):
    """Two correlated parameters on very different scales, and a fixed one between them."""
    z = np.random.default_rng(seed).standard_normal((n, 2))
    return np.column_stack([3e4 + 3e3 * z[:, 0], np.full(n, 5.0), 1.2 + 0.1 * z[:, 0] + 0.1 * z[:, 1]])


def decay(eta):
    return problems.decay(T, eta[..., [0]], eta[..., [2]])


def test_it_follows_a_smooth_function_between_its_points():
    surrogate, new = Surrogate(design(300, 0), decay(design(300, 0)), FREE), design(50, 1)
    errors = np.array([surrogate(eta).values for eta in new]) - decay(new)
    assert np.all(errors.std(axis=0) < 0.01 * decay(new).std(axis=0))


def test_its_pullback_is_its_gradient():
    surrogate, eta, bar = Surrogate(design(60, 0), decay(design(60, 0)), FREE), design(1, 1)[0], np.cos(T)
    expected = dense.gradient(lambda logs: bar @ surrogate(eta * np.exp(logs)).values, np.zeros(3)) / eta
    np.testing.assert_allclose(surrogate(eta).pullback(bar, NO_COVARIANCE), expected, rtol=1e-5)


def test_it_smooths_a_solvers_noise():
    eta = design(300, 0)
    noise = 0.05 * decay(eta).std(axis=0) * np.random.default_rng(2).standard_normal((300, 7))
    surrogate = Surrogate(eta, decay(eta) + noise, FREE)
    errors = np.array([surrogate(one).values for one in eta]) - decay(eta)
    assert np.all(errors.std(axis=0) < 0.7 * noise.std(axis=0))


def test_a_wrong_surrogate_leaves_the_transition_exact():
    """With σ known, the slope's posterior is normal. The surrogate's is shifted by a whole sd."""
    problem, (mode, *_), _ = find_modes(problems.plumlee(discrepancy=None, sigma=0.3)._problem)
    x, density, rng = problems.X, Density(problem, mode), np.random.default_rng(0)
    exact = stats.norm(x @ problems.Y / (x @ x), 0.3 / np.linalg.norm(x))
    transition = SurrogateTransition(density, problem.response, 0.9, long_tail=True, rng=rng)
    transition.surrogate = lambda eta: Moments((eta + exact.std()) * x, NO_COVARIANCE, lambda bar, _: bar @ x)
    starts = (np.array([density.priors[0].unconstrain(eta)]) for eta in exact.rvs(800, rng))
    states = [transition.evaluate((u - density.centre) / density.whitening[0], learn=False) for u in starts]
    moves = [transition.advance(state, rate=0.0) for state in states]
    assert stats.kstest([density.eta(move.state.z)[0] for move in moves], exact.cdf).pvalue > 1e-3
    assert np.mean([move.state is not state for move, state in zip(moves, states, strict=True)]) > 0.5
