"""A filter's residuals use the family's distribution function, so that must have derivatives too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxssm as ssm

CASES = [
    (ssm.families.NegativeBinomial, lambda size, mean: stats.nbinom.cdf(2, size, size / (size + mean))),
    (ssm.families.Gamma, lambda shape, mean: stats.gamma.cdf(2, shape, scale=mean / shape)),
    (ssm.families.StudentT, lambda df, mean: stats.t.cdf(2, df, np.log(mean))),
]


@pytest.mark.parametrize(("family", "cdf"), CASES, ids=["NegativeBinomial", "Gamma", "StudentT"])
def test_the_slopes_of_a_distribution_function(family, cdf):
    point, steps = np.array([3.0, 0.4]), 1e-5 * np.eye(2)
    exact = lambda point: cdf(point[0], np.exp(point[1]))
    slopes = jax.jit(jax.grad(lambda point: family(point[0]).cdf(jnp.array(2.0), point[1])))(point)
    np.testing.assert_allclose(
        slopes, [(exact(point + h) - exact(point - h)) / 2e-5 for h in steps], atol=1e-8
    )


@pytest.mark.parametrize("family", [family for family, _ in CASES])
def test_a_filter_has_a_hessian_by_the_parameter_of_its_family(family):
    def total(value):
        dynamics = ssm.FeedbackDynamics(lambda x, y, t, u: 0.1 * value * y)
        model = ssm.Model(ssm.Normal(0.0, 0), dynamics, ssm.FamilyObservation(family(value), 1.0))
        return ssm.filter(model, [1.0, 2.0]).log_likelihood

    assert jax.eval_shape(jax.hessian(total), 3.0).shape == ()


def test_the_slope_at_the_centre_of_a_t_law_is_its_density():
    slope = jax.jit(jax.grad(ssm.families.StudentT(3.0, 2.0).cdf))(1.0, 1.0)
    np.testing.assert_allclose(slope, stats.t.pdf(0, 3, scale=2))
