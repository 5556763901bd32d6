"""One linear Gaussian truth, written in every way that the parts allow. Every method and verb must match Kalman.

The truth is an Ornstein-Uhlenbeck process seen at whole times with noise. A random method's tolerance comes from the
spread of its runs, and its status must be ok, since these runs are healthy.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxssm as ssm
from jaxssm import proposals

from .cases import KEY, assert_mean, assert_unbiased, compiled, repeat

THETA = np.array([0.4, 0.6, 0.5])  # the rate, the state's variance per unit of time, and the noise's variance
Y = np.array([0.3, 1.1, np.nan, -0.6, 0.4, 1.5])
HORIZON = 3


def exact_step(rate, q, dt=1.0):
    return jnp.exp(-rate * dt), q * -jnp.expm1(-2 * rate * dt) / (2 * rate)


def simulator(rate, q, dt=None, density=True):
    def law(x, step):
        decay, variance = exact_step(rate, q, step)
        return decay * x, jnp.sqrt(variance)

    sample = lambda key, x, t, dt, u: law(x, dt)[0] + law(x, dt)[1] * jax.random.normal(key, (1,))
    log_prob = lambda new, x, t, dt, u: norm.logpdf(new, *law(x, dt)).sum()
    return ssm.SimulatedDynamics(sample, log_prob if density else None, dt=dt)


class Gaussian(ssm.families.AbstractFamily):
    variance: jax.Array

    def log_prob(self, y, signal):
        return norm.logpdf(y, signal, jnp.sqrt(self.variance))

    def moments(self, signal):
        return signal, jnp.broadcast_to(self.variance, jnp.shape(signal))

    def draw(self, key, signal):
        return signal + jnp.sqrt(self.variance) * jax.random.normal(key, jnp.shape(signal))


DYNAMICS = {
    "linear": lambda rate, q: ssm.LinearDynamics(*exact_step(rate, q)),
    "function": lambda rate, q: ssm.NonlinearDynamics(
        lambda x, t, u: jnp.exp(-rate) * x, exact_step(rate, q)[1]
    ),
    "linear-sde": lambda rate, q: ssm.LinearSDE(-rate, q),
    "sde": lambda rate, q: ssm.SDE(lambda x, t, u: -rate * x, q, dt=0.5),
    "simulator": simulator,
    "bare-simulator": functools.partial(simulator, dt=0.5, density=False),
}
OBSERVATIONS = {
    "linear": lambda r: ssm.LinearObservation(1.0, r),
    "function": lambda r: ssm.NonlinearObservation(lambda x, t, u: x, r),
    "family": lambda r: ssm.FamilyObservation(Gaussian(r), 1.0),
    "density": lambda r: ssm.DensityObservation(
        lambda y, x, t, u: norm.logpdf(y, x, jnp.sqrt(r)),
        lambda key, x, t, u: x + jnp.sqrt(r) * jax.random.normal(key, (1,)),
    ),
}


def disguised(dynamics, observation, theta=THETA):
    rate, q, r = theta
    return ssm.Model(ssm.Normal(0.0, 1.0), DYNAMICS[dynamics](rate, q), OBSERVATIONS[observation](r))


def numbers(dynamics, observation, method, key=KEY):
    """The log-likelihood, the statuses, and what every verb gives."""
    model, how = disguised(dynamics, observation), {"method": method, "key": key}
    filtered, smoothed = ssm.filter(model, Y, **how), ssm.smooth(model, Y, **how)
    ahead = filtered.forecast(HORIZON)
    second = lambda each: each.variance + each.mean**2  # unlike a variance, it is linear in the particles
    laws = {"smoothed": smoothed, "fitted": smoothed.fitted, "forecast": ahead}
    found = {name: jnp.concatenate([each.mean, second(each)])[:, 0] for name, each in laws.items()}
    found["filtered"] = jnp.concatenate([filtered.mean[-1], second(filtered)[-1]])
    found["score"] = jax.grad(lambda p: ssm.log_likelihood(disguised(dynamics, observation, p), Y, **how))(
        THETA
    )
    return filtered.log_likelihood, jnp.stack([each.status.ok for each in (filtered, smoothed, ahead)]), found


@functools.cache
def truth():
    return compiled(lambda: numbers("linear", "linear", ssm.Kalman()))()


slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)
name_of = lambda value: value if isinstance(value, str) else " ".join(repr(value).split())


@pytest.mark.parametrize(
    ("dynamics", "observation", "method"),
    [
        ("sde", "function", ssm.EKF()),
        slow("function", "function", ssm.UKF()),
        slow("linear-sde", "family", ssm.Laplace()),
    ],
    ids=name_of,
)
def test_a_deterministic_method_sees_through_the_disguise(dynamics, observation, method):
    (total, ok, found), (exact, _, expected) = (
        compiled(lambda: numbers(dynamics, observation, method))(),
        truth(),
    )
    assert ok.all()
    assert total == pytest.approx(exact, abs=1e-3)  # the error of rk4, at a step of a fifth of the time scale
    for name, values in found.items():
        np.testing.assert_allclose(values, expected[name], atol=1e-3, err_msg=name)


@pytest.mark.parametrize(
    ("dynamics", "observation", "method"),
    [
        ("sde", "density", ssm.Particle(250, score="draws")),
        slow("simulator", "family", ssm.Particle(250)),
        slow("bare-simulator", "function", ssm.Particle(250)),
        slow("sde", "linear", ssm.Particle(250, proposals.ModifiedBridge(), score="density")),
    ],
    ids=name_of,
)
def test_particles_see_through_the_disguise(dynamics, observation, method):
    totals, ok, found = repeat(lambda key: numbers(dynamics, observation, method, key), 50)
    exact, _, expected = truth()
    assert ok.all(1).mean() > 0.9
    assert_unbiased(totals, exact)
    for name, values in found.items():
        assert_mean(values, expected[name], totals - exact, within=0.08)


def test_simulated_series_and_forecast_draws_are_paths_of_the_same_process():
    model, (decay, variance) = disguised("sde", "linear"), exact_step(*THETA[:2])
    states = compiled(jax.vmap(lambda key: ssm.simulate(model, 2, key=key).states[:, 0]))(
        jax.random.split(KEY, 4000)
    )
    assert_mean(states[:, 1:] * states, [decay, decay**2 + variance], within=0.03)

    ahead = compiled(
        lambda: ssm.forecast(model, Y, 2, method=ssm.Particle(4000), key=KEY).states.draws[..., 0]
    )()
    shocks = ahead[:, 1:] - decay * ahead[:, :1]
    assert_mean(shocks**2, variance, within=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dynamics", "observation", "method"),
    [
        ("sde", "function", ssm.UKF()),
        ("linear", "family", ssm.Laplace()),
        ("simulator", "density", ssm.Particle(200, score="draws")),
    ],
    ids=name_of,
)
def test_fits_have_kalmans_estimates_and_errors(dynamics, observation, method):
    y = np.asarray(ssm.simulate(disguised("linear", "linear"), 60, key=KEY).observations)
    params = {"rate": ssm.positive(0.8), "q": ssm.positive(1.0)}
    build = lambda *names: lambda p: disguised(*names, (p["rate"], p["q"], THETA[2]))
    exact = ssm.fit(build("linear", "linear"), y, params).to_frame()
    fit = ssm.fit(build(dynamics, observation), y, params, method=method, key=KEY)
    found, noisy = fit.to_frame(), method.is_random
    assert fit.status.ok and not fit.flags
    # A curvature is known to 20%, and so an error to 10%. The estimate lies within a gain of one of the peak.
    np.testing.assert_array_less(
        abs(found.estimate - exact.estimate), exact.std_error * (1.4 if noisy else 0.01)
    )
    relative = lambda frame: frame.std_error / frame.estimate
    np.testing.assert_allclose(relative(found), relative(exact), rtol=0.4 if noisy else 0.01)
