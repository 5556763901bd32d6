"""EKF and UKF on Lorenz-63, value and gradient, beside dynamax and cuthbert.

Run as `python -m benchmarks.nonlinear`.
"""

import cuthbert
import jax
import jax.numpy as jnp
import numpy as np
from cuthbert.gaussian import moments, taylor
from dynamax import nonlinear_gaussian_ssm as dynamax

import jaxssm as ssm

from .timing import assert_same, compare, print_header

jax.config.update("jax_enable_x64", True)

STEPS, DT = 1000, 0.01
START, DESIGN = np.array([1.0, 1.0, 20.0]), np.eye(3)[:1]
PARAMS = np.array([10.0, 28.0, 8 / 3, 0.05, 1.0])  # the three rates, then the two noise variances


def lorenz(x, v):
    return jnp.array([v[0] * (x[1] - x[0]), x[0] * (v[1] - x[2]) - x[1], x[0] * x[1] - v[2] * x[2]])


def euler_step(x, v):
    return x + DT * lorenz(x, v)


def build(v):
    dynamics = ssm.NonlinearDynamics(lambda x, t, u: euler_step(x, v), v[3])
    return ssm.Model(ssm.Normal(START, 1.0), dynamics, ssm.NonlinearObservation(lambda x, t, u: x[:1], v[4]))


def dynamax_params(v):
    step, first = lambda x: euler_step(x, v), lambda x: x[:1]
    return dynamax.ParamsNLGSSM(
        jnp.asarray(START), jnp.eye(3), step, v[3] * jnp.eye(3), first, v[4] * jnp.eye(1)
    )


def dynamax_ekf(v, y):
    return dynamax.extended_kalman_filter(dynamax_params(v), y, output_fields=[]).marginal_loglik


def dynamax_ukf(v, y):
    settings = dynamax.UKFHyperParams(alpha=1.0, beta=2.0, kappa=0.0)
    return dynamax.unscented_kalman_filter(dynamax_params(v), y, settings, output_fields=[]).marginal_loglik
