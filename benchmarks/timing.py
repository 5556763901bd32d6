"""What the speed benchmarks share: a clock, a check that both sides agree, and one table format."""

import os
import platform
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def median_seconds(*calls: Callable[[], Any], budget: float = 1.0) -> list[float]:
    """The median warm time of each call. They take turns, so that a slow spell of the machine hits all."""
    samples: list[list[float]] = [[] for _ in calls]
    for call in calls:
        jax.block_until_ready(call())
    for _ in range(5):
        for call, seconds in zip(calls, samples, strict=True):
            end = time.perf_counter() + budget / 5
            while True:
                start = time.perf_counter()
                jax.block_until_ready(call())
                seconds.append(time.perf_counter() - start)
                if start > end or seconds[-1] > budget / 5:
                    break
    return [float(np.median(seconds)) for seconds in samples]


def assert_same(ours: Any, theirs: Any, tolerance: float) -> None:
    """Stop unless each array agrees with its counterpart, relative to the largest entry."""
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * np.abs(b).max())


def print_header() -> None:
    print(f"JAX {jax.__version__}, Python {platform.python_version()}, {os.cpu_count()} cores, float64\n")
    print("| work | jaxssm (ms) | peer | peer (ms) | ratio | target | |")
    print("| --- | --- | --- | --- | --- | --- | --- |")


def compare(work: str, ours: Callable[[], Any], peers: dict[str, tuple[Callable[[], Any], float]]) -> None:
    """Time `ours` beside each peer, given with the least ratio that we aim for, and print their rows."""
    own, *others = median_seconds(ours, *(call for call, _ in peers.values()))
    for (name, (_, target)), seconds in zip(peers.items(), others, strict=True):
        ratio = seconds / own
        verdict = "met" if ratio >= target else "MISSED"
        print(
            f"| {work} | {own * 1e3:.3g} | {name} | {seconds * 1e3:.3g} | {ratio:.1f}x | {target:g}x | {verdict} |",
            flush=True,
        )
