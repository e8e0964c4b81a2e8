import numpy as np
import pandas as pd
import problems
import pymc as pm
import pytest
from problems import X, Y

import rkcal


def spoiled(values, row, bad):
    return np.where(np.arange(len(values)) == row, bad, values)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": Y[:-1]}, "x has 17 rows but y has 16"),
        ({"x": spoiled(X, 5, np.inf)}, "x has inf in row 5"),
        ({"eta": (8, 0)}, r"reversed: write \(0, 8\)"),
        ({"eta": [0, 8]}, r"tuple \(0, 8\)"),
        ({"eta": {"eta": [0, 8]}}, r"tuple \(0, 8\)"),
        ({"sigma": [0, 1]}, r"tuple \(0, 1\)"),
        ({"theta": [0.1, 1]}, r"tuple \(0.1, 1\)"),
        ({"eta": {"slope": (0, 8)}}, "'slope', which f does not take"),
        ({"eta": None}, "missing a required argument: 'eta'"),
        ({"discrepancy": "koh"}, "'rational', 'stationary', None"),
        ({"kernel": "rbf"}, "'gaussian', 'rational_quadratic'"),
        ({"kernel": lambda d: 2 + d}, r"R\(0\) = 1"),
        ({"trend": "quadratic"}, "'constant', 'linear'"),
        ({"trend": lambda x: np.column_stack([x, 2 * x])}, "cannot be told apart"),
        ({"constraint": "both"}, "'scaled', 'orthogonal'"),
        ({"constraint": "scaled", "discrepancy": None}, "needs a discrepancy"),
        ({"f": lambda x, eta: 1 / 0}, "ZeroDivisionError"),
        ({"f": lambda x, eta: np.log(x) * eta}, "NaN or inf for row 0"),
        ({"f": lambda x, eta: eta * x[:-1]}, r"shape \(16,\) for 17"),
        ({"f": lambda x, eta: None}, "must return real numbers"),
        ({"f": lambda x, eta: eta * np.cumsum(x), "x": X[::-1]}, "its own row"),
        ({"f": "model.exe"}, "f must be a function"),
        ({"f": None}, "f is None"),
        ({"x": None}, "needs discrepancy=None"),
        ({"x": np.ones(17)}, "two distinct rows"),
        ({"beta": (0, 1)}, "there is no trend"),
        ({"tau": pm.Normal.dist()}, "tau must be positive"),
        ({"theta": {"time": 1}}, "names 'time', but the inputs are 'x0'"),
        ({"sigma": -1}, "sigma must be positive"),
        ({"sigma": np.ones(5)}, "shape of y"),
        ({"sigma": spoiled(np.ones(17), 2, -1)}, "negative in row 2"),
        ({"sigma": 0, "discrepancy": None}, "no room"),
        ({"sigma": 0, "x": spoiled(X, 1, 0)}, "rows 0, 1 have the same x .* sigma=None"),
        ({"nugget": -1}, "nugget"),
        ({"colour": 1}, "replace got 'colour'"),
    ],
)
def test_bad_input_is_refused_by_name(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        problems.plumlee().replace(**change)


@pytest.mark.parametrize(
    "options", [{"draws": 0}, {"chains": 1.5}, {"cores": 0}, {"target_accept": 1}, {"random_seed": "a"}]
)
def test_bad_sampler_options_are_refused(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        problems.plumlee().sample(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"of": "truth"}, "'reality', 'model'"),
        ({"level": 95}, "level"),
        ({"x": [np.nan]}, "row 0"),
        ({"sigma": 1}, "observation"),
    ],
)
def test_bad_predictions_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        problems.plumlee().fit().predict(**options)


