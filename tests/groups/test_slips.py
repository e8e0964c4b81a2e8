"""Mistakes that are easily made with grouped data, and what the printouts must say."""

import datetime

import numpy as np
import pandas as pd
import pytest

import rkcal
from rkcal._tables import read_inputs
from rkcal.samplers.convergence import Convergence

X = pd.DataFrame({"lot": np.repeat(["Lot 2", "Lot 10", "Lot 7"], 4), "t": np.tile([1.0, 2, 3, 4], 3)})
Y = (np.repeat([1.0, 1.2, 0.9], 4) * X["t"] + np.random.default_rng(0).normal(0, 0.05, 12)).rename("height")
WEEKS = list(pd.date_range("2025-03-01", periods=3, freq="7D"))


def line(x, slope):
    return slope * x["t"]


def model(x=X, column="lot", **options):
    return rkcal.Calibration(line, x, Y, {"slope": rkcal.pooled(column, (0, 3), spread=0.2)}, **options)


@pytest.fixture(scope="module")
def result():
    return model().fit()


def extended(known, label):
    return (
        read_inputs(pd.DataFrame({"g": known}), "x", ["g"])
        .matched(pd.DataFrame({"g": [label]}))
        .categories[0]
    )


@pytest.mark.parametrize(
    ("known", "label", "message"),
    [
        *(
            (["Lot 2", "Lot 10"], slip, "looks like their level 'Lot 2'")
            for slip in ["Lot2", "Lot 02", "lot_2", "Lot-2."]
        ),
        (["Lot 2", "Lot 10"], 2, "a number, but each level in the data is text"),
        (WEEKS, "08/03/2025", "text, but each level in the data is a date"),
        ([day.date() for day in WEEKS], WEEKS[0], "looks like their level"),
    ],
)
def test_a_slip_of_a_known_label_is_refused(known, label, message):
    with pytest.raises(ValueError, match=message):
        extended(known, label)


@pytest.mark.parametrize(
    ("known", "label"),
    [
        (["Lot 2", "Lot 10"], "Lot 20"),
        (["p1-12", "p2-1"], "p11-2"),
        (["v1.5", "v2"], "v1.05"),
        (["A+", "B"], "B-"),
        (["A", "A'"], "A''"),
        (WEEKS, datetime.date(2025, 4, 1)),
        (pd.Categorical(["a b", "c"], ["a b", "ab", "c"]), "ab"),
    ],
)
def test_other_labels_are_new_levels(known, label):
    assert len(extended(known, label)) == len(known) + 1


def test_new_levels_are_marked_if_there_are_any(result):
    new = pd.DataFrame({"lot": ["Lot 3", "Lot 2", "Lot 3"], "t": 2.0})
    for found in (result.predict(new), result.draw(new, size=3)):
        assert found["new_level"].values.tolist() == [True, False, True]
    assert "new_level" not in result.predict(new.iloc[[1]]).coords


def test_y_among_the_inputs_of_the_discrepancy_is_warned_of():
    whole = X.assign(height=Y)
    with pytest.warns(rkcal.CalibrationWarning, match="column 'height' of x, which is identical to y"):
        model(whole)
    model(whole, discrepancy_inputs="t")
    model(whole, discrepancy=None)


def test_the_printout_has_a_fixed_spreads_scale_and_a_categorys_theta(result):
    lines = [line.split() for line in str(result).splitlines()]
    assert "on the logit scale; fixed" in str(result)
    assert ["lot", f"{result.summary().loc['theta[lot]', 'mean']:.3g}"] in lines


def test_what_is_no_columns_name_is_refused():
    with pytest.raises(TypeError, match="name of a column of x, such as 'lot', and not"):
        rkcal.pooled(X["lot"], (0, 1))
    with pytest.raises(TypeError, match="no nested or crossed levels"):
        rkcal.pooled(["lot", "t"], (0, 1))
    with pytest.raises(TypeError, match="column first"):
        rkcal.per((0, 1), "lot")
    with pytest.raises(ValueError, match="reset_index"):
        rkcal.Calibration(line, X.set_index("lot"), Y.to_numpy(), {"slope": rkcal.per("lot", (0, 3))})


@pytest.mark.parametrize(
    ("bulk", "tail", "words"), [(575, 324, "(tail ESS down to 324"), (300, 350, "(ESS down to 300")]
)
def test_a_warning_names_the_ess_that_is_too_low(bulk, tail, words):
    table = pd.DataFrame({"r_hat": [1.0], "ess": [bulk]}, index=["tau"])
    (note,) = Convergence(table, pd.Series({"tau": tail}), 4, 0).notes(False, 0.9)
    assert words in note
