import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import rkcal
from rkcal import plot

RIGS = ["$a$", "b [2]", r"ж_$\bad{$"]
LEVEL = np.repeat(np.arange(3), 8)
X = pd.DataFrame(
    {
        "t": np.tile(np.linspace(0, 2, 8), 3),
        "rig": np.array(RIGS)[LEVEL],
        "load": np.array([1.0, 3.0, 2.0])[LEVEL],
    }
)
NOISE = np.random.default_rng(0).normal(0, 0.1, 24)
Y = (2 + LEVEL / 3) * X["load"] * X["t"] + 1 + NOISE


def line(x, slope, offset):
    return slope * x["load"] * x["t"] + offset


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def plain():
    return rkcal.Calibration(
        line, X, Y, {"slope": (0, 5), "offset": 1}, discrepancy_inputs=["t", "rig"]
    ).fit()


def by_rig(slope, offset=(-3, 5)):
    return rkcal.Calibration(
        line, X, Y, {"slope": slope, "offset": offset}, discrepancy=None, sigma=0.1
    ).fit()


@pytest.fixture(scope="module")
def grouped():
    return {"pooled": by_rig(rkcal.pooled("rig", (0, 5))), "per": by_rig(rkcal.per("rig", (0, 5)))}


def plain_texts(texts):
    return [text.get_text().replace(r"\$", "$") for text in texts]


def test_a_category_has_labels_and_no_curve(plain):
    for draw, count in [(plot.prediction, 4), (plot.discrepancy, 2), (plot.residuals, 6)]:
        figure = draw(plain)
        figure.canvas.draw()  # a label that was taken for mathematics would raise
        assert len(figure.axes) == count
        assert plain_texts(figure.axes[1].get_xticklabels()) == RIGS
        assert figure.axes[1].lines[0].get_linestyle() == "None"


def test_each_level_has_its_own_data_and_its_own_load(plain):
    figure = plot.prediction(plain, by="rig")
    figure.canvas.draw()
    assert plain_texts(ax.title for ax in figure.axes) == [f"rig = {rig}" for rig in RIGS]
    for ax, (rig, own) in zip(figure.axes, X.groupby("rig"), strict=True):
        mean, _, data = (one.get_xydata() for one in ax.lines)
        new = pd.DataFrame({"t": mean[:, 0], "rig": rig, "load": own["load"].iloc[0]})
        np.testing.assert_allclose(mean[:, 1], plain.predict(new)["mean"], atol=0.01)
        np.testing.assert_array_equal(data.T, [own["t"], Y[own.index]])


def test_levels_shows_the_summary_and_the_population(grouped):
    figure = plot.levels(grouped)
    figure.canvas.draw()
    (ax,) = figure.axes
    assert plain_texts(ax.get_yticklabels()) == RIGS
    for bars, result in zip(ax.collections, grouped.values(), strict=True):
        table = result.summary().loc[[f"eta[slope[{rig}]]" for rig in RIGS]]
        ends = np.array(bars.get_segments())[:, :, 0]
        np.testing.assert_allclose(ends, table[["lower", "upper"]], atol=0.2 * table["sd"].max())
    (band,) = ax.patches
    assert band.get_x() < 2 < 2 + 2 / 3 < band.get_x() + band.get_width()


def test_other_plots_show_what_is_common(grouped):
    assert [ax.get_xlabel() for ax in plot.posterior(grouped).axes] == ["slope", "offset"]
    assert len(plot.posterior(by_rig(rkcal.per("rig", (0, 5)), offset=1)).axes) == 3
    for draw in (plot.prediction, plot.residuals, plot.loo):
        draw(grouped)


def test_what_cannot_be_drawn_is_refused(plain, monkeypatch):
    with pytest.raises(ValueError, match="No parameter has a value for each level"):
        plot.levels(plain)
    with pytest.raises(ValueError, match="by names 'rog'"):
        plot.prediction(plain, by="rog")
    monkeypatch.setattr("rkcal.plot.slices.MOST_PANELS", 2)
    with pytest.raises(ValueError, match="would draw 3 panels"):
        plot.prediction(plain, by="rig")


def test_loo_can_leave_out_whole_levels(grouped):
    result = grouped["pooled"]
    predicted = plot.loo(result, leave_out="rig").axes[0].lines[0].get_xdata()
    rmse = np.sqrt(np.mean((predicted - Y) ** 2))
    assert rmse > 5 * NOISE.std()  # a rig's own slope is then unknown
    with pytest.raises(ValueError, match="leave_out"):
        plot.loo(result, leave_out="rog")


def test_stability_compares_a_centre_with_its_fit_without_a_discrepancy():
    eta = {"slope": rkcal.pooled("rig", (0, 5)), "offset": 1}
    model = rkcal.Calibration(line, X, Y, eta, sigma=0.1, discrepancy_inputs="t")
    (ax,) = plot.stability(model, theta=[1.0], progressbar=False).axes
    assert ax.lines[-1].get_ydata()[0] == pytest.approx(7 / 3, abs=0.1)


def test_levels_within_a_panel_get_a_curve_each_or_else_the_title_names_one(monkeypatch):
    x = X.assign(site=np.array(["east", "east", "west"])[LEVEL])
    eta = {"slope": rkcal.per("rig", (0, 5)), "offset": 1}
    result = rkcal.Calibration(line, x, Y, eta, discrepancy=None, sigma=0.1).fit()
    figure = plot.prediction(result, by="site")
    figure.canvas.draw()
    east, west = figure.axes
    assert (east.get_title(), west.get_title()) == ("site = east, by rig", "site = west")
    assert plain_texts(east.texts) == RIGS[:2]
    for level, (curve, data) in enumerate([east.lines[:2], east.lines[2:]]):
        np.testing.assert_array_equal(data.get_ydata(), Y[level == LEVEL])
        assert curve.get_ydata()[-1] == pytest.approx(data.get_ydata()[-1], abs=0.3)
    monkeypatch.setattr("rkcal.plot.slices.MOST_CURVES", 1)
    assert "shown at rig = " in plot.prediction(result, by="site").axes[0].get_title()
