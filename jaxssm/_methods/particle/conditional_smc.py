"""Conditional SMC with ancestor sampling: the update of the states in particle Gibbs (PGAS).

A bootstrap filter runs with particle 0 held to the reference path x*, and a new path is traced back from one
final particle, drawn by weight. This leaves p(x_1:T | y_1:T) invariant. At each resampling, ancestor sampling
redraws the reference particle's ancestor with

    P(A_t = i) proportional to W_{t-1}^i p(x*_t | x_{t-1}^i),

which lets the new path differ from the reference even early in the series. Where part of the state has no
noise, only the reference's own ancestor has positive density, and this is plain conditional SMC.

Andrieu, Doucet and Holenstein (2010), Particle Markov chain Monte Carlo methods, Journal of the Royal
Statistical Society B 72, 269-342. doi:10.1111/j.1467-9868.2009.00736.x
Lindsten, Jordan and Schön (2014), Particle Gibbs with ancestor sampling, Journal of Machine Learning Research
15, 2145-2184.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..._model.model import Model
from ..._model.simulated import SimulatedInitial, has_log_prob
from ..._model.transition import has_density, log_transition
from ..._numerics.status import Status
from ..base import Data
from .method import Particle, smc_for
from .proposals.base import AbstractProposal, Noise
from .proposals.bootstrap import Bootstrap
from .score import ScoreInput
from .smc import SMC
from .state import SMCSettings
from .substeps import Substep, reset_accumulators
from .weights import WeightedParticles


def obstacle(method: Particle, model: Model) -> str | None:
    """Why conditional SMC cannot run with this filter and model, as a clause, or None if it can."""
    if not has_density(model.dynamics):
        return "it needs the density of a transition: a `log_prob`, or an SDE without Milstein's scheme"
    if isinstance(model.initial, SimulatedInitial) and not has_log_prob(model.initial):
        return "it needs the `log_prob` of SimulatedInitial"
    if not isinstance(method.proposal, Bootstrap):
        return f"it needs noisy observations and the Bootstrap proposal, not {type(method.proposal).__name__}"
    if method.jitter is not None:
        return "jitter would change the model"
    return "it needs at least two particles" if method.n < 2 else None


class ConditionalSMC(SMC):
    """Particle 0 follows `reference` if `conditioned`. Each gap must be one substep, and the first must be zero."""

    def __init__(self, settings: SMCSettings, model: Model, data: Data, reference: Array, conditioned: Array):
        # Only under multinomial resampling are the other ancestors independent of the reference's.
        super().__init__(settings._replace(resampling="multinomial", score="draws"), model, data)
        self.reference, self.conditioned = reference, conditioned

    def _with_reference(
        self, particles: WeightedParticles, x: Array, log_weight: Array | float
    ) -> WeightedParticles:
        first = (self._indices == 0) & self.conditioned
        return particles._replace(
            x=jnp.where(first[:, None], x, particles.x),
            log_weights=jnp.where(first, log_weight, particles.log_weights),
        )

    def _draw_initial(self, proposal: AbstractProposal) -> WeightedParticles:
        particles = super()._draw_initial(proposal)
        return self._with_reference(particles, self.reference[0], -math.log(self.settings.n))

    def _move(
        self,
        proposal: AbstractProposal,
        particles: WeightedParticles,
        memory: PyTree[Array],
        substep: Substep,
        probe: ScoreInput | None,
    ) -> tuple[WeightedParticles, PyTree[Array]]:
        moved, memory = super()._move(proposal, particles, memory, substep, probe)
        return self._with_reference(moved, self.reference[substep.index], particles.log_weights[0]), memory

    def _noise(self, keys: PRNGKeyArray, substep: Substep, m: int, forcing: bool = False) -> Noise:
        return super()._noise(
            keys, substep, m
        )  # so that a path lies on the support of its density, to rounding

    def _resample(
        self, particles: WeightedParticles, substep: Substep, observed: Array, fresh: bool
    ) -> tuple[WeightedParticles, Array, Array, Array]:
        offspring, ancestors, *flags = super()._resample(particles, substep, observed, fresh)
        redraw = flags[0] & (substep.dt > 0)
        own = lax.cond(redraw, self._sample_ancestor, lambda *_: jnp.int32(0), particles, substep)
        ancestors = jnp.where((self._indices == 0) & self.conditioned, own, ancestors)
        return (
            self._with_reference(offspring, particles.x[own], offspring.log_weights[0]),
            ancestors,
            flags[0],
            flags[1],
        )

    def _sample_ancestor(self, particles: WeightedParticles, substep: Substep) -> Array:
        dynamics, when = self.model.dynamics, (substep.t, substep.dt, substep.u)
        to_reference = lambda x: log_transition(dynamics, self.reference[substep.index], x, *when)
        density, dimension = jax.vmap(to_reference)(reset_accumulators(self.model, particles.x, substep))
        comparable = (dimension == dimension[0]) & (density < jnp.inf)
        logits = jnp.where(comparable, particles.log_weights + density, -jnp.inf)
        # There is no swarm here, so the keys that would perturb it are unused.
        return jax.random.categorical(self.keys.perturb[substep.index], logits).astype(jnp.int32)


def renew_path(method: Particle, model: Model, data: Data, path: Array, held: Array) -> tuple[Array, Status]:
    """One conditional SMC update of `path` (T, m). Unless `held`, it ignores `path`, to start a chain."""
    smc = ConditionalSMC(smc_for(method, model, data).settings, model, data, path, held)
    end, _, (x, ancestors) = smc.run(keep=lambda view: (view.particles.x, view.ancestors), genealogy=True)
    last = jax.random.categorical(smc.keys.paths, end.particles.log_weights).astype(jnp.int32)
    step_back = lambda chosen, row: (row[1][chosen], row[0][chosen])
    return lax.scan(step_back, last, (x, ancestors), reverse=True)[1], end.outcome[1]
