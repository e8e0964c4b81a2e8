import re

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pint
import problems
import pytest
from matplotlib.text import Text
from problems import X, Y

import rkcal
from rkcal import plot
from rkcal.plot.latex import for_latex


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


def test_residuals_are_those_of_least_squares():
    y = 4 * X + np.random.default_rng(0).normal(0, 0.1, 17)
    result = rkcal.Calibration(problems.line, X, y, (0, 8), discrepancy=None, sigma=0.1).fit()
    errors, leverage = y - X * (X @ y) / (X @ X), X**2 / (X @ X)
    along, by_prediction, quantiles, lags = (ax.lines[0] for ax in plot.residuals(result).axes)
    np.testing.assert_allclose(along.get_data(), [X, errors / (0.1 * np.sqrt(1 - leverage))], atol=1e-6)
    np.testing.assert_allclose(by_prediction.get_xdata(), y - errors / (1 - leverage), atol=1e-6)
    assert quantiles.get_xdata().argsort().tolist() == along.get_ydata().argsort().tolist()
    assert lags.get_ydata()[0] == pytest.approx(errors[1:] @ errors[:-1] / (errors @ errors))


@pytest.mark.parametrize(
    ("model", "count"),
    [
        (problems.three_inputs, 6),
        (problems.two_outputs, 8),
        (problems.emulated, 8),
        (lambda: problems.plumlee(sigma=0), 4),
        (lambda: rkcal.Calibration(lambda x, a: a, None, [1.0, 1.4, 0.8, 1.1], (0, 3), discrepancy=None), 4),
    ],
)
def test_residuals_fill_every_panel(model, count):
    with problems.unchecked():
        result = model().fit()
    figure = plot.residuals({"a": result, "b": result})
    figure.draw_without_rendering()
    assert [np.isfinite(ax.lines[0].get_ydata()).any() for ax in figure.axes] == [True] * count


def test_an_outlier_is_labelled_as_the_warning_names_it():
    y = pd.Series(4 * X + np.random.default_rng(0).normal(0, 0.1, 17), index=list("abcdefghijklmnopq"))
    y["h"] += 2
    with pytest.warns(rkcal.CalibrationWarning, match="outlier in row h") as caught:
        result = rkcal.Calibration(problems.line, X, y, (0, 8), discrepancy=None).fit()
    size = re.search(r"lies (\S+) standard", str(caught[0].message))[1]
    panel = plot.residuals(result).axes[1]
    (label,) = panel.texts
    assert label.get_text() == f"row h: {size} sd of the rest"
    assert label.xy == tuple(panel.lines[0].get_xydata()[7])


@pytest.mark.parametrize("quantity", [u.Quantity, pint.UnitRegistry().Quantity], ids=["astropy", "pint"])
def test_stability_converts_units(quantity):
    model = rkcal.Calibration(problems.line, quantity(X, "s"), quantity(Y, "V"), (0, 8))
    lengths = plot.stability(model, theta=quantity([200, 300], "ms"))
    assert lengths.axes[0].lines[0].get_xdata() == pytest.approx([0.2, 0.3])
    sizes = plot.stability(model, over="tau", tau=quantity([1, 2], "mV"))
    assert sizes.axes[0].lines[0].get_xdata() == pytest.approx([0.001, 0.002])
    assert not [text for text in sizes.findobj(Text) if "fitted" in text.get_text()]  # it is far larger
    with pytest.raises(ValueError, match="cannot be converted"):
        plot.stability(model, over="tau", tau=quantity([1, 2], "s"))


def test_a_users_legend_is_kept_and_the_level_is_exact():
    _, ax = plt.subplots()
    ax.legend(ax.plot(X, Y), ["by hand"])
    ax.plot(X, Y, label="mine")
    plot.prediction(problems.plumlee().fit(), level=0.997, ax=ax)
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels[:3] == ["by hand", "mine", "RK-KOH, 99.7% band"]


def test_only_one_band_is_filled():
    results = {form: problems.plumlee(discrepancy=form).fit() for form in ("rational", "stationary")}
    first, second = plot.prediction(results).axes[0].collections
    assert [len(first.get_facecolor()), len(second.get_facecolor()), len(second.get_edgecolor())] == [1, 0, 1]


def test_latex_escapes():
    assert for_latex("95% a_b & $5") == r"95\% a\_b \& \$5"
    assert for_latex("λ − Δη") == r"$\lambda$ $-$ $\Delta${}$\eta$"
    assert for_latex("µm² \\") == r"$\mu$m\textsuperscript{2} \textbackslash{}"


def test_every_label_is_safe_under_usetex():
    model = rkcal.Calibration(problems.line, pd.Series(X, name="t_1 (%)"), pd.Series(Y, name="Δp #2"), (0, 8))
    results = {"a & b": model.fit()}
    draws = [plot.prediction, plot.discrepancy, plot.posterior, plot.loo, plot.residuals]
    with plt.rc_context({"text.usetex": True}):
        figures = [draw(results) for draw in draws] + [plot.stability(model, theta=[0.2, 0.3])]
        labels = [text.get_text() for figure in figures for text in figure.findobj(Text)]
    assert any(r"t\_1 (\%)" in label for label in labels)
    assert [label for label in labels if not label.isascii() or re.search(r"(?<!\\)[%&#_]", label)] == []
