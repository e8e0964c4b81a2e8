"""Calibrate computer models against measurements, with rational kriging.

The names below are the whole public interface. Each is imported on first use, so that a program pays
only for the libraries that it needs.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rkcal._feedback import CalibrationWarning

if TYPE_CHECKING:
    from rkcal import design, gp, metrics, plot
    from rkcal.calibration.comparison import compare
    from rkcal.calibration.model import Calibration
    from rkcal.calibration.result import Result
    from rkcal.calibration.storage import load
    from rkcal.kriging import LimitKriging, OrdinaryKriging, RationalKriging
    from rkcal.simulators.emulator import Emulator

__version__ = "0.1.0"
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
    "plot",
]

_HOMES = {
    "Calibration": "calibration.model",
    "Emulator": "simulators.emulator",
    "LimitKriging": "kriging",
    "OrdinaryKriging": "kriging",
    "RationalKriging": "kriging",
    "Result": "calibration.result",
    "compare": "calibration.comparison",
    "load": "calibration.storage",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"rkcal.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"rkcal.{name}")
    raise AttributeError(f"module 'rkcal' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
