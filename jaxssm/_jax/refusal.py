"""Refusing the derivative of one output of a function, while its other outputs keep theirs.

A custom rule runs for every output, used or not, so it cannot raise. Here the rule passes the tangent through a
primitive that raises when it is transposed, which reverse mode does only for the outputs that matter.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array

from . import parts
from .settings import with_own_settings

if TYPE_CHECKING:
    from jax.extend.core import Primitive

_PURPOSE = "to refuse a gradient that would be wrong"


def refusing_gradient(x: Array, cause: Array, why: str, *, forward_too: bool) -> Array:
    """`x`, whose gradient raises a TypeError saying `why`. So it does if only the scalar `cause` is differentiated.

    Forward mode computes every tangent. It raises if `forward_too`, and otherwise gives this one as NaN.
    """
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x

    @jax.custom_jvp
    def guarded(x: Array, cause: Array) -> Array:
        return jnp.where(True, x, cause)  # under vmap a value must be batched as its tangent is

    def rule(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
        return guarded(*primals), _primitive().bind(tangents[0] + tangents[1], why=why, raises=forward_too)

    guarded.defjvp(with_own_settings(rule))
    return guarded(x, cause.astype(x.dtype))


@functools.cache
def _primitive() -> Primitive:
    need = lambda name: parts.require(name, _PURPOSE)
    refusal, zero = need("Primitive")("jaxssm_no_derivative"), need("Zero")

    def evaluate(tangent: Array, *, why: str, raises: bool) -> Array:
        if raises:
            raise TypeError(why)
        return jnp.full_like(tangent, jnp.nan)

    def transpose(cotangent: Array, _: object, *, why: str, raises: bool) -> list[Array]:
        if not isinstance(cotangent, zero):
            raise TypeError(why)
        return [cotangent]

    refusal.def_impl(evaluate)
    refusal.def_abstract_eval(lambda tangent, **_: tangent)
    need("register_lowering")(refusal, need("lower_fun")(evaluate, multiple_results=False))
    need("deflinear2")(refusal, transpose)
    need("defvectorized")(refusal)
    return refusal
