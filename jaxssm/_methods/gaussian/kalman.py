"""The Kalman filter."""

import jax.numpy as jnp

from ..._model.initial import AbstractGaussianInitial
from ..._model.linear import AbstractLinearDynamics, LinearObservation
from ..._model.model import Model, first_step, state_size
from ..._numerics.status import report
from ..base import Data
from . import linear
from .belief import initial_belief
from .method import AbstractGaussianMethod
from .system import Row, System


class Kalman(AbstractGaussianMethod):
    """The exact method for linear Gaussian models, in discrete or continuous time, and their default.

    >>> model = ssm.Model(ssm.Diffuse(0.0), ssm.LinearDynamics(1.0, 0.5), ssm.LinearObservation(1.0, 2.0))
    >>> ssm.filter(model, [1.0, 2.0, 4.0], method=ssm.Kalman()).method
    'Kalman'
    """

    def obstacle(self, model: Model) -> str | None:
        kinds = (AbstractGaussianInitial, AbstractLinearDynamics, LinearObservation)
        for part, kind in zip((model.initial, model.dynamics, model.observation), kinds, strict=True):
            if not isinstance(part, kind):
                return f"it needs linear Gaussian parts, which {type(part).__name__} is not"
        return None

    def system(self, model: Model, data: Data) -> System:
        steps, m = data.steps, state_size(model, data.steps)
        start = model.initial.law(model.dynamics, m, *first_step(steps))
        move, moves = linear.moves(model.dynamics, steps, m)
        read, readings = linear.readings(model.observation, data.y, steps, m)
        rows = Row(jnp.arange(len(data.y), dtype=jnp.int32), steps.gaps > 0, None, data.y, moves, readings)
        return System(initial_belief(start), report(start.code, 0), rows, move, read, None)
