"""The same simulator, for rows with labels or times that the data do not have."""

from dataclasses import replace

from rkcal._tables import Table
from rkcal.priors.parameters import LevelParameters, Parameters
from rkcal.simulators.black_box import CallableSimulator
from rkcal.simulators.interface import Simulator
from rkcal.simulators.levels import LevelFunction
from rkcal.simulators.transformed import TransformedSimulator


def relabelled(simulator: Simulator, x: Table, parameters: Parameters) -> Simulator:
    """`x` is the data's table with more labels or other times, and `parameters` has a value for each of its levels."""
    if isinstance(simulator, TransformedSimulator):
        return replace(simulator, inner=relabelled(simulator.inner, x, parameters), parameters=parameters)
    if not isinstance(simulator, CallableSimulator):
        return simulator
    function = simulator.function
    if isinstance(function, LevelFunction):
        assert isinstance(parameters, LevelParameters)
        return replace(simulator, function=LevelFunction.of(function.one, parameters, x))
    return replace(simulator, function=replace(function, x=x))
