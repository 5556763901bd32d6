"""Jumps of an SDE's coefficients that move with its parameters.

A fixed step sees a jump only at its own stages, so the solution is a staircase in the jump's time. Its derivative is
that of one tread, and misses the whole effect of moving the jump, however short the step.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._jax.jumps import Jumps, find_jumps
from .._numerics.draws import unless_differentiated
from .._numerics.steps import Steps
from .coefficients import value_of
from .model import Model, first_step, state_size
from .sde import SDE

_WHY = (
    "The SDE jumps at a time that depends on what is differentiated, and a derivative through fixed steps misses "
    "that. Write the model as a LinearSDE, smooth the jump with jax.nn.sigmoid, or hold its time fixed."
)


def jumps_of(model: Model, steps: Steps, *, in_time: bool) -> Jumps:
    """An SDE's jumps in time, or else in the state. Other dynamics have none."""
    if not isinstance(sde := model.dynamics, SDE):
        return Jumps()
    functions = [each for each in (sde.drift, sde.cov, sde.diffusion) if callable(each)]
    t, u = first_step(steps)
    t = jnp.asarray(t)
    x = jnp.zeros(state_size(model, steps), t.dtype)
    # The barrier hides the state's value, at which a jump might vanish.
    values = lambda x, t: [value_of(each, lax.optimization_barrier(x), t, u) for each in functions]
    return find_jumps(lambda t: values(x, t), t) if in_time else find_jumps(lambda x: values(x, t), x)


def unless_a_jump_moves(value: Array, model: Model, steps: Steps) -> Array:
    """`value`, which raises a TypeError if the time of a jump is differentiated."""
    causes = jumps_of(model, steps, in_time=True).placed_by
    return unless_differentiated(value, causes, _WHY) if causes else value
