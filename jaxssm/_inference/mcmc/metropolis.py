"""Random-walk Metropolis, adaptive Metropolis, and particle marginal Metropolis-Hastings (PMMH).

The proposal z* ~ N(z, C) is accepted with probability min(1, p(z*) / p(z)). Adaptive Metropolis takes

    C = (2.38² / d) (w C₀ + S) / (w + n),

where S is the centred sum of squares of the chain's n draws so far, and C₀ an earlier estimate with the weight w.

With an unbiased estimate of the likelihood in p, the chain is pseudo-marginal, and still has the exact posterior
as its limit. For that, each proposal gets new random numbers, and the current point keeps its estimate. With a
particle filter's estimate this is PMMH.

Haario, Saksman and Tamminen (2001), An adaptive Metropolis algorithm, Bernoulli 7, 223-242. doi:10.2307/3318737
Andrieu, Doucet and Holenstein (2010), Particle Markov chain Monte Carlo methods, Journal of the Royal Statistical
    Society B 72, 269-342. doi:10.1111/j.1467-9868.2009.00736.x
"""

from collections.abc import Callable
from typing import ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxssm._inference.mcmc.base import (
    AbstractSampler,
    Stage,
    StepSizes,
    Transition,
    Whitened,
    select,
)
from jaxssm._inference.parameters.declare import as_numbers
from jaxssm._inference.problem.population import Population
from jaxssm._inference.problem.prepare import Setup
from jaxssm._inference.problem.target import Target
from jaxssm._methods.base import AbstractMethod
from jaxssm._numerics import linalg

_BEST_SCALE = 2.38  # over sqrt(d), it is optimal for a normal posterior (Gelman, Roberts and Gilks, 1996)


def walk(
    key: PRNGKeyArray, position: Array, value: Array, log_density: Callable[[Array], Array], jump: Array
) -> tuple[Array, Array, Array]:
    """Propose `position + jump`. Returns the next position, its log density and the chance of accepting."""
    from blackjax.mcmc import random_walk

    state, info = random_walk.build_additive_step()(
        key, random_walk.RWState(position, value), log_density, lambda *_: jump
    )
    return state.position, state.logdensity, info.acceptance_rate


def _walk_by(
    posterior: Whitened, key: PRNGKeyArray, z: Array, value: Array, factor: Array
) -> tuple[Array, Array, Array]:
    noise_key, estimate_key, accept_key = jax.random.split(key, 3)
    jump = linalg.matvec(factor, jax.random.normal(noise_key, z.shape, z.dtype))
    return walk(accept_key, z, value, lambda z: posterior.log_density(z, estimate_key), jump)


def _named(plain: str, method: AbstractMethod) -> str:
    return f"particle marginal Metropolis-Hastings ({plain})" if method.is_random else plain


class _MetropolisState(NamedTuple):
    z: Array
    value: Array
    factor: Array
    size: PyTree


