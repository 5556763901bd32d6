"""The classes of results, for annotations, for `isinstance`, and for a method of one's own to return.

`Fit`, `Fits` and `Posterior` are at the top level. Users construct only `Filtered`, `Smoothed` and `Forecast`, and
the `Estimate` and `Marginals` inside them, giving the fields by keyword.
"""

from ._inference.bootstrap import Bootstrap
from ._inference.distribution_fit import DensityForecast, DistributionFit
from ._inference.objective import Objective
from ._inference.summary import Summary
from ._inference.validation import CrossValidation
from ._results import Disturbances, Estimate, Filtered, Forecast, Marginals, Simulation, Smoothed

__all__ = [
    "Bootstrap",
    "CrossValidation",
    "DensityForecast",
    "DistributionFit",
    "Disturbances",
    "Estimate",
    "Filtered",
    "Forecast",
    "Marginals",
    "Objective",
    "Simulation",
    "Smoothed",
    "Summary",
]
