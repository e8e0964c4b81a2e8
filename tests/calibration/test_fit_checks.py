"""Every result tests its own residuals."""

import dense
import numpy as np
import pandas as pd
import problems
import pytest
from scipy import stats

import rkcal
from examples import residual_checks
from rkcal.results import significance
from rkcal.results.residuals import Regression, residuals_of

T = np.linspace(1, 10, 40)
NOISE = np.random.default_rng(5).normal(0, 0.1, 40)


def line(y, x=T, **options):
    return rkcal.Calibration(problems.line, x, y, (0, 5), **{"discrepancy": None} | options)


def notes(model):
    with problems.unchecked():
        return model.fit()._posterior.notes


def bumped(rows, size=2.0):
    y = 2 * T + NOISE
    y[rows] += size
    return y


def test_residuals_are_those_of_refits_without_the_row():
    t, y = problems.decay_data()
    errors = np.linspace(0.03, 0.1, 24)
    model = rkcal.Calibration(
        lambda t, a: a * np.exp(-t), t, y, {"a": (-50, 50)}, trend="constant", theta=1, tau=0.2, sigma=errors
    )
    basis = np.column_stack([np.exp(-t), np.ones(24)])
    C = dense.rows_covariance(t, [], 1, 0.2) + np.diag(errors**2) + 1e5 * basis @ basis.T
    found = residuals_of(model.fit()._posterior)
    for i in np.delete(np.arange(24), 5):
        for residuals, out in [(found, [i]), (found.without(5), sorted([i, 5]))]:
            mean, covariance = dense.conditional(C, np.delete(np.arange(24), out), np.delete(y, out))
            own = out.index(i)
            assert residuals.predicted[i] == pytest.approx(mean[own], abs=1e-5)
            assert residuals.sd[i] == pytest.approx(covariance[own, own] ** 0.5, rel=1e-4)
    assert found.white @ found.white == pytest.approx(y @ np.linalg.solve(C, y), rel=1e-4)


@pytest.mark.parametrize("n", [9, 40])
def test_p_values_are_uniform_or_cautious(n):
    rng, x = np.random.default_rng(0), np.linspace(0, 1, n)
    basis = np.linalg.qr(np.vander(x, 3))[0]
    samples = [Regression.of(noise, basis) for noise in rng.standard_normal((2000, n))]
    serial = np.array([significance.autocorrelation(one, np.arange(n)).p_value for one in samples])
    uneven = np.array([significance.spread(one, x).p_value for one in samples])
    assert stats.kstest(serial, "uniform").statistic < 0.04
    for level in (0.0025, 0.05):
        most = stats.binom.ppf(0.999, 2000, level)
        assert np.sum(serial < level) <= most
        assert np.sum(uneven < level) <= most


@pytest.mark.parametrize(
    ("fault", "least", "most"),
    [("right", 0, 0.03), ("outlier of 9σ", 0.85, 1), ("10% noise", 0.85, 1), ("AR(1)", 0.85, 1)],
)
def test_rates_of_warnings(fault, least, most):
    cases = [case for case in residual_checks.all_cases(12) if case.fault == fault]
    distinct = [case._replace(seed=seed) for seed, case in enumerate(cases)]
    assert least <= np.mean([bool(residual_checks.warnings_of(case)) for case in distinct]) <= most


@pytest.mark.parametrize("discrepancy", [None, "rational"])
@pytest.mark.parametrize("sigma", [None, 0.1])
def test_outliers_that_hide_each_other_are_named_by_label(discrepancy, sigma):
    y = pd.Series(bumped([4, 20, 31]), index=[f"run {i}" for i in range(40)])
    (note,) = notes(line(y, discrepancy=discrepancy, sigma=sigma))
    assert sorted(note.partition("in rows ")[2].partition(":")[0].split(", ")) == [
        "run 20",
        "run 31",
        "run 4",
    ]


def test_an_outlier_is_found_in_its_own_output_among_gaps():
    y = pd.DataFrame({"up": 2 * T + NOISE[::-1], "down": -bumped([25])})
    y.loc[[1, 7, 8], "down"] = np.nan
    (note,) = notes(rkcal.Calibration(lambda t, a: {"up": a * t, "down": -a * t}, T, y, (0, 5)))
    assert "outlier in row 25 of down" in note


