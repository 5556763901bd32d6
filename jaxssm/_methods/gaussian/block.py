"""The Kalman update of many series at once, by matrix products and a Cholesky factor.

For a block of scalar observations y = Z x + N(0, H), factor F = Z P Z' + H = L L' and let W = L⁻¹Z P. Then

    a ← a + W'L⁻¹(y - Z a),    P ← P - W'W.

This is the univariate treatment of `update` in another order of work. Observation i has the variance L[i, i]², and
its gain is row i of W over L[i, i]. So both give the same `Innovations`, and a block whose F is singular can be
taken one scalar at a time. A missing cell gets no loading and a variance of one.

With the gains as the rows of G, the innovations v satisfy U v = y - Z a, where U is the unit lower triangle of
Z G'. The smoother and the score step back over a block by U⁻¹.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..._numerics import cholesky, linalg
from ..._numerics.linalg import matmul

Carry = TypeVar("Carry")
In = TypeVar("In")
Out = TypeVar("Out")

_FEWEST_STATES, _FEWEST_SERIES = 24, 12  # below either, one scalar at a time is the faster on a CPU
_WIDTH = 64  # the factor's cost grows as the cube, so a block is at most this wide, or twice the states


def is_large(m: int, p: int) -> bool:
    """Whether a row of p series on m states is updated in blocks on every platform."""
    return m >= _FEWEST_STATES and p >= _FEWEST_SERIES


def block_ends(m: int, p: int) -> np.ndarray:
    """The index of the last scalar of each block."""
    count = -(-p // max(2 * m, _WIDTH))
    return np.minimum(np.arange(1, count + 1) * -(-p // count), p) - 1


def scan_blocks(
    step: Callable[..., tuple[Carry, tuple[Out, object]]],
    carry: Carry,
    scalars: In,
    m: int,
    per_block: object = None,
    reverse: bool = False,
) -> tuple[Carry, Out, PyTree]:
    """`lax.scan` of `step(carry, scalars, per_block)`, whose outputs are for each scalar and for the block.

    The last block is filled up with zeros, which stand for missing cells.
    """
    p = len(jax.tree.leaves(scalars)[0])
    ends = block_ends(m, p)
    count, width = len(ends), ends[0] + 1
    if count == 1:
        carry, (each, whole) = step(carry, scalars, jax.tree.map(lambda x: x[0], per_block))
        return carry, each, jax.tree.map(lambda x: x[None], whole)
    filled = lambda x: jnp.pad(x, [(0, count * width - p)] + [(0, 0)] * (x.ndim - 1))
    blocks = jax.tree.map(lambda x: filled(x).reshape(count, width, *x.shape[1:]), scalars)
    carry, (each, whole) = lax.scan(
        lambda carry, x: step(carry, *x), carry, (blocks, per_block), reverse=reverse
    )
    return carry, jax.tree.map(lambda x: x.reshape(count * width, *x.shape[2:])[:p], each), whole


class BackwardBlock(NamedTuple):
    """What stepping back over a block gives."""

    n: Float[Array, "m m"]  # the cumulant N before it
    inverse: Float[Array, "p p"]  # U⁻¹
    loading: Float[Array, "p m"]  # U⁻¹Z
    gain_n: Float[Array, "p m"]  # G N, for the N after it
    weight: Float[Array, "p p"]  # diag(precision) + G N G'


def step_back(n: Array, loading: Array, gain: Array, precision: Array) -> BackwardBlock:
    inverse = cholesky.lower_inverse(jnp.tril(matmul(loading, gain.T), -1) + linalg.identity_mask(len(gain)))
    loading, gain_n = matmul(inverse, loading), matmul(gain, n)
    weight = linalg.as_matrix(precision) + matmul(gain_n, gain.T)
    half = matmul(loading.T, gain_n - 0.5 * matmul(weight, loading))
    return BackwardBlock(n - (half + half.T), inverse, loading, gain_n, weight)
