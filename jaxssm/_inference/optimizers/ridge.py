"""Following the profile of a noisy log density along one coordinate, where a quadratic does not describe it.

The coordinate moves outwards in doubling steps, and the others are maximised again at each, until the density has
fallen by two. For a quadratic that happens two standard errors out. If it never does, the data leave that side open.
"""

from typing import Literal, NamedTuple

import numpy as np

from jaxssm._inference.optimizers.surface import Surface, newton_ascent
from jaxssm._inference.optimizers.trials import Trials, mean_likelihood

FALL = 2.0
_DOUBLINGS, _BISECTIONS = 5, 3
_FIRST_LOG_STEP = 1.0  # the most, so that a logarithmic coordinate is followed over 16 units
_TOO_NOISY = 3.0  # the standard deviation of a run, beyond which a fall may be the estimate's own bias
_BUDGET = 12  # for each maximisation, in pilot surfaces


class Stop(NamedTuple):
    """A point of the profile, and how far it lies below the peak. The fall is NaN if noise hides it."""

    x: np.ndarray
    fall: float


class Side(NamedTuple):
    """One side of a profile. `stops` start at the peak, and all lie within the fall of two."""

    stops: list[Stop]
    ending: Literal["closed", "open", "lost"]

    @property
    def shift(self) -> np.ndarray:
        return self.stops[-1].x - self.stops[0].x

    @property
    def last_move(self) -> np.ndarray:
        return self.stops[-1].x - self.stops[-2].x


class Ridge:
    """The profile along `coordinate`, from a `peak` whose log density is `top`."""

    def __init__(self, trials: Trials, surface: Surface, peak: np.ndarray, top: float, coordinate: int):
        self._trials, self._peak, self._top, self._coordinate = trials, peak, top, coordinate
        root = surface.guarded_root
        turned = root @ np.linalg.qr(root[coordinate, :, None], mode="complete").Q
        self._others = turned[:, 1:] * (np.arange(len(peak)) != coordinate)[:, None]
        self._first = 2 * turned[:, 0] * np.sign(turned[coordinate, 0])
        if trials.target.space.logarithmic()[coordinate]:
            self._first /= max(self._first[coordinate] / _FIRST_LOG_STEP, 1)

    def follow(self, sign: int) -> Side:
        stops, move = [Stop(self._peak, 0.0)], sign * self._first
        for _ in range(_DOUBLINGS):
            inside = stops[-1]
            alone = move * (np.arange(len(move)) == self._coordinate)
            stop = self._stop(inside.x + move, inside.x + alone)
            if not stop.fall < FALL:
                return self._narrowed(stops, stop)
            stops.append(stop)
            move = stop.x - inside.x
            move = move * (stop.x - self._peak)[self._coordinate] / move[self._coordinate]
        return Side(stops, "open")

    def _narrowed(self, stops: list[Stop], outside: Stop) -> Side:
        """Bisect, and then interpolate on the square root of the fall, which is linear for a quadratic."""
        for _ in range(_BISECTIONS):
            if outside.fall < 3 * FALL:
                break
            inside, middle = stops[-1].x, (stops[-1].x + outside.x) / 2
            stop = self._stop(middle, np.where(np.arange(len(middle)) == self._coordinate, middle, inside))
            stops, outside = ([*stops, stop], outside) if stop.fall < FALL else (stops, stop)
        if np.isnan(outside.fall):
            return Side(stops, "lost")
        low, high = np.sqrt([max(stops[-1].fall, 0), outside.fall])
        end = stops[-1].x + (outside.x - stops[-1].x) * (np.sqrt(FALL) - low) / (high - low)
        return Side([*stops, Stop(end, FALL)], "closed")

    def _stop(self, *guesses: np.ndarray) -> Stop:
        trials, settled = self._trials, True
        values = [run.value for run in trials(*guesses)]
        x = guesses[int(np.argmax(values))]
        if self._others.size and np.isfinite(max(values)):
            budget = trials.count + _BUDGET * max((len(x) + 1) * len(x), 32)
            x, surface, _ = newton_ascent(trials, x, self._others, budget)
            x, settled = (x, False) if surface is None else (x + surface.newton_step(surface.gradient), True)
        height, noise = mean_likelihood(trials, x)
        fall = self._top - height
        if np.isinf(fall):
            return Stop(x, np.inf)
        hidden = not settled or (noise > _TOO_NOISY and fall - noise**2 / 2 < FALL)
        return Stop(x, np.nan if hidden and fall >= FALL else fall)
