"""JAX's settings: those under which the library's own code runs, and carrying a user's to other threads."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, ParamSpec, TypeVar

import jax

from . import parts
from .precision import in_float64

Arguments = ParamSpec("Arguments")
Out = TypeVar("Out")

_CONFIG: Any = jax.config
_UNCHANGED = contextlib.nullcontext()
# The settings that are carried if JAX does not list its own. Each is a context of that name in `jax`.
_PUBLIC = (
    "debug_infs",
    "debug_nans",
    "default_device",
    "default_matmul_precision",
    "default_prng_impl",
    "disable_jit",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
    "threefry_partitionable",
)


def own_settings() -> AbstractContextManager[object]:
    """A context with JAX's default promotion rules, with compilation, and without the checks for NaN and inf.

    The filters multiply by masks and broadcast, mark missing cells by NaN, and rewrite their own traced loops.
    """
    if _FORK.has_lost_threads:
        raise RuntimeError(
            "This process was forked after JAX had started, and JAX would hang in it. Start workers with "
            '`multiprocessing.get_context("spawn")`, or let `ssm.fit_many` use all the cores.'
        )
    is_default = (
        _CONFIG.jax_numpy_rank_promotion == "allow"
        and _CONFIG.jax_numpy_dtype_promotion == "standard"
        and not (_CONFIG.jax_disable_jit or _CONFIG.jax_debug_nans or _CONFIG.jax_debug_infs)
    )
    return _UNCHANGED if is_default else _defaults()


@contextlib.contextmanager
def _defaults() -> Iterator[None]:
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def with_own_settings(fn: Callable[Arguments, Out]) -> Callable[Arguments, Out]:
    """`fn` within `own_settings`. A derivative's rule needs it too, since JAX runs it after the verb has returned."""

    @functools.wraps(fn)
    def call(*args: Arguments.args, **keywords: Arguments.kwargs) -> Out:
        with own_settings():
            return fn(*args, **keywords)

    return call


@contextlib.contextmanager
def computing(float64: bool = True) -> Iterator[None]:
    """`own_settings`, with JAX's float64 switch as given."""
    with own_settings(), in_float64(float64):
        yield


def is_debugging_nans() -> bool:
    return bool(_CONFIG.jax_debug_nans)


def with_current_settings(fn: Callable[Arguments, Out]) -> Callable[Arguments, Out]:
    """`fn`, under the settings that hold in this thread now. Those of a `with` block do not reach other threads."""
    states = parts.find("config_states") or {f"jax_{name}": getattr(jax, name) for name in _PUBLIC}
    values = {state: state.value for name, state in states.items() if name != "jax_enable_x64"}
    float64 = _CONFIG.jax_enable_x64

    def call(*args: Arguments.args, **keywords: Arguments.kwargs) -> Out:
        with contextlib.ExitStack() as stack:
            for state, value in values.items():
                if state.value is not value and state.value != value:
                    stack.enter_context(state(value))
            stack.enter_context(in_float64(float64))
            return fn(*args, **keywords)

    return call


class _Fork:
    """Whether JAX's threads stayed behind in a parent process."""

    def __init__(self) -> None:
        self.has_lost_threads = False
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._in_child)
        # The fork may have come before this import. A running JAX has threads that Python did not start.
        with contextlib.suppress(OSError):
            if len(os.listdir("/proc/self/task")) <= threading.active_count():
                self._in_child()

    def _in_child(self) -> None:
        self.has_lost_threads = bool(parts.find("backends"))


_FORK = _Fork()
