"""Handing out chunks of independent problems, to a thread for each core or to a Dask cluster."""

import functools
import os
import pickle
import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from typing import TYPE_CHECKING, Any

import numpy as np
import numpy.typing as npt

from jaxssm._inference.parallel.progress import ProgressBar
from jaxssm._jax.settings import with_current_settings

if TYPE_CHECKING:
    from distributed import Client

_SECONDS = 1.0  # a chunk's target duration: well above its overhead, yet little work is lost on Ctrl-C
_thread = threading.local()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_in_a_chunk() -> bool:
    """Whether this thread is one of a pool, which has the other cores in use already."""
    return hasattr(_thread, "stop")


class Background(ProgressBar):
    """An invisible bar for a search inside a chunk. Its `update` cancels the search if the run was stopped."""

    def __init__(self) -> None:
        super().__init__("", "", enabled=False)

    def update(self, count: int = 1, log_density: npt.ArrayLike | None = None) -> None:
        if is_in_a_chunk() and _thread.stop.is_set():
            raise CancelledError


class _Threads:
    def __init__(self, task: Callable[[Any], Any], count: int):
        self.task, self.slots, self.stop = with_current_settings(task), count, threading.Event()
        self.pool = ThreadPoolExecutor(count, "jaxssm", lambda: setattr(_thread, "stop", self.stop))

    def submit(self, chunk: object) -> Future:
        return self.pool.submit(_timed, self.task, chunk)

    def close(self) -> None:
        self.stop.set()
        self.pool.shutdown(wait=False, cancel_futures=True)


class _Cluster:
    """Each chunk carries all that it needs, so Dask can run it again if its worker dies."""

    def __init__(self, task: Callable[[Any], Any], client: "Client"):
        import cloudpickle

        self.client, self.dumps, self.pool = client, cloudpickle.dumps, client.get_executor(pure=False)
        self.task, self.counted, self.threads = self.dumps(task), -np.inf, 1

    @property
    def slots(self) -> int:
        if time.monotonic() > self.counted + _SECONDS:  # workers come and go
            self.counted, self.threads = time.monotonic(), sum(self.client.nthreads().values())
        return 2 * max(self.threads, 1)

    def submit(self, chunk: object) -> Future:
        return self.pool.submit(_on_worker, self.task, self.dumps(chunk))

    def close(self) -> None:
        self.pool.shutdown(wait=False)


def _timed(task: Callable[[Any], Any], chunk: object) -> tuple[Any, float]:
    began = time.monotonic()
    return task(chunk), time.monotonic() - began


# Cached, since each unpickling makes new function objects, which would be compiled again.
_unpickled = functools.lru_cache(maxsize=4)(pickle.loads)


def _on_worker(task: bytes, chunk: bytes) -> tuple[Any, float]:
    return _timed(_unpickled(task), pickle.loads(chunk))


def in_chunks(
    task: Callable[[Any], Any],
    places: np.ndarray,
    receive: Callable[[np.ndarray, Any], None],
    bar: ProgressBar,
    *,
    largest: int,
    fixed: bool = False,
    first: int = 1,
    take: Callable[[np.ndarray], Any] = lambda places: places,
    threads: int | None = None,
    client: "Client | None" = None,
) -> None:
    """`receive(some, task(take(some)))` for chunks that cover `places`. `receive` runs in the calling thread.

    Unless they are `fixed` at the `largest` size, chunks start with `first` problems and grow to last about a second.
    After an error or Ctrl-C the finished ones are still received, perhaps one of them twice.
    """
    workers = _Threads(task, threads or cores()) if client is None else _Cluster(task, client)
    running: dict[Future, np.ndarray] = {}
    size = largest if fixed else min(first, largest)
    try:
        while len(places) or running:
            while len(places) and len(running) < (slots := workers.slots):
                # Shrink the last chunks, so that no worker is left idle.
                count = size if fixed else min(size, max(-(-len(places) // slots), size // 4))
                running[workers.submit(take(places[:count]))], places = places[:count], places[count:]
            # With a timeout, Ctrl-C gets through on every platform.
            for future in wait(running, _SECONDS, FIRST_COMPLETED).done:
                (result, seconds), some = future.result(), running[future]
                receive(some, result)
                del running[future]
                bar.update(len(some))
                if not fixed:
                    size = int(np.clip(len(some) * _SECONDS / max(seconds, 1e-6), 1, largest))
    finally:
        finished = [f for f in running if f.done() and not f.cancelled() and f.exception() is None]
        workers.close()
        for future in finished:
            receive(running[future], future.result()[0])
