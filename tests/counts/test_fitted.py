"""Laplace's expected observations, against numerical integration and an exact identity."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxssm as ssm
from jaxssm import families

from .oracles import ar_cov, autoregression, on_grid, poisson_series

slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("family", "law"),
    [
        (families.Poisson(), lambda s: stats.poisson(np.exp(s))),
        slow(families.Binomial(4), lambda s: stats.binom(4, special.expit(s))),
        slow(families.StudentT(3.0, 0.3), lambda s: stats.t(3, s, 0.3)),
    ],
    ids=["poisson", "binomial", "student"],
)
def test_fitted_values_and_their_intervals_agree_with_the_grid(family, law):
    rng, dynamics = np.random.default_rng(0), (0.8, 0.49)
    signal = np.linalg.cholesky(ar_cov(60, *dynamics)) @ rng.normal(size=60) - 1.5
    y = law(signal).rvs(random_state=rng).astype(float)
    y[[5, 6]] = np.nan
    grid = on_grid(lambda y, x: getattr(law(x - 1.5), "pmf" if family.discrete else "pdf")(y), y, *dynamics)
    expected = law(grid.points - 1.5).mean()
    mean = grid.smoothed @ expected
    spread = np.sqrt(grid.smoothed @ expected**2 - mean**2)

    result = ssm.smooth(autoregression(family, *dynamics, -1.5), y)
    assert result.status.ok
    # These are the errors that the manual states.
    assert (abs(result.fitted.mean[:, 0] - mean) < 0.03 * spread).all()
    np.testing.assert_allclose(result.fitted.std[:, 0], spread, rtol=0.1)
    below = grid.smoothed.cumsum(1) - grid.smoothed / 2
    for ends, share in zip(np.asarray(result.fitted.interval(0.9))[..., 0], (0.05, 0.95), strict=True):
        shares = [np.interp(end, expected, row) for end, row in zip(ends, below, strict=True)]
        np.testing.assert_allclose(shares, share, atol=0.015)


@pytest.mark.slow
def test_under_a_diffuse_level_the_expected_counts_sum_to_the_observed_with_a_zero_gradient():
    """The score of the level has the posterior mean zero, whatever the variance."""
    y = jnp.asarray(poisson_series(30) // 3, jnp.float32)

    def total(variance):
        counts = ssm.FamilyObservation(families.Poisson(), 1.0)
        fitted = ssm.smooth(ssm.Model(ssm.Diffuse(0.0), ssm.LinearDynamics(1.0, variance), counts), y).fitted
        return fitted.mean.sum()

    value, slope = jax.jit(jax.value_and_grad(total))(np.float32(1))
    np.testing.assert_allclose([value, slope], [y.sum(), 0], atol=0.01 * y.sum())
