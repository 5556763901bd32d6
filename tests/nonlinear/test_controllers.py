"""diffrax's solvers and step-size controllers in an SDE."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxssm as ssm
from jaxssm._model.sde import drift_flow

diffrax = pytest.importorskip("diffrax")


def flow(drift, solver, controller):
    """From zero at t = 10 to t = 34, in one substep."""
    sde = ssm.SDE(drift, dt=24.0, solver=solver, controller=controller)
    return jax.jit(drift_flow)(sde, jnp.zeros(1), jnp.float64(10), jnp.float64(24), None)[0]


def test_step_to_takes_the_users_times():
    steps = diffrax.StepTo(ts=np.array([0.0, 12.0, 20.0, 50.0]))
    assert_allclose(flow(lambda x, t, u: t + 0 * x, diffrax.Euler(), steps), 10 * 2 + 12 * 8 + 20 * 14)


class EveryTwelve(diffrax.ConstantStepSize):
    def init(self, terms, t0, *rest):
        return t0 + 12, None

    def adapt_step_size(self, t0, t1, *rest):
        return True, t1, t1 + 12, False, None, diffrax.RESULTS.successful


def test_so_does_a_controller_of_ones_own():
    assert_allclose(flow(lambda x, t, u: t + 0 * x, diffrax.Euler(), EveryTwelve()), 10 * 12 + 22 * 12)


@pytest.mark.parametrize(
    "times", [{"jump_ts": [12.0, 12.5]}, pytest.param({"dtmax": 0.25}, marks=pytest.mark.slow)]
)
def test_a_controller_finds_a_short_infusion(times):
    infusion = lambda x, t, u: jnp.where((t >= 12) & (t < 12.5), 200.0, 0) + 0 * x
    assert_allclose(
        flow(infusion, diffrax.Bosh3(), diffrax.PIDController(1e-8, 1e-8, **times)), 100, rtol=1e-5
    )


@pytest.mark.parametrize(
    ("solver", "controller", "cause"),
    [
        (diffrax.KenCarp4(), None, "several terms"),
        (diffrax.SemiImplicitEuler(), None, "several terms"),
        (diffrax.ShARK(), None, "several terms"),
        (diffrax.Kvaerno5(), diffrax.ConstantStepSize(), "no tolerances"),
        (diffrax.Euler(), diffrax.PIDController(1e-6, 1e-6), "no error estimate"),
    ],
)
def test_a_solver_that_cannot_work_is_refused_at_once(solver, controller, cause):
    with pytest.raises(ValueError, match=cause):
        ssm.SDE(lambda x, t, u: -x, dt=1.0, solver=solver, controller=controller)
