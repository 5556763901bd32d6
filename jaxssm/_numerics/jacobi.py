"""The eigenvectors of a small symmetric matrix by cyclic Jacobi rotations, which unlike LAPACK fuse into a loop."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from . import linalg
from .rows import row_at

_SWEEPS = 8


def eigenvectors(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """As columns, in no order and with no derivative."""
    n, identity = len(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
    if n == 1:
        return identity

    def rotate(state: tuple[Array, Array], pair: Array) -> tuple[tuple[Array, Array], None]:
        (a, vectors), (i, j) = state, (row_at(identity, k) for k in pair)
        entry = lambda row, column: linalg.dot(row, linalg.matvec(a, column))
        gap = entry(j, j) - entry(i, i)
        angle = jnp.arctan2(jnp.where(gap < 0, -2, 2) * entry(i, j), jnp.abs(gap)) / 2
        within, across = linalg.outer(i, i) + linalg.outer(j, j), linalg.outer(i, j) - linalg.outer(j, i)
        turn = identity + (jnp.cos(angle) - 1) * within + jnp.sin(angle) * across
        return (linalg.sandwich(turn.T, a), linalg.matmul(vectors, turn)), None

    pairs = np.tile(np.transpose(np.triu_indices(n, 1)), (_SWEEPS if n > 2 else 1, 1)).astype(np.int32)
    return lax.scan(rotate, (lax.stop_gradient(matrix), identity), jnp.asarray(pairs))[0][1]
