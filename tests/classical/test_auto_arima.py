"""AutoARIMA against statsmodels' tests, decomposition and criteria; and its batches against single fits."""

import itertools
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.tsa.seasonal import STL

import jaxssm as ssm
from jaxssm.models import SARIMAX, AutoARIMA, _differences
from jaxssm.models._auto_arima import WidestArima
from jaxssm.models._stepwise import Orders, largest_orders, stepwise

PASSENGERS = np.log(ssm.datasets.load("air_passengers")["passengers"])
FLOW = ssm.datasets.load("nile")["flow"].to_numpy(float)
MACRO = np.log(sm.datasets.macrodata.load().data[["realgdp", "realinv", "unemp", "cpi"]])
SERIES = {name: MACRO[name].to_numpy()[: 203 - 20 * k] for k, name in enumerate(MACRO)} | {
    "flow": FLOW,
    "quarters": PASSENGERS.to_numpy().reshape(-1, 3).mean(1),
}


@pytest.fixture(scope="module")
def fits():
    return ssm.fit_many(AutoARIMA(4), SERIES)


def peer_of(fit, y, **more):
    """statsmodels' model of the chosen orders, and its parameters at the estimates."""
    p, d, q, *seasonal = map(int, filter(str.isdigit, fit.chosen))
    params = fit.params
    lags = 1 - np.sum(params.get("ar", 0)), 1 - np.sum(params.get("seasonal_ar", 0))
    at = [params["mean"] * np.prod(lags)] if "mean" in params else []
    at += [
        params[name] for name in ("coefficients", "ar", "ma", "seasonal_ar", "seasonal_ma") if name in params
    ]
    orders = {"order": (p, d, q), "seasonal_order": seasonal or (0, 0, 0, 0)}
    peer = sm.tsa.SARIMAX(y, trend="c" if "mean" in params else "n", **orders, **more)
    return peer, np.hstack([*at, params["variance"]])


def test_the_airline_model_is_chosen_for_its_own_data():
    fit = ssm.fit(AutoARIMA(period=12), PASSENGERS)
    assert fit.chosen == "ARIMA(0,1,1)(0,1,1)[12]" and fit.status.ok and fit.chosen in str(fit.summary())
    assert fit.log_likelihood == pytest.approx(232.7503, abs=1e-4)
    assert fit.to_frame().index.tolist() == ["ma[L1]", "seasonal_ma[L12]", "variance"]
    again = pickle.loads(pickle.dumps(fit))
    assert again.chosen == fit.chosen and again.forecast(3).to_frame().equals(fit.forecast(3).to_frame())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("y", [FLOW, np.diff(PASSENGERS), FLOW[:14]])
def test_kpss_against_statsmodels(y):
    expected = sm.tsa.kpss(y, nlags=int(3 * np.sqrt(len(y)) / 13))[0]
    assert _differences.kpss(y) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(("y", "period"), [(PASSENGERS, 12), (PASSENGERS[:29], 12), (FLOW, 4), (FLOW, 7)])
def test_seasonal_strength_against_statsmodels(y, period):
    parts = STL(np.asarray(y), period, seasonal=11, seasonal_deg=0, low_pass=period + 1 + period % 2)
    parts = parts.fit(inner_iter=2)
    expected = 1 - parts.resid.var() / (parts.resid + parts.seasonal).var()
    # For an odd period, statsmodels refuses the usual low-pass window, which is that period.
    close = pytest.approx(expected, abs=1e-3 if period % 2 else 1e-6)
    assert _differences.seasonal_strength(np.asarray(y), period) == close


def test_gaps_do_not_make_a_season():
    noise = np.random.default_rng(0).normal(size=240)
    gaps = np.where(np.random.default_rng(1).random(240) < 0.3, np.nan, 0)
    season = 3 * np.sin(np.arange(240) * np.pi / 6)
    count = lambda y: _differences.count_differences(y + gaps, 12, 1.0, 100)
    assert [count(noise)[1], count(noise + season)[1]] == [0, 1]
    assert count(np.where(np.arange(240) % 12, noise + season, np.nan))[1] == 0


def test_the_stepwise_search_finds_the_bottom_of_a_bowl():
    bottom, criteria = Orders(4, 0, 2, 1, 0, 1, 0), {}
    walk = stepwise(largest_orders(Orders(mean=1, d=1), 100, 12), 100)
    with pytest.raises(StopIteration):
        orders = next(walk)
        while orders not in criteria:
            criteria[orders] = np.sum(np.subtract(orders, bottom) ** 2)
            orders = walk.send(criteria[orders])
    assert min(criteria, key=criteria.get) == bottom


