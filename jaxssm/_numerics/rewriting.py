"""Calling a function with some of its operations swapped for others."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend import core

Out = TypeVar("Out")
Rule = Callable[[core.JaxprEqn], core.JaxprEqn | None]

# The operations that only run the programs they hold.
LOOPS = {"scan", "while"}
CALLS = {"cond", "jit", "closed_call", "eval_jaxpr"}


def rewrite(fn: Callable[[], Out], rule: Rule) -> Out:
    """`fn()`, with each operation for which `rule` has a replacement replaced."""
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)()
    values = jax.core.eval_jaxpr(_in_jaxpr(closed.jaxpr, rule), closed.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), values)


def _in_jaxpr(jaxpr: core.Jaxpr, rule: Rule) -> core.Jaxpr:
    # What has not changed stays the same object, and so keeps its place in JAX's caches.
    eqns = [rule(eqn) or _in_eqn(eqn, rule) for eqn in jaxpr.eqns]
    return jaxpr if _same(eqns, jaxpr.eqns) else jaxpr.replace(eqns=eqns)


def _in_eqn(eqn: core.JaxprEqn, rule: Rule) -> core.JaxprEqn:
    if eqn.primitive.name not in LOOPS | CALLS:
        return eqn
    params = {name: _in_param(param, rule) for name, param in eqn.params.items()}
    return eqn if _same(params.values(), eqn.params.values()) else eqn.replace(params=params)


def _in_param(param: Any, rule: Rule) -> Any:
    if isinstance(param, core.Jaxpr):
        return _in_jaxpr(param, rule)
    if isinstance(param, core.ClosedJaxpr):
        inner = _in_jaxpr(param.jaxpr, rule)
        return param if inner is param.jaxpr else param.replace(jaxpr=inner)
    if type(param) is tuple:
        items = tuple(_in_param(each, rule) for each in param)
        return param if _same(items, param) else items
    return param


def _same(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))
