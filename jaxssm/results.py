"""The classes of results, for annotations, for `isinstance`, and for a method of one's own to return.

`Fit`, `Fits` and `Posterior` are at the top level. Users construct only `Filtered`, `Smoothed` and `Forecast`, and
the `Estimate` and `Marginals` inside them, giving the fields by keyword.
"""

from ._inference.fitted.check import Check
from ._inference.fitted.impulse_responses import ImpulseResponses
from ._inference.problem.objective import Objective
from ._inference.report.summary import Summary
from ._inference.selection.cross_validation import CrossValidation
from ._inference.uncertainty.bootstrap import Bootstrap
from ._results import Disturbances, Estimate, Filtered, Forecast, Marginals, Simulation, Smoothed
from .models._distribution_fit import DensityForecast, DistributionFit

__all__ = [
    "Bootstrap",
    "Check",
    "CrossValidation",
    "DensityForecast",
    "DistributionFit",
    "Disturbances",
    "Estimate",
    "Filtered",
    "Forecast",
    "ImpulseResponses",
    "Marginals",
    "Objective",
    "Simulation",
    "Smoothed",
    "Summary",
]
