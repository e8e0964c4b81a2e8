"""An emulator tied to one calibration's inputs, parameters and outputs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial import KDTree

from rkcal._feedback import listing, warn
from rkcal._tables import Table
from rkcal.core import Array, Index
from rkcal.core.sites import SAME_SITE
from rkcal.kriging.sensitivity import Slice
from rkcal.priors.reading import Parameters
from rkcal.simulators.function import Tally

if TYPE_CHECKING:
    from rkcal.simulators.emulator import Emulator

COSTLY = 2e7  # operations, past which the variances are too slow for every step of NUTS
REACH = 0.25  # how far past the runs, as a share of their range, counts as outside


@dataclass(frozen=True, eq=False)
class Emulated:
    """Flat vectors run output after output. Each index says where the emulator's own are in the user's."""

    emulator: "Emulator"
    inputs: Index
    parameters: Index
    outputs: Index  # the other way round: the emulator's column for each of the user's
    tally: Tally = field(default_factory=Tally)
    latest: dict[bytes, Array] = field(default_factory=dict)

    def fresh(self) -> "Emulated":
        return self

    def _layout(self, rows: Array) -> tuple[Array, Index, Index]:
        """The rows for the kriging, and for each place in the flat vector its row there and its column."""
        emulator, rows, n = self.emulator, rows[:, self.inputs], len(rows)
        if emulator._rows is None:
            return rows, np.tile(np.arange(n), len(self.outputs)), np.repeat(self.outputs, n)
        columns = (self.outputs[:, None] * len(emulator._rows) + locate(emulator, rows)).ravel()
        return np.empty((1, 0)), np.zeros(len(columns), np.intp), columns

    def _points(self, rows: Array, eta: Array) -> Array:
        return np.hstack([rows, np.tile(eta[self.parameters], (len(rows), 1))])

    def _leftover(self, rows: Array, row: Index, column: Index) -> Array:
        """The covariance of what the components miss, which is independent between the kriging's rows."""
        components, row = (
            self.emulator._components,
            np.unique(rows, axis=0, return_inverse=True)[1][row] if rows.size else row * 0,
        )
        cut = components.cut[:, column]
        return (cut.T @ cut + components.unseen[column] * (column == column[:, None])) * (row == row[:, None])

    def at(self, rows: Array, needed: Any = ...) -> Callable[[Array], Array]:
        """The mean, as (rows, outputs)."""
        own, row, column = self._layout(rows)
        components = self.emulator._components

        def mean(eta: Array) -> Array:
            points = self._points(own, eta)
            scores = np.array([model.predict(points, spread=False)[0] for model in self.emulator._models])
            flat = components.centre[column] + np.sum(scores[:, row] * components.loadings[:, column], axis=0)
            return flat.reshape(-1, len(rows)).T

        return mean

    def _sd(self, own: Array, eta: Array) -> Array:
        """Of each component on the kriging's rows. The latest is kept, since a prediction needs it twice."""
        points = self._points(own, eta)
        if (sd := self.latest.get(key := points.tobytes())) is None:
            self.latest.clear()
            sd = self.latest[key] = np.minimum(
                [one.predict(points)[1] for one in self.emulator._models], 1e130
            )
        return sd

    def variance(self, eta: Array, rows: Array) -> Array:
        (own, row, column), parts = self._layout(rows), self.emulator._components
        scaled = self._sd(own, eta)[:, row] * parts.loadings[:, column]
        return np.sum(scaled**2, axis=0) + parts.leftover[column]

    def covariance(self, eta: Array, left: Array, right: Array) -> Array:
        """Between the flat vectors of two sets of rows."""
        if self.emulator._rows is not None:  # every row then shares the same few scores
            (own, _, first), second = self._layout(left), self._layout(right)[2]
            parts = self.emulator._components
            root = np.vstack([self._sd(own, eta) * parts.loadings, parts.cut])
            return root[:, first].T @ root[:, second] + parts.unseen[second] * (first[:, None] == second)
        m, a = len(self.outputs), len(left)
        blocks = [np.empty((m, a, m, 0))]
        for start in range(0, len(right), step := max(a, 200)):
            both = np.vstack([left, right[start : start + step]])
            blocks.append(
                self.moments(both)(eta, reverse=False)[1].reshape(m, len(both), m, len(both))[:, :a, :, a:]
            )
        return np.concatenate(blocks, axis=3).reshape(m * a, -1)

    def moments(self, rows: Array) -> "Moments":
        return Moments(self, rows)

    def work(self, rows: Array) -> float:
        """Roughly the operations in one evaluation."""
        return (
            10.0 * len(self._layout(rows)[0]) * sum(len(model.points) ** 2 for model in self.emulator._models)
        )


