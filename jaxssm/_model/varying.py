"""The move across one gap of a linear SDE whose coefficients vary in time, and its derivatives.

`mesh` chooses the steps, and they are taken here in a loop that JAX can differentiate. A step that ends at a jump
must move with it. The jump lies where some level g(t, θ) crosses a constant, so dt/dθ = -(∂g/∂θ) / (∂g/∂t).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._jax.branches import largest_in_batch
from .._jax.jaxpr import closure_convert, has_forward_derivative
from .._numerics import extrapolation, linalg
from .._numerics.exponential import Triple
from .breakpoints import Gap
from .mesh import MOST_STEPS, Mesh, find_mesh

_BLOCK = 16  # steps, in blocks that are skipped as a whole


def mesh_of(gap: Gap) -> Mesh:
    call, consts, _ = closure_convert(gap.coefficients, gap.t)
    consts, t, dt = lax.stop_gradient((consts, gap.t, gap.dt))
    is_real = [jnp.issubdtype(x.dtype, jnp.floating) for x in consts]

    def shifted(t: Array, by: Array) -> Triple:
        moved = [x + by.astype(x.dtype) if real else x for x, real in zip(consts, is_real, strict=True)]
        return call(moved, t)

    zero = jnp.zeros_like(t)
    sensitivity: Callable[[Array], Triple] | None = None
    if any(is_real) and has_forward_derivative(lambda by: shifted(t, by), zero):  # type: ignore[arg-type, return-value]
        sensitivity = lambda t: jax.jvp(lambda by: shifted(t, by), (zero,), (zero + 1,))[1]
    return find_mesh(Gap(lambda t: call(consts, t), t, dt), sensitivity)


def _moving(gap: Gap, knot: Array) -> Array:
    """The knot, with the first two derivatives of the jump that lies there, if one does."""
    level_at = lambda place: gap.switches(place).level
    if not jax.eval_shape(level_at, knot).size or not has_forward_derivative(level_at, knot):
        return knot
    before, after = (gap.switches(knot + side * gap.margin).outcome for side in (-1, 1))
    level, slope = lax.stop_gradient(jax.jvp(level_at, (knot,), (jnp.ones_like(knot),)))
    crossed = (before != after) & (slope != 0) & jnp.isfinite(slope) & jnp.isfinite(level)
    first = crossed & (jnp.arange(len(crossed)) == jnp.argmax(crossed))  # later choices may only follow it
    place = knot
    for _ in range(2):  # each Newton step makes one more derivative exact
        shift = linalg.divide(jnp.where(first, level_at(place) - level, 0), slope, first).sum()
        place -= shift - lax.stop_gradient(shift)
    return place


def transition(gap: Gap) -> tuple[Triple, Array]:
    """The matrix, offset and covariance of the move, and a status code."""
    knots, count, code = mesh_of(gap)

    def step(carry: tuple[Triple, Array], k: Array) -> tuple[Triple, Array]:
        later, end = carry
        # In a batch, an element that has finished repeats its last step and drops the result.
        last, index = k >= count - 1, jnp.minimum(k, count - 1)
        start = jnp.where(last, 0, _moving(gap, lax.dynamic_index_in_dim(knots, index + 1, keepdims=False)))
        coefficients = gap.values(gap.inside(start, end, extrapolation.MIDPOINTS))
        joined = extrapolation.compose(extrapolation.step(coefficients, end - start)[0], later)
        return jax.tree.map(lambda a, b: jnp.where(k < count, a, b), joined, later), jnp.where(
            last, end, start
        )

    def while_needed(body: Callable, carry: tuple[Triple, Array], indices: Array) -> tuple[Triple, Array]:
        def once(carry: tuple[Triple, Array], k: Array) -> tuple[tuple[Triple, Array], None]:
            return lax.cond(largest_in_batch(k < count), body, lambda carry, _: carry, carry, k), None

        return lax.scan(jax.checkpoint(once, prevent_cse=False), carry, indices)[0]

    block = lambda carry, k: while_needed(step, carry, k + jnp.arange(_BLOCK, dtype=jnp.int32))
    still = extrapolation.no_move(len(jax.eval_shape(gap.coefficients, gap.t)[1]), gap.dt.dtype)
    return while_needed(block, (still, gap.dt), jnp.arange(0, MOST_STEPS, _BLOCK, dtype=jnp.int32))[0], code
