"""Zhu, Song and Taylor (2011), Tables 1 and 2: what added points do for the Euler velocity model.

Run as `python -m benchmarks.studies.velocity [REPLICATIONS]`. The paper does not give the start of its
simulated paths, so they start where the mean curve of its ODE does. Priors are the ready model's. The sampler
is adaptive Metropolis with the states integrated out, which has the same posterior as Gibbs sampling.
"""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxssm as ssm

GAP = 0.5
TIMES = GAP * np.arange(1, 41)
TRUTH = {"noise_variance": 0.01, "process_variance": 0.2, "rate": 1.0, "mean": 0.3}
# Euler steps to a gap (0 for the exact transition), and switches for the drift and the noise of the velocity.
MODELS = {
    "OU, 0 added": (1, 1, 1),
    "OU, 1 added": (2, 1, 1),
    "OU, 3 added": (4, 1, 1),
    "OU, exact": (0, 1, 1),
    "Wiener, 0 added": (1, 0, 1),
    "ODE": (0, 1, 0),
}
# Bias and MSE, of each parameter in Table 1 and of the level and the velocity in Table 2.
TABLE_1 = {
    "OU, 0 added": [-6.723e-4, 1.590e-5, -9.837e-2, 1.322e-2, -1.863e-1, 5.239e-2, -7.612e-3, 1.297e-2],
    "OU, 1 added": [1.120e-4, 1.521e-5, -6.089e-2, 1.130e-2, -6.426e-2, 3.793e-2, -9.181e-3, 1.304e-2],
    "OU, 3 added": [4.489e-4, 1.611e-5, -3.905e-2, 1.219e-2, 8.856e-3, 4.687e-2, -9.955e-3, 1.284e-2],
    "OU, exact": None,
}
TABLE_2 = {
    ("OU", "OU, 0 added"): [0.008, 0.005, 0.079, 0.085],
    ("OU", "OU, 1 added"): [0.008, 0.005, 0.046, 0.048],
    ("OU", "OU, 3 added"): [0.008, 0.005, 0.028, 0.038],
    ("OU", "OU, exact"): None,
    ("OU", "Wiener, 0 added"): [0.014, 0.006, 0.052, 0.079],
    ("OU", "ODE"): [0.051, 0.099, 0.054, 0.133],
    ("ODE", "OU, 3 added"): [0.043, 0.026, 0.045, 0.090],
    ("ODE", "OU, exact"): None,
    ("ODE", "Wiener, 0 added"): [0.066, 0.067, 0.135, 0.303],
    ("ODE", "ODE"): [0.030, 0.018, 0.020, 0.018],
}


def exact_move(rate):
    """The paper's (7): the matrix across one gap, and the covariance for a unit process variance."""
    lost, twice = -jnp.expm1(-rate * GAP), -jnp.expm1(-2 * rate * GAP)
    level, cross = (rate * GAP - 2 * lost + twice / 2) / rate**3, lost**2 / (2 * rate**2)
    return jnp.array([[1, lost / rate], [0, 1 - lost]]), jnp.array(
        [[level, cross], [cross, twice / (2 * rate)]]
    )


def euler_move(rate, steps):
    """The same for up to four Euler steps in a row."""
    dt, k = GAP / jnp.maximum(steps, 1), np.arange(4)
    kept = jnp.where(k < steps, jnp.array([(1 - rate * dt) ** int(i) for i in k]), 0)
    shocks = jnp.where(k < steps, jnp.array([dt * (np.tri(4, k=-1) @ kept), kept]), 0)
    return jnp.array([[1, dt * kept.sum()], [0, 1 - rate * dt * kept.sum()]]), dt * shocks @ shocks.T


class EveryModel(ssm.models.StochasticVelocity):
    """The ready model's starts and priors, with each gap crossed at once, so that all rows compile once."""

    def __call__(self, p):
        steps, drifts, shakes = p["form"]
        moves = euler_move(drifts * p["rate"], steps), exact_move(p["rate"])
        matrix, cov = (jnp.where(steps > 0, a, b) for a, b in zip(*moves, strict=True))
        offset = p["mean"] * (jnp.array([GAP, 1]) - matrix[:, 1])
        dynamics = ssm.LinearDynamics(matrix, shakes * p["process_variance"] * cov, offset)
        return ssm.Model(self.initial, dynamics, ssm.LinearObservation([1.0, 0.0], p["noise_variance"]))

    @property
    def continuous(self):
        return False

    def parameters(self, data):
        return super().parameters(data._replace(times=TIMES)) | {"form": ssm.fixed(np.zeros(3))}

    def priors(self, data):
        return super().priors(data._replace(times=TIMES))


