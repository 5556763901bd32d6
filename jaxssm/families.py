"""Laws of an observation given its signal, for `FamilyObservation`.

A family's parameters are coefficients: a number, one value for each series (p,), or a function of `(t, u)`,
which is how exposures and trial counts come from `inputs`.

>>> deaths = ssm.families.Poisson(exposure=lambda t, u: u["population"])
"""

import abc
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, PRNGKeyArray

from ._model.coefficients import Coefficient, Function, as_vector, is_traced, read_coefficient
from ._numerics import counting
from ._numerics.modules import altered

__all__ = [
    "AbstractFamily",
    "Bernoulli",
    "Binomial",
    "Gamma",
    "NegativeBinomial",
    "Poisson",
    "SkewT",
    "StudentT",
    "Volatility",
]


class AbstractFamily(eqx.Module):
    """Subclass this to add a family. Only `log_prob` is required, and it is differentiated automatically.

    Every method works cell by cell, by broadcasting: `y` and `signal` are (p,). Fields are the parameters;
    one that is a function of `(t, u)` has been replaced by its value before any method is called.

    Attributes:
        signals: how many signals each series takes. With k > 1, `signal` is (p, k).
        discrete: whether observations are whole numbers.
        log_concave: a promise that `log_prob` is concave in the signal, which makes `Laplace` quicker.
        estimated: the names of the positive parameters that ready models estimate.
        support: what `allows` accepts, in words.

    >>> class Exponential(ssm.families.AbstractFamily):
    ...     def log_prob(self, y, signal):
    ...         return -signal - y * jnp.exp(-signal)
    """

    signals: ClassVar[int] = 1
    discrete: ClassVar[bool] = False
    log_concave: ClassVar[bool] = False
    estimated: ClassVar[tuple[str, ...]] = ()
    support: ClassVar[str] = "values that the family allows"

    @abc.abstractmethod
    def log_prob(self, y: Array, signal: Array) -> Array:
        """The log density of each cell, with every constant. `y` is never NaN."""

    def draw(self, key: PRNGKeyArray, signal: Array) -> Array:
        """One observation for each cell. Simulation and forecasts need it."""
        raise TypeError(
            "Simulating and forecasting need a family that can draw observations: subclass "
            "ssm.families.AbstractFamily, and give it a method draw(key, signal)."
        )

    def moments(self, signal: Array) -> tuple[Array, Array] | None:
        """The mean and variance of each cell. Fitted and predicted values need them."""
        return None

    def cdf(self, y: Array, signal: Array) -> Array | None:
        """The probability of at most `y`. Residuals need it."""
        return None

    def guess(self, y: Array) -> Array | None:
        """A finite signal that suits `y`, from which the search for a mode starts."""
        return None

    def allows(self, y: Any) -> Any:
        """Whether each cell is possible. Use only operators, since `y` may be a NumPy or a JAX array."""
        return y == y

    def at(self, t: Array, u: Any, p: int) -> "AbstractFamily":
        """The family at one step, with its parameters as arrays in the precision of `t`."""

        def value(path: Any, leaf: Any) -> Any:
            if callable(leaf):
                return as_vector(jnp.asarray(leaf(t, u), t.dtype), p, self._name(path))
            is_real = isinstance(leaf, float) or eqx.is_inexact_array(leaf)
            return jnp.asarray(leaf, t.dtype) if is_real else leaf

        return jax.tree.map_with_path(value, self, is_leaf=callable)

    def _name(self, path: Any) -> str:
        return f"{type(self).__name__}'s {jax.tree_util.keystr(path, simple=True, separator='.')}"


def _read(value: Coefficient, name: str, *, least: str | None = "positive") -> Any:
    value = read_coefficient(value, name, 1)
    if isinstance(value, Function) or is_traced(value):
        return value
    host = np.asarray(value)
    if least is not None and (host <= 0 if least == "positive" else host < 0).any():
        raise ValueError(f"{name} must be {least}, but got {value}.")
    return value if host.dtype.kind == "f" else float(host) if host.ndim == 0 else host.astype(float)


class _AbstractCount(AbstractFamily):
    discrete: ClassVar[bool] = True
    log_concave: ClassVar[bool] = True
    support: ClassVar[str] = "whole numbers from 0 up"

    def allows(self, y: Any) -> Any:
        return (y >= 0) & (y % 1 == 0)


