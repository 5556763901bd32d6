import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, norm

import jaxssm as ssm

from .cases import NAMES, PANEL, PARAMS, SERIES, TABLE, TIMES, effects_cov, fitted, line, signal_law

pytestmark = pytest.mark.filterwarnings("error::jaxssm.FitWarning")


def test_a_linear_mixed_model_is_that_of_statsmodels():
    from statsmodels.formula.api import mixedlm

    fit = fitted()
    peer = mixedlm("y ~ t", TABLE, groups="id", re_formula="~t").fit(reml=False, method="bfgs", gtol=1e-9)
    assert fit.status.ok and fit.log_likelihood == pytest.approx(peer.llf, abs=1e-7)
    assert (fit.aic, fit.n_params) == (pytest.approx(peer.aic), 6)
    np.testing.assert_allclose([fit.params["level"], fit.params["slope"]], peer.fe_params, rtol=1e-6)
    np.testing.assert_allclose(effects_cov(fit.params), peer.cov_re, rtol=1e-4)
    np.testing.assert_allclose([fit.std_errors["level"], fit.std_errors["slope"]], peer.bse_fe, rtol=1e-3)
    effects, modes = fit.effects(), pd.DataFrame(peer.random_effects).T
    assert effects.index.tolist() == NAMES and effects.index.name == "id"
    np.testing.assert_allclose(effects[["level", "slope"]], modes + peer.fe_params.to_numpy(), atol=1e-3)
    errors = [np.sqrt(np.diag(peer.random_effects_cov[name])) for name in NAMES]
    np.testing.assert_allclose(effects[["level_std", "slope_std"]], errors, rtol=1e-4)
    shrinkage = 1 - modes["t"].std(ddof=0) / np.sqrt(peer.cov_re.loc["t", "t"])
    assert f"{round(100 * shrinkage)}%" in str(fit.summary()).split("shrinkage")[1]
    assert "effect_correlation[slope, level]" in fit.to_frame().index
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).effects(), effects)


def dense_log_likelihoods(p):
    laws = (signal_law(p, times) for times in TIMES)
    each = zip(SERIES, laws, strict=True)
    return [multivariate_normal(mean, cov + p["noise"] * np.eye(len(y))).logpdf(y) for y, (mean, cov) in each]


def test_process_noise_has_its_dense_likelihood():
    fit = fitted(20.0)
    each = [fit.series(k).log_likelihood for k in range(len(NAMES))]
    np.testing.assert_allclose(each, dense_log_likelihoods(fit.params), atol=1e-8)
    assert sum(each) == pytest.approx(fit.log_likelihood)


@pytest.mark.slow
def test_profiles_the_sandwich_and_the_bootstrap():
    fit = fitted()
    lower = fit.profile_intervals("slope_sd").loc["slope_sd", "lower"]
    held = ssm.varying(1.0, sd=ssm.fixed(lower), correlated=True)
    assert fit.log_likelihood - ssm.fit(
        line, PANEL, PARAMS | {"slope": held}
    ).log_likelihood == pytest.approx(1.9207, abs=0.01)
    names, sandwich = (
        ["level", "slope", "noise", "level_sd", "slope_sd"],
        ssm.fit(line, PANEL, PARAMS, errors="sandwich"),
    )
    moved = lambda name, step: np.array(dense_log_likelihoods(fit.params | {name: fit.params[name] + step}))
    steps = dict.fromkeys(names, 1e-5) | {"effect_correlation": 1e-5 * (1 - np.eye(2))}
    scores = np.array([(moved(name, step) - moved(name, -step)) / 2e-5 for name, step in steps.items()])
    bread = fit.covariance().drop(index="walk", columns="walk").to_numpy()
    expected = np.linalg.norm(bread @ scores, axis=1)[:5]
    np.testing.assert_allclose([sandwich.std_errors[name] for name in names], expected, rtol=1e-3)
    refits = fit.bootstrap(100, key=jax.random.key(0))
    assert refits.std_errors["level"] == pytest.approx(fit.std_errors["level"], rel=4 / np.sqrt(200))


def drug(p):
    change = lambda x, t, u: jnp.array([-p["ka"] * x[0], p["ka"] * x[0] - p["ke"] * x[1]])
    assay = ssm.FamilyObservation(
        ssm.families.Normal(p["noise"]), signal=lambda x, t, u: x[1] * p["ke"] / p["cl"]
    )
    return ssm.Model(ssm.Normal(jnp.array([p["dose"], 0]), 0), ssm.SDE(change, dt=0.02), assay)


def concentration(ka, cl, ke, dose, t):
    return dose * ka * ke / (cl * (ka - ke)) * (np.exp(-ke * t) - np.exp(-ka * t))


