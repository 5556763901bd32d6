"""Independent series that share their parameters."""

import operator
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, Self, SupportsIndex

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxssm._data import Labels
from jaxssm._data.dates import is_dated, warn
from jaxssm._data.long_tables import Columns, LongLayout, LongTable, as_tuple
from jaxssm._jax.platforms import over_batch
from jaxssm._methods.base import AbstractMethod, Data
from jaxssm._model.coefficients import is_traced
from jaxssm._model.grid import Grid
from jaxssm._model.model import Model
from jaxssm._numerics.status import FIRST_FAILURE, PanelStatus, Status, report
from jaxssm._numerics.steps import Steps
from jaxssm._objects import Storable
from jaxssm._types import InputsLike, TableLike, TimeLike, TimesLike
from jaxssm._verbs.padding import padded_shape, padded_to, with_idle_rows, with_idle_substeps

TIMING = ("times", "inputs", "t0")


class Panel(Storable):
    """Independent series, to pass as `y`. They share the parameters that are not `varying`.

    Args:
        series: a list of observations, each (T, p) or (T,), of any lengths.
        times, inputs, t0: lists with an entry for each series, as the verbs take it.
        constants: a dict of known values for each series, such as its start. `build` finds them among the
            parameters, where they replace `fixed` ones of the same name.

    >>> flow = ssm.datasets.load("nile")["flow"].to_numpy()
    >>> len(ssm.Panel([flow[:28], flow[28:]]))
    2
    """

    _layout: LongLayout | None = None  # of the long table that it came from
    _names: tuple[Hashable, ...] = ()

    def __init__(
        self,
        series: Sequence[TableLike],
        *,
        times: Sequence[TimesLike | None] | None = None,
        inputs: Sequence[InputsLike | None] | None = None,
        t0: Sequence[TimeLike | None] | None = None,
        constants: Sequence[Mapping[str, Any]] | None = None,
    ):
        if not isinstance(series, list | tuple):
            raise TypeError(f"Panel needs a list of series; got {type(series).__name__}.")
        if not series or any(np.isscalar(y) for y in series):
            raise ValueError("Panel needs a list of one or more series, as in `Panel([first, second])`.")
        self.series, count = tuple(series), len(series)
        self.times, self.inputs = _one_each(times, "times", count), _one_each(inputs, "inputs", count)
        self.t0 = _one_each(t0, "t0", count)
        self.constants = _read_constants(_one_each(constants, "constants", count))

    @classmethod
    def from_long(
        cls,
        frame: object,
        *,
        series: Columns,
        times: Hashable | None,
        values: Columns,
        inputs: Columns | Mapping[str, Columns] | None = None,
        constants: Columns | None = None,
        t0: TimeLike | None = None,
    ) -> Self:
        """The series of a long table, which has a row for each series and time, in any order.

        `fit` gives them one set of parameters, and `fit_many` fits each alone. In discrete time, a step that a
        series has no row for is missing. Rows at the same time keep their order.

        Args:
            frame: a pandas, Polars, Arrow or xarray table. The levels of its index count as columns.
            series: the column, or list of columns, that tells the series apart.
            times: the column of dates or numbers. With None, each row is one step, in the table's order.
            values: the observed column, which gives series (T,), or a list of p, which gives (T, p).
            inputs: the same for the inputs. A dict from names to columns gives the model `u` as a dict.
            constants: columns that have one value for each series. `build` finds them among the parameters.
            t0: the time at which the initial law of every series holds.

        >>> import pandas as pd
        >>> sales = pd.DataFrame({"shop": ["a", "b", "a"], "week": [2, 1, 1], "units": [5, 7, 4]})
        >>> panel = ssm.Panel.from_long(sales, series="shop", times="week", values="units")
        >>> panel.names, panel.series[0].tolist()
        (['a', 'b'], [4, 5])
        """
        table = LongTable(frame, LongLayout(as_tuple(series), times, inputs))
        panel = cls(
            table.each(values, "values"),
            times=[None if is_dated(each) else each for each in table.times()],  # dates are in the index
            inputs=None if inputs is None else table.inputs(inputs),
            t0=[t0] * len(table.names),
            constants=None if constants is None else table.constants(constants),
        )
        panel._layout, panel._names = table.layout, tuple(table.names)
        return panel

    @property
    def names(self) -> list[Hashable]:
        """The ids of a long table's series, or else their positions."""
        return list(self._names or range(len(self)))

    def __len__(self) -> int:
        return len(self.series)

    def __repr__(self) -> str:
        return f"Panel(of {len(self)} series)"


