"""Time whole processes that import a library, load the Nile and fit a local level.

Run `python benchmarks/cold_start.py`. Nothing is cached between processes but Python's byte code.
"""

import argparse
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from importlib.metadata import version

TARGET = 2.5

PROGRAMS = {
    "jaxssm": """
import jaxssm as ssm
fit = ssm.fit(ssm.models.Structural(trend="level"), ssm.datasets.load("nile")["flow"])
log_likelihood = fit.log_likelihood
""",
    # The narrow imports are statsmodels' best case: `statsmodels.api` is slower.
    "statsmodels": """
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.structural import UnobservedComponents
fit = UnobservedComponents(nile.load_pandas().data["volume"], "llevel", use_exact_diffuse=True).fit(disp=0)
log_likelihood = fit.llf
""",
}
TASKS = {"fit": "", "fit and summary": "print(fit.summary())"}


def time_process(program: str, byte_code: str) -> float:
    unset = ("JAX_COMPILATION_CACHE_DIR", "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "PYTHONDONTWRITEBYTECODE")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    environment.setdefault("PYTHONPYCACHEPREFIX", byte_code)
    command = [sys.executable, "-c", program + "\nprint(log_likelihood)"]
    start = time.perf_counter()
    done = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True)
    seconds = time.perf_counter() - start
    if abs(float(done.stdout.split()[-1]) + 633.4646) > 1e-3:
        raise RuntimeError(f"The fit missed the maximum:\n{done.stdout}")
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    repeats = parser.parse_args().repeats
    print(
        f"Python {platform.python_version()}, JAX {version('jax')}, statsmodels {version('statsmodels')}, "
        f"{os.cpu_count()} cores; medians of {repeats}; the target for a fit is at most {TARGET}x."
    )
    with tempfile.TemporaryDirectory() as byte_code:
        for program in PROGRAMS.values():  # an installed package has its byte code, and a checkout may not
            time_process(program + TASKS["fit and summary"], byte_code)
        for task, ending in TASKS.items():
            # Taking turns shares out any drift in the machine's speed.
            runs = [[time_process(p + ending, byte_code) for p in PROGRAMS.values()] for _ in range(repeats)]
            ours, theirs = map(statistics.median, zip(*runs, strict=True))
            print(f"{task:16} jaxssm {ours:.2f} s   statsmodels {theirs:.2f} s   {ours / theirs:.2f}x")


if __name__ == "__main__":
    main()
