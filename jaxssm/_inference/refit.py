"""Many searches of one shape, as the bootstrap and profiles need them."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxssm._inference.optimise import Solution, default_steps, minimise
from jaxssm._inference.progress import Progress
from jaxssm._inference.target import Target, compiled, loss

_CHUNK = 8  # one size, so that any number of problems shares a compilation


def refit_many(
    vary: Callable[[Target, Any], Any], target: Target, rows: Any, starts: np.ndarray, bar: Progress
) -> Solution:
    """Maximise `vary(target, row).log_density` from each of `starts` (n, d). `rows` has a leading axis n.

    `vary` must be one and the same object on every call. The solution's fields have a leading axis n.
    """
    solve, (count, size), chunks = compiled(_solve_chunk, (vary, target)), starts.shape, []
    for first in range(0, count, _CHUNK):
        places = np.arange(first, first + _CHUNK)
        budgets = np.where(places < count, default_steps(size), 1).astype(np.int32)
        chunk = jax.tree.map(lambda column, places=places: column[places % count], (rows, starts))
        chunks.append(jax.device_get(solve(*chunk, budgets)))
        bar.update(min(_CHUNK, count - first))
    return jax.tree.map(lambda *columns: np.concatenate(columns)[:count], *chunks)


def _solve_chunk(parts: tuple[Any, Target], rows: Any, starts: Array, budgets: Array) -> Solution:
    vary, target = parts

    def solve(problem: Any) -> Solution:
        row, start, budget = problem
        varied = vary(target, row)
        return minimise(lambda x: loss(varied, x)[:2], start, target.space.logarithmic(), budget)

    return lax.map(solve, (rows, starts, budgets))
