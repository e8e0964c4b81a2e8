"""Each noise with the rational discrepancy, against a quadrature that shares no code with rkcal."""

from typing import NamedTuple

import dense
import numpy as np
import problems
import pytest
from problems import QUIET
from scipy import special, stats

import rkcal
from rkcal import noise

SITES = np.linspace(0.1, 2, 7)
T = np.sort(np.append(SITES, SITES[[1, 4, 4]]))  # with replicates
PRIOR, THETA = (0.1, 2.5), 0.8
GRID = np.linspace(*PRIOR, 161)
SCALES = {
    None: (lambda y: y, lambda z: z),
    "log": (np.log, np.exp),
    "sqrt": (np.sqrt, np.square),
    "logit": (special.logit, special.expit),
}


class Case(NamedTuple):
    options: dict
    log_rows: object  # of g(y) or the counts, given g(reality) and f, with the rows last
    draw: object  # the same, from those and a generator
    tau: float = 0.05
    height: float = 0.9
    t: object = T
    limit: float = -np.inf  # below which readings are censored

    @property
    def scale(self):
        return SCALES["log" if self.counts else self.options.get("transform")]

    @property
    def counts(self):
        return isinstance(self.options.get("noise"), noise.Poisson)

    def f(self, t, k):
        return self.height * np.exp(-k * t)

    def data(self):
        rng, f = np.random.default_rng(1), self.f(self.t, 0.9)
        drawn = self.draw(self.scale[0](f) + self.tau * np.sin(3 * self.t), f, rng)
        return np.maximum(drawn if self.counts else self.scale[1](drawn), self.limit)

    def model(self, **changes):
        y = self.data()
        options = {"theta": THETA, "tau": self.tau, "censored": -1 * (y == self.limit)} | self.options
        return rkcal.Calibration(self.f, self.t, y, {"k": PRIOR}, **options | changes)


def of_family(family, limit=-np.inf):
    """`log_rows` and `draw` for independent rows, from a SciPy distribution of (g(reality), f)."""

    def log_rows(y, r, f):
        rows = family(r, f)
        density = rows.logpmf(y) if hasattr(rows.dist, "pmf") else rows.logpdf(y)
        return np.where(y == limit, rows.logcdf(y), density) if np.isfinite(limit) else density

    return log_rows, lambda r, f, rng: family(r, f).rvs(random_state=rng)


def of_covariance(covariance):
    joint = stats.multivariate_normal(cov=covariance)
    return lambda y, r, f: joint.logpdf(y - r)[..., None], lambda r, f, rng: r + joint.rvs(random_state=rng)


def normal(sd, limit=-np.inf):
    return of_family(lambda r, f: stats.norm(r, sd), limit)


def ar1(t):
    return 0.06**2 * np.exp(-np.abs(t - t[:, None]) / 0.5)


KNOWN = ar1(T) + np.diag(np.linspace(0.02, 0.06, len(T)) ** 2)
CASES = {
    "log": Case({"transform": "log", "sigma": 0.15}, *normal(0.15), tau=0.1),
    "sqrt": Case({"transform": "sqrt", "sigma": 0.05}, *normal(0.05)),
    "logit": Case({"transform": "logit", "sigma": 0.3}, *normal(0.3), tau=0.2),
    "proportional": Case(
        {"noise": noise.Proportional(0.2), "sigma": 0.02},
        *of_family(lambda r, f: stats.norm(r, np.hypot(0.02, 0.2 * f))),
    ),
    "student": Case(
        {"noise": noise.StudentT(3), "sigma": 0.05}, *of_family(lambda r, f: stats.t(3, r, 0.05))
    ),
    "correlated": Case({"noise": noise.Correlated(0.5), "sigma": 0.06}, *of_covariance(ar1(SITES)), t=SITES),
    "known": Case({"noise": noise.Known(KNOWN)}, *of_covariance(KNOWN)),
    "poisson": Case(
        {"noise": noise.Poisson()}, *of_family(lambda r, f: stats.poisson(np.exp(r))), tau=0.2, height=12
    ),
    "negative binomial": Case(
        {"noise": noise.NegativeBinomial(6)},
        *of_family(lambda r, f: stats.nbinom(6, 6 / (6 + np.exp(r)))),
        tau=0.2,
        height=30,
    ),
    "censored": Case({"sigma": 0.06}, *normal(0.06, 0.3), limit=0.3),
    "censored student": Case(
        {"noise": noise.StudentT(4), "sigma": 0.05},
        *of_family(lambda r, f: stats.t(4, r, 0.05), 0.3),
        limit=0.3,
    ),
    "censored poisson": Case(
        {"noise": noise.Poisson()},
        *of_family(lambda r, f: stats.poisson(np.exp(r)), 3),
        tau=0.2,
        height=12,
        limit=3,
    ),
}
EACH = pytest.mark.parametrize("name", CASES)


