"""The noiseless path of the dynamics from a particle to the next observation."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ...._model.base import largest_step
from ...._model.model import Model
from ...._model.transition import step_mean
from ..substeps import Substep, take

_SUBSTEPS_PER_BLOCK = 8
_Advance = Callable[
    [Array, Array], Array
]  # (state, index of a block's first substep) -> state after the block


def drift_step(model: Model, x: Array, substep: Substep) -> Array:
    return step_mean(model.dynamics, x, substep.t, substep.dt, substep.u)


def follow_drift(model: Model, x: Array, first: Array, last: Array, substeps: Substep) -> Array:
    """Where the substeps from `first` to `last` carry `x` when they have no noise.

    Their number is known only at run time, and a `while` loop has no reverse derivative. So this is a nest of
    scans that could cover the whole series, in which every block past `last` is skipped.
    """
    substeps = substeps._replace(plan=None)
    total = len(substeps.index)

    def one(x: Array, index: Array) -> Array:
        substep = take(substeps, jnp.minimum(index, total - 1))
        return lax.cond(substep.dt > 0, lambda: drift_step(model, x, substep), lambda: x)

    def repeated(inner: _Advance, count: int, stride: int) -> _Advance:
        def run(x: Array, start: Array) -> Array:
            body = lambda x, index: (lax.cond(index <= last, inner, lambda x, _: x, x, index), None)
            starts = start + stride * jnp.arange(count, dtype=jnp.int32)
            return lax.scan(jax.checkpoint(body, prevent_cse=False), x, starts)[0]

        return run

    if largest_step(model.dynamics) is None:
        return one(x, first)
    count = math.isqrt((total - 1) // _SUBSTEPS_PER_BLOCK) + 1
    block = repeated(one, _SUBSTEPS_PER_BLOCK, 1)
    return repeated(repeated(block, count, _SUBSTEPS_PER_BLOCK), count, count * _SUBSTEPS_PER_BLOCK)(x, first)
