"""Every difference between the PyMC 5 and PyMC 6 stacks, and every use of their less public parts.

Each function imports what it needs, so importing this module loads neither stack.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rkcal.core import Array

if TYPE_CHECKING:
    from arviz import InferenceData
    from pytensor.compile import Function, Mode
    from pytensor.graph import Op, Variable
    from pytensor.tensor import TensorVariable
    from xarray import Dataset, DataTree

# Where an Op's `perform` leaves its results: a list of length one for each output.
OutputStorage = list[list[np.ndarray | None]]

# exp(±800) is infinite or zero in float64, so PyMC's transforms map ±800 to the very ends of their ranges.
_SATURATING_VALUE = 800.0


# ArviZ


def arviz() -> ModuleType:
    """The `arviz` module, imported without the notice of its successor that version 0.23 gives daily."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz
    return arviz


def container(groups: dict[str, Dataset]) -> InferenceData | DataTree:
    """Named groups, such as "posterior", as an `InferenceData` under ArviZ 0.x and a `DataTree` after it."""
    if arviz().__version__.startswith("0."):
        return arviz().InferenceData(**groups)
    import xarray

    return xarray.DataTree.from_dict(groups)


def r_hat(draws: Array) -> Array:
    """Rank-normalised split R-hat of each quantity in an array (quantity, chain, draw)."""
    from arviz_stats.base import array_stats

    return array_stats.rhat(draws)


def effective_sizes(draws: Array) -> tuple[Array, Array]:
    """The bulk ESS of each such quantity, and the ESS of its 5% and 95% quantiles."""
    from arviz_stats.base import array_stats

    return array_stats.ess(draws, method="bulk"), array_stats.ess(draws, method="tail", prob=(0.05, 0.95))


def smoothed_weights(log_likelihood: Array, efficiency: float) -> tuple[Array, Array]:
    """Pareto-smoothed importance weights for leaving out each observation.

    `log_likelihood` has shape (observations, draws), and `efficiency` is the effective sample size over the
    number of draws. Returns normalised log weights of the same shape, and each observation's Pareto k.
    """
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # the caller reports large k in its own words
        if hasattr(arviz(), "psislw"):
            return arviz().psislw(-log_likelihood, efficiency)
        from arviz_stats.base import array_stats

        # This version takes the log likelihood itself, where ArviZ 0.x takes its negative.
        return array_stats.psislw(log_likelihood.copy(), r_eff=efficiency)


# Evaluating PyTensor graphs without a compiler


def python_mode() -> Mode:
    """The PyTensor mode that runs each operation's Python form, and rewrites nothing."""
    from pytensor.compile.mode import Mode

    return Mode(linker="py", optimizer=None)


