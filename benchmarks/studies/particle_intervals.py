"""The coverage of particle fits' 95% intervals, and how often healthy runs raise an alarm.

Run as `python -m benchmarks.studies.particle_intervals [fits] [name ...]`. Each fit has new data, and starts away from
the truth. An alarm is any warning, or a status other than ok from the fit, its filter, its smoother or its forecast.
"""

import sys
import warnings
from collections import Counter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import jaxssm as ssm


def autoregression(p):
    return ssm.Model(
        ssm.Stationary(), ssm.LinearDynamics(p["ar"], p["q"]), ssm.LinearObservation(1.0, 1.0, p["mean"])
    )


def counts(p):
    dynamics = ssm.LinearDynamics(p["ar"], p["q"], offset=p["level"] * (1 - p["ar"]))
    return ssm.Model(ssm.Stationary(), dynamics, ssm.FamilyObservation(ssm.families.Poisson(), 1.0))


def logistic(p):
    growth = ssm.SDE(lambda x, t, u: p["rate"] * (1 - jnp.exp(x) / p["capacity"]), p["q"], dt=1.0)
    return ssm.Model(ssm.Normal(0.0, 0.01), growth, ssm.LinearObservation(1.0, 0.05))


def herd(p):
    """Each of 20 animals falls ill or recovers. The draws are discrete and have no density, so IF2 fits it."""

    def step(key, x, t, dt, u):
        ill = jnp.arange(20) < x[0]
        return (jax.random.uniform(key, (20,)) < jnp.where(ill, 1 - p["recovery"], p["infection"])).sum()[
            None
        ]

    seen = ssm.DensityObservation(
        lambda y, x, t, u: stats.norm.logpdf(y, x, 1.0), lambda key, x, t, u: x + jax.random.normal(key, (1,))
    )
    return ssm.Model(ssm.SimulatedInitial(lambda key: jnp.array([5])), ssm.SimulatedDynamics(step), seen)


class Problem(NamedTuple):
    build: object
    truth: dict
    params: dict
    length: int
    particles: int


SHARE = lambda start: ssm.interval(start, 0, 1)
AR = {"ar": 0.8, "q": 0.5, "mean": 3.0}
AR_STARTS = {"ar": ssm.interval(0.5, -1, 1), "q": ssm.positive(1.0), "mean": 2.0}
PROBLEMS = {
    "autoregression": Problem(autoregression, AR, AR_STARTS, 80, 500),
    "counts": Problem(
        counts,
        {"ar": 0.7, "q": 0.2, "level": 1.0},
        {"ar": ssm.interval(0.3, -1, 1), "q": ssm.positive(0.5), "level": 0.5},
        70,
        500,
    ),
    "logistic": Problem(
        logistic,
        {"rate": 0.4, "capacity": 20.0, "q": 0.1},
        {"rate": ssm.positive(0.8), "capacity": ssm.positive(10.0), "q": ssm.positive(0.2)},
        40,
        500,
    ),
    "herd": Problem(
        herd,
        {"infection": 0.15, "recovery": 0.25},
        {"infection": SHARE(0.3), "recovery": SHARE(0.5)},
        40,
        500,
    ),
    "too few particles": Problem(autoregression, AR, AR_STARTS, 80, 15),
}


def one_fit(problem, seed):
    """Whether each given interval covers the truth, whether all were given, and the alarms."""
    data_key, key = jax.random.split(jax.random.key(seed))
    y = np.asarray(ssm.simulate(problem.build(problem.truth), problem.length, key=data_key).observations)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        method = ssm.Particle(problem.particles)
        fit = ssm.fit(problem.build, y, problem.params, method=method, key=key, progress=False)
        intervals = fit.intervals()
    results = {"fit": fit, "filter": fit.filter(), "forecast": fit.forecast(5)}
    if problem.build is not herd:  # paths cannot be redrawn without a density
        results["smooth"] = fit.smooth()
    alarms = [f"{verb}: {each.status.name}" for verb, each in results.items() if not each.status.ok]
    covered = [
        low < problem.truth[name] < high for name, (low, high) in intervals.items() if name not in fit.flags
    ]
    return covered, fit.flags, alarms or ["warning"] * bool(said)


def main(fits, names):
    jax.config.update("jax_enable_x64", True)
    print("| model | fits | with all intervals | intervals that cover | with an alarm |\n|" + " --- |" * 5)
    for name in names:
        covered, flags, alarms = zip(*(one_fit(PROBLEMS[name], seed) for seed in range(fits)), strict=True)
        hits = np.concatenate(covered)
        given, alarmed = sum(not each for each in flags), sum(map(bool, alarms))
        print(f"| {name} | {fits} | {given} | {int(hits.sum())} of {len(hits)} | {alarmed} |", flush=True)
        causes = Counter(
            each for run in zip(map(dict.values, flags), alarms, strict=True) for part in run for each in part
        )
        print(dict(causes), file=sys.stderr)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 40, sys.argv[2:] or PROBLEMS)
