"""The interface of a proposal distribution q, from which the particle filter draws each next state.

A proposal returns the draw and the log of its importance weight, p(x_t | x_{t-1}) / q(x_t | x_{t-1}, y).
The public hooks name their `Substep` arguments `piece` and `pieces`.
"""

import abc
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ...._model.initial import AbstractGaussianInitial
from ...._model.model import Model
from ...._model.simulated import SimulatedInitial, has_log_prob
from ...._model.transition import NormalStep
from ...._numerics import draws
from ...._objects import Described
from ...base import Data
from ..substeps import Substep


class Noise(NamedTuple):
    """One particle's randomness for one move. The two are independent, and the compiler drops an unused one."""

    key: PRNGKeyArray
    normal: Float[Array, " k"]  # standard normal; k is at least m, and enough for an SDE's noises


class ProposalTraits(NamedTuple):
    """How the filter must treat a built-in proposal. The defaults suit any proposal of a user's."""

    # Whether the log weight already includes the observation's density, as it must for an exact observation.
    # `move` then adds it where `piece.observes`, and `start` where `piece.dt` is zero.
    weighs_observation: bool = False
    # Whether `start` can draw the initial state when its law is diffuse.
    allows_diffuse_start: bool = False
    # Whether `look_ahead` also applies where the state does not move: at the first row, and at tied times.
    looks_ahead_at_rest: bool = False
    # The share of the resampling probabilities that ignores `look_ahead`. This defensive mixture bounds the weights.
    defensive_share: float = 0.0
    # Whether `move` can take the 2 k normal draws of `linear_noise.forced`, and so do without a covariance matrix.
    takes_forcing: bool = False


class AbstractProposal(Described):
    """How particles move. Subclass it with `move`; the other hooks are optional.

    The hooks are written for one particle `x` (m,). They get a `piece`, one substep of the state, with the
    fields `t`, `dt` and `u` as the dynamics take them; the `y` (p,), `time` and number `step` of the row that
    it leads to; the time `remaining` until then; `observes`, true if the piece ends there; and `plan` and
    `memory`. `noise` has a `key`, and standard `normal` draws, at least (m,).

    >>> class Wide(ssm.proposals.AbstractProposal):  # for x' = x + N(0, 1)
    ...     def move(self, model, x, piece, noise):
    ...         z, log_pdf = 2 * noise.normal, jax.scipy.stats.norm.logpdf
    ...         return x + z, (log_pdf(z) - log_pdf(z, scale=2)).sum()
    """

    @abc.abstractmethod
    def move(self, model: Model, x: Array, piece: Substep, noise: Noise) -> tuple[Array, Array]:
        """The next state, and the log of its density under the dynamics over that under the proposal.

        Called only where `piece.dt` is positive. The filter adds the log density of the observation.
        """

    def obstacle(self, model: Model) -> str | None:
        """Why this proposal cannot serve the model, as a clause such as "it needs ...", or None if it can."""
        return None

    def prepare(self, model: Model, data: Data, pieces: Substep) -> PyTree:
        """Arrays with a row for each of the stacked `pieces`. Each row comes back as `piece.plan`."""
        return None

    def start(self, model: Model, m: int, piece: Substep, noise: Noise) -> tuple[Array, Array]:
        """The initial state (m,) and its log weight, as in `move`. `piece` is the first to come."""
        initial = model.initial
        if isinstance(initial, AbstractGaussianInitial):
            law = initial.law(model.dynamics, m, piece.time, piece.u)
            return NormalStep.of(law.mean, law.cov).at(noise.normal), jnp.zeros_like(piece.t)
        draw = lambda key: initial.draw(key, model.dynamics, m, piece.time, piece.u)
        density = None
        if isinstance(initial, SimulatedInitial) and has_log_prob(initial):
            density = functools.partial(initial.log_prob, t=piece.t)
        return draw_from_simulator(draw, density, noise.key, piece, type(initial).__name__)

    def look_ahead(self, model: Model, x: Array, piece: Substep, pieces: Substep) -> Float[Array, ""] | None:
        """The log of an approximate density of the coming data given `x`, or None for no look-ahead.

        Called before the first piece of a gap. As in the auxiliary particle filter, resampling goes by the
        weights times this density, and the new weights correct for it.
        """
        return None

    @property
    def draws_smoothly(self) -> bool:
        """Whether, for fixed noise and a model that allows it, a move is differentiable in the parameters."""
        return True

    def _traits(self, model: Model) -> ProposalTraits:
        return ProposalTraits()

    def _initial_memory(self, model: Model, x: Array, substep: Substep, substeps: Substep) -> PyTree:
        return None

    def _next_memory(self, model: Model, substep: Substep) -> PyTree:
        return substep.memory


def traits_of(proposal: AbstractProposal, model: Model) -> ProposalTraits:
    return proposal._traits(model)


def initial_memory(
    proposal: AbstractProposal, model: Model, x: Array, substep: Substep, substeps: Substep
) -> PyTree:
    """Arrays that the proposal keeps for a particle as it leaves a row. They come back as `substep.memory`."""
    return proposal._initial_memory(model, x, substep, substeps)


def next_memory(proposal: AbstractProposal, model: Model, substep: Substep) -> PyTree:
    """The particle's memory for the substep after this one."""
    return proposal._next_memory(model, substep)


def draw_from_simulator(
    draw: Callable[[PRNGKeyArray], Array],
    density: Callable[[Array], Array] | None,
    key: PRNGKeyArray,
    substep: Substep,
    name: str,
) -> tuple[Array, Array]:
    """A draw from the model itself, and its log weight of zero.

    A draw that is smooth in the parameters is differentiated directly (the reparameterisation gradient).
    Any other is held fixed, and the log weight gets the derivative of `density` (the score-function gradient).
    """
    if not draws.has_jumps(draw):
        return draw(key), jnp.zeros_like(substep.t)
    if density is not None:
        x = draws.held_fixed(lambda: draw(key))
        return x, draws.gradient_only(density(x))
    why = (
        f"The likelihood has no gradient, since {name}'s sample compares or rounds random numbers, as "
        "discrete draws do. Give it a log_prob, or fit without gradients. If it only clips, write that with "
        "jnp.maximum."
    )
    return draws.without_derivative(lambda: draw(key), why), jnp.zeros_like(substep.t)
