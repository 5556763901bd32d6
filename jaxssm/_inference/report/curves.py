"""The curves for the picture of a panel: each series' own, and that of the population."""

from typing import NamedTuple

import numpy as np

from jaxssm._inference.fitted.interior import FitInterior
from jaxssm._inference.predictive.smoothing import smooth
from jaxssm._inference.problem.target import with_data
from jaxssm._results import Marginals

_POINTS = 120


class Curves(NamedTuple):
    """`population` is what the model expects at the medians, without the series' data. It is None if that fails."""

    individual: Marginals
    population: Marginals | None


def curves(fit: FitInterior) -> Curves:
    """For one series of a panel. In continuous time they run between the rows."""
    setup, own, at = fit.setup, fit.optimum.x, None
    times, labels = np.asarray(setup.target.series.steps.times), setup.labels
    if labels.continuous and times[-1] > times[0]:
        if labels.clock.dated:
            import pandas as pd

            days = labels.index.to_timestamp() if isinstance(labels.index, pd.PeriodIndex) else labels.index
            at = days.unique().union(days[0] + (days[-1] - days[0]) * np.linspace(0, 1, _POINTS)[:-1])
        else:
            at = np.union1d(times, np.linspace(times[0], times[-1], _POINTS))
    individual = smooth(setup, own[None], at, np.nan).fitted
    blank = setup._replace(target=with_data(setup.target, y=np.full_like(setup.target.data.y, np.nan)))
    try:
        return Curves(
            individual, smooth(blank, (fit.subject.centre if fit.subject else own)[None], at, np.nan).fitted
        )
    except ValueError:
        return Curves(individual, None)
