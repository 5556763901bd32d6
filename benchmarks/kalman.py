"""The Kalman likelihood, gradient and smoother beside statsmodels and dynamax, on simulated data.

Run as `python -m benchmarks.kalman`. With `--synchronous`, JAX runs each call on the calling thread, and only
the smallest model is timed: waking another thread can take as long as its whole gradient.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from statsmodels.tsa.statespace import kalman_smoother, mlemodel, structural

import jaxssm as ssm

from .timing import assert_same, compare, median_seconds, print_header

SYNCHRONOUS = "--synchronous" in sys.argv
jax.config.update("jax_cpu_enable_async_dispatch", not SYNCHRONOUS)
jax.config.update("jax_enable_x64", True)

STEPS = 1000
MATURITIES = np.array([3, 6, 9, 12, 15, 18, 21, 24, 30, 36, 48, 60, 72, 84, 96, 108, 120.0])
LOWER = np.tril_indices(3)


def trend_matrices(m):
    transition, design = np.zeros((m, m)), np.zeros((1, m))
    transition[0, :2] = transition[1, 1] = design[0, 0] = 1
    if m > 2:
        transition[2, 2:], transition[range(3, m), range(2, m - 1)], design[0, 2] = -1, 1, 1
    return transition, design


def structural_rows(work, m, targets):
    """jaxssm and statsmodels start exactly diffuse. dynamax cannot, and is checked on a proper start."""
    # Imported late, since it starts JAX's backend, which fixes the way of dispatch.
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    transition, design = trend_matrices(m)
    variances = np.array([1.0, 0.5, 0.01, 0.1][: 3 if m == 2 else 4])
    state_variances = lambda v: jnp.pad(v[1:], (0, m + 1 - len(v)))

    def build(v, initial):
        dynamics = ssm.LinearDynamics(transition, state_variances(v))
        return ssm.Model(initial, dynamics, ssm.LinearObservation(design, v[0]))

    def in_dynamax(v, y):
        params = make_lgssm_params(
            jnp.zeros(m), 100 * jnp.eye(m), transition, jnp.diag(state_variances(v)), design, v[:1, None]
        )
        return lgssm_filter(params, y).marginal_loglik

    diffuse, proper = ssm.Diffuse(np.zeros(m)), ssm.Normal(np.zeros(m), 100.0)
    y = ssm.simulate(build(variances, proper), STEPS, key=jax.random.key(0)).observations
    ours = jax.jit(jax.value_and_grad(lambda v, y, initial: ssm.log_likelihood(build(v, initial), y)))
    dynamax = jax.jit(jax.value_and_grad(in_dynamax))
    peer = structural.UnobservedComponents(
        np.asarray(y), "lltrend", seasonal=12 if m > 2 else None, use_exact_diffuse=True
    )
    statsmodels = lambda: (peer.loglike(variances), peer.score(variances))
    v, diffuse = jax.device_put((variances, diffuse))
    assert_same(ours(v, y, diffuse), statsmodels(), 1e-6)
    assert_same(ours(v, y, proper), dynamax(v, y), 1e-6)
    peers = {"statsmodels": (statsmodels, targets[0]), "dynamax": (lambda: dynamax(v, y), targets[1])}
    compare(f"{work}: value and gradient", lambda: ours(v, y, diffuse), peers)

    model = build(variances, diffuse)
    wanted = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
    peer.update(variances)
    smooth = lambda: peer.ssm.smooth(smoother_output=wanted)
    result, expected = ssm.smooth(model, y), smooth()
    assert_same((result.mean, result.cov), (expected.smoothed_state.T, expected.smoothed_state_cov.T), 1e-6)
    jitted = jax.jit(lambda v, y: ssm.smooth(build(v, diffuse), y))
    compare(f"{work}: smoother", lambda: jitted(v, y), {"statsmodels": (smooth, 2)})
    compare(f"{work}: smoother, outside jit", lambda: ssm.smooth(model, y), {"statsmodels": (smooth, 2)})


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
    compare(
        "Nelson-Siegel, 348 x 17: value and gradient", lambda: ours(v, y), {"statsmodels": (statsmodels, 30)}
    )


if __name__ == "__main__":
    print_header()
    structural_rows("local linear trend", 2, (20, 50))
    if not SYNCHRONOUS:
        structural_rows("trend and seasonal, 13 states", 13, (8, 12))
        nelson_siegel_row()
