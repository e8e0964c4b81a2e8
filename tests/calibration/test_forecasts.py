"""`compare(leave_out="future")`, against a dense closed form and against refits made by hand."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import rkcal

pytestmark = pytest.mark.filterwarnings("ignore::rkcal.CalibrationWarning")  # of the misfit, which is meant

RNG = np.random.default_rng(0)
T = RNG.permutation(np.linspace(0, 1, 20))
Y = 3 + T + 0.3 * np.sin(6 * T) + RNG.normal(0, 0.1, 20)
RANK = np.argsort(np.argsort(T))
BLOCKS = [(start > RANK, (start <= RANK) & (start + 2 > RANK)) for start in range(10, 20, 2)]
DISTANCE = np.abs(T - T[:, None])
KOH = {"discrepancy": "stationary", "tau": 0.3, "theta": 0.4, "nugget": 1e-10}
PRIOR = 4 * (1 + np.outer(T, T))
DISCREPANCY = 0.09 * np.exp(-((DISTANCE / 0.4) ** 2))
AR = 0.01 * np.exp(-DISTANCE / 0.2)
WIDE = {"a": (0.5, 9), "b": (-0.4, 9)}


def line(t, a, b):
    return a + b * t


def normal_priors():
    return {"a": pm.Normal.dist(0, 2), "b": pm.Normal.dist(0, 2)}


def closed_form(C, y, blocks):
    """Each block's sum of log densities, and each row's mean and sd."""
    mean, sd = np.full((2, len(y)), np.nan)
    for seen, own in blocks:
        gain = np.linalg.solve(C[np.ix_(seen, seen)], C[np.ix_(seen, own)]).T
        mean[own] = gain @ y[seen]
        sd[own] = np.sqrt(np.diag(C[np.ix_(own, own)] - gain @ C[np.ix_(seen, own)]))
    return np.array([stats.norm.logpdf(y, mean, sd)[own].sum() for _, own in blocks]), mean, sd


@pytest.mark.parametrize(
    ("options", "errors"),
    [
        ({"discrepancy": None, "sigma": 0.1}, 0.01 * np.eye(20)),
        (KOH | {"sigma": 0.1}, DISCREPANCY + 0.01 * np.eye(20)),
        (KOH | {"sigma": 0.1, "noise": rkcal.noise.Correlated(0.2)}, DISCREPANCY + AR),
        (KOH | {"noise": rkcal.noise.Known(AR + 0.02)}, DISCREPANCY + AR + 0.02),
    ],
)
def test_a_linear_model_has_the_closed_form(options, errors):
    result = rkcal.Calibration(line, T, Y, normal_priors(), **options).fit()
    row = rkcal.compare({"m": result}, leave_out="future", level=0.8).loc["m"]
    elpd, mean, sd = closed_form(PRIOR + errors, Y, BLOCKS)
    miss, half = np.abs(Y - mean)[RANK >= 10], stats.norm.ppf(0.9) * sd[RANK >= 10]
    expected = {
        "elpd_loo": elpd.sum(),
        "se": elpd.std(ddof=1) * 5**0.5,
        "loo_rmse": np.sqrt(np.mean(miss**2)),
        "coverage": np.mean(miss < half),
        "interval_score": np.mean(2 * half + 10 * np.maximum(miss - half, 0)),
    }
    assert row[list(expected)].to_dict() == pytest.approx(expected, rel=1e-3)


def test_outputs_that_a_known_covariance_ties_together():
    y = np.column_stack([Y, Y[::-1]])
    errors = np.kron(AR, [[1, 0.6], [0.6, 1]])
    model = rkcal.Calibration(
        lambda t, a, b: np.column_stack([line(t, a, b)] * 2),
        T,
        y,
        normal_priors(),
        discrepancy=None,
        noise=rkcal.noise.Known(errors),
    )
    blocks = [(np.repeat(seen, 2), np.repeat(own, 2)) for seen, own in BLOCKS]
    elpd, mean, _ = closed_form(np.kron(PRIOR, np.ones((2, 2))) + errors, y.ravel(), blocks)
    found = model.fit()._leave_one_out("future", 0.9)
    np.testing.assert_allclose(found.elpd, elpd, rtol=1e-3)
    np.testing.assert_allclose(found.mean, mean, rtol=1e-4)


@pytest.mark.slow
def test_a_level_that_starts_late_comes_from_its_population():
    x = pd.DataFrame({"t": T, "rig": np.where(RANK >= 16, "C", np.where(RANK % 2, "A", "B"))})
    eta = normal_priors() | {"a": rkcal.pooled("rig", pm.Normal.dist(0, 2), 0.5)}
    model = rkcal.Calibration(lambda x, a, b: a + b * x["t"], x, Y, eta, discrepancy=None, sigma=0.2)
    same = x["rig"].to_numpy() == x["rig"].to_numpy()[:, None]
    elpd, mean, sd = closed_form(PRIOR + 0.25 * same + 0.04 * np.eye(20), Y, BLOCKS)
    found = model.fit()._leave_one_out("future", 0.9)
    np.testing.assert_allclose(found.elpd, elpd, atol=0.15)
    np.testing.assert_allclose(((found.mean - mean) / sd)[RANK >= 10], 0, atol=0.1)
    np.testing.assert_allclose(((found.upper - found.lower) / (2 * 1.645 * sd))[RANK >= 10], 1, atol=0.1)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"transform": "log", "discrepancy": None},
        *(
            pytest.param(one, marks=pytest.mark.slow)
            for one in (
                {"constraint": "orthogonal"},
                {"constraint": "scaled", "trend": "constant", "beta": (-1, 1)},
                {"noise": "proportional"},
                {"noise": "student"},
                {"noise": "poisson"},
                {"censored": (RANK % 7 == 0).astype(int)},
            )
        ),
    ],
)
def test_forecasts_are_those_of_a_fit_to_the_earlier_rows(options):
    y = np.round(3 * Y) if options.get("noise") == "poisson" else Y

    def fit(rows):
        own = {name: one[rows] if name == "censored" else one for name, one in options.items()}
        return rkcal.Calibration(line, T[rows], y[rows], WIDE, **own).fit()

    found = fit(RANK >= 0)._leave_one_out("future", 0.95)
    for seen, own in BLOCKS[::4]:
        by_hand = fit(seen).predict(T[own], of="observation")
        for name in ("mean", "lower", "upper"):
            np.testing.assert_allclose(
                (getattr(found, name)[own] - by_hand[name]) / by_hand["sd"], 0, atol=0.02
            )


@pytest.mark.parametrize(
    ("options", "y", "log_pdf"),
    [
        ({"transform": "log", "sigma": 0.1}, Y, lambda y, f: stats.lognorm.logpdf(y, 0.1, scale=f)),
        ({"noise": rkcal.noise.StudentT(4), "sigma": 0.2}, Y, lambda y, f: stats.t.logpdf(y, 4, f, 0.2)),
        ({"noise": "poisson"}, np.round(Y), stats.poisson.logpmf),
    ],
)
def test_densities_are_of_y_itself(options, y, log_pdf):
    result = rkcal.Calibration(line, T, y, {"a": (2.999, 3.001), "b": 1.0}, discrepancy=None, **options).fit()
    elpd = rkcal.compare({"m": result}, leave_out="future").loc["m", "elpd_loo"]
    assert elpd == pytest.approx(log_pdf(y, 3 + T)[RANK >= 10].sum(), abs=0.05)


def test_the_last_block_changes_no_forecast():
    first, second = (
        rkcal.Calibration(line, T, y, WIDE).fit()._leave_one_out("future", 0.9)
        for y in (Y, Y + 50 * (RANK >= 18))
    )
    np.testing.assert_array_equal(first.upper, second.upper)
    np.testing.assert_array_equal(first.elpd[:-1], second.elpd[:-1])


def test_refusals():
    def compare(*inputs):
        results = [rkcal.Calibration(None, x, Y, discrepancy=None).fit() for x in inputs]
        return rkcal.compare(dict(enumerate(results)), leave_out="future")

    with pytest.raises(ValueError, match="several columns that could be it: 't', 'u'"):
        compare(pd.DataFrame({"t": T, "u": T**2}))
    with pytest.raises(ValueError, match="has no x"):
        compare(None)
    with pytest.raises(ValueError, match="different times"):
        compare(pd.DataFrame({"t": T}), pd.DataFrame({"u": -T}))
    with pytest.raises(ValueError, match="at 4 times at least"):
        compare(RANK % 3)
    with pytest.raises(ValueError, match=r"category named 'future'.*leave_out=1"):
        compare(pd.DataFrame({"t": T, "future": T > 0.5}))
    assert compare(pd.DataFrame({"future": T}), None)["elpd_diff"].max() == pytest.approx(0, abs=1e-6)


def test_dates_are_the_time_among_other_columns():
    x = pd.DataFrame(
        {"u": T**2, "day": pd.Timestamp("2020-03-01", tz="CET") + pd.to_timedelta(19 - RANK, "D")}
    )
    result = rkcal.Calibration(None, x, Y, discrepancy=None).fit()
    np.testing.assert_array_equal(result._leave_one_out("future", 0.9).scored, RANK < 10)
    assert 10 in [len(line.get_xdata()) for line in rkcal.plot.loo(result, leave_out="future").axes[0].lines]


def test_a_series_keeps_its_whole_table_and_hides_only_y():
    x = pd.DataFrame({"step": np.arange(24.0), "rain": np.random.default_rng(1).exponential(1, 24)})

    def store(x, gain):
        assert len(x) == 24
        return gain * np.cumsum(x["rain"].to_numpy())

    y = store(x, 0.5) + np.append(np.full(4, np.nan), Y - 3.5)
    model = rkcal.Calibration(store, x, y, {"gain": (0, 2)}, series=True)
    found = model.fit()._leave_one_out("future", 0.95)
    by_hand = model.replace(y=np.where(x["step"] < 18, y, np.nan)).fit().predict(of="observation")
    for name in ("mean", "lower", "upper"):
        np.testing.assert_allclose(getattr(found, name)[14:16], by_hand[name][18:20], atol=1e-3)