class _AbstractRate(_AbstractCount):
    exposure: Any

    def _log_mean(self, signal: Array) -> Array:
        return signal + jnp.log(self.exposure)

    def guess(self, y: Array) -> Array:
        return jnp.log(y + 0.5) - counting.log_or_zero(self.exposure)


class Poisson(_AbstractRate):
    """Counts with mean `exposure * exp(signal)`.

    >>> family = ssm.families.Poisson()
    """

    def __init__(self, exposure: Coefficient = 1.0):
        self.exposure = _read(exposure, "Poisson's exposure", least="zero or more")

    def log_prob(self, y: Array, signal: Array) -> Array:
        return counting.poisson(y, self._log_mean(signal))

    def draw(self, key: PRNGKeyArray, signal: Array) -> Array:
        return counting.draw_poisson(key, jnp.exp(self._log_mean(signal)))

    def moments(self, signal: Array) -> tuple[Array, Array]:
        mean = jnp.exp(self._log_mean(signal))
        return mean, mean

    def cdf(self, y: Array, signal: Array) -> Array:
        return special.gammaincc(y + 1, jnp.exp(self._log_mean(signal)))


class NegativeBinomial(_AbstractRate):
    """Counts with mean μ = `exposure * exp(signal)` and variance μ + μ² / `size`.

    >>> family = ssm.families.NegativeBinomial(size=5.0)
    """

    size: Any
    estimated: ClassVar[tuple[str, ...]] = ("size",)

    def __init__(self, size: Coefficient = 10.0, exposure: Coefficient = 1.0):
        self.size = _read(size, "NegativeBinomial's size")
        self.exposure = _read(exposure, "NegativeBinomial's exposure", least="zero or more")

    def log_prob(self, y: Array, signal: Array) -> Array:
        return counting.negative_binomial(y, self._log_mean(signal), self.size)

    def draw(self, key: PRNGKeyArray, signal: Array) -> Array:
        rate_key, count_key = jax.random.split(key)
        factor = jax.random.gamma(rate_key, self.size, signal.shape, signal.dtype) / self.size
        return counting.draw_poisson(count_key, factor * jnp.exp(self._log_mean(signal)))

    def moments(self, signal: Array) -> tuple[Array, Array]:
        mean = jnp.exp(self._log_mean(signal))
        return mean, mean + mean**2 / self.size

    def cdf(self, y: Array, signal: Array) -> Array:
        # Beyond this size the law is Poisson's to within the rounding of the incomplete beta function.
        size = jnp.minimum(self.size, jnp.finfo(signal.dtype).eps ** -0.5 * (1 + y))
        return special.betainc(size, y + 1, jax.nn.sigmoid(jnp.log(size) - self._log_mean(signal)))


class _AbstractTrials(_AbstractCount):
    trials: eqx.AbstractVar[Any]

    def log_prob(self, y: Array, signal: Array) -> Array:
        return counting.binomial(y, signal, jnp.asarray(self.trials, signal.dtype))

    def moments(self, signal: Array) -> tuple[Array, Array]:
        mean = self.trials * jax.nn.sigmoid(signal)
        return mean, mean * jax.nn.sigmoid(-signal)

    def guess(self, y: Array) -> Array:
        return jnp.log(y + 0.5) - jnp.log(jnp.maximum(self.trials - y, 0) + 0.5)

    def allows(self, y: Any) -> Any:
        return super().allows(y) & (y <= self.trials) & (self.trials % 1 == 0)


class Binomial(_AbstractTrials):
    """Successes in `trials`, each with probability `sigmoid(signal)`.

    >>> family = ssm.families.Binomial(trials=lambda t, u: u["tested"])
    """

    trials: Any
    support: ClassVar[str] = "whole numbers from 0 to a whole number of trials"

    def __init__(self, trials: Coefficient):
        self.trials = _read(trials, "Binomial's trials", least="zero or more")

    def draw(self, key: PRNGKeyArray, signal: Array) -> Array:
        return jax.random.binomial(key, self.trials, jax.nn.sigmoid(signal), dtype=signal.dtype)

    def cdf(self, y: Array, signal: Array) -> Array:
        below = special.betainc(jnp.maximum(self.trials - y, 1), y + 1, jax.nn.sigmoid(-signal))
        return jnp.where(y < self.trials, below, 1)


