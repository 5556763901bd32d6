"""The series of a batch, and which arguments are each one's own."""

import dataclasses
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxssm._data import read_series
from jaxssm._data.already_read import AlreadyRead
from jaxssm._data.box_cox import BoxCox
from jaxssm._data.dates import is_dated
from jaxssm._data.foreign import as_pandas
from jaxssm._data.long_tables import LongLayout, read_long_future
from jaxssm._data.tables import is_pandas, is_polars
from jaxssm._inference.batch.given import is_plain, is_single, on_host, read_ys
from jaxssm._inference.problem.panel import Panel, layout_of
from jaxssm._types import TableLike


class Own(NamedTuple):
    """An argument with an entry for each series."""

    entries: Sequence[Any]


@dataclasses.dataclass(frozen=True)
class Batch:
    """`ys` is an array with a row for each series, a pandas frame with a column for each, or a list.

    The argument "transform" is there if the model sees the data through one. "estimated_on" is there if rows were
    appended without a refit, and counts the rows that gave the estimates.
    """

    ys: Any
    names: Sequence[Any]
    places: np.ndarray  # each series' position in the whole batch
    arguments: dict[str, Any]  # each shared, or `Own`
    layout: LongLayout | None = None  # of the long table that the series came from

    @staticmethod
    def of(ys: object, **arguments: object) -> "Batch":
        """Read and copy the arguments, so that the user's later edits have no effect."""
        if isinstance(ys, Panel):
            return _of_panel(ys, arguments)
        ys, names = read_ys(ys)
        return Batch(ys, names, np.arange(len(names)), {}).given(**arguments)

    def given(self, **arguments: object) -> "Batch":
        read = {name: _read_argument(self, name, value) for name, value in arguments.items()}
        return dataclasses.replace(self, arguments=self.arguments | read)

    def with_future(self, continuous: bool, **future: object) -> "Batch":
        """`given`, for future times and inputs that may be long tables."""
        long = {} if self.layout is None else _from_long_tables(self, self.layout, continuous, future)
        others = {name: value for name, value in future.items() if name not in long}
        return dataclasses.replace(self, arguments=self.arguments | long).given(**others)

    @property
    def levels(self) -> tuple[Hashable, ...]:
        """The columns of the long table that gave the names."""
        return () if self.layout is None else self.layout.series

    def __len__(self) -> int:
        return len(self.places)

    def series(self, k: int, named: bool = False) -> TableLike:
        y = self.ys.iloc[:, k] if is_pandas(self.ys, "DataFrame") else self.ys[k]
        if isinstance(y, AlreadyRead) and not named and y.labels.width == 1:
            return dataclasses.replace(y, labels=dataclasses.replace(y.labels, names=None))  # type: ignore[return-value]
        if named or not (is_pandas(y, "Series") or (is_polars(y) and hasattr(y, "name"))):
            return y
        return y.rename("" if is_polars(y) else None)

    def argument(self, name: str, k: int) -> Any:
        value = self.arguments[name]
        return value.entries[k] if isinstance(value, Own) else value

    def timing(self, k: int) -> dict[str, Any]:
        is_read = isinstance(self.ys, list) and isinstance(self.ys[k], AlreadyRead)
        return {name: None if is_read else self.argument(name, k) for name in ("times", "inputs", "t0")}

    def read(self, k: int, continuous: bool, named: bool = False) -> AlreadyRead:
        return AlreadyRead.of(*read_series(self.series(k, named), **self.timing(k), continuous=continuous))

    def transform(self, k: int) -> BoxCox | None:
        return self.argument("transform", k) if "transform" in self.arguments else None

    def with_settled(self, **arguments: object) -> "Batch":
        """With arguments that need no reading."""
        return dataclasses.replace(self, arguments=self.arguments | arguments)

    def columns(self, k: int) -> tuple[tuple, ...]:
        """The names in a series, and in its inputs, where those are data frames."""
        given = self.ys[k] if isinstance(self.ys, list) else None, self.argument("inputs", k)
        return tuple(tuple(getattr(as_pandas(each, "ys"), "columns", ())) for each in given)

    def take(self, ks: np.ndarray) -> "Batch":
        pick = lambda entries: entries[ks] if isinstance(entries, np.ndarray) else [entries[k] for k in ks]
        ys = self.ys.iloc[:, ks] if is_pandas(self.ys, "DataFrame") else pick(self.ys)
        arguments = {n: Own(pick(v.entries)) if isinstance(v, Own) else v for n, v in self.arguments.items()}
        return Batch(ys, pick(self.names), self.places[ks], arguments, self.layout)

    def lengths(self) -> np.ndarray:
        """How many rows each series came with."""
        if isinstance(self.ys, list):
            return np.array([_rows(y) for y in self.ys])
        return np.full(len(self), self.ys.shape[isinstance(self.ys, np.ndarray)])

    def is_rectangular(self) -> bool:
        """Whether all series are known to have the same steps."""
        if any(isinstance(self.arguments[name], Own) for name in ("times", "t0")):
            return False
        if not isinstance(self.ys, list):
            return True
        if any(isinstance(y, AlreadyRead) for y in self.ys):
            return False
        indexes = [y.index for y in self.ys if is_pandas(y, "Series") or is_pandas(y, "DataFrame")]
        return np.ptp(self.lengths()) == 0 and all(index.equals(indexes[0]) for index in indexes)

    def may_differ_in_shape(self) -> bool:
        """Whether the series can have different columns or inputs."""
        return isinstance(self.ys, list) or isinstance(self.arguments["inputs"], Own)

    def blocks(self) -> list[np.ndarray]:
        """Sets of series that differ only in their values. Each series has an observed value, and no infinite one."""
        own = {name for name, value in self.arguments.items() if isinstance(value, Own)} - {"transform"}
        if own - {"times"} or (own and not isinstance(self.ys, list)):
            return []
        if is_pandas(self.ys, "DataFrame"):
            ks = np.flatnonzero(
                [isinstance(kind, np.dtype) and kind.kind in "iuf" for kind in self.ys.dtypes]
            )
            return [ks[_usable(self.ys.iloc[:, ks].to_numpy(float).T)]]
        if isinstance(self.ys, np.ndarray):
            return [np.flatnonzero(_usable(self.ys))]
        by_shape: dict[tuple, list[int]] = defaultdict(list)
        for k, y in enumerate(self.ys):
            if own and self.argument("times", k) is not None:
                continue
            if is_plain(y) and y.ndim in (1, 2) and _usable(y[None])[0]:
                by_shape[y.shape].append(k)
            elif _is_plain_and_dated(y) and _usable(y.to_numpy()[None])[0]:
                by_shape[y.index.dtype, y.index.name, y.index.freq, y.index.asi8.tobytes()].append(k)
        return list(map(np.array, by_shape.values()))

    def side_by_side(self, ks: np.ndarray) -> TableLike:
        """The series of a block as the columns of one table."""
        ys = self.take(ks).ys
        if is_pandas(ys, "DataFrame"):
            return ys
        if not is_pandas(ys[0], "Series"):
            return np.moveaxis(ys, 0, 1).reshape(len(ys[0]), -1)
        import pandas as pd

        return pd.DataFrame(np.column_stack([y.to_numpy() for y in ys]), ys[0].index)


