"""Tables of fits, and cross-validation against forecasts made one by one."""

import numpy as np
import pytest
from scipy import stats

import jaxssm as ssm

FLOW, LEVEL = ssm.datasets.load("nile")["flow"].astype(float), ssm.models.Structural()


@pytest.fixture(scope="module")
def moving():
    return ssm.fit(LEVEL, FLOW)


def test_table_of_comparable_fits(moving):
    """ARIMA(0,1,1) is the local level model in other parameters."""
    table = ssm.compare({"arima": ssm.fit(ssm.models.SARIMAX((0, 1, 1)), FLOW), "level": moving}, "bic")
    assert table["bic"].tolist() == pytest.approx([2 * 633.4646 + 3 * np.log(100)] * 2, abs=1e-3)
    assert table["weight"].tolist() == pytest.approx([0.5, 0.5], abs=1e-4)


def test_likelihoods_that_cannot_be_compared(moving):
    def built(initial, loading):
        dynamics, observation = ssm.LinearDynamics(1.0, 1469.0), ssm.LinearObservation(loading, 15098.0)
        return ssm.fit(lambda p: ssm.Model(initial, dynamics, observation), FLOW, {})

    for other, reason in [
        (ssm.fit(LEVEL, np.log(FLOW)), "different data"),
        (built(ssm.Normal(1000.0, 1e4), 1.0), "1 and 0 diffuse"),
        (built(ssm.Diffuse(), 2.0), "in kind or in units"),
    ]:
        with pytest.warns(ssm.FitWarning, match=reason):
            assert ssm.compare([moving, other])["weight"].isna().all()


def test_rolling_origin_against_forecasts_made_one_by_one():
    result = ssm.cross_validate({"level": LEVEL}, FLOW, folds=2, first=80, horizon=[1, 3], level=0.5)
    y, table = FLOW.to_numpy(), result.to_frame()
    fits = [ssm.fit(LEVEL, np.where(np.arange(100) < end, y, np.nan)).params for end in (80, 90)]
    for h in (1, 3):
        laws, walks = [], []
        for origin in range(79, 100 - h):
            p, (mean, variance) = fits[origin >= 89], (y[0], fits[origin >= 89]["noise_variance"])
            for value in y[1 : origin + 1]:
                gain = 1 / (1 + p["noise_variance"] / (variance + p["level_variance"]))
                mean, variance = mean + gain * (value - mean), gain * p["noise_variance"]
            laws.append((mean, variance + h * p["level_variance"] + p["noise_variance"]))
            walks.append((y[origin], h * np.mean(np.diff(y[: 90 if origin >= 89 else 80]) ** 2)))
        for name, (mean, variance) in [("level", np.transpose(laws)), ("random walk", np.transpose(walks))]:
            target, row = y[79 + h :], table.loc[(h, name)]
            assert row["mse"] == pytest.approx(np.mean((target - mean) ** 2))
            assert row["log_score"] == pytest.approx(stats.norm.logpdf(target, mean, variance**0.5).mean())
            assert row["coverage"] == pytest.approx(np.mean(np.abs(target - mean) < 0.67449 * variance**0.5))
    assert result.predictions["step"].iloc[0] == FLOW.index[80]
    assert result.to_frame(by="fold").loc[(1, 1, "random walk"), "relative_mse"] == 1


def test_blocked_folds_leave_out_their_own_rows_and_gaps():
    y = FLOW.copy()
    y.iloc[60] = np.nan
    result = ssm.cross_validate({"<level>": LEVEL}, y, scheme="blocked", folds=2)
    assert [fit.n_observations for fit in result.fits["<level>"]] == [49, 50]
    assert result.to_frame()["n"].tolist() == [98] * 3  # the first step has no forecast
    mean = result.predictions.query("model == 'mean' and fold == 0")["predicted"]
    assert mean.to_numpy() == pytest.approx(y.iloc[50:].mean())
    assert "<level>" not in result._repr_html_()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": "random"}, "rolling"),
        ({"folds": 80}, "do not fit"),
        ({"horizon": 0}, "at least 1"),
        ({"horizon": 70, "folds": 1}, "horizons"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ssm.cross_validate(LEVEL, FLOW, **options)
