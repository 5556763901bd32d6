"""Distribution functions and residuals where JAX's incomplete gamma and beta functions fail."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxssm as ssm
from jaxssm import families
from jaxssm._jax.pytrees import altered

SIZES = np.array([0.05, 1, 3, 40, 1e4, 1e7, 2e9])[:, None, None]
MEANS = np.array([0.3, 20, 1e4, 1e7])[:, None]
TRIALS = np.ceil(SIZES) + 1
# The family, its parameter, its signals, and SciPy's law at a parameter and a signal.
CASES = {
    "poisson": (families.Poisson(), "exposure", 1.0, np.log(MEANS), lambda _, s: stats.poisson(np.exp(s))),
    "negative": (
        families.NegativeBinomial(),
        "size",
        SIZES,
        np.log(MEANS),
        lambda k, s: stats.nbinom(k, k / (k + np.exp(s))),
    ),
    "binomial": (
        families.Binomial(1),
        "trials",
        TRIALS,
        np.array([-16, -3, 0, 1.0])[:, None],
        lambda n, s: stats.binom(n.astype(int), special.expit(s)),
    ),
    "gamma": (families.Gamma(), "shape", SIZES[1:], 0.5, lambda k, s: stats.gamma(k, scale=np.exp(s) / k)),
    "student": (families.StudentT(), "df", SIZES + 0.5, 0.5, lambda df, s: stats.t(df, s)),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", CASES)
def test_cdf_and_density_match_scipy_at_every_size(name, dtype):
    family, field, parameter, signal, make = CASES[name]
    parameter, signal = np.asarray(parameter, dtype), np.asarray(signal, dtype)
    law = make(parameter.astype(float), signal.astype(float))
    y = law.ppf(stats.norm.cdf(np.linspace(-3, 3, 8))).astype(dtype)

    def both(parameter, y, signal):
        own = altered(family, **{field: parameter})
        return own.cdf(y, signal), own.log_prob(y, signal)

    with jax.enable_x64(dtype == np.float64):
        cdf, density = jax.device_get(jax.jit(both)(parameter, y, signal))
    # The rounding of a log mean of up to 20, in standard deviations. SciPy has about seven digits here.
    rounding = np.finfo(dtype).eps * 20 * (1 + np.nan_to_num(abs(law.mean()) / law.std()))
    assert cdf.dtype == dtype and (abs(cdf - law.cdf(y.astype(float))) < rounding + 1e-7).all()
    exact = (law.logpmf if family.discrete else law.logpdf)(y.astype(float))
    assert (abs(density - exact) < 10 * rounding + 1e-4).all()  # SciPy's logs of large factorials cancel


def test_derivatives_of_the_cdf_by_a_shape():
    at = lambda size: altered(families.NegativeBinomial(), size=size).cdf(4.0, jax.numpy.log(3.0))
    exact = lambda size: stats.nbinom.cdf(4, size, size / (size + 3))
    sizes, h = np.array([0.4, 1.0, 7.0]), 1e-5
    slopes = jax.jit(jax.vmap(jax.grad(at)))(sizes)
    np.testing.assert_allclose(slopes, (exact(sizes + h) - exact(sizes - h)) / (2 * h), rtol=1e-6)


def test_residuals_in_float32_are_right_or_come_with_a_warning():
    def run(dynamics, mean):
        y = np.random.default_rng(0).poisson(mean, 30)
        counts = ssm.FamilyObservation(families.Poisson(), 1.0, np.log(mean))
        with jax.enable_x64(False):
            result = ssm.filter(ssm.Model(ssm.Normal(0.0, 0), dynamics, counts), y)
        return result.status.name, abs(np.asarray(result.residuals)[:, 0] - (y - mean) / mean**0.5).max()

    for dynamics in (ssm.FeedbackDynamics(lambda x, y, t, u: x), ssm.LinearDynamics(0.0, 1e-18)):
        status, error = run(dynamics, 1e7)
        assert status == "ok" and error < 20 * np.finfo(np.float32).eps * 1e7**0.5
        assert run(dynamics, 1e12)[0] == "precision_loss"