def _of_panel(panel: Panel, arguments: dict[str, object]) -> Batch:
    timing: dict[str, object] = {}
    for name in ("times", "inputs", "t0"):
        if arguments.pop(name) is not None:
            raise ValueError(f"A Panel has its own `{name}`, so leave that argument out.")
        first, *rest = entries = [jax.tree.map(on_host, each) for each in getattr(panel, name)]
        plain = name == "times" and all(type(each) is np.ndarray for each in entries)
        shared = all(each is first or (plain and np.array_equal(each, first)) for each in rest)
        timing[name] = first if shared else Own(entries)
    timing |= {"constants": Own(panel.constants)} if panel.constants[0] else {}
    ys = read_ys(panel.series)[0]
    names = range(len(ys)) if layout_of(panel) is None else panel.names
    return Batch(ys, names, np.arange(len(ys)), timing, layout_of(panel)).given(**arguments)


def _from_long_tables(
    batch: Batch, layout: LongLayout, continuous: bool, arguments: dict[str, object]
) -> dict[str, Own]:
    """The future times and inputs that came as long tables. A table of inputs may hold the times too."""
    found = {}
    for name in ("future_inputs", "future_times"):
        future = read_long_future(arguments.get(name), layout, batch.names, name)
        if future and future.inputs:
            found[name] = Own(future.inputs)
        # In discrete time the inputs are matched with the steps by label.
        is_source = name == "future_times" or (continuous and arguments.get("future_times") is None)
        if future and future.times and is_source:
            found["future_times"] = Own(future.times)
    return found


