"""New rows for the series of a batch."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxssm._data.frames import is_blank
from jaxssm._data.tables import is_pandas
from jaxssm._inference.batch import verbs
from jaxssm._inference.batch.given import is_single
from jaxssm._inference.batch.plan import REFUSALS, BatchPlan
from jaxssm._inference.batch.series import Batch, Own
from jaxssm._inference.batch.table import ResultTable
from jaxssm._inference.mle.appending import longer
from jaxssm._numerics.status import Code


def read_later(batch: Batch, ys: Any, **timing: object) -> Batch:
    """The new rows. Besides the forms of `fit_many`, one row may come as a pandas series or a dict of numbers."""
    names = set(batch.names)
    if is_pandas(ys, "Series") and set(ys.index) <= names:
        ys = ys.to_frame().T if ys.name is not None else ys.to_dict()
    if isinstance(ys, Mapping):
        ys = {name: [y] if is_single(y) else y for name, y in ys.items()}
        for argument, value in timing.items():
            if isinstance(value, Mapping) and ys.keys() <= value.keys() <= names:
                timing[argument] = {name: value[name] for name in ys}
    return Batch.of(ys, **timing, t0=None)


def with_rows(batch: Batch, later: Batch, continuous: bool) -> Batch:
    """Each series followed by that of `later` which has its name, or without names its position."""
    ys: list[object] = [batch.series(k, named=True) for k in range(len(batch))]
    lengths = later.lengths()
    for j, k in enumerate(_positions(batch, later)):
        if not lengths[j]:
            continue
        try:
            earlier = batch.read(k, continuous, named=True).transformed(batch.transform(k))
        except REFUSALS:
            if not is_blank(batch.series(k)):  # its fit was refused, and stays so
                continue
            earlier = None
        try:
            if earlier is None:
                series = later.read(j, continuous, named=True).transformed(batch.transform(k))
            else:
                series = longer(earlier, later.series(j), *map(later.timing(j).get, ("times", "inputs")))
        except REFUSALS as error:
            error.add_note(f"In the new rows of series {batch.names[k]!r}.")
            raise
        ys[k] = series.transformed(None)
    return dataclasses.replace(batch, ys=ys)


def _positions(batch: Batch, later: Batch) -> list[int]:
    if isinstance(later.names, range):
        if len(later) != len(batch):
            raise ValueError(
                f"`ys` has {len(later)} series, but the batch has {len(batch)}. For some of them give a dict by name."
            )
        return list(later.names)
    known = {name: k for k, name in enumerate(batch.names)}
    if strangers := [name for name in later.names if name not in known]:
        raise ValueError(
            f"The batch has no series {strangers[0]!r}. Fit new series with `fit_many`, and give a "
            "long table as `Panel.from_long` reads it."
        )
    if list(later.names) == list(batch.names):
        return list(range(len(batch)))
    if len(known) < len(batch) or len(set(later.names)) < len(later):
        raise ValueError("Some series have the same name, so give new rows for all of them, in their order.")
    return [known[name] for name in later.names]


def estimated_on(batch: Batch, table: ResultTable, continuous: bool) -> Own:
    """How many rows each fitted series has, with the gaps in its calendar filled in; zero for the others."""
    rows = lambda k: batch.read(k, continuous).labels.length
    return Own(
        [rows(k) if np.isfinite(value) else 0 for k, value in enumerate(table.columns["log_likelihood"])]
    )


def at_the_estimates(plan: BatchPlan, batch: Batch, table: ResultTable) -> ResultTable:
    """The table of a shorter batch, with the likelihoods of this one."""
    new = copy.deepcopy(table)
    for places, (values, status) in verbs.in_parts("log_likelihood", plan, batch, table):
        changed = ~np.asarray(status.ok) | (table.columns["code"][places] == Code.UNIDENTIFIED_STATE)
        new.put(places, log_likelihood=values)
        new.put(places[changed], code=np.asarray(status.code)[changed], step=np.asarray(status.step)[changed])
        counts = [np.sum(~np.isnan(batch.read(k, bool(plan.continuous)).original)) for k in places]
        new.put(places, n_observations=counts)
    return new
