"""Ways round the slow parts of Equinox's modules, for code that runs on every call."""

from typing import Any, TypeVar

import equinox as eqx

Module = TypeVar("Module", bound=eqx.Module)


def altered(module: Module, **fields: Any) -> Module:
    """A copy with these fields replaced. It skips the constructor, which costs as much as a short filter."""
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), **fields)
    return copy


def bound(module: eqx.Module, name: str) -> Any:
    """A module's method as Python would bind it. Equinox makes a module of each, which is as slow as a constructor."""
    return object.__getattribute__(module, name)
