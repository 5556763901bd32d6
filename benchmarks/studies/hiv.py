"""Wang (2012), Table 3.2: how well the five rates of the HIV model are recovered from 20 days of data.

Run as `python -m benchmarks.studies.hiv [REPLICATIONS]`. The true path comes from SciPy's solver.
"""

import sys
import warnings

import numpy as np
from scipy.integrate import solve_ivp

import jaxssm as ssm

TRUTH = {"supply": 36.0, "death": 0.108, "burst": 1000.0, "infected_death": 0.5, "clearance": 3.0}
# (points, variance of the CD4 count, variance of the load): Wang's mean relative errors in percent.
PUBLISHED = {
    (200, 40, 200): (1.04, 3.36, 1.29, 0.55, 0.93),
    (200, 30, 150): (0.94, 3.19, 0.97, 0.46, 0.72),
    (200, 20, 100): (0.88, 2.93, 0.85, 0.42, 0.64),
    (100, 40, 200): (1.12, 3.77, 1.21, 0.56, 0.85),
    (100, 30, 150): (1.01, 3.31, 1.19, 0.50, 0.83),
    (100, 20, 100): (0.94, 3.13, 0.97, 0.49, 0.69),
}
START = [600.0, 30.0, 1e5]
MODEL = ssm.models.HIV(ssm.BSpline([0, 10, 20], degree=1), viral_noise="constant", dt=0.05)
# The model's typical rates happen to be the true ones here, so the search starts elsewhere.
WRONG_RATES = {"death": 0.15, "infected_death": 0.7, "clearance": 2.0}


def true_measurements(times, change=(0.0,) * 11):
    """`change` holds relative changes to the five rates, the infection rate at the knots, and the start."""
    factors = 1 + np.asarray(change)
    supply, death, burst, infected_death, clearance = factors[:5] * list(TRUTH.values())

    def rates(t, x):
        rate = 9e-5 * (1 - 0.9 * np.cos(np.pi * t / 1000)) * np.interp(t, MODEL.spline.knots, factors[5:8])
        infections = rate * x[0] * x[2]
        return [
            supply - death * x[0] - infections,
            infections - infected_death * x[1],
            burst * infected_death * x[1] - clearance * x[2],
        ]

    path = solve_ivp(rates, (0, times[-1]), factors[8:] * START, "DOP853", times, rtol=1e-11, atol=1e-9).y
    return np.column_stack([path[0] + path[1], path[2]])


def relative_errors(setting, replications):
    """The errors in percent, (replications, 5), and how many of the fits converged. None is left out."""
    points, *variances = setting
    times = np.arange(1, points + 1) * 20 / points
    clean, rng = true_measurements(times), np.random.default_rng(setting)
    errors, converged = [], 0
    for _ in range(replications):
        y = clean + np.sqrt(variances) * rng.normal(size=clean.shape)
        fit = ssm.fit(MODEL, y, WRONG_RATES, times=times, t0=0.0, progress=False)
        errors.append([100 * abs(fit.params[name] / value - 1) for name, value in TRUTH.items()])
        converged += fit.converged
    return np.array(errors), converged


def print_bounds():
    """The mean relative errors of an unbiased normal estimator at the Cramér-Rao bound."""
    times, step = np.arange(1, 201) / 10, 1e-4
    slopes = [true_measurements(times, h) - true_measurements(times, -h) for h in step * np.eye(11)]
    scores = (np.array(slopes) / (2 * step) / np.sqrt([20, 100])).reshape(11, -1)
    for start, free in (("estimated", scores), ("known", scores[:8])):
        bound = 100 * np.sqrt(2 / np.pi * np.diag(np.linalg.inv(free @ free.T)))[:5]
        print(f"Bound for 200 points, variances 20 and 100, start {start}:", bound.round(2))


def main(replications):
    warnings.simplefilter("ignore", ssm.FitWarning)  # counted in the last column
    print(f"Mean relative error in percent ± its Monte Carlo error (Wang's), {replications} replications\n")
    print("| points | variances |", " | ".join(TRUTH), "| converged |")
    print("| --- " * (len(TRUTH) + 3) + "|")
    for setting, published in PUBLISHED.items():
        errors, converged = relative_errors(setting, replications)
        columns = zip(errors.mean(0), errors.std(0, ddof=1) / np.sqrt(replications), published, strict=True)
        cells = " | ".join(f"{mean:.2f} ± {error:.2f} ({wang:.2f})" for mean, error, wang in columns)
        print(f"| {setting[0]} | {setting[1]}, {setting[2]} | {cells} | {converged} |", flush=True)
    print_bounds()


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 30)
