"""The posterior law of each signal, by expectation propagation (EP) from the Laplace approximation.

After small counts that law is skewed, and its mean lies well below its mode. EP keeps a Gaussian site for each cell,
as Laplace does. A cell's tilted law is its marginal under all the sites, with its own site replaced by its true
density. Each site is moved until the marginal has the tilted mean and variance. All move at once, so an iteration is
one pass of the smoother.

Signals are standardised as z = (θ - θ̂) / s, by Laplace's mode and standard deviation. With r(z) the log density less
Laplace's site, the tilted law is proportional to exp(r(z) + η z - λ z² / 2). The iteration is on (η, λ), from (0, 1).

Minka (2001), Expectation propagation for approximate Bayesian inference, Uncertainty in Artificial Intelligence,
    362-369. arXiv:1301.2294
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

from ..._numerics import linalg
from ..._numerics.implicit import fixed_point
from ..gaussian.kalman import Kalman
from .approximation import Approximation

_MOST_ITERATIONS = 100
_DAMPED_STEP = 0.5
_NEGLIGIBLE = -500.0  # a log density, relative to its tangent at the mode
# The trapezoidal rule in u, where z = 2 sinh u: fine near the mode, and wide enough for heavy tails.
_U = np.linspace(-4.8, 4.8, 97)
_NODES, _LOG_WIDTHS, _EDGES = 2 * np.sinh(_U), np.log(np.cosh(_U)), 2 * np.sinh((_U[1:] + _U[:-1]) / 2)


class SignalLaw(NamedTuple):
    """Each signal is `mode + spread * z`, where z has these `weights` on a fixed grid."""

    mode: Float[Array, "*cells"]
    spread: Float[Array, "*cells"]
    weights: Float[Array, "*cells nodes"]

    def nodes(self) -> Float[Array, "*cells nodes"]:
        """The signal at each node, or the mode where the weight is zero and a function of it might overflow."""
        z = jnp.where(self.weights > 0, _NODES.astype(self.mode.dtype), 0)
        return self.mode[..., None] + self.spread[..., None] * z

    def quantiles(self, scores: np.ndarray) -> Float[Array, "*cells k"]:
        """The quantiles at these normal scores."""
        dtype, eps = self.mode.dtype, linalg.epsilon(self.mode)
        at_edges = ndtri(jnp.clip(jnp.cumsum(self.weights, -1)[..., :-1], eps, 1 - eps))
        interpolate = lambda at_edges: jnp.interp(scores.astype(dtype), at_edges, _EDGES.astype(dtype))
        z = jnp.vectorize(interpolate, signature="(n)->(k)")(at_edges)
        return self.mode[..., None] + self.spread[..., None] * z


def _remainders(approximation: Approximation, spread: Array) -> Float[Array, "T p nodes"]:
    """r at each node, and -inf where the density is negligible."""
    mode, weight = approximation.mode.point, approximation.quadratic.weight

    def at(z: Array) -> Array:
        step = spread * z
        # Far out a density may overflow, and must not be differentiated there.
        trial = lax.stop_gradient(approximation.remainder(mode + step) - 0.5 * weight * step**2)
        kept = (trial > _NEGLIGIBLE) | (z == 0)
        return jnp.where(kept, approximation.remainder(mode + jnp.where(kept, step, 0)), -jnp.inf)

    return jax.vmap(at, out_axes=-1)(jnp.asarray(_NODES, mode.dtype))


def signal_law(
    approximation: Approximation, variance: Float[Array, "T p"], wanted: Bool[Array, ""]
) -> tuple[SignalLaw, Bool[Array, ""]]:
    """The tilted laws, given the signals' `variance` under Laplace's sites, and whether the iteration settled."""
    problem, mode, laplace = approximation.problem, approximation.mode.point, approximation.quadratic
    eps, z = linalg.epsilon(mode), _NODES.astype(mode.dtype)
    spread = linalg.sqrt(variance, jnp.isfinite(variance) & (variance > 0))
    # A signal that is unknown, or known to within its rounding, keeps Laplace's site.
    rounding = 16 * eps * jnp.abs(mode)
    free = spread > rounding
    scale, moves = jnp.where(free, spread, 1), free & (laplace.weight > 0)
    log_weights = _remainders(approximation, jnp.where(free, spread, 0)) + _LOG_WIDTHS.astype(mode.dtype)

    def tilted(natural: Float[Array, "2 T p"]) -> Float[Array, "T p nodes"]:
        return jax.nn.softmax(log_weights + z * (natural[0, ..., None] - 0.5 * natural[1, ..., None] * z))

    def update(natural: Float[Array, "2 T p"]) -> Float[Array, "2 T p"]:
        weights = tilted(natural)
        mean = (weights * z).sum(-1)
        # The Gaussian model cannot hold a site of negative weight, so there only the mean is matched.
        precision = jnp.maximum(
            1 / (weights * (z - mean[..., None]) ** 2).sum(-1), natural[1] - laplace.weight * scale**2
        )
        change = jnp.where(moves, jnp.stack([mean * precision, precision]) - natural, 0)
        sites = approximation.mode._replace(
            gradient=laplace.gradient + change[0] / scale, curvature=laplace.weight + change[1] / scale**2
        ).quadratic()
        marginal = Kalman().smooth(*problem.observing(*sites.as_observation())).fitted
        precision = scale**2 / jnp.where(free, marginal.variance, 1)
        mean = jnp.where(free, marginal.mean - mode, 0) / scale
        own = jnp.stack([change[0], jnp.where(moves, sites.weight - laplace.weight, 0) * scale**2])
        return jnp.stack([mean * precision, precision]) - own

    def search() -> tuple[Array, Array]:
        tolerance = eps ** (1 / 3) + rounding / scale

        def iterate(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            natural, step, last, count = state
            change = update(natural) - natural
            size = (jnp.abs(change) / (tolerance * natural[1])).max()
            step = jnp.where(size > 0.7 * last, _DAMPED_STEP, step)
            return jnp.where(jnp.isfinite(size), natural + step * change, natural), step, size, count + 1

        start = jnp.stack([jnp.zeros_like(mode), jnp.ones_like(mode)])
        first = (
            start,
            jnp.ones((), mode.dtype),
            jnp.where(wanted, jnp.inf, 0).astype(mode.dtype),
            jnp.int32(0),
        )
        goes_on = lambda state: (state[2] > 1) & (state[3] < _MOST_ITERATIONS)
        natural, _, size, _ = lax.while_loop(goes_on, iterate, first)
        return natural, size <= 1

    damped = lambda natural: natural + _DAMPED_STEP * (update(natural) - natural)
    natural, settled = fixed_point(search, damped, newton=False)
    return SignalLaw(mode, spread, tilted(natural)), settled
