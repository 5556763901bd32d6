import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

import jaxssm as ssm
from jaxssm._inference.mcmc.chains import Chains
from jaxssm._inference.mcmc.convergence import mixing

from . import cases
from .cases import KEY, NOISE, PARAMS, Y, autoregression


@pytest.fixture(scope="module")
def posterior():
    return cases.nuts_posterior()


def conditional_moments(ar, variance):
    """The first two moments of the states and of three more, given the data."""
    cov, seen = cases.state_cov(ar, variance, len(Y) + 3), np.flatnonzero(~np.isnan(Y))
    gain = np.linalg.solve(cov[np.ix_(seen, seen)] + NOISE * np.eye(len(seen)), cov[seen]).T
    mean = gain @ Y[seen]
    return mean, np.diag(cov - gain @ cov[seen]) + mean**2


def test_states_and_forecasts_average_over_the_parameters(posterior):
    mean, square = cases.exact().expect(conditional_moments)
    variance, states, future = square - mean**2, posterior.states(), posterior.forecast(3)
    assert states.draws.shape == (1000, len(Y), 1)
    assert (abs(states.mean[:, 0] - mean[:-3]) < 4 * np.sqrt(variance[:-3] / 1000)).all()
    np.testing.assert_allclose(states.variance[:, 0], variance[:-3], rtol=4 * np.sqrt(3 / 1000))

    # The moments of a forecast are exact for each draw, and vary between draws by less than themselves.
    np.testing.assert_allclose(future.variance[:, 0], variance[-3:] + NOISE, rtol=4 * 0.5 / np.sqrt(1000))
    np.testing.assert_allclose(future.states.mean[:, 0], mean[-3:], atol=4 * 0.2 / np.sqrt(1000))
    np.testing.assert_allclose(future.draws.var(0), future.variance, rtol=4 * np.sqrt(4 / len(future.draws)))
    assert future.to_frame().index.tolist() == [16, 17, 18]


def test_dic(posterior):
    exact = cases.exact()
    mean_deviance = -2 * exact.expect(cases.log_likelihood)
    centre = exact.expect(lambda ar, variance: (np.arctanh(ar), np.log(variance)))
    effective = mean_deviance + 2 * cases.log_likelihood(np.tanh(centre[0]), np.exp(centre[1]))
    error = 2 / np.sqrt(1000)  # the deviance is about chi-squared on 2, and has over 1000 effective draws
    assert posterior.effective_parameters == pytest.approx(effective, abs=4 * error)
    assert posterior.dic == pytest.approx(mean_deviance + effective, abs=8 * error)


def test_summary_names_flat_priors_and_fixed_values(posterior):
    text = str(posterior.summary())
    assert "No prior was given for ar: flat" in text
    assert "Fixed: noise." in text
    assert posterior.to_frame().index.tolist() == ["ar", "variance"]
    np.testing.assert_array_equal(posterior.params["noise"], np.full((4, 1000), NOISE))


def test_arviz_agrees_on_the_diagnostics(posterior):
    with warnings.catch_warnings(action="ignore"):
        arviz = pytest.importorskip("arviz")
    data, frame = posterior.to_arviz(), posterior.to_frame()
    assert data["sample_stats"]["diverging"].shape == (4, 1000)
    for name, row in frame.iterrows():
        # Folding about the median ties the two middle draws, and rounding then decides their ranks.
        assert float(arviz.rhat(data)[name]) == pytest.approx(row["r_hat"], abs=1e-4)
        assert float(arviz.ess(data)[name]) == pytest.approx(row["ess_bulk"], rel=0.01)
        # With those two made equal, rounding decides nothing.
        draws = posterior.params[name]
        low, high = np.sort(draws, None)[draws.size // 2 - 1 :][:2]
        draws = np.where(draws == high, low, draws)
        assert float(arviz.rhat(draws)) == pytest.approx(mixing(draws).r_hat, abs=1e-10)


def test_autocorrelation_time_and_geweke_on_known_chains():
    series = signal.lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=(100, 4, 1100)))[..., 100:]
    results = [mixing(each) for each in series]
    taus = [each.tau for each in results]
    assert np.mean(taus) == pytest.approx(1.6 / 0.4, rel=0.05)
    assert stats.kstest([each.geweke for each in results], "uniform").pvalue > 0.001
    assert mixing(series[0] + 2.0 * (np.arange(1000) < 100)).geweke < 1e-6


