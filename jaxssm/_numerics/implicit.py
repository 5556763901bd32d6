"""Implicit differentiation of a fixed point, which avoids differentiating the search for it.

If x = N(x, ψ) then dx = (I - ∂N/∂x)⁻¹ ∂N/∂ψ dψ, and the inverse is summed as a Neumann series. The rule is
written in terms of the fixed point itself, so differentiating it gives the higher derivatives too.

Christianson (1994), Reverse accumulation and attractive fixed points, Optimization Methods and Software 3,
311-326. doi:10.1080/10556789408805572
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from .._jax.derivatives import Tangent, integer_tangents, sparse_jvp
from .._jax.fusion import fuse
from .._jax.jaxpr import closure_convert
from .._jax.settings import with_own_settings
from . import linalg

Report = TypeVar("Report")

_MOST_TERMS = 1000


def traced_once(fn: Callable[..., Array], *examples: ArrayLike) -> Callable[..., Array]:
    """`fn` for arrays like `examples`, less the work that its result does not need."""
    call, consts, _ = closure_convert(fn, *examples, prune=True)
    return functools.partial(call, consts)


def _sum_series(fn: Callable[[Array], Array], b: Array) -> Array:
    """Solve fn(x) = b, where x - fn(x) is a contraction."""

    def refine(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, x, _ = state
        change = b - fn(x)
        return count + 1, x + change, jnp.abs(change).max() > linalg.epsilon(b) ** 0.7 * jnp.abs(x).max()

    goes_on = lambda state: state[2] & (state[0] < _MOST_TERMS)
    return fuse(lambda: lax.while_loop(goes_on, refine, (jnp.int32(0), b, jnp.bool_(True)))[1])


def fixed_point(
    search: Callable[[], tuple[Array, Report]], update: Callable[[Array], Array], *, newton: bool
) -> tuple[Array, Report]:
    """`search()`: a fixed point of the contraction `update`, and a report made of integers and booleans.

    Both may close over whatever is being differentiated. `newton` promises that ∂N/∂x is zero there.
    """
    run_search, search_consts, shapes = closure_convert(search)
    step, update_consts, _ = closure_convert(update, shapes[0])

    @jax.custom_jvp
    def solve(search_consts: list[Array], consts: list[Array]) -> tuple[Array, Report]:
        return fuse(lambda: run_search(search_consts))

    def derivative(primals: Sequence[list[Array]], tangents: Sequence[list[Tangent]]) -> tuple[tuple, tuple]:
        (x, report), consts = solve(*primals), primals[1]
        change = sparse_jvp(lambda consts: step(consts, x), consts, tangents[1])[1]
        if not newton:
            jacobian = jax.linearize(lambda x: step(consts, x), x)[1]
            change = lax.custom_linear_solve(lambda v: v - jacobian(v), change, _sum_series, _sum_series)
        return (x, report), (change, integer_tangents(report))

    solve.defjvp(with_own_settings(derivative), symbolic_zeros=True)
    return solve(search_consts, update_consts)
