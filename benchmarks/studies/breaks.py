"""How often `breaks` raises a false alarm, on series that are simulated in NumPy without any break.

Run as `python -m benchmarks.studies.breaks [REPLICATIONS]`. Each series has 100 rows, and its own fit.
"""

import sys
import warnings

import numpy as np

import jaxssm as ssm

from .coverage import autoregression, draw_ar, draw_level

CASES = {
    "local level": (ssm.models.Structural(), lambda rng, shape: draw_level(rng, shape, 1.0, 0.1)),
    "AR(1)": (ssm.models.SARIMAX((1, 0, 0)), lambda rng, shape: draw_ar(rng, shape, 0.0, 0.6, 1.0)),
    "Poisson counts": (
        ssm.models.Structural(family=ssm.families.Poisson()),
        lambda rng, shape: rng.poisson(np.exp(0.5 + rng.normal(0, 0.07, shape).cumsum(1))).astype(float),
    ),
    "stochastic volatility": (
        ssm.models.StochasticVolatility(),
        lambda rng, shape: rng.normal(size=shape) * np.exp(autoregression(rng, shape, 0.9, 0.1) / 2),
    ),
}


def main(replications):
    warnings.simplefilter("ignore", RuntimeWarning)
    for name, (model, draw) in CASES.items():
        fits = ssm.fit_many(model, draw(np.random.default_rng(0), (replications, 100)), progress=False)
        alarms = [fit.breaks()["significant"].any() for fit in fits if not fit.status.failed]
        print(f"{name}: {np.mean(alarms):.1%} of {len(alarms)} series", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
