"""A linear mixed model with a hidden random walk, whose every answer has a closed form."""

import functools

import numpy as np
import pandas as pd

import jaxssm as ssm

RNG = np.random.default_rng(0)
NAMES = [f"s{k:02}" for k in range(24)]
TIMES = [np.cumsum(RNG.uniform(0.3, 1.5, RNG.integers(2, 8))) for _ in NAMES]
LINES = RNG.multivariate_normal([250, 10], [[600, 60], [60, 36]], len(NAMES))
SERIES = [a + b * t + RNG.normal(0, 8, len(t)) for (a, b), t in zip(LINES, TIMES, strict=True)]
TABLE = pd.DataFrame(
    {"id": np.repeat(NAMES, [len(t) for t in TIMES]), "t": np.concatenate(TIMES), "y": np.concatenate(SERIES)}
)
PANEL = ssm.Panel.from_long(TABLE, series="id", times="t", values="y", t0=0.0)
PARAMS = {
    "level": ssm.varying(200.0, correlated=True),
    "slope": ssm.varying(ssm.real(1.0), correlated=True),
    "noise": ssm.positive(10.0),
    "walk": ssm.fixed(0.0),
}


def line(p):
    dynamics = ssm.LinearSDE(0.0, p["walk"], offset=p["slope"])
    return ssm.Model(ssm.Normal(p["level"], 0), dynamics, ssm.LinearObservation(1.0, p["noise"]))


@functools.cache
def fitted(walk=0.0):
    return ssm.fit(line, PANEL, PARAMS | {"walk": ssm.fixed(walk)})


def effects_cov(p):
    spreads = np.array([p["level_sd"], p["slope_sd"]])
    return p["effect_correlation"] * np.outer(spreads, spreads)


def signal_law(p, times):
    """The mean and covariance of a new subject's signal."""
    design = np.column_stack([np.ones(len(times)), times])
    cov = design @ effects_cov(p) @ design.T + p["walk"] * np.minimum.outer(times, times)
    return design @ [p["level"], p["slope"]], cov


def conditional(p, times, y, at):
    """The same at the times `at`, given the observations."""
    (mean, cov), n = signal_law(p, np.append(times, at)), len(times)
    gain = np.linalg.solve(cov[:n, :n] + p["noise"] * np.eye(n), cov[:n, n:]).T
    return mean[n:] + gain @ (y - mean[:n]), cov[n:, n:] - gain @ cov[:n, n:]
