"""New rows for the series of a batch."""

import copy
import dataclasses

import numpy as np

from jaxssm._data.frames import is_blank
from jaxssm._inference.batch import verbs
from jaxssm._inference.batch.plan import REFUSALS, BatchPlan
from jaxssm._inference.batch.series import Batch, Own
from jaxssm._inference.batch.table import ResultTable
from jaxssm._inference.mle.appending import longer
from jaxssm._inference.problem.panel import naming_series


def with_rows(batch: Batch, later: Batch, continuous: bool) -> Batch:
    """Each series followed by that of `later` which has its name, or without names its position."""
    ys: list[object] = [batch.series(k, named=True) for k in range(len(batch))]
    lengths = later.lengths()
    for j, k in enumerate(_positions(batch, later)):
        if not lengths[j]:
            continue
        try:
            earlier = batch.read(k, continuous, named=True)
        except REFUSALS:
            if not is_blank(batch.series(k)):  # its fit was refused, and stays so
                continue
            earlier = None
        with naming_series(batch.names[k]):
            if earlier is None:
                series = later.read(j, continuous, named=True)
            else:
                timing = later.timing(j)
                series = longer(earlier, later.series(j), timing["times"], timing["inputs"])
            if earlier is None or not (earlier.original <= 0).any():
                series.transformed(batch.transform(k))
        ys[k] = series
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
        raise ValueError(f"The batch has no series {strangers[0]!r}. Fit new series with `fit_many`.")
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
        worse = ~np.asarray(status.ok)
        new.put(places, log_likelihood=values)
        new.put(places[worse], code=np.asarray(status.code)[worse], step=np.asarray(status.step)[worse])
        counts = [np.sum(~np.isnan(batch.read(k, bool(plan.continuous)).original)) for k in places]
        new.put(places, n_observations=counts)
    return new
