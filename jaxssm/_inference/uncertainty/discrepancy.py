"""How far a better log-likelihood lies from the one that was maximised, and how far that would move the estimates.

Let e(x) be the better one less the fitted one. If the estimate has the covariance R R', a Newton step on their sum
moves it by R R' ∇e. The gradient along each column of R comes from central differences, so no derivative is needed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxssm._inference.optimizers.trials import Trials, error_of_mean, log_mean, sd_of

_SHIFT_ERROR = 0.1  # the aim for the Monte Carlo error of a shift
_FEWEST_RUNS, _MOST_RUNS = 4, 50

Points = Float[np.ndarray, "... d"]


class Measured(NamedTuple):
    """A number and its Monte Carlo error."""

    value: float
    error: float


class Likelihood:
    """The runs of one log-likelihood, and its level at the estimate `x`."""

    def __init__(self, trials: Trials, x: np.ndarray, runs: int = 20):
        self._trials = trials
        values = self._runs(x, runs=runs if trials.target.method.is_random else 1)[:, 0]
        self.noise = sd_of(values) if len(values) > 1 else 0.0
        self.level = Measured(float(log_mean(values)), error_of_mean(self.noise, len(values)))

    def _runs(self, *points: np.ndarray, runs: int) -> Float[np.ndarray, "runs points"]:
        return np.array(
            [[each.terms.log_likelihood for each in run] for run in self._trials.each([points] * runs)], float
        )

    @np.errstate(invalid="ignore")
    def slope(self, x: np.ndarray, step: np.ndarray) -> Measured:
        """Half the change from x - step to x + step."""
        wanted = np.clip(min(self.noise, 10) ** 2 / (2 * _SHIFT_ERROR**2), _FEWEST_RUNS, _MOST_RUNS)
        above, below = self._runs(x + step, x - step, runs=int(wanted) if self.noise else 1).T
        halves = (above - below) / 2
        return Measured(float(halves.mean()), sd_of(halves) / len(halves) ** 0.5 if self.noise else 0.0)


def difference(better: Likelihood, fitted: Likelihood) -> Measured:
    (a, a_error), (b, b_error) = better.level, fitted.level
    return Measured(a - b, float(np.hypot(a_error, b_error)))


def reaches(
    root: Float[np.ndarray, "... d k"], logarithmic: np.ndarray, noisy: bool
) -> Float[np.ndarray, "... k"]:
    """What share of each column of the root to step by: at most one unit of a logarithmic coordinate."""
    longest = abs(root[..., logarithmic, :]).max(axis=-2, initial=0)
    return (1.0 if noisy else 0.25) / np.maximum(longest, 1)


@np.errstate(all="ignore")
def shifts(root: Float[np.ndarray, "... d k"], slopes: Float[np.ndarray, "... k"]) -> Points:
    """Each coordinate's move in its own standard errors, from the slopes of e along the root's columns."""
    errors = np.linalg.norm(root, axis=-1)
    return np.where(errors > 0, (root @ slopes[..., None])[..., 0] / errors, 0)


@np.errstate(all="ignore")
def exact_shifts(
    change: Callable[[Points], np.ndarray], x: Points, root: np.ndarray, logarithmic: np.ndarray
) -> Points:
    """`shifts` for a deterministic e = `change`, for one fit or many."""
    reach, slopes = reaches(root, logarithmic, False), np.zeros(root.shape[:-2] + root.shape[-1:])
    for k in range(root.shape[-1]):
        step = root[..., k] * reach[..., k, None]
        slopes[..., k] = (change(x + step) - change(x - step)) / (2 * reach[..., k])
    return shifts(root, slopes)


def largest_shift(
    better: Likelihood, fitted: Likelihood, x: np.ndarray, root: np.ndarray, logarithmic: np.ndarray
) -> tuple[Measured, int]:
    """The size of the largest of `shifts`, and its coordinate."""
    root = np.linalg.qr(root.T).R.T  # the same covariance from at most d columns
    root = root[:, root.any(axis=0)]
    if not root.size:
        return Measured(np.nan, np.nan), 0
    reach = reaches(root, logarithmic, bool(better.noise or fitted.noise))
    found = np.array([[each.slope(x, step) for each in (better, fitted)] for step in (root * reach).T])
    moves = abs(shifts(root, (found[:, 0, 0] - found[:, 1, 0]) / reach))
    i = int(moves.argmax())
    error = np.linalg.norm(root[i] * np.hypot(*found[:, :, 1].T) / reach) / (np.linalg.norm(root[i]) or 1)
    return Measured(float(moves[i]), float(error)), i