@problems.misses_the_shape
@pytest.mark.parametrize(
    ("options", "limits"),
    [
        ({}, {"fit": 250_000, "sample": 50_000}),
        ({"kernel": "rational_quadratic"}, {"fit": 50_000, "sample": 2_000}),
        ({"constraint": "scaled"}, {"fit": 12_000, "sample": 2_000}),
    ],
)
def test_too_many_sites_are_refused_at_once(options, limits):
    x = np.linspace(0, 1, limits["fit"] + 1)
    model = rkcal.Calibration(problems.line, x, 2 * x + np.sin(999 * x), (0, 8), **options)
    for path, limit in limits.items():
        with pytest.raises(ValueError, match=f"limited to {limit:,} distinct sites"):
            getattr(model, path)()
    model = model.replace(x=x[:12_001] / x[12_000], y=2 * x[:12_001] / x[12_000], constraint=None, sigma=1.0)
    assert model.replace(discrepancy=None).fit().eta[0] == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize(
    ("f", "eta", "labels"),
    [
        (problems.line, (0, 8), ["eta[0]"]),
        (lambda x, *, slope: slope * x, {"slope": pm.Uniform.dist(0, 8)}, ["eta[slope]"]),
        (lambda x, b: b[0] * x + b[1], [(0, 8), 0], ["eta[0]"]),
        (lambda x, b: b[0, 0] * x, pm.Uniform.dist(0, 8, shape=(1, 2)), ["eta[0]", "eta[1]"]),
        (lambda x, **named: named["a b"] * x, {"a b": (0, 8)}, ["eta[a b]"]),
    ],
)
@problems.misses_the_shape
def test_every_form_of_eta(f, eta, labels):
    table = rkcal.Calibration(f, X, Y, eta, discrepancy=None).fit().summary()
    assert list(table.index) == [*labels, "sigma"]
    assert table.loc[labels[0], "mean"] == pytest.approx(X @ Y / (X @ X), abs=2e-3)


def test_priors_go_to_the_named_input_and_output():
    text = repr(problems.three_inputs(theta={"speed": (0.1, 2), "angle": 0.7}))
    assert [line.split()[1][:7] for line in text.splitlines() if "theta[" in line] == [
        "LogNorm",
        "Uniform",
        "fixed",
    ]
    model = problems.two_outputs(tau={"made": 5}, sigma={"left": np.full(10, 0.04)})
    assert {"tau[left]", "sigma[made]"} == {
        label for label in model.fit().summary().index if label[:3] in ("tau", "sig")
    }
    errors = pd.DataFrame({"made": np.full(10, 30.0), "left": 0.04})
    known, fixed = (problems.two_outputs(sigma=s).fit().eta for s in (errors, {"left": 0.04, "made": 30}))
    np.testing.assert_allclose(known, fixed, rtol=1e-5)


def test_a_model_prints_its_equation_and_priors():
    model = problems.plumlee(trend="constant")
    for text in (repr(model), model._repr_html_()):
        assert all(
            part in text
            for part in [
                "f(x; η) + μ + ν δ(x) / r(x)ᵀĉ + ε",
                "Uniform(0, 8)",
                f"sigma={Y.std():.4g}",
                "mu=-0.9163",
            ]
        )
    assert "ĉ" not in repr(model.replace(discrepancy="stationary"))
    assert "ĉ" in repr(model)


def test_a_result_points_out_what_the_data_cannot_identify():
    text = repr(rkcal.Calibration(lambda x, a, b: a * x, X, Y, {"a": (0, 8), "b": (0, 1)}).fit())
    assert ["barely narrowed" in line for line in text.splitlines() if line.startswith(("  a", "  b"))] == [
        False,
        True,
    ]
    assert "empirical Bayes" in text


def test_names_stay_text_in_html():
    model = rkcal.Calibration(
        lambda x, **k: k["<b>k</b>"] * x, pd.Series(X, name="cost $ per $"), Y, {"<b>k</b>": (0, 8)}
    )
    for html in (model._repr_html_(), model.fit()._repr_html_()):
        assert "<b>" not in html
        assert "&lt;b&gt;k&lt;/b&gt;" in html
        assert "$ per $" not in html
