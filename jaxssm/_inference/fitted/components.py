"""Named linear combinations of the smoothed states."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxssm._inference.problem.prepare import Setup
from jaxssm._inference.problem.ready_model import ReadyModel
from jaxssm._methods.base import Data
from jaxssm._model.model import Model, loadings_at
from jaxssm._model.summed import Sum, component_states
from jaxssm._results import Marginals, Smoothed, state_names_of, with_labels
from jaxssm._verbs import compiled as verbs


def _from_factors(setup: Setup, params: Mapping[str, Any], weights: np.ndarray) -> np.ndarray | None:
    """The components' variances from the smoother's own factors, or None if the method has none."""
    method = setup.target.method.capabilities.gaussian_filter or setup.target.method
    if not hasattr(method, "_smoothed_variances"):
        return None
    with setup.precision():
        given = setup.model(params), setup.target.series, "_smoothed_variances", weights.astype(setup.dtype)
        return np.asarray(verbs.run_smoother(verbs.call, method, *given)[0])


def _of_parts(setup: Setup, model: Sum) -> dict[str, np.ndarray]:
    """Each part's share of each column's signal, as weights (T, m)."""
    with setup.precision():
        loadings = np.asarray(verbs.run(_loadings, None, model, setup.target.series))
    columns = setup.labels.columns
    return {
        name + f"[{column}]" * (len(columns) > 1): loadings[:, k] * own
        for name, own in component_states(model).items()
        for k, column in enumerate(columns)
    }


def _loadings(_: None, model: Model, data: Data) -> Array:
    return loadings_at(model, data.steps)


def smoothed_components(
    setup: Setup, params: Mapping[str, Any], smoothed: Smoothed, model: Model
) -> Marginals:
    """The components that a ready model or `add` names, or else the states themselves."""
    build = setup.target.build
    named = build.components(params, setup.observed) if isinstance(build, ReadyModel) else {}
    if not named and isinstance(model, Sum):
        named = _of_parts(setup, model)
    if not named:
        states = Marginals(smoothed.mean, smoothed.variance, draws=smoothed.draws, _of_states=True)
        return with_labels(states, setup.labels, state_names_of(smoothed))
    weights = np.stack([np.broadcast_to(w, smoothed.mean.shape) for w in named.values()], axis=1)
    combine = lambda states: np.einsum("tkm,...tm->...tk", weights, states)
    # An unidentified state's infinite variance must reach only the components that use it.
    unknown = ((weights != 0) & np.isinf(smoothed.variance)[:, None]).any(axis=-1)
    finite = np.where(np.isinf(smoothed.cov), 0, smoothed.cov)
    variance: Any = np.sum(weights @ finite * weights, axis=-1)
    draws = None if smoothed.draws is None else combine(smoothed.draws)
    # The terms cancel where regressors are far from zero.
    terms = np.einsum("tkm,tmm->tk", weights**2, finite)
    if (cancels := ~unknown & (variance < np.finfo(finite.dtype).eps ** 0.5 * terms)).any():
        again = _from_factors(setup, params, weights) if draws is None else draws.var(0)
        variance = variance if again is None else np.where(cancels, again, variance)
    variance = np.where(unknown, np.inf, variance)
    result = Marginals(combine(smoothed.mean), variance, draws=draws, _of_states=True)
    return with_labels(result, setup.labels, tuple(named))