class Metropolis(AbstractSampler):
    """Random-walk Metropolis with a normal proposal that stays fixed after the warm-up.

    By default the proposal has the shape of the posterior at its mode, and the warm-up tunes its size.
    `scale`, a number or (d,), sets its standard deviations on the unconstrained scale instead.

    >>> plain = ssm.samplers.Metropolis(scale=0.1)
    """

    random_likelihood: ClassVar[Literal["pseudo_marginal"]] = "pseudo_marginal"

    scale: np.ndarray | None

    def __init__(self, scale: ArrayLike | list | None = None):
        self.scale = None if scale is None else as_numbers(scale, "`scale`")
        if self.scale is not None and (
            self.scale.ndim > 1 or not np.all((self.scale > 0) & (self.scale < np.inf))
        ):
            raise ValueError(f"`scale` must be a positive number, or a vector of them; got {scale!r}.")

    def name(self, method: AbstractMethod) -> str:
        return _named("random-walk Metropolis", method)

    def _prepare(self, setup: Setup) -> Target:
        size = setup.target.space.size
        if self.scale is not None and isinstance(setup.target, Population):
            raise ValueError(
                "One `scale` cannot suit a population and its effects. Leave it out, or use NUTS."
            )
        if self.scale is not None and self.scale.shape not in ((), (size,)):
            raise ValueError(
                f"`scale` must be a number, or one for each of the {size} free coordinates; "
                f"got {len(self.scale)}."
            )
        return setup.target

    def _sizes(self, d: int) -> StepSizes:
        return StepSizes(0.234 + 0.206 / d)  # the best rate falls from 0.44 in one dimension

    def init(self, posterior: Whitened, z: Array, log_density: Array, gradient: Array) -> _MetropolisState:
        factor = jnp.eye(len(z), dtype=z.dtype)
        if self.scale is None:
            factor *= _BEST_SCALE / len(z) ** 0.5
        else:
            factor = jnp.linalg.solve(posterior.root, factor * self.scale)
        return _MetropolisState(z, log_density, factor, self._sizes(len(z)).begin(jnp.ones((), z.dtype)))

    def step(
        self, posterior: Whitened, state: _MetropolisState, key: PRNGKeyArray, stage: Array
    ) -> Transition:
        sizes, size = self._sizes(len(state.z)), state.size
        z, value, rate = _walk_by(
            posterior, key, state.z, state.value, sizes.current(size, stage) * state.factor
        )
        # A noisy likelihood caps the acceptance rate, so tuning to the usual rate could shrink the steps to zero.
        if self.scale is None and not posterior.target.method.is_random:
            size = sizes.update(size, rate, stage)
        return (
            _MetropolisState(z, value, state.factor, size),
            z,
            {"lp": value, "acceptance_rate": rate},
        )


class _AdaptiveState(NamedTuple):
    z: Array
    value: Array
    guess: Array  # C₀, the covariance at the end of the last window
    history: PyTree


class AdaptiveMetropolis(AbstractSampler):
    """Haario, Saksman and Tamminen's (2001) sampler, and the default for `Particle`.

    It proposes with 2.38**2 / d times the covariance of the chain so far, and keeps adapting after the warm-up.
    It discards the first half of the warm-up, which may hold the transient from a poor start.

    >>> sampler = ssm.samplers.AdaptiveMetropolis()
    """

    random_likelihood: ClassVar[Literal["pseudo_marginal"]] = "pseudo_marginal"

    def name(self, method: AbstractMethod) -> str:
        return _named("adaptive Metropolis", method)

    def schedule(self, warmup: int) -> np.ndarray:
        ends = np.isin(np.arange(1, warmup + 1), [warmup // 8, warmup // 4, warmup // 2])
        return np.where(ends, Stage.WINDOW_END, Stage.WINDOW)

    def init(self, posterior: Whitened, z: Array, log_density: Array, gradient: Array) -> _AdaptiveState:
        from blackjax.adaptation.mass_matrix import welford_algorithm

        return _AdaptiveState(
            z, log_density, jnp.eye(len(z), dtype=z.dtype), welford_algorithm(False)[0](len(z))
        )

    def step(self, posterior: Whitened, state: _AdaptiveState, key: PRNGKeyArray, stage: Array) -> Transition:
        from blackjax.adaptation.mass_matrix import welford_algorithm

        (blank, gather, _), d = welford_algorithm(False), len(state.z)
        # The guess counts as this many draws, so that a short history cannot make the proposal singular.
        weight = 10 * d + d**2
        cov = (weight * state.guess + state.history.m2) / (weight + state.history.sample_size)
        cov = linalg.symmetrise(cov)
        factor = linalg.root(_BEST_SCALE**2 / d * (cov + 1e-10 * jnp.eye(d, dtype=cov.dtype)))
        z, value, rate = _walk_by(posterior, key, state.z, state.value, factor)
        memory = select(stage == Stage.WINDOW_END, (cov, blank(d)), (state.guess, gather(state.history, z)))
        return _AdaptiveState(z, value, *memory), z, {"lp": value, "acceptance_rate": rate}
