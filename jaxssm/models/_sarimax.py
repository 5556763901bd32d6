"""Regression with seasonal ARIMA errors."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxssm._inference.constrained import InvertibleMA
from jaxssm._inference.declare import positive, real, stationary_ar
from jaxssm._inference.parameters import Parameter, Prior
from jaxssm._inference.ready import Observed, ReadyModel
from jaxssm._model.coefficients import with_pattern
from jaxssm._model.initial import Stationary
from jaxssm._model.linear import LinearDynamics, LinearObservation
from jaxssm._model.model import Model
from jaxssm._numerics.memory import check_states
from jaxssm.models import _lags as lags
from jaxssm.models import _regression
from jaxssm.models._blocks import is_whole
from jaxssm.models._priors import NormalPrior, VariancePrior
from jaxssm.models._starts import difference


class SARIMAX(ReadyModel):
    """One series as a regression on `inputs` plus a seasonal ARIMA process.

    Args:
        order: (p, d, q), the autoregressive order, the number of differences and the moving-average order.
        seasonal_order: (P, D, Q, s), the same in multiples of the period s.
        mean: whether the differenced process has a mean, which after a difference is a drift. By default it
            has one if there are no differences and no regressor is constant.

    The parameters are `variance`, and those of `ar`, `ma`, `seasonal_ar`, `seasonal_ma`, `mean` and
    `coefficients` that apply. Moving averages have plus signs. Differences start exactly diffuse.

    >>> arima = ssm.models.SARIMAX((1, 1, 0))
    >>> arima({"ar": [0.5], "variance": 1.0}).state_names
    ('arma', 'lag1')
    """

    order: tuple[int, ...] = eqx.field(static=True)
    seasonal_order: tuple[int, ...] = eqx.field(static=True)
    mean: bool | None = eqx.field(static=True)

    def __init__(
        self, order: Sequence[int], seasonal_order: Sequence[int] | None = None, *, mean: bool | None = None
    ):
        self.order = _read_orders(order, "order", "p, d, q")
        given = (0, 0, 0, 0) if seasonal_order is None else seasonal_order
        self.seasonal_order = _read_orders(given, "seasonal_order", "P, D, Q, s")
        if any(self.seasonal_order[:3]) and self.seasonal_order[3] < 2:
            raise ValueError(f"The period s of `seasonal_order` must be at least 2; got {seasonal_order!r}.")
        p, d, q = np.add(self.order, np.multiply(self.seasonal_order[:3], float(self.seasonal_order[3])))
        check_states(max(p, q + 1) + d, "Lower the orders, or model a long period by regressors.")
        if not isinstance(mean, bool | None):
            raise TypeError(f"`mean` must be True, False or None; got {mean!r}.")
        self.mean = mean

    def __call__(self, params: Mapping[str, Any]) -> Model:
        p, xp = lags.on_host(params)
        ar, ma = -self._product(p, "ar", -1, xp), self._product(p, "ma", 1, xp)
        factors = [np.r_[1, np.zeros(lag - 1), -1] for lag in self._differences]
        sums = [-functools.reduce(np.convolve, factors, np.ones(1))[1:]]
        # A mean that is subtracted from the data costs no digits, however large it is.
        drift, level = (p.get("mean", 0.0), 0.0) if factors else (0.0, p.get("mean", 0.0))
        process = lags.process(ar, ma, p["variance"].reshape(1, 1), drift, sums)
        ones = {name: np.ones(order) for name, (order, _) in self._polynomials.items()}
        matrix = with_pattern(process.matrix, lags.nonzero(self._product(ones, "ar", 1, np), len(ma), sums))
        effect = _regression.regression(p)
        offset = jax.tree_util.Partial(_shifted, effect, xp.asarray(level)) if callable(effect) else level
        names = ["arma", *(f"arma_ahead{k}" for k in range(1, process.diffuse.count(False)))]
        return Model(
            Stationary(process.diffuse),
            LinearDynamics(matrix, process.cov, process.offset),
            LinearObservation(process.loading, 0.0, offset),
            state_names=names + [f"lag{k + 1}" for k in range(len(sums[0]))],
        )

    def parameters(self, data: Observed) -> dict[str, Parameter]:
        declared, errors = self._regression(data)
        masks = {kind: np.zeros((0, 1, 1), bool) for kind in ("ar", "ma")}
        for name, (order, step) in self._polynomials.items():
            mask = np.pad(
                masks[name[-2:]], ((0, max(order * step - len(masks[name[-2:]]), 0)), (0, 0), (0, 0))
            )
            mask[step - 1 : order * step : step] = True
            masks[name[-2:]] = mask
        ar, ma, variance = lags.hannan_rissanen(errors, masks["ar"], masks["ma"])
        for name, (order, step) in self._polynomials.items():
            own = slice(step - 1, order * step, step)
            if name.endswith("ar"):
                declared[name] = stationary_ar(lags.stabilised(ar[own], 0.98).ravel())
            else:
                declared[name] = InvertibleMA(-lags.stabilised(-ma[own], 0.9).ravel(), None)
        return declared | {"variance": positive(variance[0, 0])}

    def other_starts(self, data: Observed) -> list[dict[str, Any]]:
        """White noise; and since a mixed model has a mode wherever two roots nearly cancel, such pairs."""
        blank = {name: np.zeros(order) for name, (order, _) in self._polynomials.items()}
        starts = [blank] if any(name.endswith("ma") for name in blank) else []
        for ar, ma in (("ar", "ma"), ("seasonal_ar", "seasonal_ma")):
            shared = min(len(blank.get(ar, ())), len(blank.get(ma, ())))
            roots: list[Any] = [[0.9], [-0.9]] * (shared > 0)
            roots += [0.9 * np.exp([1j * angle, -1j * angle]) for angle in (0.5, 1.5, 2.5)] * (shared > 1)
            for root in map(np.array, roots):
                factor = lambda name, root: np.pad(np.poly(root).real[1:], (0, len(blank[name]) - len(root)))
                starts.append(blank | {ar: -factor(ar, root), ma: factor(ma, 0.9 * root)})
        return starts

    def priors(self, data: Observed) -> dict[str, Prior]:
        declared, errors = self._regression(data)
        scale = lags.column_sizes(errors)[0]
        priors: dict[str, Prior] = {"variance": VariancePrior(np.asarray(scale))}
        if "mean" in declared:
            priors["mean"] = NormalPrior(declared["mean"].start, np.asarray(10 * scale))
        if "coefficients" in declared:
            table = _regression.design(data, "SARIMAX")
            priors |= _regression.coefficient_priors(declared["coefficients"].start, table, scale)
        return priors

    def entry_names(self, data: Observed) -> dict[str, tuple[str, ...]]:
        return _regression.regressor_names(data) | {
            name: tuple(f"L{step * (k + 1)}" for k in range(order))
            for name, (order, step) in self._polynomials.items()
        }

    @property
    def _polynomials(self) -> dict[str, tuple[int, int]]:
        """The order and the step between lags of each polynomial that the model has."""
        (p, _, q), (big_p, _, big_q, s) = self.order, self.seasonal_order
        each = {"ar": (p, 1), "ma": (q, 1), "seasonal_ar": (big_p, s), "seasonal_ma": (big_q, s)}
        return {name: shape for name, shape in each.items() if shape[0]}

    @property
    def _differences(self) -> list[int]:
        return [1] * self.order[1] + [self.seasonal_order[3]] * self.seasonal_order[1]

    def _product(self, p: Mapping[str, Any], kind: str, sign: int, xp: Any) -> Any:
        """The coefficients (lags, 1, 1), from lag one, of the plain polynomial times the seasonal one."""
        product = np.ones(1)
        for name, (order, step) in self._polynomials.items():
            if name.endswith(kind):
                if p[name].size != order:
                    raise ValueError(f"{name!r} must have {order} entries; got shape {p[name].shape}.")
                shifted = lambda k: xp.pad(product, (k * step, (order - k) * step))  # noqa: B023
                product = shifted(0) + sum(sign * p[name].ravel()[k] * shifted(k + 1) for k in range(order))
        return product[1:, None, None]

    def _regression(self, data: Observed) -> tuple[dict[str, Parameter], np.ndarray]:
        """Least squares on the differences: the declarations, and the errors (T, 1)."""
        table = np.column_stack([data.y, _regression.design(data, "SARIMAX")])
        if np.isfinite(data.y).sum() <= sum(self._differences):
            raise ValueError(
                f"The differences use up {sum(self._differences)} observations, but `y` has only "
                f"{np.isfinite(data.y).sum()}."
            )
        table = functools.reduce(difference, self._differences, table)
        y, design = table[:, :1], table[:, 1:]
        constant = ((np.ptp(design, axis=0) == 0) & (design[0] != 0)).any()
        mean = not (self._differences or constant) if self.mean is None else self.mean
        fitted, errors = lags.regress(y, np.column_stack([design, np.ones((len(y), int(mean)))]))
        declared = _regression.coefficient_parameters(fitted[0, : design.shape[1]])
        return ({"mean": real(fitted[0, -1])} if mean else {}) | declared, errors


def _shifted(effect: Any, level: Array, t: Array, u: Any) -> Array:
    return effect(t, u) + level


def _read_orders(given: Any, name: str, parts: str) -> tuple[int, ...]:
    sized = isinstance(given, Sequence | np.ndarray) and len(given) == parts.count(",") + 1
    if not sized or not all(is_whole(order) and order >= 0 for order in given):
        raise ValueError(f"`{name}` must be whole numbers ({parts}), none negative; got {given!r}.")
    return tuple(map(int, given))
