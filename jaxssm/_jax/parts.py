"""The list of JAX's private and experimental parts that jaxssm uses, and the one place that looks them up."""

import functools
import pkgutil
from collections.abc import Callable
from typing import Any

import jax

# Each part's locations as "module:attribute", in the order in which they are tried.
LOCATIONS: dict[str, tuple[str, ...]] = {
    # Answers depend on these.
    "eval_jaxpr": ("jax.core:eval_jaxpr", "jax._src.core:eval_jaxpr"),
    "Jaxpr": ("jax.extend.core:Jaxpr",),
    "ClosedJaxpr": ("jax.extend.core:ClosedJaxpr",),
    "Var": ("jax.extend.core:Var",),
    "jaxprs_in_params": ("jax.extend.core:jaxprs_in_params",),
    "dtypes": ("jax._src.dtypes:",),
    "api": ("jax._src.api:",),  # only if it imports a function of `dtypes` by name
    "deflinear2": ("jax.interpreters.ad:deflinear2",),  # with the first three parts of fused loops
    "Zero": ("jax.interpreters.ad:Zero",),
    "check_vma": ("jax._src.config:_check_vma",),
    "defvectorized": ("jax.interpreters.batching:defvectorized",),
    # Dead-code elimination.
    "dce_jaxpr": ("jax.interpreters.partial_eval:dce_jaxpr",),
    # Fused loops.
    "Primitive": ("jax.extend.core:Primitive",),
    "register_lowering": ("jax.interpreters.mlir:register_lowering",),
    "lower_fun": ("jax.interpreters.mlir:lower_fun",),
    "primitive_jvps": ("jax.interpreters.ad:primitive_jvps",),
    "fancy_primitive_batchers": ("jax.interpreters.batching:fancy_primitive_batchers",),
    "dce_rules": ("jax.interpreters.partial_eval:dce_rules",),
    "xla_metadata_call": (
        "jax.experimental.xla_metadata:xla_metadata_call",
        "jax.experimental.scheduling_groups:xla_metadata_call",  # JAX 0.10
    ),
    # The state of tracing, and the table of compiled programs.
    "eval_context": ("jax.core:eval_context",),
    "get_opaque_trace_state": ("jax.extend.core:get_opaque_trace_state",),
    "trace_state_clean": ("jax._src.core:trace_state_clean",),
    "trace_context": ("jax._src.config:trace_context",),
    "register_cache": ("jax._src.util:register_cache",),
    # The disk cache.
    "serialize": ("jax.experimental.serialize_executable:serialize",),
    "deserialize_and_load": ("jax.experimental.serialize_executable:deserialize_and_load",),
    "get_compile_options": ("jax._src.compiler:get_compile_options",),
    "prepare_lapack_call": ("jaxlib.lapack:prepare_lapack_call",),
    "auto_layout": ("jax._src.layout:AutoLayout",),  # JAX 0.12
    "jaxlib_version": ("jaxlib:__version__",),
    # Threads and processes.
    "config_states": ("jax._src.config:config_states",),
    "backends": ("jax._src.xla_bridge:_backends",),
    # Transfers to a device.
    "batched_device_put": ("jaxlib.xla_client:batched_device_put",),
    "ShapedArray": ("jax.core:ShapedArray",),
}

# Failures of some parts cannot be caught, since they abort the process. A newer JAX does without those parts.
IS_TESTED_VERSION = jax.__version_info__[:2] <= (0, 12)


class UnsupportedJaxError(RuntimeError):
    """The installed JAX lacks something that a computation needs."""

    def __init__(self, part: str, purpose: str):
        super().__init__(part, purpose)

    def __str__(self) -> str:
        part, purpose = self.args
        return (
            f"jaxssm needs {part} {purpose}, but in JAX {jax.__version__} it is missing or has changed. "
            "Upgrade jaxssm, or install a JAX from 0.10 to 0.12."
        )


@functools.cache
def find(name: str) -> Any:
    """The part, or None if this JAX lacks it."""
    for location in LOCATIONS[name]:
        try:
            return pkgutil.resolve_name(location)
        except (ImportError, AttributeError):
            continue
    return None


def require(name: str, purpose: str) -> Any:
    """The part. If this JAX lacks it, the error says that it was needed for `purpose` ("to ...")."""
    if (part := find(name)) is None:
        raise UnsupportedJaxError(full_name(name), purpose)
    return part


def verify(works: Callable[[], bool], part: str, purpose: str) -> None:
    """Raise unless the trial `works()` of a `part` returns True."""
    try:
        with jax.disable_jit(False):
            passed = works()
    except Exception as error:
        raise UnsupportedJaxError(part, purpose) from error
    if not passed:
        raise UnsupportedJaxError(part, purpose)


def full_name(name: str) -> str:
    return f"`{LOCATIONS[name][0].replace(':', '.')}`"
