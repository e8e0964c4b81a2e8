"""Leave-one-out residuals and coverage."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtr, ndtri
from scipy.stats import binom

from rkcal._feedback import check_choice
from rkcal.calibration.pointwise import observations
from rkcal.calibration.result import Result
from rkcal.core import Array
from rkcal.plot.canvas import COLOURS, DATA, entries, finish, literal, output_name, panels

_Outputs = dict[str, tuple[Array, Array]]  # by output, the predictions and their standardised residuals


def loo(models: Any, *, leave_out: str = "row") -> Figure:
    """Standardised leave-one-out residuals for each output, and how often the intervals cover.

    It takes a result, an `Emulator` or a fitted kriging estimator, or a dict of them. Residuals should lie
    mostly in the grey band, and the coverage near the diagonal. `leave_out` is as in `compare`.
    """
    check_choice("leave_out", leave_out, ["row", "site"])
    named = models if isinstance(models, Mapping) else {None: models}
    series = []
    if all(isinstance(model, Result) for model in named.values()):
        series = [
            (e.name, e.colour, _of_result(e.result, leave_out)) for e in entries(models, same_columns=False)
        ]
    for name, model in named.items() if not series else ():
        own = COLOURS[
            "rational" if type(model).__name__ in ("Emulator", "RationalKriging") else "stationary", None
        ]
        colour = next((c for c in [own, *COLOURS.values()] if c not in [one[1] for one in series]), "black")
        series.append(
            (type(model).__name__ if name is None else str(name), colour, _of_model(model, leave_out))
        )
    outputs = list(dict.fromkeys(output for *_, found in series for output in found))
    figure, axes = panels(len(outputs) + 1, None)
    legend: dict[str, Any] = {}
    for output, ax in zip(outputs, axes, strict=False):
        ax.axhspan(-1.96, 1.96, color="0.92", zorder=0)
        for name, colour, found in series:
            if output in found:
                style: dict[str, Any] = DATA | {
                    "color": colour,
                    "alpha": 0.75,
                    "markersize": 4 if found[output][0].size < 300 else 2,
                }
                (legend[name],) = ax.plot(*found[output], **style, rasterized=found[output][0].size > 2000)
        ax.set(xlabel=literal(f"predicted {output}"), ylabel="standardised residual")
    nominal, count = np.linspace(0, 1, 101), 1
    for _, colour, found in series:
        needed = np.sort(2 * ndtr(np.abs(np.concatenate([z for _, z in found.values()]))) - 1)
        count = len(needed)
        axes[-1].plot(nominal, np.searchsorted(needed, nominal, "right") / count, color=colour)
    chance = np.array(binom.interval(0.95, count, nominal)) / count
    legend["expected 95% of the time"] = axes[-1].fill_between(nominal, *chance, color="0.92", zorder=0)
    axes[-1].plot([0, 1], [0, 1], color="0.6", linewidth=0.8, zorder=1)
    axes[-1].set(xlabel="probability of the interval", ylabel="share of values covered")
    return finish(figure, None, legend)


def _of_result(result: Result, leave_out: str) -> _Outputs:
    found, columns = result._validate(leave_out, 0.95), observations(result._problem)[1]
    z = ndtri(np.clip(found.below, 1e-15, 1 - 1e-15))
    return {
        output_name(result._problem, k): (found.mean[columns == k], z[columns == k])
        for k in np.unique(columns)
    }


def _of_model(model: Any, leave_out: str) -> _Outputs:
    if isinstance(model, Result):
        return _of_result(model, leave_out)
    if hasattr(model, "_leave_one_out"):
        names, (values, mean, sd) = model._outputs, model._leave_one_out()
    elif hasattr(model, "loo"):
        mean, sd = (one[:, None] for one in model.loo())
        names, values = [model._output], model._y[:, None]
    else:
        raise TypeError(
            f"loo takes a result, an Emulator or a fitted kriging estimator, not {type(model).__name__}. "
            "For a Pipeline, pass its last step."
        )
    z = np.divide(values - mean, sd, out=np.zeros(sd.shape), where=sd > 0)
    return {name: (mean[:, k].ravel(), z[:, k].ravel()) for k, name in enumerate(names)}
