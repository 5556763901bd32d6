"""A record of a `fit_many` call as plain data, which another process or a later release can compare."""

import dataclasses
import functools
import hashlib
import numbers
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxssm._data.axis import GridTimes
from jaxssm._data.foreign import as_pandas, is_foreign
from jaxssm._data.tables import is_pandas, is_polars
from jaxssm._inference.batch.choices import choice_of, own_entries, plan_for
from jaxssm._inference.batch.given import as_array_if_plain
from jaxssm._inference.batch.plan import BatchPlan, outline
from jaxssm._inference.batch.series import Batch, Own
from jaxssm._inference.batch.table import ResultTable
from jaxssm._inference.optimizers.optax_form import for_a_vector, is_optax
from jaxssm._inference.parameters.transforms import Interval, Parameter
from jaxssm._inference.problem.panel import Panel
from jaxssm._inference.problem.prepare import Setup, precision
from jaxssm._inference.problem.target import Target
from jaxssm._jax.programs import bind

if TYPE_CHECKING:
    import optax


def describe(plan: BatchPlan, batch: Batch) -> dict[str, Any]:
    """The call's arguments, digested. Each entry is named after the argument of `fit_many` that it describes."""
    optimizer, starts, max_steps, errors = plan.options
    with precision(plan.dtype):
        setup = plan.set_up(batch, plan.first)
        settings = {"method": _settings(setup.target.method), "optimizer": _settings(optimizer)}
    key = None if plan.key is None else jax.random.key_data(plan.key).tolist()
    data = {"constants": None, "transform": None} | {
        name: _digest(value) for name, value in batch.arguments.items()
    }
    return (
        {"ys": _digest([batch.ys, list(map(str, batch.names))])}
        | data
        | {"parameters": outline(plan.space), **settings, "key": key, "starts": _digest(starts)}
        | {"max_steps": max_steps, "errors": errors, "dtype": plan.dtype.name, "default_scheme": "solver"}
        | {"model": _settings(plan.build) if isinstance(plan.build, eqx.Module) else None}
    )


def probe(plan: BatchPlan, batch: Batch, points: list[dict[str, Any]] | None = None) -> dict[str, Any]:
    """One series' log-likelihood and log prior at two `points`. They identify `build` and the priors by value."""
    with precision(plan.dtype):
        setup = plan.set_up(batch, plan.first)
        space, terms = setup.target.space, bind(Target.terms, setup.target)
        xs = _near_the_start(setup) if points is None else [space.unconstrain(point) for point in points]
        found = jax.device_get([terms(x.astype(plan.dtype)) for x in xs])
    free = [name for name, parameter in space.items() if parameter.size]
    return {
        "points": [{name: each.params[name].tolist() for name in free} for each in found],
        "log_likelihood": [float(each.log_likelihood) for each in found],
        "log_prior": [float(each.log_prior) for each in found],
    }


def refitted_differently(
    plan: BatchPlan, batch: Batch, table: ResultTable, row: int, tolerance: float
) -> bool:
    """Whether a stored fit has other estimates or another likelihood under this call, at its stored vector."""
    stored = {name: column[row] for name, column in table.columns.items()}
    with precision(plan.dtype):
        choice = choice_of(table, place := int(table.places[row]))
        target = plan_for(plan, choice).set_up(batch, place).target
        if target.method.is_random:
            return False
        terms = jax.device_get(
            bind(Target.terms, target)(stored["x"] if choice is None else stored["x"][choice.estimated])
        )
    estimates = table.each("estimate", plan.space)
    pairs = [(value, own_entries(estimates[name][row], value)) for name, value in terms.params.items()]
    moved = not all(np.allclose(*pair, rtol=tolerance, atol=0) for pair in pairs)
    return moved or not np.isclose(terms.log_likelihood, stored["log_likelihood"], tolerance, tolerance)


def _near_the_start(setup: Setup) -> list[np.ndarray]:
    x, logarithmic = setup.target.space.unconstrain({}), setup.target.space.logarithmic()
    return [x, x + np.linspace(0.05, 0.1, len(x)) * np.where(logarithmic | (x == 0), 1, abs(x))]


