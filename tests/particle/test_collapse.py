"""Each kind of collapse has its status and step, and the same run with its cure is ok."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxssm as ssm

from .cases import KEY, WALK_Y, compiled, walk


def status(verb, model, y, method, **timing):
    found = compiled(lambda: verb(model, y, method=method, key=KEY, **timing).status)()
    return found.name, int(found.step)


def test_an_outlier_leaves_a_handful_of_particles_unless_they_are_guided():
    model, y = walk(observation=ssm.LinearObservation(1.0, 0.01)), np.where(np.arange(6) == 4, 5.0, WALK_Y)
    assert status(ssm.filter, model, y, ssm.Particle(500)) == ("collapsed_filter", 4)
    assert status(ssm.filter, model, y, ssm.Particle(500, ssm.proposals.Guided())) == ("ok", -1)


def test_particles_lost_to_nan_are_reported():
    rooted = ssm.NonlinearDynamics(lambda x, t, u: jnp.sqrt(x), 0.1)
    model = ssm.Model(ssm.Normal(0.2, 1.0), rooted, ssm.LinearObservation(1.0, 4.0))
    assert status(ssm.filter, model, np.ones(3), ssm.Particle(200)) == ("lost_particles", 1)


def test_a_state_without_noise_runs_out_of_ancestors():
    model = ssm.Model(ssm.Normal(0.0, 25.0), ssm.LinearDynamics(1.0, 0), ssm.LinearObservation(1.0, 1.0))
    y = np.random.default_rng(0).normal(size=400)
    assert status(ssm.filter, model, y, ssm.Particle(100))[0] == "few_ancestors"
    assert status(ssm.filter, model, y[:5], ssm.Particle(1000))[0] == "ok"


def test_particles_that_lag_behind_the_data_are_reported():
    model = ssm.Model(ssm.Normal(0.0, 1.0), ssm.LinearDynamics(1.0, 0.001), ssm.LinearObservation(1.0, 1.0))
    y = np.random.default_rng(0).normal(size=60) + np.linspace(0, 5, 60)
    assert status(ssm.filter, model, y, ssm.Particle(500))[0] == "few_ancestors"


def test_a_smoother_without_a_density_is_left_with_a_few_paths():
    noisy = ssm.SimulatedDynamics(lambda key, x, t, dt, u: x + jax.random.normal(key, (1,)))
    model = ssm.Model(ssm.Normal(0.0, 1.0), noisy, ssm.LinearObservation(1.0, 1.0))
    y = np.cumsum(np.random.default_rng(0).normal(size=300)) / 2
    assert status(ssm.smooth, model, y, ssm.Particle(100)) == ("collapsed_smoother", 0)


def test_a_forgotten_t0_is_named():
    model = ssm.Model(
        ssm.Normal(0.0, 0), ssm.LinearSDE(0.0, 0.1, offset=1.0), ssm.LinearObservation(1.0, 0.5)
    )
    times = np.arange(5.0, 10)
    assert status(ssm.filter, model, times, ssm.Particle(200), times=times) == ("unlikely_start", 0)
    assert status(ssm.filter, model, times, ssm.Particle(200), times=times, t0=0.0) == ("ok", -1)


@pytest.mark.slow
def test_a_coefficient_that_cannot_be_integrated_is_reported():
    dynamics = ssm.LinearSDE(0.0, 0.1, offset=lambda t, u: jnp.sin(3000 * t))
    model = ssm.Model(ssm.Normal(0.0, 1.0), dynamics, ssm.LinearObservation(1.0, 1.0))
    assert status(ssm.filter, model, np.zeros(2), ssm.Particle(20)) == ("unresolved_coefficient", 1)


@pytest.mark.parametrize("n", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_fewer_than_five_particles_are_ok_only_in_an_exact_run(n):
    assert status(ssm.filter, walk(), WALK_Y, ssm.Particle(n, score="draws")) == ("collapsed_filter", 0)
    still = ssm.Model(ssm.Normal(0.5, 0), ssm.LinearDynamics(0.8, 0), walk().observation)
    assert status(ssm.filter, still, WALK_Y, ssm.Particle(n, score="draws")) == ("ok", -1)


def test_a_collapsed_bridge_names_the_step_and_the_cure():
    decay = ssm.SDE(lambda x, t, u: -x, 0.3, dt=0.25, scheme="euler")
    model = ssm.Model(ssm.Normal(0.0, 0), decay, ssm.LinearObservation(1.0, 0))
    method = ssm.Particle(200, ssm.proposals.Pedersen())
    found = compiled(lambda: ssm.filter(model, [0.0, 0.1, 9.0], method=method, key=KEY).status)()
    assert found.name == "collapsed_filter"
    assert "First at step 2" in found.message and "better proposal" in found.message
