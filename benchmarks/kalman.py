"""The Kalman likelihood, gradient and smoother beside statsmodels and dynamax, on simulated data."""

import jax
import jax.numpy as jnp
import numpy as np
from statsmodels.tsa.statespace import kalman_smoother, mlemodel, structural

import jaxssm as ssm

from .structural import SEASONAL, TREND, Structural
from .timing import assert_same, compare, installed, median_seconds

STEPS = 1000
MATURITIES = np.array([3, 6, 9, 12, 15, 18, 21, 24, 30, 36, 48, 60, 72, 84, 96, 108, 120.0])
LOWER = np.tril_indices(3)


def in_statsmodels(case: Structural, y):
    seasonal = 12 if case.states > 2 else None
    return structural.UnobservedComponents(
        np.asarray(y), "lltrend", seasonal=seasonal, use_exact_diffuse=True
    )


def in_dynamax(case: Structural, v, y):
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    (transition, design), m = case.matrices(), case.states
    noises = jnp.diag(case.state_variances(v)), design, v[:1, None]
    return lgssm_filter(
        make_lgssm_params(jnp.zeros(m), 100 * jnp.eye(m), transition, *noises), y
    ).marginal_loglik


def gradient_rows(work, case: Structural):
    """jaxssm and statsmodels start exactly diffuse. dynamax cannot, and is checked on a proper start."""
    y, v = case.simulate(STEPS), jnp.asarray(case.variances)
    ours = jax.jit(jax.value_and_grad(lambda v, y: ssm.log_likelihood(case.build(v), y)))
    peer = in_statsmodels(case, y)
    peers = {"statsmodels": lambda: (peer.loglike(case.variances), peer.score(case.variances))}
    assert_same(ours(v, y), peers["statsmodels"](), 1e-6)
    if installed("dynamax"):
        dynamax = jax.jit(jax.value_and_grad(lambda v, y: in_dynamax(case, v, y)))
        peers["dynamax"] = lambda: dynamax(v, y)
        proper = jax.jit(jax.value_and_grad(lambda v, y: ssm.log_likelihood(case.build(v, diffuse=False), y)))
        assert_same(proper(v, y), dynamax(v, y), 1e-6)
    compare(work, lambda: ours(v, y), peers)


def smoother_rows(work, case: Structural):
    """statsmodels is asked only for the states and their covariances."""
    y, v, model = case.simulate(STEPS), jnp.asarray(case.variances), case.build(case.variances)
    peer = in_statsmodels(case, y)
    peer.update(case.variances)
    wanted = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
    smooth = lambda: peer.ssm.smooth(smoother_output=wanted)
    result, expected = ssm.smooth(model, y), smooth()
    assert_same((result.mean, result.cov), (expected.smoothed_state.T, expected.smoothed_state_cov.T), 1e-6)
    jitted = jax.jit(lambda v, y: ssm.smooth(case.build(v), y))
    compare(work, lambda: jitted(v, y), {"statsmodels": smooth})
    compare(f"{work}, outside jit", lambda: ssm.smooth(model, y), {"statsmodels": smooth})


def nelson_siegel_matrices(v, xp):
    """Decay, 3 means, a 3 x 3 VAR, its noise's Cholesky factor and 17 variances: 36 parameters."""
    x = v[0] * MATURITIES
    slope = (1 - xp.exp(-x)) / x
    design = xp.stack([xp.ones_like(x), slope, slope - xp.exp(-x)], axis=1)
    places = np.zeros((6, 3, 3))
    places[(range(6), *LOWER)] = 1
    transition, factor = v[4:13].reshape(3, 3), xp.tensordot(v[13:19], places, 1)
    return transition, v[1:4] - transition @ v[1:4], factor @ factor.T, design, v[19:]


class NelsonSiegel(mlemodel.MLEModel):
    def __init__(self, y):
        super().__init__(y, k_states=3, initialization="stationary")
        self["selection"] = np.eye(3)

    def update(self, params, **kwargs):
        transition, offset, cov, design, noise = nelson_siegel_matrices(super().update(params, **kwargs), np)
        self["transition"], self["state_intercept"], self["state_cov"] = transition, offset, cov
        self["design"], self["obs_cov"] = design, np.diag(noise)


def nelson_siegel_row():
    def build(v):
        transition, offset, cov, design, noise = nelson_siegel_matrices(v, jnp)
        dynamics = ssm.LinearDynamics(transition, cov, offset)
        return ssm.Model(ssm.Stationary(), dynamics, ssm.LinearObservation(design, noise))

    transition = np.diag([0.97, 0.93, 0.84]) + 0.005
    factor = [0.3, -0.04, 0.6, 0.1, 0.02, 0.9]
    params = np.concatenate([[0.078, 8, -1.4, -0.4], transition.ravel(), factor, np.full(17, 0.01)])
    v = jnp.asarray(params)
    y = ssm.simulate(build(v), 348, key=jax.random.key(0)).observations
    ours = jax.jit(jax.value_and_grad(lambda v, y: ssm.log_likelihood(build(v), y)))
    peer = NelsonSiegel(np.asarray(y))
    statsmodels = lambda: (peer.loglike(params), peer.score(params))

    def seconds_with(univariate):
        peer.ssm.filter_univariate = univariate
        return median_seconds(statsmodels, budget=0.3)[0]

    peer.ssm.filter_univariate = min((False, True), key=seconds_with)
    assert_same(ours(v, y), statsmodels(), 1e-6)
    compare("yields", lambda: ours(v, y), {"statsmodels": statsmodels})


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, case in {"trend": TREND, "seasonal": SEASONAL}.items():
        gradient_rows(name, case)
        smoother_rows(f"{name} smoother", case)
    nelson_siegel_row()
