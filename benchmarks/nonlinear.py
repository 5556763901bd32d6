"""EKF, UKF and continuous-discrete EKF on Lorenz-63, value and gradient, beside three peers.

Run as `python -m benchmarks.nonlinear [ekf] [ukf] [continuous]`. The `benchmarks` extra brings dynamax and
cuthbert. cd-dynamax has many dependencies, and is installed apart: `pip install cd-dynamax==0.5.0`.
"""

import importlib.util
import sys
from types import SimpleNamespace
from typing import ClassVar

import cuthbert
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from cuthbert.gaussian import moments
from cuthbertlib.kalman import filtering
from cuthbertlib.quadrature import linearize, unscented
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
    peers = {"dynamax": (with_gradient(in_dynamax, y), 10), "cuthbert": (with_gradient(in_cuthbert, y), 5)}
    for peer, _ in peers.values():
        assert_same(ours(), peer(), 1e-5)
    compare(f"{name}, Lorenz-63: value and gradient", ours, peers)


def build_continuous(v, dt):
    dynamics = ssm.SDE(lambda x, t, u: lorenz(x, v), v[3] / DT, dt=dt)
    return ssm.Model(ssm.Normal(START, 1.0), dynamics, ssm.LinearObservation(DESIGN, v[4]))


def cd_dynamax_ekf(v, y, times, **solver):
    import cd_dynamax

    part = lambda fn: SimpleNamespace(f=fn)
    constant = lambda value: part(lambda *_: value)
    params = cd_dynamax.ParamsCDNLGSSM(
        initial=SimpleNamespace(mean=constant(jnp.asarray(START)), cov=constant(jnp.eye(3))),
        dynamics=SimpleNamespace(
            drift=part(lambda x, u, t: lorenz(x, v)),
            diffusion_coefficient=constant(jnp.eye(3)),
            diffusion_cov=constant(v[3] / DT * jnp.eye(3)),
        ),
        emissions=SimpleNamespace(
            emission_function=part(lambda x, u, t: x[:1]), emission_cov=constant(v[4] * jnp.eye(1))
        ),
    )
    settings = cd_dynamax.EKFHyperParams(diffeqsolve_settings=solver)
    return cd_dynamax.cdnlgssm_filter(
        params, y, times[:, None], settings, output_fields=[], warn=False
    ).marginal_loglik


class RK4(diffrax.AbstractERK):
    """The classical scheme, which diffrax lacks, so that the peer may use it too."""

    tableau: ClassVar = diffrax.ButcherTableau(
        a_lower=(np.array([0.5]), np.array([0, 0.5]), np.array([0, 0, 1.0])),
        b_sol=np.array([1, 2, 2, 1]) / 6,
        b_error=np.zeros(4),
        c=np.array([0.5, 0.5, 1]),
    )
    interpolation_cls: ClassVar = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    def order(self, terms):
        return 4


def continuous_rows():
    """At each accuracy, each side takes the cheapest of its settings that comes so near a fine solution."""
    times = np.cumsum(np.random.default_rng(0).uniform(0.5 * DT, 1.5 * DT, STEPS))
    truth = build_continuous(jnp.asarray(PARAMS), DT / 10)
    y = ssm.simulate(truth, key=jax.random.key(0), times=times).observations

    def ours(dt):
        return with_gradient(lambda v, y: ssm.log_likelihood(build_continuous(v, dt), y, times=times), y)

    def theirs(solver):
        # One step crosses each gap. The peer is at its fastest when it keeps no room for more.
        settings = {"solver": solver, "dt0": 1.5 * DT, "max_steps": 1}
        return with_gradient(lambda v, y: cd_dynamax_ekf(v, y, jnp.asarray(times), **settings), y)

    def first_within(accuracy, calls):
        near = lambda a, b: np.abs(a - b).max() <= accuracy * np.abs(b).max()
        return next((name, call) for name, call in calls.items() if all(map(near, call(), reference)))

    reference = ours(DT / 20)()
    steps = {f"RK4, dt={share * DT:g}": ours(share * DT) for share in (1.5, 0.25)}
    solvers = {type(solver).__name__: theirs(solver) for solver in (RK4(), diffrax.Tsit5())}
    for accuracy in (1e-3, 1e-6):
        (step, own), (solver, peer) = first_within(accuracy, steps), first_within(accuracy, solvers)
        work = f"continuous-discrete EKF to {accuracy:g} ({step}): value and gradient"
        compare(work, own, {f"cd-dynamax ({solver})": (peer, 5)})


def main(rows):
    print_header()
    if "ekf" in rows:
        discrete_rows("EKF", ssm.EKF(), dynamax_ekf, cuthbert_ekf)
    if "ukf" in rows:
        discrete_rows("UKF", ssm.UKF(), dynamax_ukf, cuthbert_ukf)
    if "continuous" in rows and importlib.util.find_spec("cd_dynamax"):
        continuous_rows()
    elif "continuous" in rows:
        print("\nThe continuous-discrete rows need `pip install cd-dynamax==0.5.0`.")


if __name__ == "__main__":
    main(sys.argv[1:] or ["ekf", "ukf", "continuous"])
