"""Impulse responses, breaks, derived quantities, and the export for `loo`."""

import jax
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxssm as ssm

from .cases import AIRLINE, FLOW, PASSENGERS, arma, nile

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def test_the_responses_of_an_arma_and_their_errors():
    fit, peer = arma()
    found = fit.impulse_responses(5)
    np.testing.assert_allclose(found.mean[:, 0, 0], peer.impulse_responses(5))
    scaled = fit.impulse_responses(5, orthogonal=True).mean[:, 0, 0]
    np.testing.assert_allclose(scaled, peer.impulse_responses(5, orthogonalized=True))
    cov, (ar,), (ma,) = fit.covariance().iloc[1:3, 1:3].to_numpy(), fit.params["ar"], fit.params["ma"]
    gradient = np.array([2 * ar + ma, ar])  # of the second response, ar (ar + ma)
    np.testing.assert_allclose(found.std[[0, 2], 0, 0], [0, np.sqrt(gradient @ cov @ gradient)], atol=1e-7)
    assert len(fit.plot("impulse_responses", steps=5).axes) == 1 and found.to_frame().shape == (6, 4)
    plt.close("all")


@pytest.mark.slow
def test_the_responses_of_a_var_are_those_of_statsmodels():
    from statsmodels.tsa.api import VAR

    rng, y = np.random.default_rng(0), np.zeros((2000, 2))
    for t in range(1, len(y)):
        y[t] = [[0.5, 0.2], [-0.3, 0.6]] @ y[t - 1] + [[1, 0], [0.5, 1]] @ rng.normal(size=2)
    fit, peer = ssm.fit(ssm.models.VARMA(2, 0), y), VAR(y).fit(2).irf(6)
    for orthogonal, expected in ((False, peer.irfs), (True, peer.orth_irfs)):
        found = fit.impulse_responses(6, orthogonal=orthogonal)
        np.testing.assert_allclose(found.mean, expected, atol=3e-3)  # least squares conditions on two rows
        np.testing.assert_allclose(found.std, peer.stderr(orth=orthogonal), atol=3e-4)


def test_a_fitted_model_has_plain_matrices():
    dynamics = ssm.fit(AIRLINE, np.log(PASSENGERS)).model.dynamics
    assert type(dynamics.matrix) is np.ndarray and dynamics.matrix.shape == (27, 27)
    np.testing.assert_array_equal(dynamics.coefficients(0.0, None, 27).matrix, dynamics.matrix)


def test_the_breaks_of_the_nile():
    found = nile().breaks()
    assert found[["time", "kind"]].to_numpy().tolist()[:2] == [[1899, "level"], [1913, "outlier"]]
    assert found["statistic"][0] == pytest.approx(-3.23, abs=0.005) and not found["significant"].any()
    step = (FLOW.index >= 1899).astype(float)
    held = {name: ssm.fixed(value) for name, value in nile().params.items()}
    regression = ssm.fit(ssm.models.Structural(), FLOW, held, inputs=step).coefficients().iloc[0]
    assert found["size"][0] == pytest.approx(regression["estimate"])


def test_breaks_in_a_model_without_observation_noise():
    y = np.log(PASSENGERS)
    y.iloc[40] += 0.4
    y.iloc[90:] -= 0.4
    found = ssm.fit(AIRLINE, y).breaks().query("significant").sort_values("time")
    assert found["time"].tolist() == y.index[[40, 90]].tolist() and found["kind"].tolist() == [
        "outlier",
        "level",
    ]
    assert (abs(found["size"] - [0.4, -0.4]) < 3 * abs(found["size"] / found["statistic"])).all()


@pytest.mark.slow
def test_the_seat_belt_law(shared_data):
    table = pd.read_csv(shared_data / "seatbelts.csv")
    y = pd.Series(np.log(table["drivers"].to_numpy()), pd.date_range("1969-01", periods=192, freq="MS"))
    model = ssm.models.Structural(seasonal=12, harmonics=6)
    first = ssm.fit(model, y, inputs=np.log(table["petrol_price"].to_numpy())).breaks().iloc[0]
    assert (first["time"], first["kind"], first["significant"]) == (pd.Timestamp("1983-02"), "level", True)
    assert first["size"] == pytest.approx(-0.2377, abs=0.02)


@pytest.mark.slow
def _step_likelihood(y, row, variance, without):
    """Laplace's likelihood of a Poisson random walk with a free jump at `row`, by dense Newton steps."""
    differences, seen = np.diff(np.eye(len(y)), axis=0), np.arange(len(y)) != without
    precision = lambda rows: rows.T @ rows / variance
    prior, x = precision(np.delete(differences, row - 1, axis=0)), np.full(len(y), np.log(y.mean()))
    for _ in range(30):
        x += np.linalg.solve(prior + np.diag(seen * np.exp(x)), seen * (y - np.exp(x)) - prior @ x)
    curvature = precision(differences) + np.diag(seen * np.exp(x))
    return seen @ (y * x - np.exp(x)) - x @ prior @ x / 2 - np.linalg.slogdet(curvature)[1] / 2


