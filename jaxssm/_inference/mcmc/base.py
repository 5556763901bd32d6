"""The protocol of all samplers, and what they share."""

import abc
import enum
from typing import TYPE_CHECKING, ClassVar, Literal, TypeVar, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxssm._inference.problem.prepare import Setup
from jaxssm._inference.problem.target import Target, with_data
from jaxssm._methods.base import AbstractMethod
from jaxssm._numerics import linalg
from jaxssm._objects import Described

if TYPE_CHECKING:
    from blackjax.adaptation.step_size import DualAveragingAdaptationState


class Stage(enum.IntEnum):
    """What an iteration is for. Every stage but the first belongs to the warm-up."""

    SAMPLING = 0
    TUNING = 1
    WINDOW = 2  # its draw goes into the next estimate of the posterior covariance
    WINDOW_END = 3  # the last iteration of a window, after which that estimate is adopted


RandomLikelihood = Literal["refused", "pseudo_marginal", "unused"]
Transition = tuple[PyTree, Float[Array, " d"], dict[str, Array]]
Tree = TypeVar("Tree")


class Whitened(eqx.Module):
    """The posterior in coordinates z in which it is roughly standard normal: x = centre + root z.

    This makes first step sizes, and the regularisers of covariances, independent of the units of the data.
    A population's effects come last, and are about standard normal as they are, so `root` leaves them out.
    """

    target: Target
    centre: Float[Array, " d"]
    root: Float[Array, "k k"]

    def point(self, z: Float[Array, " d"]) -> Float[Array, " d"]:
        scaled = linalg.matvec(self.root, z[: len(self.root)])
        return self.centre + (jnp.concatenate([scaled, z[len(self.root) :]]) if self.has_effects else scaled)

    @property
    def has_effects(self) -> bool:
        return len(self.root) < len(self.centre)

    def log_density(self, z: Float[Array, " d"], key: PRNGKeyArray | None = None) -> Array:
        """With a `key`, a likelihood that simulates is estimated afresh."""
        if key is None and self.target.method.is_random:
            raise ValueError(
                "This likelihood is random, so each estimate needs a new key: `log_density(z, key)`."
            )
        target = self.target if key is None else with_data(self.target, key=key)
        return target.log_density(self.point(z), True)[0]


class AbstractSampler(Described):
    """One transition of a Markov chain. Subclass it to add one; `sample` takes it as `sampler=`.

    `init` and `step` are required, and run inside compiled code. The library finds the mode, scatters the chains
    around it, runs and thins them, and makes the `Posterior` with its diagnostics.

    Both get a `posterior`, in coordinates z (d,) in which it is roughly standard normal. `posterior.log_density(z)`
    is its log density. For a random method, `log_density(z, key)` is a new estimate by that key.

    Attributes:
        needs_gradient: whether `init` is to get the gradient. Otherwise it may get zeros.
        default_draws: how many draws each chain keeps, unless the user says.
        random_likelihood: "refused" if a random method would make the chain wrong; "pseudo_marginal" if each
            proposal gets a new key and the current point keeps its estimate; "unused" if `step` needs no likelihood.

    >>> class Walk(ssm.samplers.AbstractSampler):
    ...     def init(self, posterior, z, log_density, gradient):
    ...         return z, log_density
    ...     def step(self, posterior, state, key, stage):
    ...         (z, value), (move, accept) = state, jax.random.split(key)
    ...         proposed = z + jax.random.normal(move, z.shape)
    ...         rate = jnp.minimum(1, jnp.exp((new := posterior.log_density(proposed)) - value))
    ...         taken = jax.random.uniform(accept) < rate
    ...         z, value = jnp.where(taken, proposed, z), jnp.where(taken, new, value)
    ...         return (z, value), z, {"acceptance_rate": rate, "lp": value}
    """

    needs_gradient: ClassVar[bool] = False
    default_draws: ClassVar[int] = 5000
    random_likelihood: ClassVar[RandomLikelihood] = "refused"

    def name(self, method: AbstractMethod) -> str:
        """What the summary calls this sampler when it runs on that method."""
        return type(self).__name__

    def schedule(self, warmup: int) -> Int[np.ndarray, " warmup"]:
        """A positive whole number for each iteration of the warm-up, which `step` gets as `stage`. By default 1."""
        return np.full(warmup, Stage.TUNING)

    @abc.abstractmethod
    def init(self, posterior: Whitened, z: Array, log_density: Array, gradient: Array) -> PyTree:
        """A chain's state at `z`, as any pytree of arrays."""

    @abc.abstractmethod
    def step(self, posterior: Whitened, state: PyTree, key: PRNGKeyArray, stage: Array) -> Transition:
        """The next state, its position z (d,), and a dict of statistics, each a number.

        `stage` is 0 once the warm-up is over. The statistics must hold `acceptance_rate`, and `lp` is read as the
        log density at z.
        """

    def _draw(self, posterior: Whitened, position: Array) -> Array:
        """The unconstrained vector x at the position that `step` returned."""
        return posterior.point(position)

    def _prepare(self, setup: Setup) -> Target:
        """The target to run on, or an error if this sampler does not apply. Called on the host."""
        return setup.target


