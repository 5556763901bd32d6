"""Forecasts of an observation-driven model: simulated paths, and the exact law or moments where those are known."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._jax.pytrees import altered
from .._model.base import AbstractObservation
from .._model.family import FamilyObservation
from .._model.feedback import FeedbackDynamics, conditional_moments, draw_feedback, moments_ahead
from .._model.model import Model
from .._model.nonlinear import is_gaussian
from .._numerics import linalg
from .._numerics.status import Code, Status, code_if, first_trouble, merge, report
from .._numerics.steps import Steps
from .._results import Estimate, Forecast
from ..families import AbstractFamily, Volatility
from . import predictive
from .base import Data
from .family_law import FamilyLaw, family_law


def _as_family(
    observation: AbstractObservation, x: Array, t: Array, u: PyTree
) -> tuple[AbstractFamily, Array]:
    if isinstance(observation, FamilyObservation):
        return observation.law(x, t, u)
    assert is_gaussian(observation)
    variance = linalg.diagonal(observation.cov_at(x, t, u))
    signal = jnp.where(variance > 0, jnp.log(jnp.where(variance > 0, variance, 1)), jnp.nan)
    return altered(Volatility(), mean=observation.mean_at(x, t, u)), signal


def known_law(
    observation: AbstractObservation, paths: Float[Array, "n T m"], steps: Steps
) -> FamilyLaw | None:
    """The law of each cell on which all the paths of the state agree, as they do one step ahead."""
    if not (isinstance(observation, FamilyObservation) or is_gaussian(observation)):
        return None

    def at_step(states: Array, t: Array, u: PyTree) -> tuple[AbstractFamily, Array, Array]:
        family, signal = _as_family(observation, states[0], t, u)

        def decisive(x: Array) -> Array:
            if isinstance(observation, FamilyObservation):
                return observation.law(x, t, u)[1].reshape(len(signal), -1)
            return jnp.stack(conditional_moments(observation, x, t, u) or (), 1)

        each = jax.vmap(decisive)(states)
        return family, signal, jnp.where((each == each[0]).all((0, 2)), 0, jnp.nan).astype(signal.dtype)

    return family_law(at_step, paths.swapaxes(0, 1), steps.times, steps.inputs, signal_is_known=True)


def _moments(
    observation: AbstractObservation, paths: Array, draws: Array, steps: Steps
) -> tuple[Array, Array]:
    """Averaging the moments given each path has less Monte Carlo error than the draws' own, and none at first."""
    along = lambda fn: jax.vmap(lambda path: jax.vmap(fn)(path, steps.times, steps.inputs))(paths)
    if (given := along(lambda *row: conditional_moments(observation, *row))) is None:
        return predictive.sample_moments(draws)
    noise = along(observation.cov_at) if is_gaussian(observation) else given[1]
    noise = jnp.where(
        (noise == noise[0]).all(0), noise[0], noise.mean(0)
    )  # a mean of equal numbers is rounded
    mean, spread = predictive.sample_moments(given[0])
    return mean, spread + jax.vmap(linalg.as_matrix)(noise)


def _with_exact(moments: tuple[Array, Array], mean: Array, variance: Array) -> tuple[Array, Array]:
    """The simulated mean and covariance, with the exact means and variances that are not NaN."""
    variance = jnp.where(jnp.isnan(variance), jax.vmap(linalg.diagonal)(moments[1]), variance)
    return jnp.where(jnp.isnan(mean), moments[0], mean), predictive.with_variances(moments[1], variance)


def forecast_from(
    model: Model, first: Float[Array, " m"], future: Data, status: Status, done: Array
) -> Forecast:
    """The forecast from the state at its `first` step, after `done` steps that ended with this `status`."""
    dynamics, observation, steps = model.dynamics, model.observation, future.steps
    assert isinstance(dynamics, FeedbackDynamics)
    draw = lambda key: draw_feedback(dynamics, observation, first, steps, key)
    paths, draws = jax.vmap(draw)(predictive.forecast_keys(model, future))
    of_states, of_y = predictive.sample_moments(paths), _moments(observation, paths, draws, steps)
    if (exact := moments_ahead(dynamics, observation, first, steps)) is not None:
        of_states = _with_exact(of_states, exact.state_mean, exact.state_variance)
        of_y = _with_exact(of_y, exact.mean, exact.variance)
    trouble = first_trouble(code_if(~jnp.isfinite(draws).all((0, 2)), Code.NOT_FINITE))
    status = merge(status, report(trouble.code, trouble.step + done))
    states, law = Estimate(*of_states, draws=paths), known_law(observation, paths, steps)
    return Forecast(*of_y, states, status, draws=draws, _law=law)
