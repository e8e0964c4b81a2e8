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


def test_stability_over_tau_is_generalised_least_squares_at_each_size():
    model = rkcal.Calibration(lambda x, a: a * x, X, Y, {"a": (-20, 30)}, theta=0.3, sigma=0.02)
    (ax,) = plot.stability(model, over="tau", tau=[2, 0]).axes
    _, _, stationary, fitted = ax.lines
    band = ax.collections[1].get_paths()[0].vertices
    for tau, estimate in stationary.get_xydata():
        covariance = tau**2 * np.exp(-(((X[:, None] - X) / 0.3) ** 2)) + 0.02**2 * np.eye(len(X))
        weights = np.linalg.solve(covariance, X)
        mean, sd = weights @ Y / (weights @ X), (weights @ X) ** -0.5
        ends = band[band[:, 0] == tau, 1]
        np.testing.assert_allclose(
            [ends.min(), estimate, ends.max()], mean + sd * np.array([-1.96, 0, 1.96]), atol=0.01 * sd
        )
    assert list(stationary.get_xdata()) == [0, 2]
    own = model.replace(discrepancy="stationary").fit().to_dataframe()["tau"].iloc[0]
    assert fitted.get_xdata()[0] == pytest.approx(own, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"over": "sigma"}, "over"), ({"tau": [1]}, "over='tau'"), ({"over": "tau", "tau": [-1]}, "from 0 up")],
)
def test_stability_refuses_bad_values(options, words):
    with pytest.raises(ValueError, match=words):
        plot.stability(problems.plumlee(), **options)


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
