"""Figures of a calibration. Each function returns a Matplotlib figure, and none calls `show`.

Most take a result, or a dict of them by name. `ax` may be given where the figure has one panel.
"""

from rkcal.plot.curves import discrepancy, prediction
from rkcal.plot.diagnostics import residuals
from rkcal.plot.forest import levels
from rkcal.plot.parameters import posterior
from rkcal.plot.placement import runs
from rkcal.plot.refits import stability
from rkcal.plot.sobol import sensitivity
from rkcal.plot.validation import loo

__all__ = [
    "discrepancy",
    "levels",
    "loo",
    "posterior",
    "prediction",
    "residuals",
    "runs",
    "sensitivity",
    "stability",
]
