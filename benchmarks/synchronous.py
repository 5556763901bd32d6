"""The smallest gradient again, with JAX running each call on the calling thread: ours and dynamax's alike."""

import jax

from .kalman import gradient_rows
from .structural import TREND

if __name__ == "__main__":
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    jax.config.update("jax_enable_x64", True)
    gradient_rows("trend, synchronous", TREND)
