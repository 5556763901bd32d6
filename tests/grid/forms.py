"""One linear Gaussian model of two states, written in every form, so that all methods have one answer.

`scale` multiplies the variance of the state's noise, and sets the precision.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import multivariate_normal, norm
from scipy.linalg import expm, solve_continuous_lyapunov

import jaxssm as ssm

Y = np.array([0.8, -0.3, np.nan, 1.1, 0.4])
MEAN, SPREAD = np.array([0.2, -0.1]), np.array([1.0, 0.5])
RATES, NOISE, DT = np.array([[-0.4, 0.2], [0.0, -0.3]]), np.array([0.5, 0.3]), 0.5
LOADING, ERROR = np.array([1.0, 0.5]), 0.6
GAIN = np.array([0.3, 0.1])  # of the feedback

SETTLED = solve_continuous_lyapunov(RATES, -np.diag(NOISE))
MATRIX = expm(RATES)
COV = SETTLED - MATRIX @ SETTLED @ MATRIX.T


class Gaussian(ssm.families.AbstractFamily):
    """A family of one's own, for which Laplace's approximation is exact."""

    def log_prob(self, y, signal):
        return norm.logpdf(y, signal, ERROR**0.5)

    def draw(self, key, signal):
        return signal + ERROR**0.5 * jax.random.normal(key, signal.shape, signal.dtype)

    def moments(self, signal):
        return signal, jnp.full_like(signal, ERROR)


def like(scale, values):
    return np.asarray(values, jnp.result_type(scale))


def simulated_initial(scale):
    return ssm.SimulatedInitial(
        lambda key: MEAN + SPREAD**0.5 * jax.random.normal(key, (2,)),
        lambda x: norm.logpdf(x, MEAN, SPREAD**0.5),
    )


def simulated_dynamics(scale):
    root = np.linalg.cholesky(COV)
    return ssm.SimulatedDynamics(
        lambda key, x, t, dt, u: MATRIX @ x + scale**0.5 * root @ jax.random.normal(key, (2,)),
        lambda new, x, t, dt, u: multivariate_normal.logpdf(new, MATRIX @ x, scale * COV),
    )


def density_observation(scale):
    return ssm.DensityObservation(
        lambda y, x, t, u: norm.logpdf(y, LOADING @ x, ERROR**0.5),
        lambda key, x, t, u: LOADING @ x + ERROR**0.5 * jax.random.normal(key),
    )


# The names are those of the manual's tables.
INITIALS = {
    "Normal": lambda scale: ssm.Normal(like(scale, MEAN), like(scale, SPREAD)),
    "Normal(mean, 0)": lambda scale: ssm.Normal(like(scale, MEAN), 0),
    "Diffuse": lambda scale: ssm.Diffuse(like(scale, MEAN), like(scale, SPREAD), [True, False]),
    "Stationary": lambda scale: ssm.Stationary(),
    "SimulatedInitial": simulated_initial,
}
DYNAMICS = {
    "LinearDynamics": lambda scale: ssm.LinearDynamics(like(scale, MATRIX), scale * like(scale, COV)),
    "LinearSDE": lambda scale: ssm.LinearSDE(like(scale, RATES), scale * like(scale, NOISE)),
    "NonlinearDynamics": lambda scale: ssm.NonlinearDynamics(
        lambda x, t, u: MATRIX @ x, scale * like(scale, COV)
    ),
    "SDE": lambda scale: ssm.SDE(lambda x, t, u: RATES @ x, scale * like(scale, NOISE), dt=DT),
    'SDE(scheme="milstein")': lambda scale: ssm.SDE(
        lambda x, t, u: RATES @ x, scale * like(scale, NOISE), dt=DT, scheme="milstein"
    ),
    "SimulatedDynamics": simulated_dynamics,
    "FeedbackDynamics": lambda scale: ssm.FeedbackDynamics(lambda x, y, t, u: MATRIX @ x + scale * GAIN * y),
}
OBSERVATIONS = {
    "LinearObservation": lambda scale: ssm.LinearObservation(like(scale, LOADING), ERROR),
    "LinearObservation(matrix, 0)": lambda scale: ssm.LinearObservation(like(scale, LOADING), 0),
    "NonlinearObservation": lambda scale: ssm.NonlinearObservation(lambda x, t, u: LOADING @ x, ERROR),
    "FamilyObservation": lambda scale: ssm.FamilyObservation(Gaussian(), like(scale, LOADING)),
    "DensityObservation": density_observation,
}
# Model itself refuses a Stationary start for the other dynamics.
FORMS = [
    form
    for form in itertools.product(INITIALS, DYNAMICS, OBSERVATIONS)
    if form[0] != "Stationary" or form[1].startswith("Linear")
]


def model(form, scale=1.0):
    initial, dynamics, observation = form
    return ssm.Model(INITIALS[initial](scale), DYNAMICS[dynamics](scale), OBSERVATIONS[observation](scale))
