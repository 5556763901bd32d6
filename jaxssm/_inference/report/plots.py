"""Pictures of a fit, which `Fit.plot` and `jaxssm.plot` share. Each returns a matplotlib figure."""

from collections.abc import Callable, Hashable, Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np
import numpy.typing as npt

from jaxssm import _verbs
from jaxssm._data.tables import is_pandas
from jaxssm._extras import require
from jaxssm._inference.fitted.interior import Fitted, interior_of
from jaxssm._inference.fitted.profiles import profile_frame
from jaxssm._inference.report.residual_tests import autocorrelations
from jaxssm._inference.uncertainty.wald import normal_quantile
from jaxssm._results import AbstractEstimate, labels_of, variable_names
from jaxssm._types import InputsLike, TimesLike

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

AxesLike: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"

_DATA: dict[str, Any] = {"color": "0.25", "marker": ".", "markersize": 3.5, "linewidth": 0.5}
_GUIDE: dict[str, Any] = {"color": "0.5", "linewidth": 0.8, "zorder": 0}


def fit(result: Fitted, *, level: float = 0.95, axes: AxesLike = None) -> "Figure":
    """The data and the smoothed signal with its band, a panel for each series of a `Fit`.

    Every picture takes `axes`, one for each panel, to draw into.

    >>> nile = ssm.fit(ssm.models.Structural(), ssm.datasets.load("nile")["flow"])
    >>> len(ssm.plot.fit(nile).axes)
    1
    """
    panels = _data_panels(result, slice(None), axes)
    return _finish(
        _bands(panels, interior_of(result).run(_verbs.smooth).fitted, level, "smoothed"), legend=True
    )


def components(result: Fitted, *, level: float = 0.95, axes: AxesLike = None) -> "Figure":
    """A panel for each smoothed component of a `Fit`, or for each state where its model names none.

    >>> nile = ssm.fit(ssm.models.Structural(), ssm.datasets.load("nile")["flow"])
    >>> figure = ssm.plot.components(nile)
    """
    return estimate(interior_of(result).components(), level=level, axes=axes)


