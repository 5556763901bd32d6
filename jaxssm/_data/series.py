"""The readers that the verbs call: of observations, of the steps to forecast, and of those to simulate."""

from __future__ import annotations

import operator
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from jaxssm._data.already_read import AlreadyRead
from jaxssm._data.axis import GridTimes, Start, grid_axis, read_t0, read_times
from jaxssm._data.calendars import Calendar
from jaxssm._data.cells import to_floats
from jaxssm._data.dates import is_dated
from jaxssm._data.frames import read_row_labels, read_rows
from jaxssm._data.inputs import GivenRows, Inputs, align_inputs, read_inputs
from jaxssm._data.labels import Labels
from jaxssm._data.padded_rows import Padding, traced_if_padded, without_padding
from jaxssm._data.strays import check_strays
from jaxssm._data.tables import LabelledArray, is_pandas, is_traced, match_columns, row_as_frame
from jaxssm._data.timeline import build_axis
from jaxssm._numerics.memory import BYTES_PER_STEP, check_memory
from jaxssm._numerics.steps import Steps
from jaxssm._types import AnyArray, InputsLike, TableLike, TimeLike, TimesLike

if TYPE_CHECKING:
    import pandas as pd

    from jaxssm._data.tables import DateIndex, Times


def read_series(
    y: TableLike | None,
    *,
    times: TimesLike | None = None,
    inputs: InputsLike | None = None,
    t0: TimeLike | None = None,
    continuous: bool,
    after: Labels | None = None,
    last_time: float | AnyArray | None = None,
    padding: Padding | None = None,
) -> tuple[AnyArray, Steps, Labels]:
    """Read observations as a (T, p) floating array with NaN for missing cells, their steps and their labels.

    With `after`, they continue that series; `last_time` is its last time, used if its times were traced. `padding`
    says which rows of plain arrays to drop after the last observation: "all", or those that are "unusable".
    """
    if isinstance(y, AlreadyRead):
        if any(each is not None for each in (times, inputs, t0)):
            raise ValueError(
                "This fit's data have been read, so its `times`, `inputs` and `t0` cannot be replaced."
            )
        return y.values, y.steps, y.labels
    if after is not None and t0 is not None:
        raise ValueError("`t0` belongs to the start of a series; new observations follow its last step.")
    table, dates = _read_observations(y, after)
    values, argument = table.values, "times"
    if times is None and dates is not None:
        times, argument = dates, f"y[{dates.name!r}]"
    if table.labelled and after is None:
        check_strays(table)
    index = None if table.index is None else read_row_labels(table.index, "The index of `y`")
    stamps = None if times is None else read_times(_in_order_of(times, table.index), "times")
    if stamps is not None and len(stamps) != len(values):
        raise ValueError(f"`times` has {len(stamps)} entries, but `y` has {len(values)} rows.")
    leaves = read_inputs(inputs, "inputs", after)
    kept = _rows_to_keep(values, index, stamps)
    if (
        padding is not None
        and not table.labelled
        and not is_dated(stamps)
        and not (leaves and leaves.labelled)
    ):
        if is_traced(values):
            stamps, leaves = traced_if_padded(values, stamps, leaves)
        elif not is_traced(stamps):
            kept = without_padding(values, stamps, leaves, kept, padding, continuous)
    if kept is not None:
        values, stamps = values[kept], None if stamps is None else stamps[kept]
        index = None if index is None else index[kept]
        if index is not None and index.dtype.kind == "f" and (index % 1 == 0).all():
            index = index.astype(np.int64)  # the blank rows had turned an integer index into floats
    start = Start(continuous, None if t0 is None else read_t0(t0), after, last_time, argument)
    if isinstance(times, GridTimes) and isinstance(times.step, Calendar):
        start = start._replace(calendar=times.step)
    if isinstance(times, GridTimes) and isinstance(times.step, float) and not continuous:
        axis = grid_axis(times.values, times.step, start, getattr(index, "name", None))
    else:
        axis = build_axis(len(values), index, stamps, start)
    if axis.positions is not None:
        what = f"With the skipped dates put in, {len(axis.rows):,} steps of {values.shape[1]:,} series"
        advice = "Check the dates, or drop them, with `y.to_numpy()`, to make each row one step."
        check_memory(len(axis.rows) * (BYTES_PER_STEP + 16 * values.shape[1]), what, advice, host=True)
        source = np.full(len(axis.rows), -1)
        source[axis.positions] = np.arange(len(values))
        values = take_rows(values, source)
    # In an update a default index (0, 1, ...) is ignored, so the inputs cannot be aligned with it.
    given = GivenRows(index if after is None or axis.rows is index or is_dated(stamps) else None, kept)
    steps = Steps(axis.times, axis.gaps, align_inputs(leaves, axis, given, continuing=after is not None))
    labelled = (
        table.labelled or (after is not None and after.labelled) or (leaves is not None and leaves.labelled)
    )
    names = table.columns if after is None else after.names
    layout = leaves and leaves.layout
    return values, steps, Labels(axis.rows, axis.clock, continuous, labelled, names, values.shape[1], layout)


