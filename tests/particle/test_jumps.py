"""Gradients of models that jump or have bounds: right, or refused so that `fit` goes by values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import stats as densities
from scipy import stats

import jaxssm as ssm
from jaxssm._jax.jumps import find_jumps
from jaxssm._verbs import prepare

from .cases import KEY, assert_mean, repeat

Y = np.array([0.3, -0.4, 0.5])
NOISY = ssm.LinearObservation(1.0, 1.0)

line = lambda p, x: p + 0.5 * x
step = lambda p, x: p + jnp.where(x > 0, -1.0, 1.0)
moving_step = lambda p, x: jnp.where(x > p, -1.0, 1.0)
clipped = lambda p, x: p + jnp.where(x > 0, x, 0)


def model(mean, form, p, observation=NOISY):
    sample = lambda key, x, t, dt, u: mean(p, x) + 0.7 * jax.random.normal(key, (1,))
    dynamics = {
        "function": ssm.NonlinearDynamics(lambda x, t, u: mean(p, x), 0.49),
        "simulator": ssm.SimulatedDynamics(
            sample, lambda new, x, *_: densities.norm.logpdf(new, mean(p, x), 0.7)
        ),
        "noiseless": ssm.NonlinearDynamics(lambda x, t, u: mean(p, x), 0),
        "bare": ssm.SimulatedDynamics(sample),
        "ode": ssm.SDE(lambda x, t, u: mean(p, x), dt=1.0, solver="euler"),
    }
    return ssm.Model(ssm.Normal(0.2, 1.0), dynamics[form], observation)


def boxed(width):
    return ssm.DensityObservation(lambda y, x, t, u: densities.uniform.logpdf(y, x - width, 2 * width))


def trace_gradient(build, **options):
    method = ssm.Particle(10, **options)
    return jax.eval_shape(jax.grad(lambda p: ssm.log_likelihood(build(p), Y, method=method, key=KEY)), 0.3)


def kind(build, **options):
    built = build(jnp.asarray(0.3))
    problem = prepare(built, Y, method=ssm.Particle(10, **options), key=KEY)
    return problem.method.gradient_kind(built, problem.data)


@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        (lambda p: model(line, "bare", p), {"bounds": (0, None)}, "`bounds`.*a log_prob"),
        (
            lambda p: model(line, "function", p),
            {"bounds": (0, None), "score": "draws"},
            'Use score="density"',
        ),
        (lambda p: model(step, "bare", p), {}, "dynamics jump with the state.*a log_prob"),
        (lambda p: model(line, "noiseless", p), {"bounds": (0, None)}, "`bounds`.*every state noise"),
        (lambda p: model(step, "ode", p), {}, "dynamics jump with the state"),
        (lambda p: model(step, "function", p), {"score": "draws"}, 'Use score="density"'),
        (lambda p: model(line, "function", p, boxed(2.0)), {"score": "draws"}, "observation's density jumps"),
        (lambda p: model(moving_step, "function", p), {}, "depends on what is differentiated"),
        (lambda p: model(line, "function", 0.0, boxed(p)), {}, "depends on what is differentiated"),
    ],
)
def test_a_biased_gradient_is_refused_and_fit_knows(build, options, message):
    with pytest.raises(TypeError, match=message):
        trace_gradient(build, **options)
    assert kind(build, **options) == "none"


def test_a_right_gradient_is_not_refused():
    trace_gradient(lambda p: model(clipped, "bare", p))
    assert kind(lambda p: model(clipped, "bare", p), threshold=0) == "smooth"
    assert kind(lambda p: model(step, "function", p), threshold=0) == "score"
    # No particle moves with the observation's parameters.
    trace_gradient(lambda p: model(step, "bare", 0.0, ssm.LinearObservation(1.0, p)), bounds=(-9, 9))
    # Without noise, none is on the point of crossing.
    known = lambda p: ssm.Model(ssm.Normal(0.2, 0), model(step, "ode", p).dynamics, NOISY)
    trace_gradient(known)
    assert kind(known) != "none"


@pytest.mark.slow
def test_a_simulator_that_jumps_takes_its_score_from_the_density():
    edges = np.linspace(-8, 8, 801)
    grid = (edges[1:] + edges[:-1]) / 2

    def exact(p):
        masses = np.diff(stats.norm.cdf(edges, 0.2)) * stats.norm.pdf(Y[0], grid)
        moves = np.diff(stats.norm.cdf(edges, p - np.sign(grid)[:, None], 0.7))
        for value in Y[1:]:
            masses = masses @ moves * stats.norm.pdf(value, grid)
        return np.log(masses.sum())

    total = lambda p, key: ssm.log_likelihood(
        model(step, "simulator", p), Y, method=ssm.Particle(2000), key=key
    )
    totals, scores = repeat(lambda key: jax.value_and_grad(total)(0.3, key), 100)
    # Through the draws the mean is -0.20, where the score is -0.29.
    assert_mean(scores, (exact(0.301) - exact(0.299)) / 0.002, totals - exact(0.3), within=0.01)


def test_jumps_are_told_from_pieces_that_meet():
    x, time = jnp.ones(2), jnp.ones(())
    continuous = (
        lambda x: jnp.maximum(jnp.abs(x), jnp.clip(x, 0, 1)),
        lambda x: jnp.where(time > 3, x, 0),
        lambda x: jnp.where(jnp.abs(x) < 1, x**2 / 2, jnp.abs(x) - 0.5),
        lambda x: jnp.where(x > 0, jnp.sqrt(x), 0) + jnp.sign(x) * x**2,
        lambda x: lax.fori_loop(0, 3, lambda i, x: jnp.where(0.1 * i > time, 1.0, x * (x > 0)), x),
        lambda x: jnp.interp(x, jnp.arange(3.0), jnp.arange(3.0)),
        lambda x: densities.binom.logpmf(time, x, 0.3),
        lambda x: jnp.where(x.sum() > 0, x[0] / x.sum(), 0) + jnp.where(x > 1e-9, jnp.log(x), 0),
        lambda x: densities.betabinom.logpmf(time, 9, x, 2.0),
        lambda x: jnp.where(x > 0, -x * jnp.exp(time), 0),
        densities.norm.cdf,
        jax.nn.logsumexp,
    )
    jumping = (
        lambda x: x + 1e-3 * (x > 1e3),
        lambda x: jnp.where((time > 100) & (x > 0), 1, x),
        lambda x: jnp.where(jnp.abs(x - 5) < 0.01, 1, x),
        lambda x: jnp.where(jnp.maximum(x, 0) == 0, 1, x),
        lambda x: lax.fori_loop(0, 3, lambda i, x: lax.cond(x[0] > 0, lambda: x + 1, lambda: x), x),
        lambda x: jnp.digitize(x, jnp.arange(3.0)),
        lambda x: densities.expon.logpdf(time, x),
        jnp.floor,
        jnp.sign,
    )
    assert [i for i, fn in enumerate(continuous) if find_jumps(fn, x).found] == []
    assert [i for i, fn in enumerate(jumping) if not find_jumps(fn, x).found] == []
