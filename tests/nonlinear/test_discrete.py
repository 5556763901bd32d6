"""EKF, iterated EKF and UKF in discrete time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxssm as ssm
from tests import dense

METHODS = [ssm.EKF(), ssm.EKF(iterations=3, passes=2), ssm.UKF(passes=2)]


def as_nonlinear(a, flat):
    return ssm.Model(
        ssm.Diffuse(a.mean, a.cov, flat),
        ssm.NonlinearDynamics(
            lambda x, t, u: u["transition"] @ x + u["drift"], lambda x, t, u: u["state_cov"]
        ),
        ssm.NonlinearObservation(
            lambda x, t, u: u["design"] @ x + u["offset"], lambda x, t, u: u["noise_cov"]
        ),
    )


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_linear_models_with_large_dense_noise_give_the_exact_answer(method):
    rng, flat = np.random.default_rng(0), [True, False, True]
    a = dense.random_arrays(rng, 8, 3, 2)
    a = a._replace(state_cov=1e3 * a.state_cov)
    y = np.where(rng.random((8, 2)) < 0.3, np.nan, rng.normal(size=(8, 2)))
    result = ssm.smooth(as_nonlinear(a, flat), y, inputs=a.inputs, method=method)
    mean, cov = dense.smooth(a, y, flat)
    assert_allclose(result.log_likelihood, dense.log_likelihood(a, y, flat), rtol=1e-10)
    assert_allclose(result.mean, mean, atol=1e-9 * np.abs(mean).max())
    assert_allclose(result.cov, cov, atol=1e-9 * np.abs(cov).max())
    filtered = ssm.filter(as_nonlinear(a, flat), y, inputs=a.inputs, method=method)
    for step in range(3, 8):  # by then the diffuse phase is over
        mean, cov = dense.smooth(a, np.where(np.arange(8)[:, None] <= step, y, np.nan), flat)
        assert_allclose(filtered.mean[step], mean[step], atol=1e-9 * np.abs(mean).max())
        assert_allclose(filtered.cov[step], cov[step], atol=1e-9 * np.abs(cov[step]).max())


def swing(x, t=None, u=None, rate=1.0):
    return jnp.array([x[0] + 0.2 * x[1], x[1] - 0.2 * rate * jnp.sin(x[0])])


def sight(x, t=None, u=None):
    return jnp.array([jnp.sin(x[0]) + 0.5 * x[0], x[0] * x[1]])


MEAN, STATE_COV, NOISE = np.array([1.0, 0.2]), np.array([[0.02, 0.005], [0.005, 0.03]]), np.array([0.05, 0.1])
DYNAMICS, OBSERVATION = ssm.NonlinearDynamics(swing, STATE_COV), ssm.NonlinearObservation(sight, NOISE)
PENDULUM = ssm.Model(ssm.Normal(MEAN, 0.2), DYNAMICS, OBSERVATION)


@pytest.fixture(scope="module")
def y():
    return np.asarray(ssm.simulate(PENDULUM, 15, key=jax.random.key(0)).observations)


@pytest.mark.parametrize("name", ["EKF", "UKF"])
def test_agreement_with_dynamax(name, y):
    peer = pytest.importorskip("dynamax.nonlinear_gaussian_ssm")
    params = peer.ParamsNLGSSM(
        *map(jnp.asarray, (MEAN, 0.2 * np.eye(2))), swing, STATE_COV, sight, jnp.diag(NOISE)
    )
    if name == "EKF":
        method, expected = ssm.EKF(), peer.extended_kalman_smoother(params, jnp.asarray(y))
    else:
        method = ssm.UKF(alpha=0.8, beta=2.0, kappa=1.0)
        expected = peer.unscented_kalman_smoother(params, jnp.asarray(y), peer.UKFHyperParams(0.8, 2.0, 1.0))
    result = ssm.smooth(PENDULUM, y, method=method)
    # dynamax adds 1e-9 to the diagonals that it inverts.
    assert_allclose(result.log_likelihood, expected.marginal_loglik, atol=1e-6)
    assert_allclose(result.mean, expected.smoothed_means, atol=1e-6)
    assert_allclose(result.cov, expected.smoothed_covariances, atol=1e-6)


def most_probable_path(y):
    state_root = np.linalg.cholesky(np.linalg.inv(STATE_COV))
    swings, sights = (np.vectorize(jax.jit(f), signature="(m)->(m)") for f in (swing, sight))

    def residuals(path):
        x = path.reshape(-1, 2)
        moves = (x[1:] - swings(x)[:-1]) @ state_root
        return np.concatenate(
            [(x[0] - MEAN) / 0.2**0.5, moves.ravel(), ((y - sights(x)) / NOISE**0.5).ravel()]
        )

    start = np.tile(MEAN, len(y))
    return scipy.optimize.least_squares(
        residuals, start, "3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14
    ).x.reshape(-1, 2)


def test_iterating_finds_the_mode(y):
    method = ssm.EKF(iterations=200, passes=30)
    assert_allclose(ssm.filter(PENDULUM, y[:5], method=method).mean[:1], most_probable_path(y[:1]), atol=1e-6)
    assert_allclose(ssm.smooth(PENDULUM, y[:5], method=method).mean, most_probable_path(y[:5]), atol=1e-6)


def test_an_unfinished_iteration_is_reported(y):
    assert ssm.smooth(PENDULUM, y[:5], method=ssm.EKF(passes=3)).status.name == "unsettled_smoother"


def test_diffuse_ekf_is_the_limit_of_wide_priors(y):
    y = np.where(np.arange(15)[:, None] < 3, y * [1, np.nan], y)
    exact = ssm.smooth(ssm.Model(ssm.Diffuse(MEAN), DYNAMICS, OBSERVATION), y)
    errors = []
    for width in (1e3, 1e4, 1e5):
        wide = ssm.smooth(ssm.Model(ssm.Normal(MEAN, width), DYNAMICS, OBSERVATION), y)
        total = wide.log_likelihood + np.log(width)
        errors.append(
            [
                np.abs(a - b).max()
                for a, b in ((total, exact.log_likelihood), (wide.mean, exact.mean), (wide.cov, exact.cov))
            ]
        )
    assert_allclose(np.divide(errors[:-1], errors[1:]), 10, rtol=0.1)


def test_diffuse_ukf_is_that_limit_where_the_flat_states_enter_linearly(y):
    dynamics = ssm.NonlinearDynamics(lambda x, t, u: jnp.array([jnp.sin(x[0]), x[1] + x[2], x[2]]), 0.1)
    observation = ssm.NonlinearObservation(lambda x, t, u: jnp.exp(x[0]) + x[1], 0.1)
    starts = ssm.Diffuse(0.5, 0.3, [False, True, True]), ssm.Normal(0.5, [0.3, 1e6, 1e6])
    exact, wide = (
        ssm.smooth(ssm.Model(start, dynamics, observation), y[:, 0], method=ssm.UKF()) for start in starts
    )
    assert_allclose(wide.log_likelihood + np.log(1e6), exact.log_likelihood, atol=1e-4)
    assert_allclose(wide.mean, exact.mean, atol=1e-4)


@pytest.mark.parametrize(
    ("method", "flat"), [(ssm.EKF(), [True, False]), (ssm.UKF(), False)], ids=["EKF", "UKF"]
)
def test_gradient_and_hessian_match_differences(method, flat, y):
    first = ssm.NonlinearObservation(lambda x, t, u: sight(x)[0], 0.05)

    def log_likelihood(v):
        dynamics = ssm.NonlinearDynamics(
            lambda x, t, u: swing(x, rate=v[0]), lambda x, t, u: v[1] * (1 + x**2)
        )
        model = ssm.Model(ssm.Diffuse(MEAN, 0.2, flat), dynamics, first)
        return ssm.log_likelihood(model, y[:, 0], method=method)

    v, direction = np.array([1.1, 0.02]), np.array([1.0, 0.03])
    along = jax.jit(lambda v: jax.jvp(jax.value_and_grad(log_likelihood), (v,), (direction,)))
    ((_, gradient), (_, second)), (up, _), (down, _) = (
        along(v),
        along(v + 1e-5 * direction),
        along(v - 1e-5 * direction),
    )
    assert_allclose(gradient @ direction, (up[0] - down[0]) / 2e-5, rtol=1e-6)
    assert_allclose(second, (up[1] - down[1]) / 2e-5, rtol=1e-6)


def test_sampled_paths_and_forecasts_follow_the_linearised_model(y):
    n, padded = 4000, np.vstack([y[:12], np.full((3, 2), np.nan)])
    smoothed, paths = (
        ssm.smooth(PENDULUM, padded),
        ssm.sample_states(PENDULUM, padded, n, key=jax.random.key(1)),
    )
    assert (np.abs(paths.mean(0) - smoothed.mean) < 4 * smoothed.std / np.sqrt(n)).all()
    assert (np.abs(paths.var(0) / smoothed.variance - 1) < 4 * np.sqrt(2 / n)).all()
    ahead = ssm.forecast(PENDULUM, y[:12], 3)
    assert ahead.method == "EKF"
    assert_allclose(ahead.mean[-1], sight(swing(swing(swing(smoothed.mean[11])))), rtol=1e-10)
    assert_allclose(ahead.variance, smoothed.fitted.variance[12:] + NOISE, rtol=1e-10)


@pytest.mark.parametrize("method", [ssm.EKF(), ssm.UKF(passes=2)], ids=repr)
def test_a_heading_that_crosses_pi(method):
    wrap = lambda angle: (angle + np.pi) % (2 * np.pi) - np.pi
    short_way = lambda a, b: wrap(a - b)
    heading = 2.8 + 0.1 * np.arange(10) + np.random.default_rng(0).normal(0, 0.1, 10)
    model = ssm.Model(
        ssm.Normal(2.8, 0.1),
        ssm.NonlinearDynamics(lambda x, t, u: wrap(x + 0.1), 0.01, residual=short_way),
        ssm.NonlinearObservation(lambda x, t, u: wrap(x), 0.01, residual=short_way),
    )
    result = ssm.smooth(model, wrap(heading), method=method)
    unwrapped = dense.constant(10, 2.8, 0.1, 1.0, 0.01, [[1.0]], 0.01, drift=0.1)
    assert_allclose(wrap(result.mean - dense.smooth(unwrapped, heading)[0]), 0, atol=1e-10)
    assert_allclose(result.log_likelihood, dense.log_likelihood(unwrapped, heading), rtol=1e-10)
    filtered = ssm.filter(model, wrap(heading), method=method).mean
    so_far = [dense.smooth(unwrapped, np.where(np.arange(10) <= k, heading, np.nan))[0][k] for k in range(10)]
    assert_allclose(wrap(filtered - np.array(so_far)), 0, atol=1e-10)


def test_wrong_shapes_and_methods_are_named():
    with pytest.raises(ValueError, match=r"Kalman cannot serve.*NonlinearDynamics.*EKF\(\) or UKF\(\)"):
        ssm.filter(PENDULUM, np.ones((3, 2)), method=ssm.Kalman())
    with pytest.raises(ValueError, match="y must have 2 columns"):
        ssm.filter(PENDULUM, np.ones(3))
    with pytest.raises(ValueError, match=r"fn must return shape \(2,\), but returned shape \(1,\)"):
        ssm.filter(
            ssm.Model(PENDULUM.initial, ssm.NonlinearDynamics(lambda x, t, u: x[0], 1.0), OBSERVATION),
            np.ones((3, 2)),
        )
    with pytest.raises(ValueError, match="iterations must be at least 1"):
        ssm.EKF(0)
