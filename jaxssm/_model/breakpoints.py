"""Finding the times within a gap at which a model function jumps, kinks or has a narrow spike.

No number of samples of the function is sure to meet a short dose. But the quantities that it compares, and the
arguments of its exponentials, change slowly even then. So the search follows those: a jump lies where a comparison
changes, and a spike or a steep edge where an exponent turns or changes its sign.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._jax.jaxpr import has_forward_derivative
from .._jax.switches import Switches, switches
from .._numerics import linalg

_STEEP = 1.0  # the change of an exponent between two probes, beyond which they do not resolve it


def _clenshaw_curtis(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The n + 1 nodes from 0 to 1, and their weights."""
    angles, k = np.pi * np.arange(n + 1) / n, np.arange(0, n + 1, 2)
    moments = np.zeros(n + 1)
    moments[k] = 1 / (1 - k**2)
    return (1 - np.cos(angles)) / 2, np.linalg.solve(np.cos(np.outer(np.arange(n + 1), angles)), moments)


# Cheap looks at the coefficients alone, for what a step's own few points would miss.
PROBES, PROBE_WEIGHTS = _clenshaw_curtis(64)


class Gap(NamedTuple):
    """The coefficients as a function of time, from `t` to `t + dt`. Places in it are counted from `t`."""

    coefficients: Callable[[Array], PyTree[Array]]
    t: Array
    dt: Array

    @property
    def margin(self) -> Array:
        """A few roundings of the time: enough to be surely on one side of a jump."""
        t, dt = lax.stop_gradient((self.t, self.dt))
        return jnp.minimum(2 * linalg.epsilon(t) * (jnp.abs(t) + dt), dt / 4)

    def inside(self, start: Array, end: Array, shares: np.ndarray) -> Array:
        """Places in a step, kept off its ends. Those of an empty step lie just after it."""
        places = start + shares.astype(start.dtype) * (end - start)
        held, low, high = lax.stop_gradient((places, start + self.margin, end - self.margin))
        return jnp.maximum(jnp.minimum(held, high), low) + (places - held)

    def values(self, places: Array) -> PyTree[Array]:
        return jax.vmap(self.coefficients)(self.t + places)

    def switches(self, place: Array) -> Switches:
        return switches(self.coefficients, self.t + place)


def _nearest_zero(places: Array, level: Array) -> Array:
    """Where a level comes closest to zero, by a parabola. It may cross and return between two probes."""
    middle = jnp.clip(jnp.argmin(jnp.abs(level)), 1, len(places) - 2)
    (a, b, c), (u, v, w) = (lax.dynamic_slice_in_dim(each, middle - 1, 3) for each in (places, level))
    left, right = (v - u) / (b - a), (w - v) / (c - b)
    vertex = (a + b) / 2 - left * (c - a) / (2 * (right - left))
    return jnp.where((a < vertex) & (vertex < c), vertex, b)


def after_last_breakpoint(gap: Gap, start: Array, end: Array) -> Array:
    """Where the last smooth stretch before `end` begins, or `start` if that is later."""
    places = gap.inside(start, end, PROBES)
    _, levels, exponents = jax.vmap(gap.switches)(places)
    if not levels.size and not exponents.size:
        return start
    steep = (jnp.abs(jnp.diff(exponents, axis=0)) > _STEEP).any(0)
    exponents_at = lambda place: gap.switches(place).exponents
    has_slopes = exponents.size and has_forward_derivative(exponents_at, end)

    def outcome_at(place: Array) -> Array:
        signed = (
            jax.jvp(exponents_at, (place,), (jnp.ones_like(place),)) if has_slopes else [exponents_at(place)]
        )
        signs = [(steep & (each > 0)).astype(place.dtype) for each in signed]
        return jnp.concatenate([gap.switches(place).outcome, *signs])

    places = jnp.append(jax.vmap(_nearest_zero, (None, 1))(places, levels), places)
    outcomes = jax.vmap(outcome_at)(places)
    differs = (outcomes != outcomes[-1]).any(1)
    before = jnp.where(differs, places, -jnp.inf).max()

    def halved(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        same = (outcome_at(middle) == outcomes[-1]).all()
        return jnp.where(same, bracket[0], middle), jnp.where(same, middle, bracket[1])

    def is_wide(bracket: tuple[Array, Array]) -> Array:
        low, high = bracket
        return (high - low > gap.margin / 8) & (low < (low + high) / 2) & ((low + high) / 2 < high)

    after = jnp.where(places > before, places, jnp.inf).min()
    return jnp.where(differs.any(), lax.while_loop(is_wide, halved, (before, after))[1], start)


def last_breakpoints(gap: Gap, count: int) -> Float[Array, " count"]:
    """The places of the last breakpoints in a gap, from its end. They are zero where it has no more."""

    def earlier(end: Array, _: None) -> tuple[Array, Array]:
        place = jnp.where(end > 0, after_last_breakpoint(gap, jnp.zeros_like(end), end), 0)
        return place, place

    return lax.scan(earlier, gap.dt, length=count)[1]
