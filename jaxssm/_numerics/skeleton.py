"""Passing a pytree to compiled code in one walk over it, where `eqx.filter_jit` takes several."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree without its arrays. It is hashable, and itself no pytree."""

    structure: Any
    rest: tuple

    def filled(self, arrays: Sequence[Any]) -> Any:
        given = iter(arrays)
        return self.structure.unflatten([next(given) if leaf is None else leaf.value for leaf in self.rest])


def taken_apart(tree: Any, dtype: np.dtype | None = None) -> tuple[list[Any], Skeleton]:
    """A tree's arrays and the rest of it. Given a `dtype`, its Python floats become arrays too."""
    leaves, structure = jax.tree.flatten(tree)
    if dtype is not None:
        leaves = [np.asarray(leaf, dtype) if isinstance(leaf, float) else leaf for leaf in leaves]
    rest = tuple(None if eqx.is_array(leaf) else _Static(leaf) for leaf in leaves)
    arrays = [leaf for leaf, other in zip(leaves, rest, strict=True) if other is None]
    return arrays, Skeleton(structure, rest)


class _Static:
    """Compares by type and value where it can, and otherwise by identity."""

    def __init__(self, value: Any):
        self.value = value
        try:
            hash(value)
            self.key = (type(value), value)
        except TypeError:
            self.key = (type(value), id(value))

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self.key == other.key
