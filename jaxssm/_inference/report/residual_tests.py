"""Tests on n standardised residuals e, which are independent standard normal if the model is right.

    Ljung-Box            Q = n (n + 2) Σ r_k² / n_k,  against χ² with a degree of freedom for each lag k
    Jarque-Bera          n (S² + (K - 3)² / 4) / 6,  against χ²(2)
    heteroscedasticity   Σ e² over the last h = n / 3, divided by that over the first h,  against F(h, h)

r_k is the autocorrelation at lag k, from n_k pairs (n - k if none is missing), S the skewness and K the kurtosis.
The degrees of freedom are not reduced for estimated parameters.

Ljung and Box (1978), On a measure of lack of fit in time series models, Biometrika 65, 297-303.
    doi:10.1093/biomet/65.2.297
Durbin and Koopman (2012), Time Series Analysis by State Space Methods, 2nd ed., Oxford University Press.
    doi:10.1093/acprof:oso/9780199641178.001.0001
"""

from typing import NamedTuple

import numpy as np

from jaxssm._numerics.tails import chi_square, variance_ratio


class TestResult(NamedTuple):
    """A test's outcome; NaN where too few residuals vary for it."""

    statistic: float = np.nan
    p_value: float = np.nan


def residual_tests(residuals: np.ndarray, lags: int | None = None) -> dict[str, TestResult]:
    """The three tests on one series (T,), or pooled over several (B, T). NaN marks a step without a residual."""
    present, longest = residuals.T[np.isfinite(residuals.T)], int(np.isfinite(residuals).sum(axis=-1).max())
    if lags is None:
        lags = min(default_lags(len(present)), max(longest // 2, 1))
    elif isinstance(lags, bool) or not isinstance(lags, int | np.integer) or not 0 < lags < longest:
        raise ValueError(f"`lags` must be a whole number from 1 to {longest - 1}; got {lags!r}.")
    if len(present) < 5 or np.ptp(present) == 0:
        return dict.fromkeys(("ljung_box", "jarque_bera", "heteroscedasticity"), TestResult())
    return {
        "ljung_box": _ljung_box(residuals, lags),
        "jarque_bera": _jarque_bera(present),
        "heteroscedasticity": _variance_ratio(present),
    }


def default_lags(count: int) -> int:
    return max(1, min(10, count // 5))


def autocorrelations(residuals: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """At lags 1 to `lags`, with the number of pairs behind each. Pairs lie within a series, whose gaps stay."""
    present = np.isfinite(residuals)
    centred = np.where(present, residuals - residuals[present].mean(), 0)
    products = np.array([np.sum(centred[..., k:] * centred[..., :-k]) for k in range(1, lags + 1)])
    pairs = np.array([np.sum(present[..., k:] & present[..., :-k]) for k in range(1, lags + 1)])
    return products / np.sum(centred**2), pairs


def _ljung_box(residuals: np.ndarray, lags: int) -> TestResult:
    correlations, pairs = autocorrelations(residuals, lags)
    n, seen = np.isfinite(residuals).sum(), pairs > 0
    if not seen.any():
        return TestResult()
    statistic = n * (n + 2) * np.sum(correlations[seen] ** 2 / pairs[seen])
    return TestResult(float(statistic), chi_square(float(statistic), int(seen.sum())))


def _jarque_bera(residuals: np.ndarray) -> TestResult:
    z = (residuals - residuals.mean()) / residuals.std()
    statistic = len(z) / 6 * (np.mean(z**3) ** 2 + (np.mean(z**4) - 3) ** 2 / 4)
    return TestResult(float(statistic), float(np.exp(-statistic / 2)))


def _variance_ratio(residuals: np.ndarray) -> TestResult:
    """The two-sided test of heteroscedasticity."""
    third = round(len(residuals) / 3)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.sum(residuals[-third:] ** 2) / np.sum(residuals[:third] ** 2)
        return TestResult(float(ratio), variance_ratio(float(ratio), third))
