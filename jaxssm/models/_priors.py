"""Weak priors for ready models. Their scales are arrays, so that new data recompile nothing."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike


class VariancePrior(eqx.Module):
    """The law of a variance whose square root is half Student t, with 4 degrees of freedom and `scale`."""

    scale: np.ndarray

    def log_prob(self, variance: ArrayLike) -> Array:
        ratio = variance / self.scale**2
        return math.log(3 / 8) - 2.5 * jnp.log1p(ratio / 4) - 0.5 * jnp.log(ratio) - 2 * jnp.log(self.scale)


class NormalPrior(eqx.Module):
    """A normal law of a parameter, or of its logarithm."""

    centre: np.ndarray | float = eqx.field(converter=np.asarray)
    spread: np.ndarray | float = eqx.field(converter=np.asarray)
    logarithmic: bool = eqx.field(static=True, default=False)

    def log_prob(self, value: ArrayLike) -> Array:
        if not self.logarithmic:
            return norm.logpdf(value, self.centre, self.spread)
        return norm.logpdf(jnp.log(value), jnp.log(self.centre), self.spread) - jnp.log(value)