def test_a_batch_against_statsmodels(fits):
    assert fits.status.ok.all() and len(set(fits.chosen)) > 3
    ahead = fits.forecast(5)
    for k, y in enumerate(SERIES.values()):
        peer, at = peer_of(fits[k], y, simple_differencing=True)
        used = len(y) - peer.nobs
        assert fits.log_likelihood[k] + used * np.log(2 * np.pi) / 2 == pytest.approx(
            peer.loglike(at), abs=1e-4
        )
        assert fits.n_params[k] == len(at) + used
        expected = peer_of(fits[k], y, use_exact_diffuse=True)[0].filter(at).get_forecast(5)
        np.testing.assert_allclose(ahead.mean[k, :, 0], expected.predicted_mean, rtol=1e-6)
        np.testing.assert_allclose(ahead.variance[k, :, 0], expected.var_pred_mean, rtol=1e-4)


@pytest.mark.filterwarnings("ignore")
def test_no_neighbour_has_a_lower_aicc_by_statsmodels(fits):
    y, fit = np.diff(SERIES["realgdp"]) * 100, fits["realgdp"]  # a unit that suits its optimiser
    p, d, q, *seasonal = map(int, filter(str.isdigit, fit.chosen))
    assert d == 1 and "drift" in fit.chosen
    aicc = lambda p, q: sm.tsa.SARIMAX(y, None, (p, 0, q), seasonal or (0, 0, 0, 0), "c").fit(disp=0).aicc
    others = itertools.product(range(max(p - 1, 0), p + 2), range(max(q - 1, 0), q + 2))
    assert min(others, key=lambda orders: aicc(*orders)) == (p, q)


def test_a_series_of_a_batch_is_its_single_fit(fits):
    k, single = fits.names.index("unemp"), ssm.fit(AutoARIMA(4), SERIES["unemp"])
    row, frame = fits.to_frame().iloc[k], single.to_frame()
    assert row["chosen"] == fits.chosen[k] == fits[k].chosen == single.chosen
    assert row["aicc"] == pytest.approx(single.aicc)
    pd.testing.assert_frame_equal(fits[k].to_frame(), frame, rtol=1e-4)
    for suffix, column in {"": "estimate", "_std_error": "std_error", "_lower": "lower"}.items():
        np.testing.assert_allclose(row[frame.index + suffix].astype(float), frame[column], rtol=1e-4)
    assert row["ar[L5]"] == row["ar[L5]_std_error"] == 0 and fits.flags["ar[L5]"][k] == ""
    assert single.chosen in str(fits.summary())


def test_new_orders_compile_nothing(fits, monkeypatch):
    fits.forecast(5)
    monkeypatch.setattr(WidestArima, "_arima", lambda *_: pytest.fail("traced again"))
    others = ssm.fit_many(AutoARIMA(4), [np.diff(y)[:200] for y in SERIES.values()])
    assert set(others.chosen) - set(fits.chosen) and np.isfinite(others.forecast(5).mean).all()


def test_checkpoints_and_pickles(fits, tmp_path, monkeypatch):
    ssm.fit_many(AutoARIMA(4), SERIES, checkpoint=tmp_path, chunk_size=2)
    monkeypatch.setattr(WidestArima, "choose", lambda *_: pytest.fail("chosen again"))
    for again in (ssm.fit_many(AutoARIMA(4), SERIES, checkpoint=tmp_path), pickle.loads(pickle.dumps(fits))):
        pd.testing.assert_frame_equal(again.to_frame(), fits.to_frame())
        np.testing.assert_allclose(again.forecast(5).mean, fits.forecast(5).mean)
    with pytest.raises(ValueError, match="another call"):
        ssm.fit_many(AutoARIMA(2), SERIES, checkpoint=tmp_path)


