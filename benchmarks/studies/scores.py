"""The noise of the particle filter's gradient under each `score=`, on models that favour one rule or the other.

python -m benchmarks.studies.scores
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxssm as ssm

RUNS, PARTICLES = 30, 1000
RULES = ("draws", "density", "auto")


def lorenz(p, noise):
    def step(x, t, u, h=0.05):
        f = lambda x: jnp.array([10 * (x[1] - x[0]), x[0] * (p[0] - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])
        a = f(x)
        b = f(x + h / 2 * a)
        c = f(x + h / 2 * b)
        return x + h / 6 * (a + 2 * b + 2 * c + f(x + h * c))

    start = ssm.Normal([1.0, 1.0, 20.0], 1.0)
    return ssm.Model(start, ssm.NonlinearDynamics(step, noise * p[1]), ssm.LinearObservation(1.0, 1.0))


def autoregression(p, ar, noise):
    dynamics = ssm.LinearDynamics(ar, noise * p[1], offset=p[0])
    return ssm.Model(ssm.Normal(0.0, noise), dynamics, ssm.LinearObservation(1.0, 1.0))


def ricker(p):
    dynamics = ssm.NonlinearDynamics(lambda x, t, u: p[0] + x - jnp.exp(x), 0.09 * p[1])
    counts = ssm.FamilyObservation(ssm.families.Poisson(), 1.0, np.log(10))
    return ssm.Model(ssm.Normal(1.0, 0.1), dynamics, counts)


def reverting(p):
    dynamics = ssm.SDE(lambda x, t, u: p[0] - 0.5 * x, p[1], dt=0.05)
    return ssm.Model(ssm.Normal(0.0, 1.0), dynamics, ssm.LinearObservation(1.0, 1.0))


def square_root(p):
    dynamics = ssm.SDE(lambda x, t, u: p[0] - 0.5 * x, lambda x, t, u: p[1] * x, dt=0.1)
    return ssm.Model(ssm.Normal(0.2, 0), dynamics, ssm.LinearObservation(1.0, 0.1))


def logistic(p):
    dynamics = ssm.SDE(lambda x, t, u: p[0] * x * (1 - x), 1e-8 * p[1], dt=0.25)
    return ssm.Model(ssm.Normal(0.05, 1e-4), dynamics, ssm.LinearObservation(1.0, 0.05**2))


def trend(p):
    dynamics = ssm.LinearDynamics([[1.0, 1.0], [0.0, 1.0]], jnp.array([p[1], 1e-10]), jnp.array([0, p[0]]))
    return ssm.Model(ssm.Normal([0.0, 0.0], [1.0, 0]), dynamics, ssm.LinearObservation([1.0, 0.0], 1.0))


# Each has a parameter of the drift, then a factor of the noise's variance; and a length.
PROBLEMS = {
    "Lorenz-63": (lambda p: lorenz(p, 0.25), [28.0, 1.0], 300),
    "Lorenz-63, little noise": (lambda p: lorenz(p, 0.01), [28.0, 1.0], 300),
    "Ricker map, counts": (ricker, [3.8, 1.0], 100),
    "square-root diffusion that touches zero": (square_root, [0.1, 1.0], 100),
    "the same, more rarely": (square_root, [0.4, 1.0], 100),
    "random walk": (lambda p: autoregression(p, 1.0, 1.0), [0.0, 1.0], 200),
    "AR(1)": (lambda p: autoregression(p, 0.7, 1.0), [0.0, 1.0], 100),
    "AR(1), little noise": (lambda p: autoregression(p, 0.7, 0.001), [0.0, 1.0], 100),
    "Ornstein-Uhlenbeck, 20 steps a gap": (reverting, [0.0, 1.0], 50),
    "logistic growth, almost no noise": (logistic, [0.4, 1.0], 20),
    "trend with an almost constant slope": (trend, [0.0, 1.0], 100),
}


def scores(build, at, y, rule):
    method = ssm.Particle(PARTICLES, score=rule)
    one = jax.jit(jax.grad(lambda p, key: ssm.log_likelihood(build(p), y, method=method, key=key)))
    return np.array([one(at, key) for key in jax.random.split(jax.random.key(1), RUNS)])


def main(wanted):
    print("| model | " + " | ".join(f'`"{rule}"`' for rule in RULES) + " |\n" + "| --- " * 4 + "|")
    for name, (build, at, length) in PROBLEMS.items():
        if wanted and not any(part in name for part in wanted):
            continue
        at = jnp.array(at)
        y = np.asarray(ssm.simulate(build(at), length, key=jax.random.key(0)).observations)
        spreads = (scores(build, at, y, rule).std(0, ddof=1) for rule in RULES)
        print(f"| {name} | " + " | ".join(f"{a:.2g}; {b:.2g}" for a, b in spreads) + " |", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(sys.argv[1:])
