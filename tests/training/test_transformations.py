"""JAX's transformations, platforms and settings."""

import multiprocessing
import os
import re
import subprocess
import sys
import threading
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import jaxssm as ssm

Y, START = np.random.default_rng(4).normal(size=(14, 12)).cumsum(1), {"q": ssm.positive(1.0)}
SHARDED = ["shard_map", "explicit", "automatic"]


def walk(params):
    return ssm.Model(ssm.Diffuse(), ssm.LinearDynamics(1.0, params["q"]), ssm.LinearObservation(1.0, 1.0))


@pytest.mark.parametrize(
    "case",
    [["EKF", "plain", *SHARDED]]
    + [
        pytest.param([name, "plain", *SHARDED], marks=pytest.mark.slow)
        for name in ("Kalman", "UKF", "Particle")
    ],
    ids=lambda case: case[0],
)
def test_methods_by_transformations(case):
    environment = os.environ | {"XLA_FLAGS": "--xla_backend_optimization_level=0"}
    command = [sys.executable, "-m", "tests.training.on_devices", *case]
    done = subprocess.run(
        command, cwd=Path(__file__).parents[2], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def test_a_panel_is_vectorised_and_factored_by_the_library_for_cuda():
    ys = [np.tile(y[:, None], 9) for y in Y]
    build = lambda params: ssm.Model(
        ssm.Normal(0.0, 1.0),
        ssm.LinearDynamics(0.9, params["q"]),
        ssm.LinearObservation(np.ones((9, 1)), 1.0),
    )
    density = ssm.objective(build, ssm.Panel(ys), START)
    lowered = lambda platform: jax.export.export(jax.jit(density), platforms=[platform])(
        density.start
    ).mlir_module()
    found = lambda text: [
        bool(re.search(each, text)) for each in ("constant dense<14> : tensor<i", "cholesky|potrf")
    ]
    assert found(lowered("cuda")) == [False, True]


def test_strict_and_debugging_settings():
    gradient = lambda: jax.value_and_grad(lambda q: ssm.log_likelihood(walk({"q": q}), Y[0]))(1.0)
    right, fit = gradient(), ssm.fit(walk, Y[0], START)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"), jax.debug_nans(True):
        np.testing.assert_allclose(gradient(), right)
        with jax.disable_jit():
            assert ssm.fit(walk, Y[0], START).summary() == fit.summary()
            assert (
                ssm.filter(walk({"q": 1.0}), Y[0]).update(1.0).forecast(2).to_frame().notna().all(axis=None)
            )
        broken = ssm.Model(
            ssm.Normal(-1.0, 1.0),
            ssm.NonlinearDynamics(lambda x, t, u: (x - 99) ** 0.5, 1.0),
            walk({"q": 1}).observation,
        )
        with pytest.raises(FloatingPointError, match="step 1"):
            ssm.log_likelihood(broken, Y[0])


def test_settings_reach_worker_threads():
    seen = set()

    def build(params):
        seen.add(
            (threading.current_thread() is threading.main_thread(), jax.config.jax_default_matmul_precision)
        )
        return walk(params)

    with jax.default_matmul_precision("highest"):
        ssm.fit_many(build, Y[:2], START, progress=False)
    assert seen == {(True, "highest"), (False, "highest")}


@pytest.mark.parametrize(
    "optimizer", [optax.MultiSteps(optax.adam(0.1), 2), optax.lookahead(optax.adam(0.1), 3, 0.5)]
)
def test_any_optax_transformation_is_an_optimiser(optimizer):
    fit = ssm.fit(walk, Y[0], START, optimizer)
    assert fit.converged and fit.log_likelihood == pytest.approx(ssm.fit(walk, Y[0], START).log_likelihood)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_process_raises_and_does_not_hang():
    def work():
        with pytest.raises(RuntimeError, match="spawn"):
            ssm.fit(walk, Y[0], START)
        os._exit(7)

    jax.devices()
    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 7
