"""Run every speed benchmark, each in a process of its own: `python -m benchmarks`."""

import subprocess
import sys

RUNS = (
    ["kalman"],
    ["kalman", "--synchronous"],
    ["cold_start"],
    ["nonlinear"],
    ["particle"],
    ["laplace"],
    ["nuts"],
)

if __name__ == "__main__":
    failed = []
    for name, *options in RUNS:
        print(f"\n## {' '.join([name, *options])}\n", flush=True)
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *options]).returncode:
            failed.append(name)
    sys.exit(f"These did not finish: {', '.join(failed)}." if failed else 0)
