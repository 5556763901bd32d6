"""The bootstrap filter on a stochastic volatility model, beside particles, pypomp and cuthbert.

All resample systematically when the effective sample size falls below half, but for pypomp, which has no such
rule. It resamples when its largest weight is POMP_THRESHOLD times its smallest.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxssm as ssm

from .timing import compare, installed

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
    import particles
    from particles import state_space_models

    model = state_space_models.StochVol(mu=MEAN, rho=PHI, sigma=SD)

    def run(_):
        run = particles.SMC(fk=state_space_models.Bootstrap(ssm=model, data=y), N=n, collect="off")
        run.run()
        return run.logLt

    return run


def with_cuthbert(y, n):
    import cuthbert
    from cuthbert.smc import particle_filter
    from cuthbertlib.resampling import adaptive, systematic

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
    import pypomp
    from pypomp import functional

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
    makers = {"particles": with_particles, "pypomp": with_pypomp, "cuthbert": with_cuthbert}
    makers = {name: make for name, make in makers.items() if installed(name)}
    for n in (1000, 10_000):
        filters = [make(y, n) for make in (with_jaxssm, *makers.values())]
        if n == 1000:
            assert_agree(filters)
        keys = itertools.cycle(list(jax.random.split(jax.random.key(1), 16)))
        ours, *others = (lambda run=run, keys=keys: run(next(keys)) for run in filters)
        compare(f"{n} particles", ours, dict(zip(makers, others, strict=True)))


if __name__ == "__main__":
    main()