class Quadrature:
    """Over k on a grid, and over δ's prior on a Sobol design, at the rows and at one new point."""

    NEW = 1.23

    def __init__(self, case):
        self.case, y = case, case.data()
        K = dense.rows_covariance(case.t, [self.NEW], THETA, case.tau)
        values, vectors = np.linalg.eigh(K)
        standard = stats.qmc.MultivariateNormalQMC(np.zeros(len(K)), rng=0).random(1024)
        delta = standard @ (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1].T
        self.f = case.f(np.append(case.t, self.NEW), GRID[:, None, None])
        self.reality = case.scale[0](self.f) + delta
        self.log_rows = case.log_rows(
            y if case.counts else case.scale[0](y), self.reality[..., :-1], self.f[..., :-1]
        )
        self.weights = special.softmax(self.log_rows.sum(axis=2))

    @property
    def moments(self):
        weights = self.weights.sum(axis=1)
        mean = weights @ GRID
        return mean, (weights @ (GRID - mean) ** 2) ** 0.5

    def new_readings(self, size=40_000):
        rng = np.random.default_rng(0)
        k, j = np.unravel_index(
            rng.choice(self.weights.size, size, p=self.weights.ravel()), self.weights.shape
        )
        drawn = self.case.draw(self.reality[k, j, -1], self.f[k, 0, -1], rng)
        return drawn if self.case.counts else self.case.scale[1](drawn)


@pytest.fixture(scope="module")
def solved():
    """Each case's quadrature and its default result, computed once."""
    known = {}

    def of(name):
        if name not in known:
            known[name] = Quadrature(CASES[name]), CASES[name].model().sample(**QUIET)
        return known[name]

    return of


def assert_close(result, quadrature):
    (mean, sd), row = quadrature.moments, result.summary().iloc[0]
    assert row["mean"] == pytest.approx(mean, abs=0.15 * sd)
    assert row["sd"] == pytest.approx(sd, rel=0.15)


@EACH
def test_the_posterior_traced_as_a_black_box_and_fitted(solved, name):
    quadrature, result = solved(name)
    model, (mean, sd) = CASES[name].model(), quadrature.moments
    assert_close(result, quadrature)
    assert_close(model.sample(engine="black_box", **QUIET), quadrature)
    fitted = model.fit()
    assert fitted.summary().iloc[0]["mean"] == pytest.approx(mean, abs=0.4 * sd)
    assert ("fit() approximates" in repr(fitted)) == (
        name not in ("log", "sqrt", "logit", "correlated", "known")
    )


@pytest.mark.parametrize("name", ["poisson", *(problems.slow(name) for name in CASES if name != "poisson")])
def test_the_posterior_through_the_graph(solved, name):
    assert_close(CASES[name].model().sample(engine="pymc", **QUIET), solved(name)[0])


@pytest.mark.parametrize("name", [name for name in CASES if name not in ("correlated", "known")])
def test_new_readings_and_left_out_ones(solved, name):
    case, (quadrature, result) = CASES[name], solved(name)
    readings = quadrature.new_readings()
    expected, unit = np.quantile(readings, [0.05, 0.95]), np.ptp(np.quantile(readings, [0.16, 0.84])) / 2
    band = result.predict([quadrature.NEW], of="observation", level=0.9)
    drawn = result.draw([quadrature.NEW], of="observation", size=4000, random_seed=0)
    for found in ([band["lower"].item(), band["upper"].item()], np.quantile(drawn, [0.05, 0.95])):
        np.testing.assert_allclose(found, expected, atol=max(0.2 * unit, case.counts))
    # p(yᵢ | the others) is the harmonic mean of row i's density over the posterior.
    y, forward = case.data(), case.scale[0]
    left_out = -special.logsumexp(-quadrature.log_rows, axis=(0, 1), b=quadrature.weights[..., None])
    if not case.counts:
        left_out += np.where(y == case.limit, 0, np.log((forward(y + 1e-7) - forward(y)) / 1e-7))
    np.testing.assert_allclose(result._leave_one_out("row", 0.9).elpd, left_out, atol=0.15)


@EACH
def test_a_stored_result_predicts_and_compares_as_before(solved, name, tmp_path):
    case = CASES[name]
    for result in (solved(name)[1], case.model().fit()):
        result.save(tmp_path / "noise.nc")
        loaded = rkcal.load(tmp_path / "noise.nc", f=case.f)
        assert repr(loaded) == repr(result)
        assert loaded.predict(of="observation").identical(result.predict(of="observation"))
