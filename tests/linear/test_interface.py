"""Labels in and out, simulation, and what happens to bad input."""

import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxssm as ssm
from tests import dense

START, WALK, SEEN = ssm.Diffuse(), ssm.LinearDynamics(1.0, 0.5), ssm.LinearObservation(1.0, 2.0)
LEVEL = ssm.Model(START, WALK, SEEN, state_names=["level"])
Y = [1.0, 2.0, 4.0]


def test_labels_and_dates_come_out():
    sales = pd.Series([1.0, 4.0], pd.to_datetime(["2024-01-01", "2024-03-01"]).to_period("M"), name="sales")
    filtered = ssm.filter(LEVEL, sales)
    frame = filtered.to_frame(0.5)
    assert list(frame.columns) == ["level", "level_std", "level_lower", "level_upper"]
    assert list(frame.index.astype(str)) == ["2024-01", "2024-02", "2024-03"]
    assert_allclose(frame.iloc[0], [1, 2**0.5, 1 - 0.67449 * 2**0.5, 1 + 0.67449 * 2**0.5], atol=1e-5)
    ahead = pickle.loads(pickle.dumps(filtered)).forecast(2)
    assert list(ahead.to_frame().index.astype(str)) == ["2024-04", "2024-05"]
    assert (ahead.to_frame().columns[0], ahead.states.to_frame().columns[0]) == ("sales", "level")


def test_models_and_results_pass_through_jit_and_vmap():
    build = lambda q: ssm.Model(START, ssm.LinearDynamics(1.0, q, lambda t, u: 0 * t), SEEN)
    batch = jax.jit(jax.vmap(lambda model: ssm.filter(model, Y)))(
        jax.vmap(build)(jnp.array([0.5, -1.0, jnp.nan]))
    )
    assert batch.status.name == ["ok", "invalid_covariance", "not_finite"] and list(batch.status.step) == [
        -1,
        1,
        1,
    ]
    assert_allclose(batch.log_likelihood, [ssm.log_likelihood(LEVEL, Y), -np.inf, -np.inf])


def test_a_coefficient_need_not_be_defined_at_a_step_that_does_not_move():
    run = lambda q: ssm.log_likelihood(ssm.Model(START, ssm.LinearDynamics(1.0, lambda t, u: q / t), SEEN), Y)
    assert_allclose(jax.grad(run)(1.0), (run(1.00001) - run(0.99999)) / 2e-5, rtol=1e-6)


def test_simulation_has_the_joint_law():
    a, n = dense.random_arrays(np.random.default_rng(0), 3, 2, 2, state_rank=1), 4000
    draw = lambda key: ssm.simulate(a.model(), key=key, inputs=a.inputs).observations.ravel()
    y = np.asarray(jax.vmap(draw)(jax.random.split(jax.random.key(0), n)))
    mean, cov = dense.condition(a, np.full((3, 2), np.nan), of="observations")
    variances = np.diag(cov)
    assert (np.abs(y.mean(0) - mean) < 4 * np.sqrt(variances / n)).all()
    assert (np.abs(np.cov(y.T) - cov) < 4 * np.sqrt((np.outer(variances, variances) + cov**2) / n)).all()


def test_draws_that_cannot_be_trusted_warn():
    with pytest.warns(RuntimeWarning, match="never pin down"):
        ssm.sample_states(LEVEL, [np.nan] * 3, 2, key=jax.random.key(0))
    with pytest.warns(RuntimeWarning, match="no stationary law"):
        ssm.simulate(ssm.Model(ssm.Stationary(), WALK, SEEN), 3, key=jax.random.key(0))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (
            lambda: ssm.Normal(0, [[1, 0.5], [0.2, 1]]),
            ValueError,
            "Normal's cov must be symmetric, but row 0, column 1",
        ),
        (lambda: ssm.Normal(0, [[1e-10, 2e-5], [2e-5, 1]]), ValueError, "positive semidefinite"),
        (
            lambda: ssm.LinearDynamics(1, [1, -2]),
            ValueError,
            r"no negative variance, but has -2.0 at index \[1\]",
        ),
        (lambda: ssm.LinearDynamics([[1, np.nan]], 1), ValueError, r"matrix must be finite.*\[0, 1\]"),
        (lambda: ssm.LinearDynamics(np.ones((5, 2, 2)), 1), ValueError, "varies in time, give a function"),
        (lambda: ssm.LinearObservation("1", 1), TypeError, "real numbers"),
        (lambda: ssm.Diffuse(where=[0, 1]), TypeError, "where must be True, False"),
        (lambda: ssm.Model(WALK, START, SEEN), TypeError, "initial must be a part"),
        (
            lambda: ssm.filter(ssm.Model(ssm.Normal([0, 0], 1), ssm.LinearDynamics(np.eye(3), 1), SEEN), Y),
            ValueError,
            "matrix implies 3; Normal's mean implies 2",
        ),
        (
            lambda: ssm.filter(ssm.Model(START, ssm.LinearDynamics([1, 1], 1), SEEN), Y),
            ValueError,
            r"must have shape \(2, 2\)",
        ),
        (lambda: ssm.filter(LEVEL, np.ones((3, 2))), ValueError, r"y must have shape \(T, 1\)"),
        (lambda: ssm.filter(LEVEL, [1.0, np.inf]), ValueError, "row 1"),
        (lambda: ssm.filter(lambda p: LEVEL, Y), TypeError, "use ssm.fit"),
        (lambda: ssm.filter(LEVEL, Y, method="kalman"), TypeError, r"ssm.Kalman\(\)"),
        (lambda: ssm.sample_states(LEVEL, Y, 5), TypeError, "needs one random key"),
        (lambda: ssm.smooth(LEVEL, Y, point=3), ValueError, "point must be a step below 3"),
        (lambda: ssm.smooth(LEVEL, Y, lag=1, point=0), ValueError, "at most one"),
        (lambda: ssm.filter(LEVEL, Y).interval(95), ValueError, "such as 0.95"),
    ],
)
def test_mistakes_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_importing_changes_nothing_and_loads_nothing_slow():
    program = """
import os, sys, jax
before = dict(os.environ), dict(jax.config.values)
import jaxssm
assert dict(os.environ) == before[0] and before[1].items() <= jax.config.values.items()
assert not {"pandas", "matplotlib", "blackjax", "diffrax", "scipy.stats"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
