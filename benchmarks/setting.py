"""Print, as JSON, the hardware and the versions on which this interpreter would be timed."""

import contextlib
import datetime
import json
import os
import platform
import re
import subprocess
from importlib import metadata
from pathlib import Path

PACKAGES = "jax numpy scipy statsmodels dynamax cuthbert cd-dynamax particles pypomp blackjax statsforecast"


def processor() -> str:
    with contextlib.suppress(OSError):
        if name := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            return name[1]
    return platform.processor() or platform.machine()


def setting() -> dict[str, str]:
    found = {
        "date": datetime.date.today().isoformat(),
        "hardware": f"{os.cpu_count()} cores of {processor()}, {platform.system()}",
        "Python": platform.python_version(),
    }
    for name in PACKAGES.split():
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    with contextlib.suppress(OSError, subprocess.CalledProcessError):
        found["C compiler"] = subprocess.check_output(["cc", "--version"], text=True).splitlines()[0]
    return found


if __name__ == "__main__":
    print(json.dumps(setting()))
