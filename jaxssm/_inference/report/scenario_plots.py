"""Pictures of what a fitted model implies: its impulse responses, and its replicates of the data."""

from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxssm._inference.fitted import impulse_responses as responses
from jaxssm._inference.fitted.interior import Fitted, interior_of
from jaxssm._inference.fitted.profiles import require_success
from jaxssm._inference.fitted.simulation import simulate
from jaxssm._inference.report.drawing import GUIDE, POINTS, AxesLike, finish, panels_for, time_axis
from jaxssm._inference.uncertainty.wald import normal_quantile
from jaxssm._model.coefficients import check_count
from jaxssm._verbs.problem import read_key

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = 3  # replicates that are drawn as lines
_BINS = 12


def impulse_responses(
    result: Fitted | responses.ImpulseResponses,
    steps: int = 20,
    *,
    orthogonal: bool = False,
    level: float = 0.95,
    axes: AxesLike = None,
) -> "Figure":
    """A row of panels for each series, and a column for each shock. `result` is a `Fit`, or its impulse responses.

    >>> flow = ssm.fit(ssm.models.SARIMAX((1, 0, 1)), ssm.datasets.load("nile")["flow"])
    >>> figure = ssm.plot.impulse_responses(flow, 10)
    """
    if not isinstance(result, responses.ImpulseResponses):
        steps = check_count(steps, "`steps`", 0)
        result = responses.impulse_responses(interior_of(result), steps, orthogonal, RuntimeWarning)
    (lower, upper), x = result.interval(level), np.arange(len(result.mean))
    panels = panels_for(axes, *result.mean.shape[1:])
    for panel, (i, j) in zip(panels, np.ndindex(result.mean.shape[1:]), strict=True):
        panel.plot(x, result.mean[:, i, j], color="C0", linewidth=1.4)
        panel.fill_between(x, lower[:, i, j], upper[:, i, j], color="C0", alpha=0.25, linewidth=0)
        panel.axhline(0, **GUIDE)
        panel.locator_params(axis="x", integer=True)
        panel.set_title(f"{result.shocks[j]} on {result.columns[i]}", parse_math=False)
    return finish(panels)


def predictive(
    result: Fitted,
    n: int = 200,
    *,
    key: PRNGKeyArray | None = None,
    level: float = 0.95,
    axes: AxesLike = None,
) -> "Figure":
    """A predictive check: the data among `n` replicates from the `Fit`, of which a few are drawn, and their band.

    For a `Panel` the rows of all series are pooled in bins of time, and the quantiles of the data at the band's ends
    and middle are set against those of the replicates. Without a `key` the replicates are always the same.

    >>> nile = ssm.fit(ssm.models.Structural(), ssm.datasets.load("nile")["flow"])
    >>> figure = ssm.plot.predictive(nile)
    """
    fit, _ = interior_of(result), normal_quantile(level)
    require_success(fit, "plot")
    key = jax.random.key(0) if key is None else read_key(key, "`predictive`")
    drawn = np.asarray(simulate(fit, check_count(n, "`n`", 2), (None, None, None), key).observations)
    setup, tails = fit.setup, [(1 - level) / 2, 0.5, (1 + level) / 2]
    panels, y = panels_for(axes, setup.labels.width), setup.original
    if setup.members:
        present = setup.batch_labels().present
        x, y, drawn = (
            np.concatenate([time_axis(each) for each in setup.members]),
            y[present],
            drawn[:, present],
        )
    else:
        x = time_axis(setup)
    for k, (panel, name) in enumerate(zip(panels, setup.labels.columns, strict=True)):
        panel.plot(x, y[:, k], label="observed", **POINTS)
        panel.set_ylabel(str(name), parse_math=False)
        band = {"color": "C0", "alpha": 0.25, "linewidth": 0}
        if not setup.members:
            lower, _, upper = np.quantile(drawn[..., k], tails, axis=0)
            panel.fill_between(x, lower, upper, label=f"{100 * level:g}% of replicates", **band)  # type: ignore[arg-type]
            panel.plot(x, drawn[:_SHOWN, :, k].T, color="C0", linewidth=0.5, zorder=1)[0].set_label(
                "replicates"
            )
            continue
        seen = np.flatnonzero(~np.isnan(y[:, k]))
        ranks = np.searchsorted(np.sort(x[seen]), x[seen]) * _BINS // max(len(seen), 1)
        bins = [seen[ranks == rank] for rank in np.unique(ranks)]
        middles = [np.sort(x[rows])[len(rows) // 2] for rows in bins]
        for tail in tails:
            ends = np.quantile(
                [np.quantile(drawn[:, rows, k], tail, axis=1) for rows in bins], tails[::2], axis=1
            )
            labels = ("quantiles of replicates", "quantiles observed") if tail == 0.5 else (None, None)
            panel.fill_between(middles, *ends, label=labels[0], **band)  # type: ignore[arg-type]
            panel.plot(middles, [np.quantile(y[rows, k], tail) for rows in bins], color="C1", label=labels[1])
    return finish(panels, legend=True)
