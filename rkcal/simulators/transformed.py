"""Any simulator, seen on the scale of each output's transform."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rkcal.core import Array, Mask
from rkcal.core.transforms import Transform, by_output
from rkcal.priors.reading import Parameters
from rkcal.simulators.black_box import CallableSimulator
from rkcal.simulators.calls import Crew
from rkcal.simulators.differences import Differences
from rkcal.simulators.interface import NO_PROBES, Probes, Response, Simulator, Tally

_OF_ZERO = ", as must the mean of a count. If f is always 0 there, drop that row, or add a background to f"


@dataclass(frozen=True, eq=False)
class TransformedSimulator(Simulator):
    """g(f). It fails where f leaves g's domain. An emulator's own error is carried over to first order."""

    inner: Simulator
    transforms: tuple[Transform, ...]
    parameters: Parameters

    def __post_init__(self) -> None:
        for name in ("kind", "symbol", "uncertain"):
            object.__setattr__(self, name, getattr(self.inner, name))

    @property
    def untransformed(self) -> Simulator:
        return self.inner

    @property
    def tally(self) -> Tally:  # type: ignore[override]
        return self.inner.tally

    @property
    def seconds(self) -> float:
        return self.inner.seconds

    def fresh(self) -> Self:
        return replace(self, inner=self.inner.fresh())

    def replayed(self, rows: Array) -> Self:
        return replace(self, inner=self.inner.replayed(rows))

    def with_crew(self, crew: Crew) -> Self:
        return replace(self, inner=self.inner.with_crew(crew))

    def as_black_box(self) -> Self:
        return replace(self, inner=self.inner.as_black_box())

    def at(self, rows: Array, needed: Mask | bool = True) -> Response:
        return _TransformedResponse(self, self.inner.at(rows, needed), rows, needed)

    def differentiated(self, rows: Array, needed: Mask | bool = True, probes: Probes = NO_PROBES) -> Response:
        return _TransformedResponse(self, self.inner.differentiated(rows, needed, probes), rows, needed)

    def describe(self, row: Array) -> str:
        """One row of x for a message."""
        x = self.inner.function.x if isinstance(self.inner, CallableSimulator) else None
        return str(row.tolist()) if x is None else x.describe(row)

    def slopes(self, values: Array) -> Array:
        """g′ at f's own stacked values; zero where it has none."""
        return np.nan_to_num(by_output([one.slope for one in self.transforms], values), posinf=0, neginf=0)

    def _slopes_at(self, eta: Array, rows: Array) -> Array:
        values = self.inner.at(rows, False).values(eta)
        assert values is not None, "an emulator never fails"
        return self.slopes(values)

    def variance(self, eta: Array, rows: Array) -> Array:
        return self.inner.variance(eta, rows) * self._slopes_at(eta, rows) ** 2

    def cross_covariance(self, eta: Array, left: Array, right: Array) -> Array:
        slopes = np.outer(self._slopes_at(eta, left), self._slopes_at(eta, right))
        return self.inner.cross_covariance(eta, left, right) * slopes

    def state(self) -> dict[str, object]:
        return self.inner.state()


class _TransformedResponse(Response):
    def __init__(
        self, simulator: TransformedSimulator, inner: Response, rows: Array, needed: Mask | bool
    ) -> None:
        self.simulator = simulator
        self.inner = inner
        self.rows = rows
        self.needed = needed
        self.dependence = inner.dependence

    @property
    def untransformed(self) -> Response:
        return self.inner

    @property
    def workers(self) -> int:
        return self.inner.workers

    def expect(self, etas: Array) -> None:
        self.inner.expect(etas)

    def agrees_at(self, probes: Probes) -> bool:
        return self.inner.agrees_at(probes)

    def _transformed(self, eta: Array, values: Array) -> tuple[Array, Mask]:
        """g of the values in each row, and which rows it rules out. Each of those counts as a failure."""
        transforms = self.simulator.transforms
        found = by_output([one.forward for one in transforms], values)
        outside = np.isfinite(values) & ~np.isfinite(found) & self.needed
        for row in np.flatnonzero(outside.any(axis=1)):
            position = outside[row].argmax()
            transform, x = transforms[position // len(self.rows)], self.rows[position % len(self.rows)]
            self.simulator.tally.fail(
                self.simulator.parameters.describe(eta[row]),
                f"returned {values[row, position]:.3g} at x = {self.simulator.describe(x)}, but under "
                f"transform={transform.name!r} it must be {transform.domain}"
                + (_OF_ZERO if transform.name == "log" and not values[row, position] else ""),
            )
        return found, outside.any(axis=1)

    def values(self, eta: Array) -> Array | None:
        values = self.inner.values(eta)
        if values is None:
            return None
        found, ruled_out = self._transformed(eta[None], values[None])
        return None if ruled_out[0] else found[0]

    def values_at_each(self, etas: Array, size: int) -> Array:
        found, ruled_out = self._transformed(etas, self.inner.values_at_each(etas, size))
        found[ruled_out] = np.nan
        return found

    def covariance(self, eta: Array) -> Array:
        covariance = self.inner.covariance(eta)
        if not covariance.size:
            return covariance
        slopes = self.simulator.slopes(self.inner.values_at_each(eta[None], len(covariance))[0])
        return covariance * np.outer(slopes, slopes)

    def error_factor(self, eta: Array) -> Array:
        factor = self.inner.error_factor(eta)
        return factor * self.simulator.slopes(self.inner.values_at_each(eta[None], factor.shape[1])[0])

    def jacobian(self, eta: Array, values: Array, differences: Differences) -> Array:
        if not self.simulator.uncertain:
            return super().jacobian(eta, values, differences)
        own = by_output([one.inverse for one in self.simulator.transforms], values)
        return self.simulator.slopes(own)[:, None] * self.inner.jacobian(eta, own, differences)
