"""The steady-state Kalman filter.

In a time-invariant model the covariance converges to a solution of the algebraic Riccati equation

    P = T (P - P Z'F⁻¹Z P) T' + Q,    F = Z P Z' + H.

From then on the Kalman gain is constant, and only the mean needs updating, until a cell is missing. The recursion
is stopped only once a step changes P by no more than that step's own rounding error. The result is then exact for
a Q that is off by as much, however slowly the recursion was converging.

Anderson and Moore (1979), Optimal Filtering, Prentice-Hall.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...._numerics import linalg
from .. import block
from ..linear import CoefficientTable
from ..update import Innovations, ScalarObservations, scan_scalars

LONG = 500  # rows; most filters take a hundred or more to settle, and the extra loops have to be compiled
_TEST_EVERY = 8


def may_settle(length: int, *tables: CoefficientTable) -> bool:
    """Whether to look for a steady state."""
    constant = all(table.rows.matrix is None and table.rows.cov is None for table in tables)
    return constant and length >= LONG


def has_settled(k: Array, old: Float[Array, "m m"], new: Float[Array, "m m"], size: Array) -> Array:
    """Whether row `k` changed a matrix by no more than the rounding of `size`. False in the untested rows."""

    def test() -> Array:
        scale = jnp.sqrt(linalg.diagonal(size))
        return (jnp.abs(new - old) <= 2 * linalg.epsilon(new) * linalg.outer(scale, scale)).all()

    return lax.cond(lax.rem(k, jnp.int32(_TEST_EVERY)) == 0, test, lambda: jnp.bool_(False))


def repeat(
    mean: Float[Array, " m"], scalars: ScalarObservations, last: Innovations
) -> tuple[Array, Innovations]:
    """Update the mean on a row with no missing cell, with the gains of the `last` row."""

    def update(mean: Array, scalar: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        target, loading, gain = scalar
        innovation = target - linalg.dot(loading, mean)
        mean = mean + gain * innovation
        return mean, (innovation, mean)

    mean, each = scan_scalars(update, mean, (scalars.target, scalars.loading, last.gain))
    innovation, means = each
    if block.is_large(len(mean), len(means)):
        means = means[block.block_ends(len(mean), len(means))]
    return mean, last._replace(innovation=innovation, after=last.after._replace(mean=means))
