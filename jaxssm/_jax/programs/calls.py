"""Functions that behave as `jax.jit` makes them, but whose compiled code is in the table."""

import functools
import threading
import weakref
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from ..._types import AnyArray
from ..pytrees import Skeleton, taken_apart
from ..settings import own_settings, with_current_settings, with_own_settings
from . import executables
from .internals import nothing_is_traced, settings
from .table import TABLE, TableEntry, clock

Out = TypeVar("Out")

_PROGRAMS: weakref.WeakValueDictionary[Hashable, "Program"] = weakref.WeakValueDictionary()
_LOOKUP = threading.Lock()
_CONFIG: Any = jax.config


class Program:
    """`function(*static, *args)` as a compiled function of the `args`. Get one from `program`."""

    def __init__(
        self, function: Callable[..., PyTree], static: tuple[Hashable, ...], name: str, hurried: bool
    ):
        self._hurried = hurried
        self._function, self._static, self.__name__ = function, static, name

    def __call__(self, *args: PyTree) -> PyTree:
        with own_settings():
            shapes, traced = _shapes(args)
            return self._run(self._entry(shapes), traced, args)

    @with_own_settings
    def trace(self, *args: PyTree) -> jax.stages.Traced:
        return self._entry(_shapes(args)[0]).jitted.trace(*args)

    def lower(self, *args: PyTree) -> jax.stages.Lowered:
        return self.trace(*args).lower()

    def eval_shape(self, *args: PyTree) -> PyTree:
        return self.trace(*args).out_info

    def _entry(self, shapes: tuple) -> TableEntry:
        return TABLE.entry((self, shapes, settings()), self._jitted)

    def _jitted(self) -> jax.stages.Wrapped:
        def call(*args: PyTree) -> PyTree:
            return self._function(*self._static, *args)

        call.__name__ = self.__name__
        return jax.jit(call)

    def _run(self, entry: TableEntry, traced: bool, args: tuple) -> PyTree:
        # Concrete arguments do not rule out a tracer in the closure of a user's function.
        if traced or not nothing_is_traced():
            return entry.jitted(*args)
        if entry.call is None:
            entry.call = self._executable(entry, args, _on_this_thread).result()
        return entry.call(*args)

    def _executable(
        self, entry: TableEntry, args: tuple, start: Callable[[Callable[[], jax.stages.Compiled]], Future]
    ) -> Future[jax.stages.Compiled]:
        with entry.lock:  # one thread compiles, and the others wait
            if entry.executable is None or (entry.executable.done() and entry.executable.exception()):
                TABLE.make_room()
                source = (self._function, self._static, _shapes(args)[0])
                entry.executable = start(executables.prepare(entry.jitted, args, source, self._hurried))
            return entry.executable


class Bound:
    """A program with its first argument given, as by `functools.partial`, whose shapes it reads only once."""

    def __init__(self, func: Program, first: PyTree):
        self.func, self.args = func, (first,)
        self._traced = _shapes(first)[1]
        self._last: tuple[Hashable, Callable[[], TableEntry | None]] = (None, lambda: None)

    @with_own_settings
    def __call__(self, *args: PyTree) -> PyTree:
        shapes, traced = _shapes(args)
        key, (last_key, last_entry), args = (shapes, settings()), self._last, self.args + args
        if key != last_key or (entry := last_entry()) is None:
            entry = self.func._entry(_shapes(args)[0])
            self._last = key, weakref.ref(entry)  # weak, so that the table alone decides what is kept
        entry.used = next(clock)
        return self.func._run(entry, traced or self._traced, args)


def program(
    function: Callable[..., PyTree], *static: Hashable, name: str | None = None, hurried: bool = False
) -> Program:
    """The one `Program` for this function and these static arguments.

    A `hurried` one compiles in half the time on a CPU, and runs several times slower.
    """
    key = (function, static, hurried)
    if (found := _PROGRAMS.get(key)) is not None:
        return found
    with _LOOKUP:
        return _PROGRAMS.setdefault(key, Program(function, static, name or function.__name__, hurried))


def bind(function: Callable[..., PyTree], tree: PyTree, hurried: bool = False) -> Bound:
    """`function(tree, *args)` as a compiled function of the `args`. All but the tree's arrays is static.

    Trees that differ only in the values of their arrays share the compilation. Unlike `eqx.filter_jit` this
    flattens the tree once and not at every call, takes unhashable leaves, and forgets old compilations.
    """
    arrays, skeleton = taken_apart(tree)
    return Bound(
        program(_on_tree, function, skeleton, name=function.__name__, hurried=hurried), jax.device_put(arrays)
    )


@with_own_settings
def compile_ahead(
    function: Callable[..., PyTree], tree: PyTree, *args: PyTree, hurried: bool = False
) -> None:
    """Have another thread compile what `bind(function, tree, hurried)(*args)` will need."""
    if nothing_is_traced():
        arrays, skeleton = taken_apart(tree)
        found, args = (
            program(_on_tree, function, skeleton, name=function.__name__, hurried=hurried),
            (arrays, *args),
        )
        found._executable(found._entry(_shapes(args)[0]), args, _on_another_thread)


def jit(function: Callable[..., Out]) -> Callable[..., Out]:
    """A decorator like `eqx.filter_jit`, for a function that is called from the host and returns only arrays."""

    @functools.wraps(function)
    def call(*args: PyTree, **keywords: PyTree) -> Out:
        arrays, skeleton = taken_apart((args, keywords))
        return program(_on_arguments, function, skeleton, name=function.__name__)(arrays)

    return call


def _on_tree(function: Callable[..., Out], skeleton: Skeleton, arrays: list[AnyArray], *args: PyTree) -> Out:
    return function(skeleton.filled(arrays), *args)


def _on_arguments(function: Callable[..., Out], skeleton: Skeleton, arrays: list[AnyArray]) -> Out:
    args, keywords = skeleton.filled(arrays)
    return function(*args, **keywords)


def _shapes(args: PyTree) -> tuple[tuple, bool]:
    """The cache key that `jax.jit` would derive from the arguments, and whether any is a tracer."""
    leaves, structure = jax.tree_util.tree_flatten(args)
    shapes: list[Hashable] = [structure]
    traced, is_wide = False, _CONFIG.jax_enable_x64
    for leaf in leaves:
        if type(leaf) is np.ndarray:
            dtype = leaf.dtype if is_wide else _narrowed(leaf.dtype)
            shapes.append((leaf.shape, dtype, False, None))
            continue
        aval = getattr(leaf, "aval", None) or jax.typeof(leaf)
        is_tracer = isinstance(leaf, jax.core.Tracer)
        place = leaf.sharding if not is_tracer and getattr(leaf, "committed", False) else None
        shapes.append((aval.shape, aval.dtype, aval.weak_type, place))
        traced |= is_tracer
    return tuple(shapes), traced


@functools.cache
def _narrowed(dtype: np.dtype) -> np.dtype:
    """The 32-bit dtype. The result is cached, so call this only while JAX's float64 switch is off."""
    return jax.dtypes.canonicalize_dtype(dtype)


def _on_this_thread(work: Callable[[], Out]) -> Future[Out]:
    future = Future[Out]()
    future.set_result(work())
    return future


def _on_another_thread(work: Callable[[], Out]) -> Future[Out]:
    pool = ThreadPoolExecutor(1)
    future = pool.submit(with_current_settings(work))
    pool.shutdown(wait=False)
    return future
