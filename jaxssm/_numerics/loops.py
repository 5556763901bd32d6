"""A loop over time that starts with a costly, careful step and goes on with a cheap one."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

Carry = TypeVar("Carry")
Stretch = Callable[[Carry, PyTree], Carry]

_CHUNKS = (25, 24, 20, 32, 28, 30, 27, 26, 22, 21, 23, 29, 31, 19, 18, 17, 16)
# Up to this length the second step would cost more to compile than it saves.
_SHORT = 160


def in_two_phases(
    careful: Stretch,
    quick: Stretch,
    is_settled: Callable[[Carry], Array],
    carry: Carry,
    rows: PyTree,
    idle: Callable[[PyTree], PyTree],
) -> Carry:
    """Run `careful` over chunks of `rows` until the carry has settled, and `quick` over the rest.

    The branch is taken once a chunk, and `careful` is recomputed for gradients, so it leaves nothing to
    store for the chunks that skip it. `idle` turns a row into one that changes nothing, for padding.
    """
    length = len(jax.tree.leaves(rows)[0])
    if length <= _SHORT:
        return careful(carry, rows)
    size = min(_CHUNKS, key=lambda size: -length % size > 0)  # a divisor spares a copy of the data
    padding = -length % size

    def chunked(column: Array, filler: Array) -> Array:
        if padding:
            column = jnp.concatenate([column, jnp.broadcast_to(filler, (padding, *column.shape[1:]))])
        return column.reshape((length + padding) // size, size, *column.shape[1:])

    def advance(carry: Carry, chunk: PyTree) -> tuple[Carry, Any]:
        recomputed = jax.checkpoint(careful, prevent_cse=False)
        return lax.cond(is_settled(carry), quick, recomputed, carry, chunk), None

    filler = idle(jax.tree.map(lambda column: column[-1], rows))
    return lax.scan(advance, carry, jax.tree.map(chunked, rows, filler))[0]