def target_for(sampler: AbstractSampler, setup: Setup) -> Target:
    """Call it within the setup's precision."""
    if sampler.random_likelihood not in (choices := get_args(RandomLikelihood)):
        raise ValueError(f"`random_likelihood` must be one of {choices}; got {sampler.random_likelihood!r}.")
    if (method := setup.target.method).is_random and sampler.random_likelihood == "refused":
        raise ValueError(
            f"{type(sampler).__name__} needs a smooth likelihood, but that of {type(method).__name__} is "
            "random. Leave `sampler` out, or use ssm.samplers.AdaptiveMetropolis() or Gibbs()."
        )
    return sampler._prepare(setup)


def checked_step(
    sampler: AbstractSampler, posterior: Whitened, state: PyTree, key: PRNGKeyArray, stage: Array
) -> Transition:
    """`step`, with the unconstrained vector x in place of the position."""
    found = sampler.step(posterior, state, key, stage)
    source, shape = f"{type(sampler).__name__}.step", posterior.centre.shape
    if not isinstance(found, tuple) or len(found) != 3 or jnp.shape(found[1]) != shape:
        raise ValueError(f"{source} must return the state, its position of shape {shape}, and statistics.")
    state, position, stats = found
    if not isinstance(stats, dict) or "acceptance_rate" not in stats or any(map(jnp.ndim, stats.values())):
        raise ValueError(f"{source} must return its statistics as a dict of numbers, with `acceptance_rate`.")
    return state, sampler._draw(posterior, position), stats


class StepSizes:
    """One or more step sizes, each tuned by dual averaging to an acceptance rate."""

    def __init__(self, acceptance: float):
        from blackjax.adaptation.step_size import dual_averaging_adaptation

        self._init, self._update, _ = dual_averaging_adaptation(acceptance)

    def begin(self, size: Array) -> "DualAveragingAdaptationState":
        # The average starts at the size itself, which is then used if there is no warm-up.
        state = self._init(size)._replace(log_step_size_avg=jnp.log(size), avg_error=jnp.zeros_like(size))
        return state._replace(step=jnp.ones((), size.dtype))

    def current(self, state: "DualAveragingAdaptationState", stage: Array) -> Array:
        return jnp.exp(jnp.where(stage == Stage.SAMPLING, state.log_step_size_avg, state.log_step_size))

    def update(
        self, state: "DualAveragingAdaptationState", acceptance: Array, stage: Array
    ) -> "DualAveragingAdaptationState":
        return select(stage == Stage.SAMPLING, state, self._update(state, acceptance))


def select(condition: Array, chosen: Tree, other: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)