def test_a_sampled_result_warns_prints_and_stores(tmp_path):
    with pytest.warns(rkcal.CalibrationWarning, match="outlier in row 12"):
        result = line(bumped([12])).sample(**problems.QUIET)
    result.save(tmp_path / "result.nc")
    assert "outlier" in repr(rkcal.load(tmp_path / "result.nc", f=problems.line))


def test_misfit_gives_the_chi_squared_of_least_squares():
    y = 2 * T + NOISE
    chi_squared = np.linalg.lstsq(T[:, None], y)[1][0] / 0.02**2
    (note,) = notes(line(y, sigma=0.02))
    assert f"χ² = {chi_squared:,.0f} on 39 degrees" in note
    assert "the prior of sigma allows" in notes(line(y, sigma=(0.001, 0.02)))[-1]


def test_spread_that_shrinks():
    assert "shrinks with the prediction" in notes(line(2 * T + 10 * NOISE / T**2))[0]


def test_drift_shows_in_the_rows_own_order():
    x = np.random.default_rng(0).permutation(np.repeat(T[::2], 2))
    (note,) = notes(line(2 * x + NOISE + np.linspace(-0.4, 0.4, 40), x))
    assert "in the order of the rows" in note


def test_a_missed_shape_is_not_taken_for_drift():
    x = np.repeat(T[::2], 2)
    (note,) = notes(line(2 * x + np.sin(x) + NOISE, x))
    assert "autocorrelated along x" in note


def test_a_generous_sigma_is_no_fault_but_a_rigid_discrepancy_is():
    y = 2 * T + 3 * np.sin(T) + NOISE
    assert not notes(line(y, discrepancy="rational", sigma=0.5))
    assert any("autocorrelated" in note for note in notes(line(y, discrepancy="rational", sigma=1, theta=20)))


def test_an_outlier_among_exact_rows_is_measured_in_the_given_sigma():
    y = 2 * T
    y[0] += 1.5
    (note,) = notes(line(y, sigma=0.1))
    assert "row 0: it lies 15 standard deviations" in note


def test_what_is_no_fault():
    x = np.repeat([1.0, 2, 3, 4], 10)
    assert not notes(line(np.sort(2 * x + NOISE), x))  # replicates sorted by value
    assert not notes(line(2 * T + 1e-6 * np.sin(T), sigma=0.1))  # a pattern far below the noise
    assert not notes(line(bumped([3]), sigma=3))  # an outlier within the noise
    assert not notes(line(2 * T + np.sin(T), sigma=0, discrepancy="rational"))
    assert not notes(line([2.1], [1.0], sigma=0.1))
    assert not notes(line([2.1, 3.9], [1.0, 2.0], sigma=0.1))


def test_a_slight_effect_is_called_slight():
    x = np.linspace(1, 2, 50_000)
    (note,) = notes(line(2 * x + np.random.default_rng(1).normal(0, 1.04, len(x)), x, sigma=1))
    assert "slight" in note


@pytest.mark.parametrize("error", [0, 1e-8])
def test_rows_without_an_error_are_named(error):
    errors = np.full(40, 0.1)
    errors[[6, 30]] = error
    assert any("next to it, in rows 6, 30." in note for note in notes(line(2 * T + NOISE, sigma=errors)))


def test_compare_survives_tied_weights_and_few_draws():
    steps = rkcal.Calibration(
        lambda t, a: np.round(a, 2) * t, T, 2.005 * T + NOISE, (1, 3), discrepancy=None, sigma=0.15
    )
    results = {"steps": problems.brief(steps, 200), "short": problems.brief(line(2.005 * T + NOISE), 5)}
    with pytest.warns(rkcal.CalibrationWarning, match="Pareto k"):
        table = rkcal.compare(results)
    assert np.isfinite(table[["elpd_loo", "se", "loo_rmse"]]).all(axis=None)
    assert table["note"].str.contains("too few distinct draws").all()


def test_compare_follows_arviz_in_its_limit_and_standard_error():
    from rkcal.results.leave_one_out import reliable_k

    assert [reliable_k(100), reliable_k(4000)] == [0.5, 0.7]
    result = line(2 * T + NOISE).fit()
    terms = result._leave_one_out("row", 0.95).elpd
    assert rkcal.compare({"a": result}).loc["a", "se"] == pytest.approx(40 * stats.sem(terms))
