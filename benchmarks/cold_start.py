"""Time whole processes that import a library, load the Nile and fit a local level.

Unless a row says otherwise, nothing is cached between processes but Python's byte code.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time

from .timing import QUICK, record

REPEATS = 1 if QUICK else 3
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
SUMMARY = "print(fit.summary())"


def time_process(program: str, **settings: str) -> float:
    unset = (
        "JAX_COMPILATION_CACHE_DIR",
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS",
        "PYTHONDONTWRITEBYTECODE",
    )
    environment = {name: value for name, value in os.environ.items() if name not in unset} | settings
    command = [sys.executable, "-c", program + "\nprint(log_likelihood)"]
    start = time.perf_counter()
    done = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True)
    seconds = time.perf_counter() - start
    if abs(float(done.stdout.split()[-1]) + 633.4646) > 1e-3:
        raise RuntimeError(f"The fit missed the maximum:\n{done.stdout}")
    return seconds


def main(cache: str) -> None:
    cached = {"JAX_COMPILATION_CACHE_DIR": cache, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    ours, theirs = PROGRAMS.values()
    # These fill the cache, and write the byte code that an installed package has and a checkout may not.
    time_process(ours + SUMMARY, **cached)
    time_process(theirs + SUMMARY)
    # Taking turns shares out any drift in the machine's speed.
    runs = [(time_process(ours), time_process(theirs), time_process(ours, **cached)) for _ in range(REPEATS)]
    fit, their_fit, again = map(statistics.median, zip(*runs, strict=True))
    record("cold fit", "statsmodels", fit, their_fit)
    record("cached fit", "no cache", again, fit)
    record("cached fit", "statsmodels", again, their_fit)
    record(
        "cold summary", "statsmodels", time_process(ours + SUMMARY), time_process(theirs + SUMMARY), "one run"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(folder)
