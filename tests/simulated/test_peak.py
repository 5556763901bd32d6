"""The errors and flags of a noisy fit, on exact likelihoods with known noise added."""

import jax
import numpy as np
import pytest

import jaxssm as ssm
from jaxssm._inference.optimizers import trials

KEY = jax.random.key(0)
Y = 3 + np.random.default_rng(0).normal(size=60)


class Blurred(ssm.AbstractMethod):
    """Kalman's likelihood times log-normal noise of mean one, which is new at every point."""

    noise: np.ndarray
    is_random = True

    def gradient_kind(self, model, data):
        return "none"

    def log_likelihood(self, model, data):
        total, status = ssm.Kalman().log_likelihood(model, data._replace(key=None))
        return total + self.noise * jax.random.normal(data.key) - self.noise**2 / 2, status


class Told(ssm.optimizers.AbstractOptimizer):
    def search(self, job):
        return ssm.optimizers.Outcome(job.start)


def two_sums(p):
    observation = ssm.LinearObservation(1.0, p["r"] + p["more"], offset=p["mean"] + p["shift"])
    return ssm.Model(ssm.Normal(0.0, 0), ssm.LinearDynamics(0.0, 0), observation)


PEAK = {
    "mean": ssm.real(Y.mean()),
    "shift": ssm.fixed(0.0),
    "r": ssm.positive(Y.var()),
    "more": ssm.fixed(0.0),
}
ERRORS = {"mean": Y.std() / np.sqrt(60), "r": Y.var() * np.sqrt(2 / 60)}


def blurred(noise, **params):
    return ssm.fit(two_sums, Y, PEAK | params, Told(), method=Blurred(np.asarray(noise)), key=KEY)


def assert_error(fit, name):
    """A curvature is known to 20%, and so an error to 10%."""
    assert fit.to_frame().std_error[name] == pytest.approx(ERRORS[name], rel=0.4)


def test_noise_is_not_taken_for_a_flat_likelihood():
    fit = blurred(1.4)
    assert fit.status.ok and not fit.flags
    assert_error(fit, "mean")
    assert_error(fit, "r")


def test_too_much_noise_withholds_every_error_and_names_the_cure():
    with pytest.warns(ssm.FitWarning, match=r"too noisy: use about \d+ times"):
        fit = blurred(5.0)
    assert fit.status.name == "too_noisy" and not fit.converged
    assert fit.flags == {"mean": "noisy", "r": "noisy"}
    assert fit.info["log_likelihood_error"] > fit.info["log_likelihood_sd"] / 3


def test_a_point_below_the_peak_has_not_converged():
    with pytest.warns(ssm.FitWarning, match="away from a peak"):
        assert not blurred(1.0, mean=ssm.real(Y.mean() + 3 * ERRORS["mean"])).converged


def test_a_flat_direction_is_flagged_and_leaves_the_other_errors():
    fit = blurred(0.5, shift=ssm.real(0.0))
    assert fit.flags == {"mean": "flat", "shift": "flat"}
    assert_error(fit, "r")


def test_a_variance_that_may_be_zero_is_at_the_boundary():
    fit = blurred(0.5, r=ssm.fixed(1.1 * Y.var()), more=ssm.positive(1e-3))
    assert fit.flags == {"more": "boundary"}


def test_threads_change_no_result(monkeypatch):
    alone = blurred(1.0).to_frame()
    monkeypatch.setattr(trials, "_WORTH_A_THREAD", 0.0)
    assert blurred(1.0).to_frame().equals(alone)
