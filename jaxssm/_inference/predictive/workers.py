"""Calling compiled functions from several threads, to use all of a CPU's cores."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxssm._inference.parallel.progress import ProgressBar
from jaxssm._inference.parallel.scheduler import cores
from jaxssm._inference.problem.prepare import Setup
from jaxssm._inference.problem.target import Target, Terms, with_data
from jaxssm._jax.programs import bind
from jaxssm._jax.settings import with_current_settings

Task = Iterator[tuple[int, Any]]  # yields how much work it did, and a part of its result


def in_threads(setup: Setup, jobs: Iterable[Task], bar: ProgressBar) -> list[list[Any]]:
    """The parts that each job yields. An error or Ctrl-C stops all jobs at their next yield."""
    stop, lock = threading.Event(), threading.Lock()

    @with_current_settings
    def run(job: Task) -> list[Any]:
        parts = []
        with setup.precision():
            for count, part in job:
                parts.append(part)
                with lock:
                    bar.update(count)
                if stop.is_set():
                    break
        return parts

    with ThreadPoolExecutor(4 * cores()) as pool:
        try:
            futures = [pool.submit(run, job) for job in jobs]
            wait(futures, return_when=FIRST_EXCEPTION)
        finally:
            stop.set()
    return [future.result() for future in futures]


def for_each_draw(
    setup: Setup, call: Callable[..., Any], xs: np.ndarray, key: PRNGKeyArray, progress: bool
) -> PyTree:
    """`call(x, key, index)` for each row of `xs`, stacked on the host."""
    one = lambda index: jax.device_get(call(xs[index], key, np.uint32(index)))
    with setup.precision():
        first = one(0)  # compiles
    shares = np.array_split(np.arange(1, len(xs)), cores())
    with ProgressBar("Evaluating", "draws", len(xs) - 1, progress) as bar:
        results = in_threads(setup, [((1, one(index)) for index in share) for share in shares], bar)
    return jax.tree.map(lambda *leaves: np.stack(leaves), first, *(each for part in results for each in part))


def keyed(target: Target, key: PRNGKeyArray, index: Array) -> Target:
    return with_data(target, key=jax.random.fold_in(key, index))


def probe(target: Target, x: Array, key: PRNGKeyArray, index: Array) -> tuple[Array, Terms]:
    """The posterior's log density at `x` and its terms, with `index` folded into the key."""
    return keyed(target, key, index).log_density(x, True)


def log_likelihoods(setup: Setup, xs: np.ndarray, key: PRNGKeyArray, progress: bool) -> np.ndarray:
    """The log-likelihood at each row of `xs`. A random method gets a new key for each."""
    with setup.precision():
        call = bind(probe, setup.target)
    return for_each_draw(setup, lambda *args: call(*args)[1].log_likelihood, xs, key, progress)
