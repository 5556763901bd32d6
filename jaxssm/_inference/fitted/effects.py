"""The estimates of each series' own parameters in a population, their uncertainty, and their shrinkage."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxssm._inference.parameters.effects import Effects
from jaxssm._inference.parameters.space import Space, jacobians
from jaxssm._inference.predictive.subject import Subject
from jaxssm._inference.uncertainty.wald import Uncertainty, normal_quantile
from jaxssm._jax.programs import bind

if TYPE_CHECKING:
    import pandas as pd

Own = tuple[dict[str, np.ndarray], dict[str, np.ndarray]]  # values (B, ...) by name, and roots (B, ..., q)


def own_values(space: Space, subjects: Subject) -> Own:
    """For a `Subject` whose modes and roots have a leading axis. Call it within the setup's precision."""
    roots = subjects.loadings @ subjects.root
    return jax.device_get(
        bind(_by_the_delta_method, space, hurried=True)(subjects.vector(subjects.mode), roots)
    )


def _by_the_delta_method(space: Space, xs: Array, roots: Array) -> tuple[dict[str, Array], dict[str, Array]]:
    def of_series(x: Array, root: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        return space.constrain(x)[0], {name: each @ root for name, each in jacobians(space, x).items()}

    return jax.vmap(of_series)(xs, roots)


def with_own_errors(shared: Uncertainty, roots: Mapping[str, np.ndarray], effects: Effects) -> Uncertainty:
    """A series' uncertainty, in which the `varying` parameters are its own, given the population's estimates."""
    width = max(root.shape[-1] for root in shared.roots.values())
    pad = lambda root, ends: np.pad(root, [(0, 0)] * (root.ndim - 1) + [ends])
    joined = {name: pad(root, (0, effects.size)) for name, root in shared.roots.items()}
    joined |= {name: pad(roots[name], (width, 0)) for name in effects.names}
    flags = {name: np.full(roots[name].shape[:-1], "", object) for name in effects.names}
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


def wald_columns(effects: Effects, own: Own, level: float) -> dict[str, tuple[np.ndarray, ...]]:
    columns, declared = dict[str, tuple[np.ndarray, ...]](), dict(effects.individual.items())
    for name in effects.names:
        values, errors = own[0][name], np.linalg.norm(own[1][name], axis=-1)
        with np.errstate(all="ignore"):
            columns[name] = values, errors, *declared[name].interval(values, normal_quantile(level) * errors)
    return columns


def shrinkage(effects: Effects, subjects: Subject, has_data: np.ndarray) -> Float[np.ndarray, " q"]:
    """One less the standard deviation of the modes over the spread. Series without data do not count."""
    factor = subjects.loadings[effects.places]
    if has_data.sum() < 2:
        return np.full(effects.size, np.nan)
    with np.errstate(all="ignore"):
        return 1 - (subjects.mode[has_data] @ factor.T).std(axis=0, ddof=1) / np.linalg.norm(factor, axis=1)
