"""Gaussian laws for the first state."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .._numerics import exponential, linalg, lyapunov
from .._numerics.status import Code, code_if
from .base import AbstractDynamics, AbstractInitial, GaussianStart
from .coefficients import as_cov, as_vector, read_constant, read_cov, read_mask, value_of
from .linear import AbstractLinearDynamics, draw_normal


class AbstractGaussianInitial(AbstractInitial):
    @abc.abstractmethod
    def law(self, dynamics: AbstractDynamics, m: int, t: Array, u: Any) -> GaussianStart:
        """The law in its full shapes, given the first step's time and inputs."""

    def draw(self, key: PRNGKeyArray, dynamics: AbstractDynamics, m: int, t: Array, u: Any) -> Array:
        """Draw one state. A flat component has no law to draw from, and starts at its mean."""
        law = self.law(dynamics, m, t, u)
        return jnp.where(law.code == 0, draw_normal(key, law.mean, law.cov), jnp.nan)


def _read_moments(name: str, mean: Any, cov: Any) -> tuple[Any, Any]:
    cov = read_constant(cov, f"{name}'s cov", 2)
    return read_constant(mean, f"{name}'s mean", 1), read_cov(cov, f"{name}'s cov")


def _sizes(part: Any, *fields: str) -> dict[str, int]:
    shapes = {field: np.shape(getattr(part, field)) for field in fields}
    return {f"{type(part).__name__}'s {field}": shape[0] for field, shape in shapes.items() if shape}


def _given_law(part: Any, flat: Any, m: int, t: Array) -> GaussianStart:
    name = type(part).__name__
    mean = as_vector(value_of(part.mean, t, None), m, f"{name}'s mean")
    cov = as_cov(value_of(part.cov, t, None), m, f"{name}'s cov")
    code = code_if(~linalg.is_covariance(cov), Code.INVALID_COVARIANCE)
    flat = np.broadcast_to(flat, m)
    return GaussianStart(mean, jnp.where(np.outer(~flat, ~flat), linalg.as_matrix(cov), 0), flat, code)


class Normal(AbstractGaussianInitial):
    """A normal start. `mean` is a number or (m,); `cov` a number, (m,) or (m, m), and 0 for a known start.

    >>> start = ssm.Normal([0.0, 0.0], cov=[10.0, 1.0])
    """

    mean: Any
    cov: Any

    def __init__(self, mean: ArrayLike | list, cov: ArrayLike | list):
        self.mean, self.cov = _read_moments("Normal", mean, cov)

    def _state_sizes(self, t: Array, u: Any) -> dict[str, int]:
        return _sizes(self, "mean", "cov")

    def law(self, dynamics: AbstractDynamics, m: int, t: Array, u: Any) -> GaussianStart:
        return _given_law(self, False, m, t)


class Diffuse(AbstractGaussianInitial):
    """A start that is exactly flat on the components in `where`, and N(mean, cov) on the others.

    `where` is True or one boolean for each state; `mean` and `cov` are as in `Normal`. On the flat components
    `cov` has no effect, and `mean` is only the first guess: where a nonlinear model is first linearised, and
    where `simulate` starts.

    >>> unknown = ssm.Diffuse(0.0)
    >>> half_known = ssm.Diffuse([0.0, 5.0], cov=[0.0, 1.0], where=[True, False])
    """

    mean: Any
    cov: Any
    where: bool | tuple[bool, ...] = eqx.field(static=True)

    def __init__(self, mean: ArrayLike | list = 0.0, cov: ArrayLike | list = 0, where: Any = True):
        self.mean, self.cov = _read_moments("Diffuse", mean, cov)
        self.where = read_mask(where, "Diffuse's where")

    def _state_sizes(self, t: Array, u: Any) -> dict[str, int]:
        return _sizes(self, "mean", "cov", "where")

    def law(self, dynamics: AbstractDynamics, m: int, t: Array, u: Any) -> GaussianStart:
        return _given_law(self, self.where, m, t)


class Stationary(AbstractGaussianInitial):
    """The stationary law of linear dynamics, with their coefficients held at those of the first step.

    `diffuse` is False or one boolean for each state, and marks the states that have no such law: they start
    exactly flat, and must not drive the others. Unstable dynamics give a log-likelihood of -inf and a status.

    >>> level_and_autoregression = ssm.Stationary(diffuse=[True, False])
    """

    diffuse: bool | tuple[bool, ...] = eqx.field(static=True)

    def __init__(self, diffuse: Any = False):
        self.diffuse = read_mask(diffuse, "Stationary's diffuse")

    def _state_sizes(self, t: Array, u: Any) -> dict[str, int]:
        return _sizes(self, "diffuse")

    def law(self, dynamics: AbstractDynamics, m: int, t: Array, u: Any) -> GaussianStart:
        assert isinstance(dynamics, AbstractLinearDynamics)  # Model has checked
        flat = np.broadcast_to(self.diffuse, m)
        if flat.all():
            return GaussianStart(jnp.zeros(m, t.dtype), jnp.zeros((m, m), t.dtype), flat, jnp.int32(0))
        matrix, offset, cov = dynamics.coefficients(t, u, m)
        driven = (jnp.where(np.outer(~flat, flat), matrix, 0) != 0).any()
        pick = np.eye(m, dtype=t.dtype)[~flat]
        block = lambda a: linalg.matmul(linalg.matmul(jnp.asarray(pick), a), jnp.asarray(pick.T))
        cov = linalg.as_matrix(cov)
        if flat.any():
            matrix, offset, cov = block(matrix), linalg.matvec(pick, offset), block(cov)
        if dynamics.continuous:
            # The law is also that of the process seen at any spacing.
            speed = lax.stop_gradient(jnp.abs(matrix).sum(1).max())
            matrix, offset, cov = exponential.discretise_one(matrix, offset, cov, 1 / speed)
        mean, cov, stable = lyapunov.stationary_moments(matrix, offset, linalg.symmetrise(cov))
        if flat.any():
            mean, cov = linalg.vecmat(mean, pick), linalg.sandwich(jnp.asarray(pick.T), cov)
        return GaussianStart(mean, cov, flat, code_if(driven | ~stable, Code.NOT_STATIONARY))
