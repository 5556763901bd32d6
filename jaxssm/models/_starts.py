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


def shock_variance(y: np.ndarray, regressors: np.ndarray, lags: Sequence[int]) -> float:
    """The variance that is left after differencing at each of `lags` and regression, for each difference.

    Differences are dropped from the end until something is left. Constant data give 1.
    """
    for used in range(len(lags), -1, -1):
        table = np.column_stack([y, regressors])
        for lag in lags[:used]:
            table = difference(table, lag)
        residuals = unexplained(table[:, 0], table[:, 1:])
        residuals = residuals[np.isfinite(residuals)]
        if len(residuals) >= (5 if used else 2) and residuals.var() > 0:
            return float(residuals.var() / 2 ** max(used - 1, 0))
    return 1.0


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
