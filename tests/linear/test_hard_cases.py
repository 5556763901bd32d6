"""Inputs that have broken other filters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxssm as ssm
from tests import dense

TREND = np.array([[1.0, 1.0], [0.0, 1.0]])
WALK = np.random.default_rng(0).normal(size=100).cumsum()
REGRESSORS = ssm.LinearObservation(lambda t, u: u["design"], lambda t, u: u["noise"])


def trend(v):
    return ssm.Model(ssm.Diffuse(), ssm.LinearDynamics(TREND, v[1:]), ssm.LinearObservation([1.0, 0.0], v[0]))


def regression(y, design, level=0.5, noise=1.0, verb=ssm.smooth):
    """A wandering level, whose loading is the first column of `design`, and fixed coefficients."""
    model = ssm.Model(ssm.Diffuse(), ssm.LinearDynamics(1.0, level * np.eye(design.shape[1])[0]), REGRESSORS)
    return verb(model, y, inputs={"design": design, "noise": np.full(len(y), noise)})


def least_squares(y, design, level=0.5, noise=1.0):
    """The log-likelihood, and the smoothed first state's moments, by QR on the whitened regression."""
    steps = np.arange(len(y))
    root = np.linalg.cholesky(level * np.minimum.outer(steps, steps) + noise * np.eye(len(y)))
    q, r = np.linalg.qr(np.linalg.solve(root, design))
    white = np.linalg.solve(root, y)
    rest, inverse = white - q @ (q.T @ white), np.linalg.inv(r)
    log_roots = np.log(np.diag(root)).sum() + np.log(np.abs(np.diag(r))).sum()
    return (
        -0.5 * (len(y) * np.log(2 * np.pi) + rest @ rest) - log_roots,
        inverse @ q.T @ white,
        inverse @ inverse.T,
    )


