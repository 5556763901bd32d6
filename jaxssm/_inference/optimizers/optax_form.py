"""Any of optax's optimisers as a plain transformation of one vector."""

from typing import TYPE_CHECKING, Any

from jaxtyping import Array, PyTree

if TYPE_CHECKING:
    import optax


def is_optax(optimizer: object) -> bool:
    """Wrappers such as `optax.MultiSteps` have the two functions without being a `GradientTransformation`."""
    return callable(getattr(optimizer, "init", None)) and callable(getattr(optimizer, "update", None))


def for_a_vector(optimizer: "optax.GradientTransformation") -> "optax.GradientTransformationExtraArgs":
    """The optimiser, which takes the value and the objective as keywords whether it needs them or not."""
    import optax

    if isinstance(optimizer, optax.MultiSteps):
        return optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    extended = optax.with_extra_args_support(optimizer)

    # `optax.lookahead` takes the parameters as a pair of fast and slow ones, of which the search sees the fast.
    def init(x: Array) -> PyTree:
        state = optimizer.init(x)
        return (state, x) if isinstance(state, optax.LookaheadState) else (state, None)

    def update(gradient: Array, both: PyTree, x: Array, **extra: Any) -> tuple[Array, PyTree]:
        state, slow = both
        updates, state = extended.update(
            gradient, state, x if slow is None else optax.LookaheadParams(x, slow), **extra
        )
        return (updates, (state, None)) if slow is None else (updates.fast, (state, slow + updates.slow))

    return optax.GradientTransformationExtraArgs(init, update)
