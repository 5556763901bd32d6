"""Binomial and negative binomial log probabilities that keep their digits at large counts, even in float32.

Each is a sum of two terms k r, where k is a count and r the log of its expected value over k. The two nearly cancel.
But the terms k (exp r - 1) sum to exactly zero, and subtracting them leaves two small terms of one sign.

Loader (2000), Fast and accurate computation of binomial probabilities, technical report.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.counting import factorial_rest, log_or_zero


def _term(count: Array, log_ratio: Array) -> Array:
    return count * (log_ratio - jnp.expm1(log_ratio))


def negative_binomial(y: Array, log_mean: Array, size: Array) -> Array:
    seen, log_odds = jnp.log1p(y / size), log_mean - jnp.log(size)
    shrinkage = seen - jax.nn.softplus(log_odds)
    constant = factorial_rest(y + size) - factorial_rest(size) - factorial_rest(y) - seen
    excess = jnp.where(y > 0, jnp.log1p(size / jnp.where(y > 0, y, 1)) - jax.nn.softplus(-log_odds), 0)
    return jnp.where(y > 0, _term(size, shrinkage) + _term(y, excess), size * shrinkage) + constant


def binomial(y: Array, logit: Array, trials: Array) -> Array:
    def share(count: Array, logit: Array) -> Array:
        log_ratio = jax.nn.log_sigmoid(logit) - log_or_zero(count / jnp.where(trials > 0, trials, 1))
        return jnp.where(count > 0, _term(count, log_ratio), -trials * jnp.exp(log_ratio)) - factorial_rest(
            count
        )

    return share(y, logit) + share(jnp.maximum(trials - y, 0), -logit) + factorial_rest(trials)
