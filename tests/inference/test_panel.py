import jax
import numpy as np
import pandas as pd
import pytest

import jaxssm as ssm

RNG = np.random.default_rng(0)
TIMES = [np.cumsum(RNG.uniform(0.3, 2.0, size)) for size in (9, 5, 12)]
SERIES = [RNG.normal(size=len(times)) for times in TIMES]
STARTS = [{"start": 1.0}, {"start": -2.0}, {"start": 0}]
TIMED = ssm.Panel(SERIES, times=TIMES, t0=[0.0, -1.0, 0.0], constants=STARTS)
PARAMS = {"rate": ssm.positive(0.7), "noise": ssm.positive(0.5)}


def diffusion(p):
    dynamics = ssm.SDE(lambda x, t, u: -p["rate"] * x, 1.0, dt=0.5)
    return ssm.Model(ssm.Normal(1.0 * p["start"], 0), dynamics, ssm.LinearObservation(1.0, p["noise"]))


def walk(p):
    return ssm.Model(ssm.Diffuse(0.0), ssm.LinearDynamics(1.0, p["q"]), ssm.LinearObservation(1.0, 0.0))


def test_series_with_their_own_starts_and_times_add_up():
    joint = ssm.objective(diffusion, TIMED, PARAMS)
    total = 0.0
    for y, times, t0, start in zip(SERIES, TIMES, TIMED.t0, STARTS, strict=True):
        mean, variance = start["start"], 0.0
        for value, gap in zip(y, np.diff(times, prepend=t0), strict=True):
            decay = np.exp(-0.7 * gap)
            mean, variance = decay * mean, decay**2 * variance + (1 - decay**2) / 1.4
            total -= 0.5 * (np.log(2 * np.pi * (variance + 0.5)) + (value - mean) ** 2 / (variance + 0.5))
            mean, variance = (
                (0.5 * mean + variance * value) / (variance + 0.5),
                0.5 * variance / (variance + 0.5),
            )
    assert joint(joint.start) == pytest.approx(total, abs=0.02)  # the error of Runge-Kutta steps of 0.5


def test_padding_changes_no_particle_estimate():
    method, key = ssm.Particle(4000), jax.random.key(0)
    joint = ssm.objective(diffusion, TIMED, PARAMS, method=method, key=key)
    total = 0.0
    for y, times, t0, start in zip(SERIES, TIMES, TIMED.t0, STARTS, strict=True):
        mean, variance = start["start"], 0.0
        for value, gap in zip(y, np.diff(times, prepend=t0), strict=True):
            for dt in [gap / np.ceil(gap / 0.5)] * int(np.ceil(gap / 0.5)):
                mean, variance = (1 - 0.7 * dt) * mean, (1 - 0.7 * dt) ** 2 * variance + dt
            total -= 0.5 * (np.log(2 * np.pi * (variance + 0.5)) + (value - mean) ** 2 / (variance + 0.5))
            mean, variance = (
                (0.5 * mean + variance * value) / (variance + 0.5),
                0.5 * variance / (variance + 0.5),
            )
    assert joint(joint.start) == pytest.approx(total, abs=4 * np.sqrt(26 * 2 / 4000))


def test_a_pooled_variance_has_its_closed_form():
    fit = ssm.fit(walk, ssm.Panel(SERIES), {"q": ssm.positive(1.0)})
    changes = np.concatenate([np.diff(y) for y in SERIES])
    pooled = np.mean(changes**2)
    assert fit.params["q"] == pytest.approx(pooled, rel=1e-5)
    assert fit.std_errors["q"] == pytest.approx(pooled * np.sqrt(2 / len(changes)), rel=1e-4)
    assert (fit.n_observations, fit.n_params) == (26, 4)
    assert "Kalman" in str(fit.summary())

    second = fit.series(1)
    expected = -0.5 * (5 * np.log(2 * np.pi) + 4 * np.log(pooled) + np.sum(np.diff(SERIES[1]) ** 2) / pooled)
    assert second.log_likelihood == pytest.approx(expected, abs=1e-4)
    assert second.std_errors == fit.std_errors
    np.testing.assert_allclose(second.filter().mean[:, 0], SERIES[1])
    with pytest.raises(TypeError, match=r"series\(i\)"):
        fit.smooth()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ssm.Panel(np.zeros((2, 5))), "list of series"),
        (lambda: ssm.Panel([1.0, 2.0]), "one or more series"),
        (lambda: ssm.Panel(SERIES, times=TIMES[:2]), "each of 3 series"),
        (lambda: ssm.Panel(SERIES[:2], constants=[{"a": 1}, {"b": 1}]), "same names"),
        (lambda: ssm.Panel(SERIES[:1], constants=[{"a": np.nan}]), "finite"),
        (lambda: ssm.fit(diffusion, TIMED, PARAMS, times=TIMES[0]), "its own `times`"),
        (lambda: ssm.fit(diffusion, TIMED, PARAMS | {"start": 0.0}), "also free"),
        (lambda: ssm.fit(walk, ssm.Panel([[1.0], [np.inf]]), {"q": 1.0}), "series 1"),
        (lambda: ssm.fit(walk, ssm.Panel([[1.0], [[1.0, 2.0]]]), {"q": 1.0}), "series 1"),
        (
            lambda: ssm.fit(
                walk, ssm.Panel([pd.DataFrame([[1, 2]], columns=list(c)) for c in ("ab", "ba")]), {"q": 1.0}
            ),
            "must be",
        ),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_log_likelihood_takes_a_panel():
    whole = lambda q, panel: ssm.log_likelihood(walk({"q": q}), panel)
    apart = lambda q: sum(ssm.log_likelihood(walk({"q": q}), y) for y in SERIES)
    found = jax.value_and_grad(whole)(0.7, ssm.Panel([*SERIES, [np.nan]]))
    np.testing.assert_allclose(found, jax.value_and_grad(apart)(0.7))
    joint = ssm.objective(diffusion, TIMED, PARAMS)
    total, status = ssm.log_likelihood(diffusion, TIMED, params={"rate": 0.7, "noise": 0.5}, with_status=True)
    assert total == pytest.approx(joint(joint.start)) and status.ok and status.series is None
    with pytest.raises(TypeError, match="`constants`"):
        ssm.log_likelihood(walk({"q": 1.0}), TIMED)


def test_a_panel_pools_its_residuals_and_simulates_from_smoothed_starts():
    fit = ssm.fit(walk, ssm.Panel(SERIES), {"q": ssm.positive(1.0)})
    changes = np.concatenate([np.diff(y) for y in SERIES]) / np.sqrt(fit.params["q"])
    np.testing.assert_allclose(fit.residuals().dropna()["y"], changes)
    firsts = fit.simulate(n=2, key=jax.random.key(0)).observations[1, :, 0, 0]
    np.testing.assert_allclose(firsts, [y[0] for y in SERIES])
    assert fit.new_series([1.0, 4.0]).forecast(1).mean[0, 0] == pytest.approx(4.0)
