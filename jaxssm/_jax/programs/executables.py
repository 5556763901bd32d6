"""Getting an executable: from the disk without tracing, from the disk after tracing, or from the compiler.

An executable is stored under the key of its lowered text. A program of jaxssm's own code alone also has a link
to it under the key of its source, which spares the tracing. If anything goes wrong, the program is compiled.
"""

import contextlib
import pickle
import re
from collections.abc import Callable
from typing import NamedTuple

import jax
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

from ..platforms import default_platform
from . import disk, internals, keys
from .description import describe

_HURRIED: dict[str, str | bool | int] = {"xla_backend_optimization_level": 0}
_READY_AT_IMPORT = {"cpu_lgamma_ffi", "cpu_digamma_ffi"}


class SourceLink(NamedTuple):
    """What tracing and lowering would have given: the key of the text, and the structure of the results."""

    key: str
    results: (
        object  # a tree of zeros; a pickled PyTreeDef would copy Equinox's sentinels, and compare unequal
    )
    uses_lapack: bool


def prepare(jitted: jax.stages.Wrapped, args: tuple, source: tuple, hurried: bool) -> Callable[[], Compiled]:
    """Do what depends on this thread's settings, and return the rest of the work, which any thread can do.

    `source` holds the function, its static arguments, and the shapes of the `args`.
    """
    options = dict(_HURRIED) if hurried and default_platform() == "cpu" else None
    folder = None if _jax_has_a_cache() else disk.Folder.chosen()
    if folder is None:
        lowered = jitted.trace(*args).lower()
        return lambda: lowered.compile(options)

    setting = source_key = key = None
    with contextlib.suppress(Exception):
        setting = keys.of_setting() + str(options)
        source_key = keys.of_source(setting, source)
        if (untraced := _by_link(folder, source_key, args)) is not None:
            return lambda: untraced
    traced = jitted.trace(*args)
    lowered = traced.lower()
    with contextlib.suppress(Exception):
        text = lowered.as_text()
        key = setting and keys.of_text(setting, text, traced, lowered, source[-1])
        if key and source_key:
            _store_link(folder, source_key, key, text, lowered.out_tree)
    with contextlib.suppress(Exception):
        if key and (found := _load(folder, key, args, lowered.out_tree)) is not None:
            return lambda: found

    def compile_and_store() -> Compiled:
        compiled = lowered.compile(options)
        if key:
            with contextlib.suppress(Exception):
                _store(folder, key, compiled)
        return compiled

    return compile_and_store


def _jax_has_a_cache() -> bool:
    values = jax.config.values
    return bool(values.get("jax_compilation_cache_dir") and values.get("jax_enable_compilation_cache"))


def _by_link(folder: disk.Folder, source_key: str, args: tuple) -> Compiled | None:
    if (stored := folder.read(source_key)) is None:
        return None
    link: SourceLink = pickle.loads(stored)
    if link.uses_lapack:
        internals.initialise_lapack()
    return _load(folder, link.key, args, jax.tree.structure(link.results))


def _store_link(folder: disk.Folder, source_key: str, key: str, text: str, results: PyTreeDef) -> None:
    routines = set(re.findall(r'custom_call @"?([\w.]+)', text))
    lapack = {name for name in routines if name.startswith("lapack_")}
    if routines <= lapack | _READY_AT_IMPORT:  # lowering may be what registers any other routine
        describe(results)  # raises if it holds anything foreign
        stored = pickle.dumps(SourceLink(key, results.unflatten([0] * results.num_leaves), bool(lapack)))
        if jax.tree.structure(pickle.loads(stored).results) == results:
            folder.write(source_key, stored)


def _load(folder: disk.Folder, key: str, args: tuple, results: PyTreeDef) -> Compiled | None:
    if (stored := folder.read(key)) is None:
        return None
    return internals.deserialise(stored, jax.tree.structure((args, {})), results)


def _store(folder: disk.Folder, key: str, compiled: Compiled) -> None:
    if compiled.runtime_executable().local_devices() == jax.devices()[:1]:  # type: ignore[union-attr]
        folder.write(key, internals.serialise(compiled))
