"""The bootstrap filter: the proposal is the transition density, so the weight is the observation's density.

    x_t ~ p(. | x_{t-1}),    incremental weight f(y_t | x_t)

Gordon, Salmond and Smith (1993), Novel approach to nonlinear/non-Gaussian Bayesian state estimation, IEE
Proceedings F 140, 107-113. doi:10.1049/ip-f-2.1993.0015
"""

import jax.numpy as jnp
from jaxtyping import Array

from ...._model.model import Model
from ...._model.sde import forced_step, forcing_size
from ...._model.transition import has_density, has_normal_steps, log_transition, normal_step
from ..substeps import Substep
from .base import AbstractProposal, Noise, ProposalTraits, draw_from_simulator


class Bootstrap(AbstractProposal):
    """The bootstrap filter, which moves by the dynamics alone. It serves any model whose observations have a density.

    >>> method = ssm.Particle(1000, ssm.proposals.Bootstrap())
    """

    def _traits(self, model: Model) -> ProposalTraits:
        return ProposalTraits(takes_forcing=True)

    def move(self, model: Model, x: Array, piece: Substep, noise: Noise) -> tuple[Array, Array]:
        dynamics, when = model.dynamics, (piece.t, piece.dt, piece.u)
        if len(x) < (count := forcing_size(dynamics, x, piece.t, piece.u)) <= len(noise.normal):
            return forced_step(dynamics, x, *when, noise.normal[:count]), jnp.zeros_like(piece.t)
        if has_normal_steps(dynamics):
            return normal_step(dynamics, x, *when).at(noise.normal), jnp.zeros_like(piece.t)
        draw = lambda key: dynamics.draw(key, x, *when).astype(x.dtype)
        density = (lambda new: log_transition(dynamics, new, x, *when)[0]) if has_density(dynamics) else None
        return draw_from_simulator(draw, density, noise.key, piece, type(dynamics).__name__)
