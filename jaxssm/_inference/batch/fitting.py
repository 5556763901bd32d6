"""Fitting many separate series."""

import functools
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import numpy.typing as npt
from jaxtyping import PRNGKeyArray

from jaxssm._inference.batch.checkpoint import Checkpoint
from jaxssm._inference.batch.choosing import choose_and_fit_chunk
from jaxssm._inference.batch.estimates import fit_chunk
from jaxssm._inference.batch.plan import BatchPlan
from jaxssm._inference.batch.result import Fits
from jaxssm._inference.batch.series import Batch
from jaxssm._inference.batch.table import ResultTable
from jaxssm._inference.mle.fitting import Options
from jaxssm._inference.optimizers.choice import OptimizerLike
from jaxssm._inference.optimizers.multistart import StartsLike
from jaxssm._inference.parallel.progress import ProgressBar
from jaxssm._inference.parallel.scheduler import in_chunks
from jaxssm._inference.parallel.vectorise import Placement
from jaxssm._inference.parameters.space import Declarations
from jaxssm._inference.problem.candidates import Candidates
from jaxssm._inference.problem.panel import Panel
from jaxssm._inference.problem.target import Build
from jaxssm._methods.base import AbstractMethod
from jaxssm._model.coefficients import check_count
from jaxssm._types import InputsLike, TableLike, TimeLike, TimesLike

if TYPE_CHECKING:
    from distributed import Client


def fit_many(
    build: Build,
    ys: TableLike | Mapping[Any, object] | Panel,
    params: Declarations | Sequence[Declarations] | None = None,
    optimizer: OptimizerLike = None,
    *,
    times: TimesLike | None = None,
    inputs: InputsLike | None = None,
    t0: TimeLike | TimesLike | None = None,
    method: AbstractMethod | None = None,
    key: PRNGKeyArray | None = None,
    starts: StartsLike = None,
    max_steps: int | None = None,
    errors: str = "observed",
    dtype: npt.DTypeLike = "float64",
    progress: bool = True,
    chunk_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    client: "Client | None" = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Fits:
    """Fit each of B series on its own, as `fit` would, on every core or accelerator, or on a cluster.

    A series that cannot be read or fitted gets a status, and the others go on.

    Args:
        ys: an array (B, T) or (B, T, p), a list or dict of series of any lengths, a data frame with a column
            for each series, or a `Panel`, as `Panel.from_long` makes of a long table.
        params, times, inputs, t0: as in `fit`, for all series; or a list with an entry for each. An array of
            times or inputs may have a leading axis B.
        key: series i gets `jax.random.fold_in(key, i)`.
        chunk_size: how many series are handled at a time. By default a CPU takes about a second's worth.
        devices: JAX devices to vectorise and shard over; by default all local accelerators.
        client: a `dask.distributed.Client`, whose workers then do the fitting.
        checkpoint: a folder that keeps each finished chunk, and from which the same call resumes.

    The other arguments are those of `fit`.

    >>> flow = ssm.datasets.load("nile")["flow"].to_numpy()
    >>> fits = ssm.fit_many(ssm.models.Structural(), [flow, flow[28:]])
    >>> fits.params["level_variance"].shape, fits.converged.tolist()
    ((2,), [True, True])
    """
    batch = Batch.of(ys, params=params, times=times, inputs=inputs, t0=t0)
    size = None if chunk_size is None else check_count(chunk_size, "`chunk_size`", 1)
    _check_workers(devices, client)
    plan = BatchPlan.of(build, batch, method, key, Options.of(optimizer, starts, max_steps, errors), dtype)
    with ProgressBar("Fitting", "series", len(batch), progress) as bar:
        return fit_batch(plan, batch, bar, size, devices, client, checkpoint)


def fit_batch(
    plan: BatchPlan,
    batch: Batch,
    bar: ProgressBar,
    size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    client: "Client | None" = None,
    folder: str | os.PathLike[str] | None = None,
) -> Fits:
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
    return Fits(plan, batch, whole)


def _scheduling(count: int, devices: Sequence[jax.Device] | None, size: int | None) -> dict[str, Any]:
    return Placement.of(count, devices, size).scheduling


def _check_workers(devices: Sequence[jax.Device] | None, client: "Client | None") -> None:
    if client is not None and not hasattr(client, "get_executor"):
        raise TypeError(
            f"`client` must be a dask.distributed.Client; got {type(client).__name__}. Dask comes with "
            "jaxssm's `cluster` extra: `pip install distributed`."
        )
    if devices is None:
        return
    if client is not None:
        raise ValueError(
            "Give `client` or `devices`, not both. A cluster's workers use their own accelerators."
        )
    if not (isinstance(devices, Sequence) and devices and all(isinstance(d, jax.Device) for d in devices)):
        raise TypeError(
            f"`devices` must be a list of JAX devices, as `jax.local_devices()` is; got {devices!r}."
        )
