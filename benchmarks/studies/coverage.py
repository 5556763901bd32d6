"""How often 95% intervals hold the truth: those of the fitted parameters, and those of forecasts.

Run as `python -m benchmarks.studies.coverage [REPLICATIONS]`. The series are simulated in NumPy, apart from
the library, and fitted by `fit_many`. A fit that does not converge, or gives no interval, counts as a miss.
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxssm as ssm

LEVEL, HORIZONS = 0.95, (1, 5)


def autoregression(rng, shape, ar, variance):
    x = rng.normal(0, np.sqrt(variance), shape)
    x[:, 0] /= np.sqrt(1 - ar**2)
    for step in range(1, shape[1]):
        x[:, step] += ar * x[:, step - 1]
    return x


def draw_level(rng, shape, noise_variance, level_variance):
    return rng.normal(0, np.sqrt(level_variance), shape).cumsum(1) + rng.normal(0, noise_variance**0.5, shape)


def draw_ar(rng, shape, mean, ar, variance):
    return mean + autoregression(rng, shape, ar, variance)


def draw_counts(rng, shape, **truth):
    return rng.poisson(np.exp(draw_ar(rng, shape, **truth))).astype(float)


def counts(p):
    observation = ssm.FamilyObservation(ssm.families.Poisson(), 1.0, p["mean"])
    return ssm.Model(ssm.Stationary(), ssm.LinearDynamics(p["ar"], p["variance"]), observation)


def draw_ricker(rng, shape, rate, variance, noise):
    x = np.empty(shape)
    x[:, 0] = rng.normal(-2, 0.1, shape[0])
    for step in range(1, shape[1]):
        x[:, step] = (
            x[:, step - 1] + rate * (1 - np.exp(x[:, step - 1])) + rng.normal(0, variance**0.5, shape[0])
        )
    return x + rng.normal(0, noise**0.5, shape)


def ricker(p):
    """The log of a population, as a share of its carrying capacity."""
    dynamics = ssm.NonlinearDynamics(lambda x, t, u: x + p["rate"] * (1 - jnp.exp(x)), p["variance"])
    return ssm.Model(ssm.Normal(-2.0, 0.01), dynamics, ssm.LinearObservation(1.0, p["noise"]))


class Case(NamedTuple):
    name: str
    draw: Callable[..., np.ndarray]
    truth: dict[str, float]
    build: Any
    starts: dict[str, Any] | None = None
    lengths: tuple[int, ...] = (50, 500)
    share: float = 1  # of the replications


CASES = (
    Case("local level", draw_level, {"noise_variance": 1.0, "level_variance": 0.5}, ssm.models.Structural()),
    Case(
        "nearly constant level",
        draw_level,
        {"noise_variance": 1.0, "level_variance": 0.001},
        ssm.models.Structural(),
    ),
    Case("AR(1)", draw_ar, {"mean": 5.0, "ar": 0.7, "variance": 1.0}, ssm.models.SARIMAX((1, 0, 0))),
    Case(
        "Poisson on an AR(1), Laplace",
        draw_counts,
        {"mean": 2.0, "ar": 0.7, "variance": 0.15},
        counts,
        {"mean": 1.0, "ar": ssm.interval(0.3, -1, 1), "variance": ssm.positive(0.5)},
        (200,),
        0.25,  # each forecast simulates 10,000 futures
    ),
    Case(
        "Ricker growth, EKF",
        draw_ricker,
        {"rate": 0.2, "variance": 0.02, "noise": 0.02},
        ricker,
        {"rate": ssm.positive(0.5), "variance": ssm.positive(0.1), "noise": ssm.positive(0.1)},
        (200,),
    ),
)


def row(case, length, replications, rng):
    replications = round(case.share * replications)
    y = case.draw(rng, (replications, length + max(HORIZONS)), **case.truth)
    with warnings.catch_warnings(action="ignore", category=ssm.FitWarning):  # the table counts them
        fits = ssm.fit_many(case.build, y[:, :length], case.starts, progress=False)
        intervals = {name: np.reshape(ends, (2, -1)) for name, ends in fits.intervals(LEVEL).items()}
    ahead = np.asarray(fits.forecast(max(HORIZONS), progress=False).interval(LEVEL))[..., 0]

    def covered(ends, truth):
        share = np.mean(fits.converged & (ends[0] <= truth) & (truth <= ends[1]))
        return f"{100 * share:.1f} ± {100 * np.sqrt(share * (1 - share) / replications):.1f}"

    usable = fits.converged & np.isfinite(list(intervals.values())).all((0, 1))
    cells = [
        case.name,
        str(length),
        f"{replications:,}",
        "; ".join(
            f"`{name}` = {value:g}: {covered(intervals[name], value)}" for name, value in case.truth.items()
        ),
        *(covered(ahead[:, :, h - 1], y[:, length + h - 1]) for h in HORIZONS),
        f"{100 * np.mean(~usable):.1f}",
    ]
    return f"| {' | '.join(cells)} |"


def main(replications):
    header = [
        "model",
        "T",
        "series",
        "parameters",
        *(f"{h} ahead" for h in HORIZONS),
        "fits short of an interval",
    ]
    print("Percent of the series, ± a binomial standard error\n")
    print(f"| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for index, case in enumerate(CASES):
        for length in case.lengths:
            print(row(case, length, replications, np.random.default_rng([index, length])), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
