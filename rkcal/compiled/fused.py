"""The whole log posterior in one call that never touches Python, so that chains really run in parallel.

nutpie passes its callbacks one pointer. So `FusedModel` lists the model's arrays in a table of addresses,
from which `log_density` rebuilds the records.
"""

import math
from typing import NamedTuple, TypeVar

import numpy as np
from numba import types

from rkcal.compiled import compiled, inlined, tape
from rkcal.compiled.addresses import address_table, index_matrix, index_vector, matrix, table_at, vector
from rkcal.compiled.arrays import add, dot, filled, gathered
from rkcal.compiled.likelihood import likelihood
from rkcal.compiled.records import OutputModel, Space, as_floats, as_indices
from rkcal.compiled.space import constrain, constrain_pullback
from rkcal.core import Array, Index

_Item = TypeVar("_Item")

# What a callback returns. nutpie takes a positive code as a density of zero, and goes on sampling.
SUCCESS = 0
ZERO_DENSITY = 4

# The table starts with these entries, for the whole model,
_SHARED_ENTRIES = 9
_COUNTS, _FIRST_FAILURE, _START, _FREE, _PRIORS, _WHITENING, _STEPS, _CONSTANTS, _ETA = range(_SHARED_ENTRIES)
# and goes on with these for each output.
_OUTPUT_ENTRIES = 11
_INTEGERS, _FLOATS, _INPUTS, _DIRECTIONS, _BASIS, _SITE_WEIGHT, _THETA = range(7)
_MEANS, _RESULTS, _TREND_BASIS, _BETA = range(7, _OUTPUT_ENTRIES)

# The elements of the entries _COUNTS, _INTEGERS and _FLOATS.
_OUTPUTS, _DRAWS_MADE, _FAILURES = range(3)
_KERNEL, _RATIONAL, _CONSTRAINT, _TAU, _SIGMA = range(5)
_NUGGET, _PURE_ERROR_FREEDOM, _PURE_ERROR_SQUARES = range(3)


class FusedOutput(NamedTuple):
    """One output's likelihood, and what its residual is made from."""

    model: OutputModel
    means: Array  # of the observations at each site
    results: Index  # the positions on the tape of f at each site
    trend_basis: Array  # (sites, terms): the trend's terms that are sampled
    beta: Index  # the positions in v of their coefficients


class FusedModel:
    """A whole model, in the form that `rkcal.compiled.entries.callbacks` read.

    `steps` and `constants` are f's tape, and `eta` holds the positions in v of f's parameters.
    The callbacks take the address of `table`, which is valid for as long as this object lives.
    Chains update the counts without a lock, so parallel ones may lose a few.
    """

    def __init__(
        self, space: Space, steps: Index, constants: Array, eta: Index, outputs: list[FusedOutput]
    ) -> None:
        self._counts = np.array(_in_order({_OUTPUTS: len(outputs), _DRAWS_MADE: 0, _FAILURES: 0}), np.intp)
        self._first_failure = np.zeros(len(eta))
        shared: dict[int, Array | Index] = {
            _COUNTS: self._counts,
            _FIRST_FAILURE: self._first_failure,
            _START: space.start,
            _FREE: space.free,
            _PRIORS: space.priors,
            _WHITENING: space.whitening,
            _STEPS: np.ascontiguousarray(steps, np.intp),
            _CONSTANTS: np.ascontiguousarray(constants, np.float64),
            _ETA: as_indices(eta),
        }
        self._arrays = _in_order(shared)  # keeps alive what the table points to
        for output in outputs:
            self._arrays += _output_arrays(output)
        self.table = address_table(self._arrays)

    @property
    def draws_made(self) -> int:
        """The draws of all chains, warm-up included, since `reset_draws`."""
        return int(self._counts[_DRAWS_MADE])

    @property
    def failures(self) -> int:
        """How often f has not been finite."""
        return int(self._counts[_FAILURES])

    @property
    def first_failure(self) -> Array:
        """The η at which f first failed, if `failures` is positive."""
        return self._first_failure.copy()

    def count_draw(self) -> None:
        """Count a draw that was made without the compiled callbacks, which count their own."""
        self._counts[_DRAWS_MADE] += 1

    def reset_draws(self) -> None:
        """Set `draws_made` to zero, ahead of a new run."""
        self._counts[_DRAWS_MADE] = 0


def _in_order(by_position: dict[int, _Item]) -> list[_Item]:
    """The list that has each value at the position given by its key."""
    return [by_position[position] for position in range(len(by_position))]