def from_ou(rng):
    with jax.enable_x64(True):
        matrix, cov = jax.device_get(jax.jit(exact_move)(TRUTH["rate"]))
    offset, states = TRUTH["mean"] * ([GAP, 1] - matrix[:, 1]), [np.array([6.5, -8.7])]
    for _ in TIMES:
        states.append(rng.multivariate_normal(matrix @ states[-1] + offset, TRUTH["process_variance"] * cov))
    return np.array(states[1:]), TRUTH["noise_variance"]


def from_ode(rng):
    intercept, slope, excess, rate = rng.normal([-2.5, 0.3, 9, 1], [0.1, 0.1, 0.2, 0.1])
    transient = excess * np.exp(-rate * TIMES)
    return np.column_stack([intercept + slope * TIMES + transient, slope - rate * transient]), 0.04


def replicate(index):
    """By data and model: the errors of the posterior medians and of the mean states, and the least ESS."""
    rng, results = np.random.default_rng(index), {}
    sets = {"OU": from_ou(rng), "ODE": from_ode(rng)}
    ys = {name: states[:, 0] + np.sqrt(noise) * rng.normal(size=40) for name, (states, noise) in sets.items()}
    options = {"sampler": ssm.samplers.AdaptiveMetropolis(), "chains": 1, "warmup": 500, "draws": 2500}
    for data, model in TABLE_2:
        build, params = EveryModel(2, "ou"), {"form": ssm.fixed(np.array(MODELS[model], float))}
        with warnings.catch_warnings(action="ignore", category=ssm.SampleWarning):  # the ESS is reported
            posterior = ssm.sample(
                build, ys[data], params, key=jax.random.key(index), progress=False, **options
            )
        errors = [np.median(posterior.params[name]) - value for name, value in TRUTH.items()]
        states = posterior.states(100).mean - sets[data][0]
        results[data, model] = errors, states, posterior.to_frame()["ess_bulk"].min()
    return results


def mean_and_error(values, form):
    return f"{values.mean():{form}} ± {values.std(ddof=1) / np.sqrt(len(values)):{form}}"


def print_row(names, cells, published, form):
    if published is not None:
        cells = [f"{cell} ({value:{form}})" for cell, value in zip(cells, published, strict=True)]
    print("|", " | ".join([*names, *cells]), "|")


def report(results):
    column = lambda row, part: np.array([each[row][part] for each in results])
    print(f"{len(results)} replications, ± the Monte Carlo error (the paper's figure)\n")
    print("| parameter | model | bias | MSE |\n" + "| --- " * 4 + "|")
    for k, name in enumerate(TRUTH):
        form = ".1e" if k == 0 else ".3f"
        for model, published in TABLE_1.items():
            errors = column(("OU", model), 0)[:, k]
            cells = [mean_and_error(errors, form), mean_and_error(errors**2, form)]
            print_row([name, model], cells, published and published[2 * k : 2 * k + 2], form)
    print("\n| data | model | level bias | level MSE | velocity bias | velocity MSE |\n" + "| --- " * 6 + "|")
    for row, published in TABLE_2.items():
        cells = []
        for errors in np.moveaxis(column(row, 1), -1, 0):
            cells += [f"{abs(errors.mean(0)).mean():.3f}", mean_and_error((errors**2).mean(1), ".4f")]
        print_row(row, cells, published, ".3f")
    sizes = np.array([column(row, 2) for row in TABLE_2])
    print(f"\nLeast effective sample size of a fit: median {np.median(sizes):.0f}, lowest {sizes.min():.0f}")


if __name__ == "__main__":
    report([replicate(index) for index in range(int(sys.argv[1]) if len(sys.argv) > 1 else 100)])
