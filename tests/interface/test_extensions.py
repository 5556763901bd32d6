"""A method, a proposal and a family of one's own, from public names alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import integrate, optimize, stats

import jaxssm as ssm

Y = np.array([0.8, -0.3, np.nan, 1.1, 0.4, 2.0, 1.6])


def autoregression(params):
    dynamics = ssm.LinearDynamics(0.7, params["variance"])
    return ssm.Model(ssm.Normal(0.2, 1.0), dynamics, ssm.LinearObservation(1.0, 0.3))


MODEL = autoregression({"variance": 0.5})


class PointMass(ssm.AbstractMethod):
    """The filter by quadrature, for one state."""

    points: np.ndarray

    def obstacle(self, model):
        return None if isinstance(model.dynamics, ssm.LinearDynamics) else "it needs LinearDynamics"

    def log_likelihood(self, model, data):
        result = self.filter(model, data)[0]
        return result.log_likelihood, result.status

    def filter(self, model, data, carry=None):
        assert model.state_size(data.steps) == 1
        states, normalised = self.points[:, None], lambda mass: mass / mass.sum()
        if carry is None:
            start = model.initial.law(model.dynamics, 1, data.steps.times[0], None)
            carry = normalised(norm.pdf(self.points, start.mean[0], start.cov[0, 0] ** 0.5)), 0.0

        def moments(mass):
            return mass @ self.points, mass @ (self.points - mass @ self.points) ** 2

        def step(mass, row):
            y, t, gap, u = row
            matrix, offset, cov = model.dynamics.coefficients(t, u, 1)
            moved = norm.pdf(states, matrix[0, 0] * self.points + offset, cov**0.5) @ mass
            before = jnp.where(gap > 0, normalised(moved), mass)
            after = before * jnp.exp(jax.vmap(lambda x: model.observation.log_prob(y, x, t, u))(states))
            signal, spread = moments(before)
            predicted = signal[None], spread + model.observation.cov_at(signal[None], t, u)
            return normalised(after), (moments(normalised(after)), jnp.log(after.sum()), predicted)

        rows = (data.y, data.steps.times, data.steps.gaps, data.steps.inputs)
        mass, ((mean, variance), terms, (expected, spread)) = jax.lax.scan(step, carry[0], rows)
        result = ssm.results.Filtered(
            mean=mean[:, None],
            cov=variance[:, None, None],
            log_likelihood=carry[1] + terms.sum(),
            status=ssm.Status(),
            log_likelihood_terms=terms,
            predicted=ssm.results.Marginals(mean=expected, variance=spread),
            residuals=(data.y - expected) / spread**0.5,
        )
        return result, (mass, result.log_likelihood)


class LikelihoodOnly(ssm.AbstractMethod):
    """As if each observation were the state's initial mean plus noise."""

    def log_likelihood(self, model, data):
        density = lambda y, t, u: model.observation.log_prob(y, jnp.atleast_1d(model.initial.mean), t, u)
        return jax.vmap(density)(data.y, data.steps.times, data.steps.inputs).sum(), ssm.Status()


QUADRATURE = PointMass(np.linspace(-8, 8, 161))


def test_a_method_filters_continues_and_gets_labels():
    y = pd.Series(Y, pd.date_range("2020-01-01", periods=len(Y)))
    first, exact = ssm.filter(MODEL, y[:4], method=QUADRATURE), ssm.filter(MODEL, y)
    rest = first.update(y[4:])
    assert rest.method == "PointMass" and rest.status.ok
    pd.testing.assert_frame_equal(
        pd.concat([first.to_frame(), rest.to_frame()]), exact.to_frame(), check_freq=False
    )
    np.testing.assert_allclose(rest.log_likelihood, exact.log_likelihood)
    np.testing.assert_allclose(rest.residuals, exact.residuals[4:])


def test_a_method_fits():
    own, exact = (
        ssm.fit(autoregression, Y, {"variance": ssm.positive(1.0)}, method=m) for m in (QUADRATURE, None)
    )
    np.testing.assert_allclose(own.params["variance"], exact.params["variance"], rtol=1e-4)


def test_a_likelihood_alone_gives_a_fit_and_its_summary():
    build = lambda p: ssm.Model(ssm.Normal(p["mean"], 0), MODEL.dynamics, MODEL.observation)
    fit = ssm.fit(build, Y, {"mean": 0.0}, method=LikelihoodOnly())
    np.testing.assert_allclose(
        [fit.params["mean"], fit.std_errors["mean"]], [np.nanmean(Y), (0.3 / 6) ** 0.5], 1e-5
    )
    assert "LikelihoodOnly" in str(fit.summary())
    with pytest.raises(NotImplementedError, match="LikelihoodOnly does not define `smooth`"):
        fit.smooth()


def test_a_method_refuses_in_its_own_words():
    model = ssm.Model(MODEL.initial, ssm.LinearSDE(-1.0, 1.0), MODEL.observation)
    with pytest.raises(
        ValueError, match=r"PointMass cannot .* it needs LinearDynamics\. Use method=Kalman\(\)"
    ):
        ssm.log_likelihood(model, Y, method=QUADRATURE)


class Wide(ssm.proposals.AbstractProposal):
    """The dynamics, with their noise made larger."""

    factor: float

    def move(self, model, x, piece, noise):
        matrix, offset, variance = model.dynamics.coefficients(piece.t, piece.u, len(x))
        z = self.factor * noise.normal[: len(x)]
        return matrix @ x + offset + variance**0.5 * z, (
            norm.logpdf(z) - norm.logpdf(z, 0, self.factor)
        ).sum()


def test_a_proposal_is_unbiased():
    run = lambda key: ssm.log_likelihood(MODEL, Y, method=ssm.Particle(100, Wide(2.0)), key=key)
    ratios = np.exp(jax.vmap(run)(jax.random.split(jax.random.key(0), 400)) - ssm.log_likelihood(MODEL, Y))
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 20 < 0.1


class Exponential(ssm.families.AbstractFamily):
    """Waiting times with the mean `unit * exp(signal)`."""

    unit: float

    def log_prob(self, y, signal):
        return -signal - jnp.log(self.unit) - y / self.unit * jnp.exp(-signal)


def test_a_family_needs_only_its_density():
    model = ssm.Model(ssm.Normal(0.0, 0.25), MODEL.dynamics, ssm.FamilyObservation(Exponential(2.0), 1.0))
    joint = lambda x: stats.norm.logpdf(x, 0, 0.5) + stats.expon.logpdf(3.0, scale=2 * np.exp(x))
    mode = optimize.minimize_scalar(lambda x: -joint(x)).x
    laplace = joint(mode) + 0.5 * np.log(2 * np.pi / (4 + 1.5 * np.exp(-mode)))
    np.testing.assert_allclose(ssm.log_likelihood(model, [3.0]), laplace, rtol=1e-6)
    np.testing.assert_allclose(
        laplace, np.log(integrate.quad(lambda x: np.exp(joint(x)), -5, 5)[0]), atol=0.01
    )
