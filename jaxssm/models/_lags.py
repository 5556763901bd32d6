"""Vector ARIMA processes in state-space form, and least-squares starts for them.

Coefficients are (lags, k, k) throughout. The first k states are the ARMA process, the next are what the past
contributes to its later values (Harvey's form), and the last are the lagged levels that differences need.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxssm.models._blocks import arrays_for


class Process(NamedTuple):
    """x' = matrix x + offset + N(0, cov), whose series are `loading` x."""

    matrix: Any
    cov: Any
    offset: Any
    loading: np.ndarray
    diffuse: list[bool]


def on_host(params: Mapping[str, Any]) -> tuple[dict[str, Any], Any]:
    """The parameters as arrays, and their array module: NumPy unless they are traced."""
    xp = arrays_for(dict(params))
    values = jax.device_get(dict(params)) if xp is np else params
    return {name: xp.asarray(value) for name, value in values.items()}, xp


def process(ar: Any, ma: Any, cov: Any, mean: Any = 0.0, sums: Sequence[np.ndarray] = ()) -> Process:
    """`sums[i]` weighs the past levels that series i adds to the ARMA process, whose mean is `mean`."""
    xp, k = arrays_for((ar, ma, cov, mean)), len(cov)
    own = k * max(len(ar), len(ma) + 1)
    size = own + sum(map(len, sums))
    stacked = lambda blocks: xp.pad(blocks.reshape(-1, k), ((0, size - k * len(blocks)), (0, 0)))
    fixed, loading, position = np.pad(np.eye(own, k=k), (0, size - own)), np.eye(k, size), own
    for series, weights in enumerate(sums):
        if len(weights):
            lags = position + np.arange(len(weights))
            loading[series, lags] = weights
            fixed[position], fixed[lags[1:], lags[:-1]] = loading[series], 1
            position += len(weights)
    impact, mean = stacked(xp.concatenate([np.eye(k)[None], ma])), mean * np.ones(k)
    return Process(
        fixed + xp.pad(stacked(ar), ((0, 0), (0, size - k))),
        impact @ cov @ impact.T,
        (np.eye(size, k) - stacked(ar)) @ mean,
        loading,
        [state >= own for state in range(size)],
    )


def nonzero(ar_mask: np.ndarray, ma_order: int, sums: Sequence[np.ndarray] = ()) -> np.ndarray:
    """Where the matrix of such a process can differ from zero."""
    k = ar_mask.shape[-1]
    return process(ar_mask * 1.0, np.zeros((ma_order, k, k)), np.eye(k), 0.0, sums).matrix != 0


def lagged(values: np.ndarray, lags: int) -> np.ndarray:
    """Rows (T, k) as their own past (T, lags * k), with zero for whatever is missing."""
    padded = np.pad(np.nan_to_num(values), ((lags, 0), (0, 0)))
    return np.hstack([values[:, :0], *(padded[lags - lag : -lag] for lag in range(1, lags + 1))])


def regress(targets: np.ndarray, design: np.ndarray, mask: Any = True) -> tuple[np.ndarray, np.ndarray]:
    """Least squares of each column on those of `design` in its row of `mask`: (k, n), and the residuals."""
    coefficients = np.zeros((targets.shape[1], design.shape[1]))
    for row, target, used in zip(
        coefficients, targets.T, np.broadcast_to(mask, coefficients.shape), strict=True
    ):
        seen = np.isfinite(target) & np.isfinite(design).all(1)
        table = design[seen][:, used]
        sizes = np.linalg.norm(table, axis=0)
        if len(table) > used.sum() > 0:
            sizes = np.where(sizes > 0, sizes, 1)
            row[used] = np.linalg.lstsq(table / sizes, target[seen])[0] / sizes
    return coefficients, targets - design @ coefficients.T


def column_means(values: np.ndarray) -> np.ndarray:
    """With zero for an empty column."""
    return np.nansum(values, axis=0) / np.maximum(np.isfinite(values).sum(0), 1)


def column_sizes(values: np.ndarray) -> np.ndarray:
    """Root mean squares, with one for a column that has none."""
    squares = column_means(values**2)
    return np.sqrt(np.where(squares > 0, squares, 1))


def shock_covariance(residuals: np.ndarray) -> np.ndarray:
    """Their second moments, made safely positive definite."""
    sizes = column_sizes(residuals)
    scaled = np.nan_to_num(residuals / sizes)
    correlation = 0.99 * scaled.T @ scaled / max(np.isfinite(residuals).any(1).sum(), 1)
    np.fill_diagonal(correlation, 1)
    return correlation * np.outer(sizes, sizes)


def stabilised(coefficients: np.ndarray, radius: float) -> np.ndarray:
    """An autoregression whose roots have been pulled within `radius`. Zeros stay zero."""
    lags, k = coefficients.shape[:2]
    if not lags:
        return coefficients
    largest = np.abs(np.linalg.eigvals(process(coefficients, np.zeros((0, k, k)), np.eye(k)).matrix)).max()
    return coefficients * (radius / max(largest, radius)) ** np.arange(1, lags + 1)[:, None, None]


def hannan_rissanen(y: np.ndarray, ar_mask: np.ndarray, ma_mask: np.ndarray) -> tuple[np.ndarray, ...]:
    """AR and MA coefficients and the shocks' covariance, for centred `y` (T, k). Maybe not stable."""
    (length, k), p, q = y.shape, len(ar_mask), len(ma_mask)
    shocks = regress(y, lagged(y, min(max(2 * (p + q), 8), length // (4 * k))))[1] if q else y
    design = np.hstack([lagged(y, p), lagged(shocks, q)])
    mask = np.concatenate([ar_mask, ma_mask]).transpose(1, 0, 2).reshape(k, -1)
    whole = np.isfinite(y).any(1)
    for lag in (np.flatnonzero(ar_mask.any((1, 2))) + 1).tolist():
        whole &= np.pad(np.isfinite(y).all(1), (lag, 0))[:length]
    rows = whole if whole.sum() > 3 * mask.sum(1).max() else slice(None)
    coefficients, residuals = regress(y[rows], design[rows], mask)
    coefficients = coefficients.reshape(k, p + q, k).transpose(1, 0, 2)
    return coefficients[:p], coefficients[p:], shock_covariance(residuals)
