"""What the table and the disk cache need of JAX's private parts.

Without those of the table, programs are plain `jax.jit` functions. The other functions may raise anything, and
their callers then do without the disk.
"""

import copyreg
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from .. import parts
from .table import TABLE


def _connect_table() -> tuple[Callable[[], Hashable], Callable[[], bool]]:
    try:
        settings, nothing_is_traced = parts.find("trace_context"), parts.find("trace_state_clean")
        hash((settings(), nothing_is_traced()))
        parts.find("register_cache")(TABLE, "jaxssm's programs")  # so that `jax.clear_caches` empties it
    except Exception:
        return lambda: None, lambda: False
    return settings, nothing_is_traced


# The first gives those of JAX's settings that change a trace, in this thread.
settings, nothing_is_traced = _connect_table()


class HiddenInputs(NamedTuple):
    """What belongs to a lowered program and is not in its text."""

    used: list[int]  # the positions of the arguments that it reads
    constants: list[jax.Array]  # large ones, which JAX passes as arguments
    calls_python: bool


def hidden_inputs(lowered: Lowered) -> HiddenInputs:
    lowering: Any = lowered._lowering
    given = lowering.compile_args
    ties = ("host_callbacks", "keepalive", "ordered_effects", "unordered_effects", "mut")
    return HiddenInputs(sorted(given["kept_var_idx"]), lowering.const_args, any(given[name] for name in ties))


def compile_options() -> bytes:
    """All of XLA's options. XLA reads XLA_FLAGS only once, so that variable may be out of date."""
    return parts.find("get_compile_options")(1, 1).SerializeAsString()


def jaxlib_version() -> str:
    return parts.require("jaxlib_version", "to store compiled code")


def initialise_lapack() -> None:
    """JAX does this when it lowers a call to LAPACK. Without it, a loaded program would crash the process."""
    parts.find("prepare_lapack_call")("getrf_ffi", np.dtype("float32"))


def serialise(compiled: Compiled) -> bytes:
    # JAX would pickle a copy of this singleton. A loop would then refuse the loaded program's results as its carry.
    if (layout := parts.find("auto_layout")) is not None:
        copyreg.pickle(type(layout), lambda _: (parts.find, ("auto_layout",)))
    return parts.find("serialize")(compiled)[0]


def deserialise(stored: bytes, arguments: PyTreeDef, results: PyTreeDef) -> Compiled:
    device = jax.devices()[0]
    return parts.find("deserialize_and_load")(stored, arguments, results, device.client, [device])
