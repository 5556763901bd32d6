"""The mode of the signals θ, by Newton's method with a line search.

Replacing each log density by a parabola turns it into a Gaussian pseudo-observation, so a Newton step is one
run of a smoother. The line search needs the prior's log density too, which may be singular or flat. But its
gradient -α is linear in θ, and known at the end of each step, where it balances the parabolas' slopes. That
gives the prior along the whole line.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._numerics import linalg

LogProbs = Callable[[Array], Array]
Smoother = Callable[[Array, Array], Array]

_MOST_HALVINGS = 60


class Parabola(NamedTuple):
    """slope (θ - point) - weight (θ - point)² / 2 for each cell. A weight of zero says nothing."""

    point: Array
    slope: Array
    weight: Array

    def as_observation(self) -> tuple[Array, Array]:
        """The pseudo-observations, NaN where missing, and their variances."""
        variance = 1 / jnp.where(self.weight > 0, self.weight, 1)
        return jnp.where(self.weight > 0, self.point + self.slope * variance, jnp.nan), variance

    def rise(self, signal: Array) -> Array:
        return (self.slope - 0.5 * self.weight * (signal - self.point)) * (signal - self.point)


class Expansion(NamedTuple):
    """Each cell's log density at a point, its first derivative, and minus its second."""

    point: Array
    value: Array
    slope: Array
    curvature: Array

    def parabola(self, damping: Array | float = 0.0) -> Parabola:
        """With a positive weight: `damping` times the size of a negative curvature, or else next to none."""
        # The likelihood subtracts slope² / weight from itself. This floor leaves it half its digits.
        least = linalg.epsilon(self.value) ** 0.5 * self.slope**2 / (1 + jnp.abs(self.value))
        least = jnp.maximum(least, float(np.finfo(self.value.dtype).tiny) ** (1 / 3))
        least = lax.stop_gradient(jnp.maximum(least, -damping * self.curvature))
        informs = jnp.isfinite(self.value) & ((self.slope != 0) | (self.curvature > 0))
        weight = jnp.where(self.curvature > least, self.curvature, least)
        return Parabola(self.point, jnp.where(informs, self.slope, 0), jnp.where(informs, weight, 0))


class Report(NamedTuple):
    found: Array
    iterations: Array


class _Search(NamedTuple):
    here: Expansion
    pull: Array  # minus the gradient of the prior's log density
    parabola: Parabola
    damping: Array
    report: Report
    broken: Array


def expand(log_probs: LogProbs, point: Array) -> Expansion:
    # Each cell depends on its own signal alone, so one direction gives every derivative.
    ones = jnp.ones_like(point)
    (value, slope), (_, bend) = jax.jvp(lambda at: jax.jvp(log_probs, (at,), (ones,)), (point,), (ones,))
    return Expansion(point, value, slope, -bend)


def _line_search(log_probs: LogProbs, search: _Search, target: Array, pull: Array) -> tuple[Array, Expansion]:
    """The share of the step that raises the posterior density enough, and the expansion there."""
    here, step = search.here, target - search.here.point
    linear, quadratic = (search.pull * step).sum(), ((pull - search.pull) * step).sum()
    promised = jnp.maximum((here.slope * step).sum() - linear, 0)
    total = jnp.abs(here.value).sum()
    sensitivity = jnp.abs(here.slope * here.point).sum()
    rounding = linalg.epsilon(step) ** 0.7 * (1 + total) + 8 * linalg.epsilon(step) * sensitivity

    def halve(state: tuple[Array, Expansion, Array]) -> tuple[Array, Expansion, Array]:
        size = state[0] / 2
        there = expand(log_probs, jnp.where(size == 1, target, here.point + size * step))
        gain = (there.value - here.value).sum() - size * (linear + 0.5 * size * quadratic)
        return size, there, ~jnp.isfinite(total) | (gain >= 0.1 * size * promised - rounding)

    goes_on = lambda state: ~state[2] & (state[0] > 0.5**_MOST_HALVINGS)
    return lax.while_loop(goes_on, halve, (jnp.asarray(2, step.dtype), here, jnp.bool_(False)))[:2]


def _is_mode(here: Expansion, pull: Array) -> Array:
    """Whether the slopes balance the prior. The test is relative, so a drift to infinity never passes it."""
    eps, size = linalg.epsilon(pull), jnp.abs(here.curvature)
    scale = jnp.abs(here.slope) + jnp.minimum(size, jnp.sqrt(size))
    tolerance = eps**0.55 * scale + 16 * eps * size * jnp.abs(here.point) + eps * jnp.abs(here.slope).max()
    return (jnp.abs(here.slope - pull) <= tolerance).all()


def find_mode(
    log_probs: LogProbs, smooth: Smoother, like: Array, guess: Array | None, most_iterations: int
) -> tuple[Array, Report]:
    """The mode, shaped as `like`. `smooth(y, variance)` is the signals' mean given Gaussian observations.

    The first step has no observations, and so lands on the prior mean. The second expands at `guess`.
    """
    zero = jnp.zeros_like(like)
    informed = None if guess is None else expand(log_probs, guess).parabola()

    def iterate(search: _Search) -> _Search:
        parabola, count = search.parabola, search.report.iterations
        target = smooth(*parabola.as_observation())
        pull = parabola.slope - parabola.weight * (target - parabola.point)
        size, here = _line_search(log_probs, search, target, pull)
        pull = jnp.where(size == 1, pull, search.pull + size * (pull - search.pull))
        damping = jnp.where((size < 1) | (count < 2), 1, search.damping / 4)
        parabola = here.parabola(damping)
        if informed is not None:
            parabola = jax.tree.map(lambda a, b: jnp.where(count == 0, a, b), informed, parabola)
        finite = jnp.isfinite(here.value.sum())
        found = finite & (count > 0) & _is_mode(here, pull)
        return _Search(here, pull, parabola, damping, Report(found, count + 1), ~finite & (count > 1))

    start = _Search(
        Expansion(zero, zero - jnp.inf, zero, zero),
        zero,
        Parabola(zero, zero, zero),
        jnp.ones((), like.dtype),
        Report(jnp.bool_(False), jnp.int32(0)),
        jnp.bool_(False),
    )
    goes_on = lambda s: ~s.report.found & ~s.broken & (s.report.iterations < most_iterations)
    end = lax.while_loop(goes_on, iterate, start)
    return end.here.point, end.report
