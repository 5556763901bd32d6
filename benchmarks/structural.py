"""The two linear models that several scripts time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxssm as ssm


class Structural(NamedTuple):
    """A local linear trend, with a dummy seasonal if it has more than two states."""

    states: int
    variances: np.ndarray  # of the noise, the level, the slope and any seasonal

    def matrices(self):
        m = self.states
        transition, design = np.zeros((m, m)), np.zeros((1, m))
        transition[0, :2] = transition[1, 1] = design[0, 0] = 1
        if m > 2:
            transition[2, 2:], transition[range(3, m), range(2, m - 1)], design[0, 2] = -1, 1, 1
        return transition, design

    def state_variances(self, v):
        return jnp.pad(v[1:], (0, self.states + 1 - len(v)))

    def build(self, v, diffuse=True):
        (transition, design), mean = self.matrices(), np.zeros(self.states)
        initial = ssm.Diffuse(mean) if diffuse else ssm.Normal(mean, 100.0)
        dynamics = ssm.LinearDynamics(transition, self.state_variances(v))
        return ssm.Model(initial, dynamics, ssm.LinearObservation(design, v[0]))

    def simulate(self, steps):
        return ssm.simulate(
            self.build(self.variances, diffuse=False), steps, key=jax.random.key(0)
        ).observations


TREND = Structural(2, np.array([1.0, 0.5, 0.01]))
SEASONAL = Structural(13, np.array([1.0, 0.5, 0.01, 0.1]))