@pytest.mark.slow
def test_short_and_constant_series_get_simple_models():
    ys = {
        "constant": np.full(30, 7.0),
        "zero": np.zeros(9),
        "line": np.arange(30.0),
        "short": [1.0, 4.0, 1.0],
    }
    fits = ssm.fit_many(AutoARIMA(4), ys | {"flow": FLOW, "huge": 1e200 * FLOW, "none": [np.nan]})
    assert fits.status.name == ["ok"] * 5 + ["bad_data", "no_data"] and fits.chosen[5:] == [None, None]
    assert fits.chosen[:4] == ["ARIMA(0,0,0) with mean"] * 2 + [
        "ARIMA(0,1,0) with drift",
        "ARIMA(0,0,0) with mean",
    ]
    ahead = fits.forecast(2)
    np.testing.assert_allclose(ahead.mean[:4, :, 0], [[7, 7], [0, 0], [30, 31], [2, 2]], atol=1e-6)
    assert ahead.status.ok[:5].all()
    for k, word in enumerate(["is constant"] * 3 + ["too short"]):
        assert word in fits.messages[k] and word in " ".join(str(fits[k].summary()).split())
    assert fits.messages[4] == "" and "Change its unit" in fits.messages[5]


@pytest.mark.slow
@pytest.mark.parametrize("missing", [3, 60], ids=["in the ARIMA form", "by the plain filter"])
def test_regressors_and_missing_values(missing):
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"price": rng.normal(size=303).cumsum(), "one": 1.0})
    y = (
        2 * x["price"].to_numpy()[:300]
        + 5
        + sm.tsa.arma_generate_sample([1, -0.5], [1], 300, distrvs=rng.normal)
    )
    y[rng.choice(np.arange(1, 299), missing, replace=False)] = np.nan
    fit, fits = ssm.fit(AutoARIMA(), y, inputs=x[:300]), ssm.fit_many(AutoARIMA(), [y, -y], inputs=x[:300])
    assert fits.chosen == [fit.chosen] * 2 and "mean" not in fit.params
    assert abs(fit.params["coefficients"][0] - 2) < 3 * fit.std_errors["coefficients"][0]
    peer, at = peer_of(fit, y, exog=x[:300].to_numpy(), use_exact_diffuse=True)
    np.testing.assert_allclose([fit.log_likelihood, *fits.log_likelihood], peer.loglike(at), atol=1e-5)
    expected = peer.filter(at).forecast(3, exog=x[300:].to_numpy())
    np.testing.assert_allclose(
        fits.forecast(future_inputs=x[300:]).mean[..., 0], [expected, -expected], rtol=1e-4
    )
    np.testing.assert_allclose(fits.residuals()[0], fit.residuals(), atol=1e-4)


@pytest.mark.slow
def test_each_fold_chooses_without_its_future():
    y = np.concatenate([np.diff(FLOW[30:]), 100 * np.arange(31.0) + FLOW[:31]])
    folds = ssm.cross_validate(AutoARIMA(4), y, folds=1, first=69).fits["model"]
    alone, whole = (ssm.fit(AutoARIMA(4), part) for part in (y[:69], y))
    assert folds[0].chosen == alone.chosen != whole.chosen
    assert folds[0].log_likelihood == pytest.approx(alone.log_likelihood)


@pytest.mark.slow
def test_other_options_and_sampling_apply_to_the_chosen_model():
    fits = ssm.fit_many(AutoARIMA(), [FLOW], errors="sandwich")
    assert fits.chosen == ["ARIMA(1,1,1)"]
    expected = ssm.fit(SARIMAX((1, 1, 1)), FLOW, errors="sandwich")
    np.testing.assert_allclose(fits.std_errors["ar"][0], [*expected.std_errors["ar"], 0, 0, 0, 0], rtol=1e-3)
    draws = ssm.sample(AutoARIMA(), FLOW, key=jax.random.key(0))
    assert draws.to_frame().index.tolist() == expected.to_frame().index.tolist()


def test_bad_input():
    for period in (0, 2.5, "12", None):
        with pytest.raises(ValueError, match="`period` must be a whole number"):
            AutoARIMA(period)
    with pytest.raises(TypeError, match="no orders until it is fitted"):
        AutoARIMA()({"variance": 1.0})
    with pytest.raises(ValueError, match="AutoARIMA models one series"):
        ssm.fit(AutoARIMA(), MACRO)
    with pytest.raises(ValueError, match="no observed value"):
        ssm.fit(AutoARIMA(), [np.nan] * 9)
    with pytest.raises(TypeError, match="Use `fit_many`"):
        ssm.fit(AutoARIMA(4), ssm.Panel([FLOW, FLOW]))
    with pytest.raises(TypeError, match="takes no `params`"):
        ssm.fit_many(AutoARIMA(), [FLOW], {"variance": 1.0})
