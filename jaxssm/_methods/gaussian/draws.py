"""Joint draws of the states: Durbin and Koopman's simulation smoother.

The error of smoothing a simulated series has the law of the real error. Only the filter's errors are
simulated, never the series itself, which explosive dynamics would make too large to subtract from.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._numerics import linalg, sparse
from . import backward
from .belief import Belief
from .forward import Record


def _simulate_errors(start: Belief, records: Record, n: int, key: PRNGKeyArray) -> tuple[Array, Array]:
    """Draws of u after each row (rows, m, n), and of the scaled innovations s / F (rows, p, n)."""
    (length, p), m, dtype = records.outcome.innovation.shape, len(start.mean), start.mean.dtype
    start_key, move_key, cell_key = jax.random.split(key, 3)
    move_noise = jax.vmap(linalg.colour)(records.move.cov, jax.random.normal(move_key, (length, m, n), dtype))
    variances = records.reading.cells.variance
    cell_noise = linalg.sqrt(variances, variances > 0)[..., None] * jax.random.normal(
        cell_key, (length, p, n), dtype
    )

    def through_cell(u: Array, cell: Any) -> tuple[Array, Array]:
        z, outcome, noise = cell
        s = linalg.vecmat(z, u) + noise
        return u - linalg.outer(backward.regression_gain(outcome), s), s * outcome.noise_precision

    def through_row(u: Array, row: Any) -> tuple[Array, Any]:
        record, move_noise, cell_noise = row
        u = jnp.where(record.moves, sparse.apply(record.move.matrix, u) + move_noise, u)
        u, scaled = lax.scan(through_cell, u, (record.reading.cells.loading, record.outcome, cell_noise))
        return u, (u, scaled)

    first = linalg.colour(start.cov, jax.random.normal(start_key, (m, n), dtype))
    return lax.scan(through_row, first, (records, move_noise, cell_noise))[1]


def sample_paths(
    start: Belief, records: Record, last: Belief, n: int, key: PRNGKeyArray
) -> Float[Array, "n rows m"]:
    error_key, xi_key = jax.random.split(key)
    q, dtype = 0 if last.unknowns is None else len(last.unknowns.flat), last.mean.dtype
    hindsight, weights = backward.at_end(last, jax.random.normal(xi_key, (q, n), dtype))
    rows: tuple[Any, ...]
    if records.rotation is None:
        rows = (records, *_simulate_errors(start, records, n, error_key), None)
    else:  # the square-root form has no u, and draws what each move drops of ξ
        rows = (records, None, None, jax.random.normal(error_key, (len(records.moves), q, n), dtype))

    def step(after: backward.Hindsight, row: Any) -> tuple[backward.Hindsight, Array]:
        record, error, simulated, dropped = row
        change = backward.corrections(record.filtered, after) + (0 if error is None else error)
        moved = backward.before_cells(after, record, weights, simulated)
        return backward.before_move(moved, record, dropped), record.filtered.mean[:, None] + change

    return lax.scan(step, hindsight, rows, reverse=True)[1].transpose(2, 0, 1)