def with_level(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def test_padding_under_vmap_changes_nothing():
    v, lengths = jnp.array([1.0, 0.5, 0.1]), (20, 50, 100)
    padded = np.array([np.where(np.arange(100) < n, WALK, np.nan) for n in lengths])
    run = jax.value_and_grad(lambda v, y: ssm.log_likelihood(trend(v), y))
    values, gradients = jax.jit(jax.vmap(run, (None, 0)))(v, padded)
    for n, value, gradient in zip(lengths, values, gradients, strict=True):
        unpadded = lambda v, n=n: dense.log_likelihood(
            dense.constant(n, 0, 0, TREND, np.diag(v[1:]), [[1, 0]], v[0]), WALK[:n], True
        )
        assert_allclose(value, unpadded(np.asarray(v)), rtol=1e-9)
        slopes = [
            (unpadded(np.asarray(v) + h) - unpadded(np.asarray(v) - h)) / 2e-4 for h in 1e-4 * np.eye(3)
        ]
        assert_allclose(gradient, slopes, rtol=1e-4)


@pytest.mark.parametrize("missing", [0.0, 0.3])
def test_correlated_series_with_offsets_and_holes(missing):
    rng = np.random.default_rng(1)
    design, noise, offset = rng.normal(size=(3, 2)), 0.2 * np.eye(3) + 0.8, [1.0, -2.0, 3.0]
    y = np.where(rng.random((30, 3)) < missing, np.nan, rng.normal(size=(30, 3)))
    model = ssm.Model(
        ssm.Normal(0, 2.0), ssm.LinearDynamics(0.9, 1.0), ssm.LinearObservation(design, noise, offset)
    )
    arrays = dense.constant(30, 0, 2 * np.eye(2), 0.9 * np.eye(2), np.eye(2), design, noise, offset=offset)
    assert_allclose(ssm.log_likelihood(model, y), dense.log_likelihood(arrays, y), rtol=1e-10)


def test_paths_through_a_long_gap_match_the_smoother():
    y, n, model = (
        np.where((np.arange(100) >= 40) & (np.arange(100) < 70), np.nan, WALK),
        4000,
        trend([1.0, 0.5, 0.1]),
    )
    paths, smoothed = ssm.sample_states(model, y, n, key=jax.random.key(0)), ssm.smooth(model, y)
    assert (np.abs(paths.mean(0) - smoothed.mean) < 4.5 * smoothed.std / np.sqrt(n)).all()
    assert (np.abs(paths.var(0) / smoothed.variance - 1) < 4.5 * np.sqrt(2 / n)).all()


def test_continuing_equals_the_longer_run():
    model = trend([1.0, 0.5, 0.1])
    continued, whole = ssm.filter(model, WALK[:50]).update(WALK[50]), ssm.filter(model, WALK[:51])
    assert_allclose(continued.log_likelihood, whole.log_likelihood, rtol=1e-12)
    assert_allclose(continued.cov[-1], whole.cov[-1], rtol=1e-12)
    ahead, expected = continued.forecast(5), ssm.forecast(model, WALK[:51], 5)
    assert_allclose(ahead.interval(), expected.interval(), rtol=1e-12)
    assert list(ahead.to_frame().index) == list(range(51, 56))


def test_a_filter_can_be_continued_inside_its_diffuse_phase():
    result = ssm.filter(trend([1.0, 0.5, 0.1]), WALK[:1])
    assert result.status.name == "unidentified_state" and result.cov[0, 1, 1] == np.inf
    for value in WALK[1:50]:
        result = result.update(value)
    assert result.status.ok and result.diffuse_steps == 2
    assert_allclose(result.log_likelihood, ssm.filter(trend([1.0, 0.5, 0.1]), WALK[:50]).log_likelihood)


@pytest.mark.parametrize(
    ("scale", "shift", "size"), [(1e-8, 0, 1), (1e8, 0, 1), (1, 1e9, 1), (1, 0, 1e6), (1, 0, 1e-12)]
)
def test_units_do_not_matter(scale, shift, size):
    x = np.random.default_rng(2).normal(size=(2, 100))
    plain = regression(WALK, with_level(*x))
    scaled = regression(WALK * scale + shift, with_level(x[0] * size, x[1]), 0.5 * scale**2, scale**2)
    units, tolerance = (
        scale / np.array([1, size, 1]),
        1e-5 if shift else 1e-9,
    )  # 1e9 + y keeps seven digits of y
    assert scaled.status.ok
    assert_allclose((scaled.mean - np.array([shift, 0, 0])) / units, plain.mean, atol=tolerance)
    assert_allclose(scaled.cov / np.outer(units, units), plain.cov, atol=1e-9)
    assert_allclose(
        scaled.log_likelihood + 97 * np.log(scale) + np.log(size), plain.log_likelihood, atol=tolerance
    )


def test_a_late_dummy_ends_the_diffuse_phase():
    design = with_level(
        np.arange(100) >= 40, np.sin(np.pi * np.arange(100) * (1 + (np.arange(100) > 20) / 7))
    )
    result = regression(WALK, design, verb=ssm.filter)
    assert result.status.ok and result.diffuse_steps == 41
    assert np.isinf(result.variance[:40, 1]).all() and np.isfinite(result.cov[40:]).all()
    assert list(np.flatnonzero(np.isnan(result.residuals))) == [0, 22, 40]
    assert_allclose(result.log_likelihood, least_squares(WALK, design)[0], rtol=1e-10)


@pytest.mark.parametrize("weight", [0.0, 0.3])
def test_a_useless_regressor_is_reported_and_harms_nothing(weight):
    x = np.random.default_rng(2).normal(size=100)
    result = regression(WALK, with_level(x, weight * x))
    _, mean, cov = least_squares(WALK, with_level(x))
    assert result.status.name == "unidentified_state" and np.isfinite(result.log_likelihood)
    assert (np.isinf(result.variance) == np.array([False, weight > 0, True])).all()
    assert_allclose([result.mean[0, 0], result.cov[0, 0, 0]], [mean[0], cov[0, 0]], rtol=1e-9)
    assert np.isfinite(result.fitted.variance).all()


def test_barely_identified_directions_keep_their_digits():
    """Yearly harmonics on daily data: the first five rows are collinear to eight digits."""
    angle, y = 2 * np.pi * np.arange(400) / 365.25, np.random.default_rng(3).normal(size=400)
    design = with_level(np.cos(angle), np.sin(angle), np.cos(2 * angle), np.sin(2 * angle))
    result, (total, mean, cov) = regression(y, design, 0.01), least_squares(y, design, 0.01)
    assert result.status.ok
    assert_allclose(result.mean[0], mean, atol=1e-7)
    assert_allclose(result.cov[0], cov, atol=1e-7)
    value, slope = jax.value_and_grad(lambda q: regression(y, design, q, verb=ssm.log_likelihood))(0.01)
    up, down = (least_squares(y, design, 0.01 + h)[0] for h in (1e-6, -1e-6))
    assert_allclose([value, slope], [total, (up - down) / 2e-6], rtol=1e-7)


def test_no_noise_known_start_rank_one_and_repeated_eigenvalues():
    def coefficients(v):
        return jnp.array([[v[0], 1.0], [0.0, v[0]]]), jnp.outer(v[1:], v[1:])

    def log_likelihood(v):
        dynamics = ssm.LinearDynamics(*coefficients(v))
        model = ssm.Model(ssm.Normal([1.0, 0.0], 0), dynamics, ssm.LinearObservation([1, 0], 0))
        return ssm.log_likelihood(model, WALK[:12], t0=-1)

    def reference(v):
        arrays = dense.constant(13, [1, 0], 0, *coefficients(v), [[1, 0]], 0)
        return dense.log_likelihood(arrays, np.r_[np.nan, WALK[:12]])

    v = np.array([0.5, 1.0, 0.3])
    value, gradient = jax.jit(jax.value_and_grad(log_likelihood))(v)
    assert_allclose(value, reference(v), rtol=1e-10)
    assert_allclose(
        gradient, [(reference(v + h) - reference(v - h)) / 2e-6 for h in 1e-6 * np.eye(3)], rtol=1e-6
    )


def autoregression(phi):
    return ssm.Model(ssm.Stationary(), ssm.LinearDynamics(phi, 2.0), ssm.LinearObservation(1.0, 1.0))


def test_stationary_start_near_a_unit_root():
    result = ssm.filter(autoregression(0.999999), [np.nan, 1.0])
    assert_allclose(result.cov[0, 0, 0], 2 / ((1 - 0.999999) * 1.999999), rtol=1e-8)


@pytest.mark.parametrize("phi", [1.0, -1.0, 1.01])
def test_stationary_start_without_a_stationary_law(phi):
    assert ssm.filter(autoregression(phi), [np.nan, 1.0]).status.name == "not_stationary"
    assert jax.value_and_grad(lambda phi: ssm.log_likelihood(autoregression(phi), [0.0, 1.0]))(phi) == (
        -np.inf,
        0,
    )


@pytest.mark.parametrize("verb", [ssm.filter, ssm.smooth])
@pytest.mark.parametrize("state_noise", [0.0, 1e-3, 100.0])
def test_float32_keeps_covariances_positive_or_says_so(state_noise, verb):
    single = np.float32
    dynamics = ssm.LinearDynamics(TREND.astype(single), state_noise)
    model = ssm.Model(ssm.Normal(0.0, 1e6), dynamics, ssm.LinearObservation([1, 0], 1e-4))
    result = verb(model, np.random.default_rng(0).normal(0, 0.01, 1000).astype(single))
    assert result.cov.dtype == single and not np.isnan(result.log_likelihood)
    assert (
        result.status.name in ("precision_loss", "negative_variance")
        or np.linalg.eigvalsh(result.cov).min() >= 0
    )


def test_float32_with_a_diffuse_start_needs_no_warning():
    v = np.array([1.0, 0.5, 0.1])
    model = jax.tree.map(np.float32, trend(v))
    single, double = ssm.smooth(model, WALK.astype(np.float32)), ssm.smooth(trend(v), WALK)
    assert single.status.ok and single.mean.dtype == np.float32
    assert_allclose(single.mean, double.mean, atol=1e-4)
