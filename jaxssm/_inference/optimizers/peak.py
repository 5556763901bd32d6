"""The covariance of an estimate from a noisy log density, and whether that estimate is at a peak.

The curvature comes from a regression (`surface`), with as many runs as its Monte Carlo error needs. The quadratic is
then tested two standard errors out along each coordinate. Where it fails, or where noise hides a curvature, the
profile is followed (`ridge`). Only a profile that stays level shows that the data do not determine a parameter, and
whatever the other parameters do along it is added to their errors.
"""

from typing import NamedTuple

import numpy as np

from jaxssm._inference.optimizers.ridge import FALL, Ridge, Side
from jaxssm._inference.optimizers.surface import Surface, refined, surface_from
from jaxssm._inference.optimizers.trials import NOISIEST, SURFACE, Trials, mean_likelihood
from jaxssm._inference.parallel.progress import ProgressBar
from jaxssm._inference.problem.information import Information
from jaxssm._inference.problem.target import Target

_WORTH_A_STEP, _NEAR = 0.25, 8.0  # the gains between which a Newton step is taken
_LEVEL = 0.5  # a profile that falls by less has values as likely as the estimate
_HIGHER = 1.0  # a profile that rises by more shows a better estimate
_USELESS_SCORES = 0.5  # the median error of the curvatures, in the pilot's units


class Peak(NamedTuple):
    """What the runs around an estimate show."""

    information: Information | None
    gain: float  # by how much the log density could still rise
    blur: float  # the gain that noise alone would suggest
    better: np.ndarray | None = None  # a nearby point that is higher


def examine(
    target: Target, x: np.ndarray, by_gradient: bool, bar: ProgressBar | None = None, *, hasty: bool = False
) -> Peak | None:
    """None if the density is not finite around `x`. If `hasty`, it stops as soon as it knows a better point."""
    trials, x = Trials(target, SURFACE, by_gradient, bar), x.astype(float)
    surface = surface_from(trials, x)
    if by_gradient and (surface is None or np.median(surface.relative_error) > _USELESS_SCORES):
        return examine(target, x, False, bar, hasty=hasty)
    if surface is None:
        return None
    if hasty and (peak := _peak(None, surface, x)).better is not None:
        return peak
    surface = refined(trials, x, surface)
    if hasty and (peak := _peak(None, surface, x)).better is not None:
        return peak
    return _Examination(trials, x, surface).finished()


def withheld(d: int) -> Information:
    """No standard error for any of d coordinates, because of noise."""
    none = np.zeros((0, d))
    return Information(none.T, none, none, none, np.ones(d), np.eye(d))


def _peak(information: Information | None, surface: Surface, x: np.ndarray) -> Peak:
    gain, blur = surface.expected_gain, surface.blur
    worth_it = _WORTH_A_STEP + blur < gain < _NEAR
    return Peak(information, gain, blur, x + surface.newton_step(surface.gradient) if worth_it else None)


