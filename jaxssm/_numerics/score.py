"""A log-likelihood whose gradient is fused like its value, and is zero where the value is -inf."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from .kernels import fuse
from .status import Code, Status, code_if, merge, report


def conclude(total: Array, status: Status) -> tuple[Array, Status]:
    """Make a log-likelihood and its status agree: a failure is -inf, and nothing is NaN."""
    status = merge(status, report(code_if(~jnp.isfinite(total), Code.NOT_FINITE)))
    return jnp.where(status.failed, -jnp.inf, total), status


def with_score(fn: Callable[[], tuple[Array, Status]]) -> tuple[Array, Status]:
    """Call `fn`, which closes over whatever is being differentiated, and trace it only once.

    Differentiation would unfuse its loops. But the derivative of a scalar along any tangent is the inner
    product with its gradient, so the rule below takes the gradient as a whole and fuses that. The rule is
    linear in the tangents and itself differentiable, so it serves both modes, to any order.
    """
    closed, shapes = jax.make_jaxpr(lambda: conclude(*fn()), return_shape=True)()
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shapes)

    def run(consts: list[Any]) -> tuple[Array, Status]:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, consts))

    @jax.custom_jvp
    def evaluate(*consts: Any) -> tuple[Array, Status]:
        return fuse(lambda: run(list(consts)))

    def derivative(consts: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
        moving = {i: consts[i] for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)}
        of_moving = lambda moving: run([moving.get(i, const) for i, const in enumerate(consts)])
        (total, status), score = fuse(lambda: jax.value_and_grad(of_moving, has_aux=True)(moving))
        slope = jnp.zeros_like(total)
        for i, part in score.items():
            slope += (jnp.where(status.failed, 0, part) * tangents[i]).sum().astype(total.dtype)
        return (total, status), (slope, jax.tree.map(lambda x: np.zeros(x.shape, jax.dtypes.float0), status))

    evaluate.defjvp(derivative, symbolic_zeros=True)
    return evaluate(*closed.consts)
