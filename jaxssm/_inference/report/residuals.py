"""A fit's residuals as its tables, tests and pictures take them. A panel's are pooled over its series."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxssm._inference.fitted.interior import FitInterior
from jaxssm._inference.fitted.profiles import require_success
from jaxssm._inference.fitted.subjects import residuals_at_a_draw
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


def for_tests(fit: FitInterior) -> Float[np.ndarray, "B T p"]:
    """Those that are independent standard normal under the model."""
    if fit.effects is None:
        return by_series(fit)
    require_success(fit, "residuals")
    return residuals_at_a_draw(fit)


def tests_of(fit: FitInterior, lags: int | None) -> list[dict[str, TestResult]]:
    """The tests of each column."""
    return [residual_tests(column, lags) for column in np.moveaxis(for_tests(fit), -1, 0)]
