"""Neither a tape nor a graph of f may change the answer, or the user's objects."""

import collections
import contextlib
import copy
import functools
import math
import numbers
import types

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pytensor.graph.traversal import ancestors
from scipy import special

import rkcal
from rkcal import _compat
from rkcal.compiled.entries import backward, forward
from rkcal.graph.simulator import graph_form
from rkcal.samplers import choice, importing
from rkcal.simulators.interface import NO_PROBES, Probes
from rkcal.simulators.recording import record
from rkcal.simulators.tracing import Recorder

T = np.linspace(0, 1, 12)
NOISE = np.random.default_rng(0).normal(0, 0.05, 12)


def model_of(f, truth=8.0):
    prior = {"k": pm.LogNormal.dist(0, 1)}
    return rkcal.Calibration(f, T, f(T, truth) + NOISE, prior, discrepancy=None, sigma=0.05)


def tape_of(f):
    problem = model_of(f)._problem
    return record(problem.simulator.function, problem.sites.rows)


def form_of(problem):
    return graph_form(problem, lambda: NO_PROBES)


def is_wrapped(variable):
    return any(type(one.owner.op).__name__ == "Wrapped" for one in ancestors([variable]) if one.owner)


def capped(t, k):
    y = k * t
    np.minimum(y, 5.0, out=y)
    return y


def through_a_view(t, k):
    y = k * t
    tail = y[6:]
    np.clip(tail, None, 5.0, out=tail)
    return y


def through_an_alias(t, k):
    y = k * t
    alias = y
    alias -= np.maximum(k - 6, 0) * t**2
    return y


def beside_copies(t, k):
    y = k * t
    for other in (+y, copy.copy(y), copy.deepcopy(y), y[None].sum(axis=0)):
        other *= 1 + np.maximum(k - 6, 0)
    rate = k
    rate += np.maximum(k - 6, 0)
    return y + k


@pytest.mark.parametrize("f", [capped, through_a_view, through_an_alias, beside_copies])
def test_writing_in_place_is_recorded(f):
    tape = tape_of(f)
    assert_allclose(forward(tape.steps, tape.constants, np.array([9.0]))[tape.results[:, 0], 0], f(T, 9.0))


def catches(t, k):
    try:
        return (k + math.sqrt(k - 9)) * t
    except (TypeError, ValueError):
        return k * t


def suppresses(t, k):
    with contextlib.suppress(Exception):
        k = min(k, 20)
    return k * t


@pytest.mark.parametrize(
    "f",
    [
        catches,
        suppresses,
        lambda t, k: (min(k, 20) if isinstance(k, float) else k) * t,
        lambda t, k: (min(k, 20) if isinstance(k, numbers.Real) else k) * t,
        lambda t, k: (min(k, 20) if np.isscalar(k) else k) * t,
        lambda t, k: (k != 20) * k * t,
    ],
)
def test_a_branch_that_the_tracer_cannot_take_voids_the_tape(f):
    assert tape_of(f) is None


WIDE = np.r_[-np.geomspace(1e-12, 700, 30), np.geomspace(1e-12, 700, 30)]
UNIT = np.r_[-1 + np.geomspace(1e-14, 1, 20), 1 - np.geomspace(1e-14, 1, 20)]
HUGE = np.geomspace(1e-250, 1e250, 21)


@pytest.mark.parametrize(
    ("g", "slope", "points"),
    [
        (special.expit, lambda a: special.expit(a) * special.expit(-a), WIDE),
        (np.tanh, lambda a: np.cosh(a) ** -2.0, WIDE / 3),
        (np.sinh, np.cosh, WIDE),
        (np.cosh, np.sinh, WIDE),
        (np.tan, lambda a: np.cos(a) ** -2.0, WIDE),
        (np.exp2, lambda a: np.log(2) * np.exp2(a), WIDE),
        (np.radians, lambda a: np.pi / 180, WIDE),
        (np.arcsin, lambda a: ((1 - a) * (1 + a)) ** -0.5, UNIT),
        (np.arccos, lambda a: -(((1 - a) * (1 + a)) ** -0.5), UNIT),
        (np.log10, lambda a: 1 / a / np.log(10), HUGE),
        (np.log2, lambda a: 1 / a / np.log(2), HUGE),
        (lambda a: np.hypot(a, 2 * a), lambda a: 5**0.5, HUGE),
        (lambda a: HUGE / a, lambda a: -1 / a, HUGE),
    ],
)
def test_functions_keep_their_digits_over_their_range(g, slope, points):
    recorder = Recorder()
    tape = recorder.finish(g(recorder.lift(points)).positions)
    trace = forward(tape.steps, tape.constants, points)
    assert_allclose(trace[tape.results, 0], g(points), rtol=1e-13)
    gradient = backward(tape.steps, trace, tape.results, np.ones(len(points)))
    assert_allclose(gradient[: len(points)], slope(points), rtol=1e-12)


LAST = 0.0


def in_a_global(t, k):
    global LAST
    LAST = k
    return k * t


