"""Small models that the tests share, and with them their compilations."""

import numpy as np

import jaxssm as ssm

NILE = ssm.datasets.load("nile")["flow"]
SAMPLE = 3 + 2 * np.random.default_rng(0).standard_t(6, size=100)


def independent(p):
    """Independent normal observations, whose estimates and errors have closed forms."""
    observation = ssm.LinearObservation(0.0, cov=p["variance"], offset=p["mean"].sum())
    return ssm.Model(ssm.Normal(0.0, 0.0), ssm.LinearDynamics(0.0, 0.0), observation)


def fit_independent(y=SAMPLE, mean=0.0, variance=None, **options):
    return ssm.fit(independent, y, {"mean": mean, "variance": variance or ssm.positive(1.0)}, **options)


def autoregression(p):
    dynamics = ssm.LinearDynamics(p["phi"], p["variance"])
    return ssm.Model(ssm.Stationary(), dynamics, ssm.LinearObservation(1.0, 0.0))


def fit_level(y=NILE, params=None, **options):
    return ssm.fit(ssm.models.Structural(trend="level"), y, params, **options)