def _output_arrays(output: FusedOutput) -> list[Array | Index]:
    """One output's entries of the table."""
    model = output.model
    integers = {
        _KERNEL: model.kernel,
        _RATIONAL: model.rational,
        _CONSTRAINT: model.constraint,
        _TAU: model.tau,
        _SIGMA: model.sigma,
    }
    floats = {
        _NUGGET: model.nugget,
        _PURE_ERROR_FREEDOM: model.pure_error_freedom,
        _PURE_ERROR_SQUARES: model.pure_error_squares,
    }
    arrays: dict[int, Array | Index] = {
        _INTEGERS: np.array(_in_order(integers), np.intp),
        _FLOATS: np.array(_in_order(floats), np.float64),
        _INPUTS: model.inputs,
        _DIRECTIONS: model.directions,
        _BASIS: model.basis,
        _SITE_WEIGHT: model.site_weight,
        _THETA: model.theta,
        _MEANS: as_floats(output.means),
        _RESULTS: as_indices(output.results),
        _TREND_BASIS: as_floats(output.trend_basis.T),  # so that each term is contiguous
        _BETA: as_indices(output.beta),
    }
    return _in_order(arrays)


@inlined
def _read_model(entries: Index) -> OutputModel:
    """The `OutputModel` that `_output_arrays` put in these entries of the table."""
    integers = index_vector(entries[_INTEGERS])
    floats = vector(entries[_FLOATS])
    return OutputModel(
        kernel=integers[_KERNEL],
        rational=integers[_RATIONAL] != 0,
        constraint=integers[_CONSTRAINT],
        nugget=floats[_NUGGET],
        inputs=matrix(entries[_INPUTS]),
        directions=matrix(entries[_DIRECTIONS]),
        basis=matrix(entries[_BASIS]),
        site_weight=vector(entries[_SITE_WEIGHT]),
        pure_error_freedom=floats[_PURE_ERROR_FREEDOM],
        pure_error_squares=floats[_PURE_ERROR_SQUARES],
        theta=index_vector(entries[_THETA]),
        tau=integers[_TAU],
        sigma=integers[_SIGMA],
    )


@compiled
def count_draw(pointer: types.RawPointer) -> None:
    """Add one to `draws_made` of the `FusedModel` whose table is at `pointer`."""
    counts = index_vector(table_at(pointer, _SHARED_ENTRIES)[_COUNTS])
    counts[_DRAWS_MADE] += 1


@inlined
def log_density(pointer: types.RawPointer, z: Array, gradient: Array, value: types.CPointer) -> int:
    """Write the log posterior at z into `value[0]`, and its gradient into `gradient`.

    `pointer` is the address of a `FusedModel.table`. Returns `SUCCESS`, or `ZERO_DENSITY` if the prior,
    f, the likelihood or the gradient is not finite.
    """
    shared = table_at(pointer, _SHARED_ENTRIES)
    counts = index_vector(shared[_COUNTS])
    table = table_at(pointer, _SHARED_ENTRIES + _OUTPUT_ENTRIES * counts[_OUTPUTS])
    space = Space(
        start=vector(shared[_START]),
        free=index_vector(shared[_FREE]),
        priors=matrix(shared[_PRIORS]),
        whitening=matrix(shared[_WHITENING]),
    )
    point = constrain(space, z)
    v = point.v
    total = point.log_prior
    if not math.isfinite(total):
        return ZERO_DENSITY

    steps = index_matrix(shared[_STEPS])
    eta_positions = index_vector(shared[_ETA])
    eta = gathered(v, eta_positions)
    trace = tape.forward(steps, vector(shared[_CONSTANTS]), eta)
    v_bar = filled(len(v), 0.0)
    no_extra = np.empty((0, 0))
    for k in range(counts[_OUTPUTS]):
        entries = table[_SHARED_ENTRIES + _OUTPUT_ENTRIES * k :]
        means = vector(entries[_MEANS])
        results = index_vector(entries[_RESULTS])
        trend_terms = matrix(entries[_TREND_BASIS])
        beta = index_vector(entries[_BETA])

        residual = np.empty(len(means))
        for i in range(len(means)):
            residual[i] = means[i] - trace[results[i], tape.VALUE]
            if not math.isfinite(residual[i]):
                if counts[_FAILURES] == 0:
                    first_failure = vector(shared[_FIRST_FAILURE])
                    for j in range(len(eta)):
                        first_failure[j] = eta[j]
                counts[_FAILURES] += 1
                return ZERO_DENSITY
        for j in range(len(trend_terms)):
            add(residual, -v[beta[j]], trend_terms[j])

        term = likelihood(_read_model(entries), v, residual, no_extra, v_bar)
        total += term.value
        steps_bar = tape.backward(steps, trace, results, term.alpha)
        for j in range(len(eta)):
            v_bar[eta_positions[j]] += steps_bar[j]
        for j in range(len(trend_terms)):
            v_bar[beta[j]] += dot(trend_terms[j], term.alpha)

    z_bar = constrain_pullback(space, point, v_bar)
    for i in range(len(z)):
        gradient[i] = z_bar[i]
    value[0] = total
    return SUCCESS if math.isfinite(total + dot(z_bar, z_bar)) else ZERO_DENSITY
