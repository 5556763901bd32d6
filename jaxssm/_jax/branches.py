"""Branches that stay cheap under `vmap`.

A `cond` on a flag for each element of a batch takes both sides, and gives each element its own copy of all that the
branches close over. For a network, that turns one matrix product into a small one for each element.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from .derivatives import Tangent, perturbed, substituted
from .jaxpr import closure_convert, of_arguments
from .settings import with_own_settings

Out = TypeVar("Out")


@custom_vmap
def largest_in_batch(x: Array) -> Array:
    """An integer or a flag; under `vmap`, the largest in the batch, which all its elements then share."""
    return x


@largest_in_batch.def_vmap
def _largest(size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    return largest_in_batch(x.max(0) if batched[0] else x), False


@custom_vmap
def _true_if_batched(flag: Array) -> Array:
    return flag


@_true_if_batched.def_vmap
def _true(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return jnp.bool_(True) if batched[0] else _true_if_batched(flag), False


def zeros_like_shapes(shapes: Out) -> Out:
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)


def only_if(
    needed: Array,
    fn: Callable[..., Out],
    otherwise: Callable[[Out], Out],
    *args: PyTree,
    wide: bool,
    sound: Callable[[Out], Array] | None = None,
) -> Out:
    """`fn(*args)` if `needed`, and else `otherwise(zeros like its result)`. `fn` may be undefined where not needed.

    With `wide`, a batch shares the arrays that `fn` closes over, and their gradient. An element whose result is
    not needed, or not `sound`, then adds nothing to that gradient.
    """
    traced_once = jax.jit(fn)
    zeros = zeros_like_shapes(traced_once.eval_shape(*args))
    if not wide:
        return lax.cond(needed, traced_once, lambda *_: otherwise(zeros), *args)
    out = lax.cond(_true_if_batched(needed), lambda: contained(fn, needed, *args, sound=sound), lambda: zeros)
    return jax.tree.map(lambda a, b: jnp.where(needed, a, b), out, otherwise(zeros))


def contained(
    fn: Callable[..., Out], needed: Array, *args: PyTree, sound: Callable[[Out], Array] | None = None
) -> Out:
    """`fn(*args)`, whose derivative is exactly zero unless it is `needed`, and its result `sound` (or else finite).

    Masking the result is not enough, since zero times a NaN that the backward pass has stored is NaN. So the stored
    values that depend on the `args` are replaced by ones.
    """
    call, consts, shapes = closure_convert(fn, *args)
    shared, leaves = len(consts), jax.tree.leaves(args)
    flat = lambda inputs: jax.tree.leaves(call(inputs[:shared], *inputs[shared:-1]))

    is_sound = lambda out: (sound or all_finite)(jax.tree.unflatten(jax.tree.structure(shapes), out))

    @jax.custom_jvp
    def evaluate(*inputs: Array) -> list[Array]:
        # Under vmap each value must be batched as its tangent is. The compiler drops the second operand.
        out = flat(inputs)
        return _batched_like(out, inputs[-1] & is_sound(out))

    def derivative(inputs: Sequence[Array], tangents: Sequence[Tangent]) -> tuple[list[Array], list[Array]]:
        directions = perturbed(tangents)

        def linearised(*own: Array) -> tuple[list[Array], Callable[..., list[Array]]]:
            point = [*inputs[:shared], *own]
            return jax.linearize(
                lambda some: flat(substituted(point, some)), {i: point[i] for i in directions}
            )

        (out, linear), (_, varies) = of_arguments(linearised, *inputs[shared:])
        usable = inputs[-1] & is_sound(out)
        safe = lambda x, varies: jnp.where(usable, x, jnp.ones_like(x)) if varies and _is_real(x) else x
        changes = jax.tree.map(safe, linear, varies)(directions)
        return _batched_like(out, usable), [jnp.where(usable, x, 0) if _is_real(x) else x for x in changes]

    evaluate.defjvp(with_own_settings(derivative), symbolic_zeros=True)
    return jax.tree.unflatten(jax.tree.structure(shapes), evaluate(*consts, *leaves, needed))


def _is_real(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def all_finite(tree: PyTree) -> Array:
    return jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(tree) if _is_real(x)]).all()


def _batched_like(arrays: list[Array], flag: Array) -> list[Array]:
    return [jnp.where(True, x, flag) for x in arrays]