DRUG = {"ka": ssm.varying(ssm.positive(1.0)), "cl": ssm.varying(ssm.positive(0.05))}
DRUG |= {"ke": ssm.positive(0.1), "noise": ssm.positive(1.0)}


def test_two_effects_against_dense_integration():
    times, y = np.array([0.5, 2.0, 6.0]), np.array([2.0, 6.5, 4.0])
    panel = ssm.Panel([y], times=[times], t0=[0.0], constants=[{"dose": 4.0}])
    z = np.linspace(-7, 7, 281)
    ka, cl = np.exp(0.3 * z)[:, None, None], 0.05 * np.exp(0.3 * z)[:, None]
    log_joint = (
        norm.logpdf(y, concentration(ka, cl, 0.1, 4.0, times)).sum(-1)
        + norm.logpdf(z)
        + norm.logpdf(z)[:, None]
    )
    expected = logsumexp(log_joint) + 2 * np.log(z[1] - z[0])
    errors = []
    for points in (1, 15):
        density = ssm.objective(drug, panel, DRUG, quadrature=points)
        errors.append(abs(density(density.start) - expected))
    assert errors[1] < 1e-6 < errors[0] < 0.05


@pytest.mark.slow
def test_theophylline(shared_data):
    table = pd.read_csv(shared_data / "theophylline.csv")
    panel = ssm.Panel.from_long(table, series="subject", times="time", values="conc", constants="dose")

    def exact(p):
        dynamics = ssm.LinearSDE(jnp.array([[-p["ka"], 0], [p["ka"], -p["ke"]]]), 0.0)
        observation = ssm.LinearObservation(jnp.array([[0, p["ke"] / p["cl"]]]), p["noise"] ** 2)
        return ssm.Model(ssm.Normal(jnp.array([p["dose"], 0]), 0), dynamics, observation)

    fit = ssm.fit(exact, panel, DRUG, quadrature=15)
    assert fit.log_likelihood == pytest.approx(-177.7399, abs=2e-4)
    found = [
        *np.log([fit.params[k] for k in ("ke", "ka", "cl")]),
        *map(fit.params.get, ("ka_sd", "cl_sd", "noise")),
    ]
    np.testing.assert_allclose(found, [-2.4591, 0.4809, -3.2267, 0.6592, 0.1675, 0.7082], atol=2e-4)

    # Subject 9 absorbs fast, and the law of its effects is skewed.
    own, p, z = table[table["subject"] == 9], fit.params, np.linspace(-6, 6, 241)
    ka, cl = p["ka"] * np.exp(p["ka_sd"] * z)[:, None, None], p["cl"] * np.exp(p["cl_sd"] * z)[:, None]
    curve = lambda t: concentration(ka, cl, p["ke"], own["dose"].iloc[0], np.asarray(t))
    log_joint = norm.logpdf(own["conc"].to_numpy(), curve(own["time"]), p["noise"]).sum(-1)
    log_joint += norm.logpdf(z) + norm.logpdf(z)[:, None]
    weights, values = np.exp(log_joint - logsumexp(log_joint)).ravel(), curve([0.1]).ravel()
    mean, order = weights @ values, np.argsort(values)
    std, ends = (
        np.sqrt(weights @ (values - mean) ** 2),
        np.interp([0.025, 0.975], weights[order].cumsum(), values[order]),
    )
    found = fit.series(name=9).smooth(at=[0.1]).fitted.to_frame().to_numpy()[0]
    np.testing.assert_allclose(found, [mean, std, *ends], atol=0.1 * std)
    below = np.cumsum(weights.reshape(len(z), -1).sum(1))
    ends = np.log(fit.effects().loc[9, ["ka_lower", "ka_upper"]].to_numpy(float) / p["ka"]) / p["ka_sd"]
    np.testing.assert_allclose(np.interp(ends, z + (z[1] - z[0]) / 2, below), [0.025, 0.975], atol=0.005)


def test_a_spread_of_zero_is_on_the_boundary():
    noise = np.random.default_rng(3).normal(size=(len(NAMES), 8))
    same = [250 + 10 * t + e[: len(t)] - e[: len(t)].mean() for t, e in zip(TIMES, noise, strict=True)]
    panel = ssm.Panel(same, times=TIMES, t0=[0.0] * len(same))
    fit = ssm.fit(line, panel, PARAMS | {"level": ssm.varying(200.0), "slope": 1.0})
    assert fit.converged and fit.flags == {"level_sd": "boundary"} and fit.params["level_sd"] < 1e-3


