"""Each kind of simulator, through `Simulator` and `Response` alone."""

import json
import pickle
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_equal

from rkcal._tables import read_table
from rkcal.core.sites import find_sites
from rkcal.priors.reading import Parameters, read_eta
from rkcal.simulators.binding import bind_simulator, restore_simulator
from rkcal.simulators.differences import Differences
from rkcal.simulators.emulator import Emulator
from rkcal.simulators.interface import NO_COVARIANCE, DifferentiableResponse
from rkcal.simulators.traced import TracedResponse

T = np.linspace(0.2, 2, 5)
ROWS = T[:, None]
PRIORS = {"a": (1, 3), "k": (0.5, 1.5)}
ETA = np.array([2.1, 0.9])


def plain(t, a, k):
    return {"made": a * k * t, "left": a * np.exp(-k * t)}


def opaque(t, a, k):
    return plain(t, float(a), float(k))


def symbolic(t, a, k):
    import pytensor.tensor as pt

    return {"made": a * k * pt.as_tensor(t), "left": a * pt.exp(-k * t)}


def stacked(eta, t=T):
    values = plain(t, *eta)
    return np.concatenate([values["left"], values["made"]])


@cache
def given_f(name):
    if name == "design":
        return Emulator.from_simulator(plain, T, PRIORS, 20, random_seed=0)
    if name == "table":
        k, a, t = np.random.default_rng(0).uniform([0.5, 1, 0.2], [1.5, 3, 2], (50, 3)).T
        runs = pd.DataFrame({"t": t, "a": a, "k": k} | plain(t, a, k))
        return Emulator(runs, "t", ["k", "a"], ["made", "left"])
    return {"absent": None, "plain": plain, "opaque": opaque, "symbolic": symbolic}[name]


def setting(priors=PRIORS):
    y = pd.DataFrame({"left": T, "made": T})
    return read_eta(priors), read_table(T, "x"), read_table(y, "y"), find_sites(ROWS)


def bound(name):
    return bind_simulator(given_f(name), *setting())


def slopes(f, eta, step=1e-4):
    return np.array([(f(eta + move) - f(eta - move)) / (2 * step) for move in step * np.eye(len(eta))]).T


def weights(moments):
    rng = np.random.default_rng(0)
    square = rng.standard_normal(moments.covariance.shape) / np.abs(moments.covariance).max(initial=1e-300)
    return rng.standard_normal(len(moments.values)), square + square.T


@pytest.mark.parametrize("name", ["plain", "opaque", "symbolic", "design", "table"])
def test_values_and_jacobian(name):
    simulator = bound(name)
    differences = Differences.untuned(read_eta(PRIORS).priors)
    for response in (simulator.at(ROWS), simulator.differentiated(ROWS)):
        values = response.values(ETA)
        assert_allclose(values, stacked(ETA), atol=0.1 if simulator.uncertain else 1e-12)
        assert_allclose(response.jacobian(ETA, values, differences), slopes(response.values, ETA), atol=1e-5)
    assert isinstance(response, DifferentiableResponse) == (name != "opaque")


def test_no_simulator_is_zero():
    assert_equal(bound("absent").at(ROWS).values(np.empty(0)), np.zeros(10))


def test_an_emulator_has_no_column_for_a_fixed_parameter():
    parameters, *data = setting({"a": 2.1, "k": (0.5, 1.5)})
    response = bind_simulator(given_f("table"), parameters, *data).at(ROWS)
    jacobian = response.jacobian(ETA, response.values(ETA), Differences.untuned(parameters.priors))
    assert_allclose(jacobian, slopes(response.values, ETA)[:, 1:], atol=1e-5)


@pytest.mark.parametrize("name", ["plain", "symbolic", "design", "table"])
def test_pullback(name):
    response = bound(name).differentiated(ROWS)
    moments = response.moments(ETA)
    values_bar, covariance_bar = weights(moments)

    def weighted(eta):
        return values_bar @ response.values(eta) + np.sum(covariance_bar * response.covariance(eta))

    assert_allclose(moments.values, response.values(ETA))
    assert_allclose(moments.covariance, response.covariance(ETA))
    assert_allclose(moments.pullback(values_bar, covariance_bar), slopes(weighted, ETA, 1e-3), rtol=1e-3)


@pytest.mark.parametrize("name", ["design", "table"])
def test_the_forms_of_the_covariance_agree(name):
    simulator = bound(name)
    covariance = simulator.at(ROWS).covariance(ETA)
    tolerance = 1e-5 * covariance.max()
    assert_allclose(simulator.variance(ETA, ROWS), covariance.diagonal(), atol=tolerance)
    cross = simulator.cross_covariance(ETA, ROWS, ROWS[::2])
    assert_allclose(cross, covariance[:, [0, 2, 4, 5, 7, 9]], atol=tolerance)


