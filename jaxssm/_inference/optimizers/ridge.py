"""Following the profile of a noisy log density along one coordinate, where a quadratic does not describe it.

The coordinate moves outwards in growing steps, and the others are maximised again at each, until the density has
fallen by two. For a quadratic that happens two standard errors out. If it never does, the data leave that side open.
"""

from typing import Literal, NamedTuple

import numpy as np

from jaxssm._inference.optimizers.surface import Surface, newton_ascent, remeasured
from jaxssm._inference.optimizers.trials import NOISIEST, Trials, mean_likelihood

FALL = 2.0
_FARTHEST, _FARTHEST_LOG = 7.0, 6.0  # in first steps, or in the units of a logarithmic coordinate
_BISECTIONS, _RETRIES = 3, 2
_TOO_NOISY = 3.0  # the standard deviation of a run, beyond which a fall may be the estimate's own bias
_BENT = 2.0  # how far a ridge may leave the straight line, in standard errors, for one step to find it
_BUDGET = 12  # for each maximisation, in pilot surfaces


class Stop(NamedTuple):
    """A point of the profile, and how far it lies below the peak. The fall is NaN if noise hides it."""

    x: np.ndarray
    fall: float


class RidgeSide(NamedTuple):
    """One side of a profile. `stops` start at the peak, and all lie within the fall of two."""

    stops: list[Stop]
    ending: Literal["closed", "open", "lost"]

    @property
    def shift(self) -> np.ndarray:
        return self.stops[-1].x - self.stops[0].x

    @property
    def last_move(self) -> np.ndarray:
        return self.stops[-1].x - self.stops[-2].x

    def drags(self, errors: np.ndarray) -> np.ndarray:
        """Which coordinates move far. The last stop is the least well maximised, so the one before must agree."""
        return (abs(self.shift) > 3 * errors) & (abs(self.shift - self.last_move) > 2 * errors)

    def still_moves(self, errors: np.ndarray) -> np.ndarray:
        """Which of those have not settled by the far end."""
        return self.drags(errors) & (abs(self.last_move) > np.maximum(3 * errors, abs(self.shift) / 4))


class Ridge:
    """The profile along `coordinate`, from a `peak` whose log density is `top`."""

    def __init__(self, trials: Trials, surface: Surface, peak: np.ndarray, top: float, coordinate: int):
        self._trials, self._peak, self._top, self._coordinate = trials, peak, top, coordinate
        root = surface.guarded_root
        turned = root @ np.linalg.qr(root[coordinate, :, None], mode="complete").Q
        self._others = turned[:, 1:] * (np.arange(len(peak)) != coordinate)[:, None]
        self._two_errors = 2 * turned[:, 0] * np.sign(turned[coordinate, 0])

    @property
    def errors(self) -> np.ndarray:
        """The standard errors of the other coordinates, with this one held."""
        return np.linalg.norm(self._others, axis=1)

    @np.errstate(invalid="ignore")
    def glance(self, sign: int) -> float:
        """The fall at two standard errors, after a Newton step in the others. NaN if the ridge bends too far."""
        trials, x = self._trials, self._peak + sign * self._two_errors
        if trials.with_gradient:
            gradient = np.mean([run.gradient for run in trials.at([x] * 8)], axis=0) @ self._others
        else:
            pairs = trials.each([(x + 1.5 * axis, x - 1.5 * axis) for axis in self._others.T] * 2)
            gradient = np.reshape([above.value - below.value for above, below in pairs], (2, -1)).mean(0) / 3
        if np.linalg.norm(gradient) > _BENT + np.sqrt(len(gradient)):  # noise adds up to one for each
            return np.nan
        points = [x]
        if 1 < np.linalg.norm(gradient) < np.inf:
            move = self._others @ gradient / max(float(np.linalg.norm(gradient)) / 4, 1)
            points += [x + move / 2, x + move]
        heights = [mean_likelihood(trials, point) for point in points]
        best = int(np.argmax([height for height, _ in heights]))
        height, noise = heights[best]
        if self._top - height < FALL / 2:
            height, noise = mean_likelihood(trials, points[best], precise=True)
        # Where the noise grows, the estimate's own bias may be all of the fall.
        return self._top - height - (max(noise**2 - NOISIEST**2, 0) / 2 if noise < np.inf else 0)

    def follow(self, sign: int) -> RidgeSide:
        i, space, move = self._coordinate, self._trials.target.space, sign * self._two_errors
        stops, farthest = [Stop(self._peak, 0.0)], _FARTHEST * abs(move[i])
        if space.logarithmic()[i]:  # an estimate may lie deep in an edge, far from the declared start
            farthest = _FARTHEST_LOG + max(sign * (space.unconstrain({}) - self._peak)[i], 0)
            move = move / max(abs(move[i]), 1)
        retries = 0
        while abs(stops[-1].x - self._peak)[i] < farthest:
            inside = stops[-1]
            stop = self._stop(inside.x + move, inside.x + move * (np.arange(len(move)) == i))
            if not stop.fall < FALL:
                if len(stops) == 1 or inside.fall > FALL / 2 or retries == _RETRIES:
                    return self._narrowed(stops, stop)
                # A level profile seldom ends in a cliff. More often a long step has left a ridge that bends.
                move, retries = move / 3, retries + 1
                continue
            stops.append(stop)
            move = stop.x - inside.x
            growth = 1 if retries else (stop.x - self._peak)[i] / move[i]
            move = move * growth * (2 if stop.fall < FALL / 4 else 1)
        return RidgeSide(stops, "open")

    def _narrowed(self, stops: list[Stop], outside: Stop) -> RidgeSide:
        """Bisect, and then interpolate on the square root of the fall, which is linear for a quadratic."""
        for _ in range(_BISECTIONS):
            if outside.fall < 3 * FALL:
                break
            inside, middle = stops[-1].x, (stops[-1].x + outside.x) / 2
            stop = self._stop(middle, np.where(np.arange(len(middle)) == self._coordinate, middle, inside))
            stops, outside = ([*stops, stop], outside) if stop.fall < FALL else (stops, stop)
        if np.isnan(outside.fall):
            return RidgeSide(stops, "lost")
        low, high = np.sqrt([max(stops[-1].fall, 0), outside.fall])
        end = stops[-1].x + (outside.x - stops[-1].x) * (np.sqrt(FALL) - low) / (high - low)
        return RidgeSide([*stops, Stop(end, FALL)], "closed")

    def _stop(self, *guesses: np.ndarray) -> Stop:
        trials, surface = self._trials, None
        values = [run.value for run in trials(*guesses)]
        x = guesses[int(np.argmax(values))]
        if self._others.size and np.isfinite(max(values)):
            budget = trials.count + _BUDGET * max((len(x) + 1) * len(x), 32)
            x, surface, _ = newton_ascent(trials, x, self._others, budget)
        if surface is not None:
            x = x + surface.newton_step(surface.gradient)
        height, noise = mean_likelihood(trials, x)
        if surface is not None and FALL / 4 < self._top - height < 3 * FALL:  # a rough maximum is too low
            surface = remeasured(trials, x, surface, effort=2)
            x = x + surface.newton_step(surface.gradient)
            height, noise = mean_likelihood(trials, x, precise=self._top - height > FALL / 2)
        if np.isinf(fall := self._top - height):
            return Stop(x, np.inf)
        unsettled = surface is None and self._others.size
        hidden = unsettled or (noise > _TOO_NOISY and fall - noise**2 / 2 < FALL)
        return Stop(x, np.nan if hidden and fall >= FALL else fall)