def keepers():
    """Each f that keeps η, with a way to read what it has kept."""
    yield in_a_global, lambda: LAST
    last = 0.0

    def in_a_closure(t, k):
        nonlocal last
        last = k
        return k * t

    yield in_a_closure, lambda: last

    class Solver:
        __slots__ = ("start",)

        def __call__(self, t, k):
            self.start = Solver.shared = k
            return k * t

    solver = Solver()
    yield solver, lambda: solver.start + Solver.shared

    def in_a_default(t, k, log=collections.deque(maxlen=2)):  # noqa: B006
        log.append((k,))
        return k * t

    yield in_a_default, lambda: sum(entry[0] for entry in in_a_default.__defaults__[0])
    box = types.SimpleNamespace(array=np.zeros(1, object), nested={"log": []})

    def before_a_refusal(t, k):
        box.array[0] = box.latest = k
        box.nested["log"].append(k)
        return math.fabs(k) * t

    yield before_a_refusal, lambda: box.array[0] + box.latest + sum(box.nested["log"])


@pytest.mark.parametrize(("f", "kept"), list(keepers()))
def test_an_f_that_keeps_eta_is_a_black_box_and_keeps_only_numbers(f, kept):
    problem = model_of(f)._problem
    before = kept()
    assert record(problem.simulator.function, problem.sites.rows) is None
    assert kept() == before
    assert form_of(problem).response is problem.response
    assert isinstance(kept(), float)


def test_a_cache_keeps_no_variable():
    rate = functools.cache(lambda k: 2 * k)
    problem = model_of(lambda t, k: rate(k) * t)._problem
    assert form_of(problem).response is problem.response  # and there is no warning of a survivor


def test_counting_calls_does_not_make_a_black_box():
    calls = []
    assert tape_of(lambda t, k: calls.append(1) or k * t) is not None


def test_a_tracer_that_cannot_be_removed_is_warned_of():
    def remember():
        kept = []
        while True:
            latest = yield
            kept = [latest, kept]

    memory = remember()
    next(memory)
    with pytest.warns(rkcal.CalibrationWarning, match="cannot remove"):
        assert tape_of(lambda t, k: memory.send(k) or k * t) is None


def only_for_numbers(t, k):
    """No stand-in can pass a test of `type`."""
    return (k + max(k - 7, 0) if type(k) in (float, np.float64) else k) * t


def assert_exact(result):
    """Above 7 the model is linear in 2k − 7, and the prior hardly matters."""
    sd = 0.05 / np.linalg.norm(T) / 2
    mean = 8 + T @ NOISE / (T @ T) / 2
    assert result.summary().iloc[0]["mean"] == pytest.approx(mean, abs=0.3 * sd)


@pytest.mark.parametrize("before_sampling", [pytest.param(True, marks=pytest.mark.slow), False])
def test_a_tape_that_is_wrong_in_the_posterior_is_dropped(monkeypatch, before_sampling):
    assert tape_of(only_for_numbers) is not None
    if not before_sampling:
        monkeypatch.setattr(choice, "around_modes", lambda modes: NO_PROBES)
    assert_exact(model_of(only_for_numbers).sample(random_seed=1, progressbar=False))


def test_a_difference_is_measured_against_the_noise():
    problem = model_of(lambda t, k: 1e11 + only_for_numbers(t, k))._problem
    response = problem.simulator.differentiated(problem.sites.rows)
    for k, agrees in ((6.0, True), (8.0, False)):
        assert response.agrees_at(Probes(np.array([[k]]), problem.means, np.full(12, 0.05))) == agrees


@pytest.mark.parametrize("f", [only_for_numbers, catches])
def test_a_graph_that_is_wrong_in_the_posterior_is_dropped(f):
    assert is_wrapped(model_of(f, truth=10.0).to_pymc().logp())


def test_imported_draws_of_a_wrong_graph_are_warned_of(monkeypatch):
    model = model_of(only_for_numbers)
    draws = np.random.default_rng(0).normal(8, 0.01, (4, 1000, 1))
    posterior = xr.Dataset({"eta": (("chain", "draw", "parameter"), draws)}, {"parameter": ["k"]})
    idata = _compat.container({"posterior": posterior})
    model.result(idata)
    monkeypatch.setattr(importing, "around_posterior", lambda problem: NO_PROBES)
    with pytest.warns(rkcal.CalibrationWarning, match="not of your f"):
        model.result(idata)


def singular(x, a, n):
    """Each term has a row, or a region of η, in which the chain rule meets zero times infinity."""
    return (
        (x / a) ** n + np.sqrt(a * x) + np.exp(-a / x) + 1 / (1 + (a / x) ** n) + 1 / (1 + np.exp(a * 90 * x))
    )


def unused_branch(x, a, n):
    return pt.switch(x > 0.5, a * pt.sqrt(n * (x - 0.5)), n * x)


@pytest.mark.parametrize(
    ("f", "mode"),
    [
        (singular, _compat.python_mode()),
        (unused_branch, _compat.python_mode()),
        pytest.param(singular, "NUMBA", marks=pytest.mark.slow),
        pytest.param(singular, "JAX", marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_gradient_of_the_graph_is_right_wherever_f_is_finite(f, mode):
    if mode == "JAX":
        pytest.importorskip("jax")
    problem = rkcal.Calibration(f, T, T, {"a": (0.2, 10), "n": (0.2, 3)}, discrepancy=None)._problem
    eta = pt.vector("eta")
    total = form_of(problem).term(eta).values.sum()
    assert not is_wrapped(total)
    gradient = pytensor.function([eta], pytensor.grad(pm.pytensorf.rewrite_pregrad(total), eta), mode=mode)
    for at in np.array([[0.5, 0.4], [9.9, 2.0]]):
        plain = problem.response.values
        expected = [(plain(at + step) - plain(at - step)).sum() / 2e-6 for step in 1e-6 * np.eye(2)]
        assert_allclose(gradient(at), expected, rtol=1e-5)
