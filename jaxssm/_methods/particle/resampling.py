"""Choosing ancestors. Each scheme maps a key and n weights that sum to one to n indices, without bias.

The weights are first rounded to integers. Their cumulative sum is then exact, whatever the order in which XLA
adds, so a particle of weight zero has an empty interval and is never chosen.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

Weights = Float[Array, " n"]
Indices = Int[Array, " n"]


def _cumulative(weights: Weights) -> Array:
    bits, kind = (52, jnp.int64) if weights.dtype == jnp.float64 else (30, jnp.int32)
    return jnp.cumsum(jnp.round(weights * 2.0**bits).astype(kind))


def _from_ends(ends: Indices) -> Indices:
    """The ancestors, given how many offspring the particles up to each one have."""
    return jnp.cumsum(jnp.zeros(len(ends), jnp.int32).at[ends].add(1, mode="drop"), dtype=jnp.int32)


def by_strata(weights: Weights, uniform: Array) -> Indices:
    """The particles at (i + uniform) / n, for one `uniform` in [0, 1) or one for each i."""
    n, cumulative = len(weights), _cumulative(weights)
    reach = cumulative.astype(weights.dtype) * (n / cumulative[-1].astype(weights.dtype))
    whole = jnp.minimum(reach.astype(jnp.int32), n - 1)
    ends = whole + ((uniform if uniform.ndim == 0 else uniform[whole]) < reach - whole)
    return _from_ends(jnp.where(cumulative == cumulative[-1], n, ends))


def by_inversion(weights: Weights, uniform: Array) -> Array:
    """The particles at each `uniform` in [0, 1)."""
    cumulative = _cumulative(weights)
    places = jnp.minimum((uniform * cumulative[-1]).astype(cumulative.dtype), cumulative[-1] - 1)
    return jnp.searchsorted(cumulative, places, side="right").astype(jnp.int32)


def systematic(key: PRNGKeyArray, weights: Weights) -> Indices:
    return by_strata(weights, jax.random.uniform(key, (), weights.dtype))


def stratified(key: PRNGKeyArray, weights: Weights) -> Indices:
    return by_strata(weights, jax.random.uniform(key, weights.shape, weights.dtype))


def multinomial(key: PRNGKeyArray, weights: Weights) -> Indices:
    return by_inversion(weights, jax.random.uniform(key, weights.shape, weights.dtype))


def residual(key: PRNGKeyArray, weights: Weights) -> Indices:
    n = len(weights)
    copies = jnp.floor(n * weights)
    left = n * weights - copies
    ends = jnp.cumsum(copies.astype(jnp.int32), dtype=jnp.int32)
    drawn = multinomial(key, jnp.where(left.sum() > 0, left / left.sum(), weights))
    return jnp.where(jnp.arange(n) < ends[-1], _from_ends(ends), drawn)


SCHEMES: dict[str, Callable[[PRNGKeyArray, Weights], Indices]] = {
    "systematic": systematic,
    "stratified": stratified,
    "residual": residual,
    "multinomial": multinomial,
}
