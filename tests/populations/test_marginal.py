import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import jaxssm as ssm
from jaxssm._inference.parameters.correlation import Correlation
from jaxssm._numerics.cubature import gauss_hermite, quasi_random
from jaxssm._numerics.marginal import marginal

THETA = np.array([0.4, -0.3, 0.7, 0.5])
DESIGN, COUNTS = np.random.default_rng(1).normal(size=(5, 3)), np.array([0, 3, 1, 7, 0.0])


def counts(theta, b):
    signal = theta[0] + DESIGN.astype(b.dtype) @ (theta[1:] * b) + 0.1 * b[0] * b[1]
    return (COUNTS.astype(b.dtype) * signal - jnp.exp(signal)).sum()


@jax.jit
@jax.value_and_grad
def ours(theta, rule):
    return marginal(lambda b: (counts(theta, b), ssm.Status()), rule).log_likelihood


@jax.jit
@jax.value_and_grad
def by_nested_derivatives(theta, rule):
    h = lambda b: counts(theta, b) - b @ b / 2
    newton = lambda _, b: b - jnp.linalg.solve(jax.hessian(h)(b), jax.grad(h)(b))
    mode = jax.lax.fori_loop(0, 30, newton, jnp.zeros(3))
    root = jnp.linalg.cholesky(jnp.linalg.inv(-jax.hessian(h)(mode)))
    terms = jax.vmap(lambda z: h(mode + root @ z))(rule.nodes) + rule.log_weights
    return jax.nn.logsumexp(terms, where=jnp.arange(len(terms)) < rule.used) + jnp.log(jnp.diag(root)).sum()


@pytest.mark.parametrize("points", [1, 2, 5])
def test_the_value_and_gradient_are_those_of_nested_derivatives(points):
    rule = gauss_hermite(points, 3, np.float64)
    for own, expected in zip(ours(THETA, rule), by_nested_derivatives(THETA, rule), strict=True):
        np.testing.assert_allclose(own, expected, rtol=1e-7, atol=1e-7)


def test_second_derivatives_float32_and_quasi_random_nodes():
    rule = gauss_hermite(1, 3, np.float64)
    hessians = [
        jax.jacfwd(lambda theta, f=f: f(theta, rule)[1])(THETA) for f in (ours, by_nested_derivatives)
    ]
    np.testing.assert_allclose(*hessians, atol=1e-4)
    narrow = ours(THETA.astype(np.float32), gauss_hermite(1, 3, np.float32))
    assert narrow[0].dtype == np.float32
    np.testing.assert_allclose(np.append(*narrow), np.append(*ours(THETA, rule)), atol=2e-3)
    exact = float(ours(THETA, gauss_hermite(10, 3, np.float64))[0])
    assert ours(THETA, quasi_random(512, 3, np.float64))[0] == pytest.approx(exact, abs=0.02)


@pytest.mark.parametrize("points", [1, 3])
def test_a_vanishing_mode_has_a_bounded_value_and_a_true_gradient(points):
    def value(tilt):
        def log_likelihood(b):
            u, v = 0.8 * b[0] + 0.6 * b[1], 0.6 * b[0] - 0.8 * b[1]
            return tilt * u + u**3 - u**4 / 2 - (2 + jnp.sin(u)) * (v - u / 9) ** 2 - u * b[
                2
            ] / 7, ssm.Status()

        return marginal(log_likelihood, gauss_hermite(points, 3, np.float64)).log_likelihood

    both, tilts = jax.jit(jax.value_and_grad(value)), np.linspace(0.08, 0.12, 401)
    values = np.array([both(tilt)[0] for tilt in tilts])
    fold = abs(np.diff(values)).argmax()
    assert abs(values[fold + 1] - values[fold]) > 0.05 and values[: fold + 1].max() < values[0] + 0.3
    near = tilts[fold] - 1e-3
    assert both(near)[1] == pytest.approx(float(both(near + 1e-6)[0] - both(near - 1e-6)[0]) / 2e-6, rel=1e-4)


def integral(fn, points=1):
    return marginal(lambda b: (fn(b[0]), ssm.Status()), gauss_hermite(points, 1, np.float64))


def test_a_far_sharp_mode_beyond_a_convex_stretch():
    found = integral(lambda b: -1e4 * jnp.log1p((b - 30) ** 2), 9)
    log_density = lambda b: -1e4 * np.log1p((b - 30) ** 2) - b**2 / 2 + 450
    expected = np.log(quad(lambda b: np.exp(log_density(b)), 29.9, 30.1)[0] / np.sqrt(2 * np.pi)) - 450
    assert found.status.ok and found.log_likelihood == pytest.approx(expected, abs=1e-7)


def test_a_kink_and_a_missing_mode_are_reported():
    assert integral(lambda b: -5 * jnp.abs(b - 0.3)).status.name == "rough_effects"
    unbounded = integral(lambda b: b**2)
    assert unbounded.status.name == "no_effects" and unbounded.log_likelihood == -np.inf


def test_the_correlation_transform_has_its_inverse_and_jacobian():
    matrix, free = Correlation(np.eye(4), None), np.random.default_rng(0).normal(size=6)
    value, log_det = jax.jit(lambda x: matrix.constrain(x))(free)
    np.testing.assert_allclose(matrix.unconstrain(np.asarray(value)), free)
    jacobian = jax.jit(jax.jacfwd(lambda x: matrix.constrain(x)[0][matrix.distinct()]))(free)
    assert log_det == pytest.approx(np.linalg.slogdet(jacobian)[1])
