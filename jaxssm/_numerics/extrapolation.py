"""One step of a linear SDE whose coefficients vary smoothly in time, by the extrapolated exponential midpoint rule.

The step is cut into n equal pieces, and each is crossed exactly at the coefficients of its midpoint. That rule is
symmetric, so its error is a series in 1 / n². Richardson extrapolation from five values of n has order ten, and
leaving out the coarsest gives order eight and so an estimate of the error.

Hairer, Nørsett and Wanner (1993), Solving Ordinary Differential Equations I, 2nd ed., Springer, section II.9.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from . import exponential, linalg
from .exponential import Triple

_COUNTS = np.array([1, 2, 3, 4, 6])
_LEVEL = np.repeat(np.arange(len(_COUNTS)), _COUNTS)  # of each piece
MIDPOINTS = np.concatenate([(np.arange(n) + 0.5) / n for n in _COUNTS])  # as shares of the step


def _weights(counts: np.ndarray) -> np.ndarray:
    """Lagrange's weights for the value at 1 / n² = 0."""
    return np.array([np.prod([n**2 / (n**2 - k**2) for k in counts if k != n]) for n in counts])


_BEST, _SECOND_BEST = _weights(_COUNTS), np.r_[0, _weights(_COUNTS[1:])]
QUADRATURE = (_BEST / _COUNTS)[_LEVEL]  # the weights of the same rule for a plain integral


def compose(first: Triple, second: Triple) -> Triple:
    """The matrix, offset and covariance of one move followed by another."""
    matrix, offset, cov = second
    return (
        linalg.matmul(matrix, first[0]),
        linalg.matvec(matrix, first[1]) + offset,
        linalg.sandwich(matrix, first[2]) + cov,
    )


def no_move(m: int, dtype: np.dtype) -> Triple:
    return jnp.eye(m, dtype=dtype), jnp.zeros(m, dtype), jnp.zeros((m, m), dtype)


def step(coefficients: Triple, length: Array) -> tuple[Triple, Triple]:
    """The move and its error, from the coefficients at `MIDPOINTS`."""
    dtype, still = length.dtype, no_move(coefficients[1].shape[1], length.dtype)
    pieces = exponential.discretise(*coefficients, length / _COUNTS[_LEVEL].astype(dtype))

    def chain(so_far: Triple, row: tuple[Array, Triple]) -> tuple[Triple, Triple]:
        restarts, piece = row
        so_far = compose(jax.tree.map(lambda a, b: jnp.where(restarts, a, b), still, so_far), piece)
        return so_far, so_far

    chains = lax.scan(chain, still, (jnp.asarray(np.diff(_LEVEL, prepend=-1) > 0), pieces))[1]
    levels = jax.tree.map(lambda x: jnp.stack([x[k - 1] for k in np.cumsum(_COUNTS)]), chains)

    def weighted(weights: np.ndarray) -> Triple:
        # Differences from the finest level keep rounding small.
        total = lambda x: (weights.astype(dtype) * jnp.moveaxis(x - x[-1], 0, -1)).sum(-1)
        return jax.tree.map(total, levels)

    matrix, offset, cov = jax.tree.map(lambda x, change: x[-1] + change, levels, weighted(_BEST))
    # Extrapolation can take a negligible variance below zero.
    cov = jnp.where((linalg.diagonal(cov) < 0).any(), levels[2][-1], cov)
    return (matrix, offset, cov), weighted(_BEST - _SECOND_BEST)
