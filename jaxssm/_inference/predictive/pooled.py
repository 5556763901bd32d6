"""The standardised one-step errors of all the series of a panel, in one compiled call.

A population's errors at the modes of its effects are too small, since the effects were fitted to them. At one draw from
each series' conditional law they are independent standard normal under the model, as tests need.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxssm import _verbs
from jaxssm._inference.problem.population import Population
from jaxssm._inference.problem.prepare import Setup
from jaxssm._inference.problem.target import EffectModes, Target, with_data
from jaxssm._jax.fusion import fuse
from jaxssm._jax.programs import bind
from jaxssm._methods.base import Data
from jaxssm._model.model import Model
from jaxssm._numerics import linalg

_CANDIDATES, _WIDER = 128, 1.3


def pooled_residuals(
    setup: Setup, x: np.ndarray, modes: EffectModes | None, drawn: bool = False
) -> Float[np.ndarray, "B T p"]:
    """With NaN where a series has ended. The effects are at their `modes`, or else `drawn`."""
    target = setup.padded_target()
    with setup.precision():
        if target.data.key is None:  # so that each series has its own jitter for counts
            target = with_data(target, key=jax.random.key(0))
        effects = None if modes is None else bind(_drawn_effects, target)(x, modes) if drawn else modes.mode
        found = np.asarray(bind(_residuals, target)(x, effects))
    y = np.asarray(setup.target.data.y)
    return np.where(np.isnan(y), np.nan, found[:, : y.shape[1]])


def _residuals(target: Target, x: Array, effects: Array | None) -> Array:
    of_series = lambda model, data: fuse(lambda: target.method.filter(model, data)[0].residuals)
    return target.each_series(of_series, x, effects=effects)


def _drawn_effects(target: Population, x: Array, modes: EffectModes) -> Float[Array, "B q"]:
    """By importance resampling, from candidates a little wider than the normal approximation."""

    def draw(model_at: Callable[[Array], Model], data: Data, mode: Array, root: Array) -> Array:
        assert data.key is not None
        z = jax.random.normal(jax.random.fold_in(data.key, 3), (_CANDIDATES, len(mode)), x.dtype)
        candidates = mode + _WIDER * linalg.matmul(z, root.T)
        heights = lax.map(lambda b: _verbs.evaluate(target.method, model_at(b), data)[0], candidates)
        log_weights = heights + (z**2 - candidates**2).sum(1) / 2
        return candidates[jax.random.categorical(jax.random.fold_in(data.key, 4), log_weights)]

    return target.given_effects(draw, x, modes.mode, modes.root)
