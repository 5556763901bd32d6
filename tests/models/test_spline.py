import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import interpolate

import jaxssm as ssm

KNOTS = np.array([-1.0, 0.5, 0.6, 4.0, 9.0])
TIMES = np.concatenate([KNOTS, np.linspace(-1, 9, 23)])


def in_scipy(coefficients, degree):
    return interpolate.BSpline(np.pad(KNOTS, degree, mode="edge"), coefficients, degree)


@pytest.mark.parametrize("degree", [0, 1, 2, 3, 5])
def test_values_and_both_derivatives_match_scipy(degree):
    spline = ssm.BSpline(KNOTS, degree)
    coefficients = np.random.default_rng(degree).normal(size=spline.size)
    at_each = jax.jit(jax.vmap(jax.value_and_grad(spline, (0, 1)), (None, 0)))
    values, (by_coefficient, by_time) = at_each(coefficients, TIMES)
    curve = in_scipy(coefficients, degree)
    np.testing.assert_allclose(values, curve(TIMES), atol=1e-13)
    np.testing.assert_allclose(by_time, curve(TIMES, nu=1), atol=1e-12)
    np.testing.assert_allclose(by_coefficient, in_scipy(np.eye(spline.size), degree)(TIMES), atol=1e-14)


def test_a_curve_keeps_its_end_values_and_passes_nan_on():
    times = np.array([[-np.inf, -5.0], [12.0, np.nan]])
    for degree in (0, 3):
        spline = ssm.BSpline(KNOTS, degree)
        values = jax.jit(spline)(np.arange(spline.size), times)
        np.testing.assert_allclose(values, [[0, 0], [spline.size - 1, np.nan]], atol=1e-14)


def test_the_times_set_the_precision():
    spline = ssm.BSpline([0, 1, 3])
    assert jax.eval_shape(spline.basis, jnp.float32(1)).dtype == np.float32
    assert jax.eval_shape(spline.basis, np.arange(4)).shape == (4, 5)


def test_nothing_in_a_gradient_keeps_a_loop_from_fusing():
    program = str(jax.make_jaxpr(jax.grad(ssm.BSpline(KNOTS), (0, 1)))(np.ones(7), 1.0))
    assert "gather" not in program and "scatter" not in program


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ssm.BSpline([0, 0, 1, 1]), "must increase"),
        (lambda: ssm.BSpline([0]), "at least two"),
        (lambda: ssm.BSpline([0, np.nan]), "finite"),
        (lambda: ssm.BSpline(["2020-01-01", "2021-01-01"]), "must be numbers"),
        (lambda: ssm.BSpline([0, 1], 1.5), "`degree`"),
        (lambda: ssm.BSpline([0, 1])([1.0], 0.5), r"shape \(4,\)"),
        (lambda: jax.jit(lambda end: ssm.BSpline([0, end]).size)(1.0), "before compilation"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