def read_future(
    labels: Labels,
    steps: int | None,
    *,
    times: TimesLike | None = None,
    inputs: InputsLike | None = None,
    last_time: float | AnyArray | None = None,
) -> tuple[Steps, Labels]:
    """Read the steps that follow the series of `labels`."""
    leaves = read_inputs(inputs, "future_inputs", labels)
    stamps = None if times is None else read_times(times, "future_times")
    n = _count_steps(steps, stamps, leaves, "future_")
    axis = build_axis(n, None, stamps, Start(labels.continuous, None, labels, last_time, "future_times"))
    if axis.positions is not None:
        raise ValueError(
            "`future_times` skips dates of the series' calendar. In discrete time a forecast goes step by "
            f"step: ask for `steps={len(axis.rows)}` and pick the dates from the result."
        )
    future = Steps(axis.times, axis.gaps, align_inputs(leaves, axis, GivenRows(), continuing=True))
    return future, Labels(
        axis.rows,
        axis.clock,
        labels.continuous,
        labels.labelled,
        labels.names,
        labels.width,
        labels.input_layout,
    )


def read_steps(
    steps: int | None,
    *,
    times: TimesLike | None = None,
    inputs: InputsLike | None = None,
    t0: TimeLike | None = None,
    continuous: bool,
) -> tuple[Steps, Labels]:
    """Read the steps of a simulation. The labels have one column until `Labels.with_width` says otherwise."""
    leaves = read_inputs(inputs, "inputs", None)
    stamps = None if times is None else read_times(times, "times")
    n = _count_steps(steps, stamps, leaves, "")
    # The inputs' index stands in for that of y, so that a simulation and a fit to it use the same times.
    indexes = [table.index for table in leaves.tables if table.index is not None] if leaves else []
    index = indexes[0] if indexes and len(indexes[0]) == n and times is None else None
    start = Start(continuous, None if t0 is None else read_t0(t0))
    axis = build_axis(n, index, stamps, start, "The index of `inputs`")
    result = Steps(axis.times, axis.gaps, align_inputs(leaves, axis, GivenRows(index), continuing=False))
    labelled = leaves is not None and leaves.labelled
    return result, Labels(axis.rows, axis.clock, continuous, labelled, input_layout=leaves and leaves.layout)


def take_rows(values: AnyArray, source: AnyArray) -> AnyArray:
    """Rows `source` of `values`, with a row of NaN for each -1."""
    xp = jnp if is_traced(values) or is_traced(source) else np
    return xp.where(source[:, None] >= 0, xp.asarray(values)[source], xp.nan)


