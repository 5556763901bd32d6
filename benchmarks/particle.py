"""The bootstrap filter on a stochastic volatility model, beside particles, pypomp and cuthbert.

Run as `python -m benchmarks.particle`. The releases of particles and pypomp pin older NumPy and JAX but run
on these: install them with `pip install --no-deps particles pypomp`, and numba, joblib, scikit-learn, xarray
and cloudpickle as usual.

All resample systematically when the effective sample size falls below half, but for pypomp, which has no such
rule. It resamples when its largest weight is POMP_THRESHOLD times its smallest.
"""

import itertools

import cuthbert
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import particles
import pypomp
from cuthbert.smc import particle_filter
from cuthbertlib.resampling import adaptive, systematic
from particles import state_space_models
from pypomp import functional

import jaxssm as ssm

from .timing import compare, print_header

jax.config.update("jax_enable_x64", True)

STEPS, MEAN, PHI, SD = 945, -0.9, 0.975, 0.165
START_SD = SD / np.sqrt(1 - PHI**2)
POMP_THRESHOLD = 1e4


def log_density(y, x):
    return -0.5 * (np.log(2 * np.pi) + x + y**2 * jnp.exp(-x))


MODEL = ssm.Model(
    ssm.Normal(MEAN, START_SD**2),
    ssm.LinearDynamics(PHI, SD**2, MEAN * (1 - PHI)),
    ssm.FamilyObservation(ssm.families.Volatility(), 1.0),
)


def with_jaxssm(y, n):
    return lambda key: ssm.log_likelihood(MODEL, y, method=ssm.Particle(n), key=key)


def with_particles(y, n):
    model = state_space_models.StochVol(mu=MEAN, rho=PHI, sigma=SD)

    def run(_):
        run = particles.SMC(fk=state_space_models.Bootstrap(ssm=model, data=y), N=n, collect="off")
        run.run()
        return run.logLt

    return run


def with_cuthbert(y, n):
    method = particle_filter.build_filter(
        lambda key: MEAN + START_SD * jax.random.normal(key),
        lambda key, x, y: MEAN + PHI * (x - MEAN) + SD * jax.random.normal(key),
        lambda before, x, y: log_density(y, x),
        n,
        adaptive.ess_decorator(systematic.resampling, 0.5),
    )

    @jax.jit
    def run(key):
        start_key, key = jax.random.split(key)
        states = cuthbert.filter(method, jnp.asarray(y), method.init_prepare(key=start_key), key=key)
        return states.log_normalizing_constant[-1]

    return run


def with_pypomp(y, n):
    def rinit(theta_, key, covars, t0):
        return {"x": MEAN + START_SD * jax.random.normal(key)}

    def rproc(X_, theta_, key, covars, t, dt):
        return {"x": MEAN + theta_["phi"] * (X_["x"] - MEAN) + SD * jax.random.normal(key)}

    def dmeas(Y_, X_, theta_, covars, t):
        return log_density(Y_["y"], X_["x"])

    frame, theta = pd.DataFrame({"y": y}, np.arange(1.0, len(y) + 1)), pypomp.PompParameters({"phi": PHI})
    model = pypomp.Pomp(frame, theta, ["x"], 0.0, rinit, rproc, dmeas=dmeas, nstep=1).to_struct()
    phi = jnp.array([[PHI]])
    return lambda key: functional.pfilter(model, phi, n, key[None, None], POMP_THRESHOLD)["logLik"][0, 0]


def assert_agree(filters, runs=8):
    """Stop unless each peer's mean log-likelihood is within Monte Carlo error of ours."""
    ours, *others = (np.array([run(jax.random.key(i)) for i in range(runs)]) for run in filters)
    for theirs in others:
        error = np.sqrt((ours.var(ddof=1) + theirs.var(ddof=1)) / runs)
        assert abs(ours.mean() - theirs.mean()) < 5 * error, (ours, theirs)


def main():
    y = np.asarray(ssm.simulate(MODEL, STEPS, key=jax.random.key(0)).observations[:, 0])
    print_header()
    for n, target in ((1000, 4), (10_000, 2)):
        filters = [make(y, n) for make in (with_jaxssm, with_particles, with_pypomp, with_cuthbert)]
        if n == 1000:
            assert_agree(filters)
        keys = itertools.cycle(list(jax.random.split(jax.random.key(1), 16)))
        ours, *others = (lambda run=run, keys=keys: run(next(keys)) for run in filters)
        targets = (target if jax.__version_info__ >= (0, 12) else 1, 1.2, 1.2)
        peers = dict(zip(("particles", "pypomp", "cuthbert"), zip(others, targets, strict=True), strict=True))
        compare(f"bootstrap filter, volatility, T = {STEPS}, {n:,} particles", ours, peers)


if __name__ == "__main__":
    main()
