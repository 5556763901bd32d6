"""Davis's simulation studies of counts and volatility, beside the figures in his 2004 MaPhySto lectures.

Run as `python -m benchmarks.studies.counts [poisson|glarma|volatility] [replications]`. Every fit begins at
the ready model's default start. Brackets hold Monte Carlo standard errors.
"""

import sys
import warnings

import jax
import numpy as np

import jaxssm as ssm

METHODS = {
    "Laplace": ssm.Laplace(),
    "importance": ssm.Laplace(100),
    "hybrid": ssm.Laplace(100, hybrid=True),
}
# For each parameter, the published mean and then its SD, or for volatility its RMSE.
POISSON = {
    "Laplace": [(0.7035, 0.0972), (0.4627, 0.1413), (0.2956, 0.0785)],
    "importance": [(0.7038, 0.0970), (0.4783, 0.1364), (0.2939, 0.0789)],
    "hybrid": [(0.7039, 0.0969), (0.4784, 0.1364), (0.2938, 0.0789)],
}
GLARMA = {
    (1.5, 0.25): [(1.499, 0.0263), (0.249, 0.0403)],
    (1.5, 0.75): [(1.499, 0.0366), (0.750, 0.0218)],
    (3.0, 0.25): [(3.000, 0.0125), (0.249, 0.0431)],
    (3.0, 0.75): [(3.000, 0.0175), (0.750, 0.0270)],
}
VOLATILITY = {
    (-0.411, 0.95, 0.484): {
        "Laplace": [(-0.491, 0.210), (0.940, 0.025), (0.479, 0.065)],
        "hybrid": [(-0.481, 0.195), (0.942, 0.023), (0.477, 0.064)],
    },
    (-0.368, 0.95, 0.260): {
        "Laplace": [(-0.500, 0.341), (0.932, 0.046), (0.270, 0.068)],
        "hybrid": [(-0.483, 0.299), (0.934, 0.040), (0.269, 0.064)],
    },
}


def replicate(build, truth, length, inputs, method, count):
    """The estimates (count, d), on the same series for every method; and how many did not converge."""
    model, estimates, failures = build(truth), [], 0
    for seed in range(count):
        data_key, key = jax.random.split(jax.random.key(seed))
        y = np.asarray(ssm.simulate(model, length, key=data_key, inputs=inputs).observations)
        fit = ssm.fit(build, y, inputs=inputs, method=method, key=key, progress=False)
        estimates.append(np.hstack([fit.params[name] for name in truth]))
        failures += not fit.converged
    return np.array(estimates), failures


def show(label, names, truth, estimates, failures, published, about_truth=False):
    for name, true, column, (mean, spread) in zip(names, truth, estimates.T, published, strict=True):
        squares = (column - (true if about_truth else column.mean())) ** 2
        root, ours = np.sqrt(len(column)), np.sqrt(squares.mean())
        cells = [
            f"{column.mean():.3f} ({column.std() / root:.3f})",
            f"{mean:.3f}",
            f"{ours:.4f} ({squares.std() / root / (2 * ours):.4f})",
            f"{spread:g}",
        ]
        print(f"| {label} | {name} = {true:g} | {' | '.join(cells)} |", flush=True)
    if failures:
        print(f"{failures} of these fits did not converge, and are included.")


def poisson(count):
    build = ssm.models.LatentAR(ssm.families.Poisson())
    truth = {"coefficients": [0.7], "ar": [0.5], "variance": 0.3}
    for name, published in POISSON.items():
        results = replicate(build, truth, 200, np.ones(200), METHODS[name], count)
        show(name, ("intercept", "ar", "variance"), (0.7, 0.5, 0.3), *results, published)


def glarma(count):
    build = ssm.models.GLARMA(ssm.families.Poisson(), ma=[1], power=1)
    for (intercept, ma), published in GLARMA.items():
        results = replicate(build, {"coefficients": [intercept], "ma": [ma]}, 500, np.ones(500), None, count)
        show("exact", ("intercept", "ma"), (intercept, ma), *results, published)


def volatility(count):
    build = ssm.models.StochasticVolatility()
    for (intercept, ar, sd), table in VOLATILITY.items():
        for name, published in table.items():
            truth = {"intercept": intercept, "ar": ar, "variance": sd**2}
            estimates, failures = replicate(build, truth, 500, None, METHODS[name], count)
            estimates[:, 2] **= 0.5
            show(name, ("intercept", "ar", "sd"), (intercept, ar, sd), estimates, failures, published, True)


def main(arguments):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", ssm.FitWarning)
    studies = {study.__name__: study for study in (poisson, glarma, volatility)}
    count = int(arguments[1]) if len(arguments) > 1 else 200
    for name in arguments[:1] or studies:
        spread = "RMSE" if name == "volatility" else "SD"
        print(
            f"\n{name}, {count} replications\n\n| method | truth | mean | published | {spread} | published |"
        )
        print("| --- " * 6 + "|")
        studies[name](count)


if __name__ == "__main__":
    main(sys.argv[1:])