class Bernoulli(_AbstractTrials):
    """One with probability `sigmoid(signal)`, and otherwise zero.

    >>> family = ssm.families.Bernoulli()
    """

    trials: ClassVar[float] = 1.0  # type: ignore[misc]
    support: ClassVar[str] = "only 0 and 1"

    def log_prob(self, y: Array, signal: Array) -> Array:
        return jax.nn.log_sigmoid((2 * y - 1) * signal)

    def draw(self, key: PRNGKeyArray, signal: Array) -> Array:
        return jax.random.bernoulli(key, jax.nn.sigmoid(signal)).astype(signal.dtype)

    def cdf(self, y: Array, signal: Array) -> Array:
        return jnp.where(y < 1, jax.nn.sigmoid(-signal), 1)


class Gamma(AbstractFamily):
    """Positive values with mean μ = `exp(signal)` and variance μ² / `shape`.

    >>> family = ssm.families.Gamma(shape=2.0)
    """

    shape: Any
    estimated: ClassVar[tuple[str, ...]] = ("shape",)
    log_concave: ClassVar[bool] = True
    support: ClassVar[str] = "positive numbers"

    def __init__(self, shape: Coefficient = 1.0):
        self.shape = _read(shape, "Gamma's shape")

    def log_prob(self, y: Array, signal: Array) -> Array:
        excess = jnp.log(y) - signal
        constant = jnp.log(self.shape / y) - counting.factorial_rest(self.shape)
        return self.shape * (excess - jnp.expm1(excess)) + constant

    def draw(self, key: PRNGKeyArray, signal: Array) -> Array:
        return jnp.exp(signal) * jax.random.gamma(key, self.shape, signal.shape, signal.dtype) / self.shape

    def moments(self, signal: Array) -> tuple[Array, Array]:
        return jnp.exp(signal), jnp.exp(2 * signal) / self.shape

    def cdf(self, y: Array, signal: Array) -> Array:
        return special.gammainc(self.shape, self.shape * y * jnp.exp(-signal))

    def guess(self, y: Array) -> Array:
        return jnp.log(y)

    def allows(self, y: Any) -> Any:
        return y > 0


class StudentT(AbstractFamily):
    """`signal + scale * t`, where t has `df` degrees of freedom: noise with outliers.

    >>> family = ssm.families.StudentT(df=4.0, scale=0.5)
    """

    df: Any
    scale: Any
    estimated: ClassVar[tuple[str, ...]] = ("df", "scale")

    def __init__(self, df: Coefficient = 5.0, scale: Coefficient = 1.0):
        self.df, self.scale = _read(df, "StudentT's df"), _read(scale, "StudentT's scale")

    def log_prob(self, y: Array, signal: Array) -> Array:
        half, rest = self.df / 2, counting.factorial_rest
        constant = rest(half + 0.5) - rest(half) + (half - 0.5) * jnp.log1p(1 / self.df)
        constant -= 0.5 * math.log(2 * math.pi * math.e) + jnp.log(self.scale)
        return constant - (half + 0.5) * jnp.log1p(((y - signal) / self.scale) ** 2 / self.df)

    def draw(self, key: PRNGKeyArray, signal: Array) -> Array:
        return signal + self.scale * jax.random.t(key, self.df, signal.shape, signal.dtype)

    def moments(self, signal: Array) -> tuple[Array, Array]:
        """The centre, which is the mean if `df` > 1, and the variance, which is infinite unless `df` > 2."""
        ratio = jnp.where(self.df > 2, self.df / jnp.where(self.df > 2, self.df - 2, 1), jnp.inf)
        return signal, jnp.broadcast_to(self.scale**2 * ratio, signal.shape)

    def cdf(self, y: Array, signal: Array) -> Array:
        z, df = (y - signal) / self.scale, jnp.minimum(self.df, jnp.finfo(signal.dtype).eps ** -0.5)
        tail = 0.5 * special.betainc(df / 2, 0.5, df / (df + z**2))
        return jnp.where(z < 0, tail, 1 - tail)

    def guess(self, y: Array) -> Array:
        return y