class Moments:
    """An emulator on fixed rows, as a function of η. Its results are flat vectors."""

    def __init__(self, bound: Emulated, rows: Array) -> None:
        own, row, column = bound._layout(rows)
        components, self.leftover = bound.emulator._components, bound._leftover(own, row, column)
        self.predict, self.parameters = Slice(bound.emulator._models, own), bound.parameters
        # The flat vector is linear in the components' scores on the kriging's rows.
        self.A = components.loadings[:, column, None] * np.eye(len(own))[row]
        self.flat, self.centre = np.hstack(list(self.A)), components.centre[column]
        self.costly = len(own) == 1 and bound.work(rows) > COSTLY

    def tangent(self, eta: Array) -> tuple[Array, Array]:
        """The mean and its Jacobian."""
        scores, slopes, _ = self.predict.tangent(eta[self.parameters])
        jacobian = np.zeros((len(self.flat), len(eta)))
        jacobian[:, self.parameters] = self.flat @ slopes.reshape(scores.size, -1)
        return self.centre + self.flat @ scores.ravel(), jacobian

    def __call__(
        self, eta: Array, reverse: bool = True
    ) -> tuple[Array, Array, Callable[[Array, Array], Array]]:
        """The mean, its covariance, and the map from their gradients to η's, which needs `reverse`."""
        (scores, spread, back), A, flat = self.predict(eta[self.parameters], reverse), self.A, self.flat
        covariance = self._with_leftover((A @ spread).transpose(1, 0, 2).reshape(flat.shape) @ flat.T)

        def pullback(mean_bar: Array, covariance_bar: Array) -> Array:
            eta_bar, left = np.zeros(len(eta)), (flat.T @ covariance_bar).reshape(len(A), A.shape[2], -1)
            eta_bar[self.parameters] = back(mean_bar @ A, left @ A)
            return eta_bar

        return self.centre + flat @ scores.ravel(), covariance, pullback

    def unexplained(self, eta: Array) -> Array:
        """The log of each component's variance over its prior's, where the kriging has one row.

        Only this costs the square of the number of runs.
        """
        own = eta[self.parameters]
        variances = np.maximum(self.predict(own, reverse=False)[1].ravel(), 1e-300)
        return np.log(variances) - self.predict.tangent(own)[2]()[0].ravel()

    def given(self, unexplained: Callable[[Array], Any]) -> Callable[[Array], Any]:
        """The moments, with a function that has a pullback in place of the method `unexplained`."""

        def moments(eta: Array) -> tuple[Array, Array, Callable[[Array, Array], Array]]:
            scores, slopes, log_prior = self.predict.tangent(eta[self.parameters])
            (prior, prior_slopes), (logs, _, reverse) = log_prior(), unexplained(eta)
            root = self.flat * np.exp((logs + prior[:, 0]) / 2)

            def pullback(mean_bar: Array, covariance_bar: Array) -> Array:
                logs_bar = np.sum(covariance_bar @ root * root, axis=0)
                eta_bar = reverse(logs_bar, None)
                eta_bar[self.parameters] += (
                    mean_bar @ self.flat @ slopes[:, 0] + logs_bar @ prior_slopes[:, 0]
                )
                return eta_bar

            return self.centre + self.flat @ scores.ravel(), self._with_leftover(root @ root.T), pullback

        return moments

    def _with_leftover(self, covariance: Array) -> Array:
        covariance += self.leftover
        # Far from the runs a huge covariance of low rank would drown the noise in rounding.
        covariance.flat[:: len(covariance) + 1] *= 1 + 1e-11
        return covariance


