"""The uncertainty of functions of the parameters, by the delta method or over draws.

The functions run on the host, and are differenced along the columns of a root R of the covariance, so they need not be
traceable. For the gradient g, an interval is the function's range between x ± z R R'g / |R'g|. That is the usual
interval if the function is linear in x, and it passes through any monotone function, as one on a log scale would.
"""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, Float

from jaxssm._inference.parameters.declare import as_numbers
from jaxssm._inference.parameters.space import Space
from jaxssm._inference.problem.information import Information
from jaxssm._inference.problem.prepare import precision
from jaxssm._inference.uncertainty.wald import normal_quantile
from jaxssm._jax.programs import bind

if TYPE_CHECKING:
    import pandas as pd

Quantity = Callable[[dict[str, Any]], npt.ArrayLike | Mapping[str, npt.ArrayLike]]
OfVector = Callable[[np.ndarray], np.ndarray]

_STEP = 1e-4  # in standard errors
_ALONG = np.linspace(-1, 1, 101)  # a function that is not monotone has an end of its range inside
_NEGLIGIBLE = 1e-2  # of the standard error, for the change along a direction that has none


class Delta(NamedTuple):
    value: Float[np.ndarray, " n"]
    root: Float[np.ndarray, "n k"]  # of the covariance
    flags: np.ndarray  # (n,): why an entry has no standard error, or ""

    @property
    def std_errors(self) -> np.ndarray:
        return np.where(self.flags == "", np.linalg.norm(self.root, axis=1), np.nan)


def params_at(space: Space, x: np.ndarray) -> dict[str, Any]:
    """In float64 on the host, with Python numbers for scalars. Call it within that precision."""
    values = jax.device_get(bind(_constrained, space, hurried=True)(x.astype(np.float64)))
    return {name: values[name].item() if not values[name].ndim else values[name] for name in space.names}


def _constrained(space: Space, x: Array) -> dict[str, Array]:
    return space.constrain(x)[0]


def delta(fn: OfVector, x: np.ndarray, information: Information | None) -> Delta:
    """For a function from the unconstrained vector (d,) to numbers (n,)."""
    value, x = fn(x), x.astype(np.float64)
    if information is None:
        return Delta(value, np.zeros((len(value), 0)), np.full(len(value), "undefined", object))

    def slopes(directions: np.ndarray) -> np.ndarray:
        changes = [
            fn(x + _STEP * each) - fn(x - _STEP * each) if each.any() else 0 * value for each in directions
        ]
        return np.reshape(changes, (len(directions), len(value))).T / (2 * _STEP)

    root, flags = slopes(information.root.T), np.full(len(value), "", object)
    least = _NEGLIGIBLE * np.linalg.norm(root, axis=1)
    for flag in ("noisy", "flat", "indefinite", "boundary"):
        if (directions := getattr(information, flag)) is not None:
            flags[np.linalg.norm(slopes(directions), axis=1) > least] = flag
    flags[~np.isfinite(value + root.sum(axis=1))] = "undefined"
    return Delta(value, root, flags)


class Labelled:
    """A user's function of the parameters, as a vector whose entries have `labels`."""

    def __init__(self, fn: Quantity):
        if not callable(fn):
            raise TypeError(f"`derived` takes a function of the dict of parameters; got {type(fn).__name__}.")
        self._fn, self.labels = fn, list[str]()

    def __call__(self, params: dict[str, Any]) -> np.ndarray:
        found, name = self._fn(params), getattr(self._fn, "__name__", "<lambda>")
        named = found if isinstance(found, Mapping) else {"derived" if name == "<lambda>" else name: found}
        arrays = {
            key: as_numbers(value, "What the function of `derived` returns") for key, value in named.items()
        }
        self.labels = self.labels or [
            f"{key}{list(index) if index else ''}"
            for key, each in arrays.items()
            for index in np.ndindex(each.shape)
        ]
        return np.concatenate([np.zeros(0), *(each.ravel() for each in arrays.values())])

    def frame(self, *columns: np.ndarray) -> "pd.DataFrame":
        import pandas as pd

        names = ("estimate", "std_error", "lower", "upper", "flag")
        return pd.DataFrame(dict(zip(names, columns, strict=False)), self.labels)


def by_the_delta_method(
    fn: Quantity, space: Space, x: np.ndarray, information: Information | None, level: float
) -> "pd.DataFrame":
    quantity, quantile = Labelled(fn), normal_quantile(level)
    at = lambda x: quantity(params_at(space, x))
    with precision(np.float64):
        found = delta(at, x, information)
        ends = np.tile(found.value + 0 * found.std_errors, (len(_ALONG), 1))
        for i in np.flatnonzero(found.std_errors > 0):
            assert information is not None
            step = quantile * information.root @ found.root[i] / found.std_errors[i]
            ends[:, i] = [at(x + share * step)[i] for share in _ALONG]
    return quantity.frame(found.value, found.std_errors, ends.min(axis=0), ends.max(axis=0), found.flags)


def over_draws(
    fn: Quantity, draws: Mapping[str, np.ndarray], level: float, estimate: dict[str, Any] | None = None
) -> "pd.DataFrame":
    """From draws (n, ...) by name. The estimate is their mean, or else the value at these parameters."""
    quantity, count = Labelled(fn), len(next(iter(draws.values())))
    normal_quantile(level)
    with precision(np.float64):
        values = np.array([quantity({name: each[k] for name, each in draws.items()}) for k in range(count)])
        centre = values.mean(axis=0) if estimate is None else quantity(estimate)
    with np.errstate(invalid="ignore"):
        ends = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
        flags = np.where(np.isfinite(values).all(axis=0), "", "undefined").astype(object)
        return quantity.frame(centre, values.std(axis=0), *ends, flags)