def test_many_rows_need_no_square_matrix():
    simulator = bound("table")
    rows = np.linspace(0.2, 2, 1001)[:, None]
    differences = Differences.untuned(read_eta(PRIORS).priors)
    many = simulator.at(rows)
    values = many.values(ETA)
    assert_allclose(values.reshape(2, -1)[:, ::250].ravel(), simulator.at(ROWS).values(ETA))
    assert_allclose(many.jacobian(ETA, values, differences), slopes(many.values, ETA), atol=1e-5)
    assert not {"_slice", "_score_map", "_leftover"} & set(vars(many))


def test_rows_that_no_run_covered_are_refused():
    with pytest.raises(ValueError, match="knows only the rows"):
        bound("design").at(ROWS + 0.01)


@pytest.mark.parametrize("method", ["at", "differentiated"])
def test_failures_are_tallied_only_where_values_are_needed(method):
    def f(t, a, k):
        return {"left": np.sqrt(a - t + 1), "made": k * t}

    simulator = bind_simulator(f, *setting())
    respond = getattr(simulator, method)
    eta = np.array([0.9, 1.0])  # the last row of "left" is NaN
    for needed in (False, np.arange(10) != 4):
        assert np.isnan(respond(ROWS, needed).values(eta)[4])
    assert simulator.tally.failures == 0
    for needed in (True, np.arange(10) == 4):
        assert respond(ROWS, needed).values(eta) is None
    assert simulator.tally.failures == 2
    assert simulator.tally.first == "at a=0.9, k=1 it returned NaN or inf"
    assert simulator.fresh().tally.failures == 0


def test_an_error_in_f_is_a_failure():
    simulator = bind_simulator(lambda t, a, k: plain(t, a, k) if a > 0 else 1 / 0, *setting())
    assert simulator.at(ROWS, False).values(-ETA) is None
    assert "raised ZeroDivisionError" in simulator.tally.first


def test_a_constant_response():
    moments = TracedResponse.constant(2, np.array([[1.0, 3.0], [2.0, np.nan]])).moments(ETA)
    assert_equal(moments.values, [1, 2, 3, np.nan])
    assert_equal(moments.pullback(np.ones(4), NO_COVARIANCE), [0, 0])


@pytest.mark.parametrize("name", ["absent", "plain", "symbolic", "design", "table"])
def test_state_round_trip(name):
    simulator = bound(name)
    state = {"f": simulator.kind} | simulator.state()
    assert state["symbolic"] == (name == "symbolic")
    handed_back = restore_simulator(given_f(name), state, *setting())
    alone = restore_simulator(None, state, *setting())
    for restored in (handed_back, alone, pickle.loads(pickle.dumps(simulator))):
        assert_equal({"f": restored.kind} | restored.state(), state)
    for restored in (handed_back, alone) if simulator.uncertain else (handed_back,):
        assert_allclose(restored.at(ROWS).values(ETA), simulator.at(ROWS).values(ETA))


@pytest.mark.parametrize(
    ("stored", "given", "message"),
    [
        ("absent", "plain", "without f"),
        ("plain", "table", "the callable"),
        ("table", "plain", "the emulator"),
    ],
)
def test_another_kind_of_f_is_refused(stored, given, message):
    simulator = bound(stored)
    with pytest.raises(ValueError, match=message):
        restore_simulator(given_f(given), {"f": simulator.kind} | simulator.state(), *setting())


def test_the_sample_emulator_keeps_its_stored_form():
    path = Path(__file__).parents[1] / "samples" / "result-1-pymc6-emulator.nc"
    root = xr.load_dataset(path, engine="h5netcdf")

    def fetch(entry):
        if entry.keys() == {"empty", "dtype"}:
            return np.empty(entry["empty"], entry["dtype"])
        return root[entry["array"]].values if entry.keys() == {"array"} else entry

    state = json.loads(root["state"].values.tobytes(), object_hook=fetch)
    x = read_table(state["x"][1], "x")
    y = read_table(state["y"][1], "y")
    parameters = Parameters.restore(state["parameters"] | {"requests": []})  # as the upgrade does
    simulator = restore_simulator(None, state, parameters, x, y, find_sites(x.values))
    state["emulator"]["plain"]["times"] = []  # the one entry that later formats add
    assert_equal(simulator.state(), {"symbolic": state["symbolic"], "emulator": state["emulator"]})


def test_a_plain_f_imports_nothing_heavy():
    script = """
import sys
from rkcal.simulators import binding
assert not {"sklearn", "numba", "pytensor", "pymc"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
