"""Priors as plain numbers, so that inference needs neither PyMC nor a compiler.

From the lowest file to the highest:

- `formulas`: scalar log densities and links, shared with the compiled sampler.
- `families`: the table of built-in families.
- `distributions`: one class for each kind of scalar distribution.
- `prior`, `joint`: the prior of one number, and of a vector.
- `parameters`: the simulator's parameters η, with their names and shapes.
- `interpolation`, `support`: a fast stand-in for a slow log density, and where a log density is finite.
- `pymc_density`, `from_pymc`: reading a PyMC `.dist()`. Only these import PyMC.
- `reading`: input validation for priors in any form that a user may write.
"""
