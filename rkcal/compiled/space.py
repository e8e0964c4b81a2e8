"""From the sampler's unconstrained, whitened coordinates z to the parameters, with their log prior."""

import math

import numpy as np

from rkcal.compiled import compiled, records
from rkcal.compiled.arrays import add, dot, filled
from rkcal.compiled.records import Constrained, Space
from rkcal.core import Array
from rkcal.priors import formulas

_link = compiled(formulas.link)
_log_density = compiled(formulas.log_density)


@compiled
def constrain(space: Space, z: Array) -> Constrained:
    """The parameters at z, their log prior, and the derivatives that `constrain_pullback` needs."""
    v = filled(len(space.start), 0.0)
    add(v, 1.0, space.start)
    log_prior = 0.0
    stretch = np.empty(len(z))
    log_prior_slope = np.empty(len(z))
    for i in range(len(z)):
        prior = space.priors[i]
        u = prior[records.CENTRE] + dot(space.whitening[i], z)
        g, jacobian, log_jacobian_slope = _link(int(prior[records.LINK]), u)
        value = prior[records.ORIGIN] + prior[records.SCALE] * g
        v[space.free[i]] = value
        log_density, log_density_slope = _log_density(
            int(prior[records.FORM]),
            prior[records.FORM_A],
            prior[records.FORM_B],
            prior[records.FORM_C],
            value,
        )
        if prior[records.LOW] <= value <= prior[records.HIGH]:
            log_prior += log_density + math.log(jacobian)
        else:
            log_prior = math.nan
        stretch[i] = prior[records.SCALE] * jacobian
        log_prior_slope[i] = log_density_slope * stretch[i] + log_jacobian_slope
    return Constrained(v, log_prior, stretch, log_prior_slope)


@compiled
def constrain_pullback(space: Space, point: Constrained, v_bar: Array) -> Array:
    """The log posterior's gradient with respect to z, given the log likelihood's with respect to v."""
    z_bar = filled(len(space.free), 0.0)
    for i in range(len(space.free)):
        u_bar = v_bar[space.free[i]] * point.stretch[i] + point.log_prior_slope[i]
        add(z_bar, u_bar, space.whitening[i])
    return z_bar
