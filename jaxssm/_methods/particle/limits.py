"""Refusing at once what could never fit in memory."""

import os

import jax


def _memory() -> int | None:
    device = jax.devices()[0]
    if device.platform != "cpu":
        return (device.memory_stats() or {}).get("bytes_limit")
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):  # Windows does not say
        return None


def check_memory(needed: int, what: str, advice: str) -> None:
    available = _memory()
    if needed > (available or 2**40):
        has = f", and this machine has {available / 1e9:.3g} GB" if available else ""
        raise ValueError(f"{what} would need about {needed / 1e9:,.0f} GB of memory{has}. {advice}")
