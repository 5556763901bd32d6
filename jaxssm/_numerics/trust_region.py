"""Newton's method with a trust region, for the mode of a log density h of a few variables on a scale of about one.

With the gradient g and H = -∇²h, the step solves (H + λ I) s = g, for the smallest λ on a ladder that makes the matrix
positive definite and keeps s inside the region. Short first steps lead to the mode that is nearest to the start.

The search is a state machine, so that its caller evaluates h in one place: find the value, gradient and curvature at
`search.trial`, in the coordinates of `search.basis`, and pass them to `advance`.

Nocedal and Wright (2006), Numerical Optimization, 2nd ed., Springer, chapter 4. doi:10.1007/978-0-387-40065-5
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from . import linalg

FLAT = 0.5  # a lower curvature is less than half that of a standard normal
_MOST_STEPS = 200
_NEAR = 1e-2  # in standard deviations: a shorter Newton step needs no test, and rounding would spoil one


class Quadratic(NamedTuple):
    """h(centre + basis z), to second order in z. `curvature` is the negative Hessian."""

    centre: Float[Array, " q"]
    basis: Float[Array, "q q"]
    value: Array
    gradient: Float[Array, " q"]
    curvature: Float[Array, "q q"]


class ModeSearch(NamedTuple):
    """Once `done`, `trial` is the mode, and `basis` the lower Cholesky factor of the inverse of H just before it.

    If H is `flat` in some direction, the basis is that of H + FLAT I, so that it stays short.
    """

    trial: Float[Array, " q"]
    basis: Float[Array, "q q"]
    best: Quadratic
    radius: Array
    gain: Array  # that the quadratic predicts at `trial`
    decrement: Array  # the length of the step in standard deviations, or inf if it was not Newton's own
    steps: Array
    flat: Array
    done: Array


def begin(size: int, dtype: np.dtype) -> ModeSearch:
    origin, basis, inf = jnp.zeros(size, dtype), jnp.eye(size, dtype=dtype), jnp.full((), jnp.inf, dtype)
    none_yet, one = Quadratic(origin, basis, -inf, origin, basis), jnp.ones((), dtype)
    return ModeSearch(
        origin, basis, none_yet, one, one, inf, jnp.int32(0), jnp.bool_(False), jnp.bool_(False)
    )


def advance(search: ModeSearch, value: Array, gradient: Array, curvature: Array) -> ModeSearch:
    """Keep or reject the trial, and choose the next."""
    here, near = Quadratic(search.trial, search.basis, value, gradient, curvature), search.decrement < _NEAR
    ratio = jnp.where(near, 1, (value - search.best.value) / search.gain)
    kept = jnp.isfinite(value + gradient.sum() + curvature.sum()) & (ratio > 0)
    length = _norm(search.trial - search.best.centre)
    radius = jnp.where(kept & (ratio > 0.75), jnp.maximum(search.radius, 3 * length), search.radius)
    radius = jnp.where(kept & (ratio > 0.25), radius, length / 4)
    best = jax.tree.map(lambda new, old: jnp.where(kept, new, old), here, search.best)

    metric = linalg.matmul(best.basis.T, best.basis)
    move, shift = _step(best, metric, radius)
    gain = linalg.dot(move, best.gradient - linalg.matvec(best.curvature, move) / 2)
    decrement = jnp.maximum(
        jnp.sqrt(2 * jnp.abs(lax.stop_gradient(gain))), _norm(linalg.matvec(best.basis, move))
    )
    decrement = jnp.where(shift == 0, decrement, jnp.inf)
    eps = linalg.epsilon(value)
    at_rounding = near & (decrement < _NEAR) & (decrement > search.decrement / 2)
    done = (decrement < eps**0.4) | at_rounding | (radius < eps**0.6) | (search.steps >= _MOST_STEPS)
    trial = best.centre + linalg.matvec(best.basis, jnp.where(done & ~(decrement < _NEAR), 0, move))
    flat = ~jnp.isfinite(linalg.inverse(best.curvature - FLAT * metric)[1])
    inverse = linalg.inverse(best.curvature + (shift + FLAT * flat) * metric)[0]
    basis = linalg.matmul(best.basis, linalg.root(inverse))
    return ModeSearch(trial, basis, best, radius, gain, decrement, search.steps + 1, flat, done)


def _step(at: Quadratic, metric: Array, radius: Array) -> tuple[Array, Array]:
    """The step in the quadratic's coordinates, in which the identity is `metric`, and λ."""

    def with_shift(shift: Array) -> tuple[Array, Array, Array]:
        inverse, log_det = linalg.inverse(at.curvature + shift * metric)
        move = linalg.matvec(inverse, at.gradient)
        return move, shift, jnp.isfinite(log_det) & (_norm(linalg.matvec(at.basis, move)) <= radius)

    unfit = lambda state: ~state[2] & jnp.isfinite(state[1])
    larger = lambda state: with_shift(jnp.maximum(2 * state[1], 0.25))
    return lax.while_loop(unfit, larger, with_shift(jnp.zeros_like(radius)))[:2]


def _norm(x: Array) -> Array:
    return jnp.sqrt(lax.stop_gradient(linalg.dot(x, x)))
