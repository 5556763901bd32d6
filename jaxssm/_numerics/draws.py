"""Derivatives of code that draws random numbers: the pathwise and the score-function estimators.

For x drawn from f(x | ψ), the gradient of E h(x) is E ∇h(x(ε, ψ)) if the draw is continuous in ψ (pathwise), and
E h(x) ∇log f(x | ψ) with the draw held fixed (score function). The second is obtained, to any order, by giving the
draw a weight that equals one and has the derivatives of f(x | ψ) / f(x | ψ₀).

Foerster, Farquhar, Al-Shedivat, Rocktäschel, Xing and Whiteson (2018), DiCE: the infinitely differentiable Monte
Carlo estimator, ICML. arXiv:1802.05098
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from .._jax.derivatives import perturbed
from .._jax.jaxpr import closure_convert, is_discontinuous

Out = TypeVar("Out")


def has_jumps(draw: Callable[[PRNGKeyArray], object]) -> bool:
    """Whether `draw(key)` may jump as its parameters move, because it compares or rounds a random number.

    The pathwise derivative of such a draw is biased. `maximum`, `clip` and `abs` are continuous, and do not count.
    """
    return is_discontinuous(draw, jax.random.key(0))


def _is_real_tracer(x: object) -> bool:
    return isinstance(x, jax.core.Tracer) and jnp.issubdtype(x.dtype, jnp.floating)


def _with_inputs_through(change: Callable[[Array], Array], fn: Callable[..., Out], *args: Array) -> Out:
    """`fn(*args)`, with `change` applied to each real tracer that it closes over."""
    call, consts, _ = closure_convert(fn, *args)
    return call([change(x) if _is_real_tracer(x) else x for x in consts], *args)


def as_constant(x: Array) -> Array:
    """`stop_gradient`, for an array of any type."""
    return lax.stop_gradient(x) if _is_real_tracer(x) else x


def held_fixed(fn: Callable[..., Out], *args: Array) -> Out:
    """`fn(*args)` as a function of the `args` alone. Unlike `stop_gradient`, it differentiates nothing else."""
    return _with_inputs_through(lax.stop_gradient, fn, *args)


def without_derivative(fn: Callable[[], Out], why: str) -> Out:
    """`fn()`, which raises a TypeError saying `why` if anything that it depends on is differentiated."""
    return _with_inputs_through(lambda x: unless_differentiated(x, [x], why), fn)


def unless_differentiated(x: Array, causes: Sequence[object], why: str) -> Array:
    """`x`, which raises a TypeError saying `why` if one of the `causes` is differentiated."""

    @jax.custom_jvp
    def guard(x: Array, *causes: object) -> Array:
        return x

    def refuse(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
        if perturbed(tangents[1:]):
            raise TypeError(why)
        return guard(*primals), tangents[0]

    guard.defjvp(refuse, symbolic_zeros=True)
    return guard(x, *filter(_is_real_tracer, causes))


@jax.custom_jvp
def gradient_only(log_density: Array) -> Array:
    """Zero, with the derivatives of `log_density`: the log weight f(x | new) / f(x | old) of a fixed draw."""
    # Under vmap the value must be batched as its derivative is. The compiler still drops the argument.
    return jnp.where(True, 0, log_density)


gradient_only.defjvp(lambda primals, tangents: (gradient_only(*primals), tangents[0]))