def test_warnings_say_what_to_try(posterior):
    x, diverging = posterior._x.copy(), posterior.stats["diverging"].copy()
    x[0, :, 0], x[1, :, 1], diverging[2, :7] = x[0, :, 0] + 2, 0.0, True
    chains = Chains(x, posterior.stats | {"diverging": diverging}, 1.0)
    text = " ".join(ssm.Posterior(posterior._setup, chains, posterior._run._replace(noise=3.0)).warnings)
    for part in (
        "7 of 4000 draws diverged",
        "R-hat is above 1.01 for ar",
        "variance never moved",
        "may stick",
    ):
        assert part in text


def test_an_improper_posterior_is_not_passed_off_as_sound():
    lone = np.where(np.arange(len(Y)) == 0, Y, np.nan)
    with pytest.warns(ssm.SampleWarning, match="may be improper.*Give priors to ar, variance"):
        flat = PARAMS | {"variance": ssm.positive(1.0)}
        ssm.sample(autoregression, lone, flat, key=KEY, draws=10, sampler=ssm.samplers.AdaptiveMetropolis())


@pytest.mark.parametrize(("kind", "panels"), [("trace", 4), ("pairs", 3), ("autocorrelation", 2)])
def test_pictures(posterior, kind, panels):
    pytest.importorskip("matplotlib").use("Agg")
    figure = posterior.plot(kind)
    assert sum(panel.get_visible() and panel.has_data() for panel in figure.axes) == panels
    pytest.importorskip("matplotlib.pyplot").close(figure)


def test_float64_whatever_the_switch_says(posterior):
    with jax.enable_x64(False):
        again = ssm.sample(autoregression, Y, PARAMS, key=KEY)
        assert again.states(5).draws.dtype == np.float64
    np.testing.assert_array_equal(again.params["ar"], posterior.params["ar"])


@pytest.mark.filterwarnings("ignore::jaxssm.SampleWarning")
def test_a_panel_in_float32():
    options = {"key": KEY, "sampler": ssm.samplers.AdaptiveMetropolis(), "dtype": "float32"}
    posterior = ssm.sample(autoregression, ssm.Panel([Y, Y]), PARAMS, **options)
    log_density = lambda ar, v: 2 * cases.log_likelihood(ar, v) + 2 * np.log(v) - 3 * v
    axes = {"ar": cases.midpoints(-1, 1, 40), "variance": cases.midpoints(0, 3, 40)}
    cases.Quadrature(log_density, **axes).check(posterior)
    assert posterior.series(1).states(3).draws.dtype == np.float32
    with pytest.raises(TypeError, match="series"):
        posterior.states()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": None}, "needs one random key"),
        ({"draws": 0}, "draws"),
        ({"chains": 1.5}, "chains"),
        ({"draws": 10**13}, "GB of memory"),
        ({"sampler": "nuts"}, "ssm.samplers.NUTS"),
        ({"sampler": ssm.samplers.NUTS(), "method": ssm.Particle(10)}, "AdaptiveMetropolis"),
        ({"sampler": ssm.samplers.Metropolis([1.0, 1.0, 1.0])}, "each of the 2 free"),
        ({"sampler": ssm.samplers.Gibbs(), "method": ssm.Particle(9, ssm.proposals.Guided())}, "Bootstrap"),
        ({"params": dict.fromkeys(PARAMS, ssm.fixed(0.5))}, "Every parameter is fixed"),
        ({"y": Y * np.nan}, "no observed value"),
        ({"params": PARAMS | {"ar": ssm.real(0.5, prior=lambda a: jnp.log(a - 0.7))}}, "prior is zero"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ssm.sample(**{"build": autoregression, "y": Y, "params": PARAMS, "key": KEY} | options)
