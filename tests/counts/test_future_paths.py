"""The draws of a posterior's and a batch's forecasts are joint paths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxssm as ssm
from jaxssm._inference.predictive.mixture import overall
from jaxssm._methods.base import Data
from jaxssm._methods.future_paths import future_paths
from jaxssm._numerics.status import Code
from jaxssm._numerics.steps import Steps

Y = np.array([1.0, 0, 3, 2, 1])
START, LINEAR = ssm.Normal(0.0, 1.0), ssm.LinearDynamics(0.9, 0.2)
NORMAL = ssm.LinearObservation(1.0, 0.3)


def assert_mean(values, exact):
    assert abs(values.mean() - exact) < 4.5 * values.std() / len(values) ** 0.5


@pytest.mark.parametrize(
    ("method", "model"),
    [
        (ssm.Kalman(), ssm.Model(START, LINEAR, NORMAL)),
        (ssm.EKF(), ssm.Model(START, ssm.NonlinearDynamics(lambda x, t, u: 0.9 * x, 0.2), NORMAL)),
        pytest.param(
            ssm.Laplace(),
            ssm.Model(START, LINEAR, ssm.FamilyObservation(ssm.families.StudentT(30.0), 1.0)),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["kalman", "ekf", "laplace"],
)
def test_paths_have_the_forecasts_moments_and_the_models_covariance_over_time(method, model):
    past = Data(Y[:, None], Steps(np.arange(5.0), np.r_[0.0, np.ones(4)], None))
    future = Data(np.full((2, 1), np.nan), Steps(np.array([5.0, 6]), np.ones(2), None))

    @jax.jit
    def run(past, future):
        ending = method.filter(model, past)
        ahead = method.forecast(model, future, ending[1])
        x, y = future_paths(method, model, future, ending, ahead, jax.random.key(0), 20_000)
        return (x - ahead.states.mean)[..., 0], (y - ahead.mean)[..., 0], ahead.states.variance[:, 0]

    x, y, variance = jax.device_get(run(past, future))
    assert_mean(y[:, 1], 0)
    assert_mean(x[:, 1] * y[:, 1], variance[1])
    assert_mean(x[:, 0] * x[:, 1], 0.9 * variance[0])
    assert_mean(y[:, 0] * y[:, 1], 0.9 * variance[0])


def test_a_warning_that_few_draws_give_by_chance_is_no_alarm():
    def among(code, count):
        codes = np.r_[np.zeros(200 - count, np.int32), np.full(count, int(code), np.int32)]
        return overall(ssm.Status(codes, np.where(codes > 0, 3, -1)), np.ones(200, bool))

    assert among(Code.COLLAPSED_FILTER, 10).ok
    assert repr(among(Code.COLLAPSED_FILTER, 40)) == "Status(collapsed_filter, step=3)"
    assert among(Code.UNIDENTIFIED_STATE, 1).name == "unidentified_state"


@pytest.mark.slow
def test_a_batchs_series_have_independent_paths_and_exact_first_intervals():
    def arch(params):
        dynamics = ssm.FeedbackDynamics(lambda x, y, t, u: jnp.log(params["floor"] + 0.3 * y**2))
        return ssm.Model(ssm.Normal(0.0, 0), dynamics, ssm.FamilyObservation(ssm.families.Volatility(), 1.0))

    ys = np.random.default_rng(0).normal(size=(2, 30))
    ahead = ssm.fit_many(arch, ys, {"floor": ssm.positive(1.0)}).forecast(2)
    np.testing.assert_allclose(ahead.interval(0.99)[1][:, 0], 2.5758293 * ahead.std[:, 0], rtol=1e-7)
    assert_mean(ahead.draws[0, :, 0, 0] * ahead.draws[1, :, 0, 0], 0)
    np.testing.assert_allclose(
        np.exp(ahead.states.draws[1, :, 1, 0]) - 0.3 * ahead.draws[1, :, 0, 0] ** 2,
        np.exp(ahead.states.mean[1, 0, 0]) - 0.3 * ys[1, -1] ** 2,
    )
