"""Cholesky factors and triangular solves by the platform's library, for matrices too large to fuse into a loop.

With S = L L' and the inverse M of L, the derivatives need only matrix products:

    dL = L Φ,    dM = -Φ M,    where Φ is the lower triangle of M dS M' with its diagonal halved.

A library cannot factor a singular matrix. The caller then falls back on the eliminations of `linalg`.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax.branches import largest_in_batch
from .._jax.platforms import by_platform
from .._jax.settings import with_own_settings
from . import linalg
from .linalg import matmul

Out = TypeVar("Out")

_LARGE = 24  # from this order on the library is the faster on a CPU too
SMALLEST_ON_ACCELERATORS = 8


def by_size(is_large: bool, order: int, library: Callable[[], Out], own: Callable[[], Out]) -> Out:
    """`library()` for a large problem, or on an accelerator for any but a tiny one."""
    if is_large:
        return library()
    return own() if order < SMALLEST_ON_ACCELERATORS else lax.platform_dependent(cpu=own, default=library)


def unless_singular(singular: Array, result: Out, own: Callable[[], Out]) -> Out:
    """The library's `result`, or `own()` if any element of a batch needs that."""
    return lax.cond(largest_in_batch(singular), jax.checkpoint(own, prevent_cse=False), lambda: result)


def _invert(lower: Array) -> Array:
    return lax.linalg.triangular_solve(
        lower, jnp.eye(len(lower), dtype=lower.dtype), left_side=True, lower=True
    )


def _factor(cov: Array) -> tuple[Array, Array, Array]:
    lower, rounding = lax.linalg.cholesky(cov), 16 * len(cov) * linalg.epsilon(cov) * linalg.diagonal(cov)
    singular = ~(linalg.diagonal(lower) ** 2 > rounding).all()
    lower = jnp.where(singular, linalg.identity_mask(len(cov)), lower)
    return lower, _invert(lower), singular


# On a CPU a batch is factored one matrix at a time, since two batched LAPACK calls at once can deadlock XLA.
@jax.custom_jvp
def factor(cov: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, "n n"], Bool[Array, ""]]:
    """L, its inverse, and whether `cov` is singular to rounding. If it is, L is the identity."""
    return by_platform(_factor, _factor, cov)


@factor.defjvp
@with_own_settings
def _factor_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    lower, inverse, singular = factor(*primals)
    whitened = linalg.sandwich(inverse, tangents[0])
    half = jnp.tril(whitened) - 0.5 * jnp.where(linalg.identity_mask(len(lower)), whitened, 0)
    none = jax.custom_derivatives.zero_from_primal(singular)
    return (lower, inverse, singular), (matmul(lower, half), -matmul(half, inverse), none)


@jax.custom_jvp
def lower_inverse(lower: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return by_platform(_invert, _invert, lower)


@lower_inverse.defjvp
@with_own_settings
def _inverse_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = lower_inverse(*primals)
    return inverse, -matmul(matmul(inverse, jnp.tril(tangents[0])), inverse)


def root(cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """`linalg.root`, by the library where that is faster."""

    def library() -> Array:
        lower, _, singular = factor(cov)
        return unless_singular(singular & jnp.isfinite(cov).all(), lower + 0 * cov, own)

    own = lambda: linalg.root(cov)
    return by_size(len(cov) >= _LARGE, len(cov), library, own)


def solve_right(b: Float[Array, "p n"], lower: Float[Array, "n n"]) -> Float[Array, "p n"]:
    """X with `X lower = b`, for a lower triangular matrix with no zero on its diagonal."""
    index = jnp.arange(len(lower))

    def substitute(x: Array, column: tuple[Array, Array, Array]) -> tuple[Array, None]:
        j, of_b, of_lower = column
        return x + linalg.outer(
            (of_b - linalg.matvec(x, of_lower)) / linalg.dot(index == j, of_lower), index == j
        ), None

    columns, unroll = (index, b.T, lower.T), len(lower) <= linalg.UNROLLED
    own = lambda: lax.scan(substitute, jnp.zeros_like(b), columns, reverse=True, unroll=unroll)[0]
    return by_size(len(lower) >= _LARGE, len(lower), lambda: matmul(b, lower_inverse(lower)), own)


def decorrelate(
    cov: Float[Array, "n n"], rows: Float[Array, "n k"], known: Bool[Array, " n"], loadings: int
) -> tuple[Float[Array, " n"], Float[Array, "n k"]]:
    """The variances and rows of the `known` variables by `linalg.decorrelate`. Those of the others are arbitrary."""

    def own() -> tuple[Array, Array]:
        reduced, changed = linalg.decorrelate(cov, rows, known, loadings)
        return linalg.diagonal(reduced), changed

    def library() -> tuple[Array, Array]:
        seen = jnp.where(linalg.outer(known, known), cov, linalg.identity_mask(len(cov)))
        lower, inverse, singular = factor(seen)
        change = linalg.diagonal(lower)[:, None] * inverse
        terms = matmul(jnp.abs(change), jnp.abs(rows)) * (jnp.arange(rows.shape[1]) < loadings)
        changed = linalg.drop_residue(matmul(change, rows), lax.stop_gradient(terms))
        return unless_singular(singular, (linalg.diagonal(lower) ** 2, changed), own)

    return by_size(len(cov) >= _LARGE, len(cov), library, own)
