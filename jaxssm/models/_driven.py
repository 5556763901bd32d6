"""What the observation-driven models share.

Each keeps its lags as a queue: entry i holds what the past has already added to the step i ahead.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxssm._model.base import AbstractDynamics, GaussianStart
from jaxssm._model.family import FamilyObservation
from jaxssm._model.feedback import FeedbackDynamics
from jaxssm._model.initial import AbstractGaussianInitial
from jaxssm._model.model import Model
from jaxssm.families import AbstractFamily
from jaxssm.models import _blocks as blocks


class _KnownStart(AbstractGaussianInitial):
    """The start that a recursion works out from the first step's inputs."""

    recursion: Any

    def law(self, dynamics: AbstractDynamics, m: int, t: Array, u: Any) -> GaussianStart:
        x, code = self.recursion.start(t, u)
        return GaussianStart(x.astype(t.dtype), jnp.zeros((m, m), t.dtype), np.zeros(m, bool), code)


def recursive_model(recursion: Any, family: AbstractFamily, names: list[str]) -> Model:
    observation = FamilyObservation(family, np.eye(len(names))[0])
    return Model(_KnownStart(recursion), FeedbackDynamics(recursion), observation, state_names=names)


def shifted(queue: Array) -> Array:
    return jnp.concatenate([queue[1:], jnp.zeros_like(queue[:1])])


def by_lag(params: Mapping[str, Any], name: str, lags: Sequence[int], length: int) -> Any:
    """The coefficient of every lag up to `length`."""
    value = params[name] if lags else np.zeros(0)
    if np.size(value) != len(lags):
        raise ValueError(f"{name!r} must have shape ({len(lags)},); got {np.shape(value)}.")
    xp = blocks.arrays_for(value)
    return xp.ravel(xp.asarray(value)) @ np.eye(length)[[lag - 1 for lag in lags]]


def effect(regression: Any, t: Array, u: Any) -> Array:
    return regression(t, u) if callable(regression) else jnp.zeros_like(t)