class Volatility(AbstractFamily):
    """Normal values with this `mean` and the variance `exp(signal)`.

    >>> family = ssm.families.Volatility()
    """

    mean: Any
    log_concave: ClassVar[bool] = True

    def __init__(self, mean: Coefficient = 0.0):
        self.mean = _read(mean, "Volatility's mean", least=None)

    def log_prob(self, y: Array, signal: Array) -> Array:
        return -0.5 * (math.log(2 * math.pi) + signal + (y - self.mean) ** 2 * jnp.exp(-signal))

    def draw(self, key: PRNGKeyArray, signal: Array) -> Array:
        return self.mean + jnp.exp(signal / 2) * jax.random.normal(key, signal.shape, signal.dtype)

    def moments(self, signal: Array) -> tuple[Array, Array]:
        return jnp.broadcast_to(self.mean, signal.shape), jnp.exp(signal)

    def cdf(self, y: Array, signal: Array) -> Array:
        return special.ndtr((y - self.mean) * jnp.exp(-signal / 2))


class SkewT(AbstractFamily):
    """Fernandez and Steel's skewed t. Its four signals are the mode, the log scale, a skew a and the log df.

    A t law is stretched by exp(a) above the mode and by exp(-a) below it, so that tanh(a) is the probability
    above the mode less that below. `signal` is (..., 4), and `y` broadcasts against the rest of its shape.

    >>> round(float(ssm.families.SkewT().cdf(0.0, jnp.array([0.0, 0.0, np.arctanh(0.2), 1.0]))), 3)
    0.4
    """

    signals: ClassVar[int] = 4

    def _parts(self, signal: Array) -> tuple[Array, Array, Array, StudentT]:
        if jnp.shape(signal)[-1:] != (4,):
            raise ValueError(f"SkewT takes four signals on the last axis, but got shape {jnp.shape(signal)}.")
        mode, log_scale, skew, log_df = jnp.moveaxis(signal, -1, 0)
        return mode, log_scale, skew, altered(StudentT(), df=jnp.exp(log_df))

    def log_prob(self, y: Array, signal: Array) -> Array:
        mode, log_scale, skew, t = self._parts(signal)
        z = (y - mode) * jnp.where(y < mode, jnp.exp(skew - log_scale), jnp.exp(-skew - log_scale))
        return t.log_prob(z, jnp.zeros_like(mode)) - log_scale + math.log(2) - jnp.logaddexp(skew, -skew)

    def draw(self, key: PRNGKeyArray, signal: Array) -> Array:
        (mode, log_scale, skew, t), (side_key, size_key) = self._parts(signal), jax.random.split(key)
        side = jnp.where(jax.random.bernoulli(side_key, jax.nn.sigmoid(2 * skew)), 1, -1)
        size = jnp.abs(t.draw(size_key, jnp.zeros_like(mode)))
        return mode + side * jnp.exp(log_scale + side * skew) * size

    def moments(self, signal: Array) -> tuple[Array, Array]:
        """The mean, or the mode where df <= 1 leaves none; and the variance, infinite unless df > 2."""
        mode, log_scale, skew, t = self._parts(signal)
        zero = jnp.zeros_like(mode)
        ratio = jnp.where(t.df > 1, 2 * t.df / jnp.where(t.df > 1, t.df - 1, 1), 0)
        size = ratio * jnp.exp(t.log_prob(zero, zero))  # the mean of |t|
        shift, square = 2 * jnp.sinh(skew) * size, (2 * jnp.cosh(2 * skew) - 1) * t.moments(zero)[1]
        return mode + jnp.exp(log_scale) * shift, jnp.exp(2 * log_scale) * (square - shift**2)

    def cdf(self, y: Array, signal: Array) -> Array:
        mode, log_scale, skew, t = self._parts(signal)
        side = jnp.where(y < mode, -1, 1)
        z = jnp.abs(y - mode) * jnp.exp(-log_scale - side * skew)
        tail = 2 * jax.nn.sigmoid(2 * side * skew) * t.cdf(-z, jnp.zeros_like(mode))
        return jnp.where(y < mode, tail, 1 - tail)

    def quantile(self, probability: Array, signal: Array) -> Array:
        """The inverse of `cdf`, by bisection, so it has no derivative. NaN unless 0 < probability < 1."""
        mode, log_scale, _, _ = self._parts(signal)
        value = lambda x: mode + jnp.exp(log_scale) * jnp.sinh(x)
        halve = lambda k, x: x + 0.5**k * jnp.where(self.cdf(value(x), signal) < probability, 40, -40)
        x = jax.lax.fori_loop(0, 60, halve, jnp.zeros_like(mode * probability))
        return jnp.where((probability > 0) & (probability < 1), value(x), jnp.nan)
