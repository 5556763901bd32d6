"""Second and third derivatives of a function of a few variables, by differences of its gradient."""

import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from . import linalg

_PROBE, _SPACING = {4: 1e-2, 8: 1e-6}, {4: 0.2, 8: 0.02}  # in standard deviations, by the bytes of a number
_OFFSETS = np.array([-2, -1, 1, 2])
_FIRST, _SECOND = np.array([1, -8, 8, -1]) / 12, np.array([-1, 16, 16, -1]) / 12


class Stencil:
    """The points z at which gradients are differenced: the search's probes, and then lines through the mode.

    The lines run along each axis, and then along the sum of each pair, which only mixed second derivatives need.
    """

    def __init__(self, size: int, dtype: np.dtype):
        self.size, self.dtype = size, dtype
        self.probe, self.spacing, axes = _PROBE[dtype.itemsize], _SPACING[dtype.itemsize], np.eye(size)
        self.pairs = list(itertools.combinations(range(size), 2))
        lines = np.array([*axes, *(axes[i] + axes[j] for i, j in self.pairs)])
        on_lines = (self.spacing * lines[:, None] * _OFFSETS[:, None]).reshape(-1, size)
        self.points = np.concatenate([0 * axes[:1], self.probe * axes, 0 * axes[:1], on_lines]).astype(dtype)
        self.middle = size + 1

    def probed(self, gradients: Array) -> Float[Array, "q n"]:
        """First derivatives along the axes, by forward differences."""
        return (gradients[1 : self.middle] - gradients[0]) / self.probe

    def _along_lines(self, gradients: Array, weights: np.ndarray) -> Array:
        changes = (gradients[self.middle + 1 :] - gradients[self.middle]).reshape(-1, 4, gradients.shape[1])
        return (changes * weights[:, None].astype(self.dtype)).sum(1)

    def first(self, gradients: Array) -> Float[Array, "q n"]:
        return self._along_lines(gradients, _FIRST / self.spacing)[: self.size]

    def second(self, gradients: Array, weights: Float[Array, "q q"], mixed: Array) -> Float[Array, " n"]:
        """Σ weights[i, j] ∂i ∂j of the gradients. Without `mixed` the weights are taken as diagonal."""
        bends = self._along_lines(gradients, _SECOND / self.spacing**2)
        across = jnp.where(mixed & ~linalg.identity_mask(self.size), weights, 0)
        own = linalg.diagonal(weights) - across.sum(1)
        return linalg.vecmat(jnp.concatenate([own, *(across[i, j][None] for i, j in self.pairs)]), bends)
