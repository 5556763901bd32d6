"""What the filter knows about the state, and how that moves through time.

The state is x = mean + u + factor ξ, where u ~ N(0, cov) and each component of ξ is either flat or standard
normal. While columns are flat, `factor factor'` is Koopman and Durbin's P∞. An observation that identifies
a flat direction leaves it with a finite variance, which may be vast if it was barely identified. That
variance stays in the factor, as a square root, and so costs half the digits that it would cost in `cov`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._model.base import GaussianStart
from ..._numerics import linalg, sparse


class Weight(NamedTuple):
    """The factor exp(tilt'ξ - ξ'bend ξ / 2) on the law of ξ. It is always one, but its derivatives are not zero.

    An observation whose loading on the flat directions is zero says nothing about them, but would at nearby
    parameters. The weight carries that, so that automatic differentiation is right there too.
    """

    tilt: Float[Array, " q"]
    bend: Float[Array, "q q"]


class Unknowns(NamedTuple):
    """The q directions in which the start was flat."""

    factor: Float[Array, "m q"]
    flat: Bool[Array, " q"]
    weight: Weight | None  # None in a run that does without


class Belief(NamedTuple):
    mean: Float[Array, " m"]
    cov: Float[Array, "m m"]
    peak: Float[Array, " m"]  # the largest variances so far, which set the level of rounding error
    unknowns: Unknowns | None


class Move(NamedTuple):
    """x' = mean + matrix (x - the belief's mean) + N(0, cov)."""

    mean: Float[Array, " m"]
    matrix: sparse.Operator
    cov: Array
    code: Array


class Law(NamedTuple):
    """A state's moments: the finite part of the covariance, and a direction for the rest."""

    mean: Float[Array, " m"]
    cov: Float[Array, "m m"]
    loose: Float[Array, " m"]  # nonzero just for the states whose variance is infinite


def initial_belief(start: GaussianStart) -> Belief:
    q, dtype = int(start.flat.sum()), start.mean.dtype
    unknowns = Unknowns(
        jnp.asarray(np.eye(len(start.flat), dtype=dtype)[:, start.flat]),
        jnp.ones(q, bool),
        Weight(jnp.zeros(q, dtype), jnp.zeros((q, q), dtype)),
    )
    return Belief(
        start.mean, linalg.symmetrise(start.cov), jnp.zeros_like(start.mean), unknowns if q else None
    )


def moved_cov(cov: Array, move: Move) -> Float[Array, "m m"]:
    noise = linalg.as_matrix(move.cov)
    return sparse.sandwich(move.matrix, cov) + (noise if move.cov.ndim == 1 else linalg.symmetrise(noise))


def moved_factor(unknowns: Unknowns, matrix: sparse.Operator) -> Float[Array, "m q"]:
    terms = sparse.apply(jax.tree.map(jnp.abs, matrix), jnp.abs(unknowns.factor))
    return linalg.drop_residue(sparse.apply(matrix, unknowns.factor), terms * unknowns.flat)


def predict(belief: Belief, move: Move, moves: Array) -> Belief:
    """Apply `move` if `moves`."""
    mean = jnp.where(moves, move.mean, belief.mean)
    cov = jnp.where(moves, moved_cov(belief.cov, move), belief.cov)
    unknowns = belief.unknowns
    if unknowns is not None:
        factor = moved_factor(unknowns, move.matrix)
        unknowns = unknowns._replace(factor=jnp.where(moves, factor, unknowns.factor))
    return Belief(mean, cov, raise_peak(belief.peak, linalg.diagonal(cov)), unknowns)


def raise_peak(peak: Array, variances: Array) -> Array:
    return jnp.maximum(peak, lax.stop_gradient(variances))


def moments(belief: Belief) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    """The mean, and the finite part of the covariance."""
    if belief.unknowns is None:
        return belief.mean, belief.cov
    factor, flat, weight = belief.unknowns
    factor = jnp.where(flat, 0, factor)
    if weight is None:
        return belief.mean, belief.cov + linalg.matmul(factor, factor.T)
    spread = linalg.matmul(factor - linalg.matmul(factor, weight.bend), factor.T)
    return belief.mean + linalg.matvec(factor, weight.tilt), belief.cov + linalg.symmetrise(spread)


def log_weight(belief: Belief) -> Array | float:
    """The share of the log-likelihood that the weight still holds, to second order."""
    if belief.unknowns is None or belief.unknowns.weight is None:
        return 0.0
    tilt, bend = belief.unknowns.weight
    return 0.5 * jnp.where(belief.unknowns.flat, 0, tilt**2 - linalg.diagonal(bend)).sum()


def probe(flat: Bool[Array, " q"], dtype: np.dtype) -> Float[Array, " q"]:
    """A mix of the flat directions with incommensurable weights: what depends on any depends on it."""
    return jnp.where(flat, (1.5 + 0.5 * np.sin(np.arange(1, len(flat) + 1))).astype(dtype), 0)


def carried(matrix: Array, direction: Array) -> Array:
    """`matrix direction`, with exact zeros where the terms cancel."""
    terms = linalg.matvec(jnp.abs(matrix), jnp.abs(direction))
    return linalg.drop_residue(linalg.matvec(matrix, direction), terms)


def law_of(belief: Belief) -> Law:
    if belief.unknowns is None:
        return Law(belief.mean, belief.cov, jnp.zeros_like(belief.mean))
    return Law(
        *moments(belief), carried(belief.unknowns.factor, probe(belief.unknowns.flat, belief.mean.dtype))
    )


def with_infinities(cov: Array, loose: Array) -> Array:
    """A covariance, or its diagonal, with the variances that are infinite shown so."""
    infinite = loose != 0
    return jnp.where(infinite if cov.ndim == 1 else infinite & linalg.identity_mask(len(cov)), jnp.inf, cov)
