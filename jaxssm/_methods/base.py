"""What a method must provide. The verbs check input and compile; a method is only array mathematics."""

import abc
from typing import Any, NamedTuple

from jaxtyping import Array, Float, PRNGKeyArray

from .._model.grid import Grid
from .._model.model import Model
from .._numerics.status import Status
from .._numerics.steps import Steps
from .._objects import Described
from .._results import Filtered, Forecast, Smoothed


class Data(NamedTuple):
    """A checked series. Its floating arrays all have the precision in which to compute."""

    y: Float[Array, "T p"]
    steps: Steps
    grid: Grid | None = None
    key: PRNGKeyArray | None = None


class AbstractMethod(Described):
    """A way to compute with a model. Subclass it to add one; the verbs, `fit` and `sample` take it as `method=`.

    Only `log_likelihood` is required, and each other verb works once it is defined. They are called inside
    compiled code, and return the classes of `ssm.results` without labels, which the verbs add.

    `data` has `y` (T, p), with NaN in its missing cells; a `key`, if the caller gave one; and `steps`, whose
    `times`, `gaps` and `inputs` have a row for each step. The state moves into a step only if its gap is
    positive. For dynamics with a `dt`, `data.grid` cuts the gaps into pieces. The model's parts give their laws
    by `law`, `coefficients`, `mean_at`, `drift_at`, `cov_at`, `log_prob` and `draw`, where they have them.

    >>> class AtTheMean(ssm.AbstractMethod):  # as if the state stayed at its initial mean
    ...     def log_likelihood(self, model, data):
    ...         density = lambda y, t, u: model.observation.log_prob(y, jnp.atleast_1d(model.initial.mean), t, u)
    ...         return jax.vmap(density)(data.y, data.steps.times, data.steps.inputs).sum(), ssm.Status()
    """

    def obstacle(self, model: Model) -> str | None:
        """Why this method cannot serve the model, as a clause such as "it needs ...", or None if it can."""
        return None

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
        """The log-likelihood and its status. The verb turns a value that is not finite into a failure."""

    def filter(self, model: Model, data: Data, carry: Any = None) -> tuple[Filtered, Any]:
        """The filtered states, and the pytree of arrays from which a later call can `carry` on."""
        raise self._lacks("filter")

    def smooth(self, model: Model, data: Data) -> Smoothed:
        """The states given all the data."""
        raise self._lacks("smooth")

    def sample_states(self, model: Model, data: Data, n: int) -> tuple[Float[Array, "n T m"], Status]:
        """Joint draws of the states given all the data, by `data.key`."""
        raise self._lacks("sample_states")

    def forecast(self, model: Model, future: Data, carry: Any) -> Forecast:
        """Observations and states at the steps of `future`, whose `y` is all missing, after a filter."""
        raise self._lacks("forecast")

    def _lacks(self, verb: str) -> Exception:
        return NotImplementedError(
            f"{type(self).__name__} does not define `{verb}`. Define it, or leave `method` out for a built-in one."
        )
