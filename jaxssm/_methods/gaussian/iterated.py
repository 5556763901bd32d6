"""The iterated smoother: linearise about the smoothed path, smooth again, and repeat."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._numerics import linalg
from ..._numerics.status import Code, code_if, merge, report
from . import backward, forward
from .belief import Law, law_of
from .system import System

_SETTLED = 0.1  # standard deviations by which the last pass may still move a state


class _Search(NamedTuple):
    path: Law  # the start, then each row
    step: Array  # the last full step, in standard deviations
    share: Array  # how much of it was taken


def _smooth_path(system: System) -> Law:
    tally, records = forward.run(system, forward.begin(system), lambda record: record)
    hindsight, states = backward.run(records, tally.belief, lambda record, state, _: state)
    first = backward.posterior(system.start, hindsight)
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, states)


def relinearised(system: System, rebuild: Callable[[Any, Any], System], passes: int) -> System:
    """The system for the last of `passes`. `rebuild` takes the references before each move and each reading."""
    length = len(system.rows.y)

    def about(path: Law, usable: Any) -> System:
        usable = jnp.full(length, usable)
        before, after = jax.tree.map(lambda x: x[:-1], path), jax.tree.map(lambda x: x[1:], path)
        return rebuild((usable, before), (usable, after))

    def one_pass(last: _Search, done: Array) -> tuple[_Search, None]:
        path = _smooth_path(about(last.path, done > 0))
        change, variances = path.mean - last.path.mean, jax.vmap(linalg.diagonal)(path.cov)
        step = lax.stop_gradient(linalg.divide(change, linalg.sqrt(variances, variances > 0), variances > 0))
        # Full steps can oscillate for ever. Aitken's rule shortens them by the secant of the last two.
        turn = step - last.step
        secant = linalg.divide(-last.share * (last.step * turn).sum(), (turn**2).sum(), turn.any())
        share = jnp.where((done > 1) & (secant > 0), jnp.clip(secant, 0.05, 1), 1)
        return _Search(path._replace(mean=path.mean - (1 - share) * change), step, share), None

    no_path = jax.tree.map(lambda x: jnp.broadcast_to(x, (length + 1, *x.shape)), law_of(system.start))
    start = _Search(no_path, jnp.zeros_like(no_path.mean), jnp.ones((), no_path.mean.dtype))
    search, _ = lax.scan(one_pass, start, jnp.arange(passes - 1))
    final = about(search.path, True)
    unsettled = (passes > 2) & (jnp.abs(search.step).max() > _SETTLED)
    return final._replace(status=merge(final.status, report(code_if(unsettled, Code.UNSETTLED_SMOOTHER))))
