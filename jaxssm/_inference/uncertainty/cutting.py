"""Cutting the time steps of a fit into shorter ones, so that their error shows."""

import dataclasses
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxssm._inference.problem.prepare import Setup
from jaxssm._inference.problem.target import Target, with_data
from jaxssm._jax.jaxpr import used_inputs
from jaxssm._jax.programs import bind
from jaxssm._jax.switches import switches
from jaxssm._methods.base import Data
from jaxssm._model.breakpoints import Gap, last_breakpoints
from jaxssm._model.model import Model, first_step, state_size
from jaxssm._model.refinement import subdivided
from jaxssm._model.sde import SDE
from jaxssm._model.simulated import SimulatedDynamics
from jaxssm._types import AnyArray

_PARTS_AT_A_JUMP, _MOST_SUBSTEPS = 64, 100_000
_BREAKPOINTS = 3  # in one substep: enough to enclose a dose


@dataclasses.dataclass(frozen=True)
class Cutting:
    """Into how many equal `parts` a substep is cut, and whether also at the drift's breakpoints.

    Equal ones share compiled code.
    """

    parts: int
    at_breakpoints: bool = False

    def __call__(self, target: Target, x: Array) -> Array:
        """The log-likelihood on the shorter steps, inside compiled code."""
        return (
            self._cut(target, _breakpoints(target, x) if self.at_breakpoints else None)
            .terms(x)
            .log_likelihood
        )

    def applied(self, target: Target, x: np.ndarray) -> Target:
        """The target on the shorter steps. The breakpoints are those at `x`."""
        cuts = np.asarray(bind(_breakpoints, target)(x)) if self.at_breakpoints else None
        return self._cut(target, cuts if np.any(cuts) else None)  # type: ignore[arg-type]

    def _cut(self, target: Target, cuts: Float[AnyArray, "series N k"] | None) -> Target:
        grid = target.data.grid
        assert grid is not None
        cut = lambda i, grid: subdivided(grid, self.parts, None if cuts is None else cuts[i])
        if grid.step.ndim == 1:
            return with_data(target, grid=cut(0, grid))
        rows = [cut(i, jax.tree.map(operator.itemgetter(i), grid)) for i in range(len(grid.step))]
        return with_data(target, grid=jax.tree.map(lambda *columns: np.stack(columns), *rows))


def cutting_for(setup: Setup) -> Cutting | None:
    """In two, or in many if the drift jumps, since its error then falls slowly. None if there is no step to cut."""
    grid = setup.target.data.grid
    if grid is None or not np.any(grid.size):
        return None
    model, steps = setup.starting_model(), setup.first.target.series.steps
    (t, u), dynamics, m = (
        jax.tree.map(jnp.asarray, first_step(steps)),
        model.dynamics,
        state_size(model, steps),
    )
    if isinstance(dynamics, SimulatedDynamics):  # one that ignores `dt` would run twice as fast
        key = jax.random.key(0)
        x = model.initial.draw(key, dynamics, m, t, u)
        return Cutting(2) if used_inputs(lambda dt: dynamics.draw(key, x, t, dt, u), t)[0] else None
    if not isinstance(dynamics, SDE):
        return Cutting(2)
    found = jax.eval_shape(lambda t: switches(lambda t: dynamics.drift_at(jnp.zeros(m, t.dtype), t, u), t), t)
    most = _PARTS_AT_A_JUMP if found.outcome.size and not setup.target.method.is_random else 2
    parts = int(np.clip(_MOST_SUBSTEPS // np.size(grid.size), 2, most))
    return Cutting(parts, bool(found.outcome.size or found.exponents.size))


def _breakpoints(target: Target, x: Array) -> Float[Array, "series N k"]:
    def of_series(model: Model, data: Data) -> Array:
        dynamics, (grid, steps) = model.dynamics, jax.tree.map(jnp.asarray, (data.grid, data.steps))
        assert isinstance(dynamics, SDE)
        state = jnp.zeros(state_size(model, steps), grid.size.dtype)
        within = lambda t, dt, u: last_breakpoints(
            Gap(lambda t: dynamics.drift_at(state, t, u), t, dt), _BREAKPOINTS
        )
        return jax.lax.map(lambda row: within(*row), (grid.starts(steps), grid.size, grid.inputs(steps)))

    return target.each_series(of_series, x)
