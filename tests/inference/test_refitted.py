"""Profile and bootstrap intervals, on models whose sampling laws are known."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxssm as ssm

N, KEY = 12, jax.random.key(0)
Y = np.random.default_rng(1).normal(3.0, 2.0, N)
CUTOFF = stats.chi2.ppf(0.95, 1)


def sample(p):
    """Independent normal draws, whose variance may have a known part."""
    noise = ssm.LinearObservation(0.0, p["variance"] + p["known"], offset=p["mean"])
    return ssm.Model(ssm.Normal(0.0, 0), ssm.LinearDynamics(1.0, 0.0), noise)


def fit_sample(y, known=0.0):
    return ssm.fit(sample, y, {"mean": 0.0, "variance": ssm.positive(1.0), "known": ssm.fixed(known)})


def variance_ends(estimate, n):
    excess = lambda v: n * (np.log(v / estimate) + estimate / v - 1) - CUTOFF
    return [optimize.brentq(excess, *ends) for ends in ((estimate / 50, estimate), (estimate, 50 * estimate))]


def test_profiles_of_a_normal_sample_have_their_closed_forms():
    table = fit_sample(Y).profile_intervals()
    half_width = np.sqrt(Y.var() * np.expm1(CUTOFF / N))
    np.testing.assert_allclose(table.loc["mean"], Y.mean() + half_width * np.array([0, -1, 1]), rtol=2e-3)
    np.testing.assert_allclose(table.loc["variance"], [Y.var(), *variance_ends(Y.var(), N)], rtol=2e-3)


@pytest.mark.parametrize("share", [0.8, 1.2])
def test_a_profile_that_never_falls_far_enough_ends_at_the_edge(share):
    known = share * Y.var()
    total = max(known, Y.var())
    excess = lambda v: N * (np.log(v / total) + Y.var() / v - Y.var() / total) - CUTOFF
    row = fit_sample(Y, known).profile_intervals("variance").loc["variance"]
    assert row["lower"] == 0
    assert row["upper"] == pytest.approx(optimize.brentq(excess, total, 50 * total) - known, rel=3e-3)


def test_an_entry_of_a_covariance_can_be_profiled():
    def pairs(p):
        noise = ssm.LinearObservation(np.zeros((2, 1)), p["cov"])
        return ssm.Model(ssm.Normal(0.0, 0), ssm.LinearDynamics(1.0, 0.0), noise)

    y = np.random.default_rng(2).multivariate_normal([0, 0], [[1, 0.8], [0.8, 2]], 30)
    row = ssm.fit(pairs, y, {"cov": ssm.covariance(np.eye(2))}).profile_intervals("cov[1, 1]").iloc[0]
    np.testing.assert_allclose(row[["lower", "upper"]], variance_ends(np.mean(y[:, 1] ** 2), 30), rtol=2e-3)


def test_the_bootstrap_finds_the_law_of_a_normal_sample_with_its_missing_cells():
    y, seen, draws = np.where(np.arange(N) < 4, np.nan, Y), N - 4, 1001
    fit = fit_sample(y)
    result, variance = fit.bootstrap(draws, key=KEY), np.nanvar(y)
    assert result.converged.all()
    law = stats.chi2(seen - 1, scale=variance / seen)
    assert stats.kstest(result.params["variance"], law.cdf).pvalue > 1e-3
    error = 4 * law.std() / np.sqrt(draws)
    assert result.bias["variance"] == pytest.approx(-variance / seen, abs=error)
    assert result.corrected["variance"] == pytest.approx(variance * (1 + 1 / seen), abs=error)
    assert result.std_errors["mean"] == pytest.approx(np.sqrt(variance / seen), rel=4 / np.sqrt(2 * draws))
    tails = law.cdf(result.to_frame(0.8).loc["variance", ["lower", "upper"]])
    np.testing.assert_allclose(tails, [0.1, 0.9], atol=4 * np.sqrt(0.09 / draws))


def test_a_corrected_estimate_stays_inside_its_support():
    result = fit_sample(Y, 0.95 * Y.var()).bootstrap(200, key=KEY)
    assert result.bias["variance"] > 0.05 * Y.var()
    assert 0 < result.corrected["variance"] < 0.05 * Y.var()


def test_the_bootstrap_of_a_panel_starts_diffuse_states_where_the_data_put_them():
    def decay(p):
        return ssm.Model(ssm.Diffuse(0.0), ssm.LinearDynamics(p["phi"], 1.0), ssm.LinearObservation(1.0, 0.0))

    series = [start * 0.8 ** np.arange(n) + Y[:n] / 4 for start, n in ((500.0, 12), (-300.0, 7))]
    fit = ssm.fit(decay, ssm.Panel(series), {"phi": 0.5})
    expected = sum(np.sum(y[:-1] ** 2) for y in series) ** -0.5
    assert fit.bootstrap(200, key=KEY).std_errors["phi"] == pytest.approx(expected, rel=4 / np.sqrt(400))


def test_mistakes_are_named():
    fit = fit_sample(Y)
    with pytest.raises(ValueError, match="free parameters are"):
        fit.profile_intervals("known")
    with pytest.raises(ValueError, match="`level`"):
        fit.profile_intervals(level=95)
    with pytest.raises(ValueError, match="at least 2"):
        fit.bootstrap(1, key=KEY)
    with pytest.raises(TypeError, match="random key"):
        fit.bootstrap(10, key=0)
