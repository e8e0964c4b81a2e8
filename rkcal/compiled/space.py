"""From the sampler's unconstrained, whitened coordinates z to the parameters, with their log prior."""

import math
from typing import Any

import numpy as np

from rkcal.compiled import compiled
from rkcal.compiled.lapack import add, dot, filled
from rkcal.core import Array
from rkcal.priors import formulas

_link, _log_density = compiled(formulas.link), compiled(formulas.log_density)


@compiled
def constrain(layout: Any, z: Array) -> tuple[Array, float, Array]:
    """From the sampler's coordinates: the values, the log prior, and rows of dv/du and d(log prior)/du."""
    start, free, table, whitening = layout
    v, chain, total = filled(len(start), 0.0), np.empty((2, len(z))), 0.0
    add(v, 1.0, start)
    for i in range(len(z)):
        row = table[i]  # link, origin, scale, the centre of u, low, high, and the density's form, a, b and c
        g, slope, bend = _link(int(row[0]), row[3] + dot(whitening[i], z))
        v[free[i]] = value = row[1] + row[2] * g
        density, pull = _log_density(int(row[6]), row[7], row[8], row[9], value)
        total += density + math.log(slope) if row[4] <= value <= row[5] else math.nan
        chain[0, i] = row[2] * slope
        chain[1, i] = pull * chain[0, i] + bend
    return v, total, chain


@compiled
def pullback(layout: Any, chain: Array, v_bar: Array) -> Array:
    _, free, _, whitening = layout
    z_bar = filled(len(free), 0.0)
    for i in range(len(free)):
        add(z_bar, v_bar[free[i]] * chain[0, i] + chain[1, i], whitening[i])
    return z_bar
