"""Effective samples a second of NUTS on a local linear trend, on jaxssm's likelihood and on dynamax's.

dynamax's filter is wrapped as a method, so both sides get the very same blackjax sampler, starts and warm-up.
Times are of whole warm calls, and are given per effective sample.
"""

import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

import jaxssm as ssm

from .timing import QUICK, assert_same, record

jax.config.update("jax_enable_x64", True)

STEPS = 500
WARMUP, DRAWS = (40, 40) if QUICK else (150, 250)
TRANSITION, DESIGN = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([[1.0, 0.0]])
VARIANCES = np.array([1.0, 0.5, 0.01])
PARAMS = {
    "variances": ssm.positive(VARIANCES, prior=lambda v: -0.5 * jnp.log(v / VARIANCES) ** 2 - jnp.log(v))
}


def build(p):
    dynamics = ssm.LinearDynamics(TRANSITION, p["variances"][1:])
    return ssm.Model(
        ssm.Normal(np.zeros(2), 100.0), dynamics, ssm.LinearObservation(DESIGN, p["variances"][0])
    )


class Dynamax(ssm.Kalman):
    def log_likelihood(self, model, data):
        noises = jnp.diag(model.dynamics.cov), DESIGN, model.observation.cov.reshape(1, 1)
        params = make_lgssm_params(jnp.zeros(2), 100 * jnp.eye(2), TRANSITION, *noises)
        return lgssm_filter(params, data.y).marginal_loglik, ssm.Status()


def seconds_per_effective_sample(y, method):
    options = {"key": jax.random.key(1), "method": method, "chains": 2, "progress": False}
    ssm.sample(build, y, PARAMS, warmup=0, draws=1, **options)
    start = time.perf_counter()
    posterior = ssm.sample(build, y, PARAMS, warmup=WARMUP, draws=DRAWS, **options)
    return (time.perf_counter() - start) / posterior.to_frame()["ess_bulk"].min()


if __name__ == "__main__":
    warnings.simplefilter("ignore", ssm.SampleWarning)  # of such short chains
    y = ssm.simulate(build({"variances": VARIANCES}), STEPS, key=jax.random.key(0)).observations
    methods = ssm.Kalman(), Dynamax()
    densities = [ssm.objective(build, y, PARAMS, method=method) for method in methods]
    assert_same(*(density(density.start) for density in densities), 1e-6)
    seconds_per_effective_sample(y, methods[0])  # compiles the diagnostics, which both sides share
    own, peer = (seconds_per_effective_sample(y, method) for method in methods)
    record("NUTS", "dynamax", own, peer)
