"""Any two options either work together, in all that a model and its result do, or are refused by name."""

import itertools
import re
from functools import cache

import numpy as np
import pandas as pd
import problems
import pytensor
import pytest
from problems import QUIET
from pymc.distributions.distribution import support_point

import rkcal
from rkcal import _compat

# The options of one argument exclude each other. Where none is chosen, the default holds.
ARGUMENTS = {
    "noise": ["proportional", "student", "correlated", "Known", "poisson", "negative_binomial"],
    "transform": ["log", "sqrt", "logit"],
    "censored": ["censored"],
    "sigma": ["known errors", "sigma=0", "shared", "sigma per", "sigma pooled"],
    "discrepancy": ["no discrepancy", "stationary"],
    "constraint": ["scaled", "orthogonal"],
    "trend": ["trend"],
    "kernel": ["own kernel"],
    "f": ["black box", "emulator", "no f"],
    "x": ["no x", "category"],
    "discrepancy_inputs": ["discrepancy_inputs"],
    "eta": ["eta per", "eta pooled"],
    "y": ["outputs", "outputs by dict"],
    "t": ["dates"],
    "series": ["series"],
    "rows": ["gaps"],
}
ARGUMENT_OF = {option: argument for argument, options in ARGUMENTS.items() for option in options}
PAIRS = [(a, b) for a, b in itertools.combinations(ARGUMENT_OF, 2) if ARGUMENT_OF[a] != ARGUMENT_OF[b]]
COUNTS = ["poisson", "negative_binomial"]
ETAS, SIGMAS = ["eta per", "eta pooled"], ["sigma per", "sigma pooled"]
WITH_RIGS = {"category", "discrepancy_inputs", *ETAS, *SIGMAS}  # x has a second column

REFUSED = {
    frozenset(pair)
    for these, those in [
        (["proportional"], ["log", "sqrt", "logit", "censored", "known errors", "no f"]),
        (["student", "censored"], ["sigma=0"]),
        (["correlated"], ["censored", "known errors", "sigma=0", "no x"]),
        (["Known"], ["censored", "known errors", "sigma=0", "shared"]),
        (COUNTS, ["sqrt", "logit", "known errors", "sigma=0", "shared"]),
        (["no discrepancy", "no x"], ["sigma=0", "scaled", "orthogonal"]),
        (["no x"], ["stationary", "discrepancy_inputs", *ETAS, *SIGMAS]),
        (SIGMAS, [*ARGUMENTS["noise"], "censored"]),
        ([*ETAS, *SIGMAS], ["orthogonal", "emulator"]),
        (ETAS, ["no f"]),
        (["series"], ["orthogonal", "no x"]),
    ]
    for pair in itertools.product(these, those)
}
# What a refusal calls an option, where that is not the option's own name.
CALLED = {
    "known errors": "sigma",
    "sigma=0": "sigma",
    "no discrepancy": "discrepancy=None",
    "stationary": "discrepancy",
    "no f": "f=None|f is None",
    "eta per": r"rkcal\.per|^eta",
    "eta pooled": r"rkcal\.pooled|^eta",
    "sigma per": r"rkcal\.per|sigma",
    "sigma pooled": r"rkcal\.pooled|sigma",
    "no x": "x=None|x is None|discrepancy=None",
}

T = pd.Series(np.linspace(0.2, 2, 8), name="t")
PRIOR = {"k": (0.3, 1.6)}
NEW = [0.5, 1.3]
LATER = [2.1, 2.2]
START, DAY = pd.Timestamp("2024-03-30", tz="Europe/London"), pd.Timedelta(days=1)


class Decay:
    """One or two outputs, which lie between 0 and 1 unless the first is a count."""

    def __init__(self, height, outputs, black_box=False):
        self.height, self.outputs, self.black_box = height, outputs, black_box

    def __call__(self, t, k):
        k = float(k) if self.black_box else k
        t = t["t"] if isinstance(t, pd.DataFrame) else t
        if isinstance(getattr(t, "dtype", None), pd.DatetimeTZDtype):
            t = (t.values - START.to_datetime64()) / np.timedelta64(1, "D")  # far quicker than in pandas
        left = np.exp(-k * (1.0 if t is None else np.asarray(t)))
        return self.height * left if self.outputs == 1 else {"a": self.height * left, "b": 0.9 - 0.7 * left}


@cache
def emulator(height, outputs, has_x):
    with problems.unchecked():
        if has_x:
            t, k = (one.ravel() for one in np.meshgrid(np.linspace(0.2, 2, 5), np.linspace(0.3, 1.6, 4)))
        else:
            t, k = None, np.linspace(0.3, 1.6, 5)
        values = Decay(height, outputs)(t, k)
        values = values if outputs > 1 else {"a": values}
        runs = pd.DataFrame({"k": k} | ({"t": t} if has_x else {}) | values)
        return rkcal.Emulator(runs, ["t"] if has_x else None, ["k"], list(values), progressbar=False)


