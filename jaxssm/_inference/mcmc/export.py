"""A posterior in ArviZ's groups, with labels, and with a log-likelihood for each row or series."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxssm._inference.predictive.data_scale import log_jacobians
from jaxssm._inference.predictive.workers import for_each_draw, keyed
from jaxssm._inference.problem.prepare import Setup
from jaxssm._inference.problem.target import Target
from jaxssm._jax.programs import bind
from jaxssm._types import AnyArray

Groups = dict[str, dict[str, np.ndarray]]


def observed_groups(
    setup: Setup, xs: np.ndarray, params: dict[str, AnyArray], key: PRNGKeyArray | None, progress: bool
) -> tuple[Groups, dict[str, Any]]:
    """The data and, with a `key`, the pointwise log-likelihood at the draws `xs`; and ArviZ's `coords` and `dims`.

    ArviZ gives a variable the same dimensions in every group. So the data "y" keep all their rows, and the
    log-likelihood, which has only those that count, is named after what is left out.
    """
    labels, groups = setup.labels, {"observed_data": {"y": setup.original}}
    coords: dict[str, Any] = {"column": [str(name) for name in labels.columns]}
    if setup.members:
        coords["series"] = _coordinate(setup.batch_labels().names)
        dims, unit, every = {"y": ["series", "row", "column"]}, "observed_series", coords["series"]
    else:
        coords["time"] = _coordinate(labels.index)
        dims, unit, every = {"y": ["time", "column"]}, "observed_time", coords["time"]
    if key is not None:
        terms, counts = _pointwise(setup, xs.reshape(-1, xs.shape[-1]), params, key, progress)
        name = "each_series" if setup.members else "each_row"
        groups["log_likelihood"] = {name: terms[:, counts].reshape(*xs.shape[:2], -1)}
        coords[unit], dims[name] = every[counts], [unit]
    return groups, {"coords": coords, "dims": dims}


def _coordinate(names: Any) -> np.ndarray:
    names = names.to_timestamp() if hasattr(names, "to_timestamp") and hasattr(names, "freqstr") else names
    return np.asarray([str(each) for each in names] if isinstance(next(iter(names)), tuple) else names)


def _pointwise(
    setup: Setup, xs: np.ndarray, params: dict[str, AnyArray], key: PRNGKeyArray, progress: bool
) -> tuple[Float[np.ndarray, "n k"], np.ndarray]:
    """The terms, and which of them depend on the parameters: not the missing rows, nor those of the diffuse start."""
    with setup.precision():
        call = bind(_of_series if setup.members else _of_rows, setup.padded_target())
    terms = for_each_draw(setup, call, xs, key, progress)[:, : len(setup.target.data.y)]
    counts = np.ptp(terms, axis=0) > 100 * np.finfo(terms.dtype).eps * (1 + abs(terms[0]))
    if setup.transform is not None:
        terms = terms + log_jacobians(setup, xs[0], params).sum(axis=(1, 2) if setup.members else (0, 2))
    return terms, counts


def _of_rows(target: Target, x: Array, key: PRNGKeyArray, index: Array) -> Array:
    return keyed(target, key, index).independent_terms(x)


def _of_series(target: Target, x: Array, key: PRNGKeyArray, index: Array) -> Array:
    return keyed(target, key, index).series_terms(x)
