"""Iterated filtering on the boarding-school influenza, from a poor start. King and Ionides reach -74.1.

Run as `python -m benchmarks.studies.influenza_if2`.
"""

import jax
import numpy as np

import jaxssm as ssm

POOR_START = {"infection": 0.0015, "onset": 0.5, "reporting": 0.5}
PARTICLES, RUNS, JUDGING_PARTICLES = 5000, 6, 50_000


def main():
    data = ssm.datasets.load("flu_school")
    y, timing = data["in_bed"].to_numpy(), {"times": data["day"].to_numpy(), "t0": 0}
    search = {"method": ssm.Particle(PARTICLES), "key": jax.random.key(0), "progress": False}
    optimizer = ssm.optimizers.IF2(60, cooling=0.2)
    fit = ssm.fit(ssm.models.Influenza(), y, POOR_START, optimizer, **timing, **search)
    # IF2's own end is the mean of the last tenth of its passes, on the unconstrained scale.
    objective, trace = (
        ssm.objective(ssm.models.Influenza(), y, POOR_START, **timing, key=search["key"]),
        fit.info["trace"]["params"],
    )
    x = np.mean(
        [objective.unconstrain({name: trace[name][k] for name in POOR_START}) for k in range(-6, 0)], axis=0
    )
    print(objective.constrain(x), "and at the peak", fit.params, fit.status.name, flush=True)

    keys, method = jax.random.split(jax.random.key(1), RUNS), ssm.Particle(JUDGING_PARTICLES)
    runs = np.array(
        [ssm.log_likelihood(objective.model(x), y, **timing, method=method, key=key) for key in keys]
    )
    ratios = np.exp(runs - runs.max())
    error = ratios.std(ddof=1) / ratios.mean() / np.sqrt(RUNS)
    print(f"log-likelihood {runs.max() + np.log(ratios.mean()):.2f}, standard error {error:.2f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
