"""New data sets at the times and inputs of the fitted one.

A population's series get new effects. A diffuse start has no law to draw from, and is held at its smoothed mean.
"""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxssm._inference.problem.population import Population
from jaxssm._inference.problem.prepare import Setup
from jaxssm._inference.problem.target import Target, with_data
from jaxssm._jax.pytrees import altered
from jaxssm._methods.base import Data
from jaxssm._model.base import AbstractDynamics, AbstractInitial, implied_sizes
from jaxssm._model.initial import AbstractGaussianInitial, diffuse_mask
from jaxssm._model.model import Model, state_size
from jaxssm._model.sde import SDE
from jaxssm._model.simulation import draw_series
from jaxssm._numerics.status import Status
from jaxssm._types import AnyArray
from jaxssm._verbs import compiled as verbs
from jaxssm._verbs.padding import padded
from jaxssm._verbs.problem import make_data

_EFFECTS = 2**31 - 1  # the stream of the effects, beyond those of the series


def smoothed_starts(
    setup: Setup, each_params: Sequence[Mapping[str, AnyArray]]
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """If part of the start is diffuse: its smoothed means (B, m) and covariances (B, m, m), and that part (m,).

    `each_params` holds the parameters of each series.
    """
    starts = []
    for each, params in zip(setup.members or [setup], each_params, strict=True):
        if not each.diffuse_count(params):
            return None
        model, data = each.model(params), each.target.series
        if gap := data.steps.gaps[0]:  # add a missing row at t0, so that the smoother gives the state there
            y, steps = jax.tree.map(lambda column: np.concatenate([column[:1], column]), (data.y, data.steps))
            y[0], steps.gaps[0], steps.times[0] = np.nan, 0, steps.times[0] - gap
            data = make_data(model, y, steps, data.key, setup.dtype, added=np.array([0]))
        method = each.target.method
        smoothed = verbs.run(verbs.call, method, model, padded(method, model, data), "smooth")
        starts.append((np.asarray(smoothed.mean)[0], np.asarray(smoothed.cov)[0]))
    means, covs = map(np.stack, zip(*starts, strict=True))
    return means, covs, diffuse_mask(model.initial, means.shape[1])


class _Anchored(AbstractInitial):
    """An initial law whose diffuse components are fixed at `state`."""

    law: AbstractGaussianInitial
    state: Array

    def _state_sizes(self, t: Array, u: PyTree) -> dict[str, int]:
        return implied_sizes(self.law, t, u)

    def draw(self, key: Array, dynamics: AbstractDynamics, m: int, t: Array, u: PyTree) -> Array:
        return jnp.where(
            self.law.law(dynamics, m, t, u).flat, self.state, self.law.draw(key, dynamics, m, t, u)
        )


def replicate(
    target: Target, x: Array, starts: Array | None, key: PRNGKeyArray
) -> tuple[Array, Array, Status]:
    """The states (B, T, m), observations (B, T, p) and statuses of one data set. A lone series has B = 1."""

    def draw(model: Model, data: Data, start: Array | None) -> tuple[Array, Array, Status]:
        if isinstance(model.dynamics, SDE) and target.method.capabilities.gaussian_filter is not None:
            model = altered(model, dynamics=altered(model.dynamics, scheme=None))  # the model that was fitted
        if start is not None:
            assert start.shape == (state_size(model, data.steps),)
            model = altered(model, initial=_Anchored(model.initial, start))  # type: ignore[arg-type]
        states, y, status = draw_series(model, data.steps, data.grid, data.key)  # type: ignore[arg-type]
        return states, y.astype(data.y.dtype), status

    effects = None
    if isinstance(target, Population):
        shape = len(target.data.y), target.effects.size
        effects = jax.random.normal(jax.random.fold_in(key, _EFFECTS), shape, x.dtype)
    return with_data(target, key=key).each_series(draw, x, starts, effects=effects)


def replicates(
    target: Target, xs: Array, starts: Array | None, keys: PRNGKeyArray
) -> tuple[Array, Array, Status]:
    """`replicate` for each row of `xs` (n, d)."""
    return lax.map(lambda row: replicate(target, row[0], starts, row[1]), (xs, keys))
