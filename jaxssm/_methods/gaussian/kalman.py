"""The Kalman filter."""

from jaxtyping import Array

from ..._model.initial import AbstractGaussianInitial
from ..._model.linear import AbstractLinearDynamics, LinearObservation
from ..._model.model import Model, first_step, state_size
from ..._numerics.status import Status
from ..base import Data
from . import adjoint, linear
from .belief import initial_belief
from .method import AbstractGaussianMethod
from .sweep import LinearModel
from .system import System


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

    def _linear(self, model: Model, data: Data) -> tuple[LinearModel, linear.Table]:
        assert isinstance(model.initial, AbstractGaussianInitial)
        assert isinstance(model.dynamics, AbstractLinearDynamics)
        assert isinstance(model.observation, LinearObservation)
        steps, m = data.steps, state_size(model, data.steps)
        start = model.initial.law(model.dynamics, m, *first_step(steps))
        dynamics = linear.dynamics_table(model.dynamics, steps, m)
        observation = linear.observation_table(model.observation, data.y, steps, m)
        cells = linear.make_independent(observation, data.y)
        return LinearModel(initial_belief(start), start.code, steps.gaps[0] > 0, dynamics, cells), observation

    def system(self, model: Model, data: Data) -> System:
        linear_model, observation = self._linear(model, data)
        return linear_model.system(observation)

    def log_likelihood(self, model: Model, data: Data) -> tuple[Array, Status]:
        return adjoint.log_likelihood(self._linear(model, data)[0])
