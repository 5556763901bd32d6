"""Iterated filtering on the boarding-school influenza, from a poor start. King and Ionides reach -74.1.

Run as `python -m benchmarks.studies.influenza_if2 [CSV]`, where a file has the columns `day` and `in_bed`.
"""

import sys

import jax
import numpy as np
import pandas as pd

import jaxssm as ssm

POOR_START = {"infection": 0.0015, "onset": 0.5, "reporting": 0.5}


def fit_from(data, start, particles, optimizer):
    timing = {"times": data["day"], "t0": 0}
    keywords = {"method": ssm.Particle(particles), "key": jax.random.key(0)}
    fit = ssm.fit(ssm.models.Influenza(), data["in_bed"], start, optimizer, **timing, **keywords)

    keys, method = jax.random.split(jax.random.key(1), 6), ssm.Particle(10_000)
    run = lambda key: ssm.log_likelihood(fit.model, data["in_bed"], **timing, method=method, key=key)
    runs = np.array([run(key) for key in keys])
    ratios = np.exp(runs - runs.max())
    error = ratios.std(ddof=1) / ratios.mean() / np.sqrt(len(runs))
    print(fit.params, f"{runs.max() + np.log(ratios.mean()):.1f} ± {error:.1f}", flush=True)
    return {name: fit.params[name] for name in start}


def main(data):
    estimates = fit_from(data, POOR_START, 1000, None)
    fit_from(data, estimates, 10_000, ssm.optimizers.IF2(12, cooling=0.3))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(pd.read_csv(sys.argv[1]) if len(sys.argv) > 1 else ssm.datasets.load("flu_school"))
