"""A request far past memory is refused before anything is allocated or compiled."""

import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
from jax._src import compiler

import jaxssm as ssm
from jaxssm._jax import devices
from jaxssm._numerics import memory

KEY, SHORT, LONG = jax.random.key(0), np.ones(10), np.ones(100_000)
START, WALK, SEEN = ssm.Normal(0.0, 1.0), ssm.LinearDynamics(1.0, 0.5), ssm.LinearObservation(1.0, 2.0)
LEVEL = ssm.Model(START, WALK, SEEN)
COUNTS = ssm.Model(START, WALK, ssm.FamilyObservation(ssm.families.Poisson(), 1.0))
FEEDBACK = ssm.Model(ssm.Normal(0.0, 0), ssm.FeedbackDynamics(lambda x, y, t, u: y / 2), SEEN)


def wide(m, dynamics=WALK, start=START):
    return ssm.Model(start, dynamics, ssm.LinearObservation(np.ones(m), 1.0))


def decay(dt, **options):
    return ssm.SDE(lambda x, t, u: -x, 1.0, dt=dt, **options)


@pytest.fixture(autouse=True)
def _sixteen_gigabytes(monkeypatch):
    monkeypatch.setattr(devices, "total_memory", lambda host: 16 * 10**9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: ssm.smooth(LEVEL, LONG, method=ssm.Particle(10**7), key=KEY),
            "10,000,000 particles and 100,000 steps would need about 40,001 GB.*fewer particles",
        ),
        (lambda: ssm.log_likelihood(LEVEL, SHORT, method=ssm.Particle(10**13), key=KEY), "fewer particles"),
        (lambda: ssm.filter(LEVEL, SHORT, method=ssm.Particle(99, replicates=10**9), key=KEY), "replicates"),
        (lambda: ssm.filter(wide(1, decay(1e-9)), SHORT), "dt=1e-09 cuts a span of 9 .* 1,152 GB.*larger dt"),
        (lambda: ssm.simulate(wide(1, decay(1e-300)), 10, key=KEY), "larger dt"),
        (lambda: ssm.smooth(wide(100, decay(1e-4)), SHORT), "steps of dt and 100 states.*larger dt"),
        (lambda: decay(1.0, max_steps=10**9), "max_steps=1,000,000,000 .* 128 GB"),
        (lambda: ssm.sample_states(LEVEL, SHORT, 10**10, key=KEY), "10,000,000,000 paths.* 2,400 GB.*`n`"),
        (lambda: ssm.sample_states(FEEDBACK, SHORT, 10**10, key=KEY), "paths.* 800 GB"),
        (lambda: ssm.forecast(LEVEL, SHORT, 10**12), "Forecasting.*`steps`"),
        (lambda: ssm.forecast(wide(100), SHORT, 10**7), "10,000,000 steps of 100 states.* 801 GB"),
        (lambda: ssm.forecast(wide(1000), SHORT, 10**4), "10,000 steps of 1,000 states.* 80 GB"),
        (lambda: ssm.forecast(COUNTS, SHORT, 10**5), "by 10,000 draws.* 24 GB"),
        (lambda: ssm.forecast(FEEDBACK, SHORT, 10**5), "by 10,000 draws"),
        (lambda: ssm.simulate(LEVEL, np.int64(10**18), key=KEY), "Simulating.*`steps`"),
        (lambda: ssm.simulate(wide(10**5), key=KEY, times=LONG.cumsum()), "Simulating.* 80 GB"),
        (lambda: ssm.log_likelihood(COUNTS, SHORT, method=ssm.Laplace(10**9), key=KEY), "240 GB.*`draws`"),
        (
            lambda: ssm.filter(wide(1000), LONG),
            "Filtering 100,000 steps of 1,000 states.* 1,600 GB.*`update`",
        ),
        (lambda: ssm.smooth(wide(1000), LONG), "Smoothing.* 2,400 GB"),
        (lambda: ssm.smooth(wide(1000, start=ssm.Diffuse()), LONG), "Smoothing.* 1,600 GB"),
        (lambda: ssm.log_likelihood(wide(10**5), SHORT), "A step of 100,000 states.* 320 GB"),
        (lambda: ssm.models.Structural(seasonal=525_600), "`harmonics`"),
        (lambda: ssm.models.SARIMAX((1, 0, 0), (0, 1, 1, 525_600)), "1,051,201 states.*Lower the orders"),
        (lambda: ssm.sample(ssm.models.Structural(), SHORT, key=KEY, chains=10**7), "`chains`"),
    ],
)
def test_it_is_refused_at_once_with_its_size(call, message, monkeypatch):
    def compile_(*args, **keywords):
        # Eager operations on keys are compiled too, and are small.
        assert len(str(args[1])) < 20_000
        return plain(*args, **keywords)

    plain = compiler.compile_or_get_cached
    monkeypatch.setattr(compiler, "compile_or_get_cached", compile_)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message) as caught:
            call()
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()
    assert " GB of memory, and this machine has 16 GB. " in str(caught.value)


def test_a_calendar_with_a_long_gap():
    seconds = pd.to_datetime(np.r_[np.arange(9999), 900_000], unit="s")
    with pytest.MonkeyPatch.context() as patch, pytest.raises(ValueError, match=r"900,001 steps.* 0.13 GB"):
        patch.setattr(devices, "total_memory", lambda host: 10**8)
        ssm.filter(LEVEL, pd.Series(1.0, seconds))
    with pytest.raises(ValueError, match="jumps 899,998 steps"):
        ssm.filter(LEVEL, pd.Series(1.0, seconds[[0, 1, 2, -1]]))


def test_steps_cannot_outrun_their_inputs():
    with pytest.raises(ValueError, match="`steps` is 1,000,000,000,000, but `future_inputs` has 10 rows"):
        ssm.forecast(LEVEL, SHORT, 10**12, inputs=SHORT, future_inputs=SHORT)


def test_the_likelihood_of_a_series_too_long_to_filter_is_not_refused():
    assert jax.eval_shape(lambda y: ssm.log_likelihood(wide(200), y), LONG).shape == ()


def test_the_machine_knows_its_memory(monkeypatch):
    monkeypatch.undo()
    memory.check_memory(10**8, "A little", "")
    with pytest.raises(ValueError, match="A petabyte would need about 1,000,000 GB"):
        memory.check_memory(10**15, "A petabyte", "")
