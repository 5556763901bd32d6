"""The estimates of each series' own parameters in a population, their uncertainty, and their shrinkage."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxssm._inference.parameters.effects import Effects
from jaxssm._inference.parameters.space import Space, jacobians
from jaxssm._inference.predictive.subject import EffectSample, Subject
from jaxssm._inference.uncertainty.wald import Uncertainty, normal_quantile
from jaxssm._jax.programs import bind

if TYPE_CHECKING:
    import pandas as pd


class OwnLaw(NamedTuple):
    """The `varying` parameters of one series by name: their values at the mode, and roots of their covariance.

    If the law of its effects is not normal, the roots come from weighted `draws`, and so do the intervals.
    """

    values: dict[str, np.ndarray]
    roots: dict[str, np.ndarray]
    draws: dict[str, np.ndarray] | None = None
    weights: np.ndarray | None = None

    def columns(self, effects: Effects, level: float) -> dict[str, tuple[np.ndarray, ...]]:
        """The estimate, its error and the ends of its interval."""
        quantile, declared, columns = normal_quantile(level), dict(effects.individual.items()), {}
        for name in effects.names:
            value, error = self.values[name], np.linalg.norm(self.roots[name], axis=-1)
            if self.draws is None:
                with np.errstate(all="ignore"):
                    ends = tuple(declared[name].interval(value, quantile * error))
            else:
                tails = (1 - level) / 2, (1 + level) / 2
                ends = tuple(
                    np.quantile(self.draws[name], tails, 0, method="inverted_cdf", weights=self.weights)
                )
            columns[name] = (value, error, *ends)
        return {name: tuple(each) for name, each in columns.items()}


def own_values(space: Space, xs: Float[np.ndarray, "B n"]) -> dict[str, np.ndarray]:
    """The parameters at each vector. Call it, and `own_law`, within the setup's precision."""
    return jax.device_get(bind(_constrained, space, hurried=True)(xs))


def _constrained(space: Space, xs: Array) -> dict[str, Array]:
    return jax.vmap(lambda x: space.constrain(x)[0])(xs)


def own_law(effects: Effects, subject: Subject, sample: EffectSample | None) -> OwnLaw:
    space, x = effects.individual, subject.vector(subject.mode)
    values = {name: each[0] for name, each in own_values(space, x[None]).items()}
    if sample is None:
        derivatives = jax.device_get(bind(jacobians, space, hurried=True)(x))
        return OwnLaw(
            values, {name: derivatives[name] @ subject.loadings @ subject.root for name in effects.names}
        )
    draws, weights = own_values(space, subject.vector(sample.effects)), sample.weights
    deviations = {
        name: np.moveaxis(draws[name] - np.average(draws[name], 0, weights), 0, -1) for name in effects.names
    }
    return OwnLaw(
        values, {name: each * np.sqrt(weights) for name, each in deviations.items()}, draws, weights
    )


def with_own_errors(shared: Uncertainty, own: OwnLaw) -> Uncertainty:
    """A series' uncertainty, in which the `varying` parameters are its own, given the population's estimates."""
    before, after = (max(root.shape[-1] for root in each.roots.values()) for each in (shared, own))
    pad = lambda root, ends: np.pad(root, [(0, 0)] * (root.ndim - 1) + [ends])
    joined = {name: pad(root, (0, after)) for name, root in shared.roots.items()}
    joined |= {name: pad(root, (before, 0)) for name, root in own.roots.items()}
    flags = {name: np.full(root.shape[:-1], "", object) for name, root in own.roots.items()}
    return Uncertainty(joined, shared.flags | flags)


def effects_frame(
    effects: Effects, columns: Mapping[str, tuple[np.ndarray, ...]], index: "pd.Index"
) -> "pd.DataFrame":
    """From the estimates, errors, lower and upper ends of each `varying` parameter, each (B, ...)."""
    import pandas as pd

    named = {
        label + suffix: np.moveaxis(values, 0, -1)[at]
        for label, name, at in effects.individual.entries()
        if name in effects.names
        for suffix, values in zip(("", "_std", "_lower", "_upper"), columns[name], strict=True)
    }
    return pd.DataFrame(named, index)


@np.errstate(all="ignore")
def shrinkage(effects: Effects, subjects: Subject, has_data: np.ndarray) -> Float[np.ndarray, " q"]:
    """One less the standard deviation of the modes over the spread. Series without data do not count."""
    factor = subjects.loadings[effects.places]
    return 1 - (subjects.mode[has_data] @ factor.T).std(axis=0) / np.linalg.norm(factor, axis=1)