def test_a_series_without_data_adds_nothing():
    series, times = [[], *SERIES, [np.nan] * 3], [[], *TIMES, [1.0, 2.0, 3.0]]
    fit, without = ssm.fit(line, ssm.Panel(series, times=times, t0=[0.0] * len(times)), PARAMS), fitted()
    assert fit.status.ok and fit.bic == pytest.approx(without.bic, abs=1e-7)
    shrinkage = lambda fit: str(fit.summary()).split("shrinkage")[1]
    assert shrinkage(fit) == shrinkage(without)
    for row in fit.effects().iloc[[0, -1]].itertuples():
        assert (row.slope, row.slope_std) == pytest.approx((fit.params["slope"], fit.params["slope_sd"]))


def level(p):
    return ssm.Model(
        ssm.Normal(p["mean"], 0), ssm.LinearDynamics(1.0, 0.0), ssm.LinearObservation(1.0, p["noise"])
    )


def test_a_failing_series_is_named():
    table = pd.DataFrame({"id": list("aabbcc"), "y": [1, 2, 2, 4, 3, 3.5], "noise": [1, 1, -1, -1, -1, -1]})
    panel = ssm.Panel.from_long(table, series="id", times=None, values="y", constants="noise")
    build = lambda p: ssm.Model(
        ssm.Normal(p["mean"], 0),
        ssm.LinearDynamics(1.0, 0.0),
        ssm.LinearObservation(1.0, lambda t, u: p["noise"]),
    )
    with pytest.warns(ssm.FitWarning, match="series 'b' of the Panel, and in 1 more"):
        fit = ssm.fit(build, panel, {"mean": ssm.varying(0.0)})
    assert fit.status.failed and fit.status.series == "b" and "series='b'" in repr(fit)
    with pytest.raises(ValueError, match="needs a fit that worked"):
        fit.effects()


@pytest.mark.slow
def test_sparse_binary_data_need_more_points():
    rng = np.random.default_rng(0)
    y = (rng.random((300, 3)) < 1 / (1 + np.exp(1 - 3 * rng.normal(size=(300, 1))))).astype(float)
    observation = ssm.FamilyObservation(ssm.families.Binomial(1), signal=lambda x, t, u: x)
    build = lambda p: ssm.Model(
        ssm.Normal(p["logit"], 0), ssm.SDE(lambda x, t, u: 0 * x, dt=1.0), observation
    )
    panel, params = ssm.Panel(list(y)), {"logit": ssm.varying(0.0, 1.0)}
    with pytest.warns(ssm.FitWarning, match="quadrature=15"):
        rough = ssm.fit(build, panel, params)
    assert rough.status.name == "coarse_quadrature" and rough.converged
    assert not rough.check(key=jax.random.key(0)).ok
    fit, z = ssm.fit(build, panel, params, quadrature=25), np.linspace(-8, 8, 801)
    logits, ones = fit.params["logit"] + fit.params["logit_sd"] * z, y.sum(1)[:, None]
    log_joint = ones * logits - 3 * np.logaddexp(0, logits) + norm.logpdf(z)
    assert fit.log_likelihood == pytest.approx((logsumexp(log_joint, 1) + np.log(0.02)).sum(), abs=0.01)


def test_subjects_are_vectorised_for_cuda():
    density = ssm.objective(
        level, ssm.Panel([[1.0, 2.0]] * 37), {"mean": ssm.varying(0.0), "noise": ssm.positive(1.0)}
    )
    text = jax.export.export(jax.jit(jax.grad(density)), platforms=["cuda"])(density.start).mlir_module()
    assert "dense<37> : tensor<i" not in text and "custom_call" not in text


