"""Durbin and Koopman's simulation smoother, which draws whole paths of the state given the data.

If x⁺ and y⁺ are simulated from the model, a draw from p(x | y) is

    E[x | y] + x⁺ - E[x⁺ | y⁺],

because the smoothing error has the same law whatever the data are. The draws have the same law as those of
forward filtering, backward sampling (FFBS), but need no inverse or factor of a filtered covariance, and all of
them share one run of the filter. Only the filter's errors are simulated here, and never x⁺ itself, which
explosive dynamics would make too large to subtract from. The square-root form does sample backward, as FFBS does.

Durbin and Koopman (2002), A simple and efficient simulation smoother for state space time series analysis,
    Biometrika 89(3). doi:10.1093/biomet/89.3.603
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._numerics import linalg, sparse
from . import smoother
from .filter import FilterStep
from .smoother import SmoothingCumulants
from .state import GaussianState
from .update import Innovations

# A filter step, the two results of `_simulate_errors`, and the square-root form's draws.
_SampledRow = tuple[FilterStep, Array | None, Array | None, Array | None]


def _simulate_errors(
    start: GaussianState, filter_steps: FilterStep, n: int, key: PRNGKeyArray
) -> tuple[Array, tuple[Array, Array]]:
    """Draws of u at the start (m, n), of u after each row (rows, m, n) and of s / F (rows, p, n)."""
    (length, p), m, dtype = filter_steps.innovations.innovation.shape, len(start.mean), start.mean.dtype
    start_key, state_key, observation_key = jax.random.split(key, 3)
    state_noise = jax.vmap(linalg.colour)(
        filter_steps.transition.cov, jax.random.normal(state_key, (length, m, n), dtype)
    )
    variances = filter_steps.observation.scalars.variance
    observation_noise = linalg.sqrt(variances, variances > 0)[..., None] * jax.random.normal(
        observation_key, (length, p, n), dtype
    )

    def through_scalar(u: Array, scalar: tuple[Array, Innovations, Array]) -> tuple[Array, Array]:
        z, innovations, noise = scalar
        s = linalg.vecmat(z, u) + noise
        return u - linalg.outer(smoother.regression_gain(innovations), s), s * innovations.noise_precision

    def through_row(u: Array, row: tuple[FilterStep, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        filter_step, state_noise, observation_noise = row
        u = jnp.where(filter_step.moves, sparse.apply(filter_step.transition.matrix, u) + state_noise, u)
        scalars = filter_step.observation.scalars.loading, filter_step.innovations, observation_noise
        u, scaled = lax.scan(through_scalar, u, scalars)
        return u, (u, scaled)

    first = linalg.colour(start.cov, jax.random.normal(start_key, (m, n), dtype))
    return first, lax.scan(through_row, first, (filter_steps, state_noise, observation_noise))[1]


def sample_paths(
    start: GaussianState, filter_steps: FilterStep, last: GaussianState, n: int, key: PRNGKeyArray
) -> Float[Array, "n rows m"]:
    """`n` paths, from the filter's steps and its states before the first row and after the last."""
    return sample_from_start(start, filter_steps, last, n, key)[1].transpose(2, 0, 1)


def sample_from_start(
    start: GaussianState, filter_steps: FilterStep, last: GaussianState, n: int, key: PRNGKeyArray
) -> tuple[Float[Array, "m n"], Float[Array, "rows m n"]]:
    """The draws of `sample_paths`, and those of the state before the first row."""
    error_key, xi_key = jax.random.split(key)
    q, dtype = 0 if last.diffuse is None else len(last.diffuse.is_diffuse), last.mean.dtype
    cumulants, weights = smoother.at_end(last, jax.random.normal(xi_key, (q, n), dtype))
    rows: _SampledRow
    if filter_steps.rotation is None:
        first, errors = _simulate_errors(start, filter_steps, n, error_key)
        rows = (filter_steps, *errors, None)
    else:  # the square-root form has no u, and draws the part of ξ that each transition drops
        dropped = jax.random.normal(error_key, (len(filter_steps.moves), q, n), dtype)
        first, rows = jnp.zeros((), dtype), (filter_steps, None, None, dropped)

    def step(after: SmoothingCumulants, row: _SampledRow) -> tuple[SmoothingCumulants, Array]:
        filter_step, error, simulated, dropped = row
        change = smoother.corrections(filter_step.filtered, after) + (0 if error is None else error)
        moved = smoother.before_update(after, filter_step, weights, simulated)
        before = smoother.before_transition(moved, filter_step, dropped)
        return before, filter_step.filtered.mean[:, None] + change

    cumulants, paths = lax.scan(step, cumulants, rows, reverse=True)
    return start.mean[:, None] + first + smoother.corrections(start, cumulants), paths
