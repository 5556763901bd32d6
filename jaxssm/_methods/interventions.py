"""Auxiliary residuals: the evidence for an outlier in each cell, and for a shift of each state at each row.

The log-likelihood of a linear Gaussian model is quadratic in the size δ of an intervention. With the score s and the
information I at δ = 0, the estimate is s / I, and s / √I is standard normal if there is none. The score is the
derivative by an offset. The derivative by the variance at the same place is (s² - I) / 2, so one gradient gives them
all, even where that variance is zero. A shift of a series' level is one of an added state, which is otherwise zero.

A family's model is replaced by its Laplace approximation. That is poor for one cell, whose evidence is instead the tail
probability of its value given all the others.

Harvey and Koopman (1992), Diagnostic checking of unobserved-components time series models, Journal of Business and
    Economic Statistics 10, 377-389.
de Jong and Penzer (1998), Diagnosing shocks in time series, Journal of the American Statistical Association 93,
    796-806. doi:10.1080/01621459.1998.10473731
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from .._jax.pytrees import altered
from .._model.coefficients import Function, value_of
from .._model.family import FamilyObservation, filled
from .._model.initial import AbstractGaussianInitial, Diffuse
from .._model.linear import LinearDynamics, LinearObservation
from .._model.model import Model, first_step
from .._numerics import linalg
from .._numerics.steps import Steps
from ..families import AbstractFamily
from ..families._base import atom, recorded
from . import response
from .base import Data
from .gaussian.kalman import Kalman, as_linear_model
from .laplace.approximation import Approximation, approximate
from .laplace.method import Laplace
from .quantiles import distribution_at


class Evidence(NamedTuple):
    """Columns are the p cells, the p levels and the m states. `matrices` and `loadings` trace a shift's effect."""

    score: Float[Array, "T k"]
    information: Float[Array, "T k"]
    matrices: Float[Array, "T m m"]
    variances: Float[Array, "T m"]  # of the states' noise
    loadings: Float[Array, "T p m"]
    cells: tuple[Array, Array] | None  # for a family, each cell's normal score and its excess over its mean


def with_shifted_signal(model: Model, steps: Steps, shift: Float[Array, "T p"]) -> Model:
    own = model.observation.offset  # type: ignore[attr-defined]
    offset = lambda t, u: value_of(own, t, u) + shift[jnp.searchsorted(steps.times, t, method="compare_all")]
    return altered(model, observation=altered(model.observation, offset=Function(offset)))


def shifted_log_likelihood(_: None, model: Model, data: Data, shift: Float[Array, "T p"]) -> Array:
    """For a family, by Laplace's method."""
    total, status = Laplace().log_likelihood(with_shifted_signal(model, data.steps, shift), data)
    return jnp.where(status.failed, -jnp.inf, total)


def evidence(_: None, model: Model, data: Data, shift: Float[Array, "T p"]) -> Evidence:
    """Given the interventions so far, which `shift` the signal."""
    cells = None
    if isinstance(model.observation, FamilyObservation):
        approximation = approximate(with_shifted_signal(model, data.steps, shift), data)
        cells, (model, data) = _cells_given_the_rest(approximation), approximation.gaussian()
    else:
        data = data._replace(y=data.y - shift)
    linear, observation = as_linear_model(model, data)
    (length, p), m = data.y.shape, len(linear.start.mean)
    whole = lambda entries, _: (entries.matrix, entries.offset, linalg.as_matrix(entries.cov))
    moves, reads = (table.map(whole, data.steps.times) for table in (linear.dynamics, observation))
    assert isinstance(model.initial, AbstractGaussianInitial)
    start = model.initial.law(model.dynamics, m, *first_step(data.steps))
    levels_first = lambda x, axes: jnp.pad(x, [(0, 0)] * (x.ndim - axes) + [(p, 0)] * axes)
    held = np.diag(np.arange(p + m) < p).astype(data.y.dtype)
    identities = jnp.broadcast_to(jnp.eye(p, dtype=data.y.dtype), (length, p, p))
    augmented = Model(
        Diffuse(
            levels_first(start.mean, 1), levels_first(start.cov, 2), np.append(np.zeros(p, bool), start.flat)
        ),
        LinearDynamics(lambda t, u: u[0], lambda t, u: u[2], lambda t, u: u[1]),
        LinearObservation(lambda t, u: u[3], lambda t, u: u[5], lambda t, u: u[4]),
    )

    def log_likelihood(offsets: Array, variances: Array) -> Array:
        added = jax.vmap(linalg.as_matrix)
        inputs = (
            levels_first(moves[0], 2) + held,
            levels_first(moves[1], 1) + offsets[:, p:],
            levels_first(moves[2], 2) + added(variances[:, p:]),
            jnp.concatenate([identities, reads[0]], axis=-1),
            reads[1] + offsets[:, :p],
            reads[2] + added(variances[:, :p]),
        )
        gaps = jnp.ones_like(data.steps.gaps).at[0].set(linear.moves[0])
        return Kalman().log_likelihood(augmented, Data(data.y, Steps(jnp.cumsum(gaps), gaps, inputs)))[0]

    zeros = jnp.zeros((length, 2 * p + m), data.y.dtype)
    score, by_variance = jax.grad(log_likelihood, (0, 1))(zeros, zeros)
    variances = jax.vmap(linalg.diagonal)(moves[2])
    return Evidence(score, score**2 - 2 * by_variance, moves[0], variances, reads[0], cells)


def _cells_given_the_rest(approximation: Approximation) -> tuple[Array, Array]:
    """The signal's law without the cell's own quadratic gives the cell a law, in whose tail it may lie."""
    problem, (point, gradient, weight) = approximation.problem, approximation.quadratic
    smoothed = Kalman().smooth(*approximation.gaussian()).fitted.variance
    usable = jnp.isfinite(smoothed) & (weight * smoothed < 1 - 1e-6)
    variance = linalg.divide(smoothed, 1 - weight * smoothed, usable)

    def of_row(family: AbstractFamily, y: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        value = recorded(family, filled(y))
        if jax.eval_shape(lambda: family.cdf(value, mean)) is None:
            raise TypeError(f"`breaks` needs a family with a `cdf`, which {type(family).__name__} lacks.")
        at_most, density = distribution_at(family, mean, linalg.sqrt(variance, variance > 0), value)
        at_least, eps = 1 - at_most + atom(family, value, jnp.log(density)), linalg.epsilon(y)
        score = ndtri(jnp.clip(at_most, eps, 0.5)) - ndtri(jnp.clip(at_least, eps, 0.5))
        return score, value - response.predicted(family, mean, variance)[0]

    scores, sizes = problem.each_step(of_row, problem.data.y, point - gradient * variance, variance)
    return jnp.where(usable & ~jnp.isnan(problem.data.y), scores, jnp.nan), sizes
