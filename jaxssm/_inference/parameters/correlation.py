"""A correlation matrix, from partial correlations r = tanh(x), one for each entry below the diagonal.

Its Cholesky factor is L[i, j] = r[i, j] Π sqrt(1 - r[i, k]²) over k < j, with r[i, i] = 1.

Lewandowski, Kurowicka and Joe (2009), Generating random correlation matrices based on vines and extended onion method,
    Journal of Multivariate Analysis 100, 1989-2001. doi:10.1016/j.jmva.2009.04.008
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxssm._inference.parameters.transforms import Bounds, Parameter, logit_interval
from jaxssm._numerics import linalg


class Correlation(Parameter):
    @property
    def size(self) -> int:
        return math.comb(len(self.start), 2)

    @property
    def separable(self) -> bool:
        return False

    def _triangle(self, free: Array) -> tuple[Array, Array]:
        """x below the diagonal, and log sqrt(1 - r²), which stays finite where r rounds to one."""
        places = np.zeros(self.start.shape, int)
        places[self.distinct()] = np.arange(self.size)
        x = jnp.where(self.distinct(), free[places], 0)
        return x, math.log(2) - jnp.logaddexp(x, -x)

    def factor(self, free: Array) -> Float[Array, "k k"]:
        x, log_left = self._triangle(free)
        return jnp.where(self.constant(), 1, jnp.tanh(x)) * jnp.exp(jnp.cumsum(log_left, axis=1) - log_left)

    def constrain(self, free: Array) -> tuple[Array, ArrayLike]:
        factor, powers = self.factor(free), len(self.start) - np.arange(len(self.start))
        value = jnp.where(self.constant(), 1, linalg.matmul(factor, factor.T))
        return value, (powers * self._triangle(free)[1]).sum()

    def unconstrain(self, value: np.ndarray) -> np.ndarray:
        if not (np.allclose(value, value.T) and np.allclose(np.diag(value), 1)):
            return np.full(self.size, np.nan)
        try:
            factor = np.linalg.cholesky(value)
        except np.linalg.LinAlgError:
            return np.full(self.size, np.nan)
        left = np.sqrt(np.cumsum(factor[:, ::-1] ** 2, axis=1)[:, ::-1])
        return np.arctanh(factor[self.distinct()] / left[self.distinct()])

    def support(self) -> str:
        return "a positive definite correlation matrix"

    def interval(self, value: np.ndarray, half_width: np.ndarray) -> Bounds:
        lower, upper = logit_interval(value, half_width, -np.ones(()), np.ones(()))
        return np.where(self.constant(), 1, lower), np.where(self.constant(), 1, upper)

    def distinct(self) -> np.ndarray:
        return np.tri(len(self.start), k=-1, dtype=bool)

    def constant(self) -> np.ndarray:
        return np.eye(len(self.start), dtype=bool)
