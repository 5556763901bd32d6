"""Fitting a batch chunk by chunk, here or on a cluster, with a checkpoint."""

import functools
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxssm._inference.batch.checkpoint import Checkpoint
from jaxssm._inference.batch.choosing import choose_and_fit_chunk
from jaxssm._inference.batch.estimates import fit_chunk
from jaxssm._inference.batch.plan import BatchPlan
from jaxssm._inference.batch.series import Batch
from jaxssm._inference.batch.table import ResultTable
from jaxssm._inference.parallel.progress import ProgressBar
from jaxssm._inference.parallel.scheduler import in_chunks
from jaxssm._inference.parallel.vectorise import Placement
from jaxssm._inference.problem.candidates import Candidates

if TYPE_CHECKING:
    from distributed import Client


def fit_table(
    plan: BatchPlan,
    batch: Batch,
    bar: ProgressBar,
    size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    client: "Client | None" = None,
    folder: str | os.PathLike[str] | None = None,
) -> tuple[BatchPlan, ResultTable]:
    """The results, and the plan that they follow, which a checkpoint may have changed."""
    whole, done = ResultTable.blank(batch.places, plan.space, plan.dtype), np.zeros(len(batch), bool)
    checkpoint = None if folder is None else Checkpoint(folder, plan, batch)
    plan = checkpoint.plan if checkpoint else plan
    for table in checkpoint.tables() if checkpoint else ():
        whole.take_in(table)
        done[table.places] = True
    if done.any():
        bar.update(int(done.sum()))

    def receive(_: np.ndarray, table: ResultTable) -> None:
        if checkpoint is not None:
            checkpoint.store(table)
        whole.take_in(table)

    if plan.host_driven:
        scheduling = Placement().scheduling
    elif client is None:
        scheduling = _scheduling(len(batch), devices, size)
    else:  # the workers may have accelerators that this machine lacks
        scheduling = client.submit(_scheduling, len(batch), None, size, pure=False).result()
    scheduling |= {} if size is None else {"largest": size, "fixed": True}
    scheduling["first"] = plan.first_chunk
    each_chunk = choose_and_fit_chunk if isinstance(plan.build, Candidates) else fit_chunk
    task = functools.partial(each_chunk, plan, devices, scheduling["largest"])
    order = np.argsort(batch.lengths(), kind="stable")  # so that a chunk has few shapes
    in_chunks(task, order[~done[order]], receive, bar, take=batch.take, client=client, **scheduling)
    return plan, whole


def _scheduling(count: int, devices: Sequence[jax.Device] | None, size: int | None) -> dict[str, Any]:
    return Placement.of(count, devices, size).scheduling
