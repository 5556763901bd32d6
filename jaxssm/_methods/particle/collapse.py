"""Telling when a particle filter or smoother has collapsed, so that its numbers rest on a few draws.

For normalised weights W, the relative variance of one row's likelihood term is about Σ W² - 1 / n = 1 / ESS - 1 / n.
A row has collapsed when that passes 1/5: for many particles, when the ESS is below five.

The ESS cannot see one kind of collapse. Where a state has little or no noise, resampling copies particles that never
part again, and their weights are then even. So the filter follows each particle's ancestor at the start, for as long as
those ancestors explain nearly all the variance of some state, and applies the same test to their total weights.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.status import Code, Status, code_if, first_trouble
from .weights import WeightedParticles

_MOST_VARIANCE = 0.2
_MOST_LOST = 0.1  # the share of the particles, between two rows
_LEAST_NOISE = 0.05  # the share of a state's variance that must have arisen since the start
_FEWEST_PATHS_TO_JUDGE = 20
_UNLIKELY = 8.0  # how far a log density lies below the usual ones at four standard deviations


class Lineages(NamedTuple):
    """Each particle's ancestor among the initial ones."""

    roots: Int[Array, " n"]
    matter: Bool[Array, ""]  # whether they have so far determined some state

    @staticmethod
    def at_start(n: int) -> "Lineages":
        return Lineages(jnp.arange(n, dtype=jnp.int32), jnp.bool_(True))

    def after(
        self, resampled: Array, parents: WeightedParticles, ancestors: Array
    ) -> tuple["Lineages", Array]:
        """After a row at which the `parents` may have been `resampled`, and whether too few lineages are left."""
        x, log_weights = lax.stop_gradient((parents.x, parents.log_weights))

        def follow() -> tuple[Lineages, Array]:
            n, values = len(x), x.astype(log_weights.dtype)
            values = values - values[0]  # exactly zero in a state that all particles share
            by_root = lambda values: jax.ops.segment_sum(values, self.roots, n)
            sizes = by_root(jnp.ones(n, values.dtype))
            means = by_root(values) / jnp.maximum(sizes, 1)[:, None]
            within = ((values - means[self.roots]) ** 2).sum(0) / jnp.maximum(n - (sizes > 0).sum(), 1)
            matter = (within < _LEAST_NOISE * values.var(0)).any()
            ess = 1 / (by_root(jax.nn.softmax(log_weights)) ** 2).sum()
            return Lineages(self.roots[ancestors], matter), matter & is_handful(ess, n)

        return lax.cond(resampled & self.matter, follow, lambda: (self, jnp.bool_(False)))


def is_handful(effective: Array, n: int) -> Array:
    return 1 / effective - 1 / n > _MOST_VARIANCE


def row_codes(n: int, lost: Array, uneven: Array, inbred: Array) -> Int[Array, " T"]:
    """The warning for each row. A cause comes before its effect."""
    code = code_if(uneven, Code.COLLAPSED_FILTER, code_if(inbred, Code.FEW_ANCESTORS))
    return code_if(lost > _MOST_LOST * n, Code.LOST_PARTICLES, code)


def is_unlikely_start(terms: Float[Array, " T"], seen: Bool[Array, " T"], ess: Array, n: int) -> Array:
    """Whether all particles agree that the first observation is far less likely than the later ones."""
    usual = (
        jnp.nanmedian(jnp.where(seen, lax.stop_gradient(terms), jnp.nan)[1:]) if len(terms) > 1 else jnp.nan
    )
    return (ess[0] > n * (1 - 1e-4)) & seen[0] & (terms[0] < usual - _UNLIKELY)


def paths_status(pairs: Float[Array, " T"], varies: Bool[Array, " T"], count: int, n: int) -> Status:
    """The status of `count` smoothed paths, of which the share `pairs` meet in one particle at each row."""
    few = varies & is_handful(1 / pairs, n) & (count >= min(_FEWEST_PATHS_TO_JUDGE, n))
    return first_trouble(code_if(few, Code.COLLAPSED_SMOOTHER))
