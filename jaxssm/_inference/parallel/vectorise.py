"""One compiled function over many problems of one shape: a loop on a CPU, and `vmap` on accelerators.

The function is compiled for a batch of fixed width, and unused slots are padded. So any number of problems shares
one compilation, and no problem's result depends on which others are in its batch.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from jaxssm._jax.platforms import default_platform
from jaxssm._jax.programs import bind

_BYTES = 2**24  # of the rows in one call, for each device
_WIDEST_LOOP, _WIDEST_VMAP = 1024, 4096  # the widest batch on a CPU, and on each accelerator


class Placement(NamedTuple):
    """Where a batch runs, `most` problems at a time: vectorised and sharded over `devices`, or looped if none."""

    devices: tuple = ()
    most: int = _WIDEST_LOOP

    @staticmethod
    def of(count: int, devices: Sequence[jax.Device] | None = None, most: int | None = None) -> "Placement":
        """For `count` problems. By default on the accelerator that JAX was told to use, or else on all local ones."""
        if devices is None:
            chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
            platform = default_platform()
            devices = (
                ()
                if platform == "cpu"
                else [chosen]
                if isinstance(chosen, jax.Device)
                else jax.local_devices(backend=chosen)
            )
        if not devices:
            return Placement()
        return Placement(
            tuple(devices), min(1 << (count - 1).bit_length(), most or _WIDEST_VMAP * len(devices))
        )

    @property
    def scheduling(self) -> dict[str, Any]:
        """The keywords of `in_chunks`. Devices want full chunks, and a second thread to prepare the next."""
        return {"largest": self.most} | ({"fixed": True, "threads": 2} if self.devices else {})

    def width(self, bytes_each: int) -> int:
        count = max(len(self.devices), 1)
        return count * max(min(_BYTES // max(bytes_each, 1), -(-self.most // count)), 1)


class Vectorised:
    """Problems that have `shared` in common, and each a row of `rows`. Make and use it within one precision.

    `returned` is the size in bytes of one problem's result. Give it if that is much larger than a row.
    """

    def __init__(self, shared: PyTree, rows: PyTree, placement: Placement, returned: int = 0):
        leaves = jax.tree.leaves(rows)
        self.count, self._shared = len(leaves[0]), shared
        self._mesh = Mesh(np.array(placement.devices), ("problems",)) if placement.devices else None
        self._width = placement.width(sum(leaf.nbytes for leaf in leaves) // self.count + returned)
        self._firsts = range(0, self.count, self._width)
        sharding = self._mesh and NamedSharding(self._mesh, PartitionSpec("problems"))
        self._rows = [jax.device_put(self._filled(rows, first), sharding) for first in self._firsts]

    def _filled(self, rows: PyTree, first: int) -> PyTree:
        places = np.minimum(np.arange(first, first + self._width), self.count - 1)
        return jax.tree.map(lambda column: column[places], rows)

    def run(self, task: Callable[..., Any], *columns: PyTree, active: np.ndarray | None = None) -> PyTree:
        """`task(shared, row, *entries)` for each problem, stacked on the host. Inactive ones get arbitrary values.

        Compiled code is cached by `task`, so pass the same or an equal object on every call.
        """
        call, parts = bind(over_problems, (task, self._mesh, self._shared)), []
        wanted = np.zeros(len(self._firsts) * self._width, bool)
        wanted[: self.count] = True if active is None else active
        for first, rows in zip(self._firsts, self._rows, strict=True):
            parts.append(call(wanted[first : first + self._width], rows, *self._filled(columns, first)))
        return jax.tree.map(lambda *chunks: np.concatenate(chunks)[: self.count], *jax.device_get(parts))


def over_problems(parts: tuple[Callable[..., Any], Mesh | None, Any], *columns: PyTree) -> PyTree:
    """The traced part of `Vectorised.run`. The columns are the mask of active slots, the rows, and the entries."""
    task, mesh, shared = parts
    one = jax.jit(functools.partial(task, shared))  # so that it is traced once
    if mesh is not None:
        # Each device runs its own loops, and so waits only for the slowest of its own problems.
        sharded = PartitionSpec("problems")
        return jax.shard_map(jax.vmap(one), mesh=mesh, in_specs=sharded, out_specs=sharded, check_vma=False)(
            *columns[1:]
        )

    active, *rest = columns
    order, problem_at = jnp.argsort(~active), lambda k: jax.tree.map(lambda column: column[k], rest)

    def step(i: Array, results: PyTree) -> PyTree:
        put = lambda column, value: lax.dynamic_update_index_in_dim(column, value, order[i], 0)
        return jax.tree.map(put, results, one(*problem_at(order[i])))

    shapes = one.eval_shape(*problem_at(0))
    zeros = jax.tree.map(lambda x: jnp.zeros((len(active), *x.shape), x.dtype), shapes)
    return lax.fori_loop(0, active.sum(), step, zeros)
