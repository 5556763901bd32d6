"""Many L-BFGS searches of one shape in one compiled loop: for batches, several starts, the bootstrap and profiles."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxssm._inference.optimizers.quasi_newton.search import Solution, default_steps, minimise
from jaxssm._inference.parallel.progress import ProgressBar
from jaxssm._inference.parallel.scheduler import in_chunks
from jaxssm._inference.parallel.vectorise import Placement, Vectorised
from jaxssm._inference.problem.candidates import Restricted
from jaxssm._inference.problem.prepare import precision
from jaxssm._inference.problem.target import LogDensity, Loss, Target, Terms, loss
from jaxssm._jax.fusion import fuse
from jaxssm._numerics.memory import check_parameters

Vary = Callable[[PyTree, PyTree], LogDensity]


class Searches:
    """A search for each row of `rows`, on the target `vary(shared, row)`.

    Compiled code is cached by the identity of `vary`, so pass a module-level function or class.
    """

    def __init__(
        self, vary: Vary, shared: PyTree, logarithmic: np.ndarray, rows: PyTree, placement: Placement
    ):
        self.problems = Vectorised((vary, shared, logarithmic), rows, placement)

    def solve(self, starts: np.ndarray, max_steps: int) -> Solution:
        """Maximise each log density from its row of `starts` (n, d). A row of NaNs is skipped."""
        check_parameters(starts.shape[1])
        return self._run(starts, max_steps)[0]

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, Terms]:
        """`loss` at `points` (n, d), by the same compiled function. At a row of NaNs its value is inf."""
        return self._run(points, 0)[1]

    def _run(
        self, points: np.ndarray, max_steps: int
    ) -> tuple[Solution, tuple[np.ndarray, np.ndarray, Terms]]:
        active = ~np.isnan(points).any(axis=1)
        found, (value, gradient, terms) = self.problems.run(
            _search, points, np.int32(max_steps) * active, active=active
        )
        found = found._replace(value=np.where(active, found.value, np.inf))
        return found, (np.where(active, value, np.inf), gradient, terms)

    def map(self, function: Callable[[Any, Array], Any], points: np.ndarray) -> PyTree:
        """`function(target, point)` for each problem. Compiled code is cached by the identity of `function`."""
        return self.problems.run(_Applied(function), points, active=~np.isnan(points).any(axis=1))


def _search(
    parts: tuple[Vary, PyTree, Array], row: PyTree, start: Array, max_steps: Array
) -> tuple[Solution, Loss]:
    vary, shared, logarithmic = parts
    target = vary(shared, row)
    free = target.free if isinstance(target, Restricted) else None
    return fuse(lambda: minimise(lambda x: loss(target, x), start, logarithmic, max_steps, free))


@dataclass(frozen=True)
class _Applied:
    function: Callable[[Any, Array], Any]

    def __call__(self, parts: tuple[Vary, PyTree, Array], row: PyTree, point: Array) -> PyTree:
        return self.function(parts[0](parts[1], row), point)


def refit_many(
    vary: Vary,
    target: Target,
    rows: PyTree,
    starts: np.ndarray,
    bar: ProgressBar,
    max_steps: int | None = None,
) -> Solution:
    """Maximise `vary(target, row).log_density` from each of `starts` (n, d), on every core or accelerator.

    `rows` has a leading axis n, and so have the solution's fields.
    """
    placement, logarithmic, parts = Placement.of(len(starts)), target.space.logarithmic(), {}
    steps = max_steps or default_steps(len(logarithmic))

    def solve(places: np.ndarray) -> Solution:
        with precision(starts.dtype):
            own = jax.tree.map(lambda column: column[places], rows)
            return Searches(vary, target, logarithmic, own, placement).solve(starts[places], steps)

    keep = lambda places, found: parts.update({places[0]: found})
    in_chunks(solve, np.arange(len(starts)), keep, bar, **placement.scheduling)
    return jax.tree.map(lambda *columns: np.concatenate(columns), *(parts[first] for first in sorted(parts)))
