"""A user's optax optimiser on an exact likelihood."""

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from jaxssm._inference.optimizers.job import Job
from jaxssm._inference.optimizers.lbfgs import LBFGS
from jaxssm._inference.optimizers.optax_form import for_a_vector, is_optax
from jaxssm._inference.optimizers.quasi_newton import host_loop
from jaxssm._inference.optimizers.quasi_newton.arima_search import ArimaSearch
from jaxssm._inference.optimizers.quasi_newton.search import Solution, default_steps
from jaxssm._inference.problem.target import Target, loss
from jaxssm._jax.programs import bind
from jaxssm._numerics.arithmetic import COMPILED
from jaxssm._numerics.status import Code

if TYPE_CHECKING:
    import optax

_CHUNK = 10  # steps in one compiled call
_PATIENCE = 200  # steps without a gain, after which the optimiser is stopped


class _Descent(NamedTuple):
    x: ArrayLike
    state: PyTree
    best: ArrayLike
    lowest: ArrayLike
    idle: ArrayLike  # steps since the last gain
    steps: ArrayLike


class Optax(LBFGS):
    """Runs until the objective stops improving. L-BFGS then checks the point reached, and makes any refits."""

    transformation: "optax.GradientTransformation" = eqx.field(static=True)

    def __check_init__(self) -> None:
        if not is_optax(self.transformation):
            raise TypeError(
                "`optimizer` must come from optax, as `optax.adam(0.05)` does, or be an instance of "
                f"`ssm.optimizers.AbstractOptimizer`; got {self.transformation!r}."
            )

    def search_each(self, job: Job, target: Target, starts: np.ndarray) -> list[Solution]:
        return [self._search_from(job, target, start) for start in starts]

    def search_arima(self, job: Job, search: ArimaSearch, starts: np.ndarray) -> list[Solution]:
        return self.search_each(job, search.target, starts)

    def _search_from(self, job: Job, target: Target, start: np.ndarray) -> Solution:
        evaluate, run = bind(loss, target), bind(_descend, (self.transformation, target))
        logarithmic, budget = target.space.logarithmic(), job.max_steps or 10 * default_steps(len(start))
        first = host_loop.search(evaluate, start, logarithmic, 1, job.bar)
        if len(start) == 0 or first.code == Code.BAD_START:
            return first
        state = for_a_vector(self.transformation).init(jnp.asarray(start))
        descent = _Descent(start, state, start, first.value, np.int32(0), np.int32(0))
        while (steps := int(np.asarray(descent.steps))) < budget and np.asarray(descent.idle) < _PATIENCE:
            descent = run(descent, np.int32(min(_CHUNK, budget - steps)))
            job.bar.update(_CHUNK, -np.asarray(descent.lowest))
        best, lowest = jax.device_get((descent.best, descent.lowest))
        code = host_loop.confirm(evaluate, best, logarithmic, job.bar)
        code = Code.MAX_STEPS if code == Code.STOPPED_SHORT and steps >= budget else code
        return Solution(best, lowest, np.int32(code), np.int32(steps))


def _descend(
    parts: tuple["optax.GradientTransformation", Target], descent: _Descent, count: Array
) -> _Descent:
    optimizer, target = for_a_vector(parts[0]), parts[1]
    # A pytree, since `MultiSteps` of optax 0.2.4 traces its keywords.
    value_fn = jax.tree_util.Partial(jax.jit(lambda x: -target.log_density(x, False)[0]))

    def step(_: Array, before: _Descent) -> _Descent:
        x, state, best, lowest, idle, steps = before
        value, gradient = jax.value_and_grad(value_fn)(x)
        updates, moved = optimizer.update(gradient, state, x, value=value, grad=gradient, value_fn=value_fn)
        moved = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), moved, state)
        # Where the objective is undefined, go halfway back to the best point.
        defined = jnp.isfinite(value + gradient.sum())
        x_after, state_after = COMPILED.select(defined, (x + updates, moved), ((x + best) / 2, state))
        idle = jnp.where(value < lowest - 1e-9, 0, idle + 1)
        best, lowest = COMPILED.select(value < lowest, (x, value), (best, lowest))
        return _Descent(x_after, state_after, best, lowest, idle, steps + 1)

    return lax.fori_loop(0, count, step, descent)