def test_breaks_in_counts():
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(1 + 0.02 * rng.normal(size=120).cumsum() + 1.2 * (np.arange(120) >= 70))).astype(
        float
    )
    y[30] = 20
    model, held = ssm.models.Structural(family=ssm.families.Poisson()), {"level_variance": ssm.fixed(4e-4)}
    found = ssm.fit(model, y, held).breaks().query("significant").sort_values("time")
    change = max(range(65, 75), key=lambda row: _step_likelihood(y, row, 4e-4, without=30))
    assert found[["time", "kind"]].to_numpy().tolist() == [[30, "outlier"], [change, "level"]]


def test_derived_quantities_pass_through_monotone_functions():
    fit = nile()
    found = fit.derived(lambda p: {"level": p["level_variance"], "both": np.sqrt([*p.values()])})
    assert found.index.tolist() == ["level", "both[0]", "both[1]"]
    np.testing.assert_allclose(
        found.iloc[0, :4].astype(float), fit.to_frame().iloc[1, :4].astype(float), rtol=1e-6
    )
    np.testing.assert_allclose(
        found.loc["both[1]", ["lower", "upper"]].astype(float) ** 2, fit.intervals()["level_variance"]
    )
    flat = ssm.fit(
        ssm.models.Structural(), np.tile([1.0, -1.0], 20) + np.random.default_rng(0).normal(size=40)
    )
    found = flat.derived(lambda p: [p["level_variance"] / p["noise_variance"], sum(p.values())])
    assert found["flag"].tolist() == ["boundary", ""] and np.isnan(found["lower"].iloc[0])


@pytest.mark.slow
def test_a_posterior_has_derived_quantities_and_a_pointwise_likelihood():
    import arviz

    y = FLOW.astype(float).set_axis(pd.date_range("1871", periods=100, freq="YS"))
    y.iloc[50] = np.nan
    posterior = ssm.sample(ssm.models.Structural(), y, key=jax.random.key(0))
    ratio = posterior.params["level_variance"] / posterior.params["noise_variance"]
    found = posterior.derived(lambda p: p["level_variance"] / p["noise_variance"]).iloc[0]
    assert (found["estimate"], found["upper"]) == pytest.approx((ratio.mean(), np.quantile(ratio, 0.975)))
    exported = posterior.to_arviz()
    terms, first = (
        exported["log_likelihood"]["each_row"],
        {name: each[0, 0] for name, each in posterior.params.items()},
    )
    expected = ssm.filter(ssm.models.Structural()(first), y).log_likelihood_terms
    np.testing.assert_allclose(terms[0, 0], np.delete(expected, [0, 50]))
    assert exported["observed_data"]["y"]["time"].values[1] == terms["observed_time"].values[0] == y.index[1]
    assert arviz.compare({"one": exported, "other": exported}).shape[0] == 2


def test_an_answer_that_makes_no_sense_names_one_that_does():
    fit = ssm.fit(
        ssm.models.GARCH(),
        [0.1, -1.0, 0.5],
        {"intercept": ssm.fixed(1), "alpha": ssm.fixed([0.1]), "beta": ssm.fixed([0.5])},
    )
    with pytest.raises(TypeError, match="simulate"):
        fit.impulse_responses(3)
    with pytest.raises(TypeError, match="residuals"):
        fit.breaks()


def test_the_interval_of_a_derived_quantity_holds_a_minimum_inside():
    fit = nile()
    found = fit.derived(lambda p: np.log(p["level_variance"] / 1000) ** 2)
    assert found["lower"].item() < 1e-3 < found["estimate"].item()


def test_a_sum_reports_its_coefficients_and_refuses_a_part_that_chooses():
    rng, models = np.random.default_rng(0), ssm.models
    y, x = rng.normal(size=80).cumsum() + rng.normal(size=80), rng.normal(size=80)
    held = {"ar": ssm.fixed([0.5]), "noise_variance": ssm.fixed(0.1)}
    summed = ssm.fit(ssm.add(models.Structural(), models.SARIMAX((1, 0, 0), mean=False)), y, held, inputs=x)
    whole = ssm.fit(models.Structural(ar=1), y, held, inputs=x)
    np.testing.assert_allclose(summed.coefficients().iloc[:, :2], whole.coefficients().iloc[:, :2], rtol=1e-3)
    with pytest.raises(TypeError, match="Add a `SARIMAX`"):
        ssm.add(models.Structural(), models.AutoARIMA())
