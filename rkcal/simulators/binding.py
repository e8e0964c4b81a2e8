"""From the `f` that a user passes to the `Simulator` that a calibration uses."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

from rkcal._tables import Table
from rkcal.core.sites import Sites, find_sites
from rkcal.core.transforms import Transform
from rkcal.priors.parameters import LevelParameters, Parameters
from rkcal.simulators.absent import NoSimulator
from rkcal.simulators.black_box import CallableSimulator
from rkcal.simulators.function import Function
from rkcal.simulators.interface import Simulator
from rkcal.simulators.levels import LevelFunction, experiments
from rkcal.simulators.own_types import ALL_FLOATS, OwnTypes
from rkcal.simulators.probing import checked_function
from rkcal.simulators.symbolic import SymbolicFunction
from rkcal.simulators.transformed import TransformedSimulator


class AbstractEmulator(ABC):
    """What identifies an `Emulator` here, since importing that class would import scikit-learn."""

    @abstractmethod
    def _bind(
        self, parameters: Parameters, x: Table | None, y: Table, sites: Sites, quiet: bool = False
    ) -> Simulator:
        """Itself, tied to one calibration. Unless `quiet`, it warns if that reaches far beyond its runs."""


def bind_simulator(f: Any, parameters: Parameters, x: Table | None, y: Table, sites: Sites) -> Simulator:
    """The simulator of a new calibration, from None, an `Emulator` or a callable, which is tried out."""
    if f is None:
        return NoSimulator(len(y.names))
    if isinstance(f, AbstractEmulator):
        return f._bind(parameters, x, y, sites)
    if isinstance(parameters, LevelParameters):
        assert x is not None
        measured = ~np.isnan(y.values).all(axis=1)
        each = (one.rows for one in experiments(parameters, x, x.values))
        largest = max(each, key=lambda rows: measured[rows].sum())
        own_x = x.take(largest)
        own_sites = find_sites(own_x.values, True, x.categorical, x.timed)
        own_sites = own_sites.as_series(own_x.values) if sites.series else own_sites
        one = checked_function(f, parameters.single, own_x, y.take(largest), own_sites)
        return CallableSimulator(LevelFunction.of(one, parameters, x))
    return CallableSimulator(checked_function(f, parameters, x, y, sites))


def restore_simulator(
    f: Any, state: Mapping[str, Any], parameters: Parameters, x: Table | None, y: Table, sites: Sites
) -> Simulator:
    """The simulator of a stored result. It does not call `f`.

    `state` holds the simulator's kind under "f" and any "own_types", beside the entries of
    `Simulator.state`. `f` is what the user handed back, or None. If one was needed and is None, the result
    is a placeholder, never to be called.
    """
    kind = state["f"]
    if kind is None:
        if f is not None:
            raise ValueError("f was given, but this result is of a model without f.")
        return NoSimulator(len(y.names))
    if f is None and "placed" in (state["emulator"] or ()):
        # These import scikit-learn too.
        from rkcal.simulators.patchwork import Patchwork
        from rkcal.simulators.placed import PlacedSimulator

        patchwork = Patchwork.restore(state["emulator"]["placed"])
        return PlacedSimulator.bind(patchwork, parameters, x, y, sites, quiet=True)
    if f is None and state["emulator"]:
        # Both import scikit-learn.
        from rkcal.simulators.emulated import EmulatedSimulator
        from rkcal.simulators.fitted_emulator import FittedEmulator

        fitted = FittedEmulator.restore(state["emulator"])
        return EmulatedSimulator.bind(fitted, parameters, x, y, sites, quiet=True)
    if f is not None and isinstance(f, AbstractEmulator) != (kind == "emulator"):
        advice = " It is stored in the file, so leave f out." if state["emulator"] else ""
        raise ValueError(f"f must be the {kind} that this result was calibrated with.{advice}")
    if isinstance(f, AbstractEmulator):
        return f._bind(parameters, x, y, sites, quiet=True)
    function_type = SymbolicFunction if state["symbolic"] else Function
    stored = state.get("own_types", ALL_FLOATS._asdict())
    own_types = OwnTypes(tuple(stored["columns"]), tuple(stored["parameters"]))
    f = _not_handed_back if f is None else f
    function = function_type(
        f, parameters.single, x, y.names, units=y.units, own_types=own_types, series=sites.series
    )
    if isinstance(parameters, LevelParameters):
        assert x is not None
        function = LevelFunction.of(function, parameters, x)
    return CallableSimulator(function)


def transformed(simulator: Simulator, transforms: tuple[Transform, ...], parameters: Parameters) -> Simulator:
    """The simulator on the model's scale. Without an f there is nothing to transform."""
    if simulator.kind is None or not any(one.name for one in transforms):
        return simulator
    return TransformedSimulator(simulator, transforms, parameters)


def own_types_of(simulator: Simulator) -> OwnTypes:
    """The arguments that f needs in the user's own types. Only a callable can need any."""
    simulator = simulator.untransformed
    return simulator.function.own_types if isinstance(simulator, CallableSimulator) else ALL_FLOATS


def _not_handed_back(*arguments: object, **keywords: object) -> NoReturn:
    raise RuntimeError("This result was loaded without its f. Pass f= to rkcal.load.")
