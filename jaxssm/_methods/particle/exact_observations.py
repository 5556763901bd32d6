"""Recognising observations without error, at which the bootstrap filter would give every particle the weight zero."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from ..._model.base import AbstractObservation
from ..._model.coefficients import has_zero_variance
from ..._model.linear import LinearObservation, is_declared_exact
from ..._model.model import Model, state_size
from ..._model.nonlinear import is_gaussian
from ..._numerics import linalg, normal
from ..base import Data
from .substeps import Substep


def is_exact(observation: AbstractObservation) -> bool:
    """Whether part of the observation is known, before compilation, to have no noise."""
    if is_declared_exact(observation):
        return True
    return is_gaussian(observation) and has_zero_variance(observation.cov)


def has_exact_cell(observation: AbstractObservation, substep: Substep, m: int) -> Bool[Array, ""]:
    """Whether the LinearObservation that a substep leads to has an observed cell without noise."""
    assert isinstance(observation, LinearObservation)
    matrix, _, cov = lax.stop_gradient(observation.coefficients(substep.time, substep.u, m))
    seen = ~jnp.isnan(substep.y)
    return (seen & (normal.independent_cells(cov, matrix, seen)[0] == 0)).any()


def fully_observed_rows(model: Model, data: Data) -> Bool[Array, " T"] | None:
    """Whether each row's noiseless cells determine the whole state, or None if no row's can."""
    observation, m = model.observation, state_size(model, data.steps)
    if not isinstance(observation, LinearObservation) or data.y.shape[1] < m:
        return None

    def determines_state(y: Array, t: Array, u: PyTree) -> Array:
        matrix, _, cov = lax.stop_gradient(observation.coefficients(t, u, m))
        variances, rows = normal.independent_cells(cov, matrix, ~jnp.isnan(y))
        rows = jnp.where((~jnp.isnan(y) & (variances == 0))[:, None], rows, 0)
        return (linalg.diagonal(linalg.root(linalg.matmul(rows.T, rows))) > 0).all()

    return jax.vmap(determines_state)(data.y, data.steps.times, data.steps.inputs)
