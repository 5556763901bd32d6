"""The standardised one-step errors of all the series of a panel, in one compiled call."""

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxssm._inference.problem.prepare import Setup
from jaxssm._inference.problem.target import Target, with_data
from jaxssm._jax.fusion import fuse
from jaxssm._jax.programs import bind
from jaxssm._types import AnyArray


def pooled_residuals(
    setup: Setup, x: np.ndarray, effects: Float[AnyArray, "B q"] | None
) -> Float[np.ndarray, "B T p"]:
    """With NaN where a series has ended."""
    target = setup.padded_target()
    with setup.precision():
        if target.data.key is None:  # so that each series has its own jitter for counts
            target = with_data(target, key=jax.random.key(0))
        found = np.asarray(bind(_residuals, target)(x, effects))
    y = np.reshape(setup.target.data.y, (len(found), *setup.target.data.y.shape[-2:]))
    return np.where(np.isnan(y), np.nan, found[:, : y.shape[1]])


def _residuals(target: Target, x: Array, effects: Array | None) -> Array:
    of_series = lambda model, data: fuse(lambda: target.method.filter(model, data)[0].residuals)
    return target.each_series(of_series, x, effects=effects)
