"""The filter's random numbers, which are most of its cost."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray


class Keys(NamedTuple):
    """Every key of a run, from one split: splitting inside the loop would cost more than a small step."""

    start: PRNGKeyArray  # (2,)
    paths: PRNGKeyArray
    spare: PRNGKeyArray
    move: PRNGKeyArray  # (N, 2), and the rest (N,)
    resample: PRNGKeyArray
    perturb: PRNGKeyArray
    jitter: PRNGKeyArray
    keep: PRNGKeyArray

    @staticmethod
    def of(key: PRNGKeyArray, pieces: int) -> "Keys":
        # The first row goes unused: it holds `fold_in(key, 1)`, with which the verbs continue a series.
        table = jax.random.split(key, (pieces + 2, 6))
        once, each = table[1], table[2:]
        return Keys(once[:2], once[2], once[3], each[:, :2], *(each[:, i] for i in range(2, 6)))


def normals(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Array:
    """Standard normal draws by Box and Muller's transform, which a CPU does faster than JAX's inversion."""
    size = math.prod(shape)
    uniform = jax.random.uniform(key, (2, (size + 1) // 2), dtype)
    radius, angle = jnp.sqrt(-2 * jnp.log(1 - uniform[0])), 2 * math.pi * uniform[1]
    return jnp.concatenate([radius * jnp.cos(angle), radius * jnp.sin(angle)])[:size].reshape(shape)