def layout_of(panel: Panel) -> LongLayout | None:
    return panel._layout


def own_keywords(panel: Panel, keywords: Mapping[str, Any]) -> list[tuple[TableLike, dict[str, Any]]]:
    """Each series, with the verbs' keywords for it. One without rows gets a blank copy of another's first row."""
    for name in TIMING:
        if keywords.get(name) is not None:
            raise ValueError(f"Each series has its own `{name}`: give them as `Panel([...], {name}=[...])`.")
    timings = [{name: getattr(panel, name)[i] for name in TIMING} for i in range(len(panel))]
    each = [(y, {**keywords, **timing}) for y, timing in zip(panel.series, timings, strict=True)]
    if 0 < sum(empty := [has_no_rows(y) for y in panel.series]) < len(panel):
        other, own = each[empty.index(False)]
        first = lambda rows: rows.iloc[:1] if hasattr(rows, "iloc") else np.asarray(rows)[:1]
        is_rows = lambda part: isinstance(part, list)
        blank = (
            first(other) * np.nan,
            own | jax.tree.map(first, {k: own[k] for k in TIMING[:2]}, is_leaf=is_rows),
        )
        each = [blank if is_empty else pair for pair, is_empty in zip(each, empty, strict=True)]
    return each


def has_no_rows(y: object) -> bool:
    return y is None or getattr(y, "shape", ())[:1] == (0,) or (isinstance(y, list | tuple) and not y)


@contextmanager
def naming_series(name: Hashable) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        error.add_note(f"In series {name!r} of the Panel.")
        raise


def position_of(names: Sequence[Hashable], index: Hashable | None, name: Hashable | None = None) -> int:
    """The position of one series, given a position or anything but a whole number as `index`, or its `name`."""
    if (index is None) == (name is None):
        raise TypeError("Pick the series by its position or by `name=`.")
    if isinstance(index, SupportsIndex) and not getattr(index, "ndim", 0):
        if not -len(names) <= operator.index(index) < len(names):
            hint = f" For the series of that name, use `series(name={index})`." * (index in names)
            raise IndexError(
                f"There are {len(names)} series, so there is none at the position {index}.{hint}"
            )
        return operator.index(index) % len(names)
    name = name if index is None else index
    if isinstance(name, slice | list | np.ndarray):
        raise TypeError("This takes one position or name. Select several in `to_frame()`.")
    if (count := names.count(name)) != 1:
        raise KeyError(f"{count or 'No'} series have the name {name!r}.")
    return names.index(name)


def warn_of_other_steps(labels: Sequence[Labels], names: Sequence[Hashable]) -> None:
    """Each series finds its own step, which for a sparse one may be a multiple of the others'."""
    steps = {name: step for name, each in zip(names, labels, strict=True) if (step := each.step)}
    if steps and max(steps.values()) > 1.5 * min(steps.values()):
        longest, shortest = (pick(steps, key=steps.__getitem__) for pick in (max, min))
        warn(
            f"The steps of series {longest!r} are {steps[longest] / steps[shortest]:.2g} times as long as those of "
            f"series {shortest!r}, but in discrete time the shared parameters hold for one step. Add rows of NaN "
            "for the steps between, or use continuous-time dynamics."
        )


def _one_each(values: Sequence[Any] | None, name: str, count: int) -> tuple[Any, ...]:
    if values is None:
        return (None,) * count
    if not isinstance(values, list | tuple) or len(values) != count:
        got = f"{len(values)} entries" if isinstance(values, list | tuple) else type(values).__name__
        raise ValueError(
            f"Panel's `{name}` must be a list with one entry for each of {count} series; got {got}."
        )
    return tuple(values)


def _read_constants(given: tuple[Any, ...]) -> tuple[dict[str, np.ndarray], ...]:
    if not all(each is None or isinstance(each, Mapping) for each in given):
        raise TypeError("Panel's `constants` must be a list of dicts from names to numbers.")
    constants = tuple({name: np.array(value) for name, value in (each or {}).items()} for each in given)
    shapes = [{name: value.shape for name, value in each.items()} for each in constants]
    for index, each in enumerate(constants):
        if shapes[index] != shapes[0]:
            raise ValueError(
                f"Panel's `constants` must have the same names and shapes for every series, but series 0 has "
                f"{shapes[0]} and series {index} has {shapes[index]}."
            )
        for name, value in each.items():
            if value.dtype.kind not in "biuf" or not np.isfinite(value).all():
                raise ValueError(
                    f"The constant {name!r} of series {index} must be finite numbers; got {value}."
                )
    return constants


