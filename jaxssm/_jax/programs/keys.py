"""The names of stored programs: digests of everything that could make one differ from another."""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import platform
import re
import subprocess
import sys
import time
from pathlib import Path

import equinox
import jax
import numpy as np

from .. import devices, fusion
from . import internals
from .description import PACKAGE, describe

_IMPORTED = time.time()
_IMPORT_SECONDS = 5  # the package's other files may have been read this much earlier
_IMPORTED_LATER = ("scipy", "optax", "blackjax", "diffrax")
_ONLY_REPORTS = {
    "jax_log_compiles",
    "jax_explain_cache_misses",
    "jax_logging_level",
    "jax_traceback_filtering",
}
_PROCESSOR_LINES = re.compile(r"^(?:vendor_id|cpu family|model|flags|Features|CPU [ipv]|cpu\s*:|isa).*", re.M)


def of_setting() -> str:
    """A digest of the versions, the machine, and the settings of JAX and XLA."""
    device = jax.devices()[0]
    return _digest(
        (sys.modules["jaxssm"].__version__, jax.__version__, internals.jaxlib_version(), sys.version),
        (device.platform, device.device_kind, device.client.platform_version, jax.device_count()),
        _processor(),
        os.environ.get("XLA_FLAGS"),
        internals.compile_options(),
        sorted(item for item in jax.config.values.items() if item[0] not in _ONLY_REPORTS),
        re.sub(r" at 0x\w+", "", repr(internals.settings())),
    )


def of_text(
    setting: str, text: str, traced: jax.stages.Traced, lowered: jax.stages.Lowered, shapes: tuple
) -> str | None:
    """The key of any program, or None for one that works only in this process."""
    used, constants, calls_python = internals.hidden_inputs(lowered)
    if calls_python:
        return None
    values = [part for constant in constants for part in (jax.typeof(constant), _bytes(constant))]
    results = [(aval.str_short(), aval.weak_type) for aval in traced.jaxpr.out_avals]
    return _digest("lowered", setting, text.encode(), shapes[1:], used, results, *values)


def of_source(setting: str, source: tuple) -> str:
    """The key of a program of jaxssm's own code alone. Raises `Foreign` for any other."""
    description, files = describe(source), sorted(PACKAGE.rglob("*.py"))
    if not files or max(file.stat().st_mtime for file in files) > _IMPORTED - _IMPORT_SECONDS:
        raise OSError("The source files may not hold the code that is running.")
    # A program loaded without tracing skips the memory checks, so it must have passed them under these limits.
    limits = devices.total_memory(True), devices.total_memory(False)
    return _digest("source", setting, description, _installation(tuple(files)), fusion.ENABLED, limits)


def _digest(*parts: object) -> str:
    each = (hashlib.sha256(part if isinstance(part, bytes) else repr(part).encode()) for part in parts)
    return hashlib.sha256(b"".join(part.digest() for part in each)).hexdigest()


def _bytes(array: jax.Array) -> bytes:
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(array) if is_key else array).tobytes()


@functools.cache
def _installation(files: tuple[Path, ...]) -> str:
    versions = {"equinox": equinox.__version__, "numpy": np.__version__}
    for name in _IMPORTED_LATER:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return _digest(versions, *(file.read_bytes() for file in files))


@functools.cache
def _processor() -> tuple:
    from numpy._core._multiarray_umath import __cpu_features__  # type: ignore[import-not-found]

    if sys.platform == "linux":
        with open("/proc/cpuinfo") as file:
            model = sorted(set(_PROCESSOR_LINES.findall(file.read())))
        cores = len(os.sched_getaffinity(0))  # XLA splits large operations by this number
    elif sys.platform == "darwin":
        command = ["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"]
        model, cores = subprocess.run(command, capture_output=True, check=True).stdout, os.cpu_count()
    else:
        model, cores = platform.processor(), os.cpu_count()
    return sys.platform, platform.machine(), model, cores, sorted(__cpu_features__.items())
