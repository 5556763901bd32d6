import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, poisson
from scipy import stats

import jaxssm as ssm
from jaxssm import proposals

from .cases import KEY, WALK_Y, Z, assert_unbiased, compiled, repeat, walk


def test_an_impossible_count_gives_its_step():
    model = walk(observation=ssm.DensityObservation(lambda y, x, t, u: poisson.logpmf(y, jnp.exp(x))))
    y = np.where(np.arange(14) == 10, -1.0, 1.0)
    with jax.enable_x64(False):
        result = compiled(lambda: ssm.filter(model, y, key=jax.random.key(0)))()
    assert result.log_likelihood == -np.inf and result.mean.dtype == np.float32
    assert (result.status.name, result.status.step) == ("impossible_observation", 10)
    assert np.isfinite(result.mean[:10]).all() and np.isfinite(result.log_likelihood_terms[:10]).all()


def test_weekly_incidence_restarts_after_a_missing_week_and_counts_from_an_early_start():
    model = ssm.Model(
        ssm.SimulatedInitial(lambda key: 0),
        ssm.SimulatedDynamics(lambda key, x, t, dt, u: x + 2 * dt, dt=1.0, accumulators=[0]),
        ssm.DensityObservation(lambda y, x, t, u: poisson.logpmf(y, x)),
    )
    how = {"times": [7, 14, 21, 21], "t0": -3, "method": ssm.Particle(2), "key": KEY}
    result = compiled(lambda: ssm.filter(model, [18, np.nan, 15, 13], **how))()
    np.testing.assert_allclose(result.mean[:, 0], [20, 14, 14, 14])
    assert result.log_likelihood == pytest.approx(stats.poisson.logpmf([18, 15, 13], [20, 14, 14]).sum())


def test_particles_that_cross_zero_or_blow_up_spoil_neither_weights_nor_gradient():
    def total(p):
        drift, noise = lambda x, t, u: p[0] * jnp.exp(x**2) - x, lambda x, t, u: p[1] * jnp.sqrt(x)
        observation = ssm.DensityObservation(lambda y, x, t, u: norm.logpdf(y, jnp.log(x + 0.2), p[2]))
        model = ssm.Model(ssm.Normal(0.5, 1.0), ssm.SDE(drift, diffusion=noise, dt=0.25), observation)
        result = ssm.filter(model, [0.0, -1.0, -0.5], method=ssm.Particle(200, threshold=0), key=KEY)
        return result.log_likelihood, result.info["lost"]

    at, evaluate = np.array([0.1, 1.0, 1.0]), compiled(jax.value_and_grad(total, has_aux=True))
    (value, lost), gradient = evaluate(at)
    assert np.isfinite(value) and (lost > 0).all()
    slopes = [(evaluate(at + h)[0][0] - evaluate(at - h)[0][0]) / 2e-7 for h in 1e-7 * np.eye(3)]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-4)


def test_bounds_and_jitter():
    """A constant with jitter is a random walk, which stays above its start twice with probability 3/8."""
    model = ssm.Model(
        ssm.Normal(0.0, 0),
        ssm.SDE(lambda x, t, u: 0 * x, dt=1.0),
        ssm.LinearObservation(0.0, 1 / (2 * np.pi)),
    )
    # The one observation has the density 1, and the bounds count only up to it.
    method, y = ssm.Particle(100, bounds=(0, None), jitter=0.5), [np.nan, np.nan, 0.0, np.nan]
    runs = repeat(lambda key: ssm.log_likelihood(model, y, method=method, key=key), 200)
    assert_unbiased(runs, np.log(3 / 8), within=0.02)
    filtered = repeat(lambda key: ssm.filter(model, y, method=method, key=key).log_likelihood, 200)
    np.testing.assert_allclose(filtered, runs)


@pytest.mark.parametrize(
    "still",
    [ssm.LinearSDE(0.0, 0), pytest.param(ssm.SDE(lambda x, t, u: 0 * x, dt=1.0), marks=pytest.mark.slow)],
    ids=["whole gaps", "substeps"],
)
def test_jitter_is_added_once_a_row_whatever_times_are_asked_for(still):
    model = ssm.Model(ssm.Normal(0.0, 0), still, ssm.LinearObservation(1.0, 1.0))
    how = {"times": [1, 2], "t0": 0, "method": ssm.Particle(4000, jitter=1.0, score="draws"), "key": KEY}
    paths = compiled(lambda: ssm.sample_states(model, [np.nan] * 2, 4000, at=[0.5, 1, 1.5, 2], **how))()
    # Paths are drawn from the particles with replacement, which doubles the variance of a mean.
    error = np.sqrt(2) * np.std(paths**2, axis=0)[:, 0] / np.sqrt(4000)
    np.testing.assert_array_less(abs(np.mean(paths**2, axis=0)[:, 0] - [1, 1, 2, 2]), Z * error)


def test_it_lowers_for_cuda():
    total = jax.jit(lambda phi: ssm.log_likelihood(walk(phi), WALK_Y, method=ssm.Particle(20), key=KEY))
    assert "callback" not in jax.export.export(total, platforms=["cuda"])(0.8).mlir_module()


DIFFUSE = ssm.Model(ssm.Diffuse(0.0), walk().dynamics, walk().observation)
EXACT = walk(observation=ssm.LinearObservation(1.0, 0))
SIMULATED = ssm.Model(walk().initial, ssm.SimulatedDynamics(lambda key, x, t, dt, u: x), walk().observation)
MISSHAPEN = ssm.Model(walk().initial, ssm.SimulatedDynamics(lambda *_: jnp.zeros(2)), walk().observation)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (DIFFUSE, {}, r"diffuse start has no law.*Use method=Kalman\(\)"),
        (EXACT, {"proposal": proposals.Bootstrap()}, "would never hit an observation without error"),
        (SIMULATED, {"proposal": proposals.ModifiedBridge()}, "ModifiedBridge needs Gaussian steps"),
        (SIMULATED, {"proposal": proposals.Auxiliary()}, "needs a look_ahead"),
        (MISSHAPEN, {}, r"sample must return shape \(1,\)"),
        (walk(observation=ssm.LinearObservation([[1.0], [1.0]], 1.0)), {}, "y must have 2 columns"),
        (walk(), {"jitter": [1.0, 1.0]}, "jitter must be a number or have shape"),
        (walk(), {"jitter": -1.0}, "cannot be negative"),
        (walk(), {"bounds": (1, 0)}, "low <= high"),
        (walk(), {"threshold": 50}, "share of n"),
        (walk(), {"resampling": "best"}, "must be one of"),
    ],
)
def test_mistakes_are_named(model, options, message):
    with pytest.raises(ValueError, match=message):
        ssm.log_likelihood(model, WALK_Y, method=ssm.Particle(10, **options), key=KEY)


def test_a_key_is_needed():
    with pytest.raises(TypeError, match="Particle needs one random key"):
        ssm.log_likelihood(SIMULATED, WALK_Y)