class PanelData(NamedTuple):
    """The fields of `Data`, padded to one length and stacked over B series, which share one `key`."""

    y: Float[Array, "B T p"]
    steps: Steps
    grid: Grid | None
    key: PRNGKeyArray | None
    constants: dict[str, Any]


def stack(
    members: Sequence[Data], constants: Sequence[Mapping[str, Any]], key: PRNGKeyArray | None
) -> PanelData:
    """Pad each series with missing rows that take no time, so that all run through one compiled filter."""
    layout = lambda data: jax.tree.map(lambda column: column.shape[1:], (data.y, data.steps.inputs))
    for index, data in enumerate(members):
        if layout(data) != layout(members[0]):
            raise ValueError(
                "The series of a Panel must agree in their columns and inputs, but the shapes of one row are "
                f"{layout(members[0])} in series 0 and {layout(data)} in series {index}."
            )
    rows = max(len(data.y) for data in members)
    series = [with_idle_rows(data._replace(key=None), rows) for data in members]
    substeps = max(0 if data.grid is None else len(data.grid.step) for data in series)
    y, steps, grid, _ = _stacked([with_idle_substeps(data, substeps) for data in series])
    return PanelData(y, steps, grid, key, _stacked(constants))


def padded_panel(method: AbstractMethod, model: Model, data: PanelData, members: Sequence[Data]) -> PanelData:
    """`padded` for the panel of these `members`, all of which get the size class of the longest."""
    shapes = [padded_shape(method, model, each, series=len(members)) for each in members]
    if None in shapes:
        return data
    rows, substeps = map(max, zip(*shapes, strict=True))
    y, steps, grid, _ = _stacked([padded_to(each._replace(key=None), rows, substeps) for each in members])
    return data._replace(y=y, steps=steps, grid=grid)


def _stacked(trees: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: (jnp if is_traced(leaves) else np).stack(leaves), *trees)


def as_rows(data: Data | PanelData) -> tuple[Data, dict[str, Any]]:
    """Every series with its own key, and its constants, along a leading axis. `Data` is a panel of one."""
    if not isinstance(data, PanelData):
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], data), {}
    keys = None if data.key is None else jax.random.split(data.key, len(data.y))
    return Data(data.y, data.steps, data.grid, keys), data.constants


def each_series(
    task: Callable[..., Any],
    build: Callable[..., Model],
    params: Mapping[str, Any],
    data: Data | PanelData,
    *rows: PyTree,
) -> PyTree:
    """`task(model, data, *row)` for each series, stacked along a leading axis."""
    if not isinstance(data, PanelData):
        result = task(build(dict(params)), data, *jax.tree.map(lambda column: column[0], rows))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], result)
    return over_batch(
        lambda row: task(build({**params, **row[1]}), row[0], *row[2:]), (*as_rows(data), *rows)
    )


def summed(
    evaluate: Callable[[Model, Data], tuple[Array, Status]],
    build: Callable[..., Model],
    params: Mapping[str, Any],
    data: Data | PanelData,
) -> tuple[Array, Status]:
    """The total of `evaluate(model, data)` over the series, and the most severe status."""
    if not isinstance(data, PanelData):
        return evaluate(build(dict(params)), data)
    values, status = each_series(evaluate, build, params, data)
    return total_of(values, status, data)


def total_of(values: Float[Array, " B"], status: Status, data: Data | PanelData) -> tuple[Array, Status]:
    """The sum over a panel's series, and the most severe of their statuses. One without data adds nothing."""
    has_data = ~jnp.isnan(data.y).all((1, 2))
    codes = jnp.where(has_data, status.code, 0)
    worst = jnp.argmax((codes >= FIRST_FAILURE).astype(jnp.int8) + (codes > 0)).astype(jnp.int32)
    first, count = report(codes[worst], status.step[worst]), (codes == codes[worst]).sum(dtype=jnp.int32)
    return jnp.where(has_data, values, 0).sum(), PanelStatus(
        first.code, first.step, position=worst, count=count
    )
