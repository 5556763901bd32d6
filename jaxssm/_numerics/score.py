"""A log-likelihood whose gradient is fused like its value, and is zero where the value is -inf."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._jax.derivatives import Tangent, integer_tangents, perturbed, sparse_jvp, substituted
from .._jax.fusion import fuse
from .._jax.jaxpr import closure_convert
from .._jax.platforms import by_platform
from .._jax.settings import with_own_settings
from .status import Code, Status, code_if, merge, report

Value: TypeAlias = tuple[Array, Status]  # a log-likelihood
Leaves: TypeAlias = dict[int, Array]  # some of a tree's leaves, by position
Tree = TypeVar("Tree")


def conclude(total: Array, status: Status) -> Value:
    """Make a log-likelihood and its status agree: a failure is -inf, and nothing is NaN."""
    status = merge(status, report(code_if(~jnp.isfinite(total), Code.NOT_FINITE)))
    return jnp.where(status.failed, -jnp.inf, total), status


def with_score(fn: Callable[[], Value], is_constant: Array | bool = False) -> Value:
    """Call `fn`, which closes over whatever is being differentiated, and trace it only once.

    Differentiation would unfuse its loops. But the derivative of a scalar along any tangent is the inner
    product with its gradient, so the rule below takes the gradient as a whole and fuses that. The rule is
    linear in the tangents and itself differentiable, so it serves both modes, to any order. It is zero where the
    value `is_constant`.
    """
    # JAX 0.10 differentiates under an explicit mesh. Without the same here, it would trace each step twice.
    with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
        run, consts, _ = closure_convert(lambda: conclude(*fn()), prune=True)

    @jax.custom_jvp
    def evaluate(is_constant: Array, *consts: Array) -> Value:
        return fuse(lambda: run(consts))

    def derivative(primals: Sequence[Array], tangents: Sequence[Tangent]) -> tuple[Value, Value]:
        (is_constant, *consts), directions = primals, perturbed(tangents[1:])
        with_grad = jax.value_and_grad(lambda moving: run(substituted(consts, moving)), has_aux=True)
        out, score = fuse(lambda: with_grad({i: consts[i] for i in directions}))
        return out, _directional_derivative(out, score, directions, is_constant)

    evaluate.defjvp(with_own_settings(derivative), symbolic_zeros=True)
    return evaluate(jnp.asarray(is_constant), *consts)


def with_gradient(
    value: Callable[[Tree], Value],
    gradient: Callable[[Tree, PyTree[bool]], tuple[Value, PyTree]],
    plain: Callable[[Tree], Value],
    tree: Tree,
    cpu_only: bool = False,
) -> Value:
    """`value(tree)`, with an analytic gradient.

    `gradient(tree, wanted)` returns the value and a tree of derivatives, where `wanted` is a tree of booleans
    that says which are needed. Higher derivatives come from differentiating `plain`, which equals `value`.
    With `cpu_only`, `plain` also stands in for both on accelerators and on several devices.
    """
    structure: Any = jax.tree.structure(tree)

    def either(fast: Callable[..., PyTree], portable: Callable[..., PyTree], *args: PyTree) -> PyTree:
        fused = lambda *args: fuse(lambda: fast(*args))
        return by_platform(fused, portable, *args) if cpu_only else fused(*args)

    @jax.custom_jvp
    def evaluate(*leaves: Array) -> Value:
        return either(value, plain, structure.unflatten(leaves))

    def derivative(leaves: Sequence[Array], tangents: Sequence[Tangent]) -> tuple[Value, Value]:
        directions = perturbed(tangents)
        moving = {i: leaves[i] for i in directions}
        fixed = {i: leaf for i, leaf in enumerate(leaves) if i not in moving}
        whole = lambda moving, fixed: structure.unflatten(x for _, x in sorted({**moving, **fixed}.items()))

        @jax.custom_jvp
        def analytic(moving: Leaves, fixed: Leaves) -> tuple[Value, Leaves]:
            return either(by_formula, automatic, moving, fixed)

        def by_formula(moving: Leaves, fixed: Leaves) -> tuple[Value, Leaves]:
            wanted = structure.unflatten(i in moving for i in range(structure.num_leaves))
            out, score = gradient(whole(moving, fixed), wanted)
            return out, {i: part for i, part in enumerate(structure.flatten_up_to(score)) if i in moving}

        def automatic(moving: Leaves, fixed: Leaves) -> tuple[Value, Leaves]:
            return jax.value_and_grad(lambda moving: plain(whole(moving, fixed)), has_aux=True)(moving)

        def second_order(primals: tuple[Leaves, Leaves], tangents: PyTree[Tangent]) -> tuple[tuple, tuple]:
            arrays, both = jax.tree.flatten(primals)
            of_arrays = lambda arrays: automatic(*jax.tree.unflatten(both, arrays))
            return sparse_jvp(of_arrays, arrays, jax.tree.leaves(tangents))

        analytic.defjvp(with_own_settings(second_order), symbolic_zeros=True)
        out, score = analytic(moving, fixed)
        return out, _directional_derivative(out, score, directions)

    evaluate.defjvp(with_own_settings(derivative), symbolic_zeros=True)
    return evaluate(*jax.tree.leaves(tree))


def with_fallback(fast: Callable[[Tree], Value], plain: Callable[[Tree], Value], tree: Tree) -> Value:
    """`fast(tree)` if its status is ok, and else `plain(tree)`. A NaN in the unused one cannot reach the gradient."""

    def either(run: Callable[[Callable[[Tree], Value]], tuple[Value, PyTree]]) -> tuple[Value, PyTree]:
        # Under `vmap` a branch would always take both sides, but this loop runs only if some element needs it.
        first = run(fast)
        again = lambda _: (jnp.bool_(False), run(plain))
        return lax.while_loop(lambda state: state[0], again, (~first[0][1].ok, first))[1]

    def gradient(tree: Tree, wanted: PyTree[bool]) -> tuple[Value, PyTree]:
        moving, fixed = eqx.partition(tree, wanted)
        return either(
            lambda fn: jax.value_and_grad(lambda m: fn(eqx.combine(m, fixed)), has_aux=True)(moving)
        )

    return with_gradient(lambda tree: either(lambda fn: (fn(tree), None))[0], gradient, plain, tree)


def _directional_derivative(
    out: Value, score: Leaves, directions: Leaves, is_constant: Array | bool = False
) -> Value:
    """The tangent of `out`, which is zero after a failure."""
    total, status = out
    change = jnp.zeros_like(total)
    for i, part in score.items():
        change += (jnp.where(status.failed | is_constant, 0, part) * directions[i]).sum().astype(total.dtype)
    return change, integer_tangents(status)
