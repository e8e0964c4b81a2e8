"""Columns of labels: as they arrive, as f gets them, and in the covariance."""

import datetime
import pickle

import dense
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr

import rkcal
from rkcal import _compat
from rkcal._tables import read_inputs
from rkcal.model import batch
from rkcal.model.covariance import Whitener
from rkcal.model.discrepancy import ProcessCovariance

LEVEL = np.tile([2, 0, 1], 4)
T = np.repeat([0.5, 1.0, 2.5, 3.0], 3)
Y = (1 + LEVEL) * T + np.random.default_rng(0).normal(0, 0.1, 12)
RIGS = ["rig 2", "rig 10", "штатив $3/[a]"]
DAYS = [datetime.date(2024, 5, day) for day in (1, 2, 30)]
SLOPES = {"slope": (0, 5)}


def spread(labels):
    return [labels[i] for i in LEVEL]


def in_pandas(labels, dtype=None):
    return pd.DataFrame({"t": T, "rig": pd.Series(spread(labels), dtype=dtype)})


def in_polars(labels, dtype=None):
    return pl.DataFrame({"t": T, "rig": pl.Series(spread(labels), dtype=dtype)})


def line(x, slope):
    return slope * np.asarray(x["t"])


# Each has x, its labels in the order of LEVEL, and whether they count as labels unless `per` names them.
FRAMES = {
    "object": (in_pandas(RIGS, object), RIGS, True),
    "str": (in_pandas(RIGS), RIGS, True),
    "string": (in_pandas(RIGS, "string"), RIGS, True),
    "category": (in_pandas(RIGS, "category"), RIGS, True),
    "ordered, one unused": (in_pandas(RIGS, pd.CategoricalDtype(["none", *RIGS[::-1]], True)), RIGS, True),
    "category of numbers": (in_pandas([7, 3, 5], "category"), [7, 3, 5], True),
    "intervals": (
        pd.DataFrame({"t": T, "rig": pd.cut(LEVEL, [-1, 0, 1, 2])}),
        list(pd.interval_range(-1, 2)),
        True,
    ),
    "polars text": (in_polars(RIGS), RIGS, True),
    "polars categorical": (in_polars(RIGS, pl.Categorical), RIGS, True),
    "polars enum": (in_polars(RIGS, pl.Enum(["none", *RIGS[::-1]])), RIGS, True),
    "dict of lists": ({"t": list(T), "rig": spread(RIGS)}, RIGS, True),
    "dict of arrays": ({"t": T, "rig": np.array(spread(RIGS))}, RIGS, True),
    "xarray": (xr.Dataset({"t": ("row", T), "rig": ("row", spread(RIGS))}), RIGS, True),
    "nearly numbers": (in_pandas(["1_2", "3a", "a/b"]), ["1_2", "3a", "a/b"], True),
    "prices": (in_pandas(["$5", "$10", "$20"]), ["$5", "$10", "$20"], False),
    "integers": (in_pandas([30, 4, 100]), [30, 4, 100], False),
    "long integers": (in_pandas([2**60, 2**60 + 1, 2**60 + 2]), [2**60, 2**60 + 1, 2**60 + 2], False),
    "floats": (in_pandas([0.1, 1e-9, 2e-9]), [0.1, 1e-9, 2e-9], False),
    "numbers as text": (in_pandas(["01", "1", "2"]), ["01", "1", "2"], False),
    "dates": (in_pandas(DAYS), DAYS, False),
    "times": (in_pandas(pd.to_datetime(DAYS, utc=True)), list(pd.to_datetime(DAYS, utc=True)), False),
    "polars integers": (in_polars([30, 4, 100]), [30, 4, 100], False),
    "polars dates": (in_polars(DAYS), DAYS, False),
}


def on_rows(model, eta):
    problem = model._problem
    return problem.response.values(np.asarray(eta, float))[problem.sites.of_row]


