"""Robbins-Monro stochastic approximation, on a Monte Carlo estimate of the score.

Adam and then Newton steps bring x near the maximum, where regression gives the information A (`surface`). With a
score estimate g from a new key at each step k = 0, 1, ..., the final steps are

    x += a_k A⁻¹ g(x),    a_k = 1.5 / (k + 2).

Robbins and Monro (1951), A stochastic approximation method, Annals of Mathematical Statistics 22, 400-407.
    doi:10.1214/aoms/1177729586
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxssm._inference.optimizers.base import AbstractOptimizer, require_noise
from jaxssm._inference.optimizers.job import Job, Outcome, status_name
from jaxssm._inference.optimizers.optax_form import for_a_vector, is_optax
from jaxssm._inference.optimizers.surface import Surface, newton_ascent
from jaxssm._inference.optimizers.trials import SEARCH, Trials, units
from jaxssm._model.coefficients import check_count
from jaxssm._numerics.status import Code

if TYPE_CHECKING:
    import optax

_ROUND = 12  # steps between changes of the step sizes


class ScoreAscent(AbstractOptimizer):
    """Stochastic gradient ascent with a new key at every step, for a likelihood estimate that is not smooth.

    Adam moves towards the maximum. Newton steps on a curvature found by regression then reach it, and
    Robbins-Monro steps average the noise away.

    Args:
        optimizer: an optax optimiser for the first phase, in place of Adam with step sizes that adapt.
        averaged: the number of Robbins-Monro steps. The Monte Carlo error falls as its inverse square root.

    >>> optimizer = ssm.optimizers.ScoreAscent(averaged=100)
    """

    judges_convergence: ClassVar[bool] = True
    uses_gradient: ClassVar[bool] = True
    _refines: ClassVar[bool] = True

    optimizer: "optax.GradientTransformation | None" = eqx.field(static=True)
    averaged: int = eqx.field(static=True)

    def __init__(self, optimizer: "optax.GradientTransformation | None" = None, *, averaged: int = 30):
        if optimizer is not None and not is_optax(optimizer):
            raise TypeError(f"`optimizer` must come from optax or `ssm.optimizers`; got {optimizer!r}.")
        self.optimizer, self.averaged = optimizer, check_count(averaged, "`averaged`", 1)

    def check(self, job: Job) -> None:
        require_noise(job, "ScoreAscent")
        if job.kind == "none":
            raise ValueError(
                "This likelihood has no usable gradient, as with `bounds` or with discrete draws that have no "
                "`log_prob`. Leave `optimizer` out, or use IF2 or GridSearch from `ssm.optimizers`."
            )

    def search(self, job: Job) -> Outcome:
        trials, x = Trials(job.target, SEARCH, with_gradient=True, bar=job.bar), job.start.astype(float)
        code = Code.BAD_START
        if any(trials(x)[0].finite for _ in range(3)):
            x, sizes = self._approach(trials, x, job.budget)
            x, surface, code = newton_ascent(trials, x, np.diag(sizes), job.budget)
            x = x if surface is None else self._average(trials, x, surface)
        note = "Fitted by stochastic ascent of the score, with a new key at every step."
        return Outcome(x, status_name(code), steps=trials.count, note=note)

    def _approach(self, trials: Trials, x: np.ndarray, budget: int) -> tuple[np.ndarray, np.ndarray]:
        """The first phase: run while some coordinate moves steadily one way and gains. Returns x and step sizes."""
        logarithmic, own = trials.target.space.logarithmic(), self.optimizer is None
        optimizer = _adam() if self.optimizer is None else self.optimizer
        cast = lambda vector: vector.astype(trials.target.data.y.dtype)
        state, sizes, last_finite, last_gains = (
            for_a_vector(optimizer).init(cast(x)),
            0.1 * units(x, logarithmic),
            x,
            0.0,
        )
        while trials.count + _ROUND <= budget:
            origin, path, gradients = x, np.zeros_like(x), np.zeros_like(x)
            for _ in range(_ROUND):
                if not (trial := trials(x)[0]).finite:
                    x = (x + last_finite) / 2
                    continue
                update, state = _stepper(optimizer)(cast(-trial.gradient), state, cast(x))
                move = np.asarray(update) * (sizes if own else 1)
                last_finite, x, path, gradients = (
                    x,
                    x + move,
                    path + abs(move),
                    gradients + trial.gradient / _ROUND,
                )
            steady, gains = abs(x - origin) > 0.7 * path, abs(gradients * (x - origin))
            # Towards a boundary a coordinate keeps its direction for ever, so stop when its gains die away.
            if not (steady & ((gains > 0.1) | (gains > last_gains))).any():
                break
            sizes = np.minimum(sizes * np.where(steady, 2, 0.5), np.where(logarithmic, 0.3, np.inf))
            last_gains = gains
        return last_finite, sizes

    def _average(self, trials: Trials, x: np.ndarray, surface: Surface) -> np.ndarray:
        last_finite = x
        for step in range(self.averaged):
            if (trial := trials(x)[0]).finite:
                last_finite, x = x, x + surface.newton_step(trial.gradient @ surface.basis) * 1.5 / (step + 2)
            else:
                x = last_finite
        return x


@functools.cache
def _adam() -> "optax.GradientTransformation":
    import optax

    # Low decay rates, since the gradient falls by orders of magnitude on the way.
    return optax.adam(1.0, b1=0.6, b2=0.8, eps=1e-30)


@functools.lru_cache(maxsize=16)
def _stepper(optimizer: "optax.GradientTransformation") -> Callable[..., tuple[Array, PyTree]]:
    def step(gradient: Array, state: PyTree, x: Array) -> tuple[Array, PyTree]:
        try:
            return for_a_vector(optimizer).update(gradient, state, x)
        except TypeError as error:
            error.add_note("A noisy likelihood allows no line search. Use an optimiser such as `optax.adam`.")
            raise

    return jax.jit(step)
