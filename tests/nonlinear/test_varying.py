"""LinearSDE with coefficients that vary within a gap."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.special
from numpy.testing import assert_allclose

import jaxssm as ssm
from jaxssm._jax.switches import switches
from jaxssm._model.linear import coefficient_status, varies_within_gaps
from jaxssm._numerics.steps import Steps


def test_moments_match_scipy_or_the_status_says_otherwise():
    """A stiff pair with a varying rate, a short dose every three days, and noise of frequency `u`."""

    def parts(xp):
        matrix = lambda t, u: xp.array([[-200.0, 0], [200, -0.3 - 0.2 * xp.sin(t)]])
        offset = lambda t, u: xp.array([xp.where(t % 3 < 0.001, 1000.0, 0), 0])
        return matrix, lambda t, u: xp.array([0, 1 + xp.cos(u * t)]), offset

    def field(t, z, middle):
        matrix, cov, offset = parts(np)
        spread = matrix(t, 2) @ z[2:].reshape(2, 2)
        return np.r_[
            matrix(t, 2) @ z[:2] + offset(middle, 2), (spread + spread.T + np.diag(cov(t, 2))).ravel()
        ]

    z, edges = np.array([1.0, 2, 1, 0, 0, 1]), [0.5, 3, 3.001, 6, 6.001, 6.01]
    for span in itertools.pairwise(edges):
        z = scipy.integrate.solve_ivp(
            field, span, z, "LSODA", args=(np.mean(span),), rtol=1e-12, atol=1e-14
        ).y[:, -1]
    model = ssm.Model(ssm.Normal([1.0, 2], 1), ssm.LinearSDE(*parts(jnp)), ssm.LinearObservation([0, 1], 1.0))
    result = ssm.filter(model, [np.nan, 1.0], times=[6.01, 9.0], t0=0.5, inputs=np.array([2, 1e4]))
    assert_allclose(np.r_[result.mean[0], result.cov[0].ravel()], z, rtol=1e-8, atol=1e-12)
    assert (result.status.name, result.status.step) == ("unresolved_coefficient", 1)


@pytest.mark.slow
def test_derivatives_follow_the_time_of_a_jump():
    """An infusion that stops at a fitted time, and a wave whose amplitude is now zero."""

    def found(p):
        dynamics = ssm.LinearSDE(-p[0], 0.0, lambda t, u: (t < p[1]) + p[2] * jnp.cos(9 * t))
        model = ssm.Model(ssm.Normal(0.0, 0), dynamics, ssm.LinearObservation(1.0, 1.0))
        return ssm.log_likelihood(model, [np.nan, 0.0], times=[1.0, 4.0], t0=0.0)

    def closed_form(p):
        rate, end, amplitude = p
        wave = ((jnp.exp(36j) - jnp.exp(-4 * rate)) / (rate + 9j)).real
        return jax.scipy.stats.norm.logpdf(
            jnp.expm1(rate * end) * jnp.exp(-4 * rate) / rate + amplitude * wave
        )

    points = jnp.array([[0.2, 2.3, 0.0], [0.5, 1.0, 0.3]])  # the second stops just at a row
    ours, expected = (jax.jit(jax.vmap(jax.value_and_grad(f)))(points) for f in (found, closed_form))
    assert_allclose(np.column_stack(ours), np.column_stack(expected), rtol=1e-7)


def test_a_smooth_spike_between_the_probes_is_found():
    def dose(t, width):  # one unit, and one more in each period
        bell = jax.scipy.stats.norm.pdf(t, 11.77, width)
        return bell + jnp.exp((jnp.cos(t - 3.3) - 1) / 0.01**2) / (2 * np.pi * scipy.special.i0e(1e4))

    dynamics = ssm.LinearSDE(0.0, 0.0, lambda t, u: dose(t, 1e-4))
    model = ssm.Model(ssm.Normal(0.0, 0), dynamics, ssm.LinearObservation(1.0, 1.0))
    result = ssm.filter(model, [np.nan], times=[20.0], t0=0.0)
    assert result.status.ok and result.mean[0, 0] == pytest.approx(4, rel=1e-7)


def test_only_a_function_of_time_leaves_the_exact_path():
    steps = Steps(jnp.ones(2), jnp.ones(2), jnp.ones(2))
    for offset, varies in ((1.0, False), (jax.jit(lambda t, u: 2 * u), False), (lambda t, u: t, True)):
        assert varies_within_gaps(ssm.LinearSDE(-1.0, 1.0, offset), steps, 1) == varies
    assert coefficient_status(ssm.LinearSDE(-1.0, 1.0), steps, 1).ok


@pytest.mark.parametrize(
    "fn",
    [
        lambda t, at: jnp.floor(t - at),
        lambda t, at: (t - at + 1).astype(int),
        lambda t, at: jnp.searchsorted(at + jnp.array([-1.0, 0, 1]), t),
        lambda t, at: jax.lax.cond(t > 0, lambda: jnp.clip(t, 0, at), lambda: t),
        lambda t, at: jax.nn.relu(t - at),
    ],
)
def test_a_switch_is_found_with_its_level(fn):
    @jax.jit
    def around(at):
        level = lambda t, at: switches(lambda t: fn(t, at), t).level
        before, after = (switches(lambda t: fn(t, at), at + side).outcome for side in (-0.01, 0.01))
        return before != after, *jax.jacfwd(level, (0, 1))(at, at)

    crossed, by_time, by_place = around(jnp.float64(2.0))
    assert crossed.any() and by_time[crossed.argmax()] == -by_place[crossed.argmax()] != 0
