"""Published analyses whose noise is not plain, and noise that is a share of the signal."""

import numpy as np
import pandas as pd
import problems
import pymc as pm
import pytest
from problems import QUIET
from scipy import integrate

import rkcal

T = np.linspace(0, 8, 30)


def relative_errors(seed, unit=1.0):
    y = unit * problems.decay(T, 100, 0.8) * np.exp(np.random.default_rng(seed).normal(0, 0.1, 30))
    return rkcal.Calibration(problems.decay, T, y, {"a": (unit, 200 * unit), "k": (0.05, 3)})


@pytest.mark.slow
def test_on_logs_the_interval_covers_the_truth():
    with problems.unchecked():
        rows = [
            relative_errors(seed).replace(transform="log").fit().summary().loc["eta[k]"] for seed in range(40)
        ]
    assert sum(row["lower"] < 0.8 < row["upper"] for row in rows) >= 35


def test_compare_prefers_logs_by_the_same_margin_in_any_units():
    margins = []
    for unit in (1e-6, 1.0, 1e6):
        model = relative_errors(3, unit)
        with problems.unchecked():
            table = rkcal.compare({"plain": model.fit(), "log": model.replace(transform="log").fit()})
        margins.append(table.loc["plain", "elpd_diff"])
    assert margins[1] > 20
    np.testing.assert_allclose(margins, margins[1], rtol=0.01)


def magnitudes(z, M, matter):
    nodes, weights = np.polynomial.legendre.leggauss(16)
    along = np.outer(z, (nodes + 1) / 2)
    distance = z * ((matter * (1 + along) ** 3 + 1 - matter) ** -0.5 @ weights) / 2
    return M + 5 * np.log10((1 + z) * distance)


def supernovae(folder, **options):
    data = pd.read_csv(folder / "pantheon_binned.csv")
    covariance = np.loadtxt(folder / "pantheon_binned_sys.csv", delimiter=",") + np.diag(data["dmb"] ** 2)
    eta, noise = {"M": (23, 25), "matter": (0, 1)}, rkcal.noise.Known(covariance)
    return rkcal.Calibration(magnitudes, data["z"].to_numpy(), data["mb"], eta, noise=noise, **options)


def test_the_supernovae_give_the_published_density_of_matter(shared):
    """Scolnic and others (2018), in 40 bins."""
    row = supernovae(shared / "data", discrepancy=None).sample(**QUIET).summary().loc["eta[matter]"]
    np.testing.assert_allclose(row[["mean", "lower", "upper"]], [0.296, 0.254, 0.339], atol=0.004)


def pelts(year, alpha, beta, gamma, delta, hares, lynxes):
    def rates(state, _):
        hare, lynx = state
        return (alpha - beta * lynx) * hare, (delta * hare - gamma) * lynx

    solved = integrate.odeint(rates, [hares, lynxes], np.append(1900, year), rtol=1e-6, atol=1e-6)[1:]
    return {"hare": solved[:, 0], "lynx": solved[:, 1]}


def lynx_and_hare(folder, **options):
    data = pd.read_csv(folder / "lynx_hare.csv")
    rate, coupling = (pm.TruncatedNormal.dist(mean, sd, lower=0) for mean, sd in [(1, 0.5), (0.05, 0.05)])
    start = pm.LogNormal.dist(np.log(10), 1)
    eta = {"alpha": rate, "beta": coupling, "gamma": rate, "delta": coupling, "hares": start, "lynxes": start}
    x, y = data.iloc[:, 0].to_numpy(), data[["hare", "lynx"]]
    return rkcal.Calibration(pelts, x, y, eta, transform="log", sigma=pm.LogNormal.dist(-1, 1), **options)


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::scipy.integrate.ODEintWarning", "ignore:The residuals of .* are autocorrelated"
)
@pytest.mark.parametrize("seed", range(5))
def test_lynx_and_hare_give_the_published_means(shared, seed):
    """Carpenter's model of the Hudson's Bay Company's pelts, as posteriordb has it."""
    table = (
        lynx_and_hare(shared / "data", discrepancy=None).sample(random_seed=seed, progressbar=False).summary()
    )
    published = [0.547, 0.0277, 0.800, 0.0241, 34.0, 5.94, 0.248, 0.251]
    assert np.all(np.abs(table["mean"] - published) < 0.2 * table["sd"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::scipy.integrate.ODEintWarning")
@pytest.mark.parametrize("seed", range(5))
def test_lynx_and_hare_converge_with_a_discrepancy(shared, seed):
    assert "Converged" in repr(lynx_and_hare(shared / "data").sample(random_seed=seed, progressbar=False))


@pytest.mark.parametrize("slip", ["error of log y", "give -1 there"])
def test_a_natural_slip_is_pointed_out(slip):
    model = relative_errors(0).replace(transform="log", discrepancy=None)
    y = model._problem.y.values[:, 0]
    changes = {"sigma": 0.1 * y} if "log" in slip else {"y": np.maximum(y, 4), "censored": 1 * (y < 4)}
    with pytest.warns(rkcal.CalibrationWarning) as caught:
        model.replace(**changes).fit()
    assert any(slip in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"noise": np.eye(30)}, r"Known\(matrix\)"),
        ({"sigma": np.eye(30)}, "goes in noise=rkcal.noise.Known"),
        ({"noise": rkcal.noise.StudentT}, r"StudentT\(...\)"),
        ({"y": np.where(T > 6, np.nan, 1 + T), "censored": -1 * (T > 6)}, "Give the limit itself"),
    ],
)
def test_a_natural_mistake_gets_its_remedy(changes, words):
    with pytest.raises((TypeError, ValueError), match=words):
        relative_errors(0).replace(**changes)
