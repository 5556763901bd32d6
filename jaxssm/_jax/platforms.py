"""Choosing between two ways to the same numbers, by what a program is compiled for.

On one CPU, loops that stop early and a loop over a batch are the fastest. Accelerators want loops of fixed length
and a vectorised batch, and a loop would gather a batch that is sharded. Only lowering knows the platform and the
devices. So a primitive holds both ways, and the second is traced only if it is lowered or differentiated.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from . import parts
from .derivatives import sparse_jvp
from .settings import own_settings

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive

Out = TypeVar("Out")
Flat: TypeAlias = Callable[..., Sequence[Array]]

CHOICE = "jaxssm_choice"


def default_platform() -> str:
    """The platform for which a call from the host is compiled, which `jax.default_device` can change."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def by_platform(on_one_cpu: Callable[..., Out], elsewhere: Callable[..., Out], *args: PyTree) -> Out:
    """One of two equal functions of the `args`, which close over no tracer. Derivatives are those of `elsewhere`.

    Under `vmap`, the first is called for each element in turn, and the second is vectorised.
    """
    if not is_available():
        return (on_one_cpu if default_platform() == "cpu" else elsewhere)(*args)
    leaves, structure = jax.tree.flatten(args)
    jaxpr, shapes = jax.make_jaxpr(on_one_cpu, return_shape=True)(*args)

    def other(*leaves: Array) -> list[Array]:
        out = jax.tree.leaves(elsewhere(*jax.tree.unflatten(structure, leaves)))
        return [jnp.asarray(x, like.dtype) for x, like in zip(out, jax.tree.leaves(shapes), strict=True)]

    out = _primitive().bind(*map(jnp.asarray, leaves), jaxpr=jaxpr, other=other)
    return jax.tree.unflatten(jax.tree.structure(shapes), out)


def over_batch(fn: Callable[[PyTree], Out], rows: PyTree) -> Out:
    """`fn` for each row: by a loop on a CPU, and vectorised on any other platform. Both can be differentiated."""
    once = jax.jit(fn)
    try:
        return lax.platform_dependent(rows, cpu=functools.partial(lax.map, once), default=jax.vmap(once))
    except NotImplementedError:  # as for a callback that cannot be vectorised
        return lax.map(once, rows)


def batched(
    one: Flat, vectorisable: Flat, args: Sequence[Array], dims: Sequence[int | None]
) -> tuple[list[Array], list[int | None]]:
    """The batching rule of an operation `one`, which loops over the batch on one CPU."""
    if all(dim is None for dim in dims):
        out = list(one(*args))
        return out, [None] * len(out)

    def looped(*args: Array) -> Sequence[Array]:
        batch = {i: jnp.moveaxis(args[i], dim, 0) for i, dim in enumerate(dims) if dim is not None}
        return lax.map(lambda element: one(*(element.get(i, arg) for i, arg in enumerate(args))), batch)

    with own_settings():
        out = list(by_platform(looped, jax.vmap(vectorisable, tuple(dims)), *args))
    return out, [0] * len(out)


def register_lowerings(primitive: Primitive, on_one_cpu: Flat, elsewhere: Flat) -> None:
    register, lower = parts.find("register_lowering"), parts.find("lower_fun")

    def rule(is_cpu: bool, context: Any, *args: object, **params: object) -> object:
        devices = context.module_context.axis_context
        count = devices.mesh.size if hasattr(devices, "mesh") else devices.num_devices
        with own_settings():
            return lower(on_one_cpu if is_cpu and count == 1 else elsewhere)(context, *args, **params)

    register(primitive, functools.partial(rule, False))
    register(primitive, functools.partial(rule, True), platform="cpu")


@functools.cache
def is_available() -> bool:
    try:
        _primitive()
    except Exception:
        return False
    return parts.IS_TESTED_VERSION and all(
        map(parts.find, ("eval_jaxpr", "dce_jaxpr", "Zero", "ClosedJaxpr"))
    )


@functools.cache
def _primitive() -> Primitive:
    choice = parts.find("Primitive")(CHOICE)
    choice.multiple_results = True
    choice.def_impl(
        lambda *args, jaxpr, other: jax.jit(functools.partial(choice.bind, jaxpr=jaxpr, other=other))(*args)
    )
    choice.def_abstract_eval(lambda *_, jaxpr, other: jaxpr.out_avals)
    register_lowerings(choice, _first, lambda *args, jaxpr, other: other(*args))
    parts.find("primitive_jvps")[choice] = _jvp
    parts.find("fancy_primitive_batchers")[choice] = _batch
    parts.find("dce_rules")[choice] = _prune
    return choice


def _first(*args: Array, jaxpr: ClosedJaxpr, other: Flat) -> list[Array]:
    return parts.find("eval_jaxpr")(jaxpr.jaxpr, jaxpr.consts, *args)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, jaxpr: ClosedJaxpr, other: Flat) -> object:
    zero = lambda x: jax.custom_derivatives.SymbolicZero(x.aval) if isinstance(x, parts.find("Zero")) else x
    with own_settings():
        return sparse_jvp(lambda args: other(*args), primals, list(map(zero, tangents)))


def _batch(
    axis: object, args: Sequence[Array], dims: Sequence[int | None], *, jaxpr: ClosedJaxpr, other: Flat
) -> tuple[list[Array], list[int | None]]:
    return batched(functools.partial(_primitive().bind, jaxpr=jaxpr, other=other), other, args, dims)


def _prune(used: list[bool], *rest: Any) -> tuple[list[bool], JaxprEqn | None]:
    eqn = rest[-1]  # before it, JAX 0.12 also says which inputs are live
    if not any(used):
        return [False] * len(eqn.invars), None
    if not all(used):
        jaxpr, other = eqn.params["jaxpr"], eqn.params["other"]
        smaller = parts.find("dce_jaxpr")(jaxpr.jaxpr, used, instantiate=True)[0]
        fewer = lambda *args: list(itertools.compress(other(*args), used))
        params = {"jaxpr": parts.find("ClosedJaxpr")(smaller, jaxpr.consts), "other": fewer}
        eqn = eqn.replace(params=params, outvars=list(itertools.compress(eqn.outvars, used)))
    return [True] * len(eqn.invars), eqn
