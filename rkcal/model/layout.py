"""Where every number lies: parameters in the vector v, and f's values in the stacked vector.

v holds η and then, for each output, β, θ, τ and the noise's parameters; and last, the spread of each pooled η.
All are in the user's units, and
fixed ones are included. Stored results depend on this order. Every output has a slot for each
parameter that any output's noise has. Gradients are always *added* at an index,
so outputs share σ by sharing its index.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from rkcal.core import Array, Index, Mask
from rkcal.priors.joint import Joint
from rkcal.priors.parameters import Parameters
from rkcal.priors.prior import Prior

UNUSED = Prior.of("fixed", 0)  # the prior of a slot that its output does not use


class OutputPriors(NamedTuple):
    """The priors of one output's own parameters, in the order of v."""

    beta: Joint
    theta: Joint
    tau: Joint
    noise: Joint


def noise_slots(names_by_output: Iterable[Sequence[str]]) -> list[str]:
    return list(dict.fromkeys(name for names in names_by_output for name in names))


def joined_priors(eta: Parameters, outputs: Iterable[OutputPriors]) -> Joint:
    """The prior of all of v."""
    spreads = [spread for grouping in eta.groupings for spread in grouping.spreads]
    return Joint.of([eta.priors, *(part for output in outputs for part in output), *spreads])


@dataclass(frozen=True, eq=False)
class OutputIndices:
    """The indices in v of one output's own parameters."""

    beta: Index
    theta: Index
    tau: int
    noise: Index
    noise_names: tuple[str, ...]
    slots: dict[str, int]  # those of `noise`, and the unused ones

    def of_noise(self, name: str) -> int:
        return int(self.noise[self.noise_names.index(name)])


@dataclass(frozen=True, eq=False)
class Layout:
    """The indices in v of each parameter, and of each role that inference gives to parameters."""

    size: int
    eta: slice
    outputs: tuple[OutputIndices, ...]
    free: Index  # all that are not fixed
    integrated: Index  # β, if its prior is flat, so that it can be integrated out exactly
    spreads: Index  # of the pooled η

    @classmethod
    def of(
        cls,
        priors: Joint,
        n_eta: int,
        n_terms: int,
        n_lengths: int,
        noise_names: Sequence[tuple[str, ...]],
        shares_sigma: bool,
        integrate: bool = True,
    ) -> Self:
        """The layout of `joined_priors`. `noise_names` has the names of each output's noise parameters."""
        end = n_eta

        def allocate(count: int) -> Index:
            nonlocal end
            end += count
            return np.arange(end - count, end)

        outputs: list[OutputIndices] = []
        every_name = noise_slots(noise_names)
        for names in noise_names:
            beta, theta, tau = allocate(n_terms), allocate(n_lengths), int(allocate(1)[0])
            slots = dict(zip(every_name, allocate(len(every_name)).tolist(), strict=True))
            if shares_sigma and outputs:
                slots["sigma"] = outputs[0].slots["sigma"]
            outputs.append(
                OutputIndices(beta, theta, tau, np.array([slots[name] for name in names]), names, slots)
            )
        beta = np.concatenate([output.beta for output in outputs])
        flat = integrate and all(priors.each[i].family == "flat" for i in beta)
        spreads = allocate(len(priors) - end)
        return cls(end, slice(0, n_eta), tuple(outputs), priors.free, beta if flat else beta[:0], spreads)

    @cached_property
    def is_free(self) -> Mask:
        return np.isin(np.arange(self.size), self.free)

    @cached_property
    def all_eta(self) -> Index:
        """η comes first, so these are its indices in v and in η alike."""
        return np.arange(self.size)[self.eta]

    @cached_property
    def free_eta(self) -> Index:
        return np.intersect1d(self.free, self.all_eta)

    @cached_property
    def beta(self) -> Index:
        """As (output, term)."""
        return np.array([output.beta for output in self.outputs])

    @cached_property
    def theta(self) -> Index:
        """As (output, input)."""
        return np.array([output.theta for output in self.outputs])

    @cached_property
    def tau(self) -> Index:
        return np.array([output.tau for output in self.outputs])

    @cached_property
    def noise(self) -> dict[str, Index]:
        """For each parameter of the noise, its index in each output."""
        return {
            name: np.array([output.slots[name] for output in self.outputs]) for name in self.outputs[0].slots
        }

    @cached_property
    def hyper(self) -> Index:
        """The free hyperparameters: θ, τ, those of the noise, and the spreads. All are positive."""
        every = np.concatenate([self.theta.ravel(), self.tau, *self.noise.values(), self.spreads])
        return np.intersect1d(self.free, every)

    @cached_property
    def searched_beta(self) -> Index:
        """The free β, unless they are integrated out."""
        return np.setdiff1d(np.intersect1d(self.free, self.beta), self.integrated)

    @cached_property
    def searched(self) -> Index:
        """What least squares searches over: the free η, and then `searched_beta`."""
        return np.concatenate([self.free_eta, self.searched_beta])

    @cached_property
    def sampled(self) -> Index:
        """What a sampler moves: `searched`, and then `hyper`."""
        return np.concatenate([self.searched, self.hyper])

    @cached_property
    def linearised(self) -> Index:
        """What is jointly normal after `fit()`: `searched`, and then `integrated`."""
        return np.concatenate([self.searched, self.integrated])

    @staticmethod
    def positions(part: Index, within: Index) -> Index:
        """Where each index of `part` stands in the list `within`, such as `hyper` in `sampled`."""
        order = np.argsort(within)
        return order[np.searchsorted(within, part, sorter=order)]


class Stacking(NamedTuple):
    """The order of a stacked vector: all the rows of the first output, then all those of the next."""

    outputs: int
    rows: int

    @property
    def size(self) -> int:
        return self.outputs * self.rows

    def of(self, column: int | Index, rows: Index) -> Index:
        """The indices of these rows of an output, or of each pair of output and row."""
        return column * self.rows + rows

    def whole(self, column: int) -> Index:
        return self.of(column, np.arange(self.rows))

    def split(self, stacked: Array) -> Array:
        """A view in which the last axis has become (output, row)."""
        return stacked.reshape(*stacked.shape[:-1], self.outputs, self.rows)

    def repeat(self, by_output: Sequence[float]) -> Array:
        """A stacked vector from one number for each output."""
        return np.repeat(by_output, self.rows)


def spans(lengths: Iterable[int]) -> list[slice]:
    """The slices of consecutive parts with these lengths."""
    ends = np.cumsum([0, *lengths]).tolist()
    return [slice(start, stop) for start, stop in pairwise(ends)]
