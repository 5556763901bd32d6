"""The Kalman likelihood beside c_loop.c, compiled here, on a series long enough to hide the cost of a call."""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxssm as ssm

from .structural import SEASONAL, TREND, Structural
from .timing import assert_same, compare

STEPS = 100_000


def in_c(case: Structural, folder: str):
    source, library = Path(__file__).with_suffix(".c"), Path(folder, f"loop{case.states}.so")
    options = ["-O3", "-march=native", "-shared", "-fPIC", f"-DM={case.states}"]
    subprocess.run(["cc", *options, source, "-o", library, "-lm"], check=True)
    function, array = ctypes.CDLL(str(library)).log_likelihood, np.ctypeslib.ndpointer(float, flags="C")
    function.argtypes = [ctypes.c_long, *[array] * 4, ctypes.c_double, ctypes.c_double]
    function.restype = ctypes.c_double
    (transition, design), variances = case.matrices(), np.array(case.state_variances(case.variances))
    return lambda y: function(len(y), y, transition, variances, design, case.variances[0], 100.0)


def rows(work: str, case: Structural, folder: str) -> None:
    full = np.array(case.simulate(STEPS))
    gaps = np.where(np.arange(STEPS)[:, None] % 50 == 49, np.nan, full)
    ours = jax.jit(lambda v, y: ssm.log_likelihood(case.build(v, diffuse=False), y))
    theirs, v = in_c(case, folder), jnp.asarray(case.variances)

    def row(name: str, y: np.ndarray) -> None:
        on_device = jnp.asarray(y)
        assert_same(ours(v, on_device), theirs(y), 1e-9)
        compare(name, lambda: ours(v, on_device), {"C": lambda: theirs(y)})

    row(work, full)
    row(f"{work}, gaps", gaps)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as folder:
        rows("trend kernel", TREND, folder)
        rows("seasonal kernel", SEASONAL, folder)
