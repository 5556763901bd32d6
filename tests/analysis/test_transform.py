import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxssm as ssm

from .cases import AIRLINE, PASSENGERS

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
KEY = jax.random.key(0)


def test_forecasts_are_log_normal_and_the_likelihood_is_of_the_data():
    fit, logs = ssm.fit(AIRLINE, PASSENGERS, transform="log"), ssm.fit(AIRLINE, np.log(PASSENGERS))
    assert fit.log_likelihood == pytest.approx(logs.log_likelihood - np.log(PASSENGERS[13:]).sum())
    ahead, normal = pickle.loads(pickle.dumps(fit)).forecast(24), logs.forecast(24)
    law = stats.lognorm(normal.std, scale=np.exp(normal.mean))
    np.testing.assert_allclose(
        [ahead.mean, ahead.std, ahead.median], [law.mean(), law.std(), law.median()], rtol=1e-6
    )
    np.testing.assert_allclose(ahead.interval(0.8), law.interval(0.8), rtol=1e-6)
    assert ahead.to_frame().columns[-1] == "passengers_median" and ahead.to_frame().index[0].year == 1961
    np.testing.assert_allclose(fit.predict(20).median, np.exp(logs.predict(20).mean), rtol=1e-6)
    np.testing.assert_allclose(fit.smooth().fitted.mean[:, 0], PASSENGERS, rtol=1e-6)
    np.testing.assert_allclose(
        fit.simulate(2, 5, key=KEY).observations, np.exp(logs.simulate(2, 5, key=KEY).observations)
    )
    np.testing.assert_allclose(
        fit.append([450.0]).forecast(1).median, np.exp(logs.append([np.log(450)]).forecast(1).mean), rtol=1e-6
    )
    with pytest.raises(TypeError, match=r"fit\.append"):
        fit.filter().update([450.0])


def test_criteria_compare_across_transforms_in_any_units():
    differences = []
    for y in (PASSENGERS, 1000 * PASSENGERS):
        fits = {name: ssm.fit(AIRLINE, y, transform=name) for name in (None, 1, "log")}
        assert fits[1].aic == pytest.approx(fits[None].aic)
        differences.append(ssm.compare(fits, "aic").loc[1, "delta"])
    assert differences[0] == pytest.approx(differences[1], abs=1e-4) and differences[0] > 10


def independent(p):
    return ssm.Model(
        ssm.Normal(p["mean"], 0), ssm.LinearDynamics(1.0, 0.0), ssm.LinearObservation(1.0, p["variance"])
    )


SKEWED, START = np.random.default_rng(0).gamma(3.0, size=60), {"mean": 1.0, "variance": ssm.positive(1.0)}


def test_the_power_is_that_of_scipy():
    fit = ssm.fit(independent, SKEWED, START, transform="boxcox")
    assert fit.transform == pytest.approx(stats.boxcox(SKEWED)[1], abs=0.006) and fit.n_params == 3
    constant = len(SKEWED) * (1 + np.log(2 * np.pi)) / 2
    assert fit.log_likelihood == pytest.approx(stats.boxcox_llf(fit.transform, SKEWED) - constant)
    halves = ssm.fit(independent, ssm.Panel([SKEWED[:25], SKEWED[25:]]), START, transform=fit.transform)
    assert halves.log_likelihood == pytest.approx(fit.log_likelihood)
    assert halves.new_series(SKEWED).log_likelihood == pytest.approx(fit.log_likelihood)
    wide = ssm.fit(independent, SKEWED, START, transform=-1).forecast(1)
    assert np.isinf(wide.mean).all() and np.isfinite(wide.median).all()


def test_the_covariance_of_two_columns():
    cov = np.array([[0.3, 0.1], [0.1, 0.2]])
    model = ssm.Model(
        ssm.Normal([0.0, 1.0], 0), ssm.LinearDynamics(1.0, 0.0), ssm.LinearObservation(1.0, cov)
    )
    ahead = ssm.fit(lambda p: model, np.ones((2, 2)), {"none": ssm.fixed(0)}, transform="log").forecast(1)
    means = np.exp([0.15, 1.1])
    np.testing.assert_allclose(ahead.cov[0], np.outer(means, means) * np.expm1(cov))


@pytest.mark.slow
def test_a_posterior_forecasts_on_the_scale_of_the_data():
    posterior = ssm.sample(independent, SKEWED, START, transform="log", key=KEY, chains=2)
    ahead, logs = posterior.forecast(1), np.log(SKEWED)
    assert np.log(ahead.median.item()) == pytest.approx(
        logs.mean(), abs=4 * 1.26 * logs.std() / np.sqrt(4000)
    )
    assert posterior.dic == pytest.approx(ssm.fit(independent, SKEWED, START, transform="log").aic, abs=1)


@pytest.mark.parametrize(
    ("y", "transform", "message"),
    [
        (pd.Series([1.0, 0.0, -1.0], [2001, 2002, 2003]), "log", r"0 in row 1 \(2002\), and 1 more"),
        ([1.0, 2.0], "sqrt", "Box-Cox power"),
        (ssm.Panel([[1.0], [2.0, -3.0]]), 0.5, "series 1"),
    ],
)
def test_mistakes_are_named(y, transform, message):
    with pytest.raises(ValueError, match=message):
        ssm.fit(independent, y, START, transform=transform)
