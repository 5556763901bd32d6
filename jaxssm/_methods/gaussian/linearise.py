"""Taylor linearisation and the unscented transform, which are all that EKF and UKF differ in.

For x ~ N(a, P), both approximate f(x) by b + A (x - a) + N(0, Ω):

    Taylor:       b = f(a),       A = f'(a),              Ω = 0,
    unscented:    b = E[f(x)],    A = Cov[f(x), x] P⁻¹,   Ω = Var[f(x)] - A P A'.

The second is statistical linear regression, with the moments taken over 2m + 1 sigma points: a itself, and a plus
and minus each column of the Cholesky factor of α² (m + κ) P.

Julier and Uhlmann (2004), Unscented filtering and nonlinear estimation, Proceedings of the IEEE 92, 401-422.
    doi:10.1109/JPROC.2003.823141
Särkkä and Svensson (2023), Bayesian Filtering and Smoothing, 2nd ed., Cambridge University Press.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._numerics import cholesky, draws, linalg
from .state import StateMoments
from .update import least_resolved_variance

_HARMLESS_MAGNIFICATION = 16
_NO_SECOND_DERIVATIVE = (
    "The EKF's gradient needs second derivatives, which a function of the model lacks. Use method=ssm.UKF() with a "
    "Normal start; or give `diffeqsolve` `adjoint=diffrax.DirectAdjoint()`, or write the equation as an ssm.SDE."
)


class NoisyMap(NamedTuple):
    """x -> mean(x) + N(0, cov(x)), and how to subtract two of its values."""

    mean: Callable[[Array], Array]
    cov: Callable[[Array], Array]
    difference: Callable[[Array, Array], Array] = jnp.subtract


class Linearised(NamedTuple):
    """x -> value + matrix (x - a) + N(0, noise + misfit), for the mean a about which it was linearised."""

    value: Float[Array, " p"]
    matrix: Float[Array, "p m"]
    noise: Array
    misfit: Float[Array, "p p"] | None  # the variance that the affine map leaves unexplained
    imprecise: Array | None = None  # whether rounding spoils the value

    @property
    def cov(self) -> Array:
        if self.misfit is None:
            return self.noise
        cov = linalg.as_matrix(self.noise) + self.misfit
        return cov if len(cov) > 1 else cov[0]


Linearise = Callable[[NoisyMap, StateMoments], Linearised]


def taylor(fn: NoisyMap, around: StateMoments) -> Linearised:
    """The first-order Taylor expansion at the mean."""
    value, matrix = _with_jacobian(fn.mean, around.mean)
    return Linearised(value, matrix, fn.cov(around.mean), None)


def _with_jacobian(fn: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """By forward derivatives, or by reverse ones for a function that has no others, such as `diffrax.diffeqsolve`."""
    try:
        along = lambda direction: jax.jvp(fn, (x,), (direction,))
        return jax.vmap(along, out_axes=(None, 1))(np.eye(len(x), dtype=x.dtype))
    except (TypeError, ValueError, NotImplementedError):
        jax.eval_shape(fn, x)  # an error of the function's own is raised as it is
    in_reverse = jax.jit(jax.jacrev(lambda x: (fn(x),) * 2, has_aux=True))
    try:
        matrix, value = in_reverse(x)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise TypeError(
            "A function of the model has no derivative by the state. Use method=ssm.UKF() with a Normal start, "
            "which needs none, or give the function one by `jax.custom_jvp`."
        ) from error
    try:
        jax.eval_shape(jax.grad(lambda x: in_reverse(x)[0].sum()), x)
    except (TypeError, ValueError, NotImplementedError):
        matrix, value = draws.without_derivative(lambda: in_reverse(x), _NO_SECOND_DERIVATIVE)
    return value, matrix


def magnifies_rounding(linearise: Linearise, m: int) -> bool:
    """Whether the rule is `unscented`, with its points so close that it may report `imprecise`."""
    given = getattr(linearise, "keywords", None)
    return given is not None and m > _HARMLESS_MAGNIFICATION * given["alpha"] ** 2 * (m + given["kappa"])


def unscented(
    fn: NoisyMap, around: StateMoments, alpha: float, beta: float, kappa: float, diffuse: bool = False
) -> Linearised:
    """The regression of the function on the 2m + 1 scaled sigma points.

    The points do not spread along a direction of zero variance, so that pair measures the slope there by a
    one-sided difference. If a state may be `diffuse`, the Jacobian gives those slopes, and the diffuse ones.
    """
    mean, m, eps = around.mean, len(around.mean), linalg.epsilon(around.mean)
    squared_radius = alpha**2 * (m + kappa)
    if squared_radius <= 0:
        raise ValueError(f"UKF needs kappa above minus the number of states, {-m}, but got {kappa}.")
    finite, radius = around.diffuse_direction == 0, squared_radius**0.5
    root = around.root
    if root is None:
        root = cholesky.root(jnp.where(linalg.outer(finite, finite), around.cov, 0))
    null = linalg.diagonal(root) == 0
    # The steps go towards zero, or up from it, and so stay inside the usual bounds of a state.
    step = lax.stop_gradient(
        jnp.where(null, eps ** (1 / 3) * jnp.where(jnp.abs(mean) < eps**0.5, 1, -mean), 0)
    )
    aside = linalg.as_matrix(jnp.zeros_like(step) if diffuse else step)
    offsets = jnp.concatenate(
        [radius * root.T + aside, 2 * aside - radius * root.T, jnp.zeros_like(mean)[None]]
    )
    values, noises = jax.vmap(fn.mean)(mean + offsets), jax.vmap(fn.cov)(mean + offsets)
    centre, deviations = values[-1], jax.vmap(fn.difference, (0, None))(values[:-1], values[-1])
    first, second, is_null = deviations[:m], deviations[m:], null[:, None]

    # Each pair of points gives a first difference, for the matrix, and a second one, which shifts the mean.
    gradients = jnp.where(is_null, 0, first - second) / (2 * radius)
    curvatures = jnp.where(is_null, 0, first + second) / (2 * squared_radius)
    shift = curvatures.sum(0)
    misfit = squared_radius * linalg.matmul(curvatures.T, curvatures) + (beta - alpha**2) * linalg.outer(
        shift, shift
    )
    spread = jnp.where(jnp.tile(null, 2).reshape(-1, *[1] * (noises.ndim - 1)), 0, noises[:-1] - noises[-1])
    noise = noises[-1] + spread.sum(0) / (2 * squared_radius)
    slopes = _with_jacobian(fn.mean, mean)[1].T * step[:, None] if diffuse else 2 * first - second / 2
    slopes = jnp.where(is_null & jnp.isfinite(slopes), slopes, gradients)
    matrix = cholesky.solve_right(slopes.T, root + linalg.as_matrix(step))

    # The second differences magnify the rounding of the values by about 1 / alpha².
    imprecise = None
    if (magnified := m / squared_radius) > _HARMLESS_MAGNIFICATION:
        variance = (gradients**2).sum(0) + linalg.diagonal(noise)
        unresolved = variance < least_resolved_variance(magnified * jnp.abs(centre))
        imprecise = (unresolved & (variance > 0)).any()
    return Linearised(centre + shift, matrix, noise, misfit, imprecise)