class _Examination:
    """The covariance's root, and the flags of the coordinates, as the profiles correct them."""

    def __init__(self, trials: Trials, x: np.ndarray, surface: Surface):
        self.trials, self.x, self.surface = trials, x, surface
        self.root, self.flags = surface.firm_root, np.full(len(x), "", object)
        firm = surface.gradient * surface.firm
        self.centre = x + surface.newton_step(firm)
        self.to_peak = surface.basis @ (firm / np.where(surface.firm, surface.curvature, 1))
        self.top = mean_likelihood(trials, self.centre, precise=True)[0]
        self.highest = self.centre, 0.0

    @property
    def errors(self) -> np.ndarray:
        return np.linalg.norm(self.root, axis=1)

    def finished(self) -> Peak:
        surface, wald = self.surface, self.errors
        weak = np.linalg.norm(surface.guarded_root[:, ~surface.firm], axis=1) / (wald + 1e-300)
        doubtful = weak > 0.5
        misfit = np.where(doubtful, np.inf, [0 if doubtful[i] else self._misfit(i) for i in range(len(wald))])
        for i in np.lexsort((-weak, -misfit)):
            # A coordinate that an earlier profile has carried along needs none of its own.
            guarded = np.linalg.norm(surface.guarded_root[i])
            covered = self.flags[i] or self.errors[i] > max(0.7 * guarded, 1.5 * wald[i])
            if misfit[i] > 0 and not covered and np.isfinite(self.top):
                self._follow(i, bool(doubtful[i]))
            elif doubtful[i] and not covered:
                self.flags[i] = "noisy"
        axes, scales = np.eye(len(wald)), np.linalg.norm(surface.basis, axis=1)
        rows = lambda flag: (axes * scales)[self.flags == flag]
        root = np.column_stack([self.root, self.to_peak])
        found = Information(root, rows("boundary"), rows("flat"), rows("indefinite"), scales, rows("noisy"))
        point, rise = self.highest
        return Peak(found, rise, surface.blur, point) if rise > _HIGHER else _peak(found, surface, self.x)

    @np.errstate(invalid="ignore")
    def _misfit(self, i: int) -> float:
        """Positive if the fall at two standard errors is twice the quadratic's, or on one side under a third of it."""
        if not self.trials.target.method.is_random:
            return 0.0  # the design is narrow, and gives the curvature at the estimate itself
        step = 2 * self.root @ self.root[i] / self.errors[i]
        heights, noises = np.array([mean_likelihood(self.trials, self.centre + s) for s in (step, -step)]).T
        falls = self.top - heights
        # Where the noise grows, the estimate's own bias may be all of the fall.
        least = np.where(np.isfinite(falls), falls - np.maximum(noises**2 - NOISIEST**2, 0) / 2, np.inf).min()
        return float(max(falls.mean() / (2 * FALL), FALL / 3 / max(least, 1e-3), 1) - 1)

    def _follow(self, i: int, doubtful: bool) -> None:
        ridge = Ridge(self.trials, self.surface, self.centre, self.top, i)
        below, above = sides = [ridge.follow(sign) for sign in (-1, 1)]
        for stop in (*below.stops, *above.stops):
            if -stop.fall > self.highest[1]:
                self.highest = stop.x, -stop.fall
        errors = self.errors
        level = [side for side in sides if side.ending == "open" and (doubtful or _is_level(side))]
        lost = any(side.ending == "lost" and side.stops[-1].fall < _LEVEL for side in sides)
        # Beyond a peak of known curvature, a side that levels off lower down says nothing about its width.
        shifts = [side.shift * (side.ending == "closed" or doubtful or bool(level) or lost) for side in sides]
        column = np.where(abs(shifts[0]) > abs(shifts[1]), -shifts[0], shifts[1]) / 2
        if level or lost:
            at_edge = len(level) == 1 and self.trials.target.space.logarithmic()[i]
            self.flags[i] = "noisy" if not level else "boundary" if at_edge else "flat"
            # Those that still move at the far end of a level side are as undetermined.
            for side in level:
                carried = (abs(side.last_move) > 3 * errors) & (abs(side.last_move) > abs(side.shift) / 4)
                self.flags[carried & (np.arange(len(errors)) != i)] = "flat"
                self.flags[i] = "flat" if carried.sum() > carried[i] else self.flags[i]
            if not level:
                self.flags[(abs(column) > errors) & (self.flags == "")] = "noisy"
        elif not doubtful:  # the mean of the two sides, as a quadratic would have it
            widths = [abs(shift[i]) for shift in shifts if shift[i]]
            column = column * np.mean(widths) / max(widths) if widths else column
        if self.highest[1] > _HIGHER:
            self.flags[i] = "indefinite"
        excess = 1 - (errors[i] / column[i]) ** 2 if column[i] else 0.0
        self.root = np.column_stack([self.root, column * np.sqrt(max(excess, 0))])


def _is_level(side: Side) -> bool:
    return bool(np.mean([stop.fall for stop in side.stops[-3:]]) < _LEVEL)
