"""A change of variables that straightens a thin, curved ridge, such as that of a product a·b."""

from typing import Self

import numpy as np
from scipy.interpolate import RBFInterpolator

from rkcal.core import Array, Tick
from rkcal.core.sequence import sobol
from rkcal.core.student import StudentMixture
from rkcal.inference.modes import Modes
from rkcal.inference.targets import RidgeTarget, Target, stiff_parameters
from rkcal.model.covariance import Whitener

_CRESTS_PER_DIMENSION, _MOST_CRESTS = 96, 384
_DEPTH = 25  # in log density: lower crests are not worth following
_SMOOTHING = 1e-8  # it keeps the spline solvable where two crests nearly coincide


class Bend:
    """It leaves the wide parameters alone. It shifts and scales the stiff ones, from the mode's straight ridge to
    the real one, whose crest and width are splines of the wide parameters.
    """

    def __init__(self, ridge: RidgeTarget, wide: Array, crests: Array, widths: Array) -> None:
        self.ridge = ridge
        u = ridge.space.unconstrained(wide)
        self.unit = u.std(axis=0)
        self.spline = RBFInterpolator(
            u / self.unit, np.hstack([crests, np.log(widths)]), kernel="cubic", smoothing=_SMOOTHING
        )

    @classmethod
    def found(cls, modes: Modes, tick: Tick) -> list[Self]:
        """The best mode's bend, or none if that mode has no ridge."""
        stiff = stiff_parameters(modes)
        if not len(stiff):
            return []
        ridge = RidgeTarget(Target(modes, Whitener.at(modes.problem, modes.best.v), tick), stiff)
        dimensions = len(ridge.wide)
        spread = StudentMixture.joined([ridge.first_proposal(), ridge.space.as_wide_as_the_priors()], [1, 1])
        unit = sobol(min(_CRESTS_PER_DIMENSION * dimensions, _MOST_CRESTS), dimensions + 2)
        wide = ridge.space.constrained(spread.from_unit(unit)).values
        searched = ridge.on_straight_ridge(wide)
        widths = np.einsum("kii->ki", ridge.climb(searched)) ** -0.5
        log_density = ridge.plain_log_density(searched)
        high = log_density > np.max(log_density) - _DEPTH
        if high.sum() < 4 * (dimensions + 1):
            return []
        return [cls(ridge, wide[high], searched[high][:, stiff], widths[high])]

    def _parts(self, searched: Array) -> tuple[Array, Array, Array]:
        """The straight ridge's crest, the real one's, and the log of the real one's relative width."""
        ridge, wide = self.ridge, searched[:, self.ridge.wide]
        crest, log_width = np.hsplit(self.spline(ridge.space.unconstrained(wide) / self.unit), 2)
        return ridge.on_straight_ridge(wide)[:, ridge.stiff], crest, np.clip(log_width, -_DEPTH, _DEPTH)

    def bent(self, straight: Array) -> Array:
        line, crest, log_width = self._parts(straight)
        searched = straight.copy()
        searched[:, self.ridge.stiff] = crest + (straight[:, self.ridge.stiff] - line) * np.exp(log_width)
        return searched

    def straightened(self, searched: Array) -> tuple[Array, Array]:
        """The inverse of `bent`, and the log of its Jacobian."""
        line, crest, log_width = self._parts(searched)
        straight = searched.copy()
        straight[:, self.ridge.stiff] = line + (searched[:, self.ridge.stiff] - crest) * np.exp(-log_width)
        return straight, -log_width.sum(axis=1)
