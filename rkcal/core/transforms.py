"""The scales on which a model may add its discrepancy and its noise."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from rkcal.core import Array


class Transform(NamedTuple):
    """An increasing function g. `forward` and `slope` take PyTensor variables too."""

    name: str | None
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    slope: Callable[[Array], Array]  # g′, from the untransformed value
    domain: str  # for messages

    def __reduce__(self) -> tuple[Callable[[str | None], "Transform"], tuple[str | None]]:
        return named_transform, (self.name,)


def _exp(z: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.exp(z)


IDENTITY = Transform(None, lambda y: y, lambda z: z, lambda y: 0 * y + 1, "finite")
TRANSFORMS = {
    one.name: one
    for one in (
        IDENTITY,
        Transform("log", np.log, _exp, lambda y: 1 / y, "above 0"),
        Transform("sqrt", np.sqrt, lambda z: np.maximum(z, 0) ** 2, lambda y: 0.5 / np.sqrt(y), "from 0 up"),
        Transform(
            "logit", lambda y: np.log(y / (1 - y)), expit, lambda y: 1 / (y * (1 - y)), "between 0 and 1"
        ),
    )
}


def named_transform(name: str | None) -> Transform:
    return TRANSFORMS[name]


def by_output(functions: Sequence[Callable[[Array], Array]], stacked: Array) -> Array:
    """Apply each output's function to its own part of stacked vectors, along the last axis."""
    parts = np.split(stacked, len(functions), axis=-1)
    with np.errstate(all="ignore"):
        return np.concatenate(
            [function(part) for function, part in zip(functions, parts, strict=True)], axis=-1
        )
