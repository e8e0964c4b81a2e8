"""Every difference between the PyMC 5 and PyMC 6 stacks, and every use of their less public parts."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from rkcal.core import Array


def arviz() -> Any:
    with warnings.catch_warnings():  # ArviZ 0.23 announces its successor once a day
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz
    return arviz


def container(groups: dict[str, Any]) -> Any:
    """The installed ArviZ's own container of these Datasets."""
    if arviz().__version__.startswith("0."):
        return arviz().InferenceData(**groups)
    import xarray

    return xarray.DataTree.from_dict(groups)


def smoothed_weights(log_likelihood: Array, efficiency: float) -> tuple[Array, Array]:
    """Normalised log weights for leaving out each row of (observations, draws), and their Pareto k."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # `compare` reports the k itself
        if hasattr(arviz(), "psislw"):
            return arviz().psislw(-log_likelihood, efficiency)
        from arviz_stats.base import array_stats

        return array_stats.psislw(log_likelihood.copy(), r_eff=efficiency)


def native_model(size: int, callbacks: tuple[Any, Any], table: Any, start: Callable[[int], Array]) -> Any:
    """A nutpie model of two C functions, as its own PyMC front makes. None if nutpie has changed that."""
    arviz()
    try:
        from nutpie.compile_pymc import CompiledPyMCModel

        unset = {field.name: None for field in dataclasses.fields(CompiledPyMCModel)}
        given = {"compiled_logp_func": callbacks[0], "compiled_expand_func": callbacks[1], "user_data": table}
        given |= {"initial_point_func": start, "n_expanded": size, "_n_dim": size, "_coords": {}, "dims": {}}
        given |= {"shape_info": (["z"], [slice(0, size)], [(size,)]), "_shapes": {"z": (size,)}}
        model = CompiledPyMCModel(**unset | given)
        model._make_model(np.zeros(size))
    except (ImportError, TypeError, AttributeError):
        return None
    return model


def python_model(
    size: int, log_density: Any, keep: Callable[[Array], Array], start: Callable[[int], Array]
) -> Any:
    """A nutpie model of a Python function. None if nutpie no longer offers that."""
    arviz()
    try:
        from nutpie.compiled_pyfunc import from_pyfunc
    except ImportError:
        return None
    functions = (lambda: log_density, lambda *_: lambda z: {"z": keep(z)})
    return from_pyfunc(size, *functions, [np.dtype("float64")], [(size,)], ["z"], make_initial_point_fn=start)


def python_mode() -> Any:
    from pytensor.compile.mode import Mode

    return Mode(linker="py", optimizer=None)


def interpreted(inputs: list[Any], outputs: list[Any]) -> Callable[..., Any]:
    """A PyTensor function that needs no compiler."""
    import pytensor

    return pytensor.function(
        inputs, outputs, mode=python_mode(), on_unused_input="ignore", accept_inplace=True
    )


def evaluate(variable: Any) -> Any:
    """The value of a graph without inputs."""
    return variable.data if hasattr(variable, "data") else interpreted([], [variable])()[0]


def perform(variable: Any, inputs: list[Any]) -> Any:
    """The value of a variable, given those of its own operation's inputs."""
    node = variable.owner
    if node is None:
        return evaluate(variable)
    cells: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, inputs, cells)
    return np.asarray(cells[variable.index][0])


def is_distribution(variable: Any) -> bool:
    return variable.owner is not None and hasattr(variable.owner.op, "ndim_supp")


def is_random(variables: Any) -> bool:
    from pytensor.graph.traversal import ancestors

    return any(map(is_distribution, ancestors(variables)))


def distribution_title(dist: Any) -> str:
    op = dist.owner.op
    return str(getattr(op, "_print_name", [type(op).__name__.removesuffix("RV")])[0])


def resized(dist: Any, size: tuple[int, ...]) -> Any:
    """A fresh copy of a distribution."""
    from pymc.distributions.shape_utils import change_dist_size

    return change_dist_size(dist, size)


def support(dist: Any) -> tuple[float, float]:
    """The ends of the range that PyMC's own transform maps to."""
    import pymc as pm
    import pytensor.tensor as pt

    model = pm.Model(model=None)
    variable = model.register_rv(resized(dist, ()), "value")
    transform = model.rvs_to_transforms[variable]
    if transform is None:
        return -np.inf, np.inf
    with np.errstate(all="ignore"):
        ends = [
            transform.backward(pt.constant(u, dtype="float64"), *variable.owner.inputs) for u in (-800, 800)
        ]
        low, high = sorted(float(evaluate(end)) for end in ends)
    return low, high


def register_numba(op: type, build: Callable[[], tuple[Any, ...]]) -> None:
    """Give an Op the Numba form and cache version that `build` returns. Else Numba calls its Python form."""
    try:
        from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
    except ImportError:
        return

    @register_funcify_default_op_cache_key(op)
    def funcify(*_: Any, **__: Any) -> tuple[Any, int]:
        function, version = build()
        return numba_njit(function), version
