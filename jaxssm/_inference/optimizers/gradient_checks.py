"""Tests of a gradient whose method does not say what it is good for.

Each holds the change of the log density l along a line s against the integral of its gradient, by Simpson's rule:

    r = l(x + s) - l(x) - (∇l(x) + 4 ∇l(x + s / 2) + ∇l(x + s))'s / 6.

The residual r is zero for a true gradient, and has mean zero for a noisy one that estimates the score. The plain
derivative of a particle filter that resamples does not pass: it misses how the ancestors depend on the parameters.
"""

import jax
import numpy as np
from jaxtyping import Array

from jaxssm._inference.optimizers.trials import CHECK, Trial, Trials, units
from jaxssm._inference.parallel.progress import ProgressBar
from jaxssm._inference.problem.prepare import Setup
from jaxssm._inference.problem.target import Target, has_gradient, loss
from jaxssm._jax.programs import bind
from jaxssm._methods.base import GradientKind
from jaxssm._model.moving_jumps import jumps_of, unless_a_jump_moves

_LINES = 3  # in random directions, for one key
_ACROSS_STEPS = 0.05  # the length of lines along which a jump passes several steps
_WIDTH = 1.5  # of the lines that test a score, in standard errors
_KEYS, _ROUNDS = 8, 6  # keys in a round, and the most rounds
_HARMLESS, _HARMFUL = 0.15, 0.6  # mean residuals that shift an estimate by 0.1 and 0.4 standard errors


def is_a_staircase(setup: Setup) -> bool:
    """Whether the parameters move a jump of an SDE across its fixed steps, which the gradient does not see."""
    first = setup.first.target
    if first.data.grid is None or not first.space.size:
        return False
    with setup.precision():
        model, steps, x = (
            setup.starting_model(),
            first.series.steps,
            first.space.unconstrain({}).astype(setup.dtype),
        )

        def guarded(x: Array) -> Array:
            return unless_a_jump_moves(x.sum(), first.build(first.space.constrain(x)[0]), steps)

        if jumps_of(model, steps, in_time=True).found:
            try:
                jax.eval_shape(jax.grad(guarded), x)
            except TypeError:
                return True
        # A jump in the state matters only if the path reaches it. Particles have their own test.
        if first.method.is_random or not jumps_of(model, steps, in_time=False).found:
            return False
        start = setup.target.space.unconstrain({}).astype(setup.dtype)
        return not is_true_gradient(setup.padded_target(), start, _ACROSS_STEPS)


def is_true_gradient(target: Target, x: np.ndarray, length: float = 1e-4) -> bool:
    """For a deterministic likelihood: within 1% on short lines. Where it is not finite, nothing speaks against."""
    if not has_gradient(bind(loss, target), x):
        return False
    for runs, step in _lines(target, x, length if x.dtype == np.float64 else max(length, 1e-2)):
        allowed = 0.01 * abs(runs[1].gradient * step).sum() + _rounding(runs[0].value, x.dtype)
        if abs(_residual(runs, step)) > allowed:
            return False
    return True


def smoothness(target: Target, x: np.ndarray) -> GradientKind:
    """For a random likelihood and one key: "smooth", "none" without a gradient, or "unknown" if it jumps near `x`."""
    if not len(x):
        return "smooth"
    if not has_gradient(bind(loss, target), x):
        return "none"
    for runs, step in _lines(target, x, 0.05):
        if not all(np.isfinite(run.value) for run in runs):
            return "unknown"
        if not all(run.finite for run in runs) or not any(run.gradient.any() for run in runs):
            return "none"
        allowed = 1e-3 + 1e-5 * abs(runs[2].value - runs[0].value) + _rounding(runs[0].value, x.dtype)
        if abs(_residual(runs, step)) > allowed:
            return "unknown"
    return "smooth"


def estimates_the_score(target: Target, x: np.ndarray, basis: np.ndarray, bar: ProgressBar) -> bool:
    """Whether the mean residual is harmless on both sides of `x`, along each column of `basis` (one standard error).

    Keys are added until a residual is clearly too large, or all are clearly small. If neither happens, the values
    are too noisy to do better than the gradient, and it fails only on evidence at two standard errors.
    """
    steps = _WIDTH * np.concatenate([basis.T, -basis.T])
    trials, rows = Trials(target, CHECK, with_gradient=True, bar=bar), []
    points = [x, *(x + share * step for step in steps for share in (0.5, 1))]
    for done in range(1, _ROUNDS + 1):
        rows += trials.each([points] * _KEYS)
        lines = ([[row[0], *row[2 * k + 1 : 2 * k + 3]] for row in rows] for k in range(len(steps)))
        found = [
            mean for runs, step in zip(lines, steps, strict=True) if (mean := _mean_residual(runs, step))
        ]
        if not found:
            return False
        sizes, errors = abs(np.array(found)).T
        if (sizes > _HARMLESS + (4 if done < _ROUNDS else 2) * errors).any():
            return False
        if (sizes + 2 * errors < _HARMFUL).all():
            break
    return True


def _lines(target: Target, x: np.ndarray, length: float) -> list[tuple[list[Trial], np.ndarray]]:
    """The runs at the start, middle and end of each line, with its step. `length` is in `units`."""
    trials, size = Trials(target, CHECK, with_gradient=True), length * units(x, target.space.logarithmic())
    steps = size * trials.generator.choice([-1, 1], (_LINES, len(x)))
    return [(trials(x, x + step / 2, x + step), step) for step in steps]


@np.errstate(invalid="ignore")
def _residual(runs: list[Trial], step: np.ndarray) -> float:
    first, middle, last = runs
    return last.value - first.value - float((first.gradient + 4 * middle.gradient + last.gradient) @ step) / 6


def _mean_residual(repeats: list[list[Trial]], step: np.ndarray) -> tuple[float, float] | None:
    """Over keys, with its standard error; None if the line leaves the region where the density is finite."""
    if not all(run.finite for runs in repeats for run in runs):
        return None
    values = np.array([[runs[0].value, runs[2].value] for runs in repeats])
    # The log of an unbiased estimate is too low by half its variance, which differs between the two ends.
    shortfall = (values - values.mean(0)) ** 2 / 2
    residuals = np.array([_residual(runs, step) for runs in repeats]) + shortfall[:, 1] - shortfall[:, 0]
    return float(residuals.mean()), float(residuals.std(ddof=1) / np.sqrt(len(residuals)))


def _rounding(value: float, dtype: np.dtype) -> float:
    return float(50 * np.finfo(dtype).eps * abs(value))