TWO, MEAN = ssm.Panel([[1.0, 2.0], [3.0]]), {"mean": ssm.varying(0.0), "noise": ssm.positive(1.0)}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ssm.varying(ssm.varying(1.0)), "already"),
        (lambda: ssm.varying(1.0, sd=0), "must be positive"),
        (lambda: ssm.varying(1.0, sd=ssm.real(1.0)), "cannot be negative"),
        (lambda: ssm.fit(level, [1.0, 2.0], MEAN), "ssm.Panel"),
        (lambda: ssm.fit_many(level, TWO, MEAN), "ssm.Panel"),
        (lambda: ssm.fit(level, TWO, MEAN | {"mean_sd": 1.0}), "`sd=`"),
        (lambda: ssm.fit(level, TWO, MEAN | {"mean": ssm.varying(0.0, [1, 2])}), "one number"),
        (lambda: ssm.fit(level, TWO, MEAN | {"mean": ssm.varying(0.0, correlated=True)}), "Mark each"),
        (lambda: ssm.fit(level, TWO, MEAN, quadrature=0), "quadrature"),
        (lambda: ssm.fit(level, TWO, MEAN, quadrature=500), "at most 100"),
        (lambda: ssm.fit(level, TWO, MEAN | {"mean": 0.0}, quadrature=3), "none is"),
        (lambda: ssm.fit(level, TWO, MEAN, method=ssm.Particle(10), key=jax.random.key(0)), r"EKF\(\)"),
        (lambda: ssm.log_likelihood(level, TWO, params=MEAN), "ssm.objective"),
        (lambda: ssm.log_likelihood(line, PANEL, params=fitted().params), "would be ignored"),
        (lambda: fitted().series(0).effects(), "whole Panel"),
        (lambda: fitted().series(0).smooth(lag=1), "its `model`"),
        (lambda: fitted().new_series([1.0], constants={"age": 3}), "Panel's names"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_collapsed_spread_is_tried_again_from_a_wide_one():
    scaled = ssm.Panel([1e3 * y for y in SERIES], times=TIMES, t0=[0.0] * len(TIMES))
    blind = {"level": ssm.varying(0.0, correlated=True), "slope": ssm.varying(0.0, correlated=True)}
    fit = ssm.fit(line, scaled, PARAMS | blind)
    assert fit.log_likelihood + len(TABLE) * np.log(1e3) == pytest.approx(fitted().log_likelihood, abs=1e-5)
    assert "wider spreads" in str(fit.summary().notes)


@pytest.mark.slow
def test_a_varying_lag_is_finished_on_fixed_draws():
    rng, times = np.random.default_rng(0), np.array([0.5, 0.75, 1.0, 1.5, 3.0])
    curve = lambda xp, lag, size, t: size * (1 - xp.exp(-xp.maximum(t - lag, 0)))
    series = [rng.normal(curve(np, rng.lognormal(-0.3, 0.4), 3.0, times), 0.3) for _ in range(30)]

    def build(p):
        signal = ssm.NonlinearObservation(
            lambda x, t, u: x * curve(jnp, p["lag"], p["size"], t), p["noise"] ** 2
        )
        return ssm.Model(ssm.Normal(1.0, 0), ssm.LinearSDE(0.0, 0.0), signal)

    def exact(x):
        (lag, size, noise, spread), z = np.exp(x), np.linspace(-6, 6, 4001)
        curves = curve(np, lag * np.exp(spread * z)[:, None], size, times)
        log_joint = norm.logpdf(np.array(series)[:, None], curves, noise).sum(-1) + norm.logpdf(z)
        return (logsumexp(log_joint, 1) + np.log(z[1] - z[0])).sum()

    params = {"lag": ssm.varying(ssm.positive(0.6)), "size": ssm.positive(2.0), "noise": ssm.positive(1.0)}
    fit = ssm.fit(build, ssm.Panel(series, times=[times] * 30), params)
    x, errors = np.log(list(fit.params.values())), np.array(list(fit.std_errors.values()))
    assert fit.status.ok and "importance sampling" in str(fit.summary().notes)
    assert abs(fit.log_likelihood - exact(x)) < 3 * fit.info["log_likelihood_error"] + abs(
        fit.info.get("quadrature_change", 0)
    )
    from statsmodels.tools.numdiff import approx_fprime, approx_hess

    cov = np.linalg.inv(-approx_hess(x, exact, 0.01))
    np.testing.assert_allclose(errors / np.exp(x), np.sqrt(np.diag(cov)), rtol=0.1)
    assert (abs(cov @ approx_fprime(x, exact, 0.01, centered=True)) < 0.5 * np.sqrt(np.diag(cov))).all()
    again = pickle.loads(pickle.dumps(fit))
    assert again.new_series(series[0], times=times).params["lag"] == pytest.approx(
        fit.effects()["lag"].iloc[0]
    )


def test_each_series_of_a_panel_has_its_own_presample():
    series = [scale * np.random.default_rng(scale).normal(size=40) for scale in (1, 5)]
    values, garch = {"intercept": 0.5, "alpha": [0.1], "beta": [0.8]}, ssm.models.GARCH()
    apart = [ssm.objective(garch, y, values) for y in series]
    whole = ssm.objective(garch, ssm.Panel(series), values)
    assert whole(whole.start) == pytest.approx(float(sum(each(each.start) for each in apart)))


@pytest.mark.filterwarnings("ignore:The integral over the effects is too coarse")
def test_a_mode_that_vanishes_near_the_maximum_leaves_standard_errors():
    from benchmarks.studies.populations import PARAMS, drug, trial

    awkward, plain = (
        ssm.fit(drug, trial(np.random.default_rng(seed), [3] * 60)[0], PARAMS) for seed in (17, 0)
    )
    ratios = [awkward.std_errors[name] / error for name, error in plain.std_errors.items()]
    assert not awkward.flags and min(ratios) > 0.5 and max(ratios) < 2  # two trials of one design
