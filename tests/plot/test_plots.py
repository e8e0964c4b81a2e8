import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import problems
import pytest
from matplotlib.text import Text
from problems import X, Y

import rkcal
from rkcal import plot


@pytest.fixture(autouse=True)
def _closed(monkeypatch):
    monkeypatch.setattr(plt, "show", pytest.fail)
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def pair():
    return {"RK-KOH": problems.plumlee().fit(), "KOH": problems.plumlee(discrepancy="stationary").fit()}


def test_prediction_draws_the_result_and_the_data(pair):
    _, ax = plt.subplots()
    assert plot.prediction(pair["RK-KOH"], ax=ax) is ax.figure
    mean, model, data = (line.get_xydata() for line in ax.lines)
    np.testing.assert_allclose(mean[:, 1], pair["RK-KOH"].predict(mean[:, 0])["mean"])
    np.testing.assert_allclose(model[:, 1], pair["RK-KOH"].eta[0] * model[:, 0])
    np.testing.assert_array_equal(data.T, [X, Y])


def test_discrepancy_and_posterior_draw_the_right_curves(pair):
    result = pair["RK-KOH"]
    np.testing.assert_allclose(
        plot.discrepancy(result).axes[0].lines[1].get_ydata(), Y - result.eta[0] * X, atol=1e-9
    )
    grid, density = plot.posterior(result).axes[0].lines[0].get_data()
    assert np.trapezoid(density, grid) == pytest.approx(1, abs=0.01)
    assert np.trapezoid(density * grid, grid) == pytest.approx(result.eta[0], abs=0.06)


def test_stability_is_a_refit_at_each_theta():
    model = problems.plumlee(sigma=0.02)
    rational, stationary, plain = plot.stability(model.fit(), theta=[0.1, 0.5]).axes[0].lines
    np.testing.assert_allclose(
        [rational.get_ydata(), stationary.get_ydata()], [[3.858, 3.743], [3.785, 3.021]], atol=1e-3
    )
    assert plain.get_ydata()[0] == pytest.approx(X @ Y / (X @ X))


def test_loo_of_a_kriging_model_and_of_an_emulator():
    x, y = problems.surface_data()
    mean, sd = (model := rkcal.RationalKriging(sigma=None).fit(x, y)).loo()
    emulator = rkcal.Emulator(x.assign(wear=y), ["load", "speed"], "angle", "wear", kriging=model)
    for figure in (plot.loo(model), plot.loo(emulator)):
        np.testing.assert_allclose(figure.axes[0].lines[0].get_data(), [mean, (y - mean) / sd])
        assert figure.axes[0].get_xlabel() == "predicted wear"


def test_each_model_keeps_its_colour(pair):
    for draw in (plot.prediction, plot.discrepancy, plot.posterior, plot.loo):
        assert draw(dict(reversed(pair.items()))).axes[0].lines[0].get_color() == "#D55E00"
        assert draw(pair["RK-KOH"]).axes[0].lines[0].get_color() == "#0072B2"
    assert (
        len({line.get_color() for line in plot.posterior(dict.fromkeys("ab", pair["KOH"])).axes[0].lines})
        == 2
    )


@pytest.mark.parametrize(
    ("model", "counts"), [(problems.three_inputs, [4, 3, 2, 2]), (problems.two_outputs, [2, 2, 2, 3])]
)
def test_no_panel_is_empty_and_none_overlap(model, counts):
    result = model().fit()
    for draw, count in zip(
        [plot.prediction, plot.discrepancy, plot.posterior, plot.loo], counts, strict=True
    ):
        figure = draw(result)
        figure.draw_without_rendering()
        assert [bool(ax.lines and ax.get_xlabel()) for ax in figure.axes] == [True] * count
        boxes = [one.get_tightbbox() for one in [*figure.axes, *figure.legends]]
        assert [box.count_overlaps(boxes) for box in boxes] == [1] * len(boxes)
    with pytest.raises(ValueError, match="Leave ax out"):
        plot.prediction(result, ax=plt.gca())


def test_names_stay_text():
    name = r"cost $ per \nonsense{ $"
    model = rkcal.Calibration(
        lambda x, **k: k[name] * x, pd.Series(X, name=name), pd.Series(Y, name=name), {name: (0, 8)}
    )
    results = {"_" + name: model.fit()}
    figures = [draw(results) for draw in (plot.prediction, plot.discrepancy, plot.posterior, plot.loo)]
    for figure in [*figures, plot.stability(model, theta=[0.2, 0.3])]:
        figure.draw_without_rendering()  # raises if a label is read as mathematics
        assert any(r"cost \$" in text.get_text().replace("\n", " ") for text in figure.findobj(Text))