def forecast(
    result: Fitted,
    steps: int | None = None,
    *,
    future_times: TimesLike | None = None,
    future_inputs: InputsLike | None = None,
    level: float = 0.95,
    history: int | None = None,
    axes: AxesLike = None,
) -> "Figure":
    """The last `history` observations of a `Fit` (all by default), then its forecast with a band.

    Unless told how far, it looks ahead by a fifth of the series.

    >>> nile = ssm.fit(ssm.models.Structural(), ssm.datasets.load("nile")["flow"])
    >>> figure = ssm.plot.forecast(nile, 10, history=30)
    """
    length = interior_of(result).setup.labels.length
    if steps is None and future_times is None and future_inputs is None:
        steps = max(length // 5, 2)
    future = interior_of(result).forecast(steps, future_times, future_inputs)
    shown = slice(None if history is None else max(length - history, 0), None)
    # If the index cannot be extended into the future, as with text labels, plot against step numbers.
    numbered = _row_axis(future).dtype.kind != _axis(interior_of(result).setup.labels.index).dtype.kind
    panels = _data_panels(result, shown, axes, numbered)
    x = length + np.arange(len(future.mean)) if numbered else None
    return _finish(_bands(panels, future, level, "forecast", x), legend=True)


def residuals(result: Fitted, *, series: Hashable = None, axes: AxesLike = None) -> "Figure":
    """Four panels on the standardised residuals of a `Fit`: in time, histogram, Q-Q plot, correlogram.

    `series` is the name or position of a column of `y`; by default the first.

    >>> nile = ssm.fit(ssm.models.Structural(), ssm.datasets.load("nile")["flow"])
    >>> figure = ssm.plot.residuals(nile)
    """
    labels = interior_of(result).setup.labels
    if series is not None and series not in labels.columns and series not in range(labels.width):
        raise ValueError(f"`series` must be one of {list(labels.columns)} or its position; got {series!r}.")
    column = labels.columns.index(series) if series in labels.columns else cast(int, series or 0)
    values = interior_of(result).residuals[:, column]
    ordered, normal = np.sort(values[np.isfinite(values)]), NormalDist()
    n = len(ordered)
    if n < 3:
        raise ValueError(f"A picture of residuals needs at least three, but this series has {n}.")
    in_time, histogram, quantiles, correlogram = _panels(axes, 2, 2)

    in_time.plot(_axis(labels.index), values, **_DATA)
    in_time.axhline(0, **_GUIDE)
    in_time.set_title("Standardised residuals")

    grid = np.linspace(min(-3.5, ordered[0]), max(3.5, ordered[-1]), 200)
    histogram.hist(ordered, bins=min(int(np.sqrt(n)) + 2, 50), density=True, alpha=0.5)
    histogram.plot(grid, [normal.pdf(z) for z in grid], color="0.25")
    histogram.set_title("Histogram and the standard normal")

    quantiles.plot([normal.inv_cdf((k + 0.5) / n) for k in range(n)], ordered, ".", markersize=4)
    quantiles.axline((0, 0), slope=1, **_GUIDE)
    quantiles.set(title="Normal Q-Q plot", xlabel="expected", ylabel="observed")

    lags = max(1, min(24, n // 4))
    correlogram.bar(np.arange(1, lags + 1), autocorrelations(values, lags)[0], width=0.4)
    correlogram.axhspan(-1.96 / np.sqrt(n), 1.96 / np.sqrt(n), color="0.9", zorder=0)
    correlogram.axhline(0, **_GUIDE)
    correlogram.locator_params(axis="x", integer=True)
    correlogram.set(title="Autocorrelation and its 95% band", xlabel="lag")
    return _finish([in_time, histogram, quantiles, correlogram])


def profile(
    result: "Fitted | pd.DataFrame",
    name: str | None = None,
    values: npt.ArrayLike | None = None,
    *,
    level: float = 0.95,
    axes: AxesLike = None,
) -> "Figure":
    """A profile likelihood, with two Monte Carlo errors as bars, and the cutoff of a likelihood-ratio interval.

    `result` is a frame from `Fit.profile`, or a `Fit` with that method's `name` and `values`.

    >>> nile = ssm.fit(ssm.models.Structural(), ssm.datasets.load("nile")["flow"])
    >>> figure = ssm.plot.profile(nile.profile("level_variance"))
    """
    fall = normal_quantile(level) ** 2 / 2
    if is_pandas(result, "DataFrame"):
        if name is not None or values is not None or "log_likelihood_error" not in result:
            raise ValueError("A frame must come from `Fit.profile`, and takes no `name` or `values`.")
        frame = result
    else:
        fit = interior_of(cast(Fitted, result))
        frame = profile_frame(fit.whole or fit, cast(str, name), values, True, RuntimeWarning)
    frame, (panel,) = frame.sort_index(), _panels(axes, 1)
    heights = (frame["log_likelihood"] + frame.get("log_prior", 0)).replace(-np.inf, np.nan)
    bars = 2 * frame["log_likelihood_error"].replace(np.inf, np.nan)
    panel.errorbar(frame.index, heights, bars if bars.any() else None, color="C0", marker=".", linewidth=1.2)
    panel.axhline(heights.max() - fall, label=f"{100 * level:g}% cutoff", **_GUIDE)
    panel.set_xlabel(str(frame.index.name), parse_math=False)
    panel.set_ylabel("profile log posterior" if "log_prior" in frame else "profile log-likelihood")
    return _finish([panel], legend=True)


def estimate(result: AbstractEstimate, *, level: float = 0.95, axes: AxesLike = None) -> "Figure":
    """A panel with mean and band for each variable in a result of `filter`, `smooth` or `forecast`.

    >>> nile = ssm.fit(ssm.models.Structural(), ssm.datasets.load("nile")["flow"])
    >>> figure = ssm.plot.estimate(nile.filter())
    """
    if not isinstance(result, AbstractEstimate) or np.ndim(result.mean) != 2:
        raise TypeError(f"`result` must come from filter, smooth or forecast on one series; got {result!r}.")
    names = variable_names(result)
    panels = _panels(axes, len(names))
    for panel, name in zip(panels, names, strict=True):
        panel.set_ylabel(str(name), parse_math=False)
    return _finish(_bands(panels, result, level, "mean"))


KINDS: dict[str, Callable[..., "Figure"]] = {
    "fit": fit,
    "components": components,
    "forecast": forecast,
    "residuals": residuals,
    "profile": profile,
}


def histograms(values: dict[str, np.ndarray], axes: AxesLike) -> "Figure":
    panels = _panels(axes, len(values), shared=False)
    for panel, (label, each) in zip(panels, values.items(), strict=True):
        panel.hist(each, bins=int(np.clip(len(each) ** 0.5, 5, 60)), color="C0")
        panel.set_title(label, parse_math=False)
    return _finish(panels)


def _panels(axes: AxesLike, rows: int, columns: int = 1, shared: bool = True) -> list["Axes"]:
    if axes is None:
        pyplot, size = require("matplotlib.pyplot", "plot"), (8, 5.2 if columns > 1 else 1.7 + 1.5 * rows)
        axes = pyplot.subplots(
            rows, columns, figsize=size, sharex=shared and columns == 1, layout="constrained"
        )[1]
    panels = list(np.ravel(np.array(axes, object)))
    if len(panels) != rows * columns:
        raise ValueError(f"`axes` must hold {rows * columns} axes, one for each panel; got {len(panels)}.")
    return panels


def _axis(index: "pd.Index") -> np.ndarray:
    """Where to draw each row: at its date or number, or else at its position."""
    if is_pandas(index, "PeriodIndex"):
        index = index.to_timestamp()
    if is_pandas(index, "DatetimeIndex"):
        return index.tz_localize(None).to_numpy()
    values = index.to_numpy()
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "D")
    return values.astype(float) if values.dtype.kind in "iuf" else np.arange(len(index))


def _data_panels(result: Fitted, shown: slice, axes: AxesLike, numbered: bool = False) -> list["Axes"]:
    labels, y = interior_of(result).setup.labels, np.asarray(interior_of(result).setup.target.data.y)
    x = np.arange(len(y)) if numbered else _axis(labels.index)
    panels = _panels(axes, labels.width)
    for panel, name, column in zip(panels, labels.columns, y.T, strict=True):
        panel.plot(x[shown], column[shown], label="observed", **_DATA)
        panel.set_ylabel(str(name), parse_math=False)
    return panels


def _row_axis(result: AbstractEstimate) -> np.ndarray:
    labels = labels_of(result)
    return np.arange(len(result.mean)) if labels is None else _axis(labels.index)


def _bands(
    panels: Sequence["Axes"], result: AbstractEstimate, level: float, label: str, x: np.ndarray | None = None
) -> Sequence["Axes"]:
    if x is None:
        x = _row_axis(result)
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


def _finish(panels: Sequence["Axes"], legend: bool = False) -> "Figure":
    dates = require("matplotlib.dates", "plot")
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.title.set_fontsize("medium")
        if isinstance(locator := panel.xaxis.get_major_locator(), dates.AutoDateLocator):
            locator.maxticks[dates.YEARLY] = 8
            panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    if legend:
        panels[0].legend(frameon=False, fontsize="small", ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    return cast("Figure", panels[0].figure)
