"""What the pictures share: panels, axes, data points and bands."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np

from jaxssm._data import Labels
from jaxssm._data.tables import is_pandas
from jaxssm._extras import require
from jaxssm._inference.fitted.interior import Fitted, interior_of
from jaxssm._inference.problem.prepare import Setup
from jaxssm._results import AbstractEstimate, labels_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

AxesLike: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"

DATA: dict[str, Any] = {"color": "0.25", "marker": ".", "markersize": 3.5, "linewidth": 0.5}
POINTS: dict[str, Any] = DATA | {"markersize": 5, "linewidth": 0}
GUIDE: dict[str, Any] = {"color": "0.5", "linewidth": 0.8, "zorder": 0}


def time_axis(setup: Setup) -> np.ndarray:
    """In continuous time, where the model's times place each row, whatever its label."""
    labels = setup.labels
    if labels.continuous and not labels.clock.dated:
        return np.asarray(setup.target.series.steps.times)
    return axis_of(labels.index)


def column_of(labels: Labels, given: Hashable, argument: str) -> int:
    """The position of a column of `y`, from its name or position; by default the first."""
    if given is not None and given not in labels.columns and given not in range(labels.width):
        raise ValueError(
            f"`{argument}` must be one of {list(labels.columns)} or its position; got {given!r}."
        )
    return labels.columns.index(given) if given in labels.columns else cast(int, given or 0)


def panels_for(axes: AxesLike, rows: int, columns: int = 1, shared: bool = True) -> list["Axes"]:
    if axes is None:
        pyplot, size = require("matplotlib.pyplot", "plot"), (8, 5.2 if columns > 1 else 1.7 + 1.5 * rows)
        axes = pyplot.subplots(
            rows, columns, figsize=size, sharex=shared and columns == 1, layout="constrained"
        )[1]
    panels = list(np.ravel(np.array(axes, object)))
    if len(panels) != rows * columns:
        raise ValueError(f"`axes` must hold {rows * columns} axes, one for each panel; got {len(panels)}.")
    return panels


def axis_of(index: "pd.Index") -> np.ndarray:
    """Where to draw each row: at its date or number, or else at its position."""
    if is_pandas(index, "PeriodIndex"):
        index = index.to_timestamp()
    if is_pandas(index, "DatetimeIndex"):
        return index.tz_localize(None).to_numpy()
    values = index.to_numpy()
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "D")
    return values.astype(float) if values.dtype.kind in "iuf" else np.arange(len(index))


def data_panels(result: Fitted, shown: slice, axes: AxesLike, x: np.ndarray | None) -> list["Axes"]:
    labels, y = interior_of(result).setup.labels, interior_of(result).setup.original
    x = axis_of(labels.index) if x is None else x
    panels = panels_for(axes, labels.width)
    for panel, name, column in zip(panels, labels.columns, y.T, strict=True):
        panel.plot(x[shown], column[shown], label="observed", **DATA)
        panel.set_ylabel(str(name), parse_math=False)
    return panels


def row_axis(result: AbstractEstimate) -> np.ndarray:
    labels = labels_of(result)
    return np.arange(len(result.mean)) if labels is None else axis_of(labels.index)


def with_bands(
    panels: Sequence["Axes"], result: AbstractEstimate, level: float, label: str, x: np.ndarray | None = None
) -> Sequence["Axes"]:
    if x is None:
        x = row_axis(result)
    lower, upper = map(np.asarray, result.interval(level))
    known = np.isfinite(lower) & np.isfinite(upper)  # a state that is still diffuse has nothing to show
    mean, lower, upper = (np.where(known, values, np.nan) for values in (result.mean, lower, upper))
    for k, panel in enumerate(panels):
        band: dict[str, Any] = {"color": "C0", "alpha": 0.25, "label": f"{100 * level:g}% interval"}
        panel.plot(x, mean[:, k], color="C0", linewidth=1.4, marker="o" if len(x) == 1 else "", label=label)
        if len(x) == 1:
            panel.vlines(x, lower[:, k], upper[:, k], linewidth=4, **band)
        else:
            panel.fill_between(x, lower[:, k], upper[:, k], linewidth=0, **band)
    return panels


def finish(panels: Sequence["Axes"], legend: bool = False, most_dates: int | None = None) -> "Figure":
    dates = require("matplotlib.dates", "plot")
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.title.set_fontsize("medium")
        if isinstance(locator := panel.xaxis.get_major_locator(), dates.AutoDateLocator):
            locator.maxticks[dates.YEARLY] = 8
            if most_dates is not None:
                panel.xaxis.set_major_locator(
                    locator := dates.AutoDateLocator(minticks=1, maxticks=most_dates + 1)
                )
            panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    if legend:
        panels[0].legend(frameon=False, fontsize="small", ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    return cast("Figure", panels[0].figure)
