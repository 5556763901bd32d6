"""The particle filter's keys and normal draws, which take most of its time."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray

from ..._model.base import AbstractDynamics
from ..._model.sde import SDE, follows_solver, forcing_size
from .substeps import Substep

_SERIES_TERMS = 10


class Keys(NamedTuple):
    """Every key of a run, from one split: splitting inside the loop would cost more than a small step."""

    start: PRNGKeyArray  # (2,)
    paths: PRNGKeyArray  # for backward simulation
    spare: PRNGKeyArray  # for the caller
    pilot: PRNGKeyArray  # for the run that chooses the gradient's rule
    move: PRNGKeyArray  # (N, 2); those below are (N,), one for each substep
    resample: PRNGKeyArray
    perturb: PRNGKeyArray
    jitter: PRNGKeyArray
    keep: PRNGKeyArray

    @staticmethod
    def of(key: PRNGKeyArray, substeps: int) -> "Keys":
        # The first row goes unused: it holds `fold_in(key, 1)`, with which the verbs continue a series.
        table = jax.random.split(key, (substeps + 2, 6))
        once, each = table[1], table[2:]
        return Keys(once[:2], once[2], once[3], once[4], each[:, :2], *(each[:, i] for i in range(2, 6)))


def noise_width(
    dynamics: AbstractDynamics, m: int, substep: Substep, forcing: bool, leading: bool = False
) -> int:
    """How many normal draws a particle gets for a move, or with `leading` how many of them act at first order.

    With `forcing`, an SDE of several states gets enough to be moved without its covariance matrix.
    """
    if not isinstance(dynamics, SDE):
        return m
    where = (jnp.zeros(m, substep.t.dtype), substep.t, substep.u)
    if follows_solver(dynamics):
        count = forcing_size(dynamics, *where)
        return (count // 2 if leading else count) if forcing and 1 < m < count else m
    return max(m, jax.eval_shape(lambda: dynamics.diffusion_at(*where)).shape[-1])


def normals(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Standard normal draws by the Box-Muller transform, which on a CPU is faster than JAX's inverse CDF."""
    size = math.prod(shape)
    uniform = jax.random.uniform(key, (2, (size + 1) // 2), dtype)
    radius, (cosine, sine) = jnp.sqrt(-2 * jnp.log(1 - uniform[0])), on_circle(uniform[1])
    return jnp.concatenate([radius * cosine, radius * sine])[:size].reshape(shape)


def on_circle(turn: Array) -> tuple[Array, Array]:
    """The cosine and sine of 2 pi `turn`, for `turn` in [0, 1], to rounding.

    XLA calls the C library for each cosine, one at a time. It vectorises the Taylor series used here, which are
    summed at half the angle and followed by the double-angle formulas.
    """
    half = math.pi * (turn - 0.5)
    cosine = sine = jnp.ones_like(half)
    for k in range(2 * _SERIES_TERMS, 0, -2):
        cosine = 1 - half**2 * (1 / (k * (k - 1))) * cosine
        sine = 1 - half**2 * (1 / (k * (k + 1))) * sine
    sine = half * sine
    return sine**2 - cosine**2, -2 * sine * cosine
