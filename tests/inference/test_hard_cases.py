"""Awkward models and data, all the way through `fit` and `sample`."""

import html
import io
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxssm as ssm

from .cases import NILE, fit_level

KEY = jax.random.key(0)
TIMES = np.linspace(0.25, 2, 8)
GROWTH = 1 / (1 - 0.3 * TIMES) + np.random.default_rng(0).normal(0, 0.1, 8)
SERIES, PRICE, RATE = "<script>a</script> $x_$", "<b>&amp; \\frac{$ $", '"><img src=x> $\\nothing$'


def explosion(p):
    """x' = rate x² from x = 1, whose solution 1 / (1 - rate t) ends at t = 1 / rate."""
    dynamics = ssm.SDE(lambda x, t, u: p[RATE] * x**2, dt=0.01)
    return ssm.Model(ssm.Normal(1.0, 0), dynamics, ssm.LinearObservation(1.0, p["noise"]))


def by_hand(rate, noise):
    return stats.norm.logpdf(GROWTH, 1 / (1 - rate * TIMES), np.sqrt(noise)).sum()


def fit_explosion(rate, noise, **options):
    return ssm.fit(
        explosion, GROWTH, {RATE: rate, "noise": ssm.positive(noise)}, times=TIMES, t0=0, **options
    )


def curvature(fit):
    at = np.array(list(fit.params.values()))
    moves = np.diag(1e-4 * abs(at))
    second = lambda a, b: (
        by_hand(*at + a + b) - by_hand(*at + a - b) - by_hand(*at - a + b) + by_hand(*at - a - b)
    )
    return -np.array([[second(a, b) / (4 * a.sum() * b.sum()) for a in moves] for b in moves])


def test_standard_errors_through_a_solver_match_differences_of_the_solution():
    fit = fit_explosion(0.1, 1.0)
    assert fit.converged and fit.log_likelihood == pytest.approx(by_hand(*fit.params.values()), abs=1e-6)
    assert_allclose(list(fit.std_errors.values()), np.diag(np.linalg.inv(curvature(fit))) ** 0.5, rtol=1e-4)


def test_an_indefinite_hessian_through_a_solver_is_flagged():
    with pytest.warns(ssm.FitWarning) as caught:
        fit = fit_explosion(-5.0, 1.0, max_steps=1)
        errors = fit.std_errors
    assert np.linalg.eigvalsh(curvature(fit)).min() < 0
    assert fit.flags[RATE] == "indefinite" and np.isnan(errors[RATE])
    assert any(RATE in str(warning.message) for warning in caught)


@pytest.fixture(scope="module")
def vague():
    """Noise so large that the likelihood is flat up to the rate 0.5, past which the solver blows up."""
    params = {RATE: ssm.interval(0.2, 0, 1), "noise": ssm.fixed(1e6)}
    y, sampler = pd.Series(GROWTH, name=SERIES), ssm.samplers.AdaptiveMetropolis()
    return ssm.sample(explosion, y, params, times=TIMES, t0=0, key=KEY, sampler=sampler, draws=2000)


def assert_follows(draws, law):
    for level in (0.1, 0.5, 0.9):
        batches = (draws < law.ppf(level)).reshape(40, -1).mean(1)
        assert abs(batches.mean() - level) < 4 * stats.sem(batches) < 0.1


def test_a_chain_rejects_where_the_solver_blows_up(vague):
    assert vague.params[RATE].max() < 0.505 and np.isfinite(vague.stats["acceptance_rate"]).all()
    assert_follows(vague.params[RATE], stats.uniform(0, 0.5))


def test_a_particle_chain_rejects_where_a_count_is_impossible():
    """Counts of density 1 / top, up to the top. The 9 at step 10 makes its posterior Pareto."""
    y = np.array([1, 0, 3, 2, 2, 1, 0, 3, 1, 2, 9, 1])

    def build(p):
        uniform = lambda y, x, t, u: jnp.where(y <= p["top"], -jnp.log(p["top"]), -jnp.inf)
        return ssm.Model(ssm.Normal(0.0, 1.0), ssm.LinearDynamics(0.5, 1.0), ssm.DensityObservation(uniform))

    posterior = ssm.sample(build, y, {"top": ssm.positive(12.0)}, method=ssm.Particle(3), key=KEY)
    assert posterior.params["top"].min() >= 9
    assert_follows(posterior.params["top"], stats.pareto(len(y) - 1, scale=9))


def test_too_many_draws_of_a_posterior_are_refused(vague):
    for call in (lambda: vague.states(10**12), lambda: vague.forecast(50_000, n=10**6)):
        with pytest.raises(ValueError, match="GB of memory"):
            call()


@pytest.mark.parametrize(
    "convert",
    [
        lambda y: y.astype("int64[pyarrow]").to_frame(),
        lambda y: y.astype(str),
        lambda y: pl.DataFrame({"a": list(y)}),
    ],
    ids=["Arrow", "text", "Polars"],
)
def test_a_fit_reads_other_containers_as_floats(convert):
    assert fit_level(convert(NILE.astype(int))).params == fit_level(NILE.astype(float)).params


@pytest.fixture(scope="module")
def regression():
    rng = np.random.default_rng(0)
    inputs = pd.DataFrame(rng.normal(size=(103, 2)), range(1871, 1974), [PRICE, 7])
    y = (NILE + inputs @ [50.0, -80.0]).dropna().rename(SERIES)
    return fit_level(y, inputs=inputs), y, inputs


def test_a_vast_regressor_in_another_order_gives_the_same_fit(regression):
    fit, y, inputs = regression
    vast = (inputs * [1e6, 1]).iloc[::-1]
    again = fit_level(y, inputs=vast)
    assert again.converged and again.params == pytest.approx(fit.params, rel=1e-5)
    assert_allclose(again.smooth().mean * [1, 1e6, 1], fit.smooth().mean, rtol=1e-5)
    expected = fit.forecast(3, future_inputs=inputs.to_numpy()[100:]).interval()
    assert_allclose(again.forecast(3, future_inputs=vast.iloc[:, ::-1]).interval(), expected, rtol=1e-5)


def test_labels_reach_html_only_as_text(regression, vague):
    for result, label in ((regression[0], PRICE), (vague, RATE)):
        page = result.summary()._repr_html_()
        assert label in html.unescape(page)
        assert set(re.findall(r"</?(\w+)", page)) <= {
            "div",
            "p",
            "strong",
            "table",
            "thead",
            "tbody",
            "tr",
            "th",
            "td",
        }


def test_labels_are_drawn_as_they_are(regression, vague):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    fit = regression[0]
    pictures = [(fit.plot(), SERIES), (ssm.plot.estimate(fit.smooth()), PRICE)]
    pictures += [(vague.plot(kind), RATE) for kind in ("trace", "pairs", "autocorrelation")]
    for figure, label in pictures:
        figure.savefig(io.BytesIO(), dpi=20)
        assert label in [text.get_text() for text in figure.findobj(pyplot.Text)]
    pyplot.close("all")
