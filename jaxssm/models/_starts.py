"""Rough statistics from which ready models take their starting values. All of them allow for NaN."""

from collections.abc import Sequence

import numpy as np


def difference(values: np.ndarray, lag: int) -> np.ndarray:
    return values[lag:] - values[:-lag]


def unexplained(y: np.ndarray, regressors: np.ndarray) -> np.ndarray:
    """The residuals of least squares on a constant and the columns (T, k); NaN where anything is missing."""
    rows = np.isfinite(y) & np.isfinite(regressors).all(axis=1)
    residuals = np.full(len(y), np.nan)
    if rows.sum() > regressors.shape[1] + 1:
        design, target = regressors[rows] - regressors[rows].mean(axis=0), y[rows] - y[rows].mean()
        sizes = np.linalg.norm(design, axis=0)
        design = design[:, sizes > 0] / sizes[sizes > 0]
        residuals[rows] = target - design @ np.linalg.lstsq(design, target)[0]
    return residuals


def shock_variance(y: np.ndarray, regressors: np.ndarray, lags: Sequence[int]) -> np.ndarray:
    """The variance that is left after differencing at each of `lags` and regression, for each difference.

    Differences are dropped from the end until something is left. Constant data give 1. Without regressors `y`
    may be (T, n), for many series.
    """
    variance = np.full(y.shape[1:], np.nan)
    for used in range(len(lags), -1, -1):
        left, design = y, regressors
        for lag in lags[:used]:
            left, design = difference(left, lag), difference(design, lag)
        # With time along the last axis, a series is summed in the same order alone and among others.
        left = np.ascontiguousarray((unexplained(left, design) if design.shape[1] else left).T)
        present = np.isfinite(left)
        count = present.sum(axis=-1)
        mean = np.where(present, left, 0).sum(axis=-1) / np.maximum(count, 1)
        found = (np.where(present, left - mean[..., None], 0) ** 2).sum(axis=-1) / np.maximum(count, 1)
        # The mean of equal numbers can differ from them by rounding.
        usable = (count >= (5 if used else 2)) & (found > (1e-15 * mean) ** 2)
        variance = np.where(np.isnan(variance) & usable, found / 2 ** max(used - 1, 0), variance)
        if not np.isnan(variance).any():
            break
    return np.where(np.isnan(variance), 1.0, variance)


def strongest_periods(residuals: np.ndarray, low: float, high: float, avoid: Sequence[float]) -> list[float]:
    """Up to three peaks of the periodogram between two periods, away from the harmonics of `avoid`."""
    frequencies = np.linspace(1 / high, 1 / low, min(4 * len(residuals), 2000) + 3)[1:-1]
    size = 8 * len(residuals) + 8
    power = np.interp(
        frequencies, np.fft.rfftfreq(size), abs(np.fft.rfft(np.nan_to_num(residuals), size)) ** 2
    )
    for period in avoid:
        harmonic = np.maximum(np.round(frequencies * period), 1)
        power[abs(frequencies - harmonic / period) < 1 / max(len(residuals), 1)] = 0
    periods: list[float] = []
    while len(periods) < 3 and power.any():
        peak = frequencies[power.argmax()]
        periods.append(float(1 / peak))
        power[abs(np.log(frequencies / peak)) < 0.4] = 0
    return periods or [float(np.sqrt(low * high))]
