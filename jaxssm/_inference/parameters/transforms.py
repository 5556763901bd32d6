"""Parameter declarations: a start, a support, perhaps a prior, and a bijection from unconstrained coordinates x.

    real            θ = x
    positive        θ = exp(x)
    interval        θ = low + (high - low) / (1 + exp(-x))
    covariance      θ = L L', with L lower triangular and its diagonal on the log scale (log-Cholesky)
    simplex         stick breaking: θ_j = z_j (1 - z_1) ... (1 - z_{j-1}), with z_j = 1 / (1 + exp(-x_j)) and z_k = 1
    stationary AR   partial autocorrelations r_k = tanh(x_k), and then the Durbin-Levinson recursion
                    φ[k, k] = r_k,  φ[k, j] = φ[k - 1, j] - r_k φ[k - 1, k - j]

Starts and bounds are array leaves, so new values never recompile anything. What runs on the host (checks, the
inverse map, intervals) is NumPy, because every eager JAX operation would be compiled on its own.

Monahan (1984), A note on enforcing stationarity in autoregressive-moving average models, Biometrika 71, 403-404.
"""

import abc
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxssm._inference.parameters.priors import Prior, summed_log_prior
from jaxssm._objects import Described, brief, call_text
from jaxssm._types import AnyArray

Bounds = tuple[np.ndarray, np.ndarray]

ROUNDED_SUM = 0.0101  # how far from one shares may sum, as 0.33 three times does


class Parameter(Described):
    """A declared parameter. `start` is on the natural scale, and gives the shape."""

    start: np.ndarray
    prior: Prior | None

    __getattribute__ = (
        object.__getattribute__
    )  # skip Equinox's slow wrapping of each bound method in a Module

    def __repr__(self) -> str:
        given = {name: vars(self).get(name) for name in ("low", "high", "prior")}
        arguments = {name: brief(value) for name, value in given.items() if value is not None}
        name = "stationary_ar" if isinstance(self, StationaryAR) else type(self).__name__.lower()
        return call_text(name, {"": brief(self.start)} | arguments)

    @property
    def size(self) -> int:
        """The number of unconstrained coordinates."""
        return self.start.size

    @abc.abstractmethod
    def constrain(self, free: Float[Array, " size"]) -> tuple[Array, ArrayLike]:
        """The natural value, and the log determinant of the map's Jacobian."""

    @abc.abstractmethod
    def unconstrain(self, value: np.ndarray) -> np.ndarray:
        """The inverse of `constrain`, on the host. Outside the support it is not finite."""

    @abc.abstractmethod
    def support(self) -> str:
        """The support in words, to follow "must be"."""

    @abc.abstractmethod
    def interval(self, value: np.ndarray, half_width: np.ndarray) -> Bounds:
        """A Wald interval, formed on the log or logit scale where that keeps it inside the support."""

    def logarithmic(self) -> np.ndarray:
        """Which coordinates are on a log, logit or atanh scale: unitless, with the support's edges at infinity."""
        return np.ones(self.size, bool)

    @property
    def separable(self) -> bool:
        """Whether each entry of the value is an increasing function of one coordinate of its own."""
        return self.size == 1 or isinstance(self, Real | Positive | Interval)

    def distinct(self) -> np.ndarray:
        """Which entries of the value are not copies of others."""
        return np.ones(self.start.shape, bool)

    def constant(self) -> np.ndarray:
        """Which entries of the value depend on no coordinate."""
        return np.zeros(self.start.shape, bool)

    def at_edge(self, value: np.ndarray) -> np.ndarray:
        """Which entries of values (..., *shape) lie on an edge that no logarithmic coordinate leads to."""
        return np.zeros(value.shape, bool)

    def negligible_derivative(self, value: np.ndarray) -> np.ndarray:
        """For values (..., *shape), the largest derivative along a boundary direction that flags no entry."""
        return np.zeros(value.shape)

    def unbound(self) -> "Parameter":
        """The declaration that release 0.1.0 made in place of this one."""
        return self

    def log_prior(self, value: Array) -> ArrayLike:
        if self.prior is None:
            return 0.0
        return summed_log_prior(self.prior, value)


class Real(Parameter):
    def constrain(self, free: Array) -> tuple[Array, ArrayLike]:
        return free.reshape(self.start.shape), 0.0

    def unconstrain(self, value: np.ndarray) -> np.ndarray:
        return value.ravel()

    def support(self) -> str:
        return "finite"

    def interval(self, value: np.ndarray, half_width: np.ndarray) -> Bounds:
        return value - half_width, value + half_width

    def logarithmic(self) -> np.ndarray:
        return np.zeros(self.size, bool)


