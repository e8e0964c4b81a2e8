"""The priors of the positive hyperparameters: their defaults, and checks of the user's own."""

from typing import Any

import numpy as np

from rkcal.core.sites import Sites
from rkcal.priors.joint import Joint
from rkcal.priors.prior import Prior
from rkcal.priors.reading import read_each, refuse_diffuse

FLOOR = 1e-6  # of sd(y), for τ and σ: at zero, an exact fit would make the posterior improper
_FLOOR_OF_MEDIAN = 1e-3  # a prior that lies lower still keeps nearly all of its mass


def read_lengths(given: Any, inputs: list[str], sites: Sites) -> Joint:
    """The prior of θ for each input that varies. By default LogNormal(log(0.5 √p · range), 1).

    That of a category is LogNormal(0, 1), and it does not count in p.
    """
    medians = np.ones(len(inputs))
    numeric = ~sites.categorical
    medians[sites.active[numeric]] = 0.5 * numeric.sum() ** 0.5 * sites.span[numeric]
    defaults = [Prior.of("lognormal", np.log(median), 1) for median in medians]
    return positive(read_each(given, inputs, defaults, "theta", "input").take(sites.active), "theta")


def read_amplitude(given: Any, name: str, output: str, scale: float, zero_allowed: bool = False) -> Joint:
    """The prior of an sd such as τ or σ. By default HalfNormal(`scale`), above a floor."""
    joint = (
        Joint.of([given])
        if isinstance(given, Prior)
        else read_each(given, [output], [Prior.of("halfnormal", 0, scale)], name, "output")
    )
    prior = joint.each[0]
    if zero_allowed and prior.fixed and prior.median == 0:
        return joint
    return positive(joint, name, FLOOR * scale)


def positive(joint: Joint, name: str, floor: float = 0.0) -> Joint:
    """The same priors, cut at `floor`. Any that allows negative values, or has no scale, is refused."""
    for prior in joint.each:
        if prior.low < 0 or prior.high <= 0:
            raise ValueError(
                f"{name} must be positive, but its prior is {prior}. Use a range from 0 up, or a distribution "
                "such as pm.HalfNormal.dist or pm.LogNormal.dist."
            )
        if not prior.distribution.light_tail:  # mass that is heaped at zero does no harm on a log scale
            refuse_diffuse(prior, name)
    return Joint.of(prior.within(min(floor, _FLOOR_OF_MEDIAN * prior.median)) for prior in joint.each)
