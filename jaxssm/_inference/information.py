"""The observed information, and what it says about boundaries and flat directions.

The Hessian comes from central differences of the exact gradient. That reuses the fit's compiled function, is
accurate to about six digits, and works where second derivatives do not exist, as through an adjoint solver.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Gradient = Callable[[np.ndarray], np.ndarray]

_WEAK = 1e-4  # an eigenvalue of the correlation form that is checked before it is believed


class Information(NamedTuple):
    """`root @ root.T` inverts the Hessian on the directions that it pins down. The rest are rows (k, d)."""

    root: np.ndarray
    boundary: np.ndarray
    flat: np.ndarray
    indefinite: np.ndarray
    scales: np.ndarray  # of each coordinate; the rows above have length one in these units


def observed_information(gradient: Gradient, x: np.ndarray, logarithmic: np.ndarray) -> Information:
    """Analyse the minimum `x`. `gradient` is NaN where the objective is undefined."""
    d, axes = len(x), np.eye(len(x))
    slope = gradient(x)
    hessian = np.reshape([_column(gradient, x, i, logarithmic[i]) for i in range(d)], (d, d))
    curvature = np.diag(hessian)

    # Beside a boundary the objective is c exp(k x): curvature and slope are alike, and grow inwards.
    boundary = (
        logarithmic & (abs(slope) < 1e-2) & (0.1 * abs(slope) < curvature) & (curvature < 10 * abs(slope))
    )
    for i in np.flatnonzero(boundary):
        boundary[i] = not gradient(x + 3 * np.sign(slope[i]) * axes[i])[i] / slope[i] < 4
    boundary |= np.isnan(curvature)  # the model fails within a hair's breadth
    unfelt = ~boundary & (abs(curvature) <= np.where(logarithmic, 1e-5, 0))

    kept = ~boundary & ~unfelt
    scale = abs(curvature[kept]) ** -0.5
    correlation = hessian[np.ix_(kept, kept)] * np.outer(scale, scale)
    values, vectors = np.linalg.eigh((correlation + correlation.T) / 2)
    directions = (vectors.T * scale) @ axes[kept]
    indefinite = values < -10 * _step(x)
    for k in np.flatnonzero(~indefinite & (values < max(_WEAK, _step(x) ** 2))):
        values[k] = _confirmed(gradient, x, directions[k], values[k])
    firm = values > 0
    flat = np.concatenate([axes[unfelt], directions[~firm & ~indefinite]])
    root, scales = directions[firm].T / np.sqrt(values[firm]), scale @ axes[kept] + unfelt
    return Information(root, axes[boundary], flat, directions[indefinite], scales)


def _step(x: np.ndarray) -> float:
    """The difference step, in standard errors."""
    return 3e-4 if x.dtype == np.float64 else 1e-2


def _column(gradient: Gradient, x: np.ndarray, i: int, logarithmic: bool) -> np.ndarray:
    """One column of the Hessian, with a step that adapts to the parameter's unit."""
    wanted, column = _step(x), np.full(len(x), np.nan)
    step = wanted * (1.0 if logarithmic or x[i] == 0 else abs(x[i]))
    largest, smallest = wanted if logarithmic else np.inf, 8 * np.spacing(abs(x[i]))
    for _ in range(8):
        above, below = x.copy(), x.copy()
        above[i], below[i] = x[i] + step, x[i] - step
        trial = (gradient(above) - gradient(below)) / (above[i] - below[i])
        if np.isfinite(trial).all():
            column = trial
            better = wanted / np.sqrt(abs(column[i])) if column[i] else 1e3 * step
            better = max(min(better, largest, 1e6 * step), 1e-3 * step, smallest)
            if step / 30 < better < 30 * step:
                break
        else:
            better = largest = max(step / 100, smallest)
        step = better
    return column


def _confirmed(gradient: Gradient, x: np.ndarray, direction: np.ndarray, value: float) -> float:
    """A small eigenvalue, measured again over a tenth of the standard error that it implies; 0 if it differs.

    A parameter that is merely collinear passes. Rounding, or a ridge that bends, does not.
    """
    if value < 100 * np.finfo(x.dtype).eps:
        return 0.0
    step = 0.1 / np.sqrt(value)
    again = (gradient(x + step * direction) - gradient(x - step * direction)) @ direction / (2 * step)
    return value if 0.5 < again / value < 2 else 0.0