def differs(stored: object, given: object, tolerance: float) -> bool:
    """Whether two records differ. Only keys that both have are compared, so that a later release may add some."""
    if isinstance(stored, dict) and isinstance(given, dict):
        return any(name in given and differs(value, given[name], tolerance) for name, value in stored.items())
    if isinstance(stored, list) and isinstance(given, list):
        return len(stored) != len(given) or any(
            differs(*pair, tolerance) for pair in zip(stored, given, strict=True)
        )
    if isinstance(stored, float) and isinstance(given, float):
        return not np.isclose(stored, given, rtol=tolerance, atol=0, equal_nan=True)
    return bool(stored != given)


def _settings(value: Any) -> object:
    if is_optax(value):
        return {"class": "optax", "path": _first_steps(value)}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {field.name.lstrip("_"): getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"class": type(value).__name__} | {name: _settings(each) for name, each in fields.items()}
    if isinstance(value, Mapping):
        return [[str(name), _settings(value[name])] for name in sorted(value, key=str)]
    if isinstance(value, list | tuple):
        return list(map(_settings, value))
    if isinstance(value, set | frozenset):
        return sorted(map(str, value))
    if isinstance(value, functools.partial):
        return _settings([value.func, value.args, value.keywords])
    if eqx.is_array(value):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        return (jax.random.key_data(value) if is_key else value).tolist()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    return getattr(value, "__name__", type(value).__name__)


def _first_steps(optimizer: "optax.GradientTransformation") -> list[float]:
    """Identify an optax optimiser, whose closures cannot be compared, by its path on a linear function."""
    optimizer, height = for_a_vector(optimizer), jax.tree_util.Partial(lambda x: x[0] - 3 * x[1])

    def step(carry: tuple[Array, PyTree], _: None) -> tuple[tuple[Array, PyTree], Array]:
        (x, state), (value, gradient) = carry, jax.value_and_grad(height)(carry[0])
        updates, moved = optimizer.update(gradient, state, x, value=value, grad=gradient, value_fn=height)
        return (x + updates, jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), moved, state)), x[0]

    start = jnp.array([1.0, -2.0])
    path = jax.lax.scan(step, (start, jax.tree.map(jnp.asarray, optimizer.init(start))), length=100)[1]
    return np.asarray(path)[[1, 9, 99]].tolist()


def _digest(value: object) -> str | None:
    if value is None:
        return None
    digest = hashlib.sha256()
    for string in _byte_strings(value):
        digest.update(len(string).to_bytes(8, "little") + string)
    return digest.hexdigest()


def _byte_strings(value: Any) -> Iterator[bytes]:
    if is_foreign(value) and not is_polars(value):
        value = as_pandas(value, "ys")
    if isinstance(value, Parameter):
        bounds = [value.low, value.high] if isinstance(value, Interval) else []
        value = [type(value).__name__.lower(), value.start, *bounds]
    elif isinstance(value, GridTimes):
        value = [value.values, value.step if isinstance(value.step, float) else None]
    elif isinstance(value, Own):
        value = {"own": list(value.entries)}
    elif isinstance(value, Panel):
        value = [value.series, value.times, value.inputs, value.t0, value.constants]
    elif is_pandas(value, "DataFrame"):
        value = [list(map(str, value.columns)), value.index, value.to_numpy()]
    elif is_pandas(value, "Series"):
        value = [value.index, value.to_numpy()]
    elif is_pandas(value, "Index"):
        value = value.to_numpy()
    elif is_polars(value):
        value = [getattr(value, "columns", None), value.to_numpy()]
    elif isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)

    value = as_array_if_plain(value)
    if isinstance(value, Mapping):
        value = [[str(name), value[name]] for name in sorted(value, key=str)]
    if isinstance(value, list | tuple):
        yield f"list of {len(value)}".encode()
        yield from (string for each in value for string in _byte_strings(each))
    elif eqx.is_array(value) or isinstance(value, numbers.Real):
        yield from _array_bytes(np.asarray(value))
    else:
        yield str(value).encode()


def _array_bytes(values: np.ndarray) -> Iterator[bytes]:
    yield f"array of {list(values.shape)}".encode()
    for part in np.split(values.ravel(), range(2**20, values.size, 2**20)):
        if values.dtype.kind in "biuf":
            yield np.where(np.isnan(part), np.nan, part).astype("<f8").tobytes()  # NaN has many bit patterns
        else:
            yield "\n".join(map(str, part.astype("M8[us]") if values.dtype.kind == "M" else part)).encode()
