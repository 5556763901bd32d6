"""The curves for the picture of a panel: each series' own, and that of the population."""

from typing import NamedTuple

import numpy as np

from jaxssm._inference.fitted.interior import FitInterior
from jaxssm._inference.predictive.data_scale import on_data_scale
from jaxssm._inference.predictive.smoothing import smooth
from jaxssm._inference.problem.target import with_data
from jaxssm._results import Marginals
from jaxssm._types import TimesLike

_POINTS = 120


class SubjectCurves(NamedTuple):
    """`population` is what the model expects at the medians, without the series' data. It is None if that fails."""

    individual: Marginals
    population: Marginals | None


def dense_times(fit: FitInterior) -> TimesLike | None:
    """Those of a short series in continuous time, with more between them and back to its start. Else None."""
    (times, gaps, *_), labels = fit.setup.target.series.steps, fit.setup.labels
    if not (labels.continuous and len(times) < _POINTS and times[-1] > times[0] - gaps[0]):
        return None
    if not labels.clock.dated:
        return np.union1d(times, np.linspace(times[0] - gaps[0], times[-1], _POINTS)[1:])
    import pandas as pd

    if not isinstance(days := labels.index, pd.DatetimeIndex):
        return None
    return days.unique().union(days[0] + (days[-1] - days[0]) * np.linspace(0, 1, _POINTS)[:-1])


def curves(fit: FitInterior, at: TimesLike | None) -> SubjectCurves:
    """For one series of a panel, at its rows or at those times."""
    setup, own = fit.setup, fit.optimum.x
    fitted = lambda setup, x: on_data_scale(smooth(setup, x[None], at, np.nan).fitted, setup.transform)
    individual = fitted(setup, own)
    blank = setup._replace(target=with_data(setup.target, y=np.full_like(setup.target.data.y, np.nan)))
    try:
        return SubjectCurves(individual, fitted(blank, fit.subject.centre if fit.subject else own))
    except ValueError:
        return SubjectCurves(individual, None)