@pytest.mark.parametrize("name", FRAMES)
def test_f_gets_each_level_alone_in_the_users_type(name):
    x, labels, _ = FRAMES[name]
    calls = []

    def one_rig(rows, slope):
        calls.append((rows["rig"], slope))
        return line(rows, slope)

    model = rkcal.Calibration(one_rig, x, Y, {"slope": rkcal.per("rig", (0, 5))})
    order = model._problem.x.categories[1].labels
    calls.clear()
    np.testing.assert_allclose(on_rows(model, [1 + labels.index(one) for one in order]), (1 + LEVEL) * T)
    assert len(calls) == 3
    for column, slope in calls:
        assert np.ndim(slope) == 0
        assert column.to_list() == [labels[int(slope) - 1]] * 4
        assert type(column.to_list()[0]) is type(labels[0])
        if isinstance(x, pl.DataFrame) or (isinstance(x["rig"], pd.Series) and x["rig"].dtype == "category"):
            assert column.dtype == x["rig"].dtype
    table = pickle.loads(pickle.dumps(model._problem.x))
    np.testing.assert_array_equal(table.matching(x), table.values)


@pytest.mark.parametrize("name", [name for name, (*_, natural) in FRAMES.items() if natural])
def test_labels_need_no_declaring(name):
    x, labels, _ = FRAMES[name]
    model = rkcal.Calibration(
        lambda x, slope: line(x, slope) + [labels.index(one) for one in x["rig"]], x, Y, SLOPES
    )
    np.testing.assert_allclose(on_rows(model, [2]), 2 * T + LEVEL)
    assert model._problem.sites.categorical.tolist() == [False, True]


def test_arrow_strings_are_labels():
    pytest.importorskip("pyarrow")
    assert read_inputs(in_pandas(RIGS, "string[pyarrow]"), "x").categories[1].labels == tuple(RIGS)


@pytest.mark.parametrize("form", [list, np.array, lambda rows: np.array(rows, object)])
def test_rows_of_a_number_and_a_label(form):
    x = form(list(zip(T.tolist(), spread(RIGS), strict=True)))
    model = rkcal.Calibration(lambda x, slope: slope * x[:, 0] + (x[:, 1] == RIGS[1]), x, Y, SLOPES)
    np.testing.assert_allclose(on_rows(model, [2]), 2 * T + (LEVEL == 1))
    assert model._problem.x.matching([2.0, RIGS[1]]).tolist() == [[2, 1]]


@pytest.mark.parametrize("form", [list, np.array, pd.Series, pd.Categorical, pl.Series, xr.DataArray])
def test_labels_alone(form):
    model = rkcal.Calibration(lambda x, slope: slope * (x == RIGS[1]), form(spread(RIGS)), Y, SLOPES)
    np.testing.assert_allclose(on_rows(model, [2]), 2 * (LEVEL == 1))


SWITCH = [False, True, True]


@pytest.mark.parametrize(
    "x", [in_pandas(SWITCH), in_pandas(SWITCH, "boolean"), in_pandas(SWITCH, object), in_polars(SWITCH)]
)
def test_booleans_come_as_booleans(x):
    model = rkcal.Calibration(lambda x, slope: line(x, slope) + np.asarray(~x["rig"]), x, Y, SLOPES)
    np.testing.assert_allclose(on_rows(model, [2]), 2 * T + (LEVEL == 0))


def test_f_has_values_between_false_and_true():
    model = rkcal.Calibration(lambda x, slope: slope * x["rig"], in_pandas(SWITCH), Y, SLOPES)
    assert model._problem.simulator.at(np.array([[1, 0.25]])).values(np.array([2.0])) == [0.5]


def filled(x, slope):
    return np.full_like(np.asarray(x["rig"]), slope)