class Positive(Parameter):
    def constrain(self, free: Array) -> tuple[Array, ArrayLike]:
        return jnp.exp(free).reshape(self.start.shape), free.sum()

    def unconstrain(self, value: np.ndarray) -> np.ndarray:
        return np.log(value).ravel()

    def support(self) -> str:
        return "positive and finite"

    def interval(self, value: np.ndarray, half_width: np.ndarray) -> Bounds:
        return _log_interval(value, half_width)


class Interval(Parameter):
    low: np.ndarray
    high: np.ndarray

    def constrain(self, free: Array) -> tuple[Array, ArrayLike]:
        value, log_derivatives = self.logistic(free.reshape(self.start.shape), self.low, self.high)
        return value, log_derivatives.sum()

    @staticmethod
    def logistic(free: Array, low: AnyArray, high: AnyArray) -> tuple[Array, Array]:
        """The value of each entry, and the log of its derivative."""
        width = high - low
        # Measuring from the nearer end keeps the derivative from rounding to zero near that end.
        value = jnp.where(free < 0, low + width * jax.nn.sigmoid(free), high - width * jax.nn.sigmoid(-free))
        return value, jnp.log(width) + jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free)

    def unconstrain(self, value: np.ndarray) -> np.ndarray:
        return (np.log(value - self.low) - np.log(self.high - value)).ravel()

    def support(self) -> str:
        return f"strictly between {self.low} and {self.high}"

    def interval(self, value: np.ndarray, half_width: np.ndarray) -> Bounds:
        return logit_interval(value, half_width, self.low, self.high)


class Covariance(Parameter):
    """The coordinates are the lower triangle of a Cholesky factor, with logs on the diagonal.

    Each row is in units of its starting standard deviation.
    """

    @property
    def size(self) -> int:
        return math.comb(len(self.start) + 1, 2)

    def constrain(self, free: Array) -> tuple[Array, ArrayLike]:
        n = len(self.start)
        position = np.zeros((n, n), int)
        position[np.tril_indices(n)] = np.arange(self.size)
        units, log_diagonal = jnp.sqrt(jnp.diag(self.start)), free[np.diag(position)]
        factor = units[:, None] * (jnp.tril(free[position], -1) + jnp.diag(jnp.exp(log_diagonal)))
        log_det = jnp.sum(math.log(2) + (n + 1 - np.arange(n)) * log_diagonal + (n + 1) * jnp.log(units))
        return factor @ factor.T, log_det

    def unconstrain(self, value: np.ndarray) -> np.ndarray:
        units = np.sqrt(np.diag(self.start))
        scaled = value / np.outer(units, units)
        try:
            factor = np.linalg.cholesky(scaled)
        except np.linalg.LinAlgError:
            return np.full(self.size, np.nan)
        symmetric = np.allclose(scaled, scaled.T, rtol=1e-6, atol=1e-6)
        np.fill_diagonal(factor, np.log(np.diag(factor)) if symmetric else np.nan)
        return factor[np.tril_indices(len(factor))]

    def support(self) -> str:
        return "symmetric and positive definite"

    def interval(self, value: np.ndarray, half_width: np.ndarray) -> Bounds:
        variances, (lower, upper) = np.eye(len(self.start), dtype=bool), _log_interval(value, half_width)
        return np.where(variances, lower, value - half_width), np.where(variances, upper, value + half_width)

    def logarithmic(self) -> np.ndarray:
        return np.equal(*np.tril_indices(len(self.start)))

    def distinct(self) -> np.ndarray:
        return np.tri(len(self.start), dtype=bool)


