"""The assumed-density update for a cell from a family, which the Laplace filter, the EKF and the UKF share.

Before a cell, its signal θ is taken as N(μ, s). Quadrature gives the mean μ⁺ and variance s⁺ of the tilted
density, which is proportional to N(θ; μ, s) p(y | θ). The Kalman update then takes the pseudo-observation ỹ, with
variance h, that has the same effect:

    1 / h = 1 / s⁺ - 1 / s,    ỹ = μ + (μ⁺ - μ) (1 + h / s).

The tilted density's normaliser is the cell's term of the likelihood. Where s is zero that is p(y | μ), exactly.

Minka (2001), Expectation propagation for approximate Bayesian inference, Uncertainty in Artificial Intelligence,
    362-369. arXiv:1301.2294
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from ..._model.family import cell_log_probs, filled
from ..._numerics import draws, linalg
from ..._numerics.status import FIRST_FAILURE, Code, code_if
from ...families import AbstractFamily
from ..mode import expand, find_mode
from .state import GaussianState, moments_in_parts
from .system import MatchedCells
from .update import ScalarObservations, assimilate, scan_scalars

_MOST_ITERATIONS = 60
# The ends of the Gauss-Legendre panels, in standard deviations of the prior and of the posterior, and in widths
# of the likelihood. Those last resolve the step that a censored value or a zero makes in a wide prior.
_PRIOR_EDGES = np.array([-6.5, -4, -2, 0, 2, 4, 6.5])
_POSTERIOR_EDGES = np.array([-30, -16, -10, -6.5, -4, -2, 0, 2, 4, 6.5, 10, 16, 30])
_LIKELIHOOD_EDGES = np.array([-10, -4.5, -2, 0, 2, 4.5, 10])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_NEGLIGIBLE = 60.0  # how far the log weight of a node lies below the largest, when it is dropped


class _Tilted(NamedTuple):
    """The moments of θ - μ under the tilted density, and its log normaliser."""

    mean: Array
    variance: Array
    log_density: Array


class _AdaptedRule(NamedTuple):
    """Nodes for θ - μ with their log weights, and the normal law at the mode."""

    nodes: Array
    log_weights: Array
    mode: Array
    spread: Array
    improper: Array


def _log_prior(precision: Array, nodes: Array) -> Array:
    log_scale = jnp.where(precision > 0, jnp.log(jnp.where(precision > 0, precision, 1) / (2 * math.pi)), 0)
    return 0.5 * (log_scale - precision * nodes**2)


def _sorted(values: Array) -> Array:
    """By counting ranks, since a loop that holds XLA's sort cannot be fused."""
    places, own = jnp.arange(len(values), dtype=jnp.int32), values[:, None]
    ranks = ((values < own) | ((values == own) & (places < places[:, None]))).sum(1, dtype=jnp.int32)
    return jnp.where(ranks == places[:, None], values, 0).sum(1)


def _rule(log_prob: Callable[[Array], Array], precision: Array, guess: Array | None) -> _AdaptedRule:
    def smooth(y: Array, variance: Array) -> Array:
        return jnp.where(jnp.isnan(y), 0, y / (1 + precision * variance))

    mode, report = find_mode(log_prob, smooth, precision, guess, _MOST_ITERATIONS)
    # After a count of zero, a diffuse signal has no mode or mean. The family's guess stands in for both.
    improper = ~report.found & (precision == 0)
    mode = jnp.where(improper, 0 if guess is None else guess, mode)
    points = jnp.stack([mode, mode if guess is None else guess])
    weights = jax.vmap(lambda point: expand(log_prob, point).quadratic(1.0).weight)(points)
    total = precision + weights[0]
    spread = lax.rsqrt(jnp.where(total > 0, total, 1))

    cast = lambda constants: constants.astype(precision.dtype)
    centre, prior_spread = (
        jnp.where(precision > 0, 0, mode),
        jnp.where(precision > 0, lax.rsqrt(precision), spread),
    )
    edges = jnp.concatenate(
        [mode + spread * cast(_POSTERIOR_EDGES), centre + prior_spread * cast(_PRIOR_EDGES)]
    )
    if guess is not None:
        more = jnp.nan_to_num(guess + lax.rsqrt(weights[1]) * cast(_LIKELIHOOD_EDGES))
        edges = jnp.concatenate([edges, jnp.clip(more, edges.min(), edges.max())])
    ends = _sorted(edges)[:, None]
    half = (ends[1:] - ends[:-1]) / 2
    nodes, log_weights = (
        (ends[:-1] + half * (1 + cast(_NODES))).ravel(),
        jnp.log(half * cast(_WEIGHTS)).ravel(),
    )
    # Far out a density may overflow, and must not be differentiated there.
    trial = log_weights + _log_prior(precision, nodes) + jax.vmap(log_prob)(nodes)
    dropped = trial < trial.max() - _NEGLIGIBLE
    return _AdaptedRule(
        jnp.where(dropped, mode, nodes), jnp.where(dropped, -jnp.inf, log_weights), mode, spread, improper
    )


