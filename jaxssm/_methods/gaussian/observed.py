"""What a law for the state implies for the observation."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics import linalg
from .belief import Law, carried, with_infinities
from .system import Reading


def _mean(reading: Reading, state: Law) -> Float[Array, " p"]:
    return reading.value + linalg.matvec(reading.matrix, state.mean - reading.point)


def signal(reading: Reading, state: Law) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
    """The mean and variance of each series, without observation noise."""
    variance = (linalg.matmul(reading.matrix, state.cov) * reading.matrix).sum(1)
    return _mean(reading, state), with_infinities(variance, carried(reading.matrix, state.loose))


def observation(reading: Reading, state: Law) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
    """The joint moments of the series, with observation noise."""
    cov = linalg.sandwich(reading.matrix, state.cov) + linalg.as_matrix(reading.cov)
    return _mean(reading, state), with_infinities(cov, carried(reading.matrix, state.loose))


def noise(reading: Reading, state: Law, y: Array) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
    """The moments of the observation noise. That of a missing cell is regressed on that of the others."""
    observed = ~jnp.isnan(y)
    identity = jnp.eye(len(y), dtype=y.dtype)
    left, change = linalg.decorrelate(linalg.as_matrix(reading.cov), identity, observed)
    spread = jnp.where(observed, jnp.where(observed[:, None], identity, -change), 0)
    mean = linalg.matvec(spread, jnp.where(observed, y, 0) - _mean(reading, state))
    cov = linalg.sandwich(linalg.matmul(spread, reading.matrix), state.cov)
    return mean, cov + jnp.where(linalg.outer(~observed, ~observed), left, 0)
