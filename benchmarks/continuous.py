"""The continuous-discrete EKF on Lorenz-63, value and gradient, beside cd-dynamax at equal accuracy."""

from types import SimpleNamespace
from typing import ClassVar

import cd_dynamax
import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxssm as ssm

from .nonlinear import DESIGN, DT, PARAMS, START, STEPS, lorenz, with_gradient
from .timing import compare


def build_continuous(v, dt, solver="rk4"):
    dynamics = ssm.SDE(lambda x, t, u: lorenz(x, v), v[3] / DT, dt=dt, solver=solver, scheme="euler")
    return ssm.Model(ssm.Normal(START, 1.0), dynamics, ssm.LinearObservation(DESIGN, v[4]))


def cd_dynamax_ekf(v, y, times, **solver):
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


def main():
    """At each accuracy, each side takes the cheapest of its settings that comes so near a fine solution."""
    times = np.cumsum(np.random.default_rng(0).uniform(0.5 * DT, 1.5 * DT, STEPS))
    truth = build_continuous(jnp.asarray(PARAMS), DT / 10)
    y = ssm.simulate(truth, key=jax.random.key(0), times=times).observations

    def ours(dt, solver="rk4"):
        build = lambda v: build_continuous(v, dt, solver)
        return with_gradient(lambda v, y: ssm.log_likelihood(build(v), y, times=times), y)

    def theirs(solver):
        # One step crosses each gap. The peer is at its fastest when it keeps no room for more.
        settings = {"solver": solver, "dt0": 1.5 * DT, "max_steps": 1}
        return with_gradient(lambda v, y: cd_dynamax_ekf(v, y, jnp.asarray(times), **settings), y)

    def first_within(accuracy, calls):
        near = lambda a, b: np.abs(a - b).max() <= accuracy * np.abs(b).max()
        return next((name, call) for name, call in calls.items() if all(map(near, call(), reference)))

    reference = ours(DT / 20)()
    settings = [
        ("rk4", 1.5 * DT),
        ("tsit5", 1.5 * DT),
        ("tsit5", DT),
        ("tsit5", 0.75 * DT),
        ("rk4", 0.25 * DT),
    ]
    steps = {f"{solver}, dt={dt:g}": ours(dt, solver) for solver, dt in settings}
    solvers = {type(solver).__name__: theirs(solver) for solver in (RK4(), diffrax.Tsit5())}
    for accuracy in (1e-3, 1e-6):
        (step, own), (solver, peer) = first_within(accuracy, steps), first_within(accuracy, solvers)
        compare(f"continuous {accuracy:g}", own, {"cd-dynamax": peer}, note=f"{step} against {solver}")


if __name__ == "__main__":
    main()
