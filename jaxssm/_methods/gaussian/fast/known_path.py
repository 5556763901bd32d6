"""The likelihood of a family along the solution of an ODE from a known start, as in most models of a drug.

No state is ever uncertain, so the filter's covariances, Jacobians and quadrature all come to nothing. What is left is
the sum of the cells' log densities at the solution.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...._jax.branches import only_if
from ...._model.coefficients import is_traced
from ...._model.family import FamilyObservation, cell_log_probs, check_width
from ...._model.grid import BoundedGrid, accumulator_mask
from ...._model.initial import Normal
from ...._model.jump import jump_of, jumped, jumping_rows
from ...._model.model import Model, first_step, state_size
from ...._model.sde import SDE, drift_flow, is_ode
from ...._numerics.padded import scan_real
from ...._numerics.status import Code, Status, after_move, code_if, merge
from ...base import Data
from ..nonlinear import off_zero

_Carry = tuple[Array, Array, Status]  # the state, the log-likelihood so far, and its status


def suits(model: Model) -> bool:
    """An adaptive solver is left to the filter, whose Jacobians take part in choosing its steps."""
    initial, sde = model.initial, model.dynamics
    return (
        isinstance(model.observation, FamilyObservation)
        and (type(sde) is SDE and is_ode(sde) and sde.solver in ("euler", "rk4", "tsit5"))
        and (type(initial) is Normal and not is_traced(initial.cov) and not np.any(initial.cov))
    )


def log_likelihood(model: Model, data: Data) -> tuple[Array, Status]:
    (y, steps, grid, _), initial, sde, observation = data, model.initial, model.dynamics, model.observation
    assert isinstance(initial, Normal) and isinstance(sde, SDE) and isinstance(observation, FamilyObservation)
    assert grid is not None
    start = initial.law(sde, state_size(model, steps), *first_step(steps)).mean

    def move(x: Array, t: Array, dt: Array, u: PyTree, resets: Array) -> Array:
        kept = x * ~accumulator_mask(sde, resets, len(x)) if sde.accumulators else x
        return drift_flow(sde, kept, t, dt, u)

    def density(x: Array, y: Array, t: Array, u: PyTree) -> Array:
        family, value = observation.law(x, t, u)
        check_width(len(y), len(value))
        signal = observation.law(off_zero(x, value, jnp.bool_(True)), t, u)[1]
        signal = jnp.where(value == -jnp.inf, -jnp.inf, signal)
        return cell_log_probs(family, y, jnp.where(jnp.isnan(y), 0, signal)).sum()

    def substep(carry: _Carry, row: tuple[PyTree, ...]) -> tuple[_Carry, None]:
        (x, total, status), (step, t, dt, u, resets, jumps, observes, y, end) = carry, row
        x = only_if(dt > 0, move, lambda _: x, x, t, dt, u, resets, wide=False)
        if jumps is not None:
            x = only_if(jumps, lambda *args: jumped(sde, *args), lambda _: x, x, end, u, wide=False)
        term = only_if(observes, density, lambda zero: zero, x, y, end, u, wide=False)
        code = code_if(
            jnp.isnan(term), Code.NOT_FINITE, code_if(term == -jnp.inf, Code.IMPOSSIBLE_OBSERVATION)
        )
        code = after_move(code_if(~jnp.isfinite(x).all(), Code.NOT_FINITE), code)
        return (x, total + term, merge(status, Status(code, step))), None

    y, ends = jax.tree.map(lambda column: jnp.asarray(column)[grid.step], (y, steps.times))
    jumps = None if jump_of(sde) is None else jumping_rows(steps)[grid.step] & grid.observes
    moves = grid.starts(steps), grid.size, grid.inputs(steps), grid.resets
    rows = (grid.step, *moves, jumps, grid.observes & ~jnp.isnan(y).all(1), y, ends)
    real, first = jnp.arange(len(y)) <= grid.last[-1], (start, jnp.zeros((), y.dtype), grid.status())
    return scan_real(substep, first, rows, real, recompute=True, mostly_idle=isinstance(grid, BoundedGrid))[
        0
    ][1:]
