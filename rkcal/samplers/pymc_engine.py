"""`pm.sample` on the model's own graph, so that ĉ is computed inside it."""

import difflib
import importlib.util
import inspect
from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import pymc as pm

from rkcal._interrupts import immediate_interrupt
from rkcal.core.threads import blas_threads
from rkcal.graph.model import build_model
from rkcal.graph.simulator import graph_form
from rkcal.inference.marginal import Mode
from rkcal.inference.modes import Modes, find_modes
from rkcal.model.problem import Problem
from rkcal.model.variables import free_indices, to_user_basis
from rkcal.samplers.importing import prepared, read_draws
from rkcal.samplers.interface import CHEAP_SITES, Engine, Run, Settings
from rkcal.samplers.probes import around_modes, around_posterior

_NUTS_SAMPLERS = ("pymc", "nutpie", "numpyro", "blackjax")
_JAX_SAMPLERS = ("numpyro", "blackjax")
_RESERVED = ("model", "return_inferencedata", "var_names")  # rkcal needs all the draws of its own model
_MARGIN = 0.01  # of the prior's spread: how far from a bound the chains start, since no transform reaches it

_TAIL_SHARE = 150 / 4000  # of the kept draws: how often the chains should land in a long, low tail
_MOST_THINNING, _THINNED_SITES = 10, 40  # affordable up to this many sites, and less so beyond


def check_options(options: Mapping[str, object]) -> None:
    """Refuse, before any long work, what `pm.sample` could not be given."""
    for name in _RESERVED:
        if name in options:
            raise TypeError(
                f"sample(engine='pymc') cannot take {name}=. Call pm.sample on to_pymc() yourself, and give its "
                "draws to Calibration.result."
            )
    _check_spelling(options)
    sampler = options.get("nuts_sampler")
    if sampler is not None and sampler not in _NUTS_SAMPLERS:
        raise ValueError(
            f"nuts_sampler={sampler!r} is not known. Choose from {', '.join(map(repr, _NUTS_SAMPLERS))}."
        )
    if sampler in _JAX_SAMPLERS and importlib.util.find_spec(str(sampler)) is None:
        extra = "rkcal's optional extra 'jax'" if sampler == "numpyro" else "it"
        raise ImportError(f"nuts_sampler={sampler!r} needs the package {sampler}. Install {extra}.")


def _check_spelling(options: Mapping[str, object]) -> None:
    """PyMC 5 ignores what it does not know. It hands its other keywords to the step methods."""
    known = {"target_accept", *(method.name for method in pm.step_methods.STEP_METHODS)}
    for function in (pm.sample, pm.NUTS, pm.NUTS.__mro__[1]):
        known |= set(inspect.signature(function).parameters)
    for name in set(options) - known:
        near = "".join(f" Did you mean {word!r}?" for word in difflib.get_close_matches(name, known, 1))
        raise TypeError(f"Neither sample() nor pm.sample takes the argument {name!r}.{near}")


def graph_of(problem: Problem) -> pm.Model:
    """What `to_pymc()` returns."""
    if problem.populations:
        with suppress(ValueError), blas_threads(problem.matrix_size), np.errstate(all="ignore"):
            modes = find_modes(
                problem.fresh()
            )  # if it fails, the user may be about to add what the model lacks
            found = modes.problem.fresh()
            return build_model(found, graph_form(found, lambda: around_modes(modes)), modes.best.v)
    constrained = prepared(problem)
    return build_model(constrained, graph_form(constrained, lambda: around_posterior(problem)))


class PyMCEngine(Engine):
    """`options` go to `pm.sample`. Its sampler is nutpie unless they say otherwise."""

    def __init__(self, modes: Modes, options: Mapping[str, object]) -> None:
        self.problem = modes.problem
        self.options = {"nuts_sampler": "nutpie"} | dict(options)
        self.name = f"PyMC ({self.options['nuts_sampler']})"
        f = graph_form(self.problem, lambda: around_modes(modes))
        self.response = f.response
        self.model = build_model(self.problem, f, modes.best.v)
        _start_at(self.model, self.problem, modes.best)
        self.repeatable = self.problem.matrix_size < CHEAP_SITES
        self.thinning = _tail_thinning(modes)

    def run(self, settings: Settings, rng: np.random.Generator, title: str, show: bool) -> Run:
        arguments = {
            "draws": settings.draws * settings.thin,
            "tune": settings.tune,
            "chains": settings.chains,
            "cores": settings.cores,
            "target_accept": settings.target_accept,
            "random_seed": int(rng.integers(2**30)),
            "progressbar": show,
            "compute_convergence_checks": False,  # rkcal makes its own
        }
        if not show and "quiet" in inspect.signature(pm.sample).parameters:
            arguments["quiet"] = True
        with immediate_interrupt():  # PyMC catches it, and returns the draws so far
            idata = pm.sample(model=self.model, **arguments | self.options)
        draws = read_draws(self.problem, idata, settings.thin)
        return Run(draws, interrupted=draws.v.shape[:2] != (settings.chains, settings.draws))


def _tail_thinning(modes: Modes) -> int:
    """NUTS seldom enters a long, low tail, so it needs many moves for each kept draw to weigh one."""
    if len(modes.heavy()) > 1 or not modes.best.tail_mass:
        return 1
    affordable = _MOST_THINNING * (_THINNED_SITES / max(modes.problem.matrix_size, _THINNED_SITES)) ** 2
    return max(int(min(_TAIL_SHARE / modes.best.tail_mass, affordable)), 1)


def _start_at(model: pm.Model, problem: Problem, mode: Mode) -> None:
    """Start η and the hyperparameters at a mode. PyMC jitters each chain about that."""
    low, high = problem.priors.bounds
    margin = _MARGIN * np.minimum([prior.spread for prior in problem.priors.each], high - low)
    inside = np.where(mode.v <= low, low + margin, np.where(mode.v >= high, high - margin, mode.v))
    v = to_user_basis(problem, inside)
    for name, (indices, _) in free_indices(problem).items():
        model.set_initval(model[name], v[indices])
