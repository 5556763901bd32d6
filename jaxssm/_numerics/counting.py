"""Log probabilities of counts in saddle-point form, and draws, both accurate for very large counts.

The usual formulas subtract terms of size y log y. Here those cancel algebraically. With Stirling's remainder
δ(y) = log y! - (y log y - y) and r = log(μ / y), the Poisson's is

    log p(y | μ) = y (r - (exp r - 1)) - δ(y).

Loader (2000), Fast and accurate computation of binomial probabilities, technical report.
"""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, PRNGKeyArray

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
_STIRLING_FROM = 12
# JAX's Poisson sampler works in float32, whose acceptance test loses its digits for larger means.
_LARGEST_SAMPLED_MEAN = 1e4


def log_or_zero(x: Array) -> Array:
    return jnp.log(jnp.where(x > 0, x, 1))


def factorial_rest(x: Array) -> Array:
    """log x! - (x log x - x), for real x >= 0."""
    is_large = x >= _STIRLING_FROM
    small, large = jnp.where(is_large, 1, x), jnp.where(is_large, x, _STIRLING_FROM)
    series = sum(term * (1 / large) ** (2 * i + 1) for i, term in enumerate(_STIRLING))
    direct = gammaln(small + 1) - small * log_or_zero(small) + small
    return jnp.where(is_large, 0.5 * jnp.log(2 * math.pi * large) + series, direct)


def poisson(y: Array, log_mean: Array) -> Array:
    excess = jnp.where(y > 0, log_mean - log_or_zero(y), 0)
    return jnp.where(y > 0, y * (excess - jnp.expm1(excess)) - factorial_rest(y), -jnp.exp(log_mean))


def draw_poisson(key: PRNGKeyArray, mean: Array) -> Array:
    """Floating counts. Large means take a normal law corrected for skew, whose error is of order 1 / mean."""
    small_key, large_key = jax.random.split(key)
    is_small = mean < _LARGEST_SAMPLED_MEAN
    z = jax.random.normal(large_key, mean.shape, mean.dtype)
    large = jnp.round(mean + jnp.sqrt(mean) * z + (z * z - 1) / 6)
    return jnp.where(is_small, jax.random.poisson(small_key, jnp.where(is_small, mean, 0)), large)
