"""The engine's view of a model and its data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._numerics import linalg
from ..._numerics.status import Status
from .belief import Belief, Move
from .update import Cells


class Reading(NamedTuple):
    """y = value + matrix (x - point) + N(0, cov), and the cells into which a row of y resolves."""

    point: Float[Array, " m"]
    value: Float[Array, " p"]
    matrix: Float[Array, "p m"]
    cov: Array
    cells: Cells
    code: Array


class Row(NamedTuple):
    """One move followed by one observation. `System.rows` stacks them."""

    step: Int[Array, ""]  # the row of the data, for the status
    moves: Bool[Array, ""]
    observes: Bool[Array, ""] | None  # None where every row does
    y: Float[Array, " p"]
    move: Any
    reading: Any


class System(NamedTuple):
    """A model as the engine sees it. With a grid there are more rows than steps, and `kept` picks those."""

    start: Belief
    status: Status
    rows: Row
    move: Callable[[Belief, Any], Move]
    read: Callable[[Belief, Array, Any], Reading]
    kept: Int[Array, " T"] | None


def make_cells(
    target: Array, magnitude: Array, matrix: Array, cov: Array, observed: Array, reach: Array
) -> Cells:
    """Independent cells that say the same as the observed entries of target = matrix x + N(0, cov)."""
    target = jnp.where(observed, target, 0)
    if cov.ndim == 1:
        return Cells(target, matrix, cov, observed, magnitude, reach)
    cov, rows = linalg.decorrelate(cov, jnp.concatenate([matrix, target[:, None]], axis=1), observed)
    return decorrelated_cells(rows[:, -1], magnitude, rows[:, :-1], matrix, cov, observed, reach)


def decorrelated_cells(
    target: Array, magnitude: Array, loading: Array, matrix: Array, cov: Array, observed: Array, reach: Array
) -> Cells:
    """Cells from a `target`, `loading` and `cov` that `linalg.decorrelate` has made out of `matrix`."""
    loading = linalg.drop_residue(loading, jnp.abs(matrix))
    return Cells(
        target, loading, linalg.diagonal(cov), observed, magnitude, jnp.maximum(reach, jnp.abs(loading))
    )
