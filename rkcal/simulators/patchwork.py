"""All that an emulator from placed runs knows: a patch for each mode, and one for the prior."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from rkcal.core import Array, Index, Mask
from rkcal.core.transforms import by_output, named_transform
from rkcal.simulators.fitted_emulator import Domain, LeaveOneOut
from rkcal.simulators.patch import Frame, Patch

_RELEVANT = 0.05  # a run of less relevance to every mode says nothing of the emulator where it is used


class Piece(NamedTuple):
    patch: Patch
    starts: Array  # free η from which to search: its mode, and some of its posterior
    inflation: float  # of Σ, by which its predictions of later batches were too sure
    size: float  # the squared whitened length of its error where v is 1, for comparing pieces
    reach: float  # the largest v at which it serves a calibration; 0 for the prior's


class History(NamedTuple):
    """With an entry for each run, failed ones included. Errors are lengths in units of the data's own covariance."""

    etas: Array  # the free η
    batch: Index
    failed: Mask
    error: Array  # of its prediction before it was made; NaN in the first batch
    expected_error: Array


class Located(NamedTuple):
    """For each of some η."""

    piece: Index  # the one that serves it; the last, if it is ruled out
    variance: Array  # that piece's v


@dataclass(frozen=True, eq=False)
class Patchwork:
    """Its columns are the stacked values on `domain.rows`. Those that are `transformed` are emulated on that scale."""

    domain: Domain
    eta: Array  # of which only the fixed elements count
    free: Index
    transforms: list[str | None]  # of each output
    transformed: Mask
    values: Array  # of the runs that worked; NaN in all of a column for which any has none
    pieces: list[Piece]
    history: History
    doubts: list[str]

    @cached_property
    def coefficients(self) -> list[Array]:
        known = ~np.isnan(self.values[0])
        return [np.where(known, one.patch.coefficients(self._filled), np.nan) for one in self.pieces]

    @cached_property
    def error_factors(self) -> list[Array]:
        return [one.inflation**0.5 * one.patch.error_factor(self._filled) for one in self.pieces]

    @cached_property
    def _filled(self) -> Array:
        return np.nan_to_num(self.values)

    def locate(self, etas: Array) -> Located:
        """Of the pieces that reach a point, that with the least error serves it."""
        *modes, survey = self.pieces
        variances = np.array([one.patch.variances(etas) for one in modes])
        sizes, reaches = np.array([(one.size, one.reach) for one in modes]).T[..., None]
        reached = variances <= reaches
        piece = np.where(reached, np.log(variances) + np.log(sizes + 1e-300), np.inf).argmin(axis=0)
        variance, ruled_out = variances[piece, np.arange(len(etas))], ~reached.any(axis=0)
        if ruled_out.any():
            piece[ruled_out], variance[ruled_out] = len(modes), survey.patch.variances(etas[ruled_out])
        return Located(piece, variance)

    def means(self, etas: Array, piece: Index) -> Array:
        """In the user's units, with a row for each point."""
        found = np.empty((len(etas), self.values.shape[1]))
        for number in set(piece.tolist()):
            own = piece == number
            found[own] = self.pieces[number].patch.features(etas[own]) @ self.coefficients[number]
        return self.untransformed(found)

    def untransformed(self, values: Array) -> Array:
        if not self.transformed.any():
            return values
        inverses = [named_transform(name).inverse for name in self.transforms]
        return np.where(self.transformed, by_output(inverses, values), values)

    def stretch(self, means: Array) -> Array:
        """How much a change on the emulated scale is in the user's units, at these `means`."""
        if not self.transformed.any():
            return np.ones(means.shape)
        slopes = by_output([named_transform(name).slope for name in self.transforms], means)
        return np.where(self.transformed, 1 / np.maximum(slopes, 1e-130), 1)

    @property
    def near(self) -> Mask:
        """Which of the runs that worked lie near a mode."""
        return np.max([one.patch.relevance for one in self.pieces[:-1]], axis=0) > _RELEVANT

    def leave_one_out(self) -> LeaveOneOut:
        """Of the runs near the modes, each by the piece to which it is most relevant."""
        relevance = np.array([one.patch.relevance for one in self.pieces[:-1]])
        mean, sd = np.zeros((2, *self.values.shape))
        for number, piece in enumerate(self.pieces[:-1]):
            own, patch = relevance.argmax(axis=0) == number, piece.patch
            mean[own] = (self.values - patch.held_out_errors(self._filled))[own]
            sd[own] = np.outer(
                patch.held_out_variances[own] ** 0.5, np.linalg.norm(self.error_factors[number], axis=0)
            )
        near, shape = self.near, (len(self.values), len(self.domain.outputs), -1)
        mean = self.untransformed(mean)
        arrays = [
            one.reshape(shape)[near]
            for one in (self.untransformed(self.values), mean, sd * self.stretch(mean))
        ]
        known = np.isfinite(arrays[0]).all(axis=(0, 1))
        return LeaveOneOut(*(one[..., known] for one in arrays))

    def state(self) -> dict[str, object]:
        """All of it as lists and arrays."""
        pieces = [
            piece._asdict()
            | {"patch": {one.name: getattr(piece.patch, one.name) for one in fields(Patch)}}
            | {"frame": piece.patch.frame._asdict()}
            for piece in self.pieces
        ]
        for piece in pieces:
            del piece["patch"]["frame"]
        plain = {one.name: getattr(self, one.name) for one in fields(self)}
        return plain | {"domain": self.domain.state(), "pieces": pieces, "history": self.history._asdict()}

    @classmethod
    def restore(cls, state: Mapping[str, Any]) -> Self:
        """The inverse of `state`."""
        pieces = [
            Piece(Patch(Frame(**one["frame"]), **one["patch"]), *(one[name] for name in Piece._fields[1:]))
            for one in state["pieces"]
        ]
        parts: dict[str, Any] = {
            "domain": Domain.restore(state["domain"]),
            "pieces": pieces,
            "history": History(**state["history"]),
        }
        return cls(**dict(state) | parts)
