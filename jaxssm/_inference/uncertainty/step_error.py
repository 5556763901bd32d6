"""Whether a fit depends on its time step, by one more evaluation with every substep halved."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxssm._inference.optimizers.base import Estimation
from jaxssm._inference.optimizers.optimum import with_warning
from jaxssm._inference.optimizers.trials import CHECK, Trials
from jaxssm._inference.problem.prepare import Setup
from jaxssm._inference.problem.target import Target, with_data
from jaxssm._inference.uncertainty.discrepancy import Likelihood, difference, largest_shift
from jaxssm._inference.uncertainty.wald import information_of
from jaxssm._jax.jaxpr import used_inputs
from jaxssm._jax.switches import switches
from jaxssm._model.grid import Grid, subdivided
from jaxssm._model.model import first_step, state_size
from jaxssm._model.sde import SDE
from jaxssm._model.simulated import SimulatedDynamics
from jaxssm._numerics.status import Code

# Changes of the log-likelihood below the first are harmless, and above the second they matter. Between them, the
# step matters if an estimate would move by more than that share of its standard error.
HARMLESS, LARGE_CHANGE, LARGE_SHIFT = 0.01, 0.5, 0.25
_AIM = 0.05  # the change that is left at the step which the warning names
_PARTS_AT_A_JUMP, _MOST_SUBSTEPS = 64, 100_000
_MOST_HALVINGS = 8
_JUMPS = " The drift jumps or kinks in time, which a fixed step resolves slowly. LinearSDE finds such times itself."


def has_time_step(setup: Setup) -> bool:
    """Whether the model has a step that can be halved. A simulator that ignores `dt` would run twice as fast."""
    grid, first = setup.target.data.grid, setup.members[0] if setup.members else setup
    if grid is None or not np.any(grid.size):
        return False
    model, steps = first.model(first.target.space.starts()), first.target.series.steps
    if not isinstance(model.dynamics, SimulatedDynamics):
        return True
    (t, u), key = jax.tree.map(jnp.asarray, first_step(steps)), jax.random.key(0)
    x = model.initial.draw(key, model.dynamics, state_size(model, steps), t, u)
    return used_inputs(lambda dt: model.dynamics.draw(key, x, t, dt, u), t)[0]


def parts_of_a_step(setup: Setup) -> int:
    """Into how many parts the test cuts a substep: two, or many if the drift jumps, as two can miss a short dose."""
    first, grid = setup.members[0] if setup.members else setup, setup.target.data.grid
    model, steps = first.model(first.target.space.starts()), first.target.series.steps
    if grid is None or not isinstance(dynamics := model.dynamics, SDE) or setup.target.method.is_random:
        return 2
    t, u = jax.tree.map(jnp.asarray, first_step(steps))
    x = jnp.zeros(state_size(model, steps), t.dtype)
    jumps = jax.eval_shape(lambda t: switches(lambda t: dynamics.drift_at(x, t, u), t).outcome, t).size
    return int(np.clip(_MOST_SUBSTEPS // np.size(grid.size), 2, _PARTS_AT_A_JUMP)) if jumps else 2


def with_shorter_steps(target: Target, parts: int) -> Target:
    """With each substep cut into equal `parts`."""
    grid = target.data.grid
    assert grid is not None
    if grid.step.ndim == 1:
        return with_data(target, grid=subdivided(grid, parts))
    rows = [subdivided(Grid._make(row), parts) for row in zip(*grid, strict=True)]
    return with_data(target, grid=jax.tree.map(lambda *columns: np.stack(columns), *rows))


@dataclasses.dataclass(frozen=True)
class AtShorterSteps:
    """A target's log-likelihood with each substep cut into `parts`. Equal ones share compiled code."""

    parts: int

    def __call__(self, target: Target, x: Array) -> Array:
        return with_shorter_steps(target, self.parts).terms(x).log_likelihood


def with_step_checked(estimation: Estimation) -> Estimation:
    """With a status and `info["better_dt"]` if the step matters. Call it within the setup's precision."""
    setup, optimum, record = estimation.setup, estimation.optimum, estimation.record
    noisy = setup.target.method.is_random
    if optimum.status.failed or (noisy and not optimum.status.ok) or not has_time_step(setup):
        return estimation
    target, x = setup.padded_target(), optimum.x
    likelihood = lambda target: Likelihood(Trials(target, CHECK, with_gradient=False), x)
    halved = likelihood(with_shorter_steps(target, parts := parts_of_a_step(setup)))
    if not noisy and abs(halved.level.value - optimum.log_likelihood) < HARMLESS:
        return estimation
    fitted = likelihood(target)
    change, error = difference(halved, fitted)
    if noisy:
        matters = abs(change) - 3 * error > LARGE_CHANGE / 2
    elif not (matters := not abs(change) <= LARGE_CHANGE) and (found := information_of(estimation)):
        matters = (
            largest_shift(halved, fitted, x, found.root, target.space.logarithmic())[0].value > LARGE_SHIFT
        )
    if not matters:
        return estimation
    halvings = 2 if parts == 2 else math.ceil(math.log2(parts))
    if not noisy and parts == 2:  # a third value gives the rate at which the error falls
        left = abs(difference(likelihood(with_shorter_steps(target, 4)), halved).value)
        rate = np.clip(abs(change) / max(left, 1e-12), 2, 32)
        more = math.log(max(left / _AIM, 1)) / math.log(rate) if np.isfinite(left + rate) else 2
        # The rate is that at the wrong estimates, which have adapted to the step. So there is a margin.
        halvings = min(2 + math.ceil(more), _MOST_HALVINGS)
    assert target.data.grid is not None
    better = float(f"{np.max(target.data.grid.size) / 2**halvings:.2g}")
    return estimation._replace(
        optimum=with_warning(optimum, Code.COARSE_STEP),
        notes=(
            *estimation.notes,
            f"Cutting each time step into {parts} changes the log-likelihood by {change:.2g}."
            + _JUMPS * (parts > 2),
        ),
        record=record._replace(info=record.info | {"better_dt": better}),
    )
