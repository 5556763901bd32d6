"""Choosing an ARIMA model for each of many series. Their stepwise searches advance together, a candidate a round."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from jaxssm._inference.fitted.criteria import Criteria
from jaxssm._inference.optimizers.quasi_newton.restricted import Prepared, restricted_searches
from jaxssm._inference.optimizers.quasi_newton.search import default_steps
from jaxssm._inference.parallel.vectorise import Placement
from jaxssm._inference.parameters.space import Space
from jaxssm._inference.problem.candidates import Candidates, Choice
from jaxssm._inference.problem.ready_model import Observed
from jaxssm._numerics.status import Code
from jaxssm._types import AnyArray
from jaxssm.models import _lags as lags
from jaxssm.models._differences import FEWEST, count_differences, is_constant
from jaxssm.models._sarimax import differenced_designs
from jaxssm.models._starts import bridged, difference, unexplained
from jaxssm.models._stepwise import FEW, Orders, largest_orders, stepwise

_SMALLEST_ROOT = 1.01
# A seasonal root is judged as for monthly data at most. Else a period of 365 would allow no coefficient above 0.03.
_LONGEST_STEP = 12
_HELD_SD = 1e-8  # of a series without noise, relative to its size
_EXACT = (
    "The series is constant{}, so it gets the simplest model that reproduces it. That likelihood has no maximum: the "
    "parameters are fixed, with a negligible variance, and the criteria mean nothing."
)


@dataclass
class _Score(Criteria[float, int]):
    """A candidate's criteria, as its `Fit` would report them."""

    log_likelihood: float
    n_params: int
    n_observations: int


class _Selection:
    """One series' differences, and then the state of its search. `candidate` is None once that has ended."""

    def __init__(self, widest: Candidates, space: Space, period: int, data: Observed):
        y, design = data.y[:, 0], widest.regressors(data)
        count, size = int(np.isfinite(y).sum()), float(np.nanmax(abs(y)))
        spare = count - design.shape[1] - FEWEST
        tested = unexplained(y, design) if design.size else y
        d, seasonal_d = count_differences(tested, period, size, spare) if spare >= 0 else (0, 0)
        steps = [1] * d + [period] * seasonal_d
        self.space, self.period, self.count, self.diffuse = space, period, count, sum(steps)
        self.regressions, self.removed, has_constant = _regressions(y, design, steps)
        without, errors = (errors for _, errors in self.regressions)
        self.exact = spare >= 0 and _is_rounding(
            errors, size, min(FEWEST + design.shape[1], count - self.diffuse)
        )
        mean = not (steps and _is_rounding(without, size, 1)) if self.exact else len(steps) < 2
        self.best = Orders(mean=int(mean and not has_constant), d=d, seasonal_d=seasonal_d)
        self.criterion, self.end, self.tried, self.rounded = np.inf, self.start(self.best), 0, False
        self.candidate: Orders | None = None
        self.note = ""
        if spare < 0:
            self.note = "The series is too short for a choice, so it gets the simplest model."
        elif self.exact:
            space.split(self.end)["variance"][:] = 2 * np.log(_HELD_SD * (size or 1))
            self.note = _EXACT.format(" after its differences or regression" * bool(steps or design.size))
        else:
            if count < FEW or count <= 2 * period:
                what = "any but small models" if count < FEW else "seasonal terms"
                self.note = f"The series is too short for {what}."
            self.prepared = Prepared.of(widest, data, self.best)
            self.walk = stepwise(largest_orders(self.best, count, period), count)
            self.candidate = next(self.walk)

    def coordinates(self, orders: Orders, free: bool = True) -> np.ndarray:
        """Those that the candidate has; if `free`, without the regressors that the differences remove."""
        counts = orders._asdict()
        masks = {
            name: np.arange(each.size) < counts.get(name, each.size) for name, each in self.space.items()
        }
        if free and len(self.removed):
            masks["coefficients"] = ~self.removed
        return np.concatenate(list(masks.values()))

    def start(self, orders: Orders) -> np.ndarray:
        """White noise around the least-squares regression."""
        (coefficients,), errors = self.regressions[orders.mean]
        x = np.zeros(self.space.size)
        parts = self.space.split(x)
        parts["mean"][:], parts["variance"][:] = coefficients[-1], 2 * np.log(lags.column_sizes(errors))
        parts.get("coefficients", x[:0])[:] = coefficients[:-1]
        return x

    def receive(self, x: np.ndarray, log_likelihood: float, code: int, admissible: bool) -> None:
        """Take the end of the candidate's search, and move to the next candidate."""
        assert self.candidate is not None
        # The first candidate is white noise. If even that loses precision, the cause is in the data's digits.
        self.rounded |= not self.tried and code == Code.PRECISION_LOSS
        sound = code == Code.OK or (self.rounded and code == Code.PRECISION_LOSS)
        criterion = np.inf
        if sound and admissible and np.isfinite(log_likelihood):
            n_params = int(self.coordinates(self.candidate).sum()) + self.diffuse
            criterion = _Score(log_likelihood, n_params, self.count).aicc
        if criterion < self.criterion:
            self.best, self.criterion, self.end = self.candidate, criterion, x
        self.tried += 1
        try:
            self.candidate = self.walk.send(criterion)
        except StopIteration:
            self.candidate = None
            if np.isinf(self.criterion):
                self.note = "No candidate could be fitted, so the series gets the simplest model."

    def choice(self) -> Choice:
        own, free = (self.coordinates(self.best, free) for free in (False, True))
        name, searched = self.best.name(self.period), bool(np.isfinite(self.criterion))
        return Choice(name, tuple(self.best), self.end, own, free, self.note, searched, self.exact)


