"""A table's rows as one series: its column of dates, the levels of its index, and their order."""

from __future__ import annotations

from typing import TYPE_CHECKING, NoReturn, TypeVar

import numpy as np

from jaxssm._data.already_read import AlreadyRead
from jaxssm._data.dates import as_dates, read_index, warn
from jaxssm._data.foreign import as_pandas, is_foreign
from jaxssm._data.names import names_series, names_time
from jaxssm._data.tables import LabelledArray, is_default_index, is_pandas, is_traced, read_numbers, show

if TYPE_CHECKING:
    import pandas as pd

    from jaxssm._data.tables import DateIndex

Table = TypeVar("Table")

_IN_A_YEAR = {"month": 12, "quarter": 4}


def read_rows(data: object, name: str, *, observed: bool = False) -> tuple[LabelledArray, DateIndex | None]:
    """The numbers of a table, and its column of dates if it has one. `observed` says that all must be one series."""
    frame = as_pandas(data, name)
    if observed:
        refuse_long(frame, name)
    frame, dates = split_dates(frame, name)
    if observed and dates is None and is_pandas(frame, "DataFrame"):
        check_not_transposed(frame, name)
    table = read_numbers(frame, name)
    # Rows are matched by label only where the user's own table has labels.
    return table._replace(index=None) if is_foreign(data) and is_default_index(table.index) else table, dates


def is_blank(data: object) -> bool:
    """Whether a series has no observed value."""
    if isinstance(data, AlreadyRead):
        return bool(np.isnan(data.original).all())
    try:
        values = np.empty(0) if data is None else read_rows(data, "y")[0].values
    except (TypeError, ValueError):
        return getattr(data, "empty", False) is True
    return not is_traced(values) and bool(np.isnan(values).all())


def split_dates(frame: Table, name: str) -> tuple[Table, DateIndex | None]:
    """A frame without its one column of dates, and those dates. Anything else passes through."""
    if not is_pandas(frame, "DataFrame") or frame.shape[1] < 2:
        return frame, None
    others = np.flatnonzero([kind.kind not in "biufc" for kind in frame.dtypes])
    found = {k: as_dates(frame.iloc[:, k], f"`{name}`, column {frame.columns[k]!r},") for k in others}
    found = {k: dates for k, dates in found.items() if dates is not None}
    if len(found) != 1 or as_dates(frame.index, f"The index of `{name}`") is not None:
        return frame, None
    ((k, dates),) = found.items()
    return frame.iloc[:, np.arange(frame.shape[1]) != k], dates


def refuse_long(frame: object, name: str) -> None:
    """Refuse a frame in which a column tells several series apart, or in which the times start again."""
    if not is_pandas(frame, "DataFrame") or frame.shape[1] < 2:
        return
    for k, label in enumerate(frame.columns):
        if names_series(label) and _groups_rows(frame.iloc[:, k]):
            _refuse_as_long(f"`{name}`, column {label!r},", "tells several series apart")
        if names_time(label) and _starts_again(frame.iloc[:, k]):
            _refuse_as_long(f"`{name}`, column {label!r},", "goes through the same times more than once")


def check_not_transposed(frame: pd.DataFrame, name: str) -> None:
    """Refuse a wide frame whose columns are dates and whose rows have names, and warn if they only have numbers."""
    if frame.shape[1] < 4 or as_dates(frame.index, f"The index of `{name}`") is not None:
        return
    try:  # the first column may hold the names
        if as_dates(frame.columns[1:], f"The header of `{name}`") is None:
            return
    except ValueError:
        return
    message = (
        f"The columns of `{name}` are dates, such as {show(frame.columns[1])}, but each column is read as a series. "
        f"If the series are in the rows, index them by their names and pass `{name}.T`."
    )
    if frame.index.dtype.kind not in "iufm" or frame.dtypes.iloc[0].kind not in "biuf":
        raise ValueError(message)
    if len(frame) < frame.shape[1]:
        warn(message)


