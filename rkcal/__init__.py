"""Calibrate computer models against measurements, with rational kriging.

The names below are the whole public interface. Each is imported on first use, so that a program pays
only for the libraries that it needs.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from rkcal._feedback import CalibrationWarning
from rkcal._version import __version__ as __version__

if TYPE_CHECKING:
    from rkcal import design, gp, metrics, noise, plot
    from rkcal.calibration import Calibration
    from rkcal.kriging import LimitKriging, OrdinaryKriging, RationalKriging
    from rkcal.model.noise.request import shared
    from rkcal.priors.groups import per, pooled
    from rkcal.results.comparison import compare
    from rkcal.results.loading import load
    from rkcal.results.result import Result
    from rkcal.simulators.emulator import Emulator

__all__ = [
    "Calibration",
    "CalibrationWarning",
    "Emulator",
    "LimitKriging",
    "OrdinaryKriging",
    "RationalKriging",
    "Result",
    "compare",
    "design",
    "gp",
    "load",
    "metrics",
    "noise",
    "per",
    "plot",
    "pooled",
    "shared",
]

_HOMES = {
    "Calibration": "calibration",
    "Emulator": "simulators.emulator",
    "LimitKriging": "kriging",
    "OrdinaryKriging": "kriging",
    "RationalKriging": "kriging",
    "Result": "results.result",
    "compare": "results.comparison",
    "load": "results.loading",
    "per": "priors.groups",
    "pooled": "priors.groups",
    "shared": "model.noise.request",
}


def __getattr__(name: str) -> object:
    if name in _HOMES:
        return getattr(import_module(f"rkcal.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"rkcal.{name}")
    raise AttributeError(f"module 'rkcal' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
