"""Placing the times `at` in a continuous-time series, and adding them to it as unobserved steps."""

from __future__ import annotations

from dataclasses import replace
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxssm._data.axis import read_times
from jaxssm._data.dated_axis import dates_at, days_since
from jaxssm._data.dates import is_dated
from jaxssm._data.labels import Clock, Labels, Rows
from jaxssm._data.series import take_rows
from jaxssm._data.tables import is_traced, show
from jaxssm._numerics.steps import Steps
from jaxssm._types import AnyArray, TimesLike


class ExtraTimes(NamedTuple):
    """Where each of the times `at` lies in a series of T rows."""

    times: AnyArray
    row: AnyArray  # the first that is not earlier, or T
    elapsed: AnyArray  # since the row before that, or since the initial law held
    on_row: AnyArray  # whether it is the time of `row`


def locate_extra_times(steps: Steps, labels: Labels, at: TimesLike) -> tuple[ExtraTimes, Labels]:
    """The places of the times `at`, and their labels."""
    if not labels.continuous:
        raise ValueError(
            "`at` needs continuous-time dynamics (`LinearSDE`, `SDE`). In discrete time, give `y` a row of "
            "NaN for each step without an observation."
        )
    extra, names = _read_at(at, labels)
    xp, times, gaps = _time_axis(steps, extra)
    rounded = extra.astype(steps.times.dtype)  # as the rows' times were, so that equal times stay equal
    if xp is np:
        _check_span(rounded, names, steps)
    row = xp.searchsorted(times, rounded)
    near = xp.minimum(row, len(times) - 1)
    on_row = rounded == times[near]
    before = xp.where(on_row, 0, times[near] - extra)
    elapsed = xp.where(row > near, -before, xp.where(before < gaps[near], gaps[near] - before, 0))
    added = replace(labels, rows=names, clock=Clock(len(names), None, None))
    return ExtraTimes(extra, row, elapsed, on_row), added


def merge_extra_times(y: AnyArray, steps: Steps, extra: ExtraTimes) -> tuple[AnyArray, Steps, AnyArray]:
    """The series with a missing row at each extra time, and where those rows are.

    A row added at the time of an observation comes after it. The series' own gaps are divided, and not taken
    again from its times, which may have been rounded.
    """
    (xp, times, gaps), n = _time_axis(steps, extra), len(y)
    tied = xp.searchsorted(times, times[xp.minimum(extra.row, n - 1)], side="right") - 1
    gap_of = xp.concatenate([xp.arange(n), xp.where(extra.on_row, tied, extra.row)])
    elapsed = xp.concatenate([gaps, xp.where(extra.on_row, gaps[tied], extra.elapsed)])
    order = xp.lexsort((elapsed, gap_of))
    gap_of, elapsed = gap_of[order], elapsed[order]
    merged_gaps = xp.where(xp.diff(gap_of, prepend=-1) == 0, xp.diff(elapsed, prepend=0), elapsed)
    input_rows = xp.concatenate([xp.arange(n), xp.minimum(extra.row, n - 1)])[order]
    inputs = jax.tree.map(lambda leaf: (leaf if xp is np else jnp.asarray(leaf))[input_rows], steps.inputs)
    merged = Steps(xp.concatenate([times, extra.times])[order], merged_gaps, inputs)
    return take_rows(y, xp.where(order < n, order, -1)), merged, xp.argsort(order)[n:]


def _time_axis(steps: Steps, extra: AnyArray | ExtraTimes) -> tuple[ModuleType, AnyArray, AnyArray]:
    """NumPy with the times and gaps in float64, or JAX if anything is traced."""
    if any(map(is_traced, jax.tree.leaves((extra, steps.times, steps.gaps)))):
        return jnp, jnp.asarray(steps.times), jnp.asarray(steps.gaps)
    return np, np.asarray(steps.times, np.float64), np.asarray(steps.gaps, np.float64)


def _read_at(at: TimesLike, labels: Labels) -> tuple[AnyArray, Rows]:
    """The times `at` on the time axis of the series, and their labels."""
    given, origin = read_times(at, "at"), labels.clock.origin
    if len(given) == 0:
        raise ValueError("`at` is empty.")
    if is_traced(given):
        return given, range(len(given))
    if is_dated(given) and origin is None:
        raise TypeError("`at` holds dates, but the times of the series are numbers.")
    times = days_since(origin, given, "`at`") if is_dated(given) else given.astype(np.float64)
    if not np.isfinite(times).all():
        row = int(np.argmin(np.isfinite(times)))
        raise ValueError(f"`at`, row {row}, is {given[row]}. Every time must be finite.")
    return times, given.copy() if is_dated(given) or origin is None else dates_at(origin, times)


def _check_span(extra: AnyArray, names: Rows, steps: Steps) -> None:
    times = np.asarray(steps.times)
    initial = times[0] - np.asarray(steps.gaps)[0]
    rounding = 4 * np.finfo(times.dtype).eps * max(abs(times[0]), abs(initial))
    if extra.min() < initial - rounding:
        raise ValueError(
            f"`at` holds {show(names[int(extra.argmin())])}, which is before the initial law holds. Move the "
            "start back with `t0=`."
        )
    if steps.inputs is not None and extra.max() > times[-1]:
        raise ValueError(
            f"`at` holds {show(names[int(extra.argmax())])}, which is past the last row, where the inputs "
            "are unknown. Use `forecast` with `future_times` and `future_inputs`."
        )
