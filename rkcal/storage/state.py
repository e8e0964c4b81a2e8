"""A posterior as plain data, in the newest format, and back. Functions are never stored."""

from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

import numpy as np

from rkcal._feedback import listing, warn
from rkcal._tables import Table
from rkcal.core import Array
from rkcal.core.kernels import KERNELS, Kernel, get_kernel
from rkcal.core.sites import Sites
from rkcal.core.transforms import TRANSFORMS, Transform
from rkcal.inference.laplace import NormalApproximation
from rkcal.inference.posterior import Approximate, Draws, Posterior, ReferenceEvaluations, Reweighted, Sampled
from rkcal.model.constraints import CONSTRAINTS
from rkcal.model.groups import with_levels
from rkcal.model.measurements import Measurements, sites_of
from rkcal.model.noise.choice import NOISES
from rkcal.model.noise.interface import Noise
from rkcal.model.problem import DiscrepancyOptions, Problem, build_processes
from rkcal.model.trend import Trend, read_trend
from rkcal.model.variables import Variable
from rkcal.priors.joint import Joint
from rkcal.priors.reading import Parameters
from rkcal.simulators.binding import own_types_of, restore_simulator, transformed
from rkcal.storage.files import State
from rkcal.storage.tables import lost_labels, table_from, table_state

_DISTANCES = np.array([0.01, 0.1, 0.5, 1.0, 2.0, 5.0])  # squared; where a user's kernel is checked
_SAME_BASIS = 1e-6


class Functions(NamedTuple):
    """What the user hands back to `load`. Each may be None."""

    f: object
    trend: object
    kernel: object


def state_of(posterior: Posterior) -> State:
    _warn_of_lost_labels(posterior.problem)
    state = _problem_state(posterior.problem)
    state |= {"reference": posterior.reference._asdict(), "notes": posterior.notes}
    if isinstance(posterior, Sampled):
        draws = posterior.draws
        extras = {
            name: {"values": one.values, "coords": list(one.coords.items())}
            for name, one in draws.extras.items()
        }
        return state | {"sampled": vars(draws) | {"extras": list(extras.items())}, "engine": posterior.engine}
    assert isinstance(posterior, Approximate)
    if isinstance(posterior, Reweighted):
        state["reweighted_values"] = posterior.drawn_values
    return state | {"normal": asdict(posterior.normal), "draws": posterior.drawn}


def _problem_state(problem: Problem) -> State:
    trend, options = problem.trend, problem.discrepancy
    built_in = options.kernel in KERNELS.values()
    return {
        "x": None if problem.x is None else table_state(problem.x),
        "y": table_state(problem.y),
        "parameters": problem.parameters.state(),
        "priors": problem.priors.state() | {"correlation": problem.priors.correlation},
        "f": problem.simulator.kind,
        "own_types": own_types_of(problem.simulator)._asdict(),
        **problem.simulator.state(),
        "trend": {"kind": trend.kind, "terms": trend.terms, "to_user": trend.to_user, "basis": problem.basis},
        "discrepancy": options.form,
        "discrepancy_inputs": problem.sites.active.tolist(),
        "series": problem.sites.series,
        "constraint": options.constraint,
        "kernel": {
            "name": options.kernel.name,
            "values": None if built_in else options.kernel.value(_DISTANCES),
        },
        "nugget": options.nugget,
        "floor": options.floor,
        "keep_close_rows": problem.x is not None
        and len(problem.sites.rows) > len(sites_of(problem.x, problem.y, False).rows),
        "processes": [
            {"constraint": one.constraint.name, "points": one.points, "directions": one.constraint.directions}
            for one in problem.processes.values()
        ],
        "transforms": [one.name for one in problem.transforms],
        "shares_sigma": problem.shares_sigma,
        "noises": [{"kind": noise.kind, "state": noise.state()} for noise in problem.noises],
    }


def _warn_of_lost_labels(problem: Problem) -> None:
    """Only a user's function looks for the columns and levels of x by their labels rather than by their text."""
    x = problem.x
    if x is None:
        return
    lost = lost_labels(x)
    if lost and (problem.simulator.kind == "callable" or problem.trend.kind == "custom"):
        warn(
            f"The labels {listing(map(repr, lost))} of x can be stored only as text, so after rkcal.load "
            "your functions will not find those columns or levels by label. Label them with text, and calibrate again."
        )