@cache
def dated_emulator(height, outputs):
    """Only `from_simulator` takes dates. It knows the data's rows, and the new ones after them."""
    f = Decay(height, outputs)
    with problems.unchecked():
        x = inputs({"dates"}, pd.Series([*T, *LATER], name="t"))
        return rkcal.Emulator.from_simulator(f, x, PRIOR, 6, random_seed=0, progressbar=False)


def measurements(options, f):
    rng = np.random.default_rng(0)
    t = np.ones(len(T)) if "no x" in options else T.to_numpy()
    truth = f(t, 0.9)
    y = pd.DataFrame(truth if f.outputs > 1 else {"a": truth})
    y *= np.exp(0.05 * np.sin(3 * t)[:, None] + 0.04 * rng.standard_normal(y.shape))
    if options & set(COUNTS):
        y["a"] = rng.poisson(y["a"]).astype(float)
    if f.outputs > 1:
        y.loc[2, "a"] = y.loc[[5, 7], "b"] = np.nan
    if "gaps" in options:
        y.loc[3] = np.nan
    return y


def inputs(options, t):
    if "no x" in options:
        return None
    if "dates" in options:
        t = START + pd.Series(t, name="t") * DAY
    if not options & WITH_RIGS:
        return t
    return pd.DataFrame(
        {"t": t, "rig": np.resize(["a/b", "$c"] if "category" in options else [3, 7], len(t))}
    )


def arguments_of(options):
    """Those of `Calibration`, for a set of options."""
    chosen = {ARGUMENT_OF[option]: option for option in options}
    height, outputs = 40 if options & set(COUNTS) else 0.9, 2 if "y" in chosen else 1
    f = Decay(height, outputs, "black box" in options)
    y = measurements(options, f)
    by_dict = "outputs by dict" in options
    noise, transform = chosen.get("noise", "normal"), chosen.get("transform")
    if noise in COUNTS and "outputs" in options:
        y["b"] = np.ceil(y["b"])
    if noise == "Known":
        size = y["a"].count() if by_dict else y.count().sum()
        noise = rkcal.noise.Known(0.03**2 * (np.eye(size) + 0.3))
    sigma = {"known errors": 0.02 + 0.02 * y / y.max(), "sigma=0": 0, "shared": rkcal.shared()}
    sigma |= {"sigma per": rkcal.per("rig", None), "sigma pooled": rkcal.pooled("rig", None)}
    sigma = sigma.get(chosen.get("sigma"))
    if noise == "correlated" and options & WITH_RIGS:
        noise = rkcal.noise.Correlated(along="t")
    eta = None if "no f" in options else PRIOR
    if "eta" in chosen:
        eta = {"k": (rkcal.per if "eta per" in options else rkcal.pooled)("rig", PRIOR["k"])}
    if by_dict:
        by_level = options & set(SIGMAS)
        noise, transform = (
            {"a": noise, "b": "normal" if by_level else "student"},
            {"a": transform, "b": "log"},
        )
        if by_level:
            sigma = {"a": sigma, "b": sigma}
        elif "shared" not in options:
            sigma = {"a": sigma["a"] if "known errors" in options else sigma, "b": None}
    censored = None
    if "censored" in options:
        censored = 0 * y
        censored.loc[0, "a"], censored.loc[7, "a"] = 1, -1
    if "emulator" in options:
        dated = "dates" in options and "no x" not in options
        f = dated_emulator(height, outputs) if dated else emulator(height, outputs, "no x" not in options)
    without = options & {"no x", "no discrepancy"}
    return {
        "f": None if "no f" in options else f,
        "x": inputs(options, T),
        "y": y,
        "eta": eta,
        "discrepancy": "stationary" if "stationary" in options else None if without else "rational",
        "constraint": chosen.get("constraint"),
        "trend": "constant" if "trend" in options else None,
        "kernel": own_kernel if "own kernel" in options else "gaussian",
        "noise": noise,
        "transform": transform,
        "sigma": sigma,
        "censored": censored,
        "discrepancy_inputs": ["t"] if "discrepancy_inputs" in options else None,
        "series": "series" in options,
    }


def own_kernel(distance):
    return np.exp(-(distance**1.5))


@pytest.mark.parametrize("pair", PAIRS, ids=" + ".join)
def test_a_pair_is_built_or_refused_by_name(pair):
    arguments = arguments_of(set(pair))
    if frozenset(pair) not in REFUSED:
        assert repr(rkcal.Calibration(**arguments))
        return
    with pytest.raises(ValueError) as refusal:
        rkcal.Calibration(**arguments)
    for option in pair:
        assert re.search(CALLED.get(option, option), str(refusal.value))


