"""From the law of the signal to moments and intervals on the scale of the data, by quadrature."""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._numerics import linalg
from .._numerics.padded import last_if_idle
from .._numerics.steps import Steps
from .._results import Marginals
from ..families import AbstractFamily
from ..families._base import family_at

Out = TypeVar("Out")

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(32)
# From a function's values at the nodes to its coefficients of degree 1 to 31.
_TO_HERMITE = (np.polynomial.hermite_e.hermevander(_NODES, 31).T * _WEIGHTS / _WEIGHTS.sum())[1:]
_TO_HERMITE /= np.array([math.sqrt(math.factorial(k)) for k in range(1, 32)])[:, None]
_SCORES = np.linspace(-4, 4, 33)


class Curved(Marginals):
    """The law of a monotone function of a signal. `knots` holds its quantiles at evenly spaced normal scores."""

    knots: Float[Array, "T p k"] = eqx.field(kw_only=True, repr=False)

    def interval(self, level: float = 0.95) -> tuple[Float[Array, "T p"], Float[Array, "T p"]]:
        super().interval(level)  # checks the level
        score = NormalDist().inv_cdf((1 + level) / 2)
        scores = np.linspace(_SCORES[0], _SCORES[-1], self.knots.shape[-1])  # old pickles hold fewer knots
        shares = [[np.interp(z, scores, unit) for unit in np.eye(len(scores))] for z in (-score, score)]
        ends = np.asarray(shares, self.knots.dtype)
        return tuple(self.knots[..., end > 0] @ end[end > 0] for end in ends)  # type: ignore[return-value]

    def at_scores(self, scores: Float[Array, " n"]) -> Float[Array, "T p n"]:
        """The quantiles at these normal scores, inside compiled code."""
        return jax.vmap(jax.vmap(lambda knots: jnp.interp(scores, _SCORES.astype(knots.dtype), knots)))(
            self.knots
        )


def each_step(given: AbstractFamily, steps: Steps, p: int, fn: Callable[..., Out], *columns: PyTree) -> Out:
    """`fn(family, *rows)` at every step."""
    at_step = lambda t, u, *rows: fn(family_at(given, t, u, p), *rows)
    return jax.vmap(at_step)(steps.times, steps.inputs, *last_if_idle(steps, columns))


def moments_of(family: AbstractFamily, signal: Array) -> tuple[Array, Array]:
    """The family's mean and variance, or NaN if it does not give them."""
    moments = family.moments(signal) or (jnp.nan, jnp.nan)
    return tuple(jnp.broadcast_to(jnp.asarray(m, signal.dtype), signal.shape) for m in moments)  # type: ignore[return-value]


def _at_scores(
    family: AbstractFamily, mean: Array, variance: Array, scores: np.ndarray
) -> tuple[Array, Array]:
    spread = linalg.sqrt(variance, jnp.isfinite(variance) & (variance > 0))
    return jax.vmap(lambda z: moments_of(family, mean + z * spread))(scores.astype(mean.dtype))


def predicted(family: AbstractFamily, mean: Array, variance: Array) -> tuple[Array, Array]:
    """The mean and variance of each series, given a normal signal."""
    means, variances = _at_scores(family, mean, variance, _NODES)
    weights = (_WEIGHTS / _WEIGHTS.sum()).astype(mean.dtype)
    centre = linalg.vecmat(weights, means)
    spread = jnp.where(jnp.isinf(variance), jnp.inf, linalg.vecmat(weights, (means - centre) ** 2))
    return centre, spread + linalg.vecmat(weights, variances)


def fitted(
    family: AbstractFamily,
    mode: Float[Array, " p"],
    rule: tuple[Float[Array, "p n"], Float[Array, "p n"]],
    quantiles: Callable[[np.ndarray], Array],
    unknown: Bool[Array, " p"],
) -> Curved:
    """The law of E[y | θ] in one row, from the signals' nodes and weights, and their quantiles at normal scores.

    A signal that is `unknown` has an infinite variance.
    """
    nodes, weights = rule
    expected = jax.vmap(lambda signal: moments_of(family, signal)[0], 1, 1)
    # Centring on the mode leaves exactly no variance where the mean does not depend on the signal.
    at_mode = moments_of(family, mode)[0]
    values = expected(nodes) - at_mode[:, None]
    shift = (weights * values).sum(1)
    variance = (weights * (values - shift[:, None]) * (values - shift[:, None])).sum(1)
    knots = expected(quantiles(_SCORES))
    knots = jnp.where(knots[:, :1] > knots[:, -1:], knots[:, ::-1], knots)
    knots = jnp.where(unknown[:, None], np.copysign(np.inf, _SCORES).astype(knots.dtype), knots)
    return Curved(at_mode + shift, jnp.where(unknown, jnp.inf, variance), knots=knots)


def fitted_by_normal(family: AbstractFamily, mean: Array, variance: Array) -> Curved:
    """`fitted` for normal signals."""
    spread = linalg.sqrt(variance, jnp.isfinite(variance) & (variance > 0))
    at = lambda scores: mean[:, None] + spread[:, None] * scores.astype(mean.dtype)
    rule = at(_NODES), jnp.asarray(_WEIGHTS / _WEIGHTS.sum(), mean.dtype)[None]
    return fitted(family, mean, rule, at, jnp.isinf(variance))


def joint_cov(family: AbstractFamily, mean: Array, cov: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """The covariance of the series in one row, given the mean and covariance of their signals.

    By Mehler's formula, functions of two normal scores with correlation ρ have the covariance Σ a[k] b[k] ρ^k,
    where a and b are their coefficients in the orthonormal Hermite polynomials.
    """
    variance = linalg.diagonal(cov)
    usable = jnp.isfinite(variance) & (variance > 0)
    spread = jnp.where(usable, linalg.sqrt(variance, usable), 1)
    correlation = jnp.where(usable & usable[:, None], cov, 0) / (spread * spread[:, None])
    means = _at_scores(family, mean, variance, _NODES)[0]
    coefficients = linalg.matmul(_TO_HERMITE.astype(mean.dtype), means - moments_of(family, mean)[0])
    horner = lambda total, a: (correlation * (total + a * a[:, None]), None)
    between = lax.scan(horner, jnp.zeros_like(cov), coefficients, reverse=True)[0]
    return jnp.where(linalg.identity_mask(len(mean)), predicted(family, mean, variance)[1], between)
