"""What `sample()` needs of a way to sample."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from rkcal.inference.posterior import Draws
from rkcal.simulators.interface import Response

CHEAP_SITES = 270  # up to which a second run is affordable. A clock would spoil the seed.


class Settings(NamedTuple):
    draws: int
    tune: int
    chains: int
    cores: int
    target_accept: float
    thin: int = 1  # moves for each kept draw
    afresh: bool = False  # whether the draws of an earlier run must count as warm-up


class Run(NamedTuple):
    draws: Draws
    interrupted: bool = False


class Engine(ABC):
    """From a model and its modes to draws. Building one does any compiling."""

    name: str  # for the printout
    response: Response  # the form of f that it samples with, which is checked against f at the draws
    repeatable: bool = False  # whether a second, more careful run is affordable
    thinning: int = 1  # the moves for each kept draw that this posterior needs
    weighs_modes: bool = False  # whether its chains are built to cross between modes
    weighs_levels: bool = False  # the same, for the modes of single levels

    @abstractmethod
    def run(self, settings: Settings, rng: np.random.Generator, title: str, show: bool) -> Run:
        """Sample, under a progress bar with this title if `show`.

        Ctrl-C gives the draws so far, or raises `KeyboardInterrupt` if there are none yet.
        """

    def successor(self) -> "Engine":
        """The engine to try if this one's chains are far from converged: by default itself."""
        return self
