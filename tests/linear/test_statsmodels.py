"""The filter and smoother beside statsmodels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jaxssm as ssm


@pytest.mark.parametrize("seed", range(3))
def test_trend_with_stationary_noise(seed):
    rng = np.random.default_rng(seed)
    transition = np.array([[1, 1, 0.3, 0], [0, 1, 0, 0], [0, 0, 0.5, 0.3], [0, 0, -0.4, 0.2]])
    design, drift, offset = rng.normal(size=(2, 4)), rng.normal(size=4), rng.normal(size=2)
    state_noise, noise = rng.uniform(0.2, 1, 4), rng.uniform(0.2, 1, 2)
    y = np.where(rng.random((40, 2)) < 0.2, np.nan, rng.normal(size=(40, 2)))

    peer = KalmanSmoother(2, 4, design=design, transition=transition, selection=np.eye(4))
    peer.bind(y)
    peer["state_cov"], peer["obs_cov"] = np.diag(state_noise), np.diag(noise)
    peer["state_intercept"], peer["obs_intercept"] = drift, offset
    start = Initialization(4)
    start.set((0, 2), "diffuse")
    start.set((2, 4), "stationary")
    peer.initialize(start)
    peer.filter_univariate = True
    expected = peer.smooth()

    model = ssm.Model(
        ssm.Stationary(diffuse=[True, True, False, False]),
        ssm.LinearDynamics(transition, state_noise, drift),
        ssm.LinearObservation(design, noise, offset),
    )
    filtered, smoothed, noises = (
        verb(model, y) for verb in (ssm.filter, ssm.smooth, ssm.smooth_disturbances)
    )
    after = slice(expected.nobs_diffuse, None)
    assert filtered.diffuse_steps == expected.nobs_diffuse
    for ours, theirs in (
        (filtered.log_likelihood_terms, expected.llf_obs),
        (filtered.mean, expected.filtered_state.T),
        (filtered.cov[after], expected.filtered_state_cov.T[after]),
        (np.nan_to_num(filtered.residuals[after]), expected.standardized_forecasts_error.T[after]),
        (smoothed.mean, expected.smoothed_state.T),
        (smoothed.cov, expected.smoothed_state_cov.T),
        (noises.states.mean[1:], expected.smoothed_state_disturbance.T[:-1]),
        (noises.states.cov[1:], expected.smoothed_state_disturbance_cov.T[:-1]),
    ):
        assert_allclose(ours, theirs, rtol=1e-8, atol=1e-8)


def test_nile_at_the_published_estimates():
    model = ssm.Model(ssm.Diffuse(), ssm.LinearDynamics(1.0, 1469.2), ssm.LinearObservation(1.0, 15098.5))
    result = ssm.smooth(model, ssm.datasets.load("nile")["flow"])
    assert result.log_likelihood == pytest.approx(-633.4646, abs=1e-4)
    assert_allclose(result.to_frame().loc[[1871, 1898, 1970], "x0"], [1111.67, 999.59, 798.37], atol=0.01)
