"""Linear SDEs, solvers, and the continuous-discrete filters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose

import jaxssm as ssm
from jaxssm._model import solvers
from jaxssm._numerics.exponential import discretise
from jaxssm._verbs import prepare
from tests import dense

MATRIX, OFFSET, NOISE = np.array([[0.0, 1.0], [-0.8, -0.4]]), np.array([0.1, 0.3]), np.array([0.0, 0.5])
TIMES = np.array([0.0, 0.0, 0.7, 0.7, 1.0, 3.5, 4.0])
Y = np.array([0.3, 0.5, np.nan, 0.9, 0.7, -0.2, 0.1])
FIRST = ssm.LinearObservation([1.0, 0.0], 0.1)
OSCILLATOR = ssm.LinearSDE(MATRIX, NOISE, OFFSET)


def van_loan(times):
    """The oscillator as a discrete model on these times."""
    steps = []
    for gap in np.diff(times, prepend=times[0]):
        block = scipy.linalg.expm(gap * np.block([[-MATRIX, np.diag(NOISE)], [np.zeros((2, 2)), MATRIX.T]]))
        transition = block[2:, 2:].T
        steps.append(
            (
                transition,
                transition @ block[:2, 2:],
                np.linalg.solve(MATRIX, (transition - np.eye(2)) @ OFFSET),
            )
        )
    transition, cov, drift = map(np.array, zip(*steps, strict=True))
    return dense.constant(len(times), 0, 0, transition, cov, [[1.0, 0.0]], 0.1, drift=drift)


def linear_drift(x, t, u):
    return MATRIX @ x + OFFSET


@pytest.mark.parametrize(
    ("dynamics", "method", "tolerance"),
    [
        (OSCILLATOR, ssm.Kalman(), 1e-10),
        (ssm.SDE(linear_drift, NOISE, dt=10.0, solver="exponential"), ssm.EKF(), 1e-10),
        (ssm.SDE(linear_drift, diffusion=np.sqrt(NOISE)[:, None], dt=0.01), ssm.EKF(), 1e-8),
        (ssm.SDE(linear_drift, NOISE, dt=0.01), ssm.UKF(), 1e-8),
    ],
    ids=["exact", "exponential", "rk4", "unscented"],
)
def test_ties_gaps_and_unobserved_times(dynamics, method, tolerance):
    at = np.array([2.0, 0.7, 5.5, 0.1])
    result = ssm.smooth(ssm.Model(ssm.Diffuse(), dynamics, FIRST), Y, times=TIMES, method=method, at=at)
    order = np.argsort(np.r_[TIMES, at], kind="stable")
    arrays, y = van_loan(np.r_[TIMES, at][order]), np.r_[Y, np.full(4, np.nan)][order]
    rows = np.argsort(order)[len(TIMES) :]
    assert_allclose(result.log_likelihood, dense.log_likelihood(arrays, y, True), atol=tolerance)
    for ours, expected in zip((result.mean, result.cov), dense.smooth(arrays, y, True), strict=True):
        assert_allclose(ours, expected[rows], atol=tolerance)
    assert list(result.to_frame().index) == list(at)


def test_stationary_start_and_forecast_at_any_time():
    model = ssm.Model(ssm.Stationary(), OSCILLATOR, FIRST)
    cov, mean = (
        scipy.linalg.solve_continuous_lyapunov(MATRIX, -np.diag(NOISE)),
        -np.linalg.solve(MATRIX, OFFSET),
    )
    arrays = van_loan(np.r_[TIMES, 4.2, 9.0])._replace(mean=mean, cov=cov)
    expected = dense.by_step(*dense.condition(arrays, np.r_[Y, np.nan, np.nan], of="observations"), 1)
    ahead = ssm.forecast(model, Y, times=TIMES, future_times=[4.2, 9.0])
    assert_allclose(ahead.mean, expected[0][-2:], rtol=1e-10)
    assert_allclose(ahead.cov, expected[1][-2:], rtol=1e-10)


@pytest.mark.parametrize("rate", [1000.0, 1e-12, 0.0])
def test_ornstein_uhlenbeck_at_extreme_rates_and_gaps(rate):
    gaps = np.array([1e-9, 1.0, 1000.0])
    variance = lambda rate: discretise(
        jnp.full((3, 1, 1), -rate), jnp.zeros((3, 1)), jnp.ones((3, 1, 1)), gaps
    )[2].ravel()
    found, slope = jax.jvp(variance, (rate,), (1.0,))
    expected = -np.expm1(-2 * rate * gaps) / (2 * rate) if rate else gaps
    assert_allclose(found, expected, rtol=1e-13)
    assert_allclose(slope, np.where(rate * gaps < 1e-5, -(gaps**2), -expected / (rate or 1)), rtol=1e-5)


def test_the_likelihood_and_its_gradient_at_those_rates_and_gaps():
    gaps, y = np.array([1e-9, 1.0, 1000.0]), np.array([0.2, 0.20001, -0.01, 0.03])

    def log_likelihood(rate):
        model = ssm.Model(ssm.Diffuse(), ssm.LinearSDE(-rate, 1.0), ssm.LinearObservation(1.0, 0.0))
        return ssm.log_likelihood(model, y, times=np.r_[0, gaps.cumsum()])

    def closed_form(rate):
        variance = -np.expm1(-2 * rate * gaps) / (2 * rate)
        squares = (y[1:] - np.exp(-rate * gaps) * y[:-1]) ** 2 / variance
        return -2 * np.log(2 * np.pi) - (np.log(variance) + squares).sum() / 2

    both = jax.jit(jax.value_and_grad(log_likelihood))
    for rate, step in ((1000.0, 1e-2), (1e-12, 1e-8)):
        slope = (closed_form(rate + step) - closed_form(rate - step)) / (2 * step)
        assert_allclose(both(rate), [closed_form(rate), slope], rtol=1e-6)


def logistic(x, t, u):
    return x * (1 - x) * (1 + jnp.cos(t))


def logistic_solution(start, t):
    return 1 / (1 + (1 / start - 1) * np.exp(-t - np.sin(t)))


def final_moments(solver, dt):
    model = ssm.Model(
        ssm.Normal(0.1, 1.0), ssm.SDE(logistic, dt=dt, solver=solver), ssm.LinearObservation(1.0, 1.0)
    )
    result = ssm.filter(model, [np.nan], times=[2.0], t0=0.0)
    return np.array([result.mean[0, 0], result.std[0, 0]])


EXACT_MOMENTS = np.array([logistic_solution(0.1, 2.0), (logistic_solution(0.1 + 1e-20j, 2.0) / 1e-20).imag])


@pytest.mark.parametrize(("solver", "orders"), [("euler", (1, 1)), ("exponential", (2, 1)), ("rk4", (4, 4))])
def test_solvers_converge_at_their_order(solver, orders):
    coarse, fine = (np.abs(final_moments(solver, dt) - EXACT_MOMENTS) for dt in (0.02, 0.01))
    assert_allclose(np.log2(coarse / fine), orders, atol=0.1)


@pytest.mark.parametrize("compact", [False, True])
def test_the_fifth_order_step_is_that_of_diffrax(compact):
    diffrax = pytest.importorskip("diffrax")
    field, t, dt, x = lambda t, x: logistic(x, t, None), jnp.array(0.3), jnp.array(0.5), jnp.array([0.1, 2.0])
    expected = solvers.with_diffrax(diffrax.Tsit5(), diffrax.ConstantStepSize(), field, t, dt, x)
    assert_allclose(solvers.tsit5(field, t, dt, x, compact), expected, rtol=1e-13)


def test_the_fifth_order_beats_the_fourth():
    fourth, fifth = (np.abs(final_moments(solver, 0.02) - EXACT_MOMENTS) for solver in ("rk4", "tsit5"))
    assert (fifth < 0.02 * fourth).all()  # one more power of dt


def test_a_stiff_adaptive_diffrax_solver():
    diffrax = pytest.importorskip("diffrax")
    assert_allclose(final_moments(diffrax.Kvaerno5(), 5.0), EXACT_MOMENTS, rtol=1e-6)


def decay(p, **options):
    dynamics = ssm.SDE(lambda x, t, u: -p[0] * x**2, p[1], **options)
    return ssm.Model(ssm.Diffuse(1.0), dynamics, ssm.LinearObservation(1.0, 0.01))


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.slow
def test_hessian_through_a_solver_matches_differences(adaptive):
    options = {"dt": 5.0, "solver": pytest.importorskip("diffrax").Bosh3()} if adaptive else {"dt": 0.1}
    y, times = [1.0, 0.7, 0.45, 0.3], [0.0, 0.5, 1.5, 3.0]
    both = jax.value_and_grad(lambda p: ssm.log_likelihood(decay(p, **options), y, times=times))
    p, direction = np.array([0.8, 0.01]), np.array([1.0, 0.02])
    along = jax.jit(lambda p: jax.jvp(both, (p,), (direction,)))
    ((_, gradient), (_, second)), (up, _), (down, _) = (
        along(p),
        along(p + 1e-3 * direction),
        along(p - 1e-3 * direction),
    )
    assert_allclose(gradient @ direction, (up[0] - down[0]) / 2e-3, rtol=1e-4)
    assert_allclose(second, (up[1] - down[1]) / 2e-3, rtol=1e-4)


def test_unknown_initial_conditions_of_an_ode_are_the_least_squares_ones():
    times = np.linspace(0.5, 3, 8)
    y = logistic_solution(0.1, times) + np.random.default_rng(0).normal(0, 0.02, 8)
    (start,), cov = scipy.optimize.curve_fit(
        lambda t, x: logistic_solution(x, t), times, y, [0.2], sigma=np.full(8, 0.02), absolute_sigma=True
    )
    model = ssm.Model(ssm.Diffuse(0.2), ssm.SDE(logistic, dt=0.02), ssm.LinearObservation(1.0, 0.02**2))
    result = ssm.smooth(model, y, times=times, t0=0.0, at=[0.0], method=ssm.EKF(passes=8))
    assert_allclose([result.mean[0, 0], result.cov[0, 0, 0]], [start, cov[0, 0]], rtol=1e-5)


def test_cost_follows_the_span_and_not_the_longest_gap():
    times = np.r_[np.arange(100.0), 599.0]
    grid = prepare(decay([1.0, 1.0], dt=0.5), np.ones(101), times=times).data.grid
    assert 2 * 599 <= len(grid.step) <= 1.13 * 2 * 599
    assert_allclose(grid.size.sum(), 599)
    with pytest.raises(ValueError, match=r"dt=1e-09 .* GB"):
        ssm.filter(decay([1.0, 1.0], dt=1e-9), np.ones(101), times=times)


def test_traced_times_use_a_budget_of_steps():
    model, y = decay([0.8, 0.01], dt=0.1, max_steps=40), [1.0, 0.7, 0.45]
    times = np.array([[0.0, 0.5, 1.5], [0.0, 2.0, 9.0]])
    result = jax.vmap(lambda times: ssm.filter(model, y, times=times))(times)
    assert result.status.name == ["ok", "too_many_steps"] and result.status.step[1] == 2
    assert_allclose(
        result.log_likelihood, [ssm.log_likelihood(model, y, times=times[0]), -np.inf], rtol=1e-12
    )


def test_a_solver_that_blows_up_is_a_status_with_no_gradient():
    run = lambda rate: ssm.log_likelihood(
        decay([rate, 0.01], dt=0.1), [1.0, 2.0, 3.0], times=[0.0, 0.01, 9.0]
    )
    assert jax.value_and_grad(run)(-5.0) == (-np.inf, 0)
    status = ssm.filter(decay([-5.0, 0.01], dt=0.1), [1.0, 2.0, 3.0], times=[0.0, 0.01, 9.0]).status
    assert (status.name, status.step) == ("not_finite", 2)


def test_square_root_noise_is_zero_below_zero():
    def log_likelihood(scale, mean):
        dynamics = ssm.SDE(lambda x, t, u: 0 * x, diffusion=lambda x, t, u: scale * jnp.sqrt(x), dt=1.0)
        model = ssm.Model(ssm.Normal(mean, 0), dynamics, ssm.LinearObservation(1.0, 0.5))
        return ssm.log_likelihood(model, [1.0], t0=-1.0)

    def closed_form(scale, mean):
        return jax.scipy.stats.norm.logpdf(1.0, mean, jnp.sqrt(0.5 + scale**2 * jnp.where(mean > 0, mean, 0)))

    found, expected = (jax.jit(jax.value_and_grad(f, (0, 1))) for f in (log_likelihood, closed_form))
    for mean in (0.3, 0.0, -0.3):
        assert_allclose(jax.tree.leaves(found(2.0, mean)), jax.tree.leaves(expected(2.0, mean)), rtol=1e-12)


def test_accumulators_restart_at_every_row_missing_or_not():
    dynamics = ssm.SDE(lambda x, t, u: jnp.array([-0.1 * x[0], 0.1 * x[0]]), dt=0.5, accumulators=[1])
    model = ssm.Model(ssm.Normal([100.0, 0.0], 0), dynamics, ssm.LinearObservation([0, 1], 1.0))
    weeks, left = np.array([7.0, 14.0, 21.0]), lambda t: 100 * np.exp(-0.1 * np.asarray(t))
    counts = left([-3, 7, 14]) / np.exp(0.3) - left(weeks) / np.exp(0.3)  # the first runs from t0
    y, options = counts * [1, np.nan, 1], {"times": weeks, "t0": -3.0}
    assert_allclose(ssm.simulate(model, key=jax.random.key(0), **options).states[:, 1], counts, rtol=1e-6)
    filtered = ssm.filter(model, y, **options)
    assert_allclose(filtered.mean[:, 1], counts, rtol=1e-6)
    assert_allclose(filtered.forecast(1).mean[0, 0], left(24) - left(31), rtol=1e-6)
    assert_allclose(
        ssm.smooth(model, y, at=[10.0, 12.0], **options).mean[:, 1], left(10) - left([13, 15]), rtol=1e-6
    )


@pytest.mark.parametrize(("scheme", "order"), [("euler", 0.5), ("milstein", 1.0)])
def test_simulation_converges_strongly_at_its_order(scheme, order):
    """Geometric Brownian motion, beside the Brownian motion that drives it and so gives its exact path."""

    def errors(dt):
        diffusion = lambda x, t, u: jnp.array([[0.8 * x[0]], [1.0]])
        dynamics = ssm.SDE(
            lambda x, t, u: jnp.array([0.1 * x[0], 0.0]), diffusion=diffusion, dt=dt, scheme=scheme
        )
        model = ssm.Model(ssm.Normal([1.0, 0.0], 0), dynamics, FIRST)
        ends = jax.vmap(lambda key: ssm.simulate(model, 2, key=key).states[1])(
            jax.random.split(jax.random.key(0), 2000)
        )
        return np.abs(np.log(ends[:, 0]) - (0.1 - 0.32 + 0.8 * ends[:, 1]))

    coarse, fine = errors(1 / 64), errors(1 / 256)
    standard_error = np.sqrt(sum(e.var() / e.mean() ** 2 for e in (coarse, fine)) / 2000) / np.log(4)
    assert abs(np.log(coarse.mean() / fine.mean()) / np.log(4) - order) < 4 * standard_error


def test_simulated_linear_sde_has_the_stationary_law():
    model, n = ssm.Model(ssm.Stationary(), OSCILLATOR, FIRST), 4000
    draw = lambda key: ssm.simulate(model, key=key, times=[0.0, 1.5]).observations[:, 0]
    y = jax.vmap(draw)(jax.random.split(jax.random.key(0), n))
    cov, mean = (
        scipy.linalg.solve_continuous_lyapunov(MATRIX, -np.diag(NOISE)),
        -np.linalg.solve(MATRIX, OFFSET),
    )
    variance, lagged = cov[0, 0] + 0.1, (scipy.linalg.expm(1.5 * MATRIX) @ cov)[0, 0]
    assert_allclose(y.mean(0), mean[0], atol=4 * np.sqrt(variance / n))
    assert_allclose(np.cov(y.T), [[variance, lagged], [lagged, variance]], atol=4 * variance * np.sqrt(2 / n))
