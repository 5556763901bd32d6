"""The No-U-Turn sampler (NUTS) with Stan's windowed warm-up, built from blackjax's parts.

Leapfrog steps follow the Hamiltonian H(z, r) = -log p(z) + r'M⁻¹r / 2, from a momentum r ~ N(0, M). The trajectory
doubles until it turns back on itself, and the draw is one of its points. The warm-up tunes the step size by dual
averaging, and sets M⁻¹ to the covariance of the draws in each window.

blackjax's own warm-up is one closed loop. Calling its parts a step at a time lets warm-up and sampling of any
length share one compilation, and lets the host interrupt them.

Hoffman and Gelman (2014), The No-U-Turn sampler: adaptively setting path lengths in Hamiltonian Monte Carlo,
    Journal of Machine Learning Research 15, 1593-1623. arXiv:1111.4246
"""

from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxssm._inference.mcmc.base import (
    AbstractSampler,
    Stage,
    StepSizes,
    Transition,
    Whitened,
    select,
)
from jaxssm._model.coefficients import check_count

if TYPE_CHECKING:
    from blackjax.adaptation.mass_matrix import MassMatrixAdaptationState
    from blackjax.adaptation.step_size import DualAveragingAdaptationState
    from blackjax.mcmc.hmc import HMCState


class _NutsState(NamedTuple):
    chain: "HMCState"
    step_size: "DualAveragingAdaptationState"
    metric: "MassMatrixAdaptationState"


class NUTS(AbstractSampler):
    """Hamiltonian Monte Carlo that chooses its own path lengths: the default where there is a gradient.

    Args:
        target_acceptance: what the warm-up tunes the step size to. Nearer 1 takes smaller, safer steps.
        max_depth: a path has at most 2**max_depth steps.

    >>> cautious = ssm.samplers.NUTS(target_acceptance=0.95)
    """

    needs_gradient: ClassVar[bool] = True
    default_draws: ClassVar[int] = 1000

    target_acceptance: np.ndarray
    max_depth: int = eqx.field(static=True)

    def __init__(self, target_acceptance: float = 0.8, max_depth: int = 10):
        if not isinstance(target_acceptance, float | np.floating) or not 0 < target_acceptance < 1:
            raise ValueError(f"`target_acceptance` must be between 0 and 1; got {target_acceptance!r}.")
        if check_count(max_depth, "max_depth", 1) > 30:
            raise ValueError(f"`max_depth` must be at most 30; got {max_depth}.")
        self.target_acceptance, self.max_depth = np.asarray(target_acceptance, float), int(max_depth)

    def schedule(self, warmup: int) -> np.ndarray:
        from blackjax.adaptation.window_adaptation import build_schedule

        slow, ends = np.asarray(build_schedule(warmup)).reshape(-1, 2).T
        return np.select([ends > 0, slow > 0], [Stage.WINDOW_END, Stage.WINDOW], Stage.TUNING)

    def _adapters(self, posterior: Whitened) -> tuple[StepSizes, Any]:
        from blackjax.adaptation.mass_matrix import mass_matrix_adaptation

        # The first windows hold too few draws for a dense matrix, so each is shrunk towards the one before.
        # A population's is diagonal, so that a step's cost grows linearly with its series.
        metric = mass_matrix_adaptation(posterior.has_effects, 3.0 * len(posterior.root))  # type: ignore[arg-type]
        return StepSizes(self.target_acceptance), metric  # type: ignore[arg-type]

    def init(self, posterior: Whitened, z: Array, log_density: Array, gradient: Array) -> _NutsState:
        from blackjax.mcmc.hmc import HMCState

        sizes, (blank_metric, _, _) = self._adapters(posterior)
        first = sizes.begin(jnp.asarray(0.5, z.dtype))
        return _NutsState(HMCState(z, log_density, gradient), first, blank_metric(len(z)))

    def step(self, posterior: Whitened, state: _NutsState, key: PRNGKeyArray, stage: Array) -> Transition:
        from blackjax.mcmc import nuts

        sizes, (_, gather, conclude) = self._adapters(posterior)
        size, inverse_mass = sizes.current(state.step_size, stage), state.metric.inverse_mass_matrix
        chain, info = nuts.build_kernel()(
            key, state.chain, posterior.log_density, size, inverse_mass, self.max_depth
        )
        step_size = sizes.update(state.step_size, info.acceptance_rate, stage)
        metric = select(stage >= Stage.WINDOW, gather(state.metric, chain.position), state.metric)
        restarted = sizes.begin(jnp.exp(step_size.log_step_size_avg)), conclude(metric)
        stats = {
            "lp": chain.logdensity,
            "acceptance_rate": info.acceptance_rate,
            "diverging": info.is_divergent,
            "energy": info.energy,
            "n_steps": info.num_integration_steps,
            "reached_max_treedepth": ~info.is_turning & ~info.is_divergent,
            "step_size": size,
        }
        state = _NutsState(chain, *select(stage == Stage.WINDOW_END, restarted, (step_size, metric)))
        return state, chain.position, stats
