"""Rows that pad a series after its last observation, where its times and inputs are known on the host."""

from typing import Any, Literal, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxssm._data.inputs import Inputs
from jaxssm._data.tables import is_traced
from jaxssm._types import AnyArray

Padding: TypeAlias = Literal["all", "unusable"]


def _wrong_times(times: np.ndarray, continuous: bool) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        follows = times[1:] >= times[:-1] if continuous else times[1:] > times[:-1]
    return ~(np.isfinite(times) & np.append(True, follows))


def _unknown_inputs(column: AnyArray) -> np.ndarray:
    return np.asarray(~np.isfinite(column).reshape(len(column), -1).all(1))


def without_padding(
    y: AnyArray,
    times: Any,
    inputs: Inputs | None,
    kept: np.ndarray | None,
    padding: Padding,
    continuous: bool,
) -> np.ndarray | None:
    """The mask `kept`, or None for all rows, less the padding at the end."""
    if (times is None and inputs is None) or not np.isnan(y[-1]).all():
        return kept
    unusable = (
        np.zeros(len(y), bool) if times is None else _wrong_times(times, continuous) | (padding == "all")
    )
    for table in inputs.tables if inputs else ():
        if not is_traced(table.values) and len(table.values) == len(y):
            unusable |= _unknown_inputs(table.values)
    observed = np.flatnonzero(~np.isnan(y).all(1))
    unusable[: observed[-1] + 1 if len(observed) else 1] = False
    return (True if kept is None else kept) & ~np.logical_or.accumulate(unusable) if unusable.any() else kept


def traced_if_padded(y: AnyArray, times: Any, inputs: Inputs | None) -> tuple[Any, Inputs | None]:
    """Times and inputs that end in a constant filler, as tracers. Only the traced `y` can say if it is padding."""
    traced = lambda column: jnp.where(True | jnp.isnan(y[0, 0]), column, column)

    def is_filled(column: AnyArray, wrong: np.ndarray) -> bool:
        rest = np.asarray(column)[wrong.argmax() :]
        return bool(
            wrong[1:].any() and np.array_equal(rest, np.broadcast_to(rest[0], rest.shape), equal_nan=True)
        )

    if times is not None and not is_traced(times) and is_filled(times, _wrong_times(times, False)):
        times = traced(times)
    if inputs is None:
        return times, None
    is_padded = lambda column: not is_traced(column) and is_filled(column, _unknown_inputs(column))
    tables = [
        each._replace(values=traced(each.values)) if is_padded(each.values) else each
        for each in inputs.tables
    ]
    return times, inputs._replace(tables=tables)
