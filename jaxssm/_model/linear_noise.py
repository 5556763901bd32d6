"""One step of an SDE by the linear noise approximation: the solver's path, and the noise carried along it.

From x, the mean a follows the drift, and the departure v from it follows the drift's Jacobian A:

    da = f(a) dt,    dv = A v dt + b(a) dW,    from a = x and v = 0.

So the step is normal. It has the moments that the extended Kalman filter gives it, and for a linear SDE it is exact
up to the solver's error. The covariance Q of v solves dQ/dt = A Q + Q A' + b b'.

A Runge-Kutta step of length h cannot resolve more of the white noise than its mean and its linear trend. There

    dW/dt = (z₀ + √3 (2 s / h - 1) z₁) / √h,    0 < s < h,

for standard normal z₀ and z₁. A draw then costs one directional derivative of the drift, however many states there
are, and the covariance is positive semidefinite by construction.

Särkkä and Svensson (2023), Bayesian Filtering and Smoothing, 2nd ed., Cambridge University Press, for the moments.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._jax.jaxpr import has_forward_derivative
from .._numerics import linalg
from .solvers import Field

_OfState = Callable[[Array, Array], Array]  # of the state and the time


class Equation(NamedTuple):
    """An SDE over one step. `solve(field, t, state)` takes the solver across that step from the time `t`."""

    drift: _OfState
    diffusion: _OfState  # a diagonal (m,) or a matrix (m, k)
    cov: _OfState
    solve: Callable[[Field, Array, PyTree], PyTree]


def forced(
    equation: Equation, x: Array, t: Array, dt: Array, z: Float[Array, "2 k n"]
) -> tuple[Float[Array, " m"], Float[Array, "m n"]]:
    """The mean a, and the departure v for each of n pairs of noises (z₀, z₁)."""
    z, linearised = z * linalg.divide(1, linalg.sqrt(dt, dt > 0), dt > 0), _lineariser(equation, x, t)

    def shocks(a: Array, t: Array, noise: Array) -> Array:
        factor = equation.diffusion(a, t)
        return factor[:, None] * noise if factor.ndim == 1 else linalg.matmul(factor, noise)

    def field(s: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        drift, carried = linearised(state[0], t + s, state[1])
        trend = math.sqrt(3) * (2 * linalg.divide(s, dt, dt > 0) - 1)
        return drift, carried + shocks(state[0], t + s, z[0] + trend * z[1])

    mean, departure = equation.solve(field, jnp.zeros_like(t), (x, jnp.zeros((len(x), z.shape[2]), x.dtype)))
    # A drift such as √x has an infinite derivative at zero. The noise is then added as it is.
    return mean, jnp.where(jnp.isfinite(departure).all(), departure, shocks(x, t, dt * z[0]))


def moments(equation: Equation, x: Array, t: Array) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    """The mean a and the covariance Q, for a solver whose steps may be long beside the drift's time scale."""
    linearised = _lineariser(equation, x, t)

    def field(t: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        drift, spread = linearised(state[0], t, state[1])
        return drift, spread + spread.T + linalg.as_matrix(equation.cov(state[0], t))

    return equation.solve(field, t, (x, jnp.zeros((len(x), len(x)), x.dtype)))


def _lineariser(
    equation: Equation, x: Array, t: Array
) -> Callable[[Array, Array, Array], tuple[Array, Array]]:
    """A function of (a, t, V) that gives f(a) and A V. A is taken as zero if JAX cannot compute it."""
    if not has_forward_derivative(lambda x: equation.drift(x, t), x):
        return lambda a, t, columns: (equation.drift(a, t), jnp.zeros_like(columns))

    def linearised(a: Array, t: Array, columns: Array) -> tuple[Array, Array]:
        along = lambda column: jax.jvp(lambda a: equation.drift(a, t), (a,), (column,))
        return jax.vmap(along, 1, (None, 1))(columns)

    return linearised
