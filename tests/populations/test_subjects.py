import jax
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxssm as ssm

from .cases import NAMES, PANEL, PARAMS, SERIES, TABLE, TIMES, conditional, fitted, line, signal_law

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
KEY, WALK = jax.random.key(0), 20.0


def assert_law(estimate, mean, variance):
    np.testing.assert_allclose(estimate.mean[:, 0], mean, rtol=1e-7)
    np.testing.assert_allclose(estimate.variance[:, 0], variance, rtol=1e-6)
    scores = (np.array(estimate.interval(0.9))[..., 0] - mean) / np.sqrt(variance)
    np.testing.assert_allclose(abs(scores), 1.645, atol=0.1)  # three errors of a quantile of 4,000 draws


def assert_draws(draws, mean, cov):
    whitened = np.linalg.solve(np.linalg.cholesky(cov), (draws - mean).T)
    assert abs(whitened.mean(1)).max() < 4 / np.sqrt(len(draws))
    assert abs(np.cov(whitened) - np.eye(len(mean))).max() < 4 * np.sqrt(2 / len(draws))


def test_a_known_subject_has_its_conditional_law():
    fit = fitted(WALK)
    own, p, times, y = fit.series(NAMES[2]), fit.params, TIMES[2], SERIES[2]
    smoothed, (mean, cov) = own.smooth(), conditional(p, times, y, times)
    assert_law(smoothed, mean, np.diag(cov))
    np.testing.assert_allclose(smoothed.lag_cov[:, 0, 0], np.diag(cov, 1), rtol=1e-6)
    assert own.std_errors["slope"] == pytest.approx(fit.effects().loc[NAMES[2], "slope_std"])
    later = times[-1] + np.array([1.0, 5.0])
    mean, cov = conditional(p, times, y, later)
    assert_law(own.smooth(at=later).fitted, mean, np.diag(cov))
    assert_law(own.forecast(future_times=later), mean, np.diag(cov) + p["noise"])


@pytest.mark.slow
def test_a_subject_simulates_given_its_data():
    fit, times, y = fitted(WALK), TIMES[2], SERIES[2]
    own, later = fit.series(2), times[-1] + np.array([1.0, 5.0])
    mean, cov = conditional(fit.params, times, y, later)
    paths = own.simulate(n=1000, future_times=later, key=KEY)
    assert_draws(paths.observations[..., 0], mean, cov + fit.params["noise"] * np.eye(2))
    assert_draws(own.sample_states(1000, at=later, key=KEY)[..., 0], mean, cov)


def test_a_new_subject_with_and_without_data():
    fit, times, y = fitted(WALK), np.array([1.0, 2.5, 4.0]), np.array([300.0, 310.0, 335.0])
    mean, cov = conditional(fit.params, times, y, times)
    assert_law(fit.new_series(y, times=times, t0=0.0).smooth(), mean, np.diag(cov))
    unseen, (mean, cov) = fit.new_series(times=times, t0=0.0), signal_law(fit.params, times)
    assert unseen.log_likelihood == pytest.approx(0, abs=1e-9)
    assert_law(unseen.smooth(), mean, np.diag(cov))
    assert_draws(unseen.simulate(n=2000, key=KEY).states[..., 0], mean, cov)


def test_a_replicate_of_the_panel_has_new_effects():
    fit = fitted(WALK)
    trials, (mean, cov) = fit.simulate(n=1000, key=KEY), signal_law(fit.params, TIMES[1])
    assert trials.observations.shape == (1000, len(NAMES), max(map(len, TIMES)), 1)
    assert_draws(
        trials.observations[:, 1, : len(mean), 0], mean, cov + fit.params["noise"] * np.eye(len(mean))
    )
    assert np.isfinite(trials.observations).sum() == 1000 * len(TABLE)
    assert fit.simulate(key=KEY).to_frame().index.names == ["draw", "id", "t"]


def test_pooled_residuals_and_pictures():
    fit = fitted()
    residuals, lines = fit.residuals(), fit.effects().loc[TABLE["id"]]
    curves = lines["level"].to_numpy() + lines["slope"].to_numpy() * TABLE["t"]
    np.testing.assert_allclose(
        residuals["y"], (TABLE["y"] - curves) / np.sqrt(fit.params["noise"]), atol=1e-7
    )
    assert residuals.index.tolist() == list(zip(TABLE["id"], TABLE["t"], strict=True))
    figure = fit.plot(names=NAMES[:2])
    _, individual, population = figure.axes[1].get_lines()
    for curve, p in ((individual, fit.series(1).params), (population, fit.params)):
        np.testing.assert_allclose(curve.get_ydata(), p["level"] + p["slope"] * curve.get_xdata())
    assert len(fit.plot("residuals").axes) == 4
    plt.close("all")


@pytest.mark.slow
def test_pooled_tests_keep_their_size_where_fitted_effects_would_fail_them():
    rng, times = np.random.default_rng(0), np.arange(1.0, 5)
    series = [
        250 + 25 * rng.normal() + (10 + 6 * rng.normal()) * times + 8 * rng.normal(size=4) for _ in range(300)
    ]
    fit = ssm.fit(line, ssm.Panel(series, times=[times] * 300, t0=[0.0] * 300), PARAMS)
    residuals = fit.residuals().to_numpy().reshape(300, 4)
    assert np.corrcoef(residuals[:, 1:].ravel(), residuals[:, :-1].ravel())[0, 1] < -0.3
    assert (fit.diagnostics()["p_value"] > 0.001).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("error::jaxssm.SampleWarning")
def test_the_posterior_of_a_population_and_its_effects():
    """With a flat prior on the mean and the rest known but the spread, one dense integral gives the posterior."""
    declared = {"level": ssm.varying(200.0, 10.0), "slope": ssm.fixed(10.0), "noise": ssm.fixed(400.0)}
    posterior = ssm.sample(line, PANEL, PARAMS | declared, key=KEY, chains=2)
    means = np.array([np.mean(y - 10 * t) for y, t in zip(SERIES, TIMES, strict=True)])
    errors, spread = 400 / np.array([len(t) for t in TIMES]), np.linspace(0.1, 100, 2000)[:, None]
    precisions = 1 / (spread**2 + errors)
    total = precisions.sum(1, keepdims=True)
    centre = (precisions * means).sum(1, keepdims=True) / total
    log_weights = (np.log(precisions) - precisions * (means - centre) ** 2).sum(1) / 2 - np.log(
        total[:, 0]
    ) / 2
    weights = np.exp(log_weights - np.logaddexp.reduce(log_weights))
    frame, effects = posterior.to_frame(), posterior.effects()
    assert frame.index.tolist() == ["level", "level_sd"]
    assert (abs(frame["mean"] - weights @ np.hstack([centre, spread])) < 4 * frame["mcse"]).all()
    own = weights @ (means + errors * precisions * (centre - means))
    assert (abs(effects["level"] - own) < 4 * effects["level_std"] / np.sqrt(1000)).all()

    exported = posterior.to_arviz()["posterior"]["level_series"]
    assert exported.dims == ("chain", "draw", "series") and exported["series"].values.tolist() == NAMES
    np.testing.assert_allclose(exported.sel(series="s03"), posterior.series("s03").params["level"])