def covering_sets():
    """Sets of options that hold every allowed pair between them. Of those with groups, one is quick.

    Groups take their own paths through inference, and discrepancy_inputs hides the category from the discrepancy, so
    each joins only once the pairs without it are covered.
    """
    allowed = [frozenset(pair) for pair in PAIRS if frozenset(pair) not in REFUSED]
    covered, used, sets = set(), set(), []
    for held_back in (WITH_RIGS, {*ETAS, *SIGMAS, "discrepancy_inputs"}, {"discrepancy_inputs"}, set()):
        available = [pair for pair in allowed if not pair & held_back]
        while wanted := [pair for pair in available if pair not in covered]:
            options = widest_set(wanted, set(available), used)
            name = " + ".join(option for option in ARGUMENT_OF if option in options)
            quick = "eta pooled" in options - used if options & WITH_RIGS else options - used
            sets.append((pytest.param if quick else problems.slow)(options, id=name))
            covered, used = covered | {pair for pair in wanted if pair <= options}, used | options
    return sets


def widest_set(wanted, allowed, used):
    """Options that hold many of the `wanted` pairs, and above all those that are not yet `used`."""
    options, wanted = set(max(wanted, key=lambda pair: len(pair - used))), set(wanted)
    while True:
        gains = {
            option: sum(frozenset((option, other)) in wanted for other in options) + 10 * (option not in used)
            for option in ARGUMENT_OF
            if all(frozenset((option, other)) in allowed for other in options)
        }
        if not any(gains.values()):
            return options
        options.add(max(gains, key=gains.get))


def assert_finite(labelled):
    assert np.isfinite(labelled.to_numpy()).all()


def check_graph(graph):
    """Its log density and gradient are finite at an arbitrary point of the unconstrained space."""
    logp = graph.logp()
    starts = []
    for variable in graph.free_RVs:
        start, transform = support_point(variable), graph.rvs_to_transforms[variable]
        starts.append(start if transform is None else transform.forward(start, *variable.owner.inputs))
    point = [np.full(start.shape, 0.1) for start in _compat.interpreted([], starts)()]
    found = _compat.interpreted(graph.value_vars, [logp, *pytensor.grad(logp, graph.value_vars)])(*point)
    assert all(np.isfinite(one).all() for one in found)


def check_predictions(result, options):
    new = inputs(options, LATER if {"emulator", "dates"} <= options else NEW)
    for of in ("reality", "model", "discrepancy", "observation"):
        assert_finite(result.predict(of=of).to_dataarray())
        sigma = None
        if of == "observation" and options & {"Known", "known errors"}:
            sigma = 0.03
        assert_finite(result.predict(new, of=of, sigma=sigma).to_dataarray())
        assert_finite(result.draw(new, of=of, sigma=sigma, size=5, random_seed=0))
    assert_finite(result.draw(of="observation", size=5, random_seed=0))


def check_groups(result, options):
    groups = ["log_likelihood", "posterior_predictive", "log_prior"]
    if not options & {"trend", "no f"}:  # the trend's flat prior has no draws
        groups.append("prior_predictive")
    idata = result.to_arviz(*groups)
    for group in groups:
        # The prior allows a Student-t with df below 1, whose exponential can exceed the largest float.
        may_overflow = group == "prior_predictive" and (
            "outputs by dict" in options or {"student", "log"} <= options
        )
        for values in idata[group].data_vars.values():
            assert_finite(values.where(values != np.inf, 0) if may_overflow else values)


def check_storage(result, arguments, path):
    result.save(path)
    handed_back = {name: arguments[name] for name in ("f", "kernel") if callable(arguments[name])}
    loaded = rkcal.load(path, **handed_back)
    assert repr(loaded) == repr(result)
    assert loaded.predict(of="observation").identical(result.predict(of="observation"))


@pytest.mark.filterwarnings("ignore::rkcal.CalibrationWarning")  # the runs are far too short
@pytest.mark.parametrize("options", covering_sets())
def test_options_work_together(options, tmp_path, monkeypatch):
    # So short a warm-up may look stuck, and NUTS would then take minutes to compile.
    monkeypatch.setattr("rkcal.samplers.choice._OFTEN_STUCK", 1)
    arguments = arguments_of(options)
    model = rkcal.Calibration(**arguments)
    results = {
        "fit": model.fit(progressbar=False),
        "sample": model.sample(15, 50, 2, target_accept=0.9, **QUIET),
    }
    check_graph(model.to_pymc())
    for result in results.values():
        assert_finite(result.summary()["mean"])
        check_predictions(result, options)
        check_storage(result, arguments, tmp_path / "result.nc")
    check_groups(results["sample"], options)
    if options & set(ETAS):
        with pytest.raises(ValueError, match=r"closest cannot be combined with an eta from rkcal\.per"):
            results["sample"].closest()
    elif "no f" not in options:
        assert_finite(results["sample"].closest()["mean"])
    # Without x there is one site, and its replicates with a known covariance can be left out only together.
    for leave_out in ("row", "site") if "no x" not in options else () if "Known" in options else ("row",):
        assert_finite(rkcal.compare(results, leave_out=leave_out)[["elpd_loo", "loo_rmse", "interval_score"]])
