"""Models whose exact answers are known, and Monte Carlo checks that take their tolerance from the runs."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxssm as ssm

from ..xla_options import UNOPTIMISED

KEY = jax.random.key(0)
Z = 4.5  # standard errors; the suite makes a few hundred such comparisons


def compiled(fn):
    """These filters are tiny, and take far longer to optimise than to run."""
    fn = jax.jit(fn, compiler_options=UNOPTIMISED)
    return lambda *args: jax.device_get(fn(*args))


def repeat(fn, runs):
    """`fn(key)` for independent keys, stacked."""
    once = compiled(fn)
    results = [once(key) for key in jax.random.split(KEY, runs)]
    return jax.tree.map(lambda *each: np.stack(each), *results)


def kalman(model, y):
    return float(compiled(lambda: ssm.log_likelihood(model, y))())


def assert_mean(runs, expected, log_ratios=None, within=np.inf):
    """The mean is right, and known to `within`. Likelihood ratios as weights remove a filter's bias."""
    errors = runs - np.asarray(expected)
    if log_ratios is not None:
        errors = errors * np.exp(log_ratios).reshape(-1, *[1] * (errors.ndim - 1))
    error = errors.std(0, ddof=1) / np.sqrt(len(errors))
    assert error.max() < within
    np.testing.assert_array_less(np.abs(errors.mean(0)), Z * error + 1e-9)


def assert_unbiased(log_likelihoods, exact, within=0.08):
    assert_mean(np.exp(log_likelihoods - float(exact)), 1.0, within=within)


def linear(phi=0.8, noise=0.4):
    return ssm.Model(
        ssm.Normal([0.0, 1.0], [1.0, 0.5]),
        ssm.LinearDynamics(jnp.array([[phi, 0.2], [0.0, 0.7]]), [[0.5, 0.1], [0.1, 0.3]], [0.1, 0.2]),
        ssm.LinearObservation([[1.0, 0.0], [1.0, 1.0]], jnp.array([[0.3, 0.1], [0.1, noise]]), [0.0, -1.0]),
    )


LINEAR_Y = np.array([[0.3, 0.1], [1.1, 0.9], [np.nan, np.nan], [0.2, -0.4], [np.nan, 0.8], [1.0, 1.3]])


def walk(phi=0.8, observation=None):
    observation = observation or ssm.LinearObservation(1.0, 0.5)
    return ssm.Model(ssm.Normal(0.0, 1.0), ssm.LinearDynamics(phi, 0.6), observation)


WALK_Y = np.array([0.3, 1.1, np.nan, -0.6, 0.4, 1.5])

DRIFT, NOISE, DT = np.array([[-1.0, 0.5], [-0.5, -0.3]]), np.array([[0.5, 0.1], [0.1, 0.3]]), 0.25
TIMES = np.array([0.0, 1.0, 1.5, 2.5, 3.0, 4.25])


def diffusion(observation, speed=1.0, scheme="euler"):
    dynamics = ssm.SDE(lambda x, t, u: speed * DRIFT @ x + 1, NOISE, dt=DT, scheme=scheme)
    return ssm.Model(ssm.Normal([0.0, 1.0], [1.0, 0.5]), dynamics, observation)


def euler_chain(observation, y, speed=1.0):
    """The same model with a row for each Euler step, for Kalman; its data; and the real rows."""
    rows = np.round(TIMES / DT).astype(int)
    padded = np.full((rows[-1] + 1, y.shape[1]), np.nan)
    padded[rows] = y
    dynamics = ssm.LinearDynamics(np.eye(2) + DT * speed * DRIFT, DT * NOISE, DT)
    return ssm.Model(ssm.Normal([0.0, 1.0], [1.0, 0.5]), dynamics, observation), padded, rows


DIFFUSION_Y = np.array([[0.2, 0.8], [1.0, 1.5], [np.nan, np.nan], [1.9, 1.2], [np.nan, 1.1], [1.3, 1.4]])
