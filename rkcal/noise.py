"""The kinds of measurement error, for `Calibration`'s `noise`. Each argument is a prior, or a number to hold fixed."""

from rkcal.model.noise.choice import Normal
from rkcal.model.noise.correlated import Correlated
from rkcal.model.noise.counts import NegativeBinomial, Poisson
from rkcal.model.noise.known import Known
from rkcal.model.noise.proportional import Proportional
from rkcal.model.noise.scaled import StudentT

__all__ = ["Correlated", "Known", "NegativeBinomial", "Normal", "Poisson", "Proportional", "StudentT"]