def locate(emulator: "Emulator", rows: Array) -> Index:
    assert emulator._rows is not None
    if not emulator._inputs:
        return np.zeros(len(rows), np.intp)
    unit = np.ptp(emulator._rows, axis=0) + 1e-7 * np.abs(emulator._rows).max(axis=0) + 1e-300
    distance, place = KDTree(emulator._rows / unit).query(rows / unit, p=np.inf)
    if len(unknown := rows[distance > 2 * SAME_SITE]):
        raise ValueError(
            f"The emulator knows only the rows of x that its runs covered, which leaves out {len(unknown)} of these, "
            f"such as {unknown[0].tolist()}. Give from_simulator every row where you have data or want predictions."
        )
    return place


def bind(
    emulator: "Emulator", x: Table | None, rows: Array, parameters: Parameters, y: Table, quiet: bool
) -> Emulated:
    """Match a calibration's columns to this emulator's."""
    named = bool(x and x.labels) and emulator._named[0]
    inputs = _match(emulator._inputs, x.names if x else [], named, "x", "the emulator's inputs")
    if len(parameters.names) > len(emulator._parameters):
        _match(
            parameters.names, emulator._parameters, parameters.named, "the emulator", "the parameters in eta"
        )
    order = _match(
        emulator._parameters,
        parameters.names,
        parameters.named and emulator._named[1],
        "eta",
        "the emulator's parameters",
    )
    named = bool(y.labels) and emulator._named[2] and len(emulator._outputs) > 1
    bound = Emulated(
        emulator, inputs, order, _match(y.names, emulator._outputs, named, "the emulator", "the columns of y")
    )
    if emulator._rows is not None:
        locate(emulator, rows[:, inputs])
    if not quiet:
        ends = np.array([parameters.priors.each[i].quantile([0.025, 0.975]) for i in order]).T
        warn_outside(emulator, rows[:, inputs], ends, "The prior")
    return bound


def warn_outside(emulator: "Emulator", rows: Array, ends: Array, what: str) -> None:
    wanted = np.hstack([[rows.min(axis=0), rows.max(axis=0)], ends])
    low, high = emulator._ranges
    margin = REACH * (high - low) + 1e-9 * np.abs(high)
    for j in np.flatnonzero((wanted[0] < low - margin) | (wanted[1] > high + margin)):
        subject, name = (
            "x" if j < len(emulator._inputs) else what,
            (emulator._inputs + emulator._parameters)[j],
        )
        warn(
            f"{subject} takes {name} from {wanted[0, j]:.4g} to {wanted[1, j]:.4g}, "
            f"well outside the emulator's runs, {low[j]:.4g} to {high[j]:.4g}. Its uncertainty explodes there, "
            "which also pushes eta back inside whatever the data say. Add runs, or keep to their range."
        )


def _match(wanted: Sequence[str], given: Sequence[str], by_name: bool, holder: str, what: str) -> Index:
    """Where each of `wanted` is among `given`."""
    if by_name and set(wanted) <= set(given):
        return np.array([given.index(name) for name in wanted], np.intp)
    if not by_name and (len(wanted) == len(given) or not wanted):
        return np.arange(len(wanted))
    how = "" if by_name else " Name them, since otherwise they go by position."
    raise ValueError(
        f"{holder.capitalize() if ' ' in holder else holder} has {listing(map(repr, given)) or 'none'}, but {what} are "
        f"{listing(map(repr, wanted))}.{how}"
    )
