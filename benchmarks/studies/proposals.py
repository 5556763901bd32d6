"""The variance of the log-likelihood under each proposal, and what it costs.

Run as `python -m benchmarks.studies.proposals`. Variance falls about as one over the number of particles, so
variance times seconds is the variance that one second of work would leave: the less the better.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxssm as ssm
from jaxssm import proposals

jax.config.update("jax_enable_x64", True)

PARTICLES, RUNS, ROWS = 256, 100, 20
BRIDGES = {
    "Pedersen()": proposals.Pedersen(),
    "ModifiedBridge()": proposals.ModifiedBridge(),
    "RegularizedBridge()": proposals.RegularizedBridge(),
    "ResidualBridge()": proposals.ResidualBridge(),
    "FullInformation()": proposals.FullInformation(),
}
BLIND = {"Bootstrap()": proposals.Bootstrap(), "Auxiliary()": proposals.Auxiliary()}
GUIDED = {
    "Guided()": proposals.Guided(),
    "Auxiliary(Guided())": proposals.Auxiliary(proposals.Guided()),
    "FullInformation()": proposals.FullInformation(),
}


def lorenz(observation):
    def drift(x, t, u):
        return jnp.array([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])

    return ssm.Model(
        ssm.Normal([-10.0, -10.0, 30.0], 0), ssm.SDE(drift, 4.0, dt=0.01, scheme="euler"), observation
    )


def problems():
    """Each problem's name, model, gap between observations, and proposals."""
    ricker = ssm.NonlinearDynamics(lambda x, t, u: x + 1.5 * (1 - jnp.exp(x)), 0.1)
    yield (
        "Ricker map, noise",
        ssm.Model(ssm.Normal(0.0, 0), ricker, ssm.LinearObservation(1.0, 0.001)),
        1,
        BLIND | GUIDED,
    )
    decay = ssm.SDE(lambda x, t, u: -0.3 * x, 1.0, dt=0.1, scheme="euler")
    yield (
        "Ornstein-Uhlenbeck, exact",
        ssm.Model(ssm.Normal(0.0, 0), decay, ssm.LinearObservation(1.0, 0)),
        1,
        BRIDGES,
    )
    yield "Lorenz-63, exact", lorenz(ssm.LinearObservation(1.0, 0)), 0.1, BRIDGES
    yield (
        "Lorenz-63, first state, noise",
        lorenz(ssm.LinearObservation([1, 0, 0], 0.01)),
        0.1,
        BLIND | BRIDGES,
    )


def measure(model, y, times, proposal):
    """The mean and variance of the log-likelihood, and the processor seconds of one run."""
    method = ssm.Particle(PARTICLES, proposal)
    run = jax.jit(lambda y, key: ssm.log_likelihood(model, y, times=times, t0=0.0, method=method, key=key))
    keys = list(jax.random.split(jax.random.key(1), RUNS))
    run(y, keys[0]).block_until_ready()
    start = time.process_time()
    totals = [float(run(y, key)) for key in keys]
    return np.mean(totals), np.var(totals, ddof=1), (time.process_time() - start) / RUNS


def main():
    print(f"JAX {jax.__version__}; {PARTICLES} particles, {ROWS} observations, {RUNS} runs\n")
    print("| problem | proposal | mean | variance | ms | variance x ms |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name, model, gap, candidates in problems():
        times = gap * np.arange(1.0, ROWS + 1)
        y = ssm.simulate(model, times=times, t0=0.0, key=jax.random.key(0)).observations
        for label, proposal in candidates.items():
            mean, variance, seconds = measure(model, y, times, proposal)
            figures = f"{mean:.2f} | {variance:.2g} | {seconds * 1e3:.2g} | {variance * seconds * 1e3:.2g}"
            print(f"| {name} | `{label}` | {figures} |", flush=True)
            name = ""


if __name__ == "__main__":
    main()
