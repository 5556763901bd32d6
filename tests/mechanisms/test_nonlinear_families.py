"""The EKF and UKF on observations from a family, against an ODE solver and a filter on a grid."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxssm as ssm
from jaxssm._methods.gaussian.fast import known_path
from jaxssm._verbs import compiled, prepare
from jaxssm.families import Censored, NegativeBinomial, Normal, Poisson, ZeroInflated

KEY = jax.random.key(0)
TIMES = np.arange(8.0)
OUTBREAK = np.array([[0, 5, 6, np.nan, 11, 9, 20, 21], [10, 9, 25, 30, np.nan, 66, 80, 130]]).T


def outbreak(p):
    def drift(x, t, u):
        new = p["contact"] * x["S"] * x["I"] / 1000
        return {"S": -new, "I": new - 0.2 * x["I"], "C": new}

    signal = lambda x, t, u: [jnp.log(p["reported"] * x["C"]), x["I"]]
    return ssm.Model(
        ssm.Normal({"S": 990.0, "I": 10.0, "C": 0.0}, 0),
        ssm.SDE(drift, dt=0.125, accumulators=["C"]),
        ssm.FamilyObservation([NegativeBinomial(20.0), Normal(1.0, 0.1)], signal=signal),
    )


def outbreak_by_scipy(contact, reported):
    rates = lambda t, x: [-contact * x[0] * x[1] / 1000, (contact * x[0] / 1000 - 0.2) * x[1]]
    susceptible, ill = integrate.solve_ivp(rates, (0, 7), [990, 10], t_eval=TIMES, rtol=1e-12, atol=1e-12).y
    cases = stats.nbinom.logpmf(OUTBREAK[:, 0], 20, 20 / (20 - reported * np.diff(susceptible, prepend=990)))
    return np.nansum([cases, stats.norm.logpdf(OUTBREAK[:, 1], ill, np.hypot(1, 0.1 * ill))])


def test_an_ode_has_its_exact_likelihood_and_gradient_even_from_a_mean_of_zero():
    log_likelihood = lambda p: ssm.log_likelihood(outbreak(p), OUTBREAK, times=TIMES)
    value, gradient = jax.jit(jax.value_and_grad(log_likelihood))({"contact": 0.6, "reported": 0.5})
    assert value == pytest.approx(outbreak_by_scipy(0.6, 0.5), abs=1e-5)
    at = np.array([0.6, 0.5])
    for name, step in zip(("contact", "reported"), 1e-5 * np.eye(2), strict=True):
        difference = outbreak_by_scipy(*(at + step)) - outbreak_by_scipy(*(at - step))
        assert gradient[name] == pytest.approx(difference / 2e-5, rel=1e-4)


def growth(x, t, u):
    return x + 0.3 * (1 - jnp.exp(x - 2))


def log_mean(x, t, u):
    return x + 0.05 * x**2


COUNTS = np.array([3, 7, np.nan, 0, 9, 12, 6, 10, 15, 8.0])
POPULATION = ssm.Model(
    ssm.Normal(1.5, 0.1),
    ssm.NonlinearDynamics(growth, 0.03),
    ssm.FamilyObservation(ZeroInflated(Poisson(), 0.1), signal=log_mean),
)


def on_a_grid():
    """The log-likelihood, the filtered and smoothed masses, the states, and the expected count at each."""
    x = np.linspace(-1, 4, 501)
    move = stats.norm.pdf(x[:, None], x + 0.3 * (1 - np.exp(x - 2)), 0.03**0.5) * (x[1] - x[0])
    rate, total, filtered = np.exp(x + 0.05 * x**2), 0.0, []
    masses = stats.norm.pdf(x, 1.5, 0.1**0.5) * (x[1] - x[0])
    for y in COUNTS:
        masses = masses * (1 if np.isnan(y) else 0.9 * stats.poisson.pmf(y, rate) + 0.1 * (y == 0))
        total += np.log(masses.sum())
        filtered.append(masses / masses.sum())
        masses = move @ filtered[-1]
    smoothed = [filtered[-1]]
    for each in filtered[-2::-1]:
        smoothed.insert(0, each * (move.T @ (smoothed[0] / (move @ each + 1e-300))))
    return total, np.array(filtered), np.array(smoothed), masses, x, 0.9 * rate


def test_the_default_filter_and_its_forecast_are_close_to_a_grid():
    total, filtered, _, ahead, x, expected = on_a_grid()
    result = pickle.loads(pickle.dumps(ssm.filter(POPULATION, COUNTS, key=KEY)))
    assert result.method == "EKF" and result.status.ok
    assert result.log_likelihood == pytest.approx(total, abs=0.1)
    assert (abs(result.mean[:, 0] - filtered @ x) < 0.2 * result.std[:, 0]).all()
    np.testing.assert_array_equal(np.isnan(result.residuals[:, 0]), np.isnan(COUNTS))
    forecast = result.forecast(1)
    assert abs(forecast.mean[0, 0] - ahead @ expected) < 0.1 * forecast.std[0, 0]
    assert forecast.draws.std() == pytest.approx(float(forecast.std[0, 0]), rel=0.05)


def test_the_unscented_smoother_is_close_to_a_grid():
    total, _, smoothed, _, x, expected = on_a_grid()
    result = ssm.smooth(POPULATION, COUNTS, method=ssm.UKF())
    assert result.log_likelihood == pytest.approx(total, abs=0.1)
    assert (abs(result.mean[:, 0] - smoothed @ x) < 0.2 * result.std[:, 0]).all()
    assert (abs(result.fitted.mean[:, 0] - smoothed @ expected) < 0.2 * result.fitted.std[:, 0]).all()


def test_a_sharp_limit_within_a_wide_prior_is_integrated_accurately():
    def log_likelihood(mean):
        observation = ssm.FamilyObservation(Censored(Normal(0.01), lower=0.7), 1.0)
        return ssm.log_likelihood(
            ssm.Model(ssm.Normal(mean, 1.0), ssm.LinearDynamics(1.0, 1.0), observation), [0.0]
        )

    value, slope = jax.jit(jax.value_and_grad(log_likelihood))(0.0)
    law = stats.norm(0, np.hypot(1, 0.01))
    np.testing.assert_allclose([value, slope], [law.logcdf(0.7), -law.pdf(0.7) / law.cdf(0.7)], rtol=1e-5)


def test_the_hiv_model_censors_loads_below_the_limit():
    params = {
        "supply": 36,
        "death": 0.1,
        "burst": 20,
        "infected_death": 0.5,
        "clearance": 3,
        "infection": [0.0],
    }
    params |= {
        "initial": [360, 100, 400],
        "state_variance": np.zeros(3),
        "cd4_variance": 400,
        "viral_variance": 0.04,
    }
    times, y = np.array([0.0, 2, 7]), np.array([[470, 2.7], [390, np.log10(50)], [350, -5]])
    infected = 100 * np.exp(-0.5 * times)
    load = stats.norm(np.log10(4 * infected), 0.2)
    expected = (
        stats.norm.logpdf(y[:, 0], 360 + infected, 20).sum() + load.logpdf(2.7)[0] + load.logcdf(2)[1:].sum()
    )
    model = ssm.models.HIV(viral_noise="log10")(params)
    assert ssm.log_likelihood(model, y, times=times) == pytest.approx(expected, abs=1e-5)


def squared(p):
    """The sign of the state is unknown, which no normal law can express."""
    observation = ssm.FamilyObservation(Poisson(), signal=lambda x, t, u: p["level"] + x**2 / 2)
    return ssm.Model(ssm.Normal(0.1, 1.0), ssm.LinearDynamics(0.8, 0.4), observation)


def mild(p):
    observation = ssm.FamilyObservation(Poisson(), signal=lambda x, t, u: p["level"] + log_mean(x, t, u))
    return ssm.Model(POPULATION.initial, POPULATION.dynamics, observation)


@pytest.mark.slow
@pytest.mark.parametrize(("build", "verdict"), [(mild, "small"), (squared, "large")])
def test_the_check_tells_a_good_approximation_from_a_poor_one(build, verdict):
    y = ssm.simulate(build({"level": 1.0}), 40, key=KEY).observations
    assert ssm.fit(build, y, {"level": 1.0}).check(key=KEY).approximation.verdict == verdict


@pytest.mark.slow
def test_nuts_is_the_default_and_what_needs_particles_still_gets_them():
    y, params = ssm.simulate(mild({"level": 1.0}), 20, key=KEY).observations, {"level": 1.0}
    fit, posterior = (
        ssm.fit(mild, y, params, key=KEY),
        ssm.sample(mild, y, params, key=KEY, chains=2, warmup=200),
    )
    assert isinstance(fit.method, ssm.EKF) and "NUTS" in repr(posterior)
    assert np.std(posterior.params["level"]) == pytest.approx(fit.std_errors["level"], rel=0.15)
    assert isinstance(ssm.fit(mild, y, params, optimizer=ssm.optimizers.IF2(), key=KEY).method, ssm.Particle)


@pytest.mark.parametrize(
    "proposal", [ssm.proposals.Guided(), pytest.param(ssm.proposals.ResidualBridge(), marks=pytest.mark.slow)]
)
def test_guided_particles_serve_censored_normal_families(proposal):
    families = [Censored(Normal(0.02, 0.05), lower=1.0), Normal(0.5)]
    seen = ssm.FamilyObservation(families, signal=lambda x, t, u: [jnp.exp(x[0]), x[0]])
    walk = ssm.SDE(lambda x, t, u: 0 * x, 0.2, dt=0.5, scheme="euler")
    model, y = ssm.Model(ssm.Normal(0.3, 0.2), walk, seen), np.array([[1.5, 0.2], [0.0, np.nan], [1.3, 0.9]])
    x, total = np.linspace(-3, 3, 1501), 0.0
    assay, move = stats.norm(np.exp(x), np.hypot(0.02, 0.05 * np.exp(x))), stats.norm(0, 0.2**0.5)
    masses = move.pdf(x - 0.3) * (x[1] - x[0])
    for load, other in y:
        masses *= assay.pdf(load) if load > 1 else assay.cdf(1)
        masses *= 1 if np.isnan(other) else stats.norm.pdf(other, x, 0.5)
        total, masses = (
            total + np.log(masses.sum()),
            move.pdf(x[:, None] - x) @ masses / masses.sum() * (x[1] - x[0]),
        )
    run = lambda key: ssm.log_likelihood(model, y, method=ssm.Particle(500, proposal), key=key)
    ratios = np.exp(jax.lax.map(run, jax.random.split(KEY, 100)) - total)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 10


def test_particles_with_a_mean_of_zero_leave_the_gradient_finite():
    def total(rate):
        seen = ssm.FamilyObservation(Poisson(), signal=lambda x, t, u: jnp.log(rate * x))
        start = ssm.SimulatedInitial(lambda key: ssm.random.poisson(key, 1.0))
        model = ssm.Model(start, ssm.SimulatedDynamics(lambda key, x, t, dt, u: x), seen)
        return ssm.log_likelihood(model, [0.0], method=ssm.Particle(10_000), key=KEY)

    # The probability of no report is exp(exp(-rate) - 1). Each particle's score has a standard deviation below one.
    assert jax.jit(jax.grad(total))(0.5) == pytest.approx(-np.exp(-0.5), abs=4 / 100)


@pytest.mark.parametrize("solver", ["rk4", pytest.param("euler", marks=pytest.mark.slow)])
def test_an_ode_from_a_known_start_has_the_likelihood_of_the_plain_filter(solver, monkeypatch):
    times, doses = np.array([0.0, 0.7, 0.7, 2.0, 3.5, 4.0]), np.array([5.0, 0, 3, 0, 0, 0])
    y = np.array([[0, 4.0], [2, np.nan], [np.nan] * 2, [5, 0.5], [3, 2.5], [np.nan] * 2])

    def value(p):
        drift = lambda x, t, u: jnp.array([-p[0] * x[0] ** 1.2, p[0] * x[0] * (1 + 0.1 * t)])
        dynamics = ssm.SDE(
            drift, dt=0.25, solver=solver, accumulators=[1], jump=lambda x, t, u: x.at[0].add(u)
        )
        families = [ssm.families.Poisson(), ssm.families.Censored(ssm.families.Normal(p[1], 0.1), lower=0.5)]
        observation = ssm.FamilyObservation(families, signal=lambda x, t, u: jnp.array([jnp.log(x[1]), x[0]]))
        model = ssm.Model(ssm.Normal(jnp.array([p[2], 0]), 0), dynamics, observation)
        problem = prepare(model, y, times=times, inputs=doses)
        return compiled.evaluate(problem.method, model, problem.data)

    used, fast = [], known_path.log_likelihood
    monkeypatch.setattr(known_path, "log_likelihood", lambda *args: used.append(1) or fast(*args))
    points, results = [np.array([0.5, 0.8, 0.2]), np.array([0.5, 0.8, -9.0])], []
    for _ in range(2):
        both = jax.jit(jax.value_and_grad(lambda p: value(p), has_aux=True))
        results.append(jax.tree.leaves([both(point) for point in points]))
        monkeypatch.setattr(known_path, "suits", lambda model: False)
    assert used == [1] and np.isfinite(results[0][0]) and results[0][4] == -np.inf
    for own, plain in zip(*results, strict=True):
        np.testing.assert_allclose(own, plain, rtol=1e-9)