def read_row_labels(index: pd.Index, what: str) -> pd.Index:
    """`read_index` for the rows of one series, from first to last."""
    index = read_index(_without_constant_levels(index), what)
    if is_pandas(index, "MultiIndex"):
        _check_parts_of_years(index, what)
    elif names_series(index.name) and _groups_rows(index):
        _refuse_as_long(f"{what}, {index.name!r},", "tells several series apart")
    elif index.dtype.kind in "iuf" and len(index) > 1 and _counts_time(index):
        if _starts_again(index):
            _refuse_as_long(what, "goes through the same times more than once")
        if index.is_monotonic_decreasing and index[0] != index[-1]:
            raise ValueError(
                f"{what} is in descending order, from {show(index[0])} to {show(index[-1])}. Sort the data from "
                "first to last, as `sort_index()` does, or drop the index to keep this order."
            )
    return index


def _refuse_as_long(what: str, cause: str) -> NoReturn:
    raise ValueError(
        f"{what} {cause}, so this is a long table. Split it with "
        "`ssm.Panel.from_long(frame, series=, times=, values=)`, which `fit` and `fit_many` take."
    )


def _groups_rows(labels: pd.Series | pd.Index) -> bool:
    is_measured = labels.dtype.kind == "f" and (labels.dropna() % 1 != 0).any()
    return not is_measured and 1 < labels.nunique() <= len(labels) / 2


def _starts_again(times: pd.Series | pd.Index) -> bool:
    times = times.dropna()
    if times.dtype.kind not in "iufM" or times.is_monotonic_increasing or times.is_monotonic_decreasing:
        return False
    # A month or a day of the week starts again in one series too.
    return str(times.name).strip().lower() not in ("hour", "day", "week", *_IN_A_YEAR) and _groups_rows(times)


def _counts_time(labels: pd.Index) -> bool:
    """Whether numbers are named as times, or are all years."""
    if names_time(labels.name):
        return True
    return not is_pandas(labels, "RangeIndex") and bool(1600 <= labels.min() <= labels.max() <= 2100)


def _without_constant_levels(index: pd.Index) -> pd.Index:
    """One series picked from a long table keeps its id in every row."""
    if not is_pandas(index, "MultiIndex"):
        return index
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    kept = [k for k, level in enumerate(levels) if level.nunique(dropna=False) > 1]
    kept = (
        kept or [k for k, level in enumerate(levels) if level.dtype.kind in "mM"][-1:] or [index.nlevels - 1]
    )
    if len(kept) == 1:
        return levels[kept[0]]
    return index.droplevel([k for k in range(index.nlevels) if k not in kept])


def _check_parts_of_years(index: pd.MultiIndex, what: str) -> None:
    """The only levels that make one series are those like (year, month), in order and without a gap."""
    years, *parts = (index.get_level_values(k) for k in range(index.nlevels))
    is_part = lambda level: (
        names_time(level.name)
        or (level.name is None and set(level) in ({*range(1, count + 1)} for count in _IN_A_YEAR.values()))
    )
    if not (
        years.dtype.kind in "iuf" and _counts_time(years) and all(map(is_part, parts)) and index.is_unique
    ):
        raise ValueError(
            f"{what} has the levels {list(index.names)}, whose rows would be joined into one series. If a level "
            "tells several series apart, split the table with `ssm.Panel.from_long(frame, series=, times=, "
            "values=)`. If not, keep only the times, with `droplevel`."
        )
    advice = "Index the rows by dates or periods, from first to last."
    numeric = all(part.dtype.kind in "iuf" for part in parts)
    if not (index if numeric else years).is_monotonic_increasing:
        raise ValueError(f"{what}, with the levels {list(index.names)}, is out of order. {advice}")
    if numeric and len(parts) == 1:
        count = _IN_A_YEAR.get(str(parts[0].name).strip().lower())
        moves, new_year = np.diff(parts[0]), np.diff(years)
        moves = (
            moves + count * new_year
            if count
            else np.where(new_year, moves[new_year == 0].min(initial=1), moves)
        )
        if (skips := (moves > moves.min()) | (new_year > 1)).any():
            row = int(skips.argmax())
            raise ValueError(f"{what} skips from {index[row]} to {index[row + 1]}. {advice}")
