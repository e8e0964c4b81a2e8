import matplotlib.pyplot as plt
import numpy as np
import pytest

import rkcal
from rkcal import plot
from rkcal.plot.placement import _pairs

TIME = np.linspace(0.1, 3, 12)
Y = 3 * np.exp(-TIME) + np.random.default_rng(0).normal(0, 0.03, 12)


def decay(time, size, rate):
    return np.exp(-rate * time) * (size if size < 5 else np.nan)


def model_of(**priors):
    return rkcal.Calibration(decay, TIME, Y, priors, discrepancy=None, sigma=0.03)


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def emulator():
    with pytest.warns(rkcal.CalibrationWarning, match="fail"):
        return model_of(size=(1, 6), rate=(0.2, 3)).emulate(30, random_seed=1)


def test_every_run_is_drawn_with_its_error(emulator):
    whole, close_up, errors, _ = plot.runs(emulator).axes
    table = emulator.runs
    sound, predicted = table[~table["failed"]], table.dropna()
    np.testing.assert_array_equal(whole.collections[0].get_offsets(), sound[["size", "rate"]])
    np.testing.assert_array_equal(whole.lines[1].get_xydata(), table[table["failed"]][["size", "rate"]])
    assert len(np.unique(whole.collections[0].get_facecolors(), axis=0)) == sound["batch"].nunique()
    assert np.ptp(close_up.get_xlim()) < np.ptp(whole.get_xlim()) / 4
    np.testing.assert_array_equal(errors.collections[1].get_offsets()[:, 1], predicted["error"])
    np.testing.assert_array_equal(errors.lines[0].get_ydata(), predicted["expected_error"])


def test_a_loaded_result_with_its_parameters_in_another_order(emulator, tmp_path):
    result = model_of(rate=(0.2, 3), size=(1, 6)).replace(f=emulator).fit()
    result.save(tmp_path / "result.nc")
    close_up = plot.runs(rkcal.load(tmp_path / "result.nc")).axes[1]
    assert (close_up.get_xlabel(), close_up.get_ylabel()) == ("size", "rate")
    centre = close_up.lines[0].get_xydata().mean(axis=0)
    np.testing.assert_allclose(centre, result.eta[["size", "rate"]], atol=0.01)


def test_a_lone_parameter_is_drawn_against_the_batch():
    emulator = model_of(size=3, rate=(0.2, 3)).emulate(12, random_seed=1)
    whole = plot.runs(emulator).axes[0]
    assert whole.get_xlabel() == "rate"
    np.testing.assert_array_equal(whole.collections[0].get_offsets(), emulator.runs[["rate", "batch"]])


def test_many_parameters_are_paired_by_their_correlation():
    draws = np.random.default_rng(0).normal(size=(200, 7))
    draws[:, [6, 4, 3]] -= 3 * draws[:, [0, 1, 2]]
    pairs = _pairs(draws)
    assert len(pairs) == 4
    assert {(0, 6), (1, 4), (2, 3)} < set(pairs)
    assert any(5 in pair for pair in pairs)


def test_anything_else_is_refused():
    priors = {"size": (1, 4), "rate": (0.2, 3)}
    with pytest.raises(ValueError, match=r"rkcal\.plot\.loo"):
        plot.runs(rkcal.Emulator.from_simulator(decay, TIME, priors, 12, random_seed=1))
    with pytest.raises(ValueError, match="no placed runs"):
        plot.runs(model_of(**priors).fit())
    with pytest.raises(TypeError, match="emulate"):
        plot.runs(model_of(**priors))
