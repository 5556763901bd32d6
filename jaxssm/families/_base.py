"""What a family must provide."""

import abc
from typing import ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._model.coefficients import Coefficient, as_vector, is_traced, read_vector
from .._objects import Described
from .._types import AnyArray


class AbstractFamily(Described):
    """Subclass this to add a family. Only `log_prob` is required, and it is differentiated automatically.

    Every method works cell by cell, by broadcasting: `y` and `signal` are (p,). Fields are the parameters;
    one that is a function of `(t, u)` has been replaced by its value before any method is called.

    Attributes:
        signals: how many signals each series takes. With k > 1, `signal` is (p, k).
        discrete: whether observations are whole numbers.
        log_concave: a promise that `log_prob` is concave in the signal, which makes `Laplace` faster.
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

    def allows(self, y: AnyArray) -> AnyArray:
        """Whether each cell is possible. Use only operators, since `y` may be a NumPy or a JAX array."""
        return y == y

    def _at(self, t: Array, u: PyTree, p: int) -> "AbstractFamily":
        def value(path: jax.tree_util.KeyPath, leaf: object) -> object:
            if callable(leaf):
                return as_vector(jnp.asarray(leaf(t, u), t.dtype), p, self._name(path))
            is_real = isinstance(leaf, float) or eqx.is_inexact_array(leaf)
            return jnp.asarray(leaf, t.dtype) if is_real else leaf

        return jax.tree.map_with_path(value, self, is_leaf=callable)

    def _name(self, path: jax.tree_util.KeyPath) -> str:
        return f"{type(self).__name__}'s {jax.tree_util.keystr(path, simple=True, separator='.')}"


def family_at(family: AbstractFamily, t: Array, u: PyTree, p: int) -> AbstractFamily:
    """The family of p series at one step, with its parameters as arrays in the precision of `t`."""
    return family._at(t, u, p)


def read_parameter(value: Coefficient, name: str, *, least: str | None = "positive") -> Array:
    """A checked constant or function. It is typed as the array that `family_at` gives the family's methods."""
    parameter = read_vector(value, name)
    if not (callable(parameter) or is_traced(parameter)):
        host = np.asarray(parameter)
        if least is not None and (host <= 0 if least == "positive" else host < 0).any():
            raise ValueError(f"{name} must be {least}, but got {parameter}.")
        if host.dtype.kind != "f":
            parameter = float(host) if host.ndim == 0 else host.astype(float)
    return cast(Array, parameter)
