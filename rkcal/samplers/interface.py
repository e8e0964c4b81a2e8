"""What `sample()` needs of a way to sample."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from rkcal.inference.modes import Modes
from rkcal.inference.posterior import Draws
from rkcal.simulators.interface import Response

# Operations in one gradient, below which a second run is affordable. A clock would spoil the seed.
CHEAP = 2e7

_TAIL_SHARE = 150 / 4000  # of the kept draws: how often the chains should land in a long, low tail
_MOST_THINNING, _THINNED_SITES = 10, 40  # affordable up to this many sites, and less so beyond


class Settings(NamedTuple):
    draws: int
    tune: int
    chains: int
    cores: int
    target_accept: float
    thin: int = 1  # moves for each kept draw

    @property
    def moves(self) -> int:
        return self.chains * (self.tune + self.draws * self.thin)


class Run(NamedTuple):
    draws: Draws
    interrupted: bool = False


class Unavailable(Exception):
    """An engine cannot be built with the installed libraries, so the next best should be tried."""


class Engine(ABC):
    """From a model and its modes to draws. Building one does any compiling."""

    name: str  # for the printout
    response: Response  # the form of f that it samples with, which is checked against f at the draws
    repeatable: bool = False  # whether a second, more careful run is affordable
    thinning: int = 1  # the moves for each kept draw that this posterior needs
    seconds: float = 0.0  # for one gradient, where that is known

    @abstractmethod
    def run(self, settings: Settings, rng: np.random.Generator, title: str, show: bool) -> Run:
        """Sample, under a progress bar with this title if `show`.

        Ctrl-C gives the draws so far, or raises `KeyboardInterrupt` if there are none yet.
        """


def tail_thinning(modes: Modes) -> int:
    """NUTS seldom enters a long, low tail, so it needs many moves for each kept draw to weigh one."""
    if len(modes.heavy()) > 1 or not modes.best.tail_mass:
        return 1
    affordable = _MOST_THINNING * (_THINNED_SITES / max(modes.problem.matrix_size, _THINNED_SITES)) ** 2
    return max(int(min(_TAIL_SHARE / modes.best.tail_mass, affordable)), 1)
