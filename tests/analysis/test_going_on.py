import pickle

import jax
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxssm as ssm
from jaxssm._jax.programs import executables

from .cases import AIRLINE, FLOW, PASSENGERS, arma, nile

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
KEY = jax.random.key(0)


def test_append_and_predict_are_those_of_statsmodels():
    (fit, peer), new = arma(), FLOW.to_numpy()[90:]
    longer, theirs = fit.append(new[:1]).append(new[1:]), peer.append(new)
    assert longer.log_likelihood == pytest.approx(theirs.llf) and fit.n_observations == 90
    assert longer.std_errors["ar"] == fit.std_errors["ar"]
    np.testing.assert_allclose(pickle.loads(pickle.dumps(longer)).forecast(3).mean[:, 0], theirs.forecast(3))
    for dynamic in (False, True):
        ours, expected = longer.predict(80, dynamic), theirs.get_prediction(80, dynamic=dynamic)
        np.testing.assert_allclose(ours.mean[:, 0], expected.predicted_mean)
        np.testing.assert_allclose(np.hstack(ours.interval()), expected.conf_int())
    np.testing.assert_allclose(fit.predict(dynamic=True).mean, fit.params["mean"])


def test_append_compiles_nothing_and_keeps_the_dates(monkeypatch):
    y = np.log(PASSENGERS)
    fit, whole = ssm.fit(AIRLINE, y[:"1959"]), ssm.fit(AIRLINE, y)
    fit.forecast(2)
    with monkeypatch.context() as patch:
        patch.setattr(executables, "prepare", None)
        longer, again = fit.append(y["1960-01":"1960-03"]), fit.append(y["1960"], refit=True)
        assert longer.forecast(2).to_frame().index[0] == pd.Timestamp("1960-04-01")
    assert again.log_likelihood == pytest.approx(whole.log_likelihood)
    assert fit.append(y["1960-03":]).residuals()["1960":].isna().sum().item() == 2
    assert whole.predict("1960-06").to_frame().index[0] == pd.Timestamp("1960-06-01")
    with pytest.raises(ValueError, match="1959"):
        fit.append(y["1959-12":])
    with pytest.raises(ValueError, match="`forecast`"):
        fit.predict("1970-01")


def test_append_in_continuous_time_with_inputs():
    rng = np.random.default_rng(0)
    times, inputs = (
        np.cumsum(rng.uniform(0.2, 2, 30)),
        pd.DataFrame(rng.normal(size=(30, 2)), columns=["a", "b"]),
    )
    y = rng.normal(inputs["a"].to_numpy())
    observation = lambda p: ssm.LinearObservation(1.0, 0.5, lambda t, u: p["slope"] * u[0])
    build = lambda p: ssm.Model(ssm.Stationary(), ssm.LinearSDE(-1.0, 1.0), observation(p))
    fit = ssm.fit(build, y[:20], {"slope": 0.0}, times=times[:20], inputs=inputs[:20])
    longer = fit.append(y[20:], times=times[20:], inputs=inputs.loc[20:, ["b", "a"]])
    assert longer.log_likelihood == pytest.approx(
        float(ssm.log_likelihood(fit.model, y, times=times, inputs=inputs))
    )
    ahead = fit.forecast(future_times=times[20:], future_inputs=inputs[20:])
    np.testing.assert_allclose(longer.predict(20, dynamic=True).variance, ahead.variance)


def test_paths_are_joint_so_that_a_total_has_its_variance():
    fit, n = nile(), 4000
    paths, ahead = fit.simulate(5, n, key=KEY), fit.forecast(5)
    level = ahead.states.variance[:, 0]
    variance = np.minimum.outer(level, level).sum() + 5 * fit.params["noise_variance"]
    totals = paths.observations.sum(axis=(1, 2))
    assert totals.mean() == pytest.approx(ahead.mean.sum(), abs=4 * np.sqrt(variance / n))
    assert totals.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / n))
    assert paths.to_frame().index[0] == (0, 1971)


@pytest.mark.slow
@pytest.mark.parametrize("method", [ssm.Laplace(), ssm.EKF(), ssm.Particle(4000)], ids=repr)
def test_paths_of_counts_are_joint_under_every_method(method):
    model = ssm.Model(
        ssm.Normal(2.0, 0), ssm.LinearDynamics(1.0, 0.04), ssm.FamilyObservation(ssm.families.Poisson(), 1.0)
    )
    fit = ssm.fit(lambda p: model, [7], {"none": ssm.fixed(0)}, method=method, key=KEY)
    totals, spreads = fit.simulate(4, 4000, key=KEY).observations.sum(axis=(1, 2)), 0.04 * np.arange(1, 5)
    means = np.exp(2 + spreads / 2)
    variance = means.sum() + means @ np.expm1(np.minimum.outer(spreads, spreads)) @ means
    assert totals.var() == pytest.approx(variance, rel=4 * np.sqrt(2 * 4 / 4000))  # with a kurtosis of five


def test_replicates_start_from_the_data_and_nothing_starts_silently_at_zero():
    fit = nile()
    np.testing.assert_allclose(fit.simulate(n=3, key=KEY).states[:, 0, 0], fit.smooth().mean[0, 0])
    with pytest.warns(RuntimeWarning, match="fit.simulate"):
        ssm.simulate(fit.model, 3, key=KEY)
    assert len(fit.plot("predictive", n=3).axes) == 1
    plt.close("all")
