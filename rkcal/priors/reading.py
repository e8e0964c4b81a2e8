"""Input validation for priors: a tuple, a number or a PyMC distribution, alone, in lists or by name.

Throughout, `name` is how messages refer to the user's argument, and `kind` is what its entries belong to, such
as "input" or "output".
"""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rkcal._feedback import listing
from rkcal.priors.groups import Per, Pooled, Scale
from rkcal.priors.joint import Joint
from rkcal.priors.parameters import LevelRequest, Parameters, Shape
from rkcal.priors.prior import Prior

_ACCEPTED_FORMS = "a (low, high) tuple, a PyMC .dist(), or a number to hold it fixed"

_LEAST_SPREAD = 1e-6  # of its prior's median: a floor that keeps 1/spread² finite
_BULK = (0.16, 0.84)
_MOST_DECADES = 20  # that the bulk may span. Gamma(0.1, 0.1) has 7, and Gamma(0.01, 0.01) has 72.


def read_eta(eta: Any) -> Parameters:
    """The simulator's parameters from the user's `eta`.

    A dict, or a Series with text labels, gives f keyword arguments. A list or a single prior gives it one
    positional argument. None gives it no parameters.
    """
    if isinstance(eta, Parameters):
        return eta
    if eta is None:
        return _read_named_eta({})
    if isinstance(eta, pd.Series) and all(isinstance(key, str) for key in eta.index):
        return _read_named_eta(eta.to_dict())
    if isinstance(eta, Mapping):
        return _read_named_eta(eta)
    if is_listed(eta):
        refuse_bare_pair(eta, "eta", " To hold two parameters fixed, name them in a dict.")
        joint, requests = _joined([_read_searched(entry, f"eta[{i}]") for i, entry in enumerate(eta)])
        return Parameters(joint, {"eta": (len(joint),)}, False, requests)
    only = _read_searched(eta, "eta")
    joint, requests = _joined([only])
    return Parameters(joint, {"eta": only.shape}, False, requests)


def read_each(given: Any, names: Sequence[str], defaults: Sequence[Prior], name: str, kind: str) -> Joint:
    """One prior for each of `names`, from one prior for all, a list, or a dict.

    None, as the whole or as an entry, takes the default. So does a name that a dict leaves out.
    """
    if given is None:
        return Joint.of(defaults)
    labelled_series = isinstance(given, pd.Series) and given.index.dtype.kind not in "iu"
    if isinstance(given, Mapping) or labelled_series:
        given = by_name(given, names, name, kind)
    if is_listed(given):
        if len(given) != len(names):
            refuse_bare_pair(given, name)
            raise ValueError(f"{name} has {len(given)} entries, but needs one per {kind}: {listing(names)}.")
        return Joint.of(
            read_each(entry, [key], [default], f"{name}[{key}]", kind)
            for entry, key, default in zip(given, names, defaults, strict=True)
        )
    joint, shape = read_prior(given, name)
    if len(joint) == 1:
        return Joint.of(joint for _ in names)
    if len(joint) != len(names):
        raise ValueError(f"{name} has shape {shape}, but needs one value per {kind}: {listing(names)}.")
    return joint


def read_prior(given: Any, name: str) -> tuple[Joint, Shape]:
    """One range, number or PyMC distribution as the prior of its flattened elements, and its shape."""
    if isinstance(given, Joint):
        return given, (len(given),)
    if isinstance(given, Per):
        raise TypeError(f"rkcal.per and rkcal.pooled are for eta and sigma themselves, not for {name}.")
    if is_symbolic(given):
        from rkcal.priors.from_pymc import read_distribution  # importing PyMC takes seconds

        return read_distribution(given, name)
    if _is_number(given):
        if not math.isfinite(given):
            raise ValueError(f"{name} must be finite, not {given}.")
        return Joint.of([Prior.of("fixed", given)]), ()
    refuse_bare_pair(given, name)
    if not (isinstance(given, tuple) and len(given) == 2 and all(map(_is_number, given))):
        raise TypeError(f"{name} must be {_ACCEPTED_FORMS}, not {given!r}.")
    return Joint.of([_read_range(given, name)]), ()


def by_name(given: Any, names: Sequence[str], name: str, kind: str) -> list[Any]:
    """The entries of a dict or Series in the order of `names`, with None for those that it leaves out."""
    entries = {str(key): value for key, value in given.items()}
    unknown = [repr(key) for key in entries if key not in names]
    if unknown:
        known = listing(map(repr, names)) if len(names) else "none"
        raise ValueError(f"{name} names {listing(unknown)}, but the {kind}s are {known}.")
    return [entries.get(key) for key in names]


def refuse_bare_pair(given: Any, name: str, also: str = "") -> None:
    """Refuse a list of two numbers, which is probably meant as a range. `also` ends the message."""
    if is_listed(given) and len(given) == 2 and all(map(_is_number, given)):
        low, high = given
        raise TypeError(
            f"{name} is [{low}, {high}] where a prior belongs. For a range, write the tuple "
            f"({low}, {high}).{also}"
        )


