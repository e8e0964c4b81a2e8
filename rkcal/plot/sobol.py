"""Which parameters f responds to, and where."""

import math

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from rkcal.calibration import Calibration
from rkcal.core import Array
from rkcal.plot.canvas import GUIDE, Legend, finish, literal, panels

NEGLIGIBLE = 0.01  # a total index. Fixing such a parameter typically moves f by a seventh of its sd.

_FIRST, _TOTAL, _GREYED = "#0072B2", "#A6CEE8", "0.45"
_ROW_HEIGHT, _MARGINS = 0.3, 1.3  # inches
_WIDTH_PER_PANEL = 4.0  # inches
_TICKS, _TICK_WIDTH = 4, 11  # along the points, and the characters in a line of each


def sensitivity(indices: "xr.Dataset | Calibration", *, ax: Axes | None = None) -> Figure:
    """Each parameter's largest Sobol indices over all points and outputs, with the most influential on top.

    One whose total index is below 0.01 everywhere is marked as one that could be fixed. Beside the bars, a map for
    each output shows the total index at each point.

    Parameters
    ----------
    indices
        What `Calibration.sensitivity` returned, or a selection from it, or the model itself.
    ax
        A panel for the bars alone.
    """
    if isinstance(indices, Calibration):
        indices = indices.sensitivity()
    if not isinstance(indices, xr.Dataset) or not {"first", "total", "parameter"} <= set(indices.variables):
        raise TypeError("Pass what model.sensitivity() returned, or the model itself.")
    for dimension in ("parameter", "point", "output"):
        indices = indices if dimension in indices.dims else indices.expand_dims(dimension)
    largest = indices.max(["point", "output"])
    order = np.argsort(-largest["total"].values, kind="stable")
    indices, largest = indices.isel(parameter=order), largest.isel(parameter=order)
    n_parameters, n_points, n_outputs = (indices.sizes[name] for name in ("parameter", "point", "output"))
    if n_points == 1:  # a single experiment's outputs take the place of its points
        maps = [(indices["total"].isel(point=0), "output")] if n_outputs > 1 else []
    else:
        maps = [(indices["total"].isel(output=j), "point") for j in range(n_outputs)]
    maps = maps if ax is None else []
    figure, (bars, *others) = panels(1 + len(maps), ax, least_height=_MARGINS + _ROW_HEIGHT * n_parameters)
    legend = _bars(bars, largest, "largest share" if n_points * n_outputs > 1 else "share")
    images = [_map(panel, *one, n_outputs > 1) for panel, one in zip(others, maps, strict=True)]
    if images:
        figure.set_figwidth(max(figure.get_figwidth(), _WIDTH_PER_PANEL * min(1 + len(maps), 3) + 1))
        figure.colorbar(
            images[0],
            ax=others[-1],
            label="total index",
            ticks=[0, NEGLIGIBLE, 0.1, 0.3, 0.6, 1],
            format="%g",
        )
    return finish(figure, ax, legend)


def _name_parameters(ax: Axes, names: xr.DataArray) -> None:
    ax.set_yticks(range(len(names)), [literal(name) for name in names.values])
    ax.set_ylim(len(names) - 0.5, -0.5)


def _bars(ax: Axes, largest: xr.Dataset, share: str) -> Legend:
    total = largest["total"].values
    first = np.minimum(largest["first"].values, total)  # which only the estimates' errors can upset
    rows = np.arange(len(total))
    whole = ax.barh(rows, total, 0.65, color=_TOTAL)
    alone = ax.barh(rows, first, 0.65, color=_FIRST)
    _name_parameters(ax, largest["parameter"])
    for row, value, label in zip(rows, total, ax.get_yticklabels(), strict=True):
        if value < NEGLIGIBLE:
            label.set_color(_GREYED)
        words = "could be fixed" if value < NEGLIGIBLE else f"{value:.2f}"
        colour = _GREYED if value < NEGLIGIBLE else "black"
        ax.annotate(
            words,
            (value, row),
            (4, 0),
            textcoords="offset points",
            va="center",
            color=colour,
            fontsize="small",
        )
    ax.set(xlim=(0, 1.14), xticks=np.linspace(0, 1, 5), xlabel=f"{share} of f's variance")
    return {"alone (first)": alone[0], "with the others (total)": whole[0]}


def _map(ax: Axes, total: xr.DataArray, along: str, titled: bool) -> AxesImage:
    """The root scale keeps an index of 0.01 apart from none."""
    title, labels = _labels(total, along)
    order = labels.argsort() if along == "point" else np.arange(len(labels))
    values: Array = total.transpose("parameter", along).values[:, order]
    ax.set_facecolor(GUIDE)  # it shows where f has no value
    image = ax.imshow(values, "Blues", PowerNorm(0.5, 0, 1), aspect="auto", interpolation="nearest")
    _name_parameters(ax, total["parameter"])
    most = (_TICKS - (labels.dtype.kind in "Mm")) if along == "point" else 3 * _TICKS  # times are long
    ticks = np.unique(np.linspace(0, len(labels) - 1, min(most, len(labels))).round().astype(int))
    texts = [literal(text, _TICK_WIDTH) for text in _texts(labels[order][ticks])]
    ax.set_xticks(ticks, texts, rotation=90 if len(ticks) > _TICKS else 0)
    ax.set_xlabel(literal(title))
    if titled and along == "point":
        ax.set_title(literal(total["output"].item()), fontsize="medium")
    return image


def _labels(total: xr.DataArray, along: str) -> tuple[str, pd.Index]:
    """The axis's title, and what stands for each of its entries: the one input that varies, else the first date."""
    own = [one for one in total.coords.values() if one.dims == (along,)]
    varying = [one for one in own if pd.Index(one.values).nunique() > 1]
    if len(varying) > 1:
        varying = [one for one in varying if one.dtype.kind == "M" and pd.Index(one.values).is_unique][:1]
    if not varying:
        return "row of x", pd.RangeIndex(total.sizes[along])
    labels = pd.Index(varying[0].values)
    if labels.inferred_type.startswith("mixed"):  # which cannot be sorted
        labels = labels.astype(str)
    return str(varying[0].attrs.get("long_name", varying[0].name)), labels


def _texts(labels: pd.Index) -> list[str]:
    """Numbers get just enough digits to tell them apart."""
    if labels.dtype.kind != "f":
        return list(labels.astype(str))
    largest, span = np.abs(labels).max(), np.ptp(labels.to_numpy())
    digits = 3 + (max(math.floor(math.log10(largest / span)), 0) if span else 0)
    return [f"{label:.{max(digits, len(str(int(min(largest, 1e6)))))}g}" for label in labels]
