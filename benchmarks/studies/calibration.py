"""Simulation-based calibration (Talts et al., 2018) of NUTS and of particle marginal Metropolis-Hastings.

Run as `python -m benchmarks.studies.calibration [REPLICATIONS]`. Each replication draws parameters from the
prior and 20 points of a noisy AR(1) from them. If the sampler is right, the truth's rank among nearly
independent posterior draws is uniform.
"""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxssm as ssm

STEPS, NOISE, DRAWS, BINS = 20, 0.5, 19, 10
PARAMS = {
    "ar": ssm.interval(0.0, -1, 1, prior=lambda a: 2 * jnp.log1p(a) + jnp.log1p(-a)),
    "variance": ssm.positive(1.0, prior=lambda v: 2 * jnp.log(v) - 3 * v),
}
SAMPLERS = {
    "NUTS": {"warmup": 200, "thin": 5},
    "particle marginal, 50 particles": {"method": ssm.Particle(50), "warmup": 400, "thin": 50},
}


def build(p):
    dynamics = ssm.LinearDynamics(p["ar"], p["variance"])
    return ssm.Model(ssm.Normal(0.0, 1.0), dynamics, ssm.LinearObservation(1.0, NOISE))


def replicate(index):
    """The ranks, from 0 to DRAWS, by sampler and parameter."""
    rng = np.random.default_rng(index)
    truth = {"ar": 2 * rng.beta(3, 2) - 1, "variance": rng.gamma(3, 1 / 3)}
    states = [rng.normal()]
    for _ in range(STEPS - 1):
        states.append(truth["ar"] * states[-1] + np.sqrt(truth["variance"]) * rng.normal())
    y, ranks = states + np.sqrt(NOISE) * rng.normal(size=STEPS), {}
    for sampler, options in SAMPLERS.items():
        with warnings.catch_warnings(action="ignore", category=ssm.SampleWarning):  # of so few draws
            posterior = ssm.sample(
                build, y, PARAMS, key=jax.random.key(index), chains=1, draws=DRAWS, progress=False, **options
            )
        ranks |= {
            (sampler, name): int((posterior.params[name] < value).sum()) for name, value in truth.items()
        }
    return ranks


def report(results):
    expected = len(results) / BINS
    print(
        f"{len(results)} replications: {expected:g} ± {np.sqrt(expected * (1 - 1 / BINS)):.1f} in each bin\n"
    )
    print("| sampler | parameter | ranks by tenth | chi-squared p |\n| --- | --- | --- | --- |")
    for row in results[0]:
        counts = np.bincount([ranks[row] * BINS // (DRAWS + 1) for ranks in results], minlength=BINS)
        print(f"| {' | '.join(row)} | {' '.join(map(str, counts))} | {stats.chisquare(counts).pvalue:.2f} |")


if __name__ == "__main__":
    report([replicate(index) for index in range(int(sys.argv[1]) if len(sys.argv) > 1 else 200)])
