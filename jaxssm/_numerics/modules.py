"""Changing a field of an immutable module."""

from typing import Any, TypeVar

import equinox as eqx

Module = TypeVar("Module", bound=eqx.Module)


def altered(module: Module, **fields: Any) -> Module:
    """A copy with these fields replaced. It skips the constructor, which costs as much as a short filter."""
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), **fields)
    return copy
