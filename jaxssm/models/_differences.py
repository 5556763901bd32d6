"""How often to difference a series: by the strength of its season, and then by the KPSS test.

STL splits a series into trend, season S and remainder R, and the season's strength is 1 - Var(R) / Var(S + R).
The KPSS statistic is Σ s[t]² / (n² σ²), for the partial sums s of the centred series and its long-run variance σ².
Both skip missing values. The windows and thresholds are the defaults of R's forecast package.

Cleveland, Cleveland, McRae and Terpenning (1990), STL: a seasonal-trend decomposition procedure based on loess,
    Journal of Official Statistics 6, 3-73.
Kwiatkowski, Phillips, Schmidt and Shin (1992), Testing the null hypothesis of stationarity against the alternative
    of a unit root, Journal of Econometrics 54, 159-178. doi:10.1016/0304-4076(92)90104-Y
"""

import math
from collections.abc import Callable

import numpy as np

FEWEST = 5  # the observations that must be left for a test or a search
_STRONG = 0.64
_KPSS_5_PERCENT = 0.463
_SEASONAL_WINDOW = 11
_ROUNDING = 1e-12  # relative to the size of the data
_MOST_WEIGHTS = 2**22  # held at once by a loess


def count_differences(y: np.ndarray, period: int, size: float, spare: int) -> tuple[int, int]:
    """d and D for `y` (T,). `size` is that of the data, and the differences may use up `spare` observations."""
    rows = np.flatnonzero(~np.isnan(y))
    y = y[rows[0] : rows[-1] + 1]
    # A season that is never observed would leave its diffuse state unidentified.
    testable = 1 < period <= spare and len(rows) > 2 * period and len(set(rows % period)) == period
    seasonal = testable and not is_constant(np.diff(y), size) and seasonal_strength(y, period) > _STRONG
    if seasonal:
        y, spare = y[period:] - y[:-period], spare - period
    d = 0
    while d < min(2, spare) and np.isfinite(y).sum() >= FEWEST and not is_constant(y, size):
        if kpss(y[~np.isnan(y)]) <= _KPSS_5_PERCENT:
            break
        y, d = np.diff(y), d + 1
    return d, int(seasonal)


def is_constant(values: np.ndarray, size: float) -> bool:
    """Whether the values that are present differ only by the rounding of data of that `size`."""
    values = values[~np.isnan(values)]
    return len(values) > 0 and bool(np.ptp(values) <= _ROUNDING * size)


def kpss(y: np.ndarray) -> float:
    """The statistic for stationarity about a level, with Bartlett weights up to lag 3 √n / 13."""
    errors, n = (y - y.mean()) / np.ptp(y), len(y)
    lags = int(3 * math.sqrt(n) / 13)
    products = ((1 - lag / (lags + 1)) * (errors[lag:] @ errors[:-lag]) for lag in range(1, lags + 1))
    return float((errors.cumsum() ** 2).sum() / (n * (errors @ errors + 2 * sum(products))))


def seasonal_strength(y: np.ndarray, period: int) -> float:
    """By two passes of STL without robustness weights. Each season must have an observed value."""
    y, n = (y - np.nanmean(y)) / (np.nanmax(y) - np.nanmin(y)), len(y)
    rows, seen = np.arange(n), np.flatnonzero(~np.isnan(y))
    odd = lambda width: math.ceil(width) | 1
    smooth_trend = _loess(seen, rows, odd(1.5 * period / (1 - 1.5 / _SEASONAL_WINDOW)), linear=True)
    low_pass = _loess(rows, rows, odd(period), linear=True)
    # Each season's own series is extended by one period at either end, which the moving averages use up.
    owns = [seen[seen % period == season] for season in range(period)]
    cycles = lambda season: np.arange(-1, len(rows[season::period]) + 1)
    smoothers = [_loess(own // period, cycles(k), _SEASONAL_WINDOW) for k, own in enumerate(owns)]
    trend = np.zeros(n)
    for _ in range(2):
        extended, detrended = np.empty(n + 2 * period), y - trend
        for k, (own, smooth) in enumerate(zip(owns, smoothers, strict=True)):
            extended[k::period] = smooth(detrended[own])
        level = extended
        for width in (period, period, 3):
            level = np.convolve(level, np.full(width, 1 / width), "valid")
        season = extended[period:-period] - low_pass(level)
        trend = smooth_trend((y - season)[seen])
    total = (y - trend)[seen].var()
    return float(1 - (y - trend - season)[seen].var() / total) if total > _ROUNDING**2 else 0.0


def _loess(
    x: np.ndarray, at: np.ndarray, window: int, linear: bool = False
) -> Callable[[np.ndarray], np.ndarray]:
    """The map from values at the sorted `x` to their tricube-weighted local means or lines at `at`."""
    width = min(window, len(x))
    if len(at) > 1 and len(at) * width > _MOST_WEIGHTS:
        halves = np.array_split(at, 2)
        return lambda values: np.concatenate([_loess(x, half, window, linear)(values) for half in halves])
    # The window moves on once the point past its end is nearer than its first.
    nearest = np.searchsorted(x[: len(x) - width] + x[width:], 2 * at)[:, None] + np.arange(width)
    offsets = x[nearest] - at[:, None]
    distances = abs(offsets)
    radius = distances.max(1, keepdims=True) + (window - width) // 2
    weights = (1 - (distances / np.maximum(radius, 1)) ** 3) ** 3
    weights += ~weights.any(1, keepdims=True)
    weights /= weights.sum(1, keepdims=True)
    if linear:
        centre = (weights * offsets).sum(1, keepdims=True)
        spread = (weights * (offsets - centre) ** 2).sum(1, keepdims=True)
        weights *= 1 - centre * (offsets - centre) / np.where(spread > 1e-9, spread, np.inf)
    return lambda values: (weights * values[nearest]).sum(1)
