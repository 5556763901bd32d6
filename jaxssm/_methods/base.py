"""What a method must provide. The verbs check input and compile; a method is only array mathematics."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from .._model.grid import Grid
from .._model.model import Model
from .._numerics.status import Status
from .._numerics.steps import Steps
from .._results import Filtered, Forecast, Smoothed


class Data(NamedTuple):
    """A checked series. Its floating arrays all have the precision in which to compute."""

    y: Float[Array, "T p"]
    steps: Steps
    grid: Grid | None = None
    key: PRNGKeyArray | None = None


class AbstractMethod(eqx.Module):
    """A way to compute with a model. Subclass it to add one; every verb then accepts it as `method=`.

    Results are returned without labels, which the verbs add.
    """

    @abc.abstractmethod
    def obstacle(self, model: Model) -> str | None:
        """Why this method cannot serve the model, as a clause such as "it needs ...", or None if it can."""

    @property
    def is_random(self) -> bool:
        """Whether the likelihood and the filter need `data.key`."""
        return False

    def for_model(self, model: Model) -> "AbstractMethod":
        """This method with the defaults that depend on the model filled in. Called on the host."""
        return self

    def check_data(self, model: Model, data: Data) -> None:
        """Refuse data that the model cannot have produced. Called on the host, maybe with tracers."""

    @abc.abstractmethod
    def log_likelihood(self, model: Model, data: Data) -> tuple[Float[Array, ""], Status]:
        """The log-likelihood, keeping no history."""

    @abc.abstractmethod
    def filter(self, model: Model, data: Data, carry: Any = None) -> tuple[Filtered, Any]:
        """The filtered states, and the pytree of arrays from which a later call can `carry` on."""

    @abc.abstractmethod
    def smooth(self, model: Model, data: Data) -> Smoothed:
        """The states given all the data."""

    @abc.abstractmethod
    def sample_states(self, model: Model, data: Data, n: int) -> tuple[Float[Array, "n T m"], Status]:
        """Joint draws of the states given all the data, by `data.key`."""

    @abc.abstractmethod
    def forecast(self, model: Model, future: Data, carry: Any) -> Forecast:
        """Observations and states at the steps of `future`, whose `y` is all missing, after a filter."""
