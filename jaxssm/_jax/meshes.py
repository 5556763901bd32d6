"""Running a computation that knows nothing of devices inside `shard_map`, or on a mesh with explicit axes.

Under `shard_map`, JAX types each array by the axes along which it varies. A loop must keep those types, and a
gradient by an array that does not vary is summed over the devices. A filter communicates nothing, so its inputs are
first made to vary, which places that sum outside it. They are then passed off as plain arrays, and its results
are typed as varying again.

With explicit axes, each operation must be told how its result is sharded, unless that is plain. So the axes are
made automatic for the filter.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.core import Tracer
from jax.sharding import AbstractMesh, PartitionSpec, auto_axes
from jaxtyping import Array, PyTree

from . import parts
from .tracing import is_tracing

if TYPE_CHECKING:
    from jax.extend.core import Primitive

Out = TypeVar("Out")

_PURPOSE = "to run under `shard_map` (which `check_vma=False` avoids)"


def without_device_types(
    fn: Callable[[PyTree], Out], tree: PyTree, otherwise: Callable[[], Out] | None = None
) -> Out:
    """`fn(tree)`, or `otherwise()` where arrays have no such types."""
    if is_tracing():
        if jax.sharding.get_abstract_mesh().manual_axes and parts.require("check_vma", _PURPOSE).value:
            return _on_each_device(*_of_arrays(fn, tree))
        meshes = [jax.sharding.get_abstract_mesh(), *map(_mesh_of, jax.tree.leaves(tree))]
        if explicit := [mesh for mesh in meshes if mesh is not None and mesh.explicit_axes]:
            with jax.sharding.use_abstract_mesh(explicit[0]):
                return _on_automatic_axes(*_of_arrays(fn, tree))
    return fn(tree) if otherwise is None else otherwise()


def _of_arrays(fn: Callable[[PyTree], Out], tree: PyTree) -> tuple[Callable[[PyTree], Out], PyTree]:
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return lambda arrays: fn(eqx.combine(arrays, rest)), arrays


def _mesh_of(x: object) -> AbstractMesh | None:
    return jax.typeof(x).sharding.mesh if isinstance(x, jax.Array) else None


def _traced(
    fn: Callable[[PyTree], Out], arrays: PyTree, plain: Callable[[Any], Any], consts: Sequence[Array]
) -> tuple[Any, Out]:
    """The jaxpr of `fn` and the shapes of its result, as if its arguments and these `consts` had `plain` types.

    A closure cannot be given other arrays. So those that it holds have their own types changed while it is traced.
    """
    describe = lambda aval: jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)
    examples = jax.tree.map(lambda x: describe(jax.typeof(x)), arrays)
    typed: list[tuple[Any, Any]] = [(x, jax.typeof(x)) for x in consts]
    try:
        for x, aval in typed:
            x.aval = plain(aval)
        return jax.make_jaxpr(lambda arrays: fn(arrays), return_shape=True)(examples)
    finally:
        for x, aval in typed:
            x.aval = aval


def _evaluate(closed: Any, inputs: Sequence[Array]) -> list[Array]:
    count = len(closed.consts)
    return parts.find("eval_jaxpr")(closed.jaxpr, inputs[:count], *inputs[count:])


def _on_automatic_axes(fn: Callable[[PyTree], Out], arrays: PyTree) -> Out:
    mesh, consts = jax.sharding.get_abstract_mesh(), jax.make_jaxpr(fn)(arrays).consts
    captured = [x for x in consts if (own := _mesh_of(x)) is not None and own.explicit_axes]
    automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, jax.sharding.AxisType.Auto))
    plain = lambda aval: aval.update(sharding=jax.sharding.NamedSharding(automatic, PartitionSpec()))
    with jax.sharding.use_abstract_mesh(automatic):
        closed, shapes = _traced(fn, arrays, plain, captured)
    run = auto_axes(
        lambda *inputs: _evaluate(closed, inputs), axes=mesh.explicit_axes, out_sharding=PartitionSpec()
    )
    values = jax.jit(run)(*closed.consts, *jax.tree.leaves(arrays))
    return jax.tree.unflatten(jax.tree.structure(shapes), values)


def _on_each_device(fn: Callable[[PyTree], Out], arrays: PyTree) -> Out:
    plain = lambda aval: _varying_along(aval, frozenset())
    with parts.require("check_vma", _PURPOSE)(False):
        closed, shapes = _traced(fn, arrays, plain, [])
        if captured := list(filter(_varies, closed.consts)):
            closed, shapes = _traced(fn, arrays, plain, captured)
    inputs = [*closed.consts, *jax.tree.leaves(arrays)]
    axes = frozenset().union(*map(_varies, inputs))

    @jax.jit
    def sealed(*inputs: Array) -> list[Array]:
        varying = [lax.pcast(x, tuple(sorted(axes - _varies(x), key=str)), to="varying") for x in inputs]
        return [_retyped(x, axes) for x in _evaluate(closed, [_retyped(x, frozenset()) for x in varying])]

    return jax.tree.unflatten(jax.tree.structure(shapes), sealed(*inputs))


def _varies(x: Array) -> frozenset:
    return jax.typeof(x).manual_axis_type.varying if isinstance(x, Tracer) else frozenset()


def _varying_along(aval: Any, axes: frozenset) -> Any:
    return aval.update(manual_axis_type=type(aval.manual_axis_type)(varying=axes))


def _retyped(x: Array, axes: frozenset) -> Array:
    return _primitive().bind(jnp.asarray(x), before=_varies(x), after=axes)


@functools.cache
def _primitive() -> Primitive:
    need = lambda name: parts.require(name, _PURPOSE)
    retype = need("Primitive")("jaxssm_retype")
    retype.def_abstract_eval(lambda aval, before, after: _varying_along(aval, after))
    need("register_lowering")(retype, lambda _, x, before, after: [x])

    def transpose(cotangent: Array, _: object, before: frozenset, after: frozenset) -> list[Array | None]:
        is_zero = isinstance(cotangent, need("Zero"))
        return [None if is_zero else retype.bind(cotangent, before=after, after=before)]

    need("deflinear2")(retype, transpose)
    need("defvectorized")(retype)
    return retype
