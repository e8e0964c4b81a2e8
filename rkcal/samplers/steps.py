"""Metropolis steps on any log density with a gradient. Each leaves that density invariant."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rkcal.core import Array

LogDensity = Callable[[Array], tuple[float, Array]]

# A trajectory's duration, in sds of the posterior. Some are made longer, to reach long tails.
_DURATIONS = (1.0, 2.6)
_LONG_SHARE, _LONG_FACTOR = 0.15, 3
_STEP_JITTER = (0.6, 1.2)
_MOST_LEAPFROGS = 64
_DIVERGENCE = 1000  # in energy
_REFINEMENT = 10  # how much smaller the steps of a second try are

_INDEPENDENT_TRIES = 8


class Step(NamedTuple):
    z: Array  # where it ended, which is the start unless it `moved`
    moved: bool
    gain: float  # in log density
    acceptance: float = 0.0  # the probability that it had
    diverged: bool = False


class _Trajectory(NamedTuple):
    z: Array
    momentum: Array
    gain: float
    energy_error: float


def hamiltonian_step(
    log_density: LogDensity,
    z: Array,
    directions: Array,
    step_size: float,
    length: float,
    rng: np.random.Generator,
) -> Step:
    """One trajectory along the columns of `directions`, a factor of the covariance. `length` scales its duration."""
    duration = length * rng.uniform(*_DURATIONS) * (_LONG_FACTOR if rng.random() < _LONG_SHARE else 1)
    count = min(int(duration / (step_size * rng.uniform(*_STEP_JITTER))) + 1, _MOST_LEAPFROGS)
    stride = min(duration / count, _STEP_JITTER[1] * step_size) * directions
    momentum = rng.standard_normal((directions.shape[1],))
    end = _leapfrog(log_density, z, momentum, stride, count)
    first_try = end is not None
    if end is None:
        # Delayed rejection (Modi, Barnett and Carpenter 2023): smaller steps get a second try, which is
        # reversible only if the way back would have needed one too.
        end = _leapfrog(log_density, z, momentum, stride / _REFINEMENT, count * _REFINEMENT)
        if end is None:
            return Step(z, moved=False, gain=0.0, diverged=True)
        if _leapfrog(log_density, end.z, -end.momentum, stride, count) is not None:
            return Step(z, moved=False, gain=0.0)
    acceptance = float(np.exp(-max(end.energy_error, 0)))
    moved = rng.random() < acceptance
    # A second try says that the step size is too large, however it ends.
    return Step(end.z if moved else z, moved, end.gain if moved else 0.0, acceptance if first_try else 0.0)


def _leapfrog(
    log_density: LogDensity, z: Array, momentum: Array, stride: Array, count: int
) -> _Trajectory | None:
    """None if the trajectory diverges."""
    first, gradient = log_density(z)
    energy = momentum @ momentum / 2 - first
    half = stride / 2
    for _ in range(count):
        momentum = momentum + gradient @ half
        z = z + stride @ momentum
        value, gradient = log_density(z)
        momentum = momentum + gradient @ half
        error = momentum @ momentum / 2 - value - energy
        if not error < _DIVERGENCE:
            return None
    return _Trajectory(z, momentum, value - first, float(error))


class BroadNormal(NamedTuple):
    """A normal distribution of z's leading coordinates."""

    mean: Array
    covariance_factor: Array

    def placed(self, z: Array, standard: Array) -> Array:
        """z with its leading coordinates replaced by the image of a standard normal vector."""
        return np.concatenate([self.mean + self.covariance_factor @ standard, z[len(self.mean) :]])


def independence_step(
    log_density: LogDensity, z: Array, proposal: BroadNormal, rng: np.random.Generator
) -> Step:
    """Several proposals that ignore where z is. They enter and leave a long, low tail far more often."""
    standard = np.linalg.solve(proposal.covariance_factor, z[: len(proposal.mean)] - proposal.mean)
    first = log_density(z)[0]
    current, moved = first, False
    for trial_standard in rng.normal(size=(_INDEPENDENT_TRIES, len(standard))):
        trial = proposal.placed(z, trial_standard)
        value = log_density(trial)[0]
        if -rng.exponential() < value - current + (trial_standard @ trial_standard - standard @ standard) / 2:
            z, standard, current, moved = trial, trial_standard, value, True
    return Step(z, moved, current - first)
