"""Helpers for custom derivative rules that use `symbolic_zeros=True`."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias, TypeVar

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from .settings import with_own_settings

Out = TypeVar("Out")
Tangent: TypeAlias = Array | SymbolicZero


def perturbed(tangents: Sequence[Tangent]) -> dict[int, Array]:
    """The tangents that are not known to be zero, by position."""
    return {i: tangent for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)}


def substituted(primals: Sequence[Array], some: Mapping[int, Array]) -> list[Array]:
    """`primals` with `some` in their positions."""
    return [some.get(i, primal) for i, primal in enumerate(primals)]


def sparse_jvp(
    fn: Callable[[list[Array]], Out], primals: Sequence[Array], tangents: Sequence[Tangent]
) -> tuple[Out, Out]:
    """`jax.jvp` of `fn(primals)`, which does no work for the tangents that are known to be zero."""
    directions = perturbed(tangents)
    point = {i: primals[i] for i in directions}
    return jax.jvp(lambda some: fn(substituted(primals, some)), (point,), (directions,))


def integer_tangents(tree: PyTree[Array]) -> PyTree[np.ndarray]:
    """The tangents that JAX expects for arrays of integers and booleans."""
    return jax.tree.map(lambda x: np.zeros(x.shape, jax.dtypes.float0), tree)


def with_derivatives_of(plain: Callable[..., Out], fast: Callable[..., Out], *args: PyTree) -> Out:
    """`fast(*args)`, which equals `plain(*args)`. Under differentiation `plain` runs in its place."""
    leaves, structure = jax.tree.flatten(args)
    evaluate = jax.custom_jvp(lambda *leaves: fast(*jax.tree.unflatten(structure, leaves)))

    def derivative(leaves: Sequence[Array], tangents: Sequence[Tangent]) -> tuple[Out, Out]:
        return sparse_jvp(lambda leaves: plain(*jax.tree.unflatten(structure, leaves)), leaves, tangents)

    evaluate.defjvp(with_own_settings(derivative), symbolic_zeros=True)
    return evaluate(*leaves)
