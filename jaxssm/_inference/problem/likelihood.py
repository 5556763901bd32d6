"""The public `log_likelihood`, which adds panels to the verb for one series."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxssm import _verbs
from jaxssm._inference.parameters.effects import spread_name
from jaxssm._inference.parameters.transforms import Parameter
from jaxssm._inference.parameters.varying import Varying
from jaxssm._inference.problem.panel import Panel, PanelData, naming_series, own_keywords, stack, summed
from jaxssm._inference.problem.target import Build
from jaxssm._jax import programs
from jaxssm._jax.settings import own_settings
from jaxssm._methods.base import AbstractMethod
from jaxssm._model.model import Model
from jaxssm._numerics.status import Status, with_names
from jaxssm._types import InputsLike, TableLike, TimeLike, TimesLike
from jaxssm._verbs import compiled
from jaxssm._verbs.problem import check_model, in_precision, precision_of


def log_likelihood(
    model: Model | Build,
    y: TableLike | Panel,
    *,
    times: TimesLike | None = None,
    inputs: InputsLike | None = None,
    t0: TimeLike | None = None,
    method: AbstractMethod | None = None,
    key: PRNGKeyArray | None = None,
    with_status: bool = False,
    params: Mapping[str, ArrayLike] | None = None,
) -> Any:
    """The log density of the observed cells of `y`, (T,) or (T, p), with every constant.

    It stores no per-step results. A numerical failure gives -inf, with a gradient of zero. `with_status` returns
    the pair of the number and its `Status`, as `jax.grad(..., has_aux=True)` wants it. Rows after the last
    observation count for nothing, whatever their times and inputs hold.

    For a `Panel` it is the sum over the series. If those have `constants`, give the function `build` as the model,
    and the values of its `params`. `objective` gives the likelihood of a population, whose parameters are `varying`.

    >>> model = ssm.Model(ssm.Diffuse(0.0), ssm.LinearDynamics(1.0, 0.5), ssm.LinearObservation(1.0, 2.0))
    >>> round(float(ssm.log_likelihood(model, [1.0, 2.0, 4.0])), 3)
    -5.089
    """
    if not isinstance(y, Panel):
        return _verbs.series_log_likelihood(
            model if params is None else _builder(model, params, {})(dict(params)),  # type: ignore[arg-type]
            y,
            times=times,
            inputs=inputs,
            t0=t0,
            method=method,
            key=key,
            with_status=with_status,
        )
    keywords = {"times": times, "inputs": inputs, "t0": t0, "method": method, "key": key}
    with own_settings():
        total, status = _of_panel(model, y, params, keywords)
    return (total, with_names(status, tuple(y.names))) if with_status else total


def _builder(
    build: Model | Build, params: Mapping[str, ArrayLike], constants: Mapping[str, ArrayLike]
) -> Build:
    if not callable(build) or not isinstance(params, Mapping):
        raise TypeError(
            "`params` is a dict of values, for a model that is given as the function `build(params)`."
        )
    if declared := [name for name, value in params.items() if isinstance(value, Parameter | Varying)]:
        raise TypeError(
            f"`params` must hold values, but {declared} are declarations. For those, use `f = ssm.objective(build, y, "
            "params)` and then `f(f.start)`, which integrates out the effects of `varying` parameters."
        )
    spreads = [name for name in map(spread_name, params) if name in params]
    if spreads and _builds_without(build, {**params, **constants}, spreads):
        raise ValueError(
            f"`params` holds the spreads {spreads} of a population, which would be ignored. For its likelihood use "
            "`f = ssm.objective(build, y, declarations)` and `f(f.unconstrain(params))`; or leave them out."
        )
    return build


def _builds_without(build: Build, params: Mapping[str, ArrayLike], names: list[str]) -> bool:
    try:
        build({name: jnp.asarray(value) for name, value in params.items() if name not in names})
    except (KeyError, TypeError):
        return False
    return True


def _of_panel(
    model: Model | Build, panel: Panel, params: Mapping[str, ArrayLike] | None, keywords: dict[str, Any]
) -> tuple[Array, Status]:
    if params is None:
        if isinstance(model, Model) == bool(panel.constants[0]):
            raise TypeError(
                "For a Panel, give a Model that all series share; or, as its `constants` need, the function that "
                "builds one and `params=`, a dict of its values."
            )
        params = None if isinstance(model, Model) else {}
    if params is not None:
        build, params = (
            _builder(model, params, panel.constants[0]),
            {name: jnp.asarray(value) for name, value in params.items()},
        )
    problems = []
    for name, (y, own), constants in zip(
        panel.names, own_keywords(panel, keywords), panel.constants, strict=True
    ):
        with naming_series(name):
            each = model if params is None else build(params | jax.device_put(constants))
            check_model(each)
            problems.append(_verbs.prepare(each, y, **own))  # type: ignore[arg-type]
    series, method = [problem.data for problem in problems], problems[0].method
    data = in_precision(
        stack(series, panel.constants, series[0].key), precision_of([each.y for each in series])
    )
    if params is None:
        return _of_one_model(method, in_precision(model, data.y.dtype), data)
    return _of_build(method, build, params, data)


@programs.jit
def _of_build(
    method: AbstractMethod, build: Build, params: dict[str, Array], data: PanelData
) -> tuple[Array, Status]:
    return summed(functools.partial(compiled.evaluate, method), build, params, data)


@programs.jit
def _of_one_model(method: AbstractMethod, model: Model, data: PanelData) -> tuple[Array, Status]:
    return summed(functools.partial(compiled.evaluate, method), lambda _: model, {}, data)
