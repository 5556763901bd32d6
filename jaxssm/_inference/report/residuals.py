"""A fit's residuals as its tables, tests and pictures take them. A panel's are pooled over its series."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxssm._inference.fitted.interior import FitInterior
from jaxssm._inference.fitted.profiles import require_success
from jaxssm._inference.predictive.pooled import pooled_residuals
from jaxssm._inference.report.residual_tests import TestResult, residual_tests

if TYPE_CHECKING:
    import pandas as pd


def by_series(fit: FitInterior) -> Float[np.ndarray, "B T p"]:
    if not fit.setup.members:
        return fit.residuals[None]
    require_success(fit, "residuals")
    return fit.pooled_residuals


def pooled_frame(fit: FitInterior) -> "pd.DataFrame":
    import pandas as pd

    labels = fit.setup.batch_labels()
    return pd.DataFrame(by_series(fit)[labels.present], labels.index, list(labels.columns))


def tests_of(fit: FitInterior, lags: int | None) -> list[dict[str, TestResult]]:
    """The tests of each column."""
    residuals = by_series(fit)
    if fit.modes is not None:
        residuals = pooled_residuals(fit.setup, fit.optimum.x, fit.modes, drawn=True)
    return [residual_tests(column, lags) for column in np.moveaxis(residuals, -1, 0)]
