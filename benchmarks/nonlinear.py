"""EKF and UKF on Lorenz-63, value and gradient, beside dynamax and cuthbert."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxssm as ssm

from .timing import assert_same, compare, installed

if installed("dynamax"):
    from dynamax import nonlinear_gaussian_ssm as dynamax
if installed("cuthbert"):
    import cuthbert
    from cuthbert.gaussian import moments
    from cuthbertlib.kalman import filtering
    from cuthbertlib.quadrature import linearize, unscented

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


def cuthbert_ekf(v, y):
    def dynamics(state, inputs):
        return lambda x: (euler_step(x, v), jnp.sqrt(v[3]) * jnp.eye(3)), state.mean

    def observation(state, y):
        return lambda x: (x[:1], jnp.sqrt(v[4]) * jnp.eye(1)), state.mean, y

    return cuthbert_likelihood(dynamics, observation, v, y)


def cuthbert_ukf(v, y):
    """cuthbert has no ready UKF: its filter is given the affine fit at its own sigma points."""
    points = unscented.weights(3, alpha=1.0, beta=2.0, kappa=0.0)

    def affine_fit(fn, noise, state):
        cov = state.chol_cov @ state.chol_cov.T
        # cuthbert would average the noise with weights that sum to 1 + beta, so it is added afterwards.
        matrix, offset, misfit = linearize.functional(fn, 0 * noise, state.mean, cov, points)
        return lambda x: (matrix @ x + offset, jnp.linalg.cholesky(misfit + noise))

    def dynamics(state, inputs):
        return affine_fit(lambda x: euler_step(x, v), v[3] * jnp.eye(3), state), state.mean

    def observation(state, y):
        return affine_fit(lambda x: x[:1], v[4] * jnp.eye(1), state), state.mean, y

    return cuthbert_likelihood(dynamics, observation, v, y)


def cuthbert_likelihood(dynamics, observation, v, y):
    """cuthbert moves before it observes, so the first observation is taken in beforehand."""
    design, noise = jnp.asarray(DESIGN), jnp.sqrt(v[4:, None])
    (mean, root), first = filtering.update(START, jnp.eye(3), design, jnp.zeros(1), noise, y[0])
    method = moments.build_filter(mean, root, dynamics, observation)
    return first + cuthbert.filter(method, y[1:], method.init_prepare()).log_normalizing_constant[-1]


def with_gradient(log_likelihood, y):
    compiled, v = jax.jit(jax.value_and_grad(log_likelihood)), jnp.asarray(PARAMS)
    return lambda: compiled(v, y)


def discrete_rows(name, method, in_dynamax, in_cuthbert):
    y = ssm.simulate(build(PARAMS), STEPS, key=jax.random.key(0)).observations
    ours = with_gradient(lambda v, y: ssm.log_likelihood(build(v), y, method=method), y)
    peers = {"dynamax": in_dynamax, "cuthbert": in_cuthbert}
    peers = {peer: with_gradient(fn, y) for peer, fn in peers.items() if installed(peer)}
    for peer in peers.values():
        assert_same(ours(), peer(), 1e-5)
    compare(name, ours, peers)


if __name__ == "__main__":
    discrete_rows("EKF", ssm.EKF(), dynamax_ekf, cuthbert_ekf)
    discrete_rows("UKF", ssm.UKF(), dynamax_ukf, cuthbert_ukf)
