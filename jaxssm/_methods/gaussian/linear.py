"""Linear parts for the engine. They need no state, so all their rows are computed at once, before the loop."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._model.base import Affine
from ..._model.coefficients import Function
from ..._model.linear import AbstractLinearDynamics, LinearObservation
from ..._numerics import exponential, linalg
from ..._numerics.status import Code, code_if
from ..._numerics.steps import Steps
from .belief import Belief, Move
from .system import Reading, decorrelated_cells, make_cells
from .update import Cells


def _tabulate(part: Any, times: Array, inputs: Any, m: int) -> tuple[Any, Any]:
    """The coefficients and their status code: the constant ones, and a row for each time of the others."""

    def evaluate(t: Array, u: Any) -> tuple[Array, ...]:
        values = part.coefficients(t, u, m)
        return (*values, code_if(~linalg.is_covariance(values.cov), Code.INVALID_COVARIANCE))

    axes = tuple(
        0 if isinstance(c, Function) else None for c in (part.matrix, part.offset, part.cov, part.cov)
    )
    values = jax.vmap(evaluate, out_axes=axes)(times, inputs)
    pairs = [
        (value, None) if axis is None else (None, value) for value, axis in zip(values, axes, strict=True)
    ]
    return tuple(zip(*pairs, strict=True))


def _join(constant: Any, row: Any) -> tuple[Array, ...]:
    return tuple(fixed if varying is None else varying for fixed, varying in zip(constant, row, strict=True))


def moves(
    dynamics: AbstractLinearDynamics, steps: Steps, m: int
) -> tuple[Callable[[Belief, Any], Move], Any]:
    """The function that gives a row's move, and the rows."""
    times = steps.times - steps.gaps / 2 if dynamics.continuous else steps.times
    # A first step that does not move borrows the second's coefficients, since its own need not be defined.
    borrow = lambda a: jnp.concatenate([jnp.where(steps.gaps[0] > 0, a[:1], a[:2][-1:]), a[1:]])
    constant, rows = _tabulate(dynamics, borrow(times), jax.tree.map(borrow, steps.inputs), m)
    if dynamics.continuous:

        def rates(row: Any, _: Array) -> Affine:
            matrix, offset, cov, _ = _join(constant, row)
            return Affine(matrix, offset, linalg.symmetrise(linalg.as_matrix(cov)))

        rows = (*exponential.discretise(*jax.vmap(rates)(rows, times), steps.gaps), rows[3])

    def move(belief: Belief, row: Any) -> Move:
        matrix, offset, cov, code = _join(constant, row)
        return Move(linalg.matvec(matrix, belief.mean) + offset, matrix, cov, code)

    return move, rows


def readings(
    observation: LinearObservation, y: Array, steps: Steps, m: int
) -> tuple[Callable[[Belief, Array, Any], Reading], Any]:
    """The function that gives a row's reading, and the rows."""
    constant, rows = _tabulate(observation, steps.times, steps.inputs, m)
    reach = lax.stop_gradient(jnp.abs(constant[0]) if rows[0] is None else jnp.abs(rows[0]).max(0))
    if len(reach) != y.shape[1]:
        raise ValueError(
            f"y must have shape (T, {len(reach)}) to match LinearObservation, but has {y.shape}."
        )

    def cells_of(y: Array, row: Any) -> Cells:
        matrix, offset, cov, _ = _join(constant, row)
        observed = ~jnp.isnan(y)
        y = jnp.where(observed, y, 0)
        return make_cells(y - offset, jnp.abs(y) + jnp.abs(offset), matrix, cov, observed, reach)

    def read(belief: Belief, y: Array, row: Any) -> Reading:
        row, cells = row
        matrix, offset, cov, code = _join(constant, row)
        cells = cells_of(y, row) if cells is None else cells._replace(observed=~jnp.isnan(y))
        return Reading(jnp.zeros_like(belief.mean), offset, matrix, cov, cells, code)

    correlated = constant[2].ndim == 2 if rows[2] is None else rows[2].ndim == 3
    if not correlated:
        return read, (rows, None)
    each_row = lambda: jax.vmap(cells_of)(y, rows)
    if rows[0] is not None or rows[2] is not None:
        return read, (rows, each_row())
    offsets = constant[1] if rows[1] is None else rows[1]
    all_or_none = (jnp.isnan(y).all(1) | ~jnp.isnan(y).any(1)).all()
    at_once = lambda: _decorrelate_at_once(y, constant[0], offsets, constant[2], reach)
    return read, (rows, lax.cond(all_or_none, at_once, jax.checkpoint(each_row, prevent_cse=False)))


def _decorrelate_at_once(y: Array, matrix: Array, offsets: Array, cov: Array, reach: Array) -> Cells:
    """The cells of rows that are each whole or empty, which all share one change of variables."""
    p, m = matrix.shape
    observed = ~jnp.isnan(y)
    y = jnp.where(observed, y, 0)
    both = jnp.concatenate([matrix, jnp.eye(p, dtype=y.dtype)], axis=1)
    cov, both = linalg.decorrelate(cov, both, jnp.ones(p, bool))
    targets = jnp.where(observed, linalg.matmul(y - offsets, both[:, m:].T), 0)
    row = lambda target, size, seen: decorrelated_cells(target, size, both[:, :m], matrix, cov, seen, reach)
    return jax.vmap(row)(targets, jnp.abs(y) + jnp.abs(offsets), observed)