def _read_observations(y: TableLike | None, after: Labels | None) -> tuple[LabelledArray, DateIndex | None]:
    if after is None:
        table, dates = read_rows(y, "y", observed=True)
    else:
        rows = np.full((1, after.width), np.nan) if y is None else row_as_frame(y, after.names)
        table, dates = read_rows(rows, "y")
        table = match_columns(table, after.names)
    values = table.values
    if values.ndim > 2 or (values.ndim == 0 and after is None):
        advice = " For many series at once, use `fit_many` or `jax.vmap`." if values.ndim > 2 else ""
        raise ValueError(f"`y` must have the shape (T,) or (T, p), not {values.shape}.{advice}")
    if values.size == 0:
        raise ValueError(f"`y` is empty: its shape is {values.shape}.")
    if is_traced(values):
        values = values if values.dtype in (jnp.float32, jnp.float64) else values.astype(float)
    else:
        values = to_floats(values)
        table.refuse(np.isinf(values), "Observations must be finite; mark a missing one with NaN.")
    if values.ndim < 2:
        if after is not None and after.width > 1:
            if after.names is not None and table.index is not None:
                raise ValueError(f"`y` is a Series, but not one indexed by the columns {list(after.names)}.")
            table, values = table._replace(index=None), values.reshape(1, -1)
        else:
            values = values.reshape(-1, 1)
    if after is not None and values.shape[1] != after.width:
        raise ValueError(f"`y` has the shape {table.values.shape}, but the series has {after.width} columns.")
    return table._replace(values=values), dates


def _in_order_of(times: TimesLike, index: pd.Index | None) -> TimesLike:
    """A Series of times with the labels of `y` in another order is matched by label."""
    if index is None or not is_pandas(times, "Series") or times.index.equals(index):
        return times
    is_shuffled = times.index.is_unique and len(times) == len(index) and index.isin(times.index).all()
    return times.loc[index] if is_shuffled else times


def _rows_to_keep(values: AnyArray, index: pd.Index | None, times: Times | None) -> np.ndarray | None:
    """A mask that drops rows with neither a time nor a value, which spreadsheets add; None to keep all."""
    stamps = index if times is None else times
    if stamps is None or is_traced(stamps) or is_traced(values) or is_pandas(stamps, "MultiIndex"):
        return None
    unstamped = np.isnan(stamps) if isinstance(stamps, np.ndarray) else stamps.isna()
    if not unstamped.any():
        return None
    kept = ~(unstamped & np.isnan(values).all(axis=1))
    if not kept.any():
        raise ValueError("`y` is empty: no row has a time or a value.")
    return kept


def _count_steps(steps: int | None, times: Times | None, inputs: Inputs | None, prefix: str) -> int:
    if steps is None:
        if times is not None:
            n = len(times)
        elif inputs is not None:
            n = len(inputs.tables[0].values)
        else:
            raise ValueError(f"Say how many steps to take, with `steps` or `{prefix}times`.")
        if n == 0:
            raise ValueError(f"`{prefix}{'inputs' if times is None else 'times'}` is empty.")
        return n
    if is_traced(steps):
        raise TypeError(
            "`steps` sets the shape of the result, so it cannot be traced. Make it a static argument."
        )
    try:
        n = operator.index(None if isinstance(steps, bool) else steps)  # type: ignore[arg-type]
    except TypeError:
        raise TypeError(
            f"`steps` must be a whole number, not {type(steps).__name__}. Times and dates go in "
            f"`{prefix}times`."
        ) from None
    if n < 1:
        raise ValueError(f"`steps` must be at least 1, not {n}.")
    if times is not None and len(times) != n:
        raise ValueError(f"`steps` is {n}, but `{prefix}times` has {len(times)} entries.")
    if times is None and inputs is not None and n > len(inputs.tables[0].values):
        raise ValueError(f"`steps` is {n:,}, but `{prefix}inputs` has {len(inputs.tables[0].values):,} rows.")
    return n