def _tilt(log_prob: Callable[[Array], Array], precision: Array, guess: Array | None) -> _Tilted:
    """Integrate a cell's density against N(0, 1 / precision), which is diffuse if the precision is zero."""
    rule = draws.held_fixed(lambda: _rule(log_prob, precision, guess))
    values = jax.vmap(log_prob)(jnp.append(rule.nodes, rule.mode))
    log_joint = rule.log_weights + _log_prior(precision, rule.nodes) + values[:-1]
    weights = jax.nn.softmax(log_joint)
    mean = linalg.dot(weights, rule.nodes)
    rough = (rule.mode, rule.spread**2, values[-1] + jnp.log(math.sqrt(2 * math.pi) * rule.spread))
    exact = (mean, linalg.dot(weights, (rule.nodes - mean) ** 2), logsumexp(log_joint))
    return _Tilted(*(jnp.where(rule.improper, a, b) for a, b in zip(rough, exact, strict=True)))


class AffineSignals(NamedTuple):
    """θ = offset + loading x + N(0, misfit), for each cell on its own."""

    offset: Float[Array, " p"]
    loading: Float[Array, "p m"]
    misfit: Float[Array, " p"]


def signal_law(state: GaussianState, signals: AffineSignals) -> tuple[Array, Array]:
    """The mean and variance of each signal."""
    moments = moments_in_parts(state)
    mean = signals.offset + linalg.matvec(signals.loading, moments.mean)
    return mean, moments.variances_of(signals.loading) + signals.misfit


def match_row(
    family: AbstractFamily, y: Array, signals: AffineSignals, state: GaussianState
) -> tuple[GaussianState, ScalarObservations, MatchedCells, Array]:
    """Update on each cell in turn. Also returns the pseudo-observations that do the same, and a status code."""
    seen, eps = ~jnp.isnan(y), linalg.epsilon(y)
    signals = AffineSignals(*(jnp.where(seen.reshape(-1, *[1] * (x.ndim - 1)), x, 0) for x in signals))
    guesses = family.guess(filled(y))

    def match(
        state: GaussianState, cell: tuple[Array, AffineSignals]
    ) -> tuple[GaussianState, tuple[ScalarObservations, MatchedCells, Array]]:
        index, own = cell
        centre, variance = (x[0] for x in signal_law(state, jax.tree.map(lambda x: x[None], own)))
        is_own, observed, is_diffuse = jnp.arange(len(y)) == index, seen[index], jnp.isinf(variance)
        # The other cells are set aside, since this one's signal may be out of their range.
        alone = jnp.where(is_own, y, jnp.nan)
        log_prob = lambda departure: cell_log_probs(
            family, alone, jnp.where(is_own, centre + departure, 0)
        ).sum()

        def uncertain_signal() -> tuple[Array, Array, Array]:
            precision = linalg.divide(1, jnp.where(uncertain, variance, 1), ~is_diffuse)
            guess = None if guesses is None else jnp.broadcast_to(guesses, y.shape)[index] - centre
            tilted = _tilt(log_prob, precision, guess)
            # A pseudo-observation cannot raise the variance, as an outlier of a heavy-tailed law would.
            weight = jnp.maximum(1 / tilted.variance - precision, eps**0.5 * precision)
            return (
                tilted.log_density,
                centre - own.offset + tilted.mean * (1 + precision / weight),
                1 / weight,
            )

        known_signal = lambda: (
            log_prob(jnp.zeros_like(centre)),
            jnp.zeros_like(centre),
            jnp.ones_like(centre),
        )
        uncertain = observed & (variance > float(np.finfo(y.dtype).tiny) ** 0.5) & jnp.isfinite(centre)
        log_density, target, noise = lax.cond(uncertain, uncertain_signal, known_signal)

        informs = uncertain & jnp.isfinite(log_density)
        target, loading = jnp.where(informs, target, 0), jnp.where(informs, own.loading, 0)
        sizes = lax.stop_gradient((jnp.abs(jnp.where(informs, own.offset, 0)), jnp.abs(loading)))
        pseudo = ScalarObservations(
            target, loading, jnp.where(informs, noise + own.misfit, 1), informs, *sizes
        )
        state, innovations = assimilate(state, jax.tree.map(lambda x: x[None], pseudo))
        log_density += jnp.where(is_diffuse, innovations.log_density[0], 0)
        code = jnp.where(innovations.code[0] >= FIRST_FAILURE, innovations.code[0], 0)
        code = code_if(log_density == -jnp.inf, Code.IMPOSSIBLE_OBSERVATION, code)
        code = code_if(jnp.isnan(log_density) | (observed & jnp.isnan(variance)), Code.NOT_FINITE, code)
        return state, (pseudo, MatchedCells(centre, variance, log_density), code)

    state, each = scan_scalars(match, state, (jnp.arange(len(y)), signals))
    pseudo, cells, codes = each
    return state, pseudo, cells, codes.max()
