"""Series and models that the batch tests share, and with them their compilations."""

import numpy as np

import jaxssm as ssm

LEVEL = ssm.models.Structural(trend="level")


def walks(count, length=60, seed=0):
    """Noisy random walks, each on a scale of its own."""
    rng = np.random.default_rng(seed)
    ys = rng.normal(size=(count, length)).cumsum(axis=1) + rng.normal(size=(count, length))
    return ys * np.exp(rng.normal(size=(count, 1)))


def local_level(p):
    return ssm.Model(
        ssm.Diffuse(0.0), ssm.LinearDynamics(1.0, p["level"]), ssm.LinearObservation(1.0, p["noise"])
    )


PARAMS = {"level": ssm.positive(1.0), "noise": ssm.positive(1.0)}


def assert_identical(first, second):
    assert first.to_frame().equals(second.to_frame())


def assert_as_solo(fits, i, solo, rtol=1e-5):
    """Both searches stop within 1e-5 standard errors of the optimum."""
    assert fits.status.name[i] == solo.status.name and fits.converged[i] == solo.converged
    for field in ("log_likelihood", "aic", "aicc", "bic"):
        np.testing.assert_allclose(getattr(fits, field)[i], getattr(solo, field), rtol=1e-9)
    assert {label: flag[i] for label, flag in fits.flags.items() if flag[i]} == solo.flags
    for name, value in solo.params.items():
        np.testing.assert_allclose(fits.params[name][i], value, rtol=rtol, atol=1e-6 * (name in solo.flags))
        np.testing.assert_allclose(fits.std_errors[name][i], solo.std_errors[name], rtol=10 * rtol)
