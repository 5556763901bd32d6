import jax
import numpy as np
import pandas as pd
import pytest

import jaxssm as ssm

HERD = ssm.models.ChronicWasting([40, 5, 0], additions=10)
RATES = {"transmission": 0.03, "mortality": 0.2}


def test_drift_and_noise_are_the_moments_of_the_five_events():
    changes = np.array([[1, 0, 0], [-1, 1, 0], [0, -1, 1], [-1, 0, 0], [0, -1, 0]])
    x, t, dynamics = np.array([30.0, 8.0, 3.0]), np.array(0.0), HERD(RATES).dynamics
    for u, (additions, natural) in ((None, (10, 0.15)), (np.array([4.0, 0.3]), (4, 0.3))):
        rates = np.array([additions, 0.03 * 30 * 8, 0.2 * 8, natural * 30, natural * 8])
        np.testing.assert_allclose(dynamics.drift_at(x, t, u), rates @ changes)
        np.testing.assert_allclose(dynamics.cov_at(x, t, u), changes.T * rates @ changes)


def test_herds_take_their_starts_from_a_panel_and_their_rates_from_named_inputs():
    """With one Euler step, the deaths are normal with the mean and variance mortality * I * dt."""
    inputs = pd.DataFrame({"natural_mortality": [0.1], "additions": [3.0]})
    starts = [{"start": [40.0, 5.0, 0.0]}, {"start": [20.0, 10.0, 2.0]}]
    panel = ssm.Panel([[0.7], [3.1]], times=[[0.5]] * 2, t0=[0.0] * 2, inputs=[inputs] * 2, constants=starts)
    herd = ssm.models.ChronicWasting([1, 1, 0], dt=0.5, scheme="euler")
    method = ssm.Particle(4, ssm.proposals.Pedersen())
    density = ssm.objective(herd, panel, RATES, method=method, key=jax.random.key(0))
    expected, deaths = np.array([0.5, 1.0]), np.array([0.7, 1.1])
    assert density(density.start) == pytest.approx(
        -0.5 * np.sum(np.log(2 * np.pi * expected) + (deaths - expected) ** 2 / expected)
    )
    assert density._target.build._columns == (1, 0)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="none negative"):
        ssm.models.ChronicWasting([40, -5, 0])
    with pytest.raises(ValueError, match="additions"):
        ssm.fit(HERD, [1.0, 2.0], inputs=[1.0, 2.0])