@contextmanager
def without_compiler() -> Iterator[None]:
    """Keep PyTensor from compiling where it takes no mode: to fold a constant, or to run an inner graph."""
    import pytensor

    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def interpreted(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Function:
    """A function from the values of `inputs` to a list of those of `outputs`, which needs no compiler."""
    import pytensor

    return pytensor.function(
        inputs, outputs, mode=python_mode(), on_unused_input="ignore", accept_inplace=True
    )


def evaluate(variable: Variable) -> np.ndarray:
    """The value of a graph that has no free inputs."""
    from pytensor.graph import Constant

    if isinstance(variable, Constant):
        return variable.data
    return interpreted([], [variable])()[0]


def perform(variable: Variable, inputs: Sequence[object]) -> np.ndarray:
    """The value of a variable, given the values of the inputs of the one operation that makes it."""
    node = variable.owner
    if node is None:
        return evaluate(variable)
    storage: OutputStorage = [[None] for _ in node.outputs]
    node.op.perform(node, inputs, storage)
    return np.asarray(storage[variable.index][0])


# PyMC's distributions


def is_distribution(variable: Variable) -> bool:
    """Whether the variable is itself a random draw, such as `pm.Normal.dist()`, and not a function of one."""
    # PyTensor's random operations and PyMC's symbolic ones have this attribute in common.
    return variable.owner is not None and hasattr(variable.owner.op, "ndim_supp")


def is_random(variables: Iterable[Variable]) -> bool:
    """Whether any of the variables is a random draw, or depends on the value of one."""
    from pytensor.graph.traversal import walk
    from pytensor.tensor.shape import Shape, Shape_i

    def sources(variable: Variable) -> list[Variable]:
        if variable.owner is None or isinstance(variable.owner.op, Shape | Shape_i):
            return []  # the shape of a draw is not random
        return variable.owner.inputs

    return any(is_distribution(ancestor) for ancestor in walk(variables, sources))


def frozen(variable: TensorVariable) -> TensorVariable:
    """The same graph with each shared array, such as `pm.Data`, replaced by its present value."""
    import pytensor.tensor as pt
    from pytensor.graph.replace import clone_replace
    from pytensor.graph.traversal import ancestors
    from pytensor.tensor.sharedvar import TensorSharedVariable

    shared = [ancestor for ancestor in ancestors([variable]) if isinstance(ancestor, TensorSharedVariable)]
    return clone_replace(variable, {one: pt.constant(one.get_value(), dtype=one.dtype) for one in shared})


def stabilised(variable: TensorVariable) -> TensorVariable:
    """The graph as PyMC rewrites it before use, so that a mixture's log density cannot underflow."""
    from pymc.pytensorf import rewrite_pregrad

    return rewrite_pregrad(variable)


def _is_kind(dist: TensorVariable, *words: str) -> bool:
    """Whether one of PyMC's classes behind `dist` has one of these words in its name, which varies by release."""
    classes = [base for base in type(dist.owner.op).__mro__ if base.__module__.startswith("pymc.")]
    return any(word in base.__name__ for base in classes for word in words)


def has_point_mass(dist: TensorVariable) -> bool:
    """Whether this is a censored, hurdle or constant distribution."""
    return not is_custom(dist) and _is_kind(dist, "Censored", "Hurdle", "DiracDelta")


def is_custom(dist: TensorVariable) -> bool:
    """Whether this is a `pm.CustomDist`, as `pm.LogitNormal` is too."""
    from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV

    return isinstance(dist.owner.op, CustomDistRV | CustomSymbolicDistRV)


def components(dist: TensorVariable) -> list[TensorVariable]:
    """The distributions that a mixture chooses between. Any other distribution has none."""
    if is_custom(dist) or not _is_kind(dist, "Mixture"):
        return []
    _rng, _weights, *mixed = dist.owner.inputs
    return mixed


class Truncation(NamedTuple):
    """The arguments of a `pm.Truncated`. A bound that was not given is infinite."""

    base: TensorVariable
    lower: TensorVariable
    upper: TensorVariable


def truncation(dist: TensorVariable) -> Truncation | None:
    """What a `pm.Truncated` was made from; None for any other distribution."""
    from pymc.distributions.truncated import TruncatedRV

    op = dist.owner.op
    if not isinstance(op, TruncatedRV):
        return None
    *base_inputs, lower, upper = dist.owner.inputs
    return Truncation(op.base_rv_op.make_node(*base_inputs).default_output(), lower, upper)


def distribution_parameters(dist: TensorVariable) -> list[TensorVariable]:
    """The parameters of a standard distribution, in the order of its PyTensor operation."""
    op = dist.owner.op
    parameters = list(op.dist_params(dist.owner))
    if op.name == "halfcauchy":
        return parameters[-1:]  # PyMC 5.27 puts a location of zero before the scale
    return parameters


def distribution_title(dist: TensorVariable) -> str:
    """The name that PyMC prints for a distribution, such as "Normal"."""
    op = dist.owner.op
    if op.name == "polyagamma":
        return "PolyaGamma"  # which prints as "PG"
    if not is_custom(dist) and _is_kind(dist, "Hurdle"):
        return "Hurdle"
    if hasattr(op, "_print_name"):
        return str(op._print_name[0])  # the second is for LaTeX
    return type(op).__name__.removesuffix("RV")


def resized(dist: TensorVariable, size: tuple[int, ...]) -> TensorVariable:
    """An independent copy of a distribution, with this size."""
    from pymc.distributions.shape_utils import change_dist_size

    return change_dist_size(dist, size)


def draw(dist: TensorVariable, count: int) -> Array:
    """This many draws of a scalar distribution, the same at every call, without a compiler."""
    import pymc as pm

    with without_compiler():
        return np.asarray(pm.draw(resized(dist, (count,)), random_seed=0, mode=python_mode()), dtype=float)


def declared_support(dist: TensorVariable) -> tuple[float, float] | None:
    """The ends of a scalar distribution's support; None if PyMC's class does not determine them.

    It does not for a mixture, for a table of densities that may end in zeros, or for the user's own class.
    """
    import pymc as pm
    import pytensor.tensor as pt

    op = dist.owner.op
    standard = type(op).__module__ in ("pymc.distributions.continuous", "pytensor.tensor.random.basic")
    if not standard or op.name == "interpolated":
        return None
    if op.name == "vonmises":
        return -np.pi, np.pi  # its transform wraps around, so it never reaches an end

    model = pm.Model(model=None)
    variable = model.register_rv(resized(dist, ()), "value")
    transform = model.rvs_to_transforms[variable]
    if transform is None:
        return -np.inf, np.inf

    def constrained(value: float) -> float:
        unconstrained = pt.constant(value, dtype="float64")
        return float(evaluate(transform.backward(unconstrained, *variable.owner.inputs)))

    with np.errstate(all="ignore"):
        low, high = sorted([constrained(-_SATURATING_VALUE), constrained(_SATURATING_VALUE)])
    return low, high


# PyTensor's backends


def register_numba(op: type[Op], build: Callable[[], tuple[Callable[..., np.ndarray], int]]) -> None:
    """Give an Op a Numba form. If PyTensor has moved its registry, Numba calls the Python form instead.

    `build` is called when a graph is compiled. It returns the function to compile, and a version that
    changes whenever PyTensor's cached machine code must be discarded.
    """
    try:
        from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
    except ImportError:
        return

    @register_funcify_default_op_cache_key(op)
    def funcify(*_: object, **__: object) -> tuple[Callable[..., np.ndarray], int]:
        function, version = build()
        return numba_njit(function), version


def register_jax(op: type[Op]) -> None:
    """Make PyTensor's JAX backend call the Op's `perform_jax(*inputs)` method, without importing JAX.

    Registering with `jax_funcify` would import JAX and switch it to double precision, for every user.
    But that dispatcher already sends any `JAXOp` to its `perform_jax`, and honours virtual subclasses.
    Unpickling a graph imports the Op's module, so the registration reaches other processes too.
    """
    try:
        from pytensor.link.jax.ops import JAXOp
    except ImportError:  # PyTensor will then say that the Op has no JAX form, if one is ever asked for
        return
    JAXOp.register(op)