def refuse_diffuse(prior: Prior, name: str) -> None:
    """Refuse a prior that has no scale at which a search or a sampler could work."""
    if prior.family in ("fixed", "uniform"):
        return
    with np.errstate(all="ignore"):
        bulk = prior.quantile(_BULK)
        decades = [
            np.ptp(np.log10(np.abs(bulk - end))) for end in (prior.low, prior.high) if np.isfinite(end)
        ]
    if not (np.isfinite(bulk).all() and all(span < _MOST_DECADES for span in decades)):
        raise ValueError(
            f"The prior of {name}, {prior}, spreads its central 68% over more than {_MOST_DECADES} orders of "
            f"magnitude, from {bulk[0]:.2g} to {bulk[1]:.2g}. That is not vague: nearly all of its mass is at "
            "extreme values. Give a range, or a wide prior such as pm.LogNormal.dist(np.log(guess), 3)."
        )


def is_symbolic(value: object) -> bool:
    """Whether this is a PyTensor variable, without importing PyTensor."""
    return any(base.__module__.startswith("pytensor.graph") for base in type(value).__mro__)


def is_listed(value: Any) -> bool:
    """Whether this is a list or an array of entries. A tuple is not, since it means a range."""
    if isinstance(value, tuple | str | Mapping) or is_symbolic(value):
        return False
    return isinstance(value, list) or np.ndim(value) > 0


def _is_number(value: object) -> bool:
    """Whether this is one real number, possibly in an array of no dimensions. A boolean is not."""
    if isinstance(value, np.ndarray):
        value = value[()]
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _read_range(ends: tuple[float, float], name: str) -> Prior:
    """The uniform prior between two finite, increasing ends."""
    low, high = ends
    if not (math.isfinite(low) and math.isfinite(high)):
        raise ValueError(
            f"The bounds of {name} must be finite, not {ends}. For no bound, use a PyMC .dist()."
        )
    if low < high:
        return Prior.of("uniform", low, high)
    advice = "To hold it fixed, give one number." if low == high else f"They are reversed: write {high, low}."
    raise ValueError(f"The bounds of {name} need low < high, but are ({low}, {high}). {advice}")


class _Argument(NamedTuple):
    """One of f's, after x."""

    priors: Joint
    shape: Shape
    requests: list[LevelRequest]  # one if it has a value for each level, and else none


def _read_searched(given: object, name: str) -> _Argument:
    """As `read_prior`, for a parameter that the search must find within its prior."""
    if isinstance(given, Per):
        joint, shape = read_prior(given.prior, f"the prior in {name}")
    else:
        joint, shape = read_prior(given, name)
    for prior in joint.each:
        refuse_diffuse(prior, name)
    if not isinstance(given, Per):
        return _Argument(joint, shape, [])
    if shape:
        raise ValueError(
            f"rkcal.per and rkcal.pooled take the prior of one number, but that of {name} has shape {shape}."
        )
    centre = joint.each[0]
    scale = Scale() if centre.fixed else Scale.of(centre)
    return _Argument(joint, (), [LevelRequest(given.column, read_spreads(given, centre, scale, name))])


def read_spreads(given: Per, centre: Prior, scale: Scale, name: str) -> tuple[Prior, ...]:
    """The prior of a population's sd, alone in a tuple; or nothing unless it is pooled."""
    if not isinstance(given, Pooled):
        return ()
    if given.spread is None:
        if centre.fixed or not centre.proper:
            raise ValueError(
                f"The centre of {name} has a prior without an sd, so rkcal.pooled needs spread=."
            )
        spread = Prior.of("halfnormal", 0, scale.sd(centre))
    else:
        joint, shape = read_prior(given.spread, f"the spread of {name}")
        spread = joint.each[0]
        if shape or spread.low < 0 or spread.high <= 0 or not spread.proper:
            raise ValueError(
                f"The spread of {name} needs the proper prior of one positive number, not {spread}. For no spread "
                "at all, give the parameter a plain prior."
            )
    return (spread.within(_LEAST_SPREAD * spread.median),)


def _joined(arguments: Sequence[_Argument]) -> tuple[Joint, dict[int, LevelRequest]]:
    """The prior of all their elements, and the requests by element."""
    starts = np.cumsum([0, *(len(one.priors) for one in arguments)]).tolist()
    requests = {
        start: request for start, one in zip(starts, arguments, strict=False) for request in one.requests
    }
    return Joint.of(one.priors for one in arguments), requests


def _read_named_eta(eta: Mapping[str, object]) -> Parameters:
    """Parameters that f takes as keywords, from a prior for each keyword."""
    if not all(isinstance(key, str) for key in eta):
        raise TypeError(f"The keys of eta must be the names of f's arguments, not {list(eta)}.")
    arguments = {key: _read_searched(given, f"eta[{key!r}]") for key, given in eta.items()}
    joint, requests = _joined(list(arguments.values()))
    return Parameters(joint, {key: one.shape for key, one in arguments.items()}, True, requests)
