from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxssm as ssm
from jaxssm import families

from .oracles import autoregression

SIGNAL = np.array([-2.0, 0.3, 1.0, 3.0])
MEAN, COUNTS, REALS = np.exp(SIGNAL), np.array([0.0, 1, 7, 30]), np.array([0.01, 1.5, 0.7, 40])
CASES = {
    "poisson": (families.Poisson(2.0), stats.poisson(2 * MEAN), COUNTS),
    "negative": (families.NegativeBinomial(3.0), stats.nbinom(3, 3 / (3 + MEAN)), COUNTS),
    "binomial": (families.Binomial(30), stats.binom(30, special.expit(SIGNAL)), COUNTS),
    "bernoulli": (families.Bernoulli(), stats.bernoulli(special.expit(SIGNAL)), COUNTS % 2),
    "gamma": (families.Gamma(2.5), stats.gamma(2.5, scale=MEAN / 2.5), REALS),
    "student": (families.StudentT(30.0, 2.0), stats.t(30, SIGNAL, 2), REALS),
    "volatility": (families.Volatility(0.2), stats.norm(0.2, np.sqrt(MEAN)), REALS),
}


def log_prob(family, y, x, matrix=1.0, u=None):
    observation = ssm.FamilyObservation(family, matrix)
    return jax.jit(lambda *row: observation.log_prob(*row))(
        jnp.array(y, ndmin=1), jnp.array(x, ndmin=1), jnp.array(0.0), u
    )


@pytest.mark.parametrize("name", CASES)
def test_families_match_scipy(name):
    (family, law, y), n = CASES[name], 20_000

    @jax.jit
    def everything(y, signal):
        draws = family.draw(jax.random.key(0), jnp.broadcast_to(signal, (n, 4)))
        return family.log_prob(y, signal), family.cdf(y, signal), family.moments(signal), draws

    density, cdf, moments, draws = jax.device_get(everything(y, SIGNAL))
    np.testing.assert_allclose(density, law.logpmf(y) if family.discrete else law.logpdf(y), rtol=1e-11)
    np.testing.assert_allclose(cdf, law.cdf(y), rtol=1e-9)
    np.testing.assert_allclose(moments, law.stats(), rtol=1e-12)
    assert (abs(draws.mean(0) - law.mean()) < 4.5 * law.std() / n**0.5).all()
    assert (abs((draws <= y).mean(0) - cdf) < 4.5 * np.sqrt(cdf * (1 - cdf) / n) + 1 / n).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_vast_counts_and_sizes_keep_their_digits(dtype):
    poisson = jax.jit(families.Poisson().log_prob)(dtype(1e7), dtype(np.log(1e7)))
    negative = jax.jit(families.NegativeBinomial(1e16).log_prob)(dtype(39), dtype(4))
    np.testing.assert_allclose([poisson, negative], [-8.978, -5.230], atol=5e-4)


def test_draws_with_a_vast_mean_have_the_right_spread():
    n, mean = 20_000, 1e12
    draws = np.asarray(jax.jit(families.Poisson().draw)(jax.random.key(0), np.full(n, np.log(mean))))
    assert abs(draws.var() / mean - 1) < 4.5 * (2 / n) ** 0.5


def test_missing_impossible_and_unexposed_cells():
    exposed = families.Poisson(lambda t, u: u)
    at = lambda y, u: log_prob(exposed, y, [0.0, 0.0], u=np.array(u))
    np.testing.assert_allclose(at([np.nan, 2.0], [1.0, 3.0]), stats.poisson.logpmf(2, 3))
    assert at([0.0, np.nan], [0.0, 1.0]) == 0
    assert at([1.0, 1.0], [0.0, 1.0]) == at([-1.0, 1.0], [1.0, 1.0]) == at([0.5, 1.0], [1.0, 1.0]) == -np.inf


def test_a_family_may_take_several_signals():
    class Normal(families.AbstractFamily):
        signals: ClassVar[int] = 2

        def log_prob(self, y, signal):
            return jax.scipy.stats.norm.logpdf(y, signal[..., 0], jnp.exp(signal[..., 1]))

    expected = stats.norm.logpdf([1, 2], [0.1, 0.3], np.exp([0.2, 0.4])).sum()
    np.testing.assert_allclose(log_prob(Normal(), [1.0, 2.0], [0.1, 0.2, 0.3, 0.4]), expected)
    with pytest.raises(ValueError, match="one signal for each series"):
        ssm.log_likelihood(autoregression(Normal()), [1.0], method=ssm.Laplace())


@pytest.mark.parametrize(
    ("family", "y", "message"),
    [
        (families.Poisson(), [1, 0, -2], "whole numbers from 0 up, but has -2.0 in row 2"),
        (families.NegativeBinomial(), [np.nan, 0.5, 2], "0.5 in row 1"),
        (families.Bernoulli(), [0, 1, 2], "only 0 and 1, but has 2.0 in row 2"),
        (families.Binomial(lambda t, u: u + 2), [3, 2, 0], "trials, but has 2.0 in row 1"),
        (families.Poisson(lambda t, u: u), [3, 2, 0], "exposure must be zero or more.*row 1"),
        (families.Gamma(), [1, 0, 2], "positive numbers, but has 0.0 in row 1"),
        (families.Poisson(), np.ones((3, 2)), "y must have 1 columns"),
        (families.Poisson([1.0, 2.0]), [1, 2, 3], "Poisson's exposure must be a number or have shape"),
    ],
)
def test_data_that_a_family_cannot_give_are_refused(family, y, message):
    with pytest.raises(ValueError, match=message):
        ssm.log_likelihood(autoregression(family), y, inputs=np.array([1.0, -1, 3]))


def test_bad_settings_are_refused():
    with pytest.raises(ValueError, match="size must be positive"):
        families.NegativeBinomial(0)
    with pytest.raises(TypeError, match="family such as"):
        ssm.FamilyObservation(families.Poisson, 1.0)
    with pytest.raises(TypeError, match="draw"):
        ssm.simulate(autoregression(lambda y, signal: -((y - signal) ** 2)), 3, key=jax.random.key(0))
    with pytest.raises(ValueError, match="hybrid needs draws"):
        ssm.Laplace(hybrid=True)
    with pytest.raises(TypeError, match="key"):
        ssm.log_likelihood(autoregression(families.Poisson()), [1], method=ssm.Laplace(10))