def _is_plain_and_dated(value: object) -> bool:
    if not is_pandas(value, "Series"):
        return False
    return is_dated(value.index) and isinstance(value.dtype, np.dtype) and value.dtype.kind in "iuf"


def _usable(ys: np.ndarray) -> np.ndarray:
    cells = tuple(range(1, ys.ndim))
    return np.isfinite(ys).any(cells) & ~np.isinf(ys).any(cells)


def _rows(value: Any) -> int:
    if isinstance(value, AlreadyRead):
        return value.labels.length
    try:
        return len(as_pandas(value, "ys"))
    except (TypeError, ValueError):
        return 0


def _read_argument(batch: Batch, name: str, value: Any) -> Any:
    """The argument as it is if all series share it, or else as `Own`."""
    count, kind = len(batch), name.removeprefix("future_")
    entries: Sequence[Any] | None
    value = as_pandas(value, name) if kind == "times" and not is_polars(value) else value
    labelled = is_pandas(value, {"times": "DataFrame", "t0": "Series"}.get(kind, "nothing"))
    if kind == "params":  # its priors must keep their identity, on which compiled code depends
        entries = value if isinstance(value, list | tuple) else None
    elif (isinstance(value, Mapping) or labelled) and _has_names(batch, value):
        entries = [on_host(value[each]) for each in batch.names]
    else:
        value = jax.tree.map(on_host, value)
        entries = _own_inputs(batch, name, value) if kind == "inputs" else _own_times(kind, value)
    if entries is not None and len(entries) != count:
        raise ValueError(f"`{name}` has {len(entries)} entries, but needs one for each of {count} series.")
    return value if entries is None else Own(entries)


def _has_names(batch: Batch, value: Any) -> bool:
    return not isinstance(batch.names, range) and set(value.keys()) == set(batch.names)


def _own_times(kind: str, value: Any) -> Sequence[Any] | None:
    if is_single(value):
        return None
    if is_pandas(value, "DataFrame"):
        return [column for _, column in value.items()]
    return list(value) if kind == "t0" or (len(value) and not is_single(next(iter(value)))) else None


def _own_inputs(batch: Batch, name: str, value: Any) -> Sequence[Any] | None:
    count, rows = len(batch), batch.lengths()[0] if name == "inputs" else None
    if isinstance(value, list):
        of_rows = (
            0 < len(value) != count and rows in (None, len(value)) and isinstance(value[0], list | tuple)
        )
        return None if of_rows or all(map(is_single, value)) else value
    leaves = jax.tree.leaves(value, is_leaf=lambda leaf: isinstance(leaf, list))
    shapes: list[Any] = [leaf.shape if isinstance(leaf, np.ndarray) else () for leaf in leaves]
    own = [len(shape) > 1 and shape[0] == count and rows in (None, shape[1]) for shape in shapes]
    if not any(own):
        return None
    if rows is None:  # the future has any number of rows, but each has the shape of a past one
        past = jax.tree.leaves(batch.argument("inputs", 0), is_leaf=lambda leaf: isinstance(leaf, list))
        own = [
            fits and len(shape) > np.ndim(row) for fits, shape, row in zip(own, shapes, past, strict=False)
        ]
    elif rows == count:
        raise ValueError(
            f"There are as many series as steps, so `{name}` could be shared or each series' own. Give a list "
            "with an entry for each series."
        )
    if not any(own):
        return None
    structure: Any = jax.tree.structure(value, is_leaf=lambda leaf: isinstance(leaf, list))
    entry = lambda k: [leaf[k] if split else leaf for leaf, split in zip(leaves, own, strict=True)]
    return [structure.unflatten(entry(k)) for k in range(count)]