def _regressions(
    y: np.ndarray, design: np.ndarray, steps: list[int]
) -> tuple[list[tuple[np.ndarray, np.ndarray]], np.ndarray, bool]:
    """Least squares on the differences at `steps`, without a mean and with one.

    Also which regressors the differences remove, and whether the others add up to a constant, in place of the mean.
    """
    y = bridged(y[None], steps)
    for lag in steps:
        y = difference(y, lag)
    design, removed = (each[0] for each in differenced_designs(design[None], steps))
    ones = np.ones((len(design), 1))
    has_constant = design.size > 0 and bool(abs(lags.regress(ones, design)[1]).max() < 1e-8)
    fitted = [lags.regress(y.T, np.hstack([design, ones * mean])) for mean in (False, not has_constant)]
    return fitted, removed, has_constant


def _is_rounding(errors: np.ndarray, size: float, fewest: int) -> bool:
    return np.isfinite(errors).sum() >= fewest and is_constant(np.append(errors, 0), size)


def choose(
    widest: Candidates, space: Space, period: int, series: Sequence[Observed], placement: Placement
) -> list[Choice]:
    """`space` is that of the `widest` model. Call it in float64."""
    selections = [_Selection(widest, space, period, data) for data in series]
    while going := [(each, each.candidate) for each in selections if each.candidate is not None]:
        free = np.array([each.coordinates(orders) for each, orders in going])
        starts = np.array([each.start(orders) for each, orders in going])
        for ks, searches in restricted_searches(space, [each.prepared for each, _ in going], free, placement):
            x = searches.solve(starts[ks], default_steps(0)).x
            terms = searches.evaluate(x)[2]
            ends = (
                x,
                terms.log_likelihood,
                np.asarray(terms.status.code),
                _are_admissible(terms.params, period),
            )
            for k, *end in zip(ks, *ends, strict=True):
                going[k][0].receive(*end)
    return [each.choice() for each in selections]


def _are_admissible(params: Mapping[str, AnyArray], period: int) -> np.ndarray:
    """Which of the estimates (n, ...) have no root near the unit circle, where forecasts are unstable."""
    admissible = np.ones(len(params["variance"]), bool)
    for name in params.keys() & {"ar", "ma", "seasonal_ar", "seasonal_ma"}:
        coefficients = np.asarray(params[name]) * (1 if name.endswith("ar") else -1)
        admissible &= np.isfinite(coefficients).all(1)
        companion = np.tile(np.eye(coefficients.shape[1], k=1), (len(coefficients), 1, 1))
        companion[..., 0] = np.nan_to_num(coefficients)
        radius = abs(np.linalg.eigvals(companion)).max(1)
        admissible &= radius * _SMALLEST_ROOT ** (min(period, _LONGEST_STEP) if "seasonal" in name else 1) < 1
    return admissible
