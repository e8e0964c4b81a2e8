"""Rational kriging inside your own PyMC model."""

from rkcal.gp.chat import c_hat
from rkcal.gp.rational import Rational

__all__ = ["Rational", "c_hat"]