@pytest.mark.parametrize(
    "f",
    [
        lambda x, slope: slope * (x["rig"] - x["rig"] / 2),
        lambda x, slope: slope * (1 + x["rig"]) ** -2,
        filled,
    ],
)
@pytest.mark.parametrize(
    "x", [in_pandas(SWITCH), in_pandas([7, 3, 5], "category"), in_pandas(["7", "3", "5.5"])]
)
def test_an_f_that_computes_with_the_column_gets_floats(f, x):
    model = rkcal.Calibration(f, x, Y, {"slope": (0, 2)})  # whose median no type would change
    np.testing.assert_allclose(on_rows(model, [1.5]), f(x.astype(float), 1.5))


def test_booleans_that_f_adds_are_added_as_numbers():
    with pytest.warns(rkcal.CalibrationWarning, match="it gets floats"):
        model = rkcal.Calibration(
            lambda x, slope: slope * (x["rig"] + x["rig"]), in_pandas(SWITCH), Y, SLOPES
        )
    np.testing.assert_allclose(on_rows(model, [1.5]), 3 * (LEVEL > 0))


def test_a_levels_value_is_not_cut_to_the_type_of_its_label():
    model = rkcal.Calibration(filled, in_pandas([3, 5, 7]), Y, {"slope": rkcal.per("rig", (0, 2))})
    np.testing.assert_allclose(on_rows(model, [0.5, 1.5, 2.5]), 0.5 + LEVEL)


def test_values_that_pandas_sorted_by_their_labels_find_their_rows():
    def f(x, slope):
        return slope * x.assign(y=x["t"] + x["rig"].str.len()).groupby(["rig", "t"])["y"].mean()

    model = rkcal.Calibration(f, in_pandas(RIGS), Y, SLOPES)
    np.testing.assert_allclose(on_rows(model, [1]), T + spread([len(one) for one in RIGS]))


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["1,5", "2,5", "3,5"], "seems to hold numbers, but has '3,5' in row 0"),
        (["n/a", "1", "2"], "'n/a' in row 1"),
        ([1.0, "<0.5", 2.0], "'<0.5' in row 2"),
        (["$5", "$10", "$20"], r"'\$20' in row 0.*astype\('category'\)"),
        (["5 mg", "10 mg", "20 mg"], "seems to hold numbers"),
        (["a", None, "b"], "a missing label in rows 2, 5.* of column 'rig'"),
        (["a", " ", "b"], "a missing label"),
        ([True, None, False], "a missing label"),
        (["a", "A", "b"], "'a' and 'A', which differ only in case"),
        (["a", "a ", "b"], "'a' and 'a '"),
    ],
)
def test_doubtful_labels_are_refused(labels, message):
    with pytest.raises(ValueError, match=message):
        rkcal.Calibration(line, in_pandas(labels), Y, SLOPES)


def test_too_few_or_too_many_levels_are_refused():
    with pytest.raises(ValueError, match="only one level, 'a'"):
        rkcal.Calibration(line, in_pandas("aaa"), Y, {"slope": rkcal.pooled("rig", (0, 5))})
    x = pd.DataFrame({"t": T, "rig": list("abcdefghijkl")})
    with pytest.raises(ValueError, match="'rig' of x every row has a level of its own"):
        rkcal.Calibration(line, x, Y, SLOPES)
    rkcal.Calibration(line, x, Y, SLOPES, discrepancy_inputs="t")


def test_new_labels_are_of_the_same_kind_as_the_old():
    table = read_inputs(in_pandas([3, 5, 7]), "x", ["rig"])
    assert repr(table.matched(np.array([[1.0, 4.0]])).categories[1].labels) == "(3, 4, 5, 7)"
    with pytest.raises(ValueError, match=r"'new' in row 0.*another number"):
        table.matched({"t": 1, "rig": "new"})
    with pytest.raises(ValueError, match="differ only in case"):
        read_inputs(in_pandas(RIGS), "x").matched({"t": 1, "rig": "Rig 2"})


def dense_discrepancy(theta, inputs, rational):
    """On the rows, at unit amplitude. The corners of a simplex are all at a distance of one."""
    columns = {"t": T[:, None], "rig": np.eye(3)[LEVEL] / 2**0.5}
    points = np.hstack([columns[name] / length for name, length in zip(inputs, theta, strict=True)])
    return dense.rows_covariance(points, [], 1.0, 1.0, rational=rational)


