"""The incomplete beta and gamma functions, for shapes of any size and with derivatives of any order.

JAX's own subtract log gamma functions of the shapes, and so fail at large counts. Here each is an integral over t,
the distance of logit x (or log x) from its mode, whose density is C exp(-D(t)). With p = a / (a + b),

    beta:   D(t) = a (log(1 + p (exp t - 1)) / p - t)
    gamma:  D(t) = a (exp t - 1 - t), the limit for large b.

D is convex, so Gauss-Legendre quadrature finds the tail away from the mode to a small relative error.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from .._numerics.counting import factorial_rest

_RULES = {4: np.polynomial.legendre.leggauss(14), 8: np.polynomial.legendre.leggauss(32)}  # by item size
_FARTHEST = 1e6


class _LogitBeta(NamedTuple):
    """The law of t, for shapes a <= b. Without `b` it is that for a gamma variable."""

    a: Array
    b: Array | None

    def deviance(self, t: Array) -> Array:
        """D(t)."""
        limits = jnp.finfo(t.dtype)
        edge = 0.5 * math.log(limits.max)  # beyond it D is linear, or the density has underflowed
        rise = jnp.expm1(jnp.minimum(t, edge))
        if self.b is None:
            p, direct = jnp.zeros_like(self.a), self.a * (rise - jnp.minimum(t, edge))
        else:
            p = self.a / (self.a + self.b)
            direct = (self.a + self.b) * (jnp.log1p(p * rise) + jnp.maximum(t - edge, 0)) - self.a * t
        # Near the mode the linear terms cancel, so use the series.
        is_near = jnp.abs(t) < float(limits.eps) ** 0.25
        s = jnp.where(is_near, t, 0)
        series = self.a * (1 - p) * s**2 * (1 / 2 + s * ((1 - 2 * p) / 6 + s * (1 - 6 * p * (1 - p)) / 24))
        return jnp.where(is_near, series, direct)

    def log_peak(self) -> Array:
        """log C."""
        own = jnp.log(self.a) - factorial_rest(self.a)
        if self.b is None:
            return own
        return own + factorial_rest(self.a + self.b) - factorial_rest(self.b) - jnp.log1p(self.a / self.b)

    def reach(self, t: Array, side: Array) -> Array:
        """How far beyond t the density becomes negligible, by Newton's method on a log-log scale."""
        fall, start = -math.log(jnp.finfo(t.dtype).eps), self.deviance(t)

        def refine(_: int, length: Array) -> Array:
            value, slope = jax.jvp(self.deviance, (t + side * length,), (side * length,))
            usable = (value > start) & (slope > 0)
            factor = (fall / (value - start)) ** jnp.minimum((value - start) / slope, 1)
            return jnp.minimum(jnp.where(usable, length * factor, length), 2 * fall)

        return lax.fori_loop(0, 4, refine, jnp.broadcast_to(jnp.sqrt(fall / self.a), start.shape))

    def sides(self, t: Array) -> tuple[Array, Array]:
        """The probabilities below and above t, for shapes of at least one."""
        nodes, weights = (x.astype(t.dtype) for x in _RULES[max(t.dtype.itemsize, 4)])
        side = jnp.where(t > 0, 1, -1).astype(t.dtype)
        half = _LogitBeta.reach(*lax.stop_gradient((self, t, side))) / 2
        deviances = jax.vmap(lambda node: self.deviance(t + side * half * (1 + node)))(nodes)
        terms = jnp.exp(self.log_peak() - deviances) * weights.reshape(-1, *[1] * half.ndim)
        tail = half * terms.sum(0)
        return jnp.where(t > 0, 1 - tail, tail), jnp.where(t > 0, tail, 1 - tail)


def _floating(t: ArrayLike, *shapes: ArrayLike) -> list[Array]:
    dtype = jnp.result_type(t, *shapes, float)
    return [jnp.clip(jnp.asarray(t, dtype), -_FARTHEST, _FARTHEST), *(jnp.asarray(s, dtype) for s in shapes)]


def gamma_sides(shape: ArrayLike, t: ArrayLike) -> tuple[Array, Array]:
    """The probabilities that a gamma variable is below and above exp(t) times its mean."""
    t, a = _floating(t, shape)
    # A shape below one has too long a tail for the quadrature: P(a, x) = P(a + 1, x) + density / a.
    law, raised = _LogitBeta(a, None), (a < 1).astype(t.dtype)
    step = raised * jnp.exp(law.log_peak() - law.deviance(t)) / a
    below, above = _LogitBeta(a + raised, None).sides(t - jnp.log1p(raised / a))
    return below + step, above - step


def beta_below(a: ArrayLike, b: ArrayLike, t: ArrayLike) -> Array:
    """The probability that the odds of a beta variable are below exp(t) a / b."""
    t, a, b = _floating(t, a, b)
    swap = a > b
    t, a, b = jnp.where(swap, -t, t), jnp.where(swap, b, a), jnp.where(swap, a, b)
    # Shapes below one are raised by I(a, b) = I(a + 1, b) + density / a = I(a, b + 1) - density / b.
    law, more_a, more_b = _LogitBeta(a, b), (a < 1).astype(t.dtype), (b < 1).astype(t.dtype)
    density = jnp.exp(law.log_peak() - law.deviance(t))
    growth = jnp.where(a < 1, jax.nn.sigmoid(t + jnp.log(a / b)) * (a + b) / a, 1)
    step = density * (more_a / a - more_b * growth / b)
    below, above = _LogitBeta(a + more_a, b + more_b).sides(t - jnp.log1p(more_a / a) + jnp.log1p(more_b / b))
    return jnp.where(swap, above - step, below + step)