def missing_functions(state: State, given: Functions) -> list[str]:
    """The names of those that predictions need, but that were not handed back."""
    needed = {
        "f": state["f"] is not None and state["emulator"] is None,
        "trend": state["trend"]["kind"] == "custom",
        "kernel": state["kernel"]["values"] is not None,
    }
    return [name for name, function in given._asdict().items() if needed[name] and function is None]


def posterior_from(state: State, given: Functions) -> Posterior:
    """Raises `ValueError` for a trend or a kernel that is not the original."""
    problem = _problem(state, given)
    reference = ReferenceEvaluations(**state["reference"])
    if "normal" in state:
        fitted = (problem, reference, state["notes"], NormalApproximation(**state["normal"]), state["draws"])
        return (
            Reweighted(*fitted, state["reweighted_values"])
            if "reweighted_values" in state
            else Approximate(*fitted)
        )
    extras = {
        name: Variable(one["values"], dict(one["coords"]), np.ones(one["values"].shape[2:], bool))
        for name, one in state["sampled"]["extras"]
    }
    draws = Draws(**state["sampled"] | {"extras": extras})
    return Sampled(problem, reference, state["notes"], draws, state["engine"])


def _problem(state: State, given: Functions) -> Problem:
    x = None if state["x"] is None else table_from(state["x"])
    y = table_from(state["y"])
    sites = sites_of(x, y, state["keep_close_rows"], state.get("series", False))
    if state["discrepancy_inputs"] is not None:
        sites = sites.with_active(np.array(state["discrepancy_inputs"], np.intp))
    parameters = with_levels(Parameters.restore(state["parameters"]), x)
    simulator = restore_simulator(given.f, state, parameters, x, y, sites)
    kernel = _kernel(state["kernel"], given.kernel)
    options = DiscrepancyOptions(
        state["discrepancy"], state["constraint"], kernel, state["nugget"], state["floor"]
    )
    transforms = tuple(TRANSFORMS[name] for name in state["transforms"])
    noises = tuple(
        _noise(stored, column, sites, transform)
        for stored, column, transform in zip(state["noises"], y.values.T, transforms, strict=True)
    )
    processes = build_processes(options, sites, noises)
    for column, stored in zip(processes, state["processes"], strict=True):
        constraint = CONSTRAINTS[stored["constraint"]](stored["directions"])
        processes[column] = replace(processes[column], points=stored["points"], constraint=constraint)
    trend = _trend(state["trend"], given.trend, x, sites)
    return Problem(
        x=x,
        y=y,
        sites=sites,
        parameters=parameters,
        simulator=transformed(simulator, transforms, parameters),
        trend=trend,
        discrepancy=options,
        processes=processes,
        noises=noises,
        priors=Joint.restore(state["priors"]),
        transforms=transforms,
        shares_sigma=state["shares_sigma"],
    )


def _noise(stored: State, column: Array, sites: Sites, transform: Transform) -> Noise:
    kind = NOISES[stored["kind"]]
    return kind.restore(Measurements.of(column, sites, transform, kind.discrete), stored["state"])


@dataclass(frozen=True, eq=False)
class _Absent:
    """Stands for a function that was not handed back. `Result` refuses whatever would need more of it."""

    stored: Array

    def __call__(self, *_: object) -> Array:
        return self.stored


def _trend(stored: State, given: object, x: Table | None, sites: Sites) -> Trend:
    kind, basis, to_user = stored["kind"], stored["basis"], stored["to_user"]
    if kind == "custom" and given is None:
        return Trend(kind, _Absent(basis @ np.linalg.inv(to_user)), stored["terms"], to_user)
    trend = replace(read_trend(kind if given is None else given, x, sites), to_user=to_user)
    tolerance = _SAME_BASIS * abs(basis).max(initial=0)
    if trend.terms != stored["terms"] or not np.allclose(
        trend.basis(sites.rows), basis, _SAME_BASIS, tolerance
    ):
        raise ValueError("trend is not the one that this result was calibrated with. Pass the original.")
    return trend


def _kernel(stored: State, given: object) -> Kernel:
    name, values = stored["name"], stored["values"]
    if values is None:
        values = KERNELS[name].value(_DISTANCES)
    elif given is None:
        return Kernel(name, _Absent(values), _Absent(values), _Absent(values))
    kernel = get_kernel(name if given is None else given)
    if not np.allclose(kernel.value(_DISTANCES), values):
        raise ValueError("kernel is not the one that this result was calibrated with. Pass the original.")
    return kernel