@pytest.mark.parametrize("inputs", [["t", "rig"], ["t"], ["rig"]])
@pytest.mark.parametrize("discrepancy", ["rational", "stationary"])
def test_the_covariance_matches_the_dense_formula_everywhere(monkeypatch, discrepancy, inputs):
    model = rkcal.Calibration(
        line, in_pandas(RIGS), Y, SLOPES, discrepancy=discrepancy, discrepancy_inputs=inputs
    )
    problem, rational = model._problem, discrepancy == "rational"
    theta, own = np.array([0.9, 1.4])[: len(inputs)], problem.layout.outputs[0]
    v = problem.start.copy()
    v[0], v[own.theta], v[own.tau], v[own.noise] = 2, theta, 0.7, 0.2
    expected = dense.log_normal(
        Y - 2 * T, 0.49 * dense_discrepancy(theta, inputs, rational) + 0.04 * np.eye(12)
    )
    residual, constant = problem.residual(v, problem.f(v)), 6 * np.log(2 * np.pi)

    plain = Whitener.at(problem, v)
    assert plain.log_normaliser - plain.squares(residual) / 2 - constant == pytest.approx(expected)
    for compiled in (True, False):
        monkeypatch.setattr(batch, "is_compilable", lambda _, compiled=compiled: compiled)
        many = batch.WhitenerBatch(problem, v[None], problem.f_covariance, cores=1)
        squares = np.sum(many(residual[None, None]) ** 2)
        assert many.log_normaliser[0] - squares / 2 - constant == pytest.approx(expected)

    graph = pm.model.transform.conditioning.remove_value_transforms(model.to_pymc())
    point = {"eta": v[:1], "theta": theta, "tau": 0.7, "sigma": 0.2}
    logp = _compat.interpreted(graph.value_vars, [graph.datalogp])
    assert logp(*(point[one.name] for one in graph.value_vars))[0] == pytest.approx(expected)

    bar, by_site = np.cov(np.random.default_rng(0).standard_normal((12, 5))), problem.sites.of_row.argsort()
    slope = dense.gradient(
        lambda logs: np.sum(bar * dense_discrepancy(np.exp(logs), inputs, rational)), np.log(theta)
    )
    found = ProcessCovariance(problem.processes[0], theta / problem.sites.span)
    np.testing.assert_allclose(found.pullback(bar[np.ix_(by_site, by_site)]), slope, rtol=1e-5, atol=1e-7)


def test_correlated_noise_is_independent_between_levels():
    noise = rkcal.noise.Correlated(length=2.0)
    problem = rkcal.Calibration(line, in_pandas(RIGS), Y, SLOPES, discrepancy=None, noise=noise)._problem
    found = np.asarray(problem.noises[0].working_form(np.array([0.3, 2.0])).covariance)
    expected = 0.09 * np.exp(-np.abs(T[:, None] - T) / 2) * (LEVEL[:, None] == LEVEL)
    np.testing.assert_allclose(found[np.ix_(problem.sites.of_row, problem.sites.of_row)], expected)


def test_a_linear_trend_has_an_offset_for_each_level_but_the_first():
    basis = np.column_stack([np.ones(12), T, LEVEL == 1, LEVEL == 2])
    y = basis @ [1, 2, 3, 4] + np.random.default_rng(0).normal(0, 0.1, 12)
    table = rkcal.Calibration(None, in_pandas(RIGS), y, discrepancy=None, trend="linear").fit().summary()
    rows = ["beta[intercept]", "beta[t]", f"beta[rig[{RIGS[1]}]]", f"beta[rig[{RIGS[2]}]]"]
    np.testing.assert_allclose(table.loc[rows, "mean"], np.linalg.lstsq(basis, y)[0], rtol=1e-5)
