"""`Fit.predict`: predictions of the observed rows, one step ahead or from one row on."""

import dataclasses
import warnings
from collections.abc import Hashable
from typing import cast

import jax
import numpy as np

from jaxssm import _verbs
from jaxssm._data import Labels
from jaxssm._data.already_read import AlreadyRead
from jaxssm._inference.fitted.interior import FitInterior
from jaxssm._inference.fitted.profiles import require_success
from jaxssm._inference.predictive.data_scale import on_data_scale
from jaxssm._inference.problem.target import ONE_SERIES
from jaxssm._inference.problem.transformed import NO_TIMING
from jaxssm._results import Forecast, Marginals, state_names_of, with_labels
from jaxssm._types import TableLike
from jaxssm._verbs.public import forecast_after
from jaxssm._verbs.rows import take_rows


def predict(fit: FitInterior, start: Hashable | None, dynamic: bool) -> Marginals | Forecast:
    setup = fit.setup
    if setup.members:
        raise TypeError(ONE_SERIES)
    if not isinstance(dynamic, bool | np.bool_):
        raise TypeError(
            f"`dynamic` must be True or False; got {dynamic!r}. Give the first row to predict as `start`."
        )
    require_success(fit, "predict")
    row, series = position_of_row(setup.labels, start), dataclasses.replace(setup.as_read(), transform=None)
    if not dynamic:
        found = take_rows(fit.filtered.predicted, slice(row, None))
        return on_data_scale(with_labels(found, setup.labels[row:], state_names_of(found)), setup.transform)
    values = np.asarray(setup.target.data.y)
    past, future = AlreadyRead(values, series.steps, series.labels)[:row], series[row:]
    future = dataclasses.replace(future, original=np.full_like(values[row:], np.nan))
    with setup.precision():
        keywords = setup.keywords | NO_TIMING
        if row:
            result = forecast_after(
                fit.model_to_run, cast(TableLike, past), cast(TableLike, future), keywords
            )
        else:
            result = _verbs.filter(fit.model_to_run, cast(TableLike, future), **keywords).predicted  # type: ignore[assignment]
        result = jax.device_get(result)
    if np.isinf(result.variance).any():
        message = (
            "The rows before `start` do not pin down the diffuse start, so some predictions mean nothing."
        )
        warnings.warn(f"{message} Start later.", RuntimeWarning, stacklevel=3)
    return on_data_scale(result, setup.transform)


def position_of_row(labels: Labels, start: Hashable | None) -> int:
    """The first row with that label; or, for a whole number that is no label, at that position."""
    if start is None:
        return 0
    index = labels.index
    is_whole = isinstance(start, int | np.integer) and not isinstance(start, bool)
    if index.dtype.kind in "iuf" or not is_whole:
        try:
            return int(np.arange(len(index))[index.get_loc(start)].min())
        except (KeyError, TypeError, ValueError):
            pass
    if is_whole and -len(index) <= cast(int, start) < len(index):
        return cast(int, start) % len(index)
    raise ValueError(
        f"`start` must be a row's label, from {index[0]} to {index[-1]}, or its position; got {start!r}. For rows "
        "after the data, use `forecast`."
    )
