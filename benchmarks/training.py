"""Gradients of large models and through networks, beside dynamax; traced times; one update beside filterpy.

It runs on JAX's default device, so `python -m benchmarks.training` is also the benchmark for a GPU.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxssm as ssm

from .timing import QUICK, assert_same, compare, installed, one_blas_thread

if installed("dynamax"):
    from dynamax import linear_gaussian_ssm as linear
    from dynamax import nonlinear_gaussian_ssm as nonlinear

RNG = np.random.default_rng(0)
STEPS = 10 if QUICK else 100


def normal(*shape):
    return jnp.asarray(RNG.normal(size=shape), jnp.float32)


def with_gradient(loss, *args):
    compiled = eqx.filter_jit(eqx.filter_value_and_grad(loss))
    return lambda: compiled(*args)


def beside_dynamax(work, ours, theirs, *args):
    ours, peers = with_gradient(ours, *args), {}
    if installed("dynamax"):
        peers["dynamax"] = with_gradient(theirs, *args)
        assert_same(ours(), peers["dynamax"](), 2e-3)
    compare(work, ours, peers, budget=3)


def dense(m=100):
    def ours(v, y):
        dynamics = ssm.LinearDynamics(v["matrix"], jnp.exp(v["q"]))
        seen = ssm.LinearObservation(v["loading"], jnp.exp(v["h"]))
        return ssm.log_likelihood(ssm.Model(ssm.Normal(jnp.zeros(m), 1.0), dynamics, seen), y)

    def theirs(v, y):
        zero, no_inputs = jnp.zeros(m), jnp.zeros((m, 0))
        params = linear.ParamsLGSSM(
            linear.ParamsLGSSMInitial(zero, jnp.eye(m)),
            linear.ParamsLGSSMDynamics(v["matrix"], zero, no_inputs, jnp.diag(jnp.exp(v["q"]))),
            linear.ParamsLGSSMEmissions(v["loading"], zero, no_inputs, jnp.diag(jnp.exp(v["h"]))),
        )
        return linear.lgssm_filter(params, y).marginal_loglik

    v = {
        "matrix": 0.8 * normal(m, m) / m**0.5,
        "loading": normal(m, m) / m**0.5,
        "q": jnp.zeros(m),
        "h": jnp.zeros(m),
    }
    beside_dynamax("dense", ours, theirs, v, normal(STEPS, m))


def network(name, method, series, m=8, p=4):
    loading = normal(p, m) / m**0.5

    def ours(net, ys):
        dynamics = ssm.NonlinearDynamics(lambda x, t, u: 0.5 * x + net(x), 0.1)
        model = ssm.Model(ssm.Normal(jnp.zeros(m), 1.0), dynamics, ssm.LinearObservation(loading, 0.5))
        return jax.vmap(lambda y: ssm.log_likelihood(model, y, method=method))(ys).sum()

    def theirs(net, ys):
        move, seen = lambda x: 0.5 * x + net(x), lambda x: loading @ x
        params = nonlinear.ParamsNLGSSM(
            jnp.zeros(m), jnp.eye(m), move, 0.1 * jnp.eye(m), seen, 0.5 * jnp.eye(p)
        )
        if name == "EKF":
            run = lambda y: nonlinear.extended_kalman_filter(params, y, output_fields=[])
        else:
            settings = nonlinear.UKFHyperParams(alpha=1.0, beta=2.0, kappa=0.0)
            run = lambda y: nonlinear.unscented_kalman_filter(params, y, settings, output_fields=[])
        return jax.vmap(run)(ys).marginal_loglik.sum()

    net = eqx.nn.MLP(m, m, 256, 2, jnp.tanh, key=jax.random.key(0))
    beside_dynamax(f"network {name}, {series}", ours, theirs, net, normal(series, STEPS, p))


def own_times():
    def timed(**bound):
        def loss(w, ys, times):
            drift = ssm.SDE(lambda x, t, u: w[1] @ jnp.tanh(w[0] @ x), 0.1, dt=0.1, **bound)
            model = ssm.Model(ssm.Normal(jnp.zeros(2), 1.0), drift, ssm.LinearObservation(1.0, 1.0))
            return jax.vmap(lambda y, t: ssm.log_likelihood(model, y, times=t))(ys, times).sum()

        return with_gradient(loss, *args)

    times = jnp.asarray(np.cumsum(RNG.uniform(0.1, 0.3, (16, 20)), 1), jnp.float32)
    args = (normal(32, 2), normal(2, 32) / 32), normal(16, 20, 2), times
    guessed, by_hand = timed(), timed(max_steps=60)
    assert_same(guessed(), by_hand(), 1e-4)
    compare("own times", guessed, {"`max_steps` by hand": by_hand}, budget=2)


def one_update():
    from filterpy.kalman import ExtendedKalmanFilter

    move, z = np.kron(np.eye(2), [[1.0, 0.1], [0.0, 1.0]]), np.array([14.2, 0.8])
    seen = lambda xp: lambda x, *_: xp.array([xp.hypot(x[0], x[2]), xp.arctan2(x[2], x[0])])

    def jacobian(x):
        squared = x[0] ** 2 + x[2] ** 2
        return np.array([[x[0], 0, x[2], 0] / np.sqrt(squared), [-x[2], 0, x[0], 0] / squared])

    start, peer = np.array([10.0, 0.0, 10.0, 0.0]), ExtendedKalmanFilter(4, 2)
    peer.x, peer.F, peer.Q, peer.R = start, move, 0.01 * np.eye(4), 0.1 * np.eye(2)
    model = ssm.Model(
        ssm.Normal(start, 1.0), ssm.LinearDynamics(move, 0.01), ssm.NonlinearObservation(seen(jnp), 0.1)
    )
    state = [ssm.filter(model, None).update(None)]

    def ours():
        state[0] = state[0].update(z)
        return state[0].mean

    def theirs():
        peer.predict()
        peer.update(z, jacobian, seen(np))
        return peer.x

    assert_same(ours()[0], theirs(), 1e-4)
    compare("one update", ours, {"filterpy": theirs})


if __name__ == "__main__":
    print("On", jax.devices()[0].device_kind)
    with one_blas_thread():
        dense()
        for series in (1, 16):
            network("EKF", ssm.EKF(), series)
            network("UKF", ssm.UKF(), series)
        own_times()
        if installed("filterpy"):
            one_update()
