"""The loop that runs every sampler's chains, in short compiled calls so that Ctrl-C and the progress bar work."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxssm._inference.mcmc.base import AbstractSampler, Stage, Whitened, checked_step
from jaxssm._inference.mcmc.starts import Starts
from jaxssm._inference.parallel.progress import ProgressBar
from jaxssm._inference.predictive.workers import Task, in_threads
from jaxssm._inference.problem.prepare import Setup
from jaxssm._inference.problem.target import Target
from jaxssm._jax.platforms import default_platform
from jaxssm._jax.programs import bind

_LONGEST = 512  # the most iterations in one compiled call, which is a `stretch`
_STRETCH_SECONDS = 0.25


class Chains(NamedTuple):
    """The kept draws on the unconstrained scale (chains, draws, d), and statistics (chains, draws)."""

    x: np.ndarray
    stats: dict[str, np.ndarray]
    seconds: float


class Lengths(NamedTuple):
    warmup: int
    draws: int
    thin: int


def in_lockstep() -> bool:
    """Whether to vectorise the chains. Not on a CPU, where each would wait for the slowest at every step."""
    return default_platform() != "cpu"


def run_chains(
    setup: Setup,
    sampler: AbstractSampler,
    target: Target,
    starts: Starts,
    lengths: Lengths,
    key: PRNGKeyArray,
    progress: bool,
) -> Chains:
    """Call it within `setup.precision()`. The draws depend on the key, and not on how the work is cut up."""
    parts = (sampler, Whitened(target, starts.centre, starts.root))  # type: ignore[arg-type]
    begin, count = bind(_begin, parts), len(starts.z)
    states = [
        jax.device_get(begin(*start)) for start in zip(starts.z, starts.value, starts.gradient, strict=True)
    ]
    groups = list(zip(states, np.arange(count, dtype=np.uint32), strict=True))
    if lockstep := in_lockstep():
        groups = [jax.tree.map(lambda *leaves: np.stack(leaves), *groups)]
    advance = bind(_advance_together if lockstep else _advance, parts)
    schedule = np.asarray(sampler.schedule(lengths.warmup))
    if schedule.shape != (lengths.warmup,):
        raise ValueError(
            f"{type(sampler).__name__}.schedule must give a stage for each of the {lengths.warmup} iterations of "
            f"the warm-up; got shape {schedule.shape}."
        )
    stages = np.concatenate([schedule, np.full(_LONGEST, Stage.SAMPLING)]).astype(np.int32)

    def stretch(state: PyTree, chain: ArrayLike, first: int, length: int) -> tuple[PyTree, PyTree]:
        ahead = stages[min(first, lengths.warmup) :][:_LONGEST]
        return advance(state, key, chain, ahead, np.uint32(first), np.int32(length))

    jax.block_until_ready(stretch(*groups[0], 0, 0))  # compiles
    began, total = time.perf_counter(), lengths.warmup + lengths.draws * lengths.thin
    with ProgressBar("Sampling", "iterations", count * total, progress) as bar:
        stretches = in_threads(
            setup, [_chain(stretch, *group, total, lengths.warmup) for group in groups], bar
        )
    seconds = time.perf_counter() - began

    def joined(own: list[PyTree]) -> PyTree:
        return jax.tree.map(
            lambda *rows: np.concatenate(rows) if lockstep else np.concatenate(rows)[:, None], *own
        )

    x, stats = jax.tree.map(
        lambda *columns: np.concatenate(columns, 1).swapaxes(0, 1), *map(joined, stretches)
    )
    stats = {name: _thinned(name, values, lengths.thin) for name, values in stats.items()}
    return Chains(x[:, lengths.thin - 1 :: lengths.thin].copy(), stats, seconds)


def _chain(stretch: Callable[..., Any], state: PyTree, chain: ArrayLike, total: int, warmup: int) -> Task:
    done, length = 0, 1
    while done < total:
        length, began = min(length, total - done), time.perf_counter()
        state, rows = jax.device_get(stretch(state, chain, done, length))
        kept = slice(max(warmup - done, 0), length)
        yield length * np.size(chain), jax.tree.map(lambda column, kept=kept: column[kept].copy(), rows)
        done += length
        affordable = length * _STRETCH_SECONDS / (time.perf_counter() - began)
        length = int(np.clip(affordable, 1, min(8 * length, _LONGEST)))


def _thinned(name: str, values: np.ndarray, thin: int) -> np.ndarray:
    """When thinning, flag a kept draw if any skipped one was flagged, and add up their steps."""
    blocks = values.reshape(len(values), -1, thin)
    if values.dtype == bool:
        return np.asarray(blocks.any(2))
    return {"n_steps": blocks.sum(2), "lp": blocks[..., -1], "energy": blocks[..., -1]}.get(
        name, blocks.mean(2)
    )


def _begin(parts: tuple[AbstractSampler, Whitened], *start: Array) -> PyTree:
    return parts[0].init(parts[1], *start)


def _advance(
    parts: tuple[AbstractSampler, Whitened],
    state: PyTree,
    key: PRNGKeyArray,
    chain: Array,
    stages: Array,
    first: Array,
    length: Array,
) -> tuple[PyTree, PyTree]:
    """`length` iterations, whose draws and statistics fill the first rows of arrays of one fixed size."""
    (sampler, posterior), key = parts, jax.random.fold_in(key, chain)

    @jax.jit  # traced once, for its shapes and for the loop
    def step(state: PyTree, k: Array) -> tuple[PyTree, PyTree]:
        after, x, stats = checked_step(
            sampler, posterior, state, jax.random.fold_in(key, first + k.astype(first.dtype)), stages[k]
        )
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), after, state), (x, stats)

    def record(k: Array, held: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        state, row = step(held[0], k)
        return state, jax.tree.map(lambda column, value: column.at[k].set(value), held[1], row)

    rows = jax.tree.map(lambda x: jnp.zeros((_LONGEST, *x.shape), x.dtype), step.eval_shape(state, length)[1])
    return lax.fori_loop(jnp.zeros_like(length), length, record, (state, rows))


def _advance_together(
    parts: tuple[AbstractSampler, Whitened], states: PyTree, key: PRNGKeyArray, chains: Array, *shared: Array
) -> tuple[PyTree, PyTree]:
    return jax.vmap(lambda state, chain: _advance(parts, state, key, chain, *shared), out_axes=(0, 1))(
        states, chains
    )