class StationaryAR(Parameter):
    """The coordinates are the inverse tanh of the partial autocorrelations; lags run along the last axis."""

    def constrain(self, free: Array) -> tuple[Array, ArrayLike]:
        free = free.reshape(self.start.shape or (1,))
        partial = jnp.tanh(free)
        coefficients = partial[..., :1]
        for lag in range(1, free.shape[-1]):  # the Durbin-Levinson recursion
            last = partial[..., lag : lag + 1]
            coefficients = jnp.concatenate([coefficients - last * coefficients[..., ::-1], last], axis=-1)
        # Lag k multiplies the determinant by (1 - r)^(k // 2) (1 + r)^((k - 1) // 2), and tanh by 1 - r^2.
        lags = np.arange(1, free.shape[-1] + 1)
        log_minus, log_plus = (math.log(2) + jax.nn.log_sigmoid(sign * 2 * free) for sign in (-1, 1))
        log_det = jnp.sum((lags // 2 + 1) * log_minus + ((lags - 1) // 2 + 1) * log_plus)
        return coefficients.reshape(self.start.shape), log_det

    def unconstrain(self, value: np.ndarray) -> np.ndarray:
        partial = np.array(value, ndmin=1)
        for lag in range(partial.shape[-1] - 1, 0, -1):
            last, earlier = partial[..., lag : lag + 1], partial[..., :lag]
            partial[..., :lag] = (earlier + last * earlier[..., ::-1]) / (1 - last**2)
        return np.arctanh(partial).ravel()

    def support(self) -> str:
        return "the coefficients of a stationary autoregression"

    def interval(self, value: np.ndarray, half_width: np.ndarray) -> Bounds:
        order = self.start.shape[-1] if self.start.ndim else 1
        largest = np.reshape([math.comb(order, lag + 1) for lag in range(order)], self.start.shape[-1:])
        return logit_interval(value, half_width, -largest, largest)


class Simplex(Parameter):
    """Each coordinate is the logit of a share, out of what the earlier shares leave.

    So a share that goes to zero takes one coordinate to infinity, and leaves the others finite.
    """

    @property
    def size(self) -> int:
        return self.start[..., 1:].size

    @property
    def separable(self) -> bool:
        return False

    def log_shares(self, free: Array) -> Array:
        free = free.reshape(self.start[..., 1:].shape)
        zero = jnp.zeros_like(free[..., :1])
        log_left = jnp.concatenate([zero, jnp.cumsum(jax.nn.log_sigmoid(-free), axis=-1)], axis=-1)
        return log_left + jnp.concatenate([jax.nn.log_sigmoid(free), zero], axis=-1)

    def logit(self, free: Array, at: tuple[int, ...]) -> Array:
        """That of one share, which is finite even where the share rounds to zero or one."""
        row = self.log_shares(free)[at[:-1]]
        return row[at[-1]] - jax.nn.logsumexp(jnp.delete(row, at[-1]))

    def constrain(self, free: Array) -> tuple[Array, ArrayLike]:
        log_shares = self.log_shares(free)
        # The Jacobian of all shares but the last is triangular, and its determinant is the product of all shares.
        return jnp.exp(log_shares), log_shares.sum()

    def unconstrain(self, value: np.ndarray) -> np.ndarray:
        onward = np.cumsum(value[..., ::-1], axis=-1)[..., ::-1]
        inside = (abs(onward[..., :1] - 1) < ROUNDED_SUM) & (value[..., -1:] > 0)
        return np.where(inside, np.log(value[..., :-1]) - np.log(onward[..., 1:]), np.nan).ravel()

    def support(self) -> str:
        return "positive, and sum to one along its last axis"

    def interval(self, value: np.ndarray, half_width: np.ndarray) -> Bounds:
        return logit_interval(value, half_width, np.zeros(()), np.ones(()))

    def negligible_derivative(self, value: np.ndarray) -> np.ndarray:
        # A vanishing share changes its own logit at the rate 1, and those of the others at about its size.
        return 0.05 * value * (1 - value)


class Fixed(Parameter):
    @property
    def size(self) -> int:
        return 0

    def constrain(self, free: Array) -> tuple[Array, ArrayLike]:
        return jnp.asarray(self.start), 0.0

    def unconstrain(self, value: np.ndarray) -> np.ndarray:
        return np.zeros(0)

    def support(self) -> str:
        return "a number"

    def interval(self, value: np.ndarray, half_width: np.ndarray) -> Bounds:
        return value, value


def _log_interval(value: np.ndarray, half_width: np.ndarray) -> Bounds:
    return value * np.exp(-half_width / value), value * np.exp(half_width / value)


def logit_interval(value: np.ndarray, half_width: np.ndarray, low: np.ndarray, high: np.ndarray) -> Bounds:
    odds = (value - low) / (high - value)
    factor = np.exp(half_width * (high - low) / ((value - low) * (high - value)))
    return high - (high - low) / (1 + odds / factor), high - (high - low) / (1 + odds * factor)
