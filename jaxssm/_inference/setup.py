"""From what a user passes to a checked `Target`: the first step of every kind of inference."""

import copy
import dataclasses
from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxssm import _verbs
from jaxssm._data import Labels, read_series
from jaxssm._inference.ready import Observed, ReadyModel
from jaxssm._inference.space import Space
from jaxssm._inference.target import Build, Target
from jaxssm._model.model import Model, state_size
from jaxssm._verbs.problem import in_precision


class Setup(NamedTuple):
    """A target, with what stays on the host. `y` and `keywords` are copies of what the verbs are to get."""

    target: Target
    labels: Labels
    y: Any
    keywords: dict[str, Any]
    dtype: np.dtype

    @property
    def observed(self) -> Observed:
        data = self.target.data
        return _observed(data.y, data.steps, self.labels)

    def precision(self) -> AbstractContextManager:
        return precision(self.dtype)

    def model(self, params: Mapping[str, Any]) -> Model:
        """The model at concrete parameters. Call it within `precision`."""
        return _build(self.target.build, params)

    def diffuse_states(self, model: Model) -> int:
        """How many of the model's states start exactly flat."""
        initial = model.initial
        mask = getattr(initial, "where", getattr(initial, "diffuse", False))
        if not isinstance(mask, bool):
            return sum(mask)
        with self.precision():
            return mask * state_size(model, self.target.data.steps)


def precision(dtype: Any) -> AbstractContextManager:
    """A context in which JAX computes in `dtype`, whatever its global switch says."""
    if dtype is None or np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f'`dtype` must be "float64" or "float32"; got {dtype!r}.')
    return jax.enable_x64(np.dtype(dtype) == np.float64)


def set_up(
    build: Build, y: Any, params: Any, dtype: Any, *, default_priors: bool = False, **keywords: Any
) -> Setup:
    """Check everything once, with the model at its start. `keywords` are the verbs'.

    `default_priors` gives a ready model's weak priors to the parameters that have none.
    """
    _check_build(build, params)
    with precision(dtype):
        if isinstance(build, ReadyModel):
            timing = {name: keywords.get(name) for name in ("times", "inputs", "t0")}
            data = _observed(*read_series(y, **timing, continuous=build.continuous))
            build = build.for_data(data)
            space = Space.of(params, build.parameters(data))
            space = dataclasses.replace(space, entry_names=tuple(build.entry_names(data).items()))
            if default_priors:
                space = space.with_priors(build.priors(data))
        else:
            space = Space.of(params)
        problem = _verbs.prepare(_build(build, space.starts()), y, **keywords)
        target = Target(build, space, problem.method, in_precision(problem.data, np.dtype(dtype)))
    kept = {name: _snapshot(value) for name, value in keywords.items()} | {"method": problem.method}
    return Setup(target, problem.labels, _snapshot(y), kept, np.dtype(dtype))


def _check_build(build: Any, params: Any) -> None:
    if isinstance(build, Model):
        raise TypeError(
            "`build` must be a function from a dict of parameters to a Model, but got a Model, which has no "
            "parameters to estimate. Wrap its construction in `def build(params): ...`."
        )
    if isinstance(build, type) and issubclass(build, ReadyModel):
        raise TypeError(f"`build` is the class {build.__name__}; pass an instance, `{build.__name__}(...)`.")
    if not callable(build):
        raise TypeError(f"`build` must be a function that returns a Model; got {type(build).__name__}.")
    if params is None and not isinstance(build, ReadyModel):
        raise TypeError('`params` must declare the parameters of `build`, as in {"q": ssm.positive(1.0)}.')


def _build(build: Build, params: Mapping[str, Any]) -> Model:
    try:
        model = build({name: jax.device_put(value) for name, value in params.items()})
    except KeyError as error:
        error.add_note(f"Raised by `build`. The declared parameters are {list(params)}.")
        raise
    if not isinstance(model, Model):
        raise TypeError(f"`build` must return a Model; got {type(model).__name__}.")
    return model


def _observed(y: Any, steps: Any, labels: Labels) -> Observed:
    y, times, inputs = jax.device_get((y, steps.times, steps.inputs))
    return Observed(np.asarray(y, np.float64), times, inputs, labels.columns, labels.input_columns)


def _snapshot(value: Any) -> Any:
    """A copy that the user's later edits cannot reach."""
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.Array) else copy.deepcopy(leaf), value)
